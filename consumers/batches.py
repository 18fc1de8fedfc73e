"""Record batches as a broker stores them. They show what a consumer hides: transactions, and removed records."""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from consumers import internals

# Base offset, length, attributes, last offset's delta, latest timestamp, producer, and number of records.
_HEADER = struct.Struct(">qi9xhi8xqq6xi")
_LENGTH_FROM = 12
_BROKERS_CLOCK, _TRANSACTIONAL, _MARKER = 0x08, 0x10, 0x20


class Batch(NamedTuple):
    start: int
    end: int
    size: int  # in records; fewer than its offsets once it is compacted
    attributes: int
    timestamp: int
    producer: int
    data: bytes

    @property
    def has_brokers_clock(self) -> bool:
        return bool(self.attributes & _BROKERS_CLOCK)

    @property
    def is_transactional(self) -> bool:
        return bool(self.attributes & _TRANSACTIONAL)

    @property
    def is_marker(self) -> bool:
        """It commits or aborts its producer's transaction."""
        return bool(self.attributes & _MARKER)

    def records(self) -> Iterator[Any]:
        return iter(()) if self.is_marker else internals.unpacked(self.data)


def batches_in(data: bytes) -> Iterator[Batch]:
    """The whole ones: a fetch may end inside a batch."""
    at = 0
    while at + _HEADER.size <= len(data):
        start, length, attributes, delta, timestamp, producer, size = _HEADER.unpack_from(data, at)
        if (stop := at + _LENGTH_FROM + length) > len(data):
            return
        yield Batch(start, start + delta + 1, size, attributes, timestamp, producer, data[at:stop])
        at = stop
