"""The consumer group's offsets. They are for Kafka's lag tools, and are never read from."""

import asyncio
from collections.abc import Sequence

from aiokafka import TopicPartition, errors

from consumers import rewinds
from consumers.cluster import Cluster
from consumers.rewinds import Progress
from ledger.store.log import Log


async def progress_seen(
    cluster: Cluster, group: str, partitions: Sequence[TopicPartition]
) -> list[Progress]:
    """How far the store had come when each offset was committed, the furthest first."""
    async with asyncio.timeout(cluster.kafka.timeout):
        while True:
            try:
                committed = await cluster.admin.list_consumer_group_offsets(
                    group, partitions=partitions
                )
                break
            except errors.KafkaError as error:
                if not error.retriable:
                    raise
                await asyncio.sleep(0.05)  # the group has no coordinator yet
    seen = {
        progress for each in committed.values() if (progress := Progress.parse(each.metadata or ""))
    }
    return sorted(seen, key=lambda progress: progress.recorded, reverse=True)


def compare(log: Log, seen: Sequence[Progress]) -> None:
    """Notice a store that went back while no worker was watching."""
    for progress in seen:
        if not progress.is_in(log):
            rewinds.notice(log, progress)
