"""Finds where Kafka no longer holds what the store expects."""

from collections.abc import Collection
from typing import Literal, NamedTuple

from aiokafka import TopicPartition, errors

from consumers.cluster import Cluster
from consumers.retry import Interrupted, Store
from consumers.stored_offsets import OUTBOUND, Checkpoint, LastRecord, StoredOffsets, last_record_of
from ledger.domain.run_queue import RunQueue
from ledger.errors import LedgerError
from ledger.store.log import Log
from ledger.store.repository import Aggregates

Cause = Literal["expired", "compacted", "recreated"]


class Stop(NamedTuple):
    cause: Cause
    partition: TopicPartition
    place: str
    stored: int
    until: int  # where reading can go on

    @property
    def kind(self) -> str:
        """Its name in `wesm-kafka resume`."""
        return "recreated" if self.cause == "recreated" else "expired"

    @property
    def loss(self) -> str:
        where = f"topic {self.partition.topic} partition {self.partition.partition}"
        offsets = f"offsets {self.stored} to {self.until - 1}"
        if self.cause == "expired":
            return f"{where}: Kafka has expired {offsets}, which were never read"
        if self.cause == "compacted":
            return f"{where}: compaction has removed records among {offsets}, which were never read"
        return f"{where} was recreated or cut short: it no longer holds what was seen up to offset {self.stored - 1}"

    def __str__(self) -> str:
        return f"{self.loss}; {_REMEDIES[self.cause]}"


_AGAIN = "have them published again or import them, and go on with `wesm-kafka resume expired`"
_REMEDIES = {
    "expired": _AGAIN,
    "compacted": f"set cleanup.policy=delete, {_AGAIN}",
    "recreated": "check --kafka, or start the topic afresh with `wesm-kafka resume recreated`",
}


class _Expected(NamedTuple):
    partition: TopicPartition
    place: str
    next: int  # the offset to read from
    reached: int  # an end that the partition is known to have had
    last: LastRecord | None


def _expectations(log: Log, cluster: Cluster, offsets: StoredOffsets) -> list[_Expected]:
    marks = [
        (partition, offsets[partition], mark) for partition, mark in offsets.stored(log).items()
    ]
    cuts = []
    if not log.is_mirror:
        for name, place in OUTBOUND.items():
            marks += [
                (first, place, Checkpoint.of(log, name).offset)
                for first in cluster.partitions(name)[:1]
            ]
        runs = Aggregates(log).get(RunQueue).state.open.values()
        cuts = [run.asked.cut or {} for run in runs if not run.reasons]
    # A topic that came back with fewer partitions has lost the others.
    topics = {place.rpartition("/")[0]: partition.topic for partition, place in offsets.items()}
    for place, mark in offsets.retired(log).items():
        name, _, number = place.rpartition("/")
        if name in topics:
            marks.append((TopicPartition(topics[name], int(number)), place, mark))
    expected = []
    for partition, place, mark in marks:
        last = last_record_of(log, place)
        reached = max(mark, last.offset + 1 if last else 0, *(cut.get(place, 0) for cut in cuts))
        expected.append(_Expected(partition, place, mark, reached, last))
    return expected


async def find(cluster: Cluster, store: Store, offsets: StoredOffsets) -> list[Stop]:
    # In this order, so that another worker's progress in between cannot look like a loss.
    beginnings = await cluster.beginnings()
    expected = await store(_expectations, cluster, offsets)
    ends = await cluster.ends()
    if short := [
        each.partition for each in expected if each.reached > ends.get(each.partition, each.reached)
    ]:
        ends |= await cluster.full_ends(short)  # a new leader's replicas may only be catching up
    stops = []
    for partition, place, next, reached, last in expected:
        beginning = beginnings.get(partition, 0)
        if reached > ends.get(partition, 0) or (
            last and last.offset >= beginning and await _is_replaced(cluster, partition, last, next)
        ):
            stops.append(Stop("recreated", partition, place, reached, beginning))
        elif next < beginning:
            stops.append(Stop("expired", partition, place, next, beginning))
    return stops


async def _is_replaced(
    cluster: Cluster, partition: TopicPartition, last: LastRecord, next: int
) -> bool:
    """Whether other records now stand where we have read. One that compaction removed proves nothing."""
    async for batch in cluster.batches(partition, last.offset, last.offset + 1):
        found = (record for record in batch.records() if record.offset == last.offset)
        if batch.is_marker or any(map(last.denies, found)):
            return True
    if next > last.offset + 1:  # what we passed over after it belonged to transactions
        async for batch in cluster.batches(partition, next - 1, next):
            return not batch.is_transactional and any(
                each.offset == next - 1 for each in batch.records()
            )
    return False


async def check(cluster: Cluster, store: Store, offsets: StoredOffsets) -> None:
    if stops := await find(cluster, store, offsets):
        raise LedgerError("\n".join(map(str, stops)))


async def watch(cluster: Cluster, store: Store, offsets: StoredOffsets) -> None:
    """`check`, for a service at work. A deposed leader can mislead, so a new connection must confirm a loss."""
    for stop in await find(cluster, store, offsets):
        raise Interrupted(stop.loss)


async def watch_fetched(
    cluster: Cluster, store: Store, offsets: StoredOffsets, partitions: Collection[TopicPartition]
) -> None:
    """Before a commit: the new records must follow those that are stored. aiokafka reads on through a cut."""

    def last_records(log: Log) -> list[tuple[TopicPartition, LastRecord | None, int]]:
        stored = offsets.stored(log)
        return [(each, last_record_of(log, offsets[each]), stored[each]) for each in partitions]

    if any(cluster.layout[each].replicas[1:] for each in partitions):
        await cluster.refresh()  # a deposed leader may still have the old records
    for partition, last, next in await store(last_records):
        try:
            if last and await _is_replaced(cluster, partition, last, next):
                raise Interrupted(Stop("recreated", partition, offsets[partition], next, 0).loss)
        except errors.OffsetOutOfRangeError:  # it may just have expired
            await watch(cluster, store, offsets)


async def compacted(
    cluster: Cluster, partition: TopicPartition, place: str, start: int, end: int
) -> list[Stop]:
    """A stop, if records between these offsets are gone, and are not just those that transactions hide."""
    next = start
    async for batch in cluster.batches(partition, start, end):
        if batch.start > next:
            break
        if not batch.is_marker and batch.size < batch.end - batch.start:
            left = sum(record.offset >= next for record in batch.records())
            if left < batch.end - next:
                break
        next = batch.end
    return [Stop("compacted", partition, place, next, end)] if next < end else []
