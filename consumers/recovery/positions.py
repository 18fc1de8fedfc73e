"""What the store records about each partition: its offset, its owner and its last record.

The store knows a partition by its *place*, such as `wesm.metering/0`. After a topic is recreated,
its partitions get new places, such as `wesm.metering~2/0`, because the old offsets stay in the log.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Self
from uuid import uuid4
from zlib import crc32

import msgspec
from aiokafka import ConsumerRecord, TopicPartition

from consumers.kafka.protocol import Offsets
from consumers.kafka.subscriber import FetchedRange, Lease
from consumers.recovery import rollbacks
from consumers.retry import Interrupted
from ledger.diagnostics import Diagnostic
from ledger.settlement.facts.cuts import OFFSETS, list_waiting
from ledger.store.log import Log

# The place of each outbound topic's first partition, by the topic's short name.
OUTBOUND_PLACES = {"ledger": "relay", "allocations": "relay:allocations"}

# Keys in the store's meta table. A key that ends in a colon is followed by a place or a topic.
_CHECKPOINT_KEYS = {"ledger": "floor", "allocations": "floor:allocations"}
_LAST_RECORD_KEY = "witness:"
_OWNER_KEY = "owner:"
_GENERATION_KEY = "life:"
_STORE_ID_KEY = "group"
_STORE_ID_LENGTH = 12


class Fenced(Interrupted):
    """Another worker now owns the partition, so this worker must not commit its records."""


class LastRecord(NamedTuple):
    """Identifies the last record seen on a partition, so that its replacement can be detected."""

    offset: int
    checksum: int
    timestamp: int | None = None

    @classmethod
    def from_record(cls, offset: int, value: bytes | None, timestamp: int | None = None) -> Self:
        return cls(offset, crc32(value or b""), timestamp)

    @staticmethod
    def load(log: Log, place: str) -> "LastRecord | None":
        text = log.meta(_LAST_RECORD_KEY + place)
        return msgspec.json.decode(text, type=LastRecord) if text else None

    @staticmethod
    def forget(log: Log, place: str) -> None:
        log.set_meta(_LAST_RECORD_KEY + place, "")

    def save(self, log: Log, place: str) -> None:
        log.set_meta(_LAST_RECORD_KEY + place, msgspec.json.encode(self).decode())

    def matches(self, record: ConsumerRecord) -> bool:
        """Return whether a record has the same value, and the same timestamp if that is known."""
        if self.timestamp is not None and self.timestamp != record.timestamp:
            return False
        return crc32(record.value or b"") == self.checksum


def last_record_in(fetched: FetchedRange) -> LastRecord | None:
    """Return what identifies the last record of a fetched range, or None if it has none."""
    if not fetched.records:
        return None
    record = fetched.records[-1]
    return LastRecord.from_record(record.offset, record.value, record.timestamp)


class RelayCheckpoint(NamedTuple):
    """Before `offset`, an outbound topic has none of our events later than number `serial`."""

    offset: int
    serial: int

    @classmethod
    def load(cls, log: Log, topic_name: str) -> Self:
        offset, serial = (log.meta(_CHECKPOINT_KEYS[topic_name]) or "0 0").split()
        return cls(int(offset), int(serial))

    def save(self, log: Log, topic_name: str) -> None:
        log.set_meta(_CHECKPOINT_KEYS[topic_name], f"{self.offset} {self.serial}")


def get_or_create_store_id(log: Log) -> str:
    """Return the random id that names this store's consumer group, which no other store shares."""
    with log.transaction():
        store_id = log.meta(_STORE_ID_KEY)
        if not store_id:
            store_id = uuid4().hex[:_STORE_ID_LENGTH]
            log.set_meta(_STORE_ID_KEY, store_id)
    return store_id


def advance_offset(log: Log, place: str, offset: int) -> None:
    """Move a partition's stored offset forward. Do nothing if it is already that far."""
    if offset > log.tracked(OFFSETS).get(place, 0):
        log.track(OFFSETS + place, offset)


