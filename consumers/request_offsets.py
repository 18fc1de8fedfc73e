"""Where each inbound partition stood when a request for a run was published."""

import msgspec
from aiokafka import ConsumerRecord, TopicPartition

from consumers.cluster import Cluster, Offsets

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
    return ends | cut | {own: request.offset + 1}


def stated(request: ConsumerRecord, ends: Offsets) -> Offsets:
    """What the header says of these partitions. A malformed one says nothing."""
    try:
        given = msgspec.json.decode(dict(request.headers).get(HEADER) or b"", type=dict[str, int])
    except (ValueError, RecursionError):
        return {}
    names = {f"{partition.topic}/{partition.partition}": partition for partition in ends}
    if min(given.values(), default=0) < 0:
        return {}
    return {names[name]: min(offset, ends[names[name]]) for name, offset in given.items() if name in names}


async def _by_the_clock(
    cluster: Cluster, request: ConsumerRecord, own: TopicPartition, ends: Offsets
) -> Offsets:
    """Two timestamps can be compared only if one broker gave both, which a second replica leaves in doubt."""
    home = cluster.replicas[own]
    beside = [each for each, end in ends.items() if end and each != own and cluster.replicas[each] == home]
    if request.timestamp_type != _BROKERS_CLOCK or len(home) > 1 or not beside:
        return {}
    cut = {}
    for partition, offset in (await cluster.offsets_after(beside, request.timestamp)).items():
        if offset < ends[partition]:
            for first in await cluster.read(partition, offset, offset + 1):
                if first.timestamp_type == _BROKERS_CLOCK:
                    cut[partition] = offset
    return cut
