"""Everything that can be made again from the log: the receipts, the outbox and the snapshots."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ledger.audit.chain import checked_events
from ledger.domain.base import Aggregate, Event
from ledger.messages.origin import Refusal
from ledger.messages.outbound import PUBLISHED
from ledger.settlement.books.books import AGGREGATES
from ledger.settlement.facts import refusals
from ledger.store import mapper, merging, receipts
from ledger.store.log import Log, Stored
from ledger.store.records import Block, MessagesReceived

ReceiptRow = tuple[str, str, int, int, int]


class Projection:
    """Applies the whole log from its start, with no snapshot, so that every invariant is checked again."""

    def __init__(self) -> None:
        self.aggregates: dict[str, Aggregate[Any]] = {}
        self.outbox: list[tuple[int, int]] = []

    def apply(self, row: Stored, event: Event) -> Aggregate[Any] | None:
        if row.topic in PUBLISHED:
            self.outbox.append((len(self.outbox) + 1, row.position))
        name, _, key = row.stream.partition("/")
        if name not in AGGREGATES:
            return None
        if row.stream not in self.aggregates:
            self.aggregates[row.stream] = AGGREGATES[name].restore(key)
        return event.mutate(self.aggregates[row.stream])

    @staticmethod
    def receipts(event: Event) -> list[ReceiptRow]:
        if isinstance(event.body, MessagesReceived):
            return receipts.index_rows(event.body, event.body.senders)
        return (
            [refusals.index_row(event.body, event.originator_version)]
            if isinstance(event.body, Refusal)
            else []
        )


class ReadModelCheck:
    """Holds the stored read models against a projection as it goes. It allows for a service writing meanwhile."""

    def __init__(self, log: Log) -> None:
        self.log = log
        self.position, stored = log.db.query(
            "SELECT (SELECT coalesce(max(notification_id), 0) FROM stored_events), (SELECT count(*) FROM receipts)"
        )[0]
        self._receipts_left: int = stored
        self._snapshots = set(log.db.query("SELECT originator_id, originator_version FROM snapshots"))
        self._wrong: dict[str, str] = {}

    def check(self, event: Event, aggregate: Aggregate[Any] | None) -> None:
        rows = Projection.receipts(event)
        self._receipts_left -= len(rows)
        for source in {row[0] for row in rows}:
            mine = {row[1:] for row in rows if row[0] == source}
            if wrong := mine.difference(receipts.rows_of(self.log, source, [row[0] for row in mine])):
                self._wrong.setdefault("receipts", f"the receipt of message {min(wrong)[0]} from {source}")
        place = (event.originator_id, event.originator_version)
        if place in self._snapshots and (aggregate or isinstance(event.body, Block)):
            self._snapshots.remove(place)
            try:
                same = all(  # a merge may have replaced it meanwhile
                    body == aggregate.state if aggregate else merging.agrees(self.log, *place, body)
                    for _, body in self.log.snapshots(*place)
                )
            except mapper.Undecodable:
                same = False
            if not same:
                self._wrong.setdefault("snapshots", f"snapshot {place[1]} of {place[0]}")

    def problems(self, projection: Projection) -> Iterator[str]:
        if self._receipts_left:
            self._wrong.setdefault("receipts", "the number of receipts")
        for stream, version in self._snapshots:
            aggregate = projection.aggregates.get(stream)
            if (aggregate and version <= aggregate.version) or version > self.log.version(stream):
                self._wrong.setdefault("snapshots", f"snapshot {version} of {stream}")
        sql = "SELECT serial, position FROM outbox WHERE position <= ? ORDER BY serial"
        beyond = (
            "SELECT count(*) FROM outbox WHERE position > (SELECT max(notification_id) FROM stored_events)"
        )
        if self.log.db.query(sql, self.position) != projection.outbox or self.log.db.value(beyond):
            self._wrong["outbox"] = "the outbox"
        yield from (
            f"{what} does not match the log; run `wesm-ledger rebuild`" for what in self._wrong.values()
        )


def index_event(log: Log, event: Event) -> None:
    """Add to the receipts what an event brings."""
    log.db.insert("receipts", Projection.receipts(event))


def rebuild(log: Log) -> int:
    """Make the read models again. Gives the number of events read."""
    projection = Projection()
    with log.transaction():
        log.db.make_tables()
        for table in ("receipts", "outbox", "snapshots"):
            log.db.query(f"DELETE FROM {table}")
        log.db.query("DELETE FROM meta WHERE substr(name, 1, 5) = 'memo/'")
        for row in checked_events(log, log.head().position):
            aggregate = projection.apply(row, event := row.event)
            index_event(log, event)
            if aggregate and aggregate.version % aggregate.SNAPSHOT_EVERY == 0:
                log.add_snapshot(replace(event, body=aggregate.state))
            merging.note(log, event)
        log.db.insert("outbox", projection.outbox)
        return log.head().position
