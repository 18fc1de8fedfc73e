"""Builds the aggregates in another store from published events alone, whoever published them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import msgspec

from ledger.diagnostics import Diagnostic
from ledger.domain.base import Aggregate
from ledger.domain.billing_period import BillingPeriod
from ledger.domain.installment_plan import InstallmentPlan
from ledger.domain.rebate_account import RebateAccount
from ledger.domain.redistribution import Redistribution
from ledger.domain.retention_pool import RetentionPool
from ledger.errors import BrokenInvariant, LedgerError
from ledger.messages import codec, outbound
from ledger.messages.codec import Id, Topic
from ledger.messages.framing import refuse_repeated_names, strip_framing, unquote_headers
from ledger.messages.inbound import refusal_of
from ledger.messages.origin import Origin, Record, Refusal
from ledger.messages.outbound import PUBLISHED, Published
from ledger.settlement.books import outbox
from ledger.settlement.books.books import Books
from ledger.settlement.facts.refusals import record_refusals
from ledger.store import receipts
from ledger.store.log import Log
from ledger.store.receipts import Arrival, Receipt

# A receipt must name an inbound topic. A mirror's events are the results of runs, so it uses this.
TOPIC: Topic = "runs"
# A sum of amounts may exceed the limit on one amount, so the limits on input do not apply.
_DECODERS = {name: codec.stored_decoder(kind) for name, kind in PUBLISHED.items()}
_FIELDS_DECODER = msgspec.json.Decoder(dict[str, msgspec.Raw])
# Our own event ids join up to three ids of the greatest length, percent-encoded.
_MAX_EVENT_ID_BYTES = 10_000
# With a source's name, this is the meta key that holds how many of its events were applied.
_APPLIED_COUNT_PREFIX = "heard:"
_HALT_HINT = (
    "the mirror stops before this event; ask its publisher to rebuild the topic, and then run"
    " `wesm-kafka follow` with a new --db"
)


class _PublishedEnvelope(msgspec.Struct):
    specversion: str
    id: str
    source: Id
    type: str
    serial: Any = None
    data: msgspec.Raw = msgspec.Raw(b"null")


class ReceivedEvent(NamedTuple):
    """A CloudEvent that was read from `wesm.ledger`.

    Attributes:
        serial: The event's number among those of its source, if the publisher numbers them.
        event: The decoded data. It is None if the type is unknown or the data is invalid.
        problem: Why the data of a known type could not be decoded.
    """

    source: str
    id: str
    origin: Origin
    serial: int | None
    event: Published | None = None
    problem: Diagnostic | None = None


@dataclass
class FollowResult:
    """What a mirror did with one batch of records.

    Attributes:
        refusals: The records that are not CloudEvents. They were skipped.
        stop: The event that could not be applied. No record after it was applied either.
    """

    events: int = 0
    repeats: int = 0
    refusals: list[Refusal] = field(default_factory=list)
    stop: Refusal | None = None


def become_mirror(log: Log) -> None:
    """Mark an empty store as a mirror. Raises LedgerError if the store is a ledger."""
    with log.transaction():
        if log.head().position and not log.is_mirror:
            message = f"{log.db.name} is a ledger, not a mirror"
            hint = "give `wesm-kafka follow` a --db of its own"
            raise LedgerError(Diagnostic("not_a_mirror", message, hint=hint))
        log.set_meta("role", "mirror")


def decode_event(record: Record) -> ReceivedEvent | Refusal:
    """Decode a record of `wesm.ledger`, or refuse it if it is not a CloudEvent."""
    try:
        text = strip_framing(record.value or b"")
        envelope = _decode_envelope(text, record.attributes)
    except (ValueError, RecursionError) as error:
        return _refuse_record(record, codec.describe_error(error))
    if not 0 < len(envelope.id.encode()) <= _MAX_EVENT_ID_BYTES or "\0" in envelope.id:
        cause = f"its id is empty, is over {_MAX_EVENT_ID_BYTES:,} bytes or contains a null"
        return _refuse_record(record, cause)

    received = ReceivedEvent(envelope.source, envelope.id, record.origin, _serial_of(envelope))
    if envelope.type not in PUBLISHED:
        return received
    try:
        refuse_repeated_names(text or b"null")
        return received._replace(event=_decode_data(envelope))
    except (ValueError, RecursionError) as error:
        message = f"bad data for {envelope.type}: {codec.diagnose_decode_error(error).message}"
        problem = Diagnostic("bad_event_data", message, values={"type": envelope.type})
        return received._replace(problem=problem)


def _decode_envelope(text: bytes, attributes: dict[str, str] | None) -> _PublishedEnvelope:
    """Decode a CloudEvent in structured mode or, if it has header attributes, in binary mode."""
    if attributes is None:
        return msgspec.json.decode(text, type=_PublishedEnvelope)
    fields = {**unquote_headers(attributes), "data": msgspec.Raw(text or b"null")}
    return msgspec.convert(fields, _PublishedEnvelope)


def _refuse_record(record: Record, cause: str) -> Refusal:
    hint = "the mirror skipped this record; report it to its publisher"
    problem = Diagnostic("not_a_cloud_event", f"not a CloudEvent: {cause}", hint=hint)
    return refusal_of(record, problem)


def _serial_of(envelope: _PublishedEnvelope) -> int | None:
    """Return the envelope's `serial` extension, or None unless it is a whole number."""
    if not isinstance(envelope.serial, int | str):
        return None
    try:
        return int(envelope.serial)
    except ValueError:
        return None


