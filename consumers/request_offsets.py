"""Where each inbound partition stood when a request for a run was published."""

from contextlib import aclosing

import msgspec
from aiokafka import ConsumerRecord, TopicPartition

from consumers.cluster import Cluster, Offsets
from consumers.logs import say

HEADER = "wesm-cut"
_BROKERS_CLOCK = 1  # a record's timestamp_type under LogAppendTime


def stamp(ends: Offsets) -> dict[str, str]:
    """The header with which a publisher states the cut itself."""
    cut = {f"{topic}/{number}": end for (topic, number), end in ends.items()}
    return {HEADER: msgspec.json.encode(cut).decode()}


async def cut_of(cluster: Cluster, request: ConsumerRecord, ends: Offsets) -> Offsets:
    """Each partition's first offset after the request. `ends`, fetched since it was read, is the safe bound."""
    own = TopicPartition(request.topic, request.partition)
    cut = stated(request, ends) or await _by_the_clock(cluster, request, own, ends)
    for (topic, number), offset in cut.items():
        if offset > (end := ends[TopicPartition(topic, number)]):
            say(
                "warning",
                "records.missing",
                f"the request at offset {request.offset} of {request.topic} followed offset {offset - 1} of topic"
                f" {topic} partition {number}, which now ends at {end - 1}; have what Kafka lost published again",
            )
    return {each: min(end, cut.get(each, end)) for each, end in ends.items()} | {
        own: request.offset + 1
    }


def stated(request: ConsumerRecord, ends: Offsets) -> Offsets:
    """What the header says of these partitions. A malformed one says nothing."""
    try:
        given = msgspec.json.decode(dict(request.headers).get(HEADER) or b"", type=dict[str, int])
    except (ValueError, RecursionError):
        return {}
    names = {f"{partition.topic}/{partition.partition}": partition for partition in ends}
    if min(given.values(), default=0) < 0:
        return {}
    return {names[name]: offset for name, offset in given.items() if name in names}


async def _by_the_clock(
    cluster: Cluster, request: ConsumerRecord, own: TopicPartition, ends: Offsets
) -> Offsets:
    """Two timestamps can be compared only if one broker gave both, which a second replica leaves in doubt."""
    home = cluster.layout[own].replicas
    beside = [
        p for p, end in ends.items() if end and p != own and cluster.layout[p].replicas == home
    ]
    if request.timestamp_type != _BROKERS_CLOCK or len(home) > 1 or not beside:
        return {}
    if (published := await _published_at(cluster, own, request.offset, ends[own])) is None:
        return {}
    cut = {}
    for partition, offset in (await cluster.offsets_after(beside, published)).items():
        async for batch in cluster.batches(partition, offset, min(offset + 1, ends[partition])):
            if batch.has_brokers_clock:
                cut[partition] = offset
    return cut


async def _published_at(
    cluster: Cluster, partition: TopicPartition, offset: int, end: int
) -> int | None:
    """A request in a transaction counts from the commit: what was sent before it may have arrived after it."""
    producer = None
    async with aclosing(cluster.batches(partition, offset, end)) as batches:
        async for batch in batches:
            if producer is None and batch.is_transactional:
                producer = batch.producer
            elif producer is None or (batch.is_marker and batch.producer == producer):
                return batch.timestamp
    return None
