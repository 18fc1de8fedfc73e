"""Encodes checked messages as Kafka records, and delivers them in an order that runs can trust."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple
from zlib import crc32

import numpy as np
from aiokafka import TopicPartition
from msgspec import Raw

from consumers.intake.cuts import encode_cut_header
from consumers.kafka.cluster import Cluster
from consumers.kafka.records import OutgoingRecord
from ledger.messages.codec import MAX_ID, TOPICS, Topic
from ledger.messages.facts import SequencedFact
from ledger.messages.inbound import Message, record_of
from ledger.messages.rendering import rows_json

ROWS_PER_MESSAGE = 2000
# The records that come from one table have the same value in this header. `send --replace` finds
# a table's other messages by it.
TABLE_HEADER = "wesm_table"
_GROUP_BYTES = 4 * 2**20
# The id of a table's part ends with `#` and its number, for which this much room is kept.
_PART_SUFFIX_LENGTH = 12


class EncodedMessage(NamedTuple):
    """A message that is ready to publish.

    `table_tag` is the value of TABLE_HEADER, and is empty unless the message came from a table.
    """

    topic: Topic
    source: str
    id: str
    value: bytes
    needs_cut: bool
    table_tag: str = ""


def encode_message(message: Message, table_tag: str = "") -> Iterator[EncodedMessage]:
    """Encode a message as a CloudEvent, or as several if it is a large table from a file."""
    needs_cut = isinstance(message.fact, SequencedFact)
    for event_id, value in _split_into_events(message):
        assert value is not None
        yield EncodedMessage(message.topic, message.source, event_id, value, needs_cut, table_tag)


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


def group_for_publishing(messages: Iterable[EncodedMessage]) -> Iterator[list[EncodedMessage]]:
    """Yield messages in order, in groups of a few megabytes that are published together.

    A request, an acceptance or an approval is alone in its group. It carries a cut, the offsets of
    all earlier messages, which are known only once the earlier groups are acknowledged.
    """
    group: list[EncodedMessage] = []
    group_bytes = 0
    for message in messages:
        if group and (message.needs_cut or group[0].needs_cut or group_bytes > _GROUP_BYTES):
            yield group
            group = []
            group_bytes = 0
        group.append(message)
        group_bytes += len(message.value)
    if group:
        yield group


async def publish_group(
    cluster: Cluster, group: list[EncodedMessage], headers: dict[str, str]
) -> None:
    """Publish facts, or a single request with a header that says which records came before it."""
    # Only a request needs access to the topics that it is not sent on.
    topics = TOPICS if group[0].needs_cut else sorted({message.topic for message in group})
    if unopened := [topic for topic in topics if not cluster.partitions(topic)]:
        await cluster.open_topics(unopened)
    if group[0].needs_cut:
        ends = await cluster.acknowledged_end_offsets(cluster.partitions(*TOPICS))
        headers = headers | encode_cut_header(ends)
    for partition, messages in _assign_partitions(cluster, group).items():
        for table_tag, same_table in groupby(messages, lambda message: message.table_tag):
            records = [OutgoingRecord(None, message.value) for message in same_table]
            table_header = {TABLE_HEADER: table_tag} if table_tag else {}
            await cluster.publish(partition, records, headers | table_header)


def _assign_partitions(
    cluster: Cluster, group: list[EncodedMessage]
) -> dict[TopicPartition, list[EncodedMessage]]:
    """Divide messages among partitions by source and id, so that a repeat follows its original."""
    partitions_by_topic = {topic: cluster.partitions(topic) for topic in TOPICS}
    messages_by_partition: dict[TopicPartition, list[EncodedMessage]] = defaultdict(list)
    for message in group:
        partitions = partitions_by_topic[message.topic]
        id_hash = crc32(f"{message.source} {message.id}".encode())
        # Requests and approvals all use one partition, which keeps them in order.
        index = 0 if message.topic == "runs" else id_hash % len(partitions)
        messages_by_partition[partitions[index]].append(message)
    return messages_by_partition
