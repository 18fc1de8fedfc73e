"""How far the store has read each partition, and who may move that on."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple
from uuid import uuid4
from zlib import crc32

import msgspec
from aiokafka import ConsumerRecord, TopicPartition

from consumers import rewinds
from consumers.cluster import Offsets
from consumers.feed import Fetch, Lease
from consumers.retry import Interrupted
from ledger.settlement.facts.cuts import OFFSETS
from ledger.store.log import Log

# The names under which the store knows the relay's topics.
OUTBOUND = {"ledger": "relay", "allocations": "relay:allocations"}
_CHECKPOINTS = {"ledger": "floor", "allocations": "floor:allocations"}


class Fenced(Interrupted):
    """The partition is now another worker's."""


class LastRecord(NamedTuple):
    """The last record that we saw on a partition. A recreated topic has another at that offset."""

    offset: int
    checksum: int
    timestamp: int | None = None

    def denies(self, record: ConsumerRecord) -> bool:
        return crc32(record.value or b"") != self.checksum or self.timestamp not in (
            None,
            record.timestamp,
        )


def keep_last_record(
    log: Log, place: str, offset: int, value: bytes | None, time: int | None = None
) -> None:
    log.set_meta(
        f"witness:{place}", msgspec.json.encode((offset, crc32(value or b""), time)).decode()
    )


def last_record_of(log: Log, place: str) -> LastRecord | None:
    return msgspec.json.decode(log.meta(f"witness:{place}") or "null", type=LastRecord | None)


class Checkpoint(NamedTuple):
    """Before `offset`, an outbound topic holds nothing of ours but its outbox up to `serial`."""

    offset: int
    serial: int

    @staticmethod
    def of(log: Log, name: str) -> "Checkpoint":
        return Checkpoint(*map(int, (log.meta(_CHECKPOINTS[name]) or "0 0").split()))

    def keep(self, log: Log, name: str) -> None:
        log.set_meta(_CHECKPOINTS[name], f"{self.offset} {self.serial}")


def gaps_accepted(log: Log, place: str) -> int:
    """The offset up to which an operator has accepted what compaction removed."""
    return int(log.meta(f"compacted:{place}") or 0)


def accept_gaps(log: Log, place: str, until: int) -> None:
    log.set_meta(f"compacted:{place}", str(until))


def group_of(log: Log) -> str:
    """A name for this store, so that its workers form one group and no other store's can join it."""
    with log.transaction():
        if not (name := log.meta("group")):
            log.set_meta("group", name := uuid4().hex[:12])
    return name


class StoredOffsets(dict[TopicPartition, str]):
    """Each partition's name in the store: `wesm.metering/0`, or `wesm.metering~2/0` once it was recreated."""

    def __init__(self, log: Log, partitions: Iterable[TopicPartition]) -> None:
        for partition in partitions:
            life = log.meta(f"life:{partition.topic}")
            self[partition] = f"{partition.topic}{f'~{life}' if life else ''}/{partition.partition}"

    def stored(self, log: Log) -> Offsets:
        marks = log.tracked(OFFSETS)
        return {partition: marks.get(place, 0) for partition, place in self.items()}

    def retired(self, log: Log) -> dict[str, int]:
        """The marks of partitions that are gone. All that they brought came before any new request."""
        return {
            place: mark
            for place, mark in log.tracked(OFFSETS).items()
            if place not in self.values()
        }

    def claim(self, log: Log, lease: Lease) -> None:
        with log.transaction():
            for partition in lease.partitions & self.keys():
                log.set_meta(f"owner:{self[partition]}", lease.token)

    @contextmanager
    def committing(self, log: Log, fetches: Sequence[Fetch]) -> Iterator[dict[str, int]]:
        """One transaction for what the caller stores and for the offsets. Yields where the new records begin."""
        with log.transaction():
            marks = log.tracked(OFFSETS)
            for fetch in fetches:
                place = self[fetch.partition]
                if log.meta(f"owner:{place}") != fetch.lease.token:
                    raise Fenced(
                        f"another worker has taken {place}; if this repeats, give each its own --worker"
                    )
                if marks.setdefault(place, 0) < fetch.start:
                    raise Interrupted(
                        f"the store has gone back to offset {marks[place]} of {place}"
                    )
            with rewinds.from_kafka(log):
                yield marks
            for fetch in fetches:
                self.move(log, fetch, marks)

    def move(self, log: Log, fetch: Fetch, marks: dict[str, int]) -> None:
        place = self[fetch.partition]
        if fetch.end > marks[place]:
            log.track(OFFSETS + place, fetch.end)
            for last in fetch.records[-1:]:
                keep_last_record(log, place, last.offset, last.value, last.timestamp)
