"""Finds a request's *cut*: each inbound partition's end offset when the request was published."""

from contextlib import aclosing

import msgspec
from aiokafka import ConsumerRecord, TopicPartition

from consumers import logs
from consumers.kafka.cluster import Cluster
from consumers.kafka.protocol import Offsets
from ledger.diagnostics import Diagnostic

CUT_HEADER = "wesm-cut"
# The `timestamp_type` of a record whose timestamp was set by the broker.
_LOG_APPEND_TIME = 1


def encode_cut_header(ends: Offsets) -> dict[str, str]:
    """Return the header with which a publisher states a request's cut itself."""
    cut = {f"{topic}/{number}": end for (topic, number), end in ends.items()}
    return {CUT_HEADER: msgspec.json.encode(cut).decode()}


async def find_cut(cluster: Cluster, request: ConsumerRecord, ends: Offsets) -> Offsets:
    """Return each partition's first offset that was published after a request.

    `ends` must have been fetched after the request was read. A partition's end is used where
    neither the request's header nor the broker's timestamps give an earlier offset.
    """
    cut = _read_cut_header(request, ends) or await _find_cut_by_timestamp(cluster, request, ends)
    for partition, offset in cut.items():
        if offset > ends[partition]:
            problem = _describe_missing_records(request, partition, range(ends[partition], offset))
            logs.warning("records.missing", problem)
    bounded_cut = {partition: min(end, cut.get(partition, end)) for partition, end in ends.items()}
    bounded_cut[TopicPartition(request.topic, request.partition)] = request.offset + 1
    return bounded_cut


def _describe_missing_records(
    request: ConsumerRecord, partition: TopicPartition, missing: range
) -> Diagnostic:
    topic, number = partition
    return Diagnostic(
        "records_missing",
        f"topic {topic} partition {number} lacks records that were published before a request",
        f"The request at offset {request.offset} of {request.topic} followed offset"
        f" {missing.stop - 1}, but the partition now ends at offset {missing.start - 1}.",
        hint="publish the lost records again, then request another run",
        values={"topic": topic, "partition": number, "missing": len(missing)},
    )


def _read_cut_header(request: ConsumerRecord, ends: Offsets) -> Offsets:
    """Return the cut that a request states for the partitions in `ends`. Ignore a malformed one."""
    header = dict(request.headers).get(CUT_HEADER) or b""
    try:
        stated = msgspec.json.decode(header, type=dict[str, int])
    except (ValueError, RecursionError):
        return {}
    if any(offset < 0 for offset in stated.values()):
        return {}
    partitions = {f"{partition.topic}/{partition.partition}": partition for partition in ends}
    return {partitions[name]: offset for name, offset in stated.items() if name in partitions}


async def _find_cut_by_timestamp(
    cluster: Cluster, request: ConsumerRecord, ends: Offsets
) -> Offsets:
    """Return the cut of the partitions whose timestamps came from the same clock as the request's.

    That is certain only if the broker sets the timestamps and holds the only replica of both.
    """
    request_partition = TopicPartition(request.topic, request.partition)
    replicas = cluster.layout[request_partition].replicas
    if request.timestamp_type != _LOG_APPEND_TIME or len(replicas) > 1:
        return {}
    on_same_broker = [
        partition
        for partition, end in ends.items()
        if end and partition != request_partition and cluster.layout[partition].replicas == replicas
    ]
    if not on_same_broker:
        return {}
    published_at = await _find_publication_time(
        cluster, request_partition, request.offset, ends[request_partition]
    )
    if published_at is None:
        return {}
    cut = {}
    for partition, offset in (await cluster.offsets_after(on_same_broker, published_at)).items():
        end = min(offset + 1, ends[partition])
        async for batch in cluster.read_batches(partition, offset, end):
            if batch.has_broker_timestamp:
                cut[partition] = offset
    return cut


async def _find_publication_time(
    cluster: Cluster, partition: TopicPartition, offset: int, end: int
) -> int | None:
    """Return the timestamp of the record at an offset, or of its transaction's commit if any.

    The commit counts because records sent earlier in a transaction may reach their broker later.
    Return None if the commit marker is not before `end`.
    """
    producer_id = None
    async with aclosing(cluster.read_batches(partition, offset, end)) as batches:
        async for batch in batches:
            if producer_id is None:
                if not batch.is_transactional:
                    return batch.timestamp
                producer_id = batch.producer_id
            elif batch.is_marker and batch.producer_id == producer_id:
                return batch.timestamp
    return None
