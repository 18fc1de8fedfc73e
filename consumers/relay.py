"""Publishes the outbox in order, and never contradicts what the ledger topic already holds.

Whoever sends starts at an acknowledged serial and skips nothing, so first copies are in order even if two
workers send at once.
"""

from typing import NamedTuple

from consumers.cluster import Cluster
from consumers.logs import say
from consumers.records import records_of
from consumers.retry import Store
from consumers.stored_offsets import keep_last_record
from ledger.errors import LedgerError
from ledger.messages import outbound
from ledger.messages.origin import Refusal
from ledger.settlement.books import mirror, outbox
from ledger.settlement.facts import refusals
from ledger.store.log import Log

_PAGE, _REFUSALS_PAGE = 2000, 2**24  # events; bytes
PLACE = "relay"


class Checkpoint(NamedTuple):
    """Before `offset`, the topic holds nothing of ours but the outbox up to `serial`."""

    offset: int
    serial: int

    @staticmethod
    def of(log: Log) -> "Checkpoint":
        return Checkpoint(*map(int, (log.meta("floor") or "0 0").split()))

    def keep(self, log: Log) -> None:
        log.set_meta("floor", f"{self.offset} {self.serial}")


def withheld(log: Log) -> set[int]:
    """The serials that an operator has chosen not to publish."""
    return set(map(int, (log.meta("withheld") or "").split()))


class Relay:
    def __init__(self, cluster: Cluster, store: Store) -> None:
        self._cluster, self._store = cluster, store
        self._ledger, self._rejected = cluster.partitions("ledger")[0], cluster.partitions("rejected")[0]
        # Events on the topic that the store does not know it has sent: after a crash, or a restore.
        self._ahead: dict[str, outbox.Seen] | None = None
        self._sent = -1

    async def _look_ahead(self, sent: int) -> dict[str, outbox.Seen]:
        checkpoint = await self._store(Checkpoint.of)
        end = (await self._cluster.ends())[self._ledger]
        ahead = {}
        for record in records_of(await self._cluster.read(self._ledger, checkpoint.offset, end), "", None):
            heard = mirror.hear(record)
            if isinstance(heard, Refusal) or heard.source != outbound.SOURCE:
                continue
            if heard.event and (heard.serial or 0) > checkpoint.serial:
                ahead[heard.id] = outbox.seen(heard.event)
        if ahead:
            for id in await self._store(_ids, checkpoint.serial, sent):
                ahead.pop(id, None)
        return ahead

    async def contradictions(self) -> tuple[dict[int, str], int]:
        """The unsent events that the topic contradicts, and the last serial that was checked."""
        sent, last = await self._store(lambda log: (outbox.acknowledged(log, "ledger"), log.last_serial()))
        if sent < last and (self._ahead is None or sent != self._sent):  # someone else has sent since
            self._ahead = await self._look_ahead(sent)
        self._sent = sent
        if sent >= last or not self._ahead:
            return {}, last
        found = await self._store(outbox.contradictions, sent, last, self._ahead)
        excused = await self._store(withheld)
        return {serial: id for serial, id in found.items() if serial not in excused}, last

    async def flush(self) -> None:
        found, last = await self.contradictions()
        if found:
            named = next((id for id in found.values() if id.startswith("statement.")), found[min(found)])
            raise LedgerError(
                f"topic {self._ledger.topic} already holds a different {named}, so none of its {len(found)} events"
                " was sent. The store lacks or adds facts, as after a restore. Restore again and import what is"
                " missing before starting, or keep what invoicing has with `wesm-kafka resume conflict`"
            )
        while self._sent < last:
            await self._send_events(min(last, self._sent + _PAGE))
        while page := await self._store(_refusals):
            await self._cluster.publish(self._rejected, list(page.values()))
            await self._store(outbox.acknowledge, "rejected", max(page))

    async def _send_events(self, last: int) -> None:
        assert self._ahead is not None
        ahead, page = self._ahead, await self._store(_events, self._sent, last)
        values = [value for id, value in page if not ahead.pop(id, None)]
        offset = await self._cluster.publish(self._ledger, values)

        def acknowledge(log: Log) -> None:
            with log.transaction():
                if values and not ahead and last > outbox.acknowledged(log, "ledger"):
                    Checkpoint(offset + 1, last).keep(log)
                    keep_last_record(log, PLACE, offset, values[-1])
                outbox.acknowledge(log, "ledger", last)

        await self._store(acknowledge)
        self._sent = last
        say("info", "events.published", f"published {len(values):,} events, up to serial {last}", serial=last)


def _ids(log: Log, after: int, last: int) -> list[str]:
    return [outbound.event_id(row.body) for _, row in outbox.events(log, after, last)]


def _events(log: Log, after: int, last: int) -> list[tuple[str, bytes]]:
    skipped = withheld(log)
    return [
        (outbound.event_id(row.body), outbox.ledger_event(serial, row))
        for serial, row in outbox.events(log, after, last)
        if serial not in skipped
    ]


def _refusals(log: Log) -> dict[int, bytes]:
    """The next unsent refusals by number, read singly since each may be megabytes."""
    page: dict[int, bytes] = {}
    number, size = outbox.acknowledged(log, "rejected"), 0
    while len(page) < _PAGE and size < _REFUSALS_PAGE and (rows := refusals.refused(log, number, 1)):
        number = rows[0].version
        page[number] = outbox.rejected_event(rows[0])
        size += len(page[number])
    return page
