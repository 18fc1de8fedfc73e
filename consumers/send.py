"""`wesm-kafka send`: publishes the messages that `wesm-ledger import` would store."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from itertools import groupby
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
from ledger.store.receipts import TABLE_SOURCES

ROWS_PER_MESSAGE = 2000
# The records that come from one table have the same value in this header. `send --replace` finds
# a table's other messages by it.
TABLE_HEADER = "wesm_table"
_TABLE_TAG_BYTES = 8
_GROUP_BYTES = 4 * 2**20
# The id of a table's part ends with `#` and its number, for which this much room is kept.
_PART_SUFFIX_LENGTH = 12


class EncodedMessage(NamedTuple):
    """A message that is ready to publish.

    `id_hash` chooses the partition, so that a repeat goes to the same partition as the original.
    `table_tag` is the value of TABLE_HEADER, and is empty unless the message came from a table.
    """

    topic: Topic
    id_hash: int
    value: bytes
    is_request: bool
    table_tag: str = ""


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
    for table_name, items in groupby(inputs, _name_table_of):
        if table_name:
            messages = [item for item in items if isinstance(item, Message)]
            tag = tag_table(messages)
            for message in messages:
                yield from encode_message(message, tag)
            continue
        for item in items:
            if isinstance(item, Refusal):
                refusals.append(item)
            else:
                yield from encode_message(item)


def _name_table_of(item: Message | Refusal) -> str:
    """Return the file or sheet of a message that was made from a table, or else empty text."""
    if isinstance(item, Message) and item.source in TABLE_SOURCES:
        return item.record.origin.place
    return ""


def tag_table(messages: Sequence[Message]) -> str:
    """Return a short text that identifies a table by the ids of all its messages."""
    ids = "\n".join(sorted({message.id for message in messages}))
    return blake2b(ids.encode(), digest_size=_TABLE_TAG_BYTES).hexdigest()


def encode_message(message: Message, table_tag: str = "") -> Iterator[EncodedMessage]:
    """Encode a message as a CloudEvent, or as several if it is a large table from a file."""
    is_request = isinstance(message.fact, SettlementRequested)
    for message_id, value in _split_into_events(message):
        assert value is not None
        id_hash = crc32(f"{message.source} {message_id}".encode())
        yield EncodedMessage(message.topic, id_hash, value, is_request, table_tag)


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
    messages_by_partition: dict[TopicPartition, list[EncodedMessage]] = defaultdict(list)
    for message in group:
        partitions = partitions_by_topic[message.topic]
        # Requests and approvals all use one partition, which keeps them in order.
        index = 0 if message.topic == "runs" else message.id_hash % len(partitions)
        messages_by_partition[partitions[index]].append(message)
    headers = {}
    if group[0].is_request:
        ends = await cluster.acknowledged_end_offsets(cluster.partitions(*TOPICS))
        headers = encode_cut_header(ends)
    for partition, messages in messages_by_partition.items():
        for table_tag, same_table in groupby(messages, lambda message: message.table_tag):
            records = [OutgoingRecord(None, message.value) for message in same_table]
            table_header = {TABLE_HEADER: table_tag} if table_tag else {}
            await cluster.publish(partition, records, headers | table_header)
