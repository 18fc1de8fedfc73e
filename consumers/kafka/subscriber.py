"""The FastStream subscriber, which delivers each partition's records in unbroken ranges.

The consumer group only assigns partitions to workers. The store decides where reading starts.
"""

import asyncio
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple
from uuid import uuid4

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, ConsumerRecord, TopicPartition
from aiokafka.errors import ConsumerStoppedError, KafkaError, NotLeaderForPartitionError
from faststream import AckPolicy
from faststream.kafka import KafkaMessage

from consumers.kafka import internals
from consumers.kafka.cluster import Cluster, LeaderChanged
from consumers.kafka.protocol import FetchReply, Offsets, PartitionData
from consumers.kafka.records import RecordBatch, split_batches

# A batch for the store is closed when it reaches either of these sizes.
_MAX_BATCH_RECORDS = 20_000
_MAX_BATCH_BYTES = 16 * 2**20
# These limit a fetch response, whose records may still be compressed.
_FETCH_BYTES = 8 * 2**20
_PARTITION_FETCH_BYTES = 4 * 2**20
# Records are decompressed a few at a time, because a small compressed fetch can hold gigabytes.
_RECORDS_PER_STEP = 8
_FETCH_WAIT_MS = 100
# The embedded broker ignores the wait, so without this pause an idle consumer would spin.
_EMPTY_FETCH_PAUSE_SECONDS = 0.02
_LONGEST_HEARTBEAT_MS = 500
_HEARTBEATS_PER_SESSION = 10
# A long run pauses polling, and must not cost the worker its partitions.
_MAX_POLL_INTERVAL_MS = 24 * 3600 * 1000


class Lease(NamedTuple):
    """The partitions that one rebalance assigned to this worker, with a unique fencing token."""

    token: str
    partitions: frozenset[TopicPartition]


NO_LEASE = Lease("", frozenset())


@dataclass
class FetchedRange:
    """Every record that a partition delivered from offset `start` up to but not including `end`.

    Transactions use some offsets for markers and aborted records. `may_have_gaps` is set if the
    broker may have had nothing at all at some offset, as after compaction.
    """

    lease: Lease
    partition: TopicPartition
    start: int
    end: int
    records: list[ConsumerRecord]
    may_have_gaps: bool = False

    @property
    def topic(self) -> str:
        """The topic's full name. FastStream requires this attribute on everything it delivers."""
        return str(self.partition.topic)


class _FetchInspector:
    """Reads what aiokafka ignores in fetch responses: throttling, gaps and leader epochs.

    Attributes:
        last_gap_ends: For each partition, the end of the latest batch in or before which some
            offset was missing.
    """

    def __init__(self, subscriber: "Subscriber") -> None:
        """Start to inspect a subscriber's fetch responses, with no gap in offsets seen yet."""
        self._subscriber = subscriber
        self._cluster = subscriber.cluster
        self._wait_ms_by_broker: dict[int, int] = {}
        self.last_gap_ends: Offsets = {}

    def get_wait_ms(self, broker: int) -> int:
        """Return the maximum wait for the next fetch from a broker."""
        return self._wait_ms_by_broker.get(broker, _FETCH_WAIT_MS)

    async def inspect(self, reply: FetchReply) -> None:
        """Examine a response before the consumer sees it. Pause if it has no records."""
        if reply.throttle_ms and not reply.partitions:
            await self._cluster.throttling.wait(reply.broker, reply.throttle_ms)
            return
        served = [fetched for fetched in reply.partitions if not fetched.error_code]
        for fetched in served:
            batches = list(split_batches(fetched.data))
            self._require_known_leader(reply.broker, fetched.partition, batches)
            self._record_gaps(fetched, batches)
        self._adjust_wait(reply.broker, served)
        if not any(fetched.data for fetched in served):
            await asyncio.sleep(_EMPTY_FETCH_PAUSE_SECONDS)

    def _require_known_leader(
        self, broker: int, partition: TopicPartition, batches: list[RecordBatch]
    ) -> None:
        """End the connection if data is from another broker or a later epoch than we know of.

        aiokafka would go on reading from a deposed leader, and does not notice a truncated log.
        """
        state = self._cluster.layout.get(partition)
        if state is None or state.leader_epoch is None:
            return
        has_later_epoch = bool(batches) and batches[-1].leader_epoch > state.leader_epoch
        if broker != state.leader or has_later_epoch:
            self._subscriber.fail(LeaderChanged(partition))
            raise NotLeaderForPartitionError

    def _record_gaps(self, fetched: PartitionData, batches: list[RecordBatch]) -> None:
        """Update `last_gap_ends` if any offset is missing between or inside the fetched batches."""
        expected_offset = fetched.fetch_offset
        for batch in batches:
            if batch.start > expected_offset or batch.is_compacted:
                self.last_gap_ends[fetched.partition] = batch.end
            expected_offset = batch.end

    def _adjust_wait(self, broker: int, served: Sequence[PartitionData]) -> None:
        """Double a broker's wait if it has records but did not send them. Reset it once caught up.

        Before Kafka 3.8, a read from tiered storage is abandoned when the fetch's wait runs out.
        """
        lagging = [fetched for fetched in served if fetched.stable_end > fetched.fetch_offset]
        if not lagging:
            self._wait_ms_by_broker.pop(broker, None)
        # Only the first counts. A later partition may be empty because the response was full.
        elif not lagging[0].data:
            longest_ms = self._cluster.kafka.longest_fetch_wait_ms
            self._wait_ms_by_broker[broker] = min(2 * self.get_wait_ms(broker), longest_ms)


