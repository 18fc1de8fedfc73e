"""Finds where Kafka no longer holds what the store expects, and lets an operator accept that."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from aiokafka import TopicPartition

from consumers import relay
from consumers.cluster import Cluster
from consumers.relay import Checkpoint, Relay
from consumers.retry import Store
from consumers.stored_offsets import LastRecord, StoredOffsets, last_record_of
from ledger.domain.run_queue import RunQueue
from ledger.errors import LedgerError
from ledger.settlement.books import outbox
from ledger.settlement.facts.cuts import OFFSETS
from ledger.store import tracking
from ledger.store.log import Log
from ledger.store.records import OperatorActed
from ledger.store.repository import Aggregates

Kind = Literal["expired", "recreated", "conflict"]


class Stop(NamedTuple):
    kind: Kind
    partition: TopicPartition
    place: str
    stored: int
    beginning: int

    @property
    def cause(self) -> str:
        where = f"topic {self.partition.topic} partition {self.partition.partition}"
        if self.kind == "expired":
            return f"{where}: Kafka has expired offsets {self.stored} to {self.beginning - 1}, which were never read"
        return f"{where} was recreated or cut short: it no longer holds what was seen up to offset {self.stored - 1}"


_REMEDIES = {
    "expired": "have them published again or import them, and go on with `wesm-kafka resume expired`",
    "recreated": "check --kafka, or start the topic afresh with `wesm-kafka resume recreated`",
}


def _expectations(
    log: Log, cluster: Cluster, offsets: StoredOffsets
) -> list[tuple[TopicPartition, str, int, LastRecord | None]]:
    marks = [(partition, offsets[partition], mark) for partition, mark in offsets.stored(log).items()]
    if not log.is_mirror:
        marks.append((cluster.partitions("ledger")[0], relay.PLACE, Checkpoint.of(log).offset))
    # A topic that came back with fewer partitions has lost the others.
    topics = {place.rpartition("/")[0]: partition.topic for partition, place in offsets.items()}
    for place, mark in offsets.retired(log).items():
        name, _, number = place.rpartition("/")
        if name in topics:
            marks.append((TopicPartition(topics[name], int(number)), place, mark))
    return [(partition, place, mark, last_record_of(log, place)) for partition, place, mark in marks]


async def find(cluster: Cluster, store: Store, offsets: StoredOffsets) -> list[Stop]:
    # In this order, so that another worker's progress in between cannot look like a loss.
    beginnings = await cluster.beginnings()
    expected = await store(_expectations, cluster, offsets)
    ends = await cluster.ends()
    stops = []
    for partition, place, mark, last in expected:
        beginning, end = beginnings.get(partition, 0), ends.get(partition, 0)
        recreated = mark > end
        if last and beginning <= last.offset < end:
            recreated |= any(map(last.denies, await cluster.read(partition, last.offset, last.offset + 1)))
        if recreated or mark < beginning:
            stops.append(Stop("recreated" if recreated else "expired", partition, place, mark, beginning))
    return stops


async def check(cluster: Cluster, store: Store, offsets: StoredOffsets) -> None:
    if stops := await find(cluster, store, offsets):
        raise LedgerError("\n".join(f"{stop.cause}; {_REMEDIES[stop.kind]}" for stop in stops))


async def resume(cluster: Cluster, store: Store, offsets: StoredOffsets, kind: Kind) -> str:
    """Accept every stop of one kind, and record that in the log. Gives what was accepted."""
    if kind == "conflict":
        await check(cluster, store, offsets)
        if not await store(lambda log: log.is_mirror) and (
            found := (await Relay(cluster, store).contradictions())[0]
        ):
            return await store(_withhold, found)
    elif stops := [stop for stop in await find(cluster, store, offsets) if stop.kind == kind]:
        return await store(_accept, stops)
    raise LedgerError(
        f"there is no stop of the kind `{kind}`, so nothing was changed; start the service to see why it stops"
    )


def _record(log: Log, kind: Kind, detail: str) -> str:
    log.add([("operator", OperatorActed(f"resume {kind}", detail))])
    return detail


def _withhold(log: Log, found: dict[int, str]) -> str:
    with log.transaction():
        log.set_meta("withheld", " ".join(map(str, sorted(relay.withheld(log) | found.keys()))))
        named = [id for id in found.values() if id.startswith("statement.")] or list(found.values())
        return _record(
            log, "conflict", f"{len(found)} events will not be published, among them {', '.join(named)}"
        )


def _accept(log: Log, stops: Sequence[Stop]) -> str:
    with log.transaction():
        for stop in stops:
            if stop.place == relay.PLACE:
                _move_relay(log, stop)
            elif stop.kind == "expired":
                _raise_mark(log, stop.place, stop.beginning)
        for topic in {
            stop.partition.topic for stop in stops if stop.kind == "recreated" and stop.place != relay.PLACE
        }:
            _retire(log, topic)
        tracking.forget_meta(log, "owner:")  # any worker still up starts again
        return _record(log, stops[0].kind, "; ".join(stop.cause for stop in stops))


def _move_relay(log: Log, stop: Stop) -> None:
    log.set_meta(f"witness:{relay.PLACE}", "")
    if stop.kind == "expired":
        Checkpoint(stop.beginning, Checkpoint.of(log).serial).keep(log)
    else:  # publish everything again, which mirrors need and others drop by id
        Checkpoint(0, 0).keep(log)
        tracking.forget_mark(log, outbox.TRACK + "ledger")


def _raise_mark(log: Log, place: str, mark: int) -> None:
    if mark > log.tracked(OFFSETS).get(place, 0):
        log.track(OFFSETS + place, mark)


def _retire(log: Log, topic: str) -> None:
    """Read the topic under a new name, since old offsets stay in the log. Runs stop waiting for the old one."""
    for run in Aggregates(log).get(RunQueue).state.open.values():
        for place, offset in (run.asked.cut or {}).items():
            if place.rpartition("/")[0].partition("~")[0] == topic:
                _raise_mark(log, place, offset)
    log.set_meta(f"life:{topic}", str(int(log.meta(f"life:{topic}") or 1) + 1))
