"""Publishes the outboxes in order, and never contradicts what their topics already hold.

Whoever sends starts at an acknowledged serial and skips nothing, so first copies are in order even if two
workers send at once. Nothing is remembered between rounds: the topic and the store may both have changed.
"""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from consumers import stops
from consumers.cluster import Cluster, Keyed, in_batches
from consumers.logs import say
from consumers.outboxes import Allocations, LedgerEvents, Outbox, next_refusals
from consumers.records import records_of
from consumers.retry import Interrupted, Store
from consumers.stored_offsets import OUTBOUND, Checkpoint, StoredOffsets, keep_last_record
from ledger.errors import LedgerError
from ledger.messages.outbound import SOURCE
from ledger.settlement.books import mirror, outbox
from ledger.store.log import Log

_PAGE_BYTES = 4 * 2**20  # made and held at once


@dataclass
class _Round:
    """The unsent part of one outbox, and what is on its topic beyond the checkpoint."""

    box: Outbox
    checkpoint: Checkpoint
    sent: int
    last: int
    end: int = 0  # of the topic
    last_record: tuple[int, bytes] | None = None
    is_alone: bool = True  # no one else has written since we looked
    contradicted: dict[int, str] = field(default_factory=dict)


class Relay:
    def __init__(self, cluster: Cluster, store: Store, offsets: StoredOffsets) -> None:
        self._cluster, self._store, self._offsets = cluster, store, offsets

    async def contradictions(self) -> dict[str, dict[int, str]]:
        """By topic, the serials and ids of what is unsent and must not go out."""
        return {
            each.box.NAME: each.contradicted for each in await self._rounds() if each.contradicted
        }

    async def warn_if_behind(self) -> None:
        """The topic shows that the store has gone back, even where the group's offsets no longer do."""
        partition = self._cluster.partitions("ledger")[0]
        beginning, end = (
            (await self._cluster.beginnings())[partition],
            (await self._cluster.ends())[partition],
        )
        records = await self._cluster.read(partition, max(beginning, end - 1), end)
        last = await self._store(Log.last_serial)
        for heard in map(mirror.decode_event, records_of(records, "", None)):
            if (
                isinstance(heard, mirror.ReceivedEvent)
                and heard.source == SOURCE
                and (heard.serial or 0) > last
            ):
                say(
                    "warning",
                    "database.behind",
                    f"topic {partition.topic} holds event {heard.serial}, and the store only {last}, as after a"
                    " restore or a failover; repeat any import or command that it has lost",
                )

    async def flush(self) -> None:
        rounds = await self._rounds()
        for each in rounds:
            if found := each.contradicted:
                named = next(
                    (id for id in found.values() if id.startswith("statement.")), found[min(found)]
                )
                raise LedgerError(
                    f"topic {self._cluster.kafka.topic(each.box.NAME)} already holds a different {named}, so none"
                    " of its events was sent. The store lacks or adds facts, as after a restore or a failover."
                    " Restore again and import what is missing before starting, or keep what invoicing has with"
                    " `wesm-kafka resume conflict`"
                )
        for each in rounds:
            while each.sent < each.last:
                await self._send_some(each)
        while page := await self._store(next_refusals):
            await self._cluster.publish(
                self._cluster.partitions("rejected")[0], list(page.values())
            )
            await self._store(outbox.acknowledge, "rejected", max(page))

    async def _rounds(self) -> list[_Round]:
        if not (rounds := await self._store(_unsent)):
            return []
        if missing := [
            each.box.NAME for each in rounds if not self._cluster.partitions(each.box.NAME)
        ]:
            await self._cluster.open(missing)
        await stops.watch(
            self._cluster, self._store, self._offsets
        )  # what follows a loss would leave a gap
        for each in rounds:
            await self._look_ahead(each)
            each.contradicted = await self._store(each.box.contradictions, each.sent, each.last)
        return rounds

    async def _look_ahead(self, round: _Round) -> None:
        """Learn of events that the store does not know it has sent: after a crash, a restore or a failover."""
        box, partition = round.box, self._cluster.partitions(round.box.NAME)[0]
        checkpoint = round.checkpoint
        round.end = (await self._cluster.full_ends([partition]))[partition]
        async for batch in self._cluster.batches(partition, checkpoint.offset, round.end):
            records: list[Any] = [
                each for each in batch.records() if each.offset >= checkpoint.offset
            ]
            box.hear(records, checkpoint.serial)
            if records:
                round.last_record = records[-1].offset, records[-1].value
        if box.is_behind:
            await self._store(box.forget, checkpoint.serial, round.sent)

    async def _send_some(self, round: _Round) -> None:
        box, partition = round.box, self._cluster.partitions(round.box.NAME)[0]
        serial, records = await self._store(box.next_after, round.sent, round.last)
        pages, count = in_batches(records, _PAGE_BYTES), 0
        while page := await asyncio.to_thread(_next, pages):
            end = await self._cluster.publish(partition, page) + 1
            if end < round.end + len(page):
                raise Interrupted(f"topic {partition.topic} has become shorter")
            round.is_alone &= end == round.end + len(page)
            round.end, round.last_record, count = end, (end - 1, page[-1].value), count + len(page)
        await self._store(_acknowledge, round, serial)
        round.sent = serial
        say("info", box.EVENT, f"published {count:,} events, up to serial {serial}", serial=serial)


def _next(pages: Iterator[list[Keyed]]) -> list[Keyed]:
    return next(pages, [])


def _unsent(log: Log) -> list[_Round]:
    # An allocation follows its statement. Counted first, none can be of a statement that is left for later.
    boxes = Allocations(), LedgerEvents()
    # The checkpoint is read before what was sent. One that another worker moved on afterwards would hide the
    # events on the topic that this one takes for unsent.
    rounds = [
        _Round(
            box,
            Checkpoint.of(log, box.NAME),
            outbox.acknowledged(log, box.NAME),
            box.last_serial(log),
        )
        for box in boxes
    ]
    return [each for each in reversed(rounds) if each.sent < each.last]


def _acknowledge(log: Log, round: _Round, serial: int) -> None:
    name = round.box.NAME
    with log.transaction():
        if serial > outbox.acknowledged(log, name) and round.last_record:
            keep_last_record(log, OUTBOUND[name], *round.last_record)
            if round.is_alone and not round.box.is_behind:
                Checkpoint(round.end, serial).keep(log, name)
        outbox.acknowledge(log, name, serial)
