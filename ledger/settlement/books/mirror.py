"""Builds the same aggregates in another store from published events alone, whoever published them."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec

from ledger.errors import BrokenInvariant, LedgerError
from ledger.messages import codec
from ledger.messages.codec import Id, Topic
from ledger.messages.framing import refuse_repeated_names, unframed, unquoted
from ledger.messages.inbound import Record, refusal_of
from ledger.messages.origin import Origin, Refusal
from ledger.messages.outbound import PUBLISHED, Published
from ledger.settlement.books import outbox
from ledger.settlement.books.books import Books
from ledger.settlement.facts.refusals import record_refusals
from ledger.store import receipts
from ledger.store.log import Log
from ledger.store.receipts import Arrival, Receipt

TOPIC: Topic = "runs"  # a receipt names an inbound topic, and a mirror's events are what runs gave
# A sum of amounts may pass the limit on any one of them, so the limits on input do not apply.
_DECODERS = {name: codec.stored_decoder(kind) for name, kind in PUBLISHED.items()}
_MOST_ID_BYTES = 10_000  # ours join up to three of the longest ids, percent-encoded
_FIELDS = msgspec.json.Decoder(dict[str, msgspec.Raw])


class _Envelope(msgspec.Struct):
    specversion: str
    id: str  # ours join several ids, so they may be longer than one
    source: Id
    type: str
    serial: Any = None
    data: msgspec.Raw = msgspec.Raw(b"null")


class ReceivedEvent(NamedTuple):
    source: str
    id: str
    origin: Origin
    serial: int | None
    event: Published | None = None  # None for a type that this version does not know
    flaw: str = ""  # why the data of a known type cannot be read


@dataclass
class FollowResult:
    events: int = 0
    repeats: int = 0
    refusals: list[Refusal] = field(default_factory=list)
    stop: Refusal | None = None  # neither this record nor any after it was applied


def become_mirror(log: Log) -> None:
    with log.transaction():
        if log.head().position and not log.is_mirror:
            raise LedgerError(
                f"{log.db.name} is a ledger, not a mirror; give `follow` a --db of its own"
            )
        log.set_meta("role", "mirror")


def decode_event(record: Record) -> ReceivedEvent | Refusal:
    try:
        text = unframed(record.value or b"")
        if record.attributes is None:
            envelope = msgspec.json.decode(text, type=_Envelope)
        else:
            given = {**unquoted(record.attributes), "data": msgspec.Raw(text or b"null")}
            envelope = msgspec.convert(given, _Envelope)
        if not 0 < len(envelope.id.encode()) <= _MOST_ID_BYTES or "\0" in envelope.id:
            raise ValueError(f"its id is empty, over {_MOST_ID_BYTES:,} bytes or holds a null")
    except (ValueError, RecursionError) as error:
        return refusal_of(
            record, f"not a CloudEvent: {codec.describe_error(error)}; tell its publisher"
        )
    serial = None
    if isinstance(envelope.serial, int | str):
        with suppress(ValueError):
            serial = int(envelope.serial)
    heard = ReceivedEvent(envelope.source, envelope.id, record.origin, serial)
    if (kind := PUBLISHED.get(envelope.type)) is None:
        return heard
    try:
        refuse_repeated_names(text or b"null")
        data: bytes | msgspec.Raw = envelope.data
        if (
            kind.__struct_config__.forbid_unknown_fields
        ):  # as an inbound fact; a publisher may add its own
            fields = _FIELDS.decode(data)
            data = codec.encode(
                {name: fields[name] for name in kind.__struct_encode_fields__ if name in fields}
            )
        return heard._replace(event=_DECODERS[envelope.type].decode(data))
    except (ValueError, RecursionError) as error:
        return heard._replace(flaw=f"bad data for {envelope.type}: {codec.describe_error(error)}")


def follow(log: Log, batch: Sequence[ReceivedEvent | Refusal]) -> FollowResult:
    """Apply events in order, up to the first that cannot be. It joins the caller's transaction."""
    result = FollowResult()
    with log.transaction():
        ids = defaultdict(list)
        for heard in batch:
            if isinstance(heard, ReceivedEvent):
                ids[heard.source].append(heard.id)
        known = receipts.find_all(log, ids)
        counts = {source: int(log.meta(f"heard:{source}") or 0) for source in ids}
        books, first, fresh = Books(log), receipts.next_number(log), list[Arrival]()
        for heard in batch:
            if isinstance(heard, Refusal):
                result.refusals.append(heard)
                continue
            digest = outbox.digest(heard.event) if heard.event else 0
            earlier = known[heard.source].get(heard.id)
            if earlier and earlier.digest == digest and not heard.flaw:
                result.repeats += 1
            elif problem := _apply(books, heard, earlier is not None, counts[heard.source]):
                result.stop = Refusal(heard.origin, problem)
                break
            else:
                known[heard.source][heard.id] = Receipt(first + len(fresh), digest, TOPIC)
                counts[heard.source] += 1
                origin = Origin(heard.origin.place, heard.origin.offset, TOPIC)
                fresh.append((heard.source, heard.id, TOPIC, digest, origin))
        books.save()
        if fresh:  # receipts, so that repeats are known and each event can be traced to its offset
            receipts.add(log, first, fresh, {})
        record_refusals(log, result.refusals)
        for source, count in counts.items():
            log.set_meta(f"heard:{source}", str(count))
        result.events = len(fresh)
    return result


def _apply(books: Books, heard: ReceivedEvent, id_is_used: bool, count: int) -> str:
    """Post an event, or say what is wrong with it."""
    remedy = "the mirror stops before it; have its publisher rebuild the topic, then follow into an empty store"
    if heard.flaw:
        return f"{heard.flaw}; {remedy}"
    if id_is_used:
        return f"{heard.source} has already used id {heard.id} for other data; {remedy}"
    if heard.serial is not None and heard.serial > count + 1:
        return f"there is a gap: this is event {heard.serial} of {heard.source}, but {count} came before it; {remedy}"
    try:
        if heard.event:
            books.post(heard.event)
    except BrokenInvariant as broken:
        return f"event {heard.id} breaks an invariant ({broken}); {remedy}"
    return ""
