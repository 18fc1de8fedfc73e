"""Refused records. Each is kept once, and its version in the stream is its number."""

from collections.abc import Iterator, Sequence
from hashlib import sha256
from typing import Literal

import msgspec

from ledger.messages.inbound import Record, envelope_of
from ledger.messages.origin import Refusal
from ledger.store import names, receipts
from ledger.store.log import LATEST, Log, LogEntry

STREAM = "rejected"
RETRY = "retry refusal"  # the operator's action, in the log


class Listed(msgspec.Struct):
    number: int
    origin: str
    source: str | None
    id: str | None
    state: Literal["refused", "resent", "retried"]
    reason: str
    record: str | None


def fingerprint(refusal: Refusal) -> str:
    return sha256(msgspec.msgpack.encode(refusal)).hexdigest()[:32]


def record_refusals(log: Log, refusals: Sequence[Refusal]) -> None:
    """Store those not seen before, so that importing a bad file twice changes nothing either."""
    if not refusals:
        return
    fresh = {fingerprint(refusal): refusal for refusal in refusals}
    for row in log.named({names.of_refusal(refusal) for refusal in fresh.values()}):
        if row.stream == STREAM:
            fresh.pop(fingerprint(row.body), None)
    log.add([(STREAM, refusal) for refusal in fresh.values()])


def refusals_after(log: Log, after: int, limit: int, position: int = LATEST) -> list[LogEntry]:
    """The next refusals after a number."""
    return log.after_version(STREAM, after, limit, position)


def list_refusals(log: Log, with_records: bool) -> Iterator[Listed]:
    """Every refusal, a few in memory at a time."""
    retried = {
        int(act.detail) for row in log.stream("operator") if (act := row.body).action == RETRY
    }
    number = 0
    while page := refusals_after(log, number, 20):
        for row in page:
            refusal, number = row.body, row.version
            source, id, resent = named_by(log, row)
            yield Listed(
                number,
                str(refusal.origin),
                source,
                id,
                "retried" if number in retried else "resent" if resent else "refused",
                refusal.reason,
                (refusal.value or b"").decode(errors="backslashreplace") if with_records else None,
            )


def named_by(log: Log, row: LogEntry) -> tuple[str | None, str | None, bool]:
    """A refused record's source and id, if they can be read, and whether a later message with them was taken."""
    try:
        envelope = envelope_of(Record(row.body.value, row.body.origin, row.body.attributes))
    except ValueError:
        return None, None, False
    found = receipts.find(log, envelope.source, [envelope.id]).get(envelope.id)
    return (
        envelope.source,
        envelope.id,
        bool(found and found.number > receipts.last_receipt_at(log, row.position)),
    )
