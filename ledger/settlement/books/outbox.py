"""The log's published events and refusals as CloudEvents, and how far the broker has acknowledged them."""

from collections.abc import Iterator, Mapping
from hashlib import blake2b
from typing import NamedTuple

import msgspec
from msgspec import structs

from ledger.messages import codec, outbound
from ledger.messages.origin import Refusal
from ledger.messages.outbound import LineEvent, Published, StatementIssued
from ledger.settlement.facts import refusals
from ledger.store.log import Log, LogEntry
from ledger.store.mapper import recorded_at

TRACK = "relay:"
MAX_REJECTED_BYTES = (
    2**18
)  # in base64 and with its attributes, still under a broker's default limit
_PAGE = 2000


class Seen(NamedTuple):
    """An event that is on the topic already."""

    digest: int
    period: str | None  # if it is a line of that period's statement


def _cloud_event(id: str, body: Published | Refusal, serial: int, row: LogEntry) -> bytes:
    head = {"specversion": "1.0", "id": id, "source": outbound.SOURCE, "type": body.TYPE}
    place = {"time": recorded_at(row.state), "position": row.position, "serial": serial}
    return codec.encode({**head, **place, "datacontenttype": "application/json", "data": body})


def ledger_event(serial: int, row: LogEntry) -> bytes:
    body = row.body
    return _cloud_event(outbound.event_id(body), body, serial, row)


def rejected_event(row: LogEntry) -> bytes:
    """The store keeps more of a large record than is published."""
    refusal: Refusal = row.body
    id = "record.rejected/" + refusals.fingerprint(refusal)
    if refusal.value and len(refusal.value) > MAX_REJECTED_BYTES:
        refusal = structs.replace(refusal, value=refusal.value[:MAX_REJECTED_BYTES], truncated=True)
    return _cloud_event(id, refusal, row.version, row)


def digest(event: Published) -> int:
    """A hash of what an event means. A seal is left out: it depends on how the log was batched."""
    if isinstance(event, StatementIssued):
        event = structs.replace(event, seal=None)
    meaning = msgspec.json.encode([event.TYPE, event], enc_hook=codec.to_wire, order="sorted")
    return int.from_bytes(blake2b(meaning, digest_size=8).digest()) >> 1


def seen(event: Published) -> Seen:
    return Seen(digest(event), event.period if isinstance(event, LineEvent) else None)


def acknowledged(log: Log, topic: str) -> int:
    """The last serial that `ledger`, or the last number that `rejected`, is known to hold."""
    return log.tracked(TRACK).get(topic, 0)


def acknowledge(log: Log, topic: str, mark: int) -> None:
    with log.transaction():
        if mark > acknowledged(log, topic):  # another worker may have sent the same
            log.track(TRACK + topic, mark)


def events(log: Log, after: int, last: int) -> Iterator[tuple[int, LogEntry]]:
    while after < last and (page := log.published(after, min(_PAGE, last - after))):
        yield from page
        after = page[-1][0]


def contradictions(log: Log, after: int, last: int, on_topic: Mapping[str, Seen]) -> dict[int, str]:
    """The serials and ids of the events that must not go out, since the topic says otherwise.

    A statement stands or falls whole, with every other event of its period.
    """
    if not on_topic:
        return {}
    ours = {
        outbound.event_id(body := row.body): (serial, body)
        for serial, row in events(log, after, last)
    }
    differing = {
        id
        for id, (_, body) in ours.items()
        if id in on_topic and on_topic[id].digest != digest(body)
    }
    issued = {body.period for _, body in ours.values() if isinstance(body, StatementIssued)}
    periods = {_statement_of(ours[id][1]) for id in differing}
    periods |= {
        line.period for id, line in on_topic.items() if id not in ours and line.period in issued
    }
    return {
        serial: id
        for id, (serial, body) in ours.items()
        if id in differing or _statement_of(body) in periods - {None}
    }


def _statement_of(event: Published) -> str | None:
    return None if isinstance(event, outbound.SurplusCorrected) else getattr(event, "period", None)
