"""Checks and rebuilds the read models: the lookup table, the outbox and the snapshots."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from msgspec import Struct

from ledger.audit.chain import checked_events
from ledger.diagnostics import Diagnostic
from ledger.domain.base import Aggregate
from ledger.errors import BrokenInvariant
from ledger.messages.outbound import PUBLISHED
from ledger.settlement.books.books import AGGREGATES
from ledger.store import derived, mapper, merging
from ledger.store.log import Log, LogEntry
from ledger.store.lookup import Entry, entries_of
from ledger.store.records import Block
from ledger.store.repository import Aggregates, apply_to

_ENTRIES_PER_QUERY = 1000


class Projection:
    """Applies events one by one, without snapshots, so that every invariant is checked again.

    It starts from nothing, or from the aggregates as they were at position `after`.
    """

    def __init__(self, log: Log, after: int = 0) -> None:
        self._earlier = Aggregates(log, after) if after else None
        self._aggregates: dict[str, Aggregate[Any] | None] = {}
        self.published_positions: list[int] = []

    def apply(self, row: LogEntry, body: Struct) -> Aggregate[Any] | None:
        """Apply the next event, and return its aggregate. Facts and rows have none."""
        if row.topic in PUBLISHED:
            self.published_positions.append(row.position)
        if row.stream not in self._aggregates:
            self._aggregates[row.stream] = self._initial_aggregate(row.stream)
        aggregate = self._aggregates[row.stream]
        if aggregate is None:
            return None
        if row.version != aggregate.version + 1:
            message = f"version {row.version} of {row.stream} follows version {aggregate.version}"
            raise BrokenInvariant(Diagnostic("event_out_of_order", message))
        apply_to(aggregate, body)
        return aggregate

    def _initial_aggregate(self, stream: str) -> Aggregate[Any] | None:
        """Return a stream's aggregate as it was at the start, or None if it has no aggregate."""
        name, _, key = stream.partition("/")
        if name not in AGGREGATES:
            return None
        if self._earlier:
            return self._earlier.get(AGGREGATES[name], key)
        return AGGREGATES[name].restore(key)


@dataclass
class _PendingSnapshots:
    """The versions of a stream's unchecked snapshots, and its latest blocks to check them with."""

    versions: set[int]
    blocks: deque[Block] = field(default_factory=deque)
    row_count: int = 0

    def remember(self, block: Block) -> None:
        """Keep a block, and drop the oldest ones beyond what a snapshot can hold."""
        self.blocks.append(block)
        self.row_count += block.count
        while self.row_count > merging.MAX_MERGED_ROWS:
            self.row_count -= self.blocks.popleft().count

    def forget_blocks(self) -> None:
        self.blocks.clear()
        self.row_count = 0


