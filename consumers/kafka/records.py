"""Kafka's record formats: batches as a broker stores them, and the two CloudEvents modes."""

import struct
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import msgspec
from aiokafka import ConsumerRecord

from consumers.kafka import internals
from ledger.messages.codec import Topic
from ledger.messages.framing import strip_framing
from ledger.messages.origin import Origin, Record

# A batch header's base offset, length, leader epoch, attributes, last offset delta, latest
# timestamp, producer id and number of records. The other fields are skipped.
_BATCH_HEADER = struct.Struct(">qii5xhi8xqq6xi")
# A batch's length does not count its base offset or the length itself.
_BYTES_OUTSIDE_LENGTH = 12
_LOG_APPEND_TIME_FLAG = 0x08
_TRANSACTIONAL_FLAG = 0x10
_CONTROL_FLAG = 0x20

_ATTRIBUTE_PREFIX = "ce_"
_REQUIRED_ATTRIBUTES = ("specversion", "id", "source", "type")
_MAX_ATTRIBUTES = 64
_MAX_ATTRIBUTE_NAME_LENGTH = 61
# This is more than any valid id needs.
_MAX_ATTRIBUTE_BYTES = 2048
# An upper bound on what a published record's headers and framing add to its key and value.
_RECORD_OVERHEAD_BYTES = 200


class RecordBatch(NamedTuple):
    """A stored batch, which covers the offsets from `start` up to but not including `end`.

    It shows what a consumer hides: transaction markers, and records that compaction removed.
    """

    start: int
    end: int
    record_count: int
    leader_epoch: int
    attributes: int
    timestamp: int
    producer_id: int
    data: memoryview

    @property
    def has_broker_timestamp(self) -> bool:
        return bool(self.attributes & _LOG_APPEND_TIME_FLAG)

    @property
    def is_transactional(self) -> bool:
        return bool(self.attributes & _TRANSACTIONAL_FLAG)

    @property
    def is_marker(self) -> bool:
        """Whether this batch commits or aborts its producer's transaction."""
        return bool(self.attributes & _CONTROL_FLAG)

    @property
    def is_compacted(self) -> bool:
        """Whether compaction has removed some of this batch's records."""
        return not self.is_marker and self.record_count < self.end - self.start

    def records(self) -> Iterator[Any]:
        """Decode the batch's records. A transaction marker has none."""
        if self.is_marker:
            return iter(())
        return internals.decode_batch(bytes(self.data))


def split_batches(data: bytes) -> Iterator[RecordBatch]:
    """Yield the whole batches in a fetch response, which may end in the middle of a batch."""
    view = memoryview(data)
    position = 0
    while position + _BATCH_HEADER.size <= len(data):
        header = _BATCH_HEADER.unpack_from(data, position)
        start, length, epoch, attributes, last_delta, timestamp, producer_id, count = header
        next_position = position + _BYTES_OUTSIDE_LENGTH + length
        if next_position > len(data):
            return
        yield RecordBatch(
            start=start,
            end=start + last_delta + 1,
            record_count=count,
            leader_epoch=epoch,
            attributes=attributes,
            timestamp=timestamp,
            producer_id=producer_id,
            data=view[position:next_position],
        )
        position = next_position


class OutgoingRecord(NamedTuple):
    key: bytes | None
    value: bytes


def group_by_size(
    records: Iterable[OutgoingRecord], max_bytes: int
) -> Iterator[list[OutgoingRecord]]:
    """Yield records in order, in groups of at most `max_bytes`. A larger record goes alone."""
    group: list[OutgoingRecord] = []
    group_bytes = 0
    for record in records:
        record_bytes = len(record.key or b"") + len(record.value) + _RECORD_OVERHEAD_BYTES
        if group and group_bytes + record_bytes > max_bytes:
            yield group
            group = []
            group_bytes = 0
        group.append(record)
        group_bytes += record_bytes
    if group:
        yield group


def to_ledger_records(
    records: Iterable[ConsumerRecord], place: str = "", topic: Topic | None = None
) -> list[Record]:
    """Convert one partition's records. `place` is that partition's name in the store."""
    return [
        Record(
            record.value,
            Origin(place, record.offset, topic),
            _read_binary_attributes(record) if record.headers else None,
        )
        for record in records
    ]


def _read_binary_attributes(record: ConsumerRecord) -> dict[str, str] | None:
    """Return the CloudEvents attributes in a record's `ce_` headers, cut to a safe size.

    Return None if there are none, or if the value is a whole CloudEvent and needs no headers.
    """
    attributes = [
        (name.removeprefix(_ATTRIBUTE_PREFIX), value)
        for name, value in record.headers
        if name.startswith(_ATTRIBUTE_PREFIX) and value is not None
    ]
    if not attributes or _is_structured_event(record.value or b""):
        return None
    # The required attributes go first, so that the limit never drops one.
    attributes.sort(key=lambda attribute: attribute[0] not in _REQUIRED_ATTRIBUTES)
    decoded = {}
    for name, value in attributes[:_MAX_ATTRIBUTES]:
        text = value[:_MAX_ATTRIBUTE_BYTES].decode(errors="backslashreplace")
        decoded[name[:_MAX_ATTRIBUTE_NAME_LENGTH]] = text
    return decoded


class _VersionedEvent(msgspec.Struct):
    specversion: str


def _is_structured_event(value: bytes) -> bool:
    """Return whether a record's value is a JSON object with a CloudEvents `specversion`."""
    if b'"specversion"' not in value:
        return False
    try:
        return bool(msgspec.json.decode(strip_framing(value), type=_VersionedEvent).specversion)
    except (ValueError, RecursionError):
        return False