class _RangeConsumer(AIOKafkaConsumer):  # type: ignore[misc]
    """Gives FastStream `FetchedRange` objects in place of records, and stops at the first error.

    FastStream would poll again after an error, although aiokafka has by then moved past records
    that it never returned.
    """

    def __init__(self, subscriber: "Subscriber", **options: Any) -> None:
        """Create aiokafka's consumer, and have every fetch response inspected before it is read."""
        super().__init__(**options)
        self._subscriber = subscriber
        self._inspector = _FetchInspector(subscriber)
        internals.intercept_fetches(self, self._inspector.get_wait_ms, self._inspector.inspect)

    async def getmany(self, **_: object) -> dict[None, list[FetchedRange]]:
        """Wait for the next ranges. FastStream expects a dictionary, and ignores its keys."""
        try:
            while True:
                if ranges := await self._poll_ranges():
                    return {None: ranges}
        except Exception as error:
            self._subscriber.fail(error)
            raise ConsumerStoppedError from None

    async def _poll_ranges(self) -> list[FetchedRange]:
        """Poll once, and return a range for each partition whose position has advanced."""
        records = await self._poll_records()
        # Nothing suspends once the first records arrive, so they belong to the current lease.
        lease = self._subscriber.lease
        positions = self._subscriber.positions
        ranges = []
        for partition, start in positions.items():
            end = await self.position(partition)
            if end <= start:
                continue
            fetched = FetchedRange(lease, partition, start, end, records.get(partition, []))
            if len(fetched.records) < end - start:
                fetched.may_have_gaps = self._inspector.last_gap_ends.get(partition, 0) > start
            ranges.append(fetched)
            positions[partition] = end
        return ranges

    async def _poll_records(self) -> dict[TopicPartition, list[ConsumerRecord]]:
        """Wait briefly for records, then take buffered ones until a batch is full."""
        records: dict[TopicPartition, list[ConsumerRecord]] = {}
        record_count = 0
        byte_count = 0
        step = await super().getmany(timeout_ms=_FETCH_WAIT_MS, max_records=_RECORDS_PER_STEP)
        while step:
            for partition, new_records in step.items():
                records.setdefault(partition, []).extend(new_records)
                record_count += len(new_records)
                byte_count += sum([record.serialized_value_size for record in new_records])
            if record_count >= _MAX_BATCH_RECORDS or byte_count >= _MAX_BATCH_BYTES:
                break
            step = await internals.take_buffered_records(self, _RECORDS_PER_STEP)
        return records