class ReadModelCheck:
    """Compares the stored read models with the events in (`after`, `position`], as they pass.

    A service may be writing meanwhile, so anything that belongs to later events is accepted.
    """

    def __init__(self, log: Log, after: int, position: int) -> None:
        self.log = log
        self.after = after
        self.position = position
        self._has_lookup = log.lookup.has_table
        self._pending_snapshots: dict[str, _PendingSnapshots] = {}
        self._expected_entries: list[Entry] = []
        self._first_mismatch: dict[str, str] = {}  # a description, by the name of the table

    def check(self, row: LogEntry, body: Struct, aggregate: Aggregate[Any] | None) -> None:
        """Check an event's lookup entries, and its snapshot if it has one.

        An aggregate's snapshot must equal the replayed `aggregate`. A snapshot of interval rows
        must equal the blocks of rows that it merges, so those blocks are kept until it is reached.
        """
        self._expected_entries += entries_of(row.position, row.stream, body)
        if len(self._expected_entries) > _ENTRIES_PER_QUERY:
            self._check_lookup_entries()
        pending = self._pending_snapshots.get(row.stream)
        if pending is None:
            versions = derived.snapshot_versions(self.log, row.stream, row.version)
            pending = self._pending_snapshots[row.stream] = _PendingSnapshots(versions)
        if pending.versions and isinstance(body, Block):
            pending.remember(body)
        if row.version in pending.versions:
            if not self._snapshot_is_right(row, aggregate, list(pending.blocks)):
                self._note_mismatch("snapshots", f"snapshot {row.version} of {row.stream}")
            pending.versions.remove(row.version)
            pending.forget_blocks()

    def _snapshot_is_right(
        self, row: LogEntry, aggregate: Aggregate[Any] | None, latest_blocks: list[Block]
    ) -> bool:
        """Return whether the snapshot at an event equals its aggregate, or its stream's blocks."""
        try:
            # The list is empty if a merge has replaced the snapshot meanwhile.
            bodies = [body for _, body in self.log.snapshots(row.stream, row.version)]
            if aggregate:
                return all(body == aggregate.state for body in bodies)
            return all(
                merging.snapshot_matches_events(
                    self.log, row.stream, row.version, body, latest_blocks
                )
                for body in bodies
            )
        except mapper.Undecodable:
            return False

    def _check_lookup_entries(self) -> None:
        """Check that the lookup table has the entries collected so far, and forget them.

        An extra entry does no harm, since a reader always compares the event that it leads to.
        """
        expected = self._expected_entries
        self._expected_entries = []
        if not expected or not self._has_lookup:
            return
        names = sorted(name for name, _ in expected)
        _, first_position = expected[0]
        _, last_position = expected[-1]
        stored = self.log.lookup.entries(names, first_position - 1, last_position)
        if missing := set(expected).difference(stored):
            position = min(position for _, position in missing)
            self._note_mismatch("lookup", f"the lookup table's entry for event {position}")

    def _note_mismatch(self, table: str, description: str) -> None:
        """Remember what is wrong in a table, unless an earlier mismatch was found in it."""
        self._first_mismatch.setdefault(table, description)

    def finish(self, projection: Projection) -> list[Diagnostic]:
        """Make the checks that need all events, and return the first problem in each table."""
        self._check_lookup_entries()
        if self._has_lookup and not self.after and derived.points_past_the_log(self.log, "lookup"):
            self._note_mismatch("lookup", "the lookup table")
        for stream, version in self._snapshots_that_may_lack_events():
            if not 1 <= version <= self.log.version(stream):
                self._note_mismatch("snapshots", f"snapshot {version} of {stream}")
        if not self._outbox_is_right(projection.published_positions):
            self._note_mismatch("outbox", "the outbox")
        return [
            Diagnostic(
                "read_model_differs",
                f"{description} does not match the log",
                hint="wesm-ledger rebuild",
                values={"table": table},
            )
            for table, description in self._first_mismatch.items()
        ]

    def _snapshots_that_may_lack_events(self) -> Iterator[tuple[str, int]]:
        """Yield the stream and version of each snapshot that may have no event behind it.

        These are the snapshots whose event was not reached. A check of the whole log adds each
        stream's first snapshot, to find one in a stream with no events, or before its first event.
        """
        for stream, pending in self._pending_snapshots.items():
            for version in pending.versions:
                yield stream, version
        checks_whole_log = self.after == 0
        if checks_whole_log:
            yield from derived.first_snapshots(self.log).items()

    def _outbox_is_right(self, published_positions: list[int]) -> bool:
        """Return whether the outbox numbers exactly these positions, and names no later event."""
        last_serial = derived.serial_at(self.log, self.after) if self.after else 0
        expected = list(enumerate(published_positions, last_serial + 1))
        stored = derived.outbox_between(self.log, self.after or -1, self.position)
        return stored == expected and not derived.points_past_the_log(self.log, "outbox")


def rebuild(log: Log) -> int:
    """Delete the read models and build them again from the log. Return the number of events."""
    projection = Projection(log)
    with log.transaction():
        derived.clear(log)
        for row in checked_events(log, log.head().position):
            event = row.event
            aggregate = projection.apply(row, event.body)
            if aggregate and aggregate.version % aggregate.SNAPSHOT_EVERY == 0:
                log.add_snapshot(replace(event, body=aggregate.state))
            merging.merge_if_due(log, event)
        log.lookup.fill()
        derived.fill_outbox(log, projection.published_positions)
        return log.head().position
