"""The FastStream subscriber, which hands over each partition's records with no hole between them.

The group only shares out partitions. The store says where to read.
"""

import asyncio
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple
from uuid import uuid4

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, ConsumerRecord, TopicPartition
from aiokafka.errors import ConsumerStoppedError, KafkaError
from faststream import AckPolicy
from faststream.kafka import KafkaMessage

from consumers import embedded, internals
from consumers.cluster import Cluster, Offsets

BATCH_RECORDS, BATCH_BYTES = 20_000, 8 * 2**20
_FETCH_BYTES = 4 * 2**20
_UNPACKED_AT_ONCE = 8  # records; a small compressed fetch can hold gigabytes


class Lease(NamedTuple):
    """The partitions that one rebalance gave this worker."""

    token: str
    partitions: frozenset[TopicPartition]


@dataclass
class Fetch:
    """All that a partition delivers from `start` up to `end`. Markers and compaction leave offsets unused."""

    lease: Lease
    partition: TopicPartition
    start: int
    end: int
    records: list[ConsumerRecord]

    @property
    def topic(self) -> str:
        return str(self.partition.topic)


class _Consumer(AIOKafkaConsumer):  # type: ignore[misc]
    """Gives FastStream fetches, and stops at the first error.

    FastStream would poll on after one, although aiokafka has by then moved past records that it never returned.
    """

    feed: "Feed"

    async def start(self) -> None:
        await super().start()
        if (
            self.feed.cluster.id == embedded.CLUSTER_ID
        ):  # it answers an empty fetch at once, so we would spin
            internals.pause_after_empty_fetches(self, 0.02)

    async def getmany(self, **_: object) -> dict[None, list[Fetch]]:
        try:
            while not (fetches := await self._fetches()):
                pass
        except Exception as error:
            self.feed.fail(error)
            raise ConsumerStoppedError from None
        return {None: fetches}

    async def _fetches(self) -> list[Fetch]:
        fetched = await super().getmany(timeout_ms=100, max_records=_UNPACKED_AT_ONCE)
        # Nothing below suspends, so no rebalance can come between these records and their lease.
        records: dict[TopicPartition, list[ConsumerRecord]] = {}
        count = size = 0
        while fetched:
            for partition, some in fetched.items():
                records.setdefault(partition, []).extend(some)
                count += len(some)
                size += sum([record.serialized_value_size for record in some])
            if count >= BATCH_RECORDS or size >= BATCH_BYTES:
                break
            fetched = await internals.buffered(self, _UNPACKED_AT_ONCE)
        feed, fetches = self.feed, []
        for partition, start in feed.positions.items():
            if (end := await self.position(partition)) > start:
                fetches.append(Fetch(feed.lease, partition, start, end, records.get(partition, [])))
                feed.positions[partition] = end
        return fetches


class Feed(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, cluster: Cluster, stored: Offsets) -> None:
        self.stored = stored  # as last seen; starting too early only repeats records
        self.lease = Lease("", frozenset())
        self.positions: Offsets = {}
        self.cluster = cluster
        self._inbox: asyncio.Queue[Sequence[Fetch]] = asyncio.Queue(1)
        self._failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    async def run(self, names: Iterable[str], group: str, member: str) -> None:
        """Join the group and deliver until something fails."""
        broker, kafka = self.cluster.broker, self.cluster.kafka
        internals.build_consumers_with(broker, self._build)

        # The stock parser drops a whole batch for one odd header, and the stock decoder for one bad body.
        async def parser(fetches: Any) -> KafkaMessage:
            return KafkaMessage(fetches, b"", consumer=self._consumer)

        async def decoder(message: Any) -> Any:
            return message.raw_message

        @broker.subscriber(
            *map(kafka.topic, names),
            batch=True,
            parser=parser,
            decoder=decoder,
            listener=self,
            group_id=group,
            group_instance_id=member,  # a restart takes its place at once, without waiting for a timeout
            ack_policy=AckPolicy.MANUAL,
            auto_offset_reset="none",
            isolation_level="read_committed",
            fetch_max_bytes=2 * _FETCH_BYTES,
            max_partition_fetch_bytes=_FETCH_BYTES,
            fetch_max_wait_ms=100,
            heartbeat_interval_ms=min(500, kafka.session_timeout * 100),
            session_timeout_ms=kafka.session_timeout * 1000,
            max_poll_interval_ms=24 * 3600 * 1000,
        )
        async def receive(fetches: Sequence[Fetch]) -> None:
            await self._inbox.put(fetches)

        async with asyncio.timeout(2 * kafka.timeout):
            await broker.start()
        await self._failure

    def _build(self, **options: Any) -> _Consumer:
        self._consumer = _Consumer(**options)
        self._consumer.feed = self
        self.cluster.on_close(self._leave)
        return self._consumer

    async def _leave(self) -> None:
        internals.leave_on_stop(self._consumer)
        await self._consumer.stop()

    async def commit(self, stored: Offsets, note: str) -> bool:
        """Tell the group how far our partitions are stored. Nothing depends on it, so it may fail."""
        ours = {
            partition: (stored[partition], note)
            for partition in self.lease.partitions & stored.keys()
        }
        with suppress(KafkaError, TimeoutError):
            async with asyncio.timeout(self.cluster.kafka.timeout):
                if ours:
                    await self._consumer.commit(ours)
                return True
        return False

    def follow_leaders(self) -> None:
        layout = self.cluster.layout
        if leaders := {each: layout[each].leader for each in self.lease.partitions & layout.keys()}:
            internals.follow_leaders(self._consumer, leaders)

    def fail(self, error: Exception) -> None:
        if not self._failure.done():
            self._failure.set_exception(error)

    def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        self.lease, self.positions = Lease("", frozenset()), {}

    def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        self.lease = Lease(uuid4().hex, frozenset(assigned))
        self.positions = {partition: self.stored.get(partition, 0) for partition in assigned}
        for partition, offset in self.positions.items():
            self._consumer.seek(partition, offset)

    async def batch(self) -> Sequence[Fetch]:
        """The next fetches, all of one lease."""
        while True:
            fetches = await self._inbox.get()
            if fetches[0].lease is self.lease:
                return fetches
