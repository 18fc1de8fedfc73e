"""`wesm-kafka resume`: an operator accepts a loss that stopped the service, and the log records that."""

from collections.abc import Sequence

from consumers import outboxes, rewinds, stops
from consumers.cluster import Cluster
from consumers.relay import Relay
from consumers.retry import Store
from consumers.stops import Stop
from consumers.stored_offsets import OUTBOUND, Checkpoint, StoredOffsets, accept_gaps, gaps_accepted
from ledger.domain.run_queue import RunQueue
from ledger.errors import LedgerError
from ledger.settlement.books import outbox
from ledger.settlement.facts.cuts import OFFSETS
from ledger.store import tracking
from ledger.store.log import Log
from ledger.store.records import OperatorActed
from ledger.store.repository import Aggregates

_OUTBOUND_BY_PLACE = {place: name for name, place in OUTBOUND.items()}


async def resume(cluster: Cluster, store: Store, offsets: StoredOffsets, kind: str) -> str:
    """Accept every stop of one kind. Gives what was accepted."""
    accepted = ""
    if kind == "rewound":
        accepted = await store(_accept_rewind)
    elif kind == "conflict":
        await stops.check(cluster, store, offsets)
        if not await store(lambda log: log.is_mirror):
            for name, found in (await Relay(cluster, store, offsets).contradictions()).items():
                accepted = "; ".join(filter(None, [accepted, await store(_withhold, name, found)]))
    else:
        losses = await stops.find(cluster, store, offsets)
        if kind == "expired":
            losses += await _compacted(cluster, store, offsets)
        if chosen := [stop for stop in losses if stop.kind == kind]:
            accepted = await store(_accept, chosen)
    if not accepted:
        raise LedgerError(
            f"there is no stop of the kind `{kind}`, so nothing was changed; start the service to see why it stops"
        )
    return accepted


async def _compacted(cluster: Cluster, store: Store, offsets: StoredOffsets) -> list[Stop]:
    beginnings, ends, found = await cluster.beginnings(), await cluster.ends(), []
    for partition, mark in (await store(offsets.stored)).items():
        start = max(mark, beginnings[partition], await store(gaps_accepted, offsets[partition]))
        found += await stops.compacted(
            cluster, partition, offsets[partition], start, ends[partition]
        )
    return found


def _record(log: Log, kind: str, detail: str) -> str:
    log.add([("operator", OperatorActed(f"resume {kind}", detail))])
    return detail


def _accept_rewind(log: Log) -> str:
    with log.transaction():
        cause = rewinds.accept(log)
        return cause and _record(log, "rewound", cause)


def _withhold(log: Log, name: str, found: dict[int, str]) -> str:
    with log.transaction():
        outboxes.withhold(log, name, found.keys())
        named = [id for id in found.values() if id.startswith("statement.")] or list(found.values())
        what = "events" if name == "ledger" else name
        return _record(
            log,
            "conflict",
            f"{len(found)} {what} will not be published, among them {', '.join(named)}",
        )


def _accept(log: Log, losses: Sequence[Stop]) -> str:
    with log.transaction():
        recreated = set()
        for stop in losses:
            if stop.place in _OUTBOUND_BY_PLACE:
                _move_relay(log, _OUTBOUND_BY_PLACE[stop.place], stop)
            elif stop.cause == "expired":
                _raise_mark(log, stop.place, stop.until)
            elif stop.cause == "compacted":
                accept_gaps(log, stop.place, stop.until)
            else:
                recreated.add(stop.partition.topic)
        for topic in recreated:
            _retire(log, topic)
        tracking.forget_meta(log, "owner:")  # any worker still up starts again
        return _record(log, losses[0].kind, "; ".join(stop.loss for stop in losses))


def _move_relay(log: Log, name: str, stop: Stop) -> None:
    log.set_meta(f"witness:{stop.place}", "")
    if stop.cause == "expired":
        Checkpoint(stop.until, Checkpoint.of(log, name).serial).keep(log, name)
    else:  # publish all that the topic lacks, which mirrors need and others drop by id
        Checkpoint(stop.until, 0).keep(log, name)
        tracking.forget_mark(log, outbox.TRACK + name)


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