class Subscriber(ConsumerRebalanceListener):  # type: ignore[misc]
    """One worker's membership of the consumer group.

    Attributes:
        stored_offsets: The store's offsets when last read. Reading starts there after a
            rebalance. An offset that is out of date only causes records to be read twice.
        positions: The next offset to deliver for each assigned partition.
    """

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.stored_offsets: Offsets = {}
        self.lease = NO_LEASE
        self.positions: Offsets = {}
        self._consumer: Any = None
        self._inbox: asyncio.Queue[Sequence[FetchedRange]] = asyncio.Queue(maxsize=1)
        self._failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    async def run(self, topic_names: Iterable[str], group: str, worker_name: str) -> None:
        """Join the group and deliver records to `next_batch` until something fails."""
        broker = self.cluster.broker
        kafka = self.cluster.kafka
        session_ms = kafka.session_timeout * 1000
        internals.set_consumer_factory(broker, self._create_consumer)

        # FastStream's parser drops a whole batch for one odd header, and its decoder for one bad
        # body. These two pass the records through untouched.
        async def parser(ranges: Any) -> KafkaMessage:
            return KafkaMessage(ranges, b"", consumer=self._consumer)

        async def decoder(message: Any) -> Any:
            return message.raw_message

        @broker.subscriber(
            *map(kafka.topic, topic_names),
            batch=True,
            parser=parser,
            decoder=decoder,
            listener=self,
            group_id=group,
            # A static member that restarts gets its partitions back at once.
            group_instance_id=worker_name,
            ack_policy=AckPolicy.MANUAL,
            auto_offset_reset="none",
            isolation_level="read_committed",
            fetch_max_bytes=_FETCH_BYTES,
            max_partition_fetch_bytes=_PARTITION_FETCH_BYTES,
            heartbeat_interval_ms=min(_LONGEST_HEARTBEAT_MS, session_ms // _HEARTBEATS_PER_SESSION),
            session_timeout_ms=session_ms,
            max_poll_interval_ms=_MAX_POLL_INTERVAL_MS,
        )
        async def receive(ranges: Sequence[FetchedRange]) -> None:
            await self._inbox.put(ranges)

        async with asyncio.timeout(2 * kafka.timeout):
            await broker.start()
        await self._failure

    def _create_consumer(self, **options: Any) -> _RangeConsumer:
        consumer = _RangeConsumer(self, **options)
        self._consumer = consumer
        return consumer

    async def leave_group(self) -> None:
        """Stop consuming, and let the other workers take this worker's partitions at once."""
        if self._consumer:
            internals.leave_group_on_stop(self._consumer)
            await self._consumer.stop()

    async def next_batch(self) -> Sequence[FetchedRange]:
        """Wait for the next ranges, discarding any that were fetched under an earlier lease."""
        while True:
            ranges = await self._inbox.get()
            if ranges[0].lease is self.lease:
                return ranges

    async def commit_to_group(self, metadata: str) -> bool:
        """Commit the stored offsets of our partitions with a text. Return whether that worked."""
        commits = {
            partition: (self.stored_offsets[partition], metadata)
            for partition in self.lease.partitions & self.stored_offsets.keys()
        }
        with suppress(KafkaError, TimeoutError):
            async with asyncio.timeout(self.cluster.kafka.timeout):
                if commits:
                    await self._consumer.commit(commits)
            return True
        return False

    def fail(self, error: Exception) -> None:
        """Make `run` raise an error, unless an earlier one is already pending."""
        if not self._failure.done():
            self._failure.set_exception(error)

    def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        self.lease = NO_LEASE
        self.positions = {}

    def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        """Start a new lease, and seek each partition to its offset in the store."""
        self.lease = Lease(uuid4().hex, frozenset(assigned))
        self.positions = {
            partition: self.stored_offsets.get(partition, 0) for partition in self.lease.partitions
        }
        for partition, offset in self.positions.items():
            self._consumer.seek(partition, offset)
