"""`wesm-kafka send`: publishes what `import` takes, so that the service comes to the same statements."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from zlib import crc32

import numpy as np
from aiokafka import TopicPartition
from msgspec import Raw

from consumers import request_offsets
from consumers.cluster import BATCH_BYTES, Cluster, Keyed, connected
from consumers.reconnecting import persistently
from consumers.retry import Backoff
from consumers.settings import Kafka
from ledger.messages.codec import MAX_ID, TOPICS, Topic
from ledger.messages.facts import SettlementRequested
from ledger.messages.inbound import Message, record_of
from ledger.messages.origin import Refusal
from ledger.messages.rendering import rows_json

ROWS_PER_MESSAGE = 2000


class Outgoing(NamedTuple):
    topic: Topic
    key: int  # picks the partition; a repeat goes where the original went
    value: bytes
    is_request: bool = False


@dataclass
class Sent:
    messages: int = 0
    refusals: list[Refusal] = field(default_factory=list)


def outgoing(message: Message) -> Iterator[Outgoing]:
    def one(id: str, value: bytes | None) -> Outgoing:
        assert value is not None
        key = crc32(f"{message.source} {id}".encode())
        return Outgoing(message.topic, key, value, isinstance(message.fact, SettlementRequested))

    if message.record.value is not None or message.rows is None:
        yield one(message.id, message.record.value)
        return
    starts = range(message.start, message.stop, ROWS_PER_MESSAGE)
    for part, start in enumerate(starts, 1):
        id = message.id if len(starts) == 1 else f"{message.id[-(MAX_ID - 12) :]}#{part}"
        rows = rows_json(
            message.rows.take(np.arange(start, min(message.stop, start + ROWS_PER_MESSAGE)))
        )
        data = {"revision": message.revision, "rows": Raw(rows)}
        yield one(
            id,
            record_of(
                message.rows.kind.type, data, message.source, id, message.record.origin
            ).value,
        )


def _rounds(read: Iterable[Message | Refusal], sent: Sent) -> Iterator[list[Outgoing]]:
    """A few megabytes at a time, and each request by itself, since all before it must be acknowledged."""
    pending: list[Outgoing] = []
    size = 0
    for each in read:
        if isinstance(each, Refusal):
            sent.refusals.append(each)
            continue
        for item in outgoing(each):
            if pending and (item.is_request or pending[0].is_request or size > 8 * BATCH_BYTES):
                yield pending
                pending, size = [], 0
            pending.append(item)
            size += len(item.value)
    if pending:
        yield pending


async def _publish(cluster: Cluster, items: list[Outgoing]) -> None:
    partitions = {topic: cluster.partitions(topic) for topic in TOPICS}
    values: dict[TopicPartition, list[Keyed]] = defaultdict(list)
    for topic, key, value, _ in items:
        values[partitions[topic][0 if topic == "runs" else key % len(partitions[topic])]].append(
            Keyed(None, value)
        )
    headers = None
    if items[0].is_request:
        headers = request_offsets.stamp(await cluster.full_ends(cluster.partitions(*TOPICS)))
    for partition, some in values.items():
        await cluster.publish(partition, some, headers)


async def send(kafka: Kafka, read: Iterable[Message | Refusal]) -> Sent:
    sent, backoff = Sent(), Backoff("kafka", forever=False)
    rounds = _rounds(read, sent)
    items = next(rounds, None)

    async def attempt() -> None:
        nonlocal items
        async with connected(kafka, TOPICS, "lz4") as cluster:
            while items:  # a round that failed goes again whole; the ledger drops the repeats
                await _publish(cluster, items)
                backoff.succeeded()
                sent.messages += len(items)
                items = await asyncio.to_thread(next, rounds, None)

    if items:
        await persistently(kafka, backoff, attempt)
    return sent