def fence_all_workers(log: Log) -> None:
    """Forget every partition's owner, so that any running worker must reconnect to commit."""
    log.forget_meta(_OWNER_KEY)


def retire_topic(log: Log, topic: str) -> None:
    """Give a recreated topic new places, and stop queued messages waiting for its old offsets."""
    for queued in list_waiting(log):
        for place, offset in (queued.cut or {}).items():
            topic_and_generation = place.rpartition("/")[0]
            if topic_and_generation.partition("~")[0] == topic:
                advance_offset(log, place, offset)
    generation = int(log.meta(_GENERATION_KEY + topic) or 1)
    log.set_meta(_GENERATION_KEY + topic, str(generation + 1))


def describe_lost_offsets(place: str, offset: int) -> Diagnostic:
    return Diagnostic(
        "offsets_rolled_back",
        f"the store has gone back to offset {offset} of {place}",
        "The service reconnects and reads from that offset again.",
        values={"place": place, "offset": offset},
    )


class StoredOffsets:
    """Reads and advances the store's offsets for the partitions that a pipeline consumes.

    Attributes:
        places: The place of each of those partitions.
    """

    def __init__(self, log: Log, partitions: Iterable[TopicPartition]) -> None:
        """Name each partition as the store knows it. A recreated topic has a generation suffix."""
        self.places: dict[TopicPartition, str] = {}
        for partition in partitions:
            generation = log.meta(_GENERATION_KEY + partition.topic)
            topic = f"{partition.topic}~{generation}" if generation else partition.topic
            self.places[partition] = f"{topic}/{partition.partition}"

    def read(self, log: Log) -> Offsets:
        """Return the next offset to store for each partition."""
        offsets = log.tracked(OFFSETS)
        return {partition: offsets.get(place, 0) for partition, place in self.places.items()}

    def read_retired(self, log: Log) -> dict[str, int]:
        """Return the final offsets, by place, of partitions that no longer exist."""
        current_places = set(self.places.values())
        offsets = log.tracked(OFFSETS)
        return {place: offset for place, offset in offsets.items() if place not in current_places}

    def claim(self, log: Log, lease: Lease) -> None:
        """Record a lease as the owner of its partitions, which fences their earlier owners."""
        with log.transaction():
            for partition in lease.partitions & self.places.keys():
                log.set_meta(_OWNER_KEY + self.places[partition], lease.token)

    @contextmanager
    def committing(self, log: Log, ranges: Sequence[FetchedRange]) -> Iterator[Offsets]:
        """Open one transaction for the caller's events and for the ranges' end offsets.

        Yields the stored offsets: records before them are already stored. The caller may shorten
        `ranges` in place to commit less.
        """
        with log.transaction():
            stored = self.read(log)
            for fetched in ranges:
                self._require_right_to_commit(log, fetched, stored[fetched.partition])
            with rollbacks.counting_kafka_messages(log):
                yield stored
            for fetched in ranges:
                if fetched.end > stored[fetched.partition]:
                    place = self.places[fetched.partition]
                    log.track(OFFSETS + place, fetched.end)
                    if last_record := last_record_in(fetched):
                        last_record.save(log, place)

    def _require_right_to_commit(self, log: Log, fetched: FetchedRange, stored_offset: int) -> None:
        """Raise unless the range's lease owns its partition, and the range leaves no gap."""
        place = self.places[fetched.partition]
        if log.meta(_OWNER_KEY + place) != fetched.lease.token:
            raise Fenced(
                Diagnostic(
                    "partition_taken",
                    f"another worker has taken {place}",
                    hint="if this keeps happening, give each worker its own --worker name",
                    values={"place": place},
                )
            )
        if stored_offset < fetched.start:
            raise Interrupted(describe_lost_offsets(place, stored_offset))
