"""Follows an outbound topic, with no consumer group."""

from contextlib import aclosing
from typing import NamedTuple

from aiokafka import TopicPartition

from consumers.kafka.cluster import Cluster
from consumers.kafka.session import KafkaSession

POLL_SECONDS = 0.2
_RECORDS_PER_READ = 200


class TopicValue(NamedTuple):
    offset: int
    value: bytes


class TopicTail:
    """Reads a topic's first partition, which is the only one that the service writes.

    A new connection starts again at the first offset, because the topic may have been truncated or
    recreated in between. So the caller must ignore repeats. A missing topic counts as empty.
    """

    def __init__(self, session: KafkaSession, topic_name: str) -> None:
        self._session = session
        self._partition = TopicPartition(session.kafka.topic(topic_name), 0)
        self._first_offset = 0
        self._next_offset = 0
        self._last_connection: Cluster | None = None

    async def skip_existing(self) -> None:
        """Make reading start after the records that the topic has now."""
        self._first_offset = await self._session.run(self._find_end)

    async def read_next(self) -> list[TopicValue]:
        """Return the next records, or none at the end of the topic."""
        return await self._session.run(self._read_next)

    async def _find_end(self, cluster: Cluster) -> int:
        """Return the partition's end offset, or 0 if the topic does not exist. Never create it."""
        if self._partition not in cluster.layout:
            metadata = await cluster.describe_topics([self._partition.topic])
            if not metadata.partitions:
                return 0
            cluster.layout |= metadata.partitions
        return (await cluster.end_offsets())[self._partition]

    async def _read_next(self, cluster: Cluster) -> list[TopicValue]:
        """Read on from the last call's position, or from the first offset on a new connection."""
        end = await self._find_end(cluster)
        if cluster is not self._last_connection:
            self._last_connection = cluster
            self._next_offset = self._first_offset
        if self._next_offset >= end:
            return []
        start = max(self._next_offset, (await cluster.start_offsets())[self._partition])
        values: list[TopicValue] = []
        async with aclosing(cluster.read_batches(self._partition, start, end)) as batches:
            async for batch in batches:
                for record in batch.records():
                    if record.offset >= start:
                        values.append(TopicValue(record.offset, record.value or b""))
                self._next_offset = batch.end
                if len(values) >= _RECORDS_PER_READ:
                    break
        return values
