"""Published events and refusals as CloudEvents, and how far the broker has acknowledged them."""

from collections.abc import Iterator, Mapping
from hashlib import blake2b
from typing import NamedTuple

from msgspec import structs

from ledger.messages import codec, outbound
from ledger.messages.origin import Refusal
from ledger.messages.outbound import LineEvent, Published, StatementIssued
from ledger.messages.outcomes import RecordRejected
from ledger.settlement.facts import refusals
from ledger.store.log import Log, LogEntry
from ledger.store.mapper import recorded_at

# With a topic's name, this is the key under which its acknowledged serial is tracked.
TRACK = "relay:"
# In base64 and with its attributes, a record of this size is under a broker's default limit.
MAX_REJECTED_BYTES = 2**18
_EVENTS_PER_QUERY = 2000
_DIGEST_BYTES = 8


class Seen(NamedTuple):
    """A summary of an event that is on the topic already.

    Attributes:
        digest: The hash of the event, without a statement's notes.
        period: If the event is a line, the period of its statement.
    """

    digest: int
    period: str | None


def _encode_cloud_event(id: str, body: Published | Refusal, serial: int, entry: LogEntry) -> bytes:
    return codec.encode(
        {
            "specversion": "1.0",
            "id": id,
            "source": outbound.SOURCE,
            "type": body.TYPE,
            "time": recorded_at(entry.state),
            "position": entry.position,
            "serial": serial,
            "datacontenttype": "application/json",
            "data": body,
        }
    )


def ledger_event(serial: int, entry: LogEntry) -> bytes:
    """Encode a stored event as the CloudEvent that is published on `wesm.ledger`."""
    event = entry.body
    return _encode_cloud_event(outbound.event_id(event), event, serial, entry)


def rejected_event(entry: LogEntry) -> bytes:
    """Encode a stored refusal as a CloudEvent for `wesm.rejected`, shortening a large record."""
    refusal: Refusal = entry.body
    event_id = "record.rejected/" + refusals.fingerprint(refusal)
    source, message_id = refusals.read_source_and_id(refusal)
    if refusal.value and len(refusal.value) > MAX_REJECTED_BYTES:
        refusal = structs.replace(refusal, value=refusal.value[:MAX_REJECTED_BYTES], truncated=True)
    rejected = RecordRejected(**structs.asdict(refusal), source=source, id=message_id)
    return _encode_cloud_event(event_id, rejected, entry.version, entry)


def digest(event: Published) -> int:
    """Return a 63-bit hash of an event's type and data. Mirrors store it, so it must not change.

    A statement's seal is left out, because it depends on how the log was batched.
    """
    if isinstance(event, StatementIssued):
        event = structs.replace(event, seal=None)
    content = codec.encode_canonical([event.TYPE, event])
    return int.from_bytes(blake2b(content, digest_size=_DIGEST_BYTES).digest()) >> 1


def seen(event: Published) -> Seen:
    """Summarize an event, so that it can be compared with another that has the same id.

    Notes are ignored. A restored ledger may repeat a run under a release that words them otherwise.
    """
    if isinstance(event, StatementIssued):
        event = structs.replace(event, notes=[])
    return Seen(digest(event), event.period if isinstance(event, LineEvent) else None)


def acknowledged(log: Log, topic: str) -> int:
    """Return the serial of the last event that the broker has acknowledged for a topic, or 0."""
    return log.tracked(TRACK).get(topic, 0)


def acknowledge(log: Log, topic: str, serial: int) -> None:
    """Record that the broker has a topic's events up to a serial."""
    with log.transaction():
        # Another worker may have sent the same events.
        if serial > acknowledged(log, topic):
            log.track(TRACK + topic, serial)


def events(log: Log, after: int, last: int) -> Iterator[tuple[int, LogEntry]]:
    """Yield each published event with its serial, from serial `after + 1` to `last`."""
    while after < last:
        page = log.published(after, min(_EVENTS_PER_QUERY, last - after))
        if not page:
            return
        yield from page
        after, _ = page[-1]


def contradictions(log: Log, after: int, last: int, on_topic: Mapping[str, Seen]) -> dict[int, str]:
    """Find the unsent events that contradict what is on the topic, and return their ids by serial.

    This can happen after a store is restored from a backup. The unsent events have the serials
    after `after` up to `last`. If one event of a statement contradicts the topic, all of that
    statement's events are returned.
    """
    if not on_topic:
        return {}
    serials: dict[str, int] = {}
    unsent: dict[str, Published] = {}
    for serial, entry in events(log, after, last):
        event = entry.body
        event_id = outbound.event_id(event)
        serials[event_id] = serial
        unsent[event_id] = event
    differing = {
        event_id
        for event_id, event in unsent.items()
        if event_id in on_topic and on_topic[event_id] != seen(event)
    }
    periods = {_statement_period(unsent[event_id]) for event_id in differing}
    periods |= _statements_lacking_a_published_line(unsent, on_topic)
    periods.discard(None)
    return {
        serials[event_id]: event_id
        for event_id, event in unsent.items()
        if event_id in differing or _statement_period(event) in periods
    }


def _statements_lacking_a_published_line(
    unsent: Mapping[str, Published], on_topic: Mapping[str, Seen]
) -> set[str]:
    """Return the periods of the unsent statements for which the topic has an additional line."""
    periods = {event.period for event in unsent.values() if isinstance(event, StatementIssued)}
    with_extra_line = {line.period for event_id, line in on_topic.items() if event_id not in unsent}
    return {period for period in periods if period in with_extra_line}


def _statement_period(event: Published) -> str | None:
    """Return the period of the statement that an event is part of, or None if it is of none."""
    if isinstance(event, outbound.SurplusCorrected):
        return None
    return getattr(event, "period", None)
