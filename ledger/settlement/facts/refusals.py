"""Store and list refused records. A refusal's number is its version in the stream."""

from collections.abc import Iterator, Sequence
from hashlib import sha256
from typing import Literal, NamedTuple

import msgspec

from ledger.messages.codec import Id
from ledger.messages.decoding import decode_envelope
from ledger.messages.framing import strip_framing, unquote_headers
from ledger.messages.origin import Record, Refusal
from ledger.store import names, receipts
from ledger.store.log import LATEST, Log, LogEntry

STREAM = "rejected"
# The name of the operator's action, in the log, that records a retry.
RETRY = "retry refusal"
# A refusal can hold 32 MiB, so only a few are read at a time.
_PAGE_SIZE = 20

RefusalState = Literal["refused", "resent", "retried"]


class ListedRefusal(msgspec.Struct):
    """One row of the list of refusals.

    Attributes:
        state: `resent` if a later message with the same source and id was accepted, and `retried`
            if the operator had the stored record processed again.
        record: The refused bytes as text, if they were asked for.
        code: The code of the diagnostic behind `reason`.
    """

    number: int
    origin: str
    source: str | None
    id: str | None
    state: RefusalState
    reason: str
    record: str | None
    code: str


class RefusedMessage(NamedTuple):
    """A refused record's source and id, and whether a later message with them was accepted."""

    source: str | None
    id: str | None
    was_resent: bool


class _MessageName(msgspec.Struct):
    source: Id | None = None
    id: Id | None = None


def read_source_and_id(refusal: Refusal) -> tuple[str | None, str | None]:
    """Return a refused record's source and id, even if the rest of its envelope is invalid.

    Either is None if it is absent. Both are None if the record cannot be read that far.
    """
    try:
        if refusal.attributes is None:
            name = msgspec.json.decode(strip_framing(refusal.value or b""), type=_MessageName)
        else:
            name = msgspec.convert(unquote_headers(refusal.attributes), _MessageName)
    except (ValueError, RecursionError):
        return None, None
    return name.source, name.id


def fingerprint(refusal: Refusal) -> str:
    """Return a stable hash of a refusal's whole content."""
    return sha256(msgspec.msgpack.encode(refusal)).hexdigest()[:32]


def record_refusals(log: Log, refusals: Sequence[Refusal]) -> None:
    """Store the refusals that are not in the log yet, so that a repeated import adds nothing."""
    if not refusals:
        return
    new = {fingerprint(refusal): refusal for refusal in refusals}
    for entry in log.look_up({names.of_refusal(refusal) for refusal in new.values()}):
        if entry.stream == STREAM:
            new.pop(fingerprint(entry.body), None)
    log.add([(STREAM, refusal) for refusal in new.values()])


def refusals_after(log: Log, after: int, limit: int, position: int = LATEST) -> list[LogEntry]:
    """Return up to `limit` refusals whose numbers are above `after`."""
    return log.after_version(STREAM, after, limit, position)


def list_refusals(log: Log, with_records: bool) -> Iterator[ListedRefusal]:
    """Yield every refusal in order, with the refused bytes if `with_records` is set."""
    actions = (entry.body for entry in log.stream("operator"))
    retried = {int(action.detail) for action in actions if action.action == RETRY}
    last_number = 0
    while page := refusals_after(log, last_number, _PAGE_SIZE):
        for entry in page:
            refusal: Refusal = entry.body
            message = identify_refused_message(log, entry)
            state: RefusalState = "resent" if message.was_resent else "refused"
            if entry.version in retried:
                state = "retried"
            record = None
            if with_records:
                record = (refusal.value or b"").decode(errors="backslashreplace")
            yield ListedRefusal(
                number=entry.version,
                origin=str(refusal.origin),
                source=message.source,
                id=message.id,
                state=state,
                reason=refusal.reason,
                record=record,
                code=refusal.problem.code,
            )
        last_number = page[-1].version


def identify_refused_message(log: Log, entry: LogEntry) -> RefusedMessage:
    """Read the source and id of a stored refusal's record. Both are None if it is unreadable."""
    refusal: Refusal = entry.body
    try:
        envelope = decode_envelope(Record(refusal.value, refusal.origin, refusal.attributes))
    except ValueError:
        return RefusedMessage(None, None, was_resent=False)
    accepted = receipts.find(log, envelope.source, [envelope.id]).get(envelope.id)
    was_resent = bool(accepted and accepted.number > receipts.last_receipt_at(log, entry.position))
    return RefusedMessage(envelope.source, envelope.id, was_resent)