def _decode_data(envelope: _PublishedEnvelope) -> Published:
    """Decode the data of a known type of event, ignoring any fields that a publisher added."""
    kind = PUBLISHED[envelope.type]
    data: bytes | msgspec.Raw = envelope.data
    # An event that is also an inbound fact refuses unknown fields, so they are removed first.
    if kind.__struct_config__.forbid_unknown_fields:
        fields = _FIELDS_DECODER.decode(data)
        known = {name: fields[name] for name in kind.__struct_encode_fields__ if name in fields}
        data = codec.encode(known)
    event: Published = _DECODERS[envelope.type].decode(data)
    return event


def follow(log: Log, batch: Sequence[ReceivedEvent | Refusal]) -> FollowResult:
    """Apply a batch of events in order, up to the first that cannot be applied.

    If the caller has a transaction open, the events are stored in it.
    """
    result = FollowResult()
    with log.transaction():
        mirror = _MirrorBatch(log, [item for item in batch if isinstance(item, ReceivedEvent)])
        for item in batch:
            if isinstance(item, Refusal):
                result.refusals.append(item)
                continue
            try:
                is_new = mirror.accept(item)
            except BrokenInvariant as error:
                result.stop = Refusal.of(item.origin, None, _halt_reason(item, error.diagnostic))
                break
            if is_new:
                result.events += 1
            else:
                result.repeats += 1
        mirror.save()
        record_refusals(log, result.refusals)
    return result


def _halt_reason(received: ReceivedEvent, problem: Diagnostic) -> Diagnostic:
    """Add the event's id and the way to recover to the reason why the event was not applied."""
    detail = f"{problem.detail} The event's id is {received.id}.".strip()
    values = {**problem.values, "event": received.id}
    return replace(problem, detail=detail, hint=_HALT_HINT, values=values)


