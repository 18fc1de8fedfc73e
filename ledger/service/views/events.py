"""Queries for the event log and the refused records. Both contain every participant's data."""

from datetime import datetime
from typing import Any

from msgspec import Raw, Struct

from ledger.diagnostics import Diagnostic
from ledger.messages.codec import to_builtins
from ledger.messages.origin import Refusal
from ledger.rules.calendar import MANILA
from ledger.service.views.paging import Page, PageRequest
from ledger.service.views.view import LedgerView, NotFound
from ledger.settlement.facts import refusals
from ledger.store import listing, mapper
from ledger.store.blocks import unpack_keys
from ledger.store.bodies import BODIES
from ledger.store.records import Block, ConsumptionBlock, FactRecorded, MessagesReceived

_EXCERPT_BYTES = 2000
# The most keys or messages that the summary of one event lists.
_MAX_LISTED = 100


class EventHeader(Struct):
    position: int
    recorded: datetime
    type: str
    stream: str
    version: int
    hash: str


class EventView(Struct):
    """An event. For blocks of rows and batches of messages, `data` is only a summary."""

    entry: EventHeader
    data: Any


class RefusedRecord(Struct, kw_only=True):
    """A refused record, with its size in bytes and the start of its text."""

    number: int
    position: int
    recorded: datetime
    origin: str
    reason: str
    code: str
    bytes: int
    excerpt: str


def list_event_types() -> list[str]:
    """Return the type of every event that the log can hold, in alphabetical order."""
    return sorted(name for name in BODIES if not name.startswith("snapshot."))


def list_events(view: LedgerView, paging: PageRequest, event_type: str | None) -> Page[EventHeader]:
    """Return a page of the log, the latest event first, optionally of only one type."""
    rows = listing.list_event_headers(
        view.log, view.position, paging.offset, paging.limit, event_type
    )
    total = listing.count_events(view.log, view.position, event_type)
    return paging.build_page([_build_header(*row) for row in rows], total, view.position)


def get_event(view: LedgerView, position: int) -> EventView:
    if not 0 < position <= view.position:
        raise NotFound(
            Diagnostic(
                "unknown_event",
                "there is no event at that position",
                hint=f"give a position from 1 to {view.position}",
            )
        )
    (entry,) = view.log.starting_at(position)
    return EventView(_build_header(*entry), _summarize_body(view, entry.body))


def _build_header(
    position: int, stream: str, version: int, topic: str, state: bytes
) -> EventHeader:
    """Describe a stored event. Its `state` begins with its hash and the time it was recorded."""
    return EventHeader(
        position=position,
        recorded=mapper.recorded_at(state).astimezone(MANILA),
        type=topic,
        stream=stream,
        version=version,
        hash=state[: mapper.HASH_BYTES].hex(),
    )


def _summarize_body(view: LedgerView, body: Struct) -> object:
    """Return an event's data for JSON. Bulk data is replaced by counts and the first few ids."""
    senders = view.facts.senders
    match body:
        case FactRecorded():
            return {"type": body.type, "from": str(senders[body.receipt]), "data": Raw(body.data)}
        case Block():
            keys = unpack_keys(body)
            return {"rows": body.count, "keys": len(keys), "first_keys": keys[:_MAX_LISTED]}
        case ConsumptionBlock():
            return {"from": str(senders[body.receipt]), "bytes": len(body.parquet)}
        case MessagesReceived():
            count = sum(span.count for span in body.spans)
            first_receipts = range(body.first, body.first + min(count, _MAX_LISTED))
            first_messages = [str(senders[receipt]) for receipt in first_receipts]
            return {"messages": count, "first_messages": first_messages}
        case Refusal():
            excerpt = _decode_excerpt(body)
            return {"origin": str(body.origin), "reason": body.reason, "excerpt": excerpt}
    return to_builtins(body)


def _decode_excerpt(refusal: Refusal) -> str:
    """Return the start of a refused record as text, with any invalid UTF-8 escaped."""
    return (refusal.value or b"")[:_EXCERPT_BYTES].decode(errors="backslashreplace")


def list_refusals(view: LedgerView, paging: PageRequest) -> Page[RefusedRecord]:
    """Return a page of the refused records, the latest first."""
    total = view.log.version(refusals.STREAM, view.position)
    # They are read one at a time, because each may hold megabytes.
    records = [_read_refusal(view, number) for number in paging.select(range(total, 0, -1))]
    return paging.build_page(records, total, view.position)


def _read_refusal(view: LedgerView, number: int) -> RefusedRecord:
    """Read the refusal with this number, counting from 1."""
    (entry,) = refusals.refusals_after(view.log, number - 1, 1)
    refusal: Refusal = entry.body
    return RefusedRecord(
        number=number,
        position=entry.position,
        recorded=_build_header(*entry).recorded,
        origin=str(refusal.origin),
        reason=refusal.reason,
        code=refusal.problem.code,
        bytes=len(refusal.value or b""),
        excerpt=_decode_excerpt(refusal),
    )
