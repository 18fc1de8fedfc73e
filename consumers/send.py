"""`wesm-kafka send`: publishes the messages that `wesm-ledger import` would store."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from zlib import crc32

import numpy as np
from aiokafka import TopicPartition
from msgspec import Raw

from consumers.intake.cuts import encode_cut_header
from consumers.kafka.cluster import Cluster
from consumers.kafka.connection import connect, run_with_reconnects
from consumers.kafka.records import OutgoingRecord
from consumers.kafka.settings import KafkaSettings
from consumers.retry import Backoff
from ledger.messages.codec import MAX_ID, TOPICS, Topic
from ledger.messages.facts import SettlementRequested
from ledger.messages.inbound import Message, record_of
from ledger.messages.origin import Refusal
from ledger.messages.rendering import rows_json

ROWS_PER_MESSAGE = 2000
_GROUP_BYTES = 4 * 2**20
# The id of a table's part ends with `#` and its number, for which this much room is kept.
_PART_SUFFIX_LENGTH = 12


class EncodedMessage(NamedTuple):
    """A message that is ready to publish.

    `id_hash` chooses the partition, so that a repeat goes to the same partition as the original.
    """

    topic: Topic
    id_hash: int
    value: bytes
    is_request: bool


@dataclass
class SendResult:
    """The number of messages that were published, and the input that was refused."""

    messages: int = 0
    refusals: list[Refusal] = field(default_factory=list)


async def send(kafka: KafkaSettings, inputs: Iterable[Message | Refusal]) -> SendResult:
    """Publish the messages in order, and collect the refusals. An outage is retried for a time."""
    result = SendResult()
    backoff = Backoff("kafka", retry_forever=False)
    groups = _group_for_publishing(_encode_inputs(inputs, result.refusals))
    group = next(groups, None)

    async def attempt() -> None:
        nonlocal group
        async with connect(kafka, TOPICS, default_compression="lz4") as cluster:
            # A group that fails is sent again whole. The ledger drops the repeats.
            while group:
                await publish_group(cluster, group)
                backoff.record_success()
                result.messages += len(group)
                group = await asyncio.to_thread(next, groups, None)

    if group:
        await run_with_reconnects(kafka, backoff, attempt)
    return result


def _encode_inputs(
    inputs: Iterable[Message | Refusal], refusals: list[Refusal]
) -> Iterator[EncodedMessage]:
    """Encode the messages among `inputs`, and append the others to `refusals`."""
    for item in inputs:
        if isinstance(item, Refusal):
            refusals.append(item)
        else:
            yield from encode_message(item)


def encode_message(message: Message) -> Iterator[EncodedMessage]:
    """Encode a message as a CloudEvent, or as several if it is a large table from a file."""
    is_request = isinstance(message.fact, SettlementRequested)
    for message_id, value in _split_into_events(message):
        assert value is not None
        id_hash = crc32(f"{message.source} {message_id}".encode())
        yield EncodedMessage(message.topic, id_hash, value, is_request)


def _split_into_events(message: Message) -> Iterator[tuple[str, bytes | None]]:
    """Yield the id and JSON of each event for a message. JSON that was read is sent unchanged."""
    if message.record.value is not None or message.rows is None:
        yield message.id, message.record.value
        return
    first_rows = range(message.start, message.stop, ROWS_PER_MESSAGE)
    id_stem = message.id[-(MAX_ID - _PART_SUFFIX_LENGTH) :]
    for part_number, first_row in enumerate(first_rows, start=1):
        part_id = f"{id_stem}#{part_number}" if len(first_rows) > 1 else message.id
        row_numbers = np.arange(first_row, min(message.stop, first_row + ROWS_PER_MESSAGE))
        rows = rows_json(message.rows.take(row_numbers))
        data = {"revision": message.revision, "rows": Raw(rows)}
        event_type = message.rows.kind.type
        record = record_of(event_type, data, message.source, part_id, message.record.origin)
        yield part_id, record.value


def _group_for_publishing(messages: Iterable[EncodedMessage]) -> Iterator[list[EncodedMessage]]:
    """Yield messages in groups of a few megabytes, with each request for a run in its own group.

    A request must wait until everything before it has been acknowledged.
    """
    group: list[EncodedMessage] = []
    group_bytes = 0
    for message in messages:
        if group and (message.is_request or group[0].is_request or group_bytes > _GROUP_BYTES):
            yield group
            group = []
            group_bytes = 0
        group.append(message)
        group_bytes += len(message.value)
    if group:
        yield group


async def publish_group(cluster: Cluster, group: list[EncodedMessage]) -> None:
    """Publish facts, or a single request with a header that says which records came before it."""
    partitions_by_topic = {topic: cluster.partitions(topic) for topic in TOPICS}
    records_by_partition: dict[TopicPartition, list[OutgoingRecord]] = defaultdict(list)
    for message in group:
        partitions = partitions_by_topic[message.topic]
        # Requests and approvals all use one partition, which keeps them in order.
        index = 0 if message.topic == "runs" else message.id_hash % len(partitions)
        records_by_partition[partitions[index]].append(OutgoingRecord(None, message.value))
    headers = None
    if group[0].is_request:
        ends = await cluster.acknowledged_end_offsets(cluster.partitions(*TOPICS))
        headers = encode_cut_header(ends)
    for partition, records in records_by_partition.items():
        await cluster.publish(partition, records, headers)