class _MirrorBatch:
    """Applies one batch of events, and gives each a receipt so that a repeat is recognized."""

    def __init__(self, log: Log, events: list[ReceivedEvent]) -> None:
        """Look up which of the events the mirror already has, and how many each source has sent."""
        ids_by_source = defaultdict(list)
        for received in events:
            ids_by_source[received.source].append(received.id)
        self._log = log
        self._books = Books(log)
        self._receipts = receipts.find_all(log, ids_by_source)
        self._applied_counts = {
            source: int(log.meta(_APPLIED_COUNT_PREFIX + source) or 0) for source in ids_by_source
        }
        self._first_receipt = receipts.next_number(log)
        self._arrivals: list[Arrival] = []

    def accept(self, received: ReceivedEvent) -> bool:
        """Apply an event and return True, or return False if it repeats an earlier one.

        Raises BrokenInvariant, and applies nothing, if the event is invalid or out of order.
        """
        if received.problem:
            raise BrokenInvariant(received.problem)
        digest = outbox.digest(received.event) if received.event else 0
        earlier = self._receipts[received.source].get(received.id)
        if earlier and earlier.digest == digest:
            return False
        if earlier:
            message = f"{received.source} has already used id {received.id} for other data"
            raise BrokenInvariant(Diagnostic("event_id_reused", message))
        self._check_no_event_is_missing(received)
        if received.event:
            _apply_event(self._books, received.event)
        self._add_receipt(received, digest)
        return True

    def _check_no_event_is_missing(self, received: ReceivedEvent) -> None:
        """Verify that a numbered event does not skip ahead of those applied from its source."""
        applied = self._applied_counts[received.source]
        if received.serial is not None and received.serial > applied + 1:
            raise BrokenInvariant(
                Diagnostic(
                    "events_missing",
                    f"there is a gap in the events of {received.source}",
                    f"This is its event {received.serial}, but only {applied} came before it.",
                    values={"serial": received.serial, "applied": applied},
                )
            )

    def _add_receipt(self, received: ReceivedEvent, digest: int) -> None:
        """Give an applied event the next receipt number, so that a repeat of it is recognized.

        The event is also counted for its source, and queued to be stored with the batch's receipts.
        """
        number = self._first_receipt + len(self._arrivals)
        origin = Origin(received.origin.place, received.origin.offset, TOPIC)
        self._receipts[received.source][received.id] = Receipt(number, digest, TOPIC)
        self._applied_counts[received.source] += 1
        self._arrivals.append((received.source, received.id, TOPIC, digest, origin))

    def save(self) -> None:
        """Store the applied events, their receipts and the count of each source's events."""
        self._books.save()
        if self._arrivals:
            receipts.add(self._log, self._first_receipt, self._arrivals, {})
        for source, count in self._applied_counts.items():
            self._log.set_meta(_APPLIED_COUNT_PREFIX + source, str(count))


def _apply_event(books: Books, event: Published) -> None:
    """Record a published event on its aggregate. Raises BrokenInvariant if the books forbid it."""
    if isinstance(event, outbound.StatementIssued):
        books.issue_statement(event)
        return
    closed = books.pool.closed
    if isinstance(event, outbound.LineEvent) and closed and event.period <= closed:
        message = f"a line is for the statement of {event.period}, but {closed} is final"
        values = {"period": event.period}
        raise BrokenInvariant(Diagnostic("period_already_final", message, values={**values}))
    _aggregate_for(books, event).record(event)


def _aggregate_for(books: Books, event: Published) -> Aggregate[Any]:
    """Return the aggregate to which a published event belongs."""
    match event:
        case outbound.RebateDeducted() | outbound.InterestAccrued() | outbound.RebateDeferred():
            return books.get(RebateAccount, event.participant)
        case outbound.InstallmentBilled():
            if not event.claim:
                message = "an installment names no claim"
                raise BrokenInvariant(Diagnostic("installment_without_claim", message))
            return books.get(InstallmentPlan, event.claim)
        case outbound.PlanScheduled() | outbound.InstallmentCollected():
            return books.get(InstallmentPlan, event.claim)
        case outbound.LinePosted():
            return books.get(BillingPeriod, event.period)
        case outbound.LumpSumRedistributed():
            key = Redistribution.key_of(event.participant, event.received)
            return books.get(Redistribution, key)
    return books.get(RetentionPool)
