"""The event log and the refused records. They hold everyone's data, so only an auditor sees them."""

from datetime import datetime
from typing import Any

from litestar.exceptions import NotFoundException
from msgspec import Raw, Struct

from ledger.messages.codec import to_builtins
from ledger.messages.origin import Refusal
from ledger.rules.calendar import MANILA
from ledger.settlement.facts import refusals
from ledger.store import listing, mapper
from ledger.store.blocks import keys_of
from ledger.store.mapper import HASH_BYTES
from ledger.store.records import Block, ConsumptionBlock, FactRecorded, MessagesReceived
from ledger.web.paging import Page, Window
from ledger.web.reader import Reader

EXCERPT_BYTES = 2000
MOST_NAMED = 100


class LogEntry(Struct):
    position: int
    recorded: datetime
    type: str
    stream: str
    version: int
    hash: str


class EventView(Struct):
    entry: LogEntry
    data: Any  # rows and batches of messages are only summed up


class RefusedRecord(Struct):
    number: int
    position: int
    recorded: datetime
    origin: str
    reason: str
    bytes: int
    excerpt: str


def _entry(position: int, stream: str, version: int, topic: str, state: bytes) -> LogEntry:
    recorded = mapper.recorded_at(state).astimezone(MANILA)
    return LogEntry(position, recorded, topic, stream, version, state[:HASH_BYTES].hex())


def events(reader: Reader, window: Window, type: str | None) -> Page[LogEntry]:
    """The latest first."""
    reader.viewer.must_audit("the event log")
    rows = listing.headers(reader.log, reader.position, window.offset, window.limit, type)
    total = listing.count_events(reader.log, reader.position, type)
    return window.holding([_entry(*row) for row in rows], total, reader.position)


def event(reader: Reader, position: int) -> EventView:
    reader.viewer.must_audit("the event log")
    if not 0 < position <= reader.position:
        raise NotFoundException(
            f"there is no such event; the log ends at position {reader.position}"
        )
    (row,) = reader.log.starting_at(position)
    return EventView(_entry(*row), _data(reader, row.body))


def _data(reader: Reader, body: Struct) -> object:
    match body:
        case FactRecorded():
            return {
                "type": body.type,
                "from": str(reader.facts.senders[body.receipt]),
                "data": Raw(body.data),
            }
        case Block():
            keys = keys_of(body)
            return {"rows": body.count, "keys": len(keys), "first_keys": keys[:MOST_NAMED]}
        case ConsumptionBlock():
            return {"from": str(reader.facts.senders[body.receipt]), "bytes": len(body.parquet)}
        case MessagesReceived():
            count = sum(span.count for span in body.spans)
            first = [
                str(reader.facts.senders[body.first + n]) for n in range(min(count, MOST_NAMED))
            ]
            return {"messages": count, "first_messages": first}
        case Refusal():
            return {"origin": str(body.origin), "reason": body.reason, "excerpt": _excerpt(body)}
    return to_builtins(body)


def _excerpt(refusal: Refusal) -> str:
    return (refusal.value or b"")[:EXCERPT_BYTES].decode(errors="backslashreplace")


def refused(reader: Reader, window: Window) -> Page[RefusedRecord]:
    """The latest first. They are read one at a time, since each may hold megabytes."""
    reader.viewer.must_audit("the refused records")
    total, records = reader.log.version(refusals.STREAM, reader.position), []
    for number in window.of(range(total, 0, -1)):
        (row,) = refusals.refusals_after(reader.log, number - 1, 1)
        body = row.body
        about = (str(body.origin), body.reason, len(body.value or b""), _excerpt(body))
        records.append(RefusedRecord(number, row.position, _entry(*row).recorded, *about))
    return window.holding(records, total, reader.position)
