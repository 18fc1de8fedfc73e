"""Everything that can be made again from the log: the lookup table, the outbox and the snapshots."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from msgspec import Struct

from ledger.audit.chain import checked_events
from ledger.domain.base import Aggregate
from ledger.errors import BrokenInvariant
from ledger.messages.outbound import PUBLISHED
from ledger.settlement.books.books import AGGREGATES
from ledger.store import derived, mapper, merging, names
from ledger.store.log import Log, LogEntry
from ledger.store.records import Block
from ledger.store.repository import Aggregates, apply_to

_ENTRIES_AT_ONCE = 1000


class Projection:
    """Applies events one by one, with no snapshot, so that every invariant is checked again.

    It starts from nothing, or from the aggregates as they stood at a position.
    """

    def __init__(self, log: Log, after: int = 0) -> None:
        self._earlier = Aggregates(log, after) if after else None
        self._aggregates: dict[str, Aggregate[Any] | None] = {}
        self.published: list[int] = []  # positions

    def apply(self, row: LogEntry, body: Struct) -> Aggregate[Any] | None:
        """Gives the event's aggregate, if it has one."""
        if row.topic in PUBLISHED:
            self.published.append(row.position)
        if row.stream not in self._aggregates:
            self._aggregates[row.stream] = self._first_met(row.stream)
        if aggregate := self._aggregates[row.stream]:
            if row.version != aggregate.version + 1:
                raise BrokenInvariant(f"it is out of turn in {row.stream}")
            apply_to(aggregate, body)
        return aggregate

    def _first_met(self, stream: str) -> Aggregate[Any] | None:
        name, _, key = stream.partition("/")
        if name not in AGGREGATES:
            return None
        return (
            self._earlier.get(AGGREGATES[name], key)
            if self._earlier
            else AGGREGATES[name].restore(key)
        )


@dataclass
class _Stream:
    """What is still to be checked of one stream's snapshots."""

    versions: set[int]
    blocks: deque[Block] = field(default_factory=deque)  # the latest, so that none is read twice
    rows: int = 0  # in those blocks

    def remember(self, block: Block) -> None:
        self.blocks.append(block)
        self.rows += block.count
        while self.rows > merging.MOST_ROWS:  # no snapshot holds more
            self.rows -= self.blocks.popleft().count


class ReadModelCheck:
    """Holds the stored read models against the events as they pass. It allows for a service writing meanwhile."""

    def __init__(self, log: Log, after: int, position: int) -> None:
        self.log, self.after, self.position = log, after, position
        self._streams: dict[str, _Stream] = {}
        self._names: list[int] = []  # of the lookup entries that are yet to be checked
        self._positions: list[int] = []
        self._has_lookup = log.lookup.has_table
        self._wrong: dict[str, str] = {}

    def check(self, row: LogEntry, body: Struct, aggregate: Aggregate[Any] | None) -> None:
        for name in names.of_event(row.stream, body) if type(body) in names.NAMED else ():
            self._names.append(name)
            self._positions.append(row.position)
        if len(self._names) > _ENTRIES_AT_ONCE:
            self._check_entries()
        if (stream := self._streams.get(row.stream)) is None:
            stream = _Stream(derived.snapshot_versions(self.log, row.stream, row.version))
            self._streams[row.stream] = stream
        if stream.versions and isinstance(body, Block):
            stream.remember(body)
        if row.version in stream.versions:
            stream.versions.remove(row.version)
            if not self._snapshot_agrees(row, aggregate, stream):
                self._wrong.setdefault("snapshots", f"snapshot {row.version} of {row.stream}")
            self._streams[row.stream] = _Stream(stream.versions)

    def _snapshot_agrees(
        self, row: LogEntry, aggregate: Aggregate[Any] | None, stream: _Stream
    ) -> bool:
        try:
            return all(  # a merge may have replaced it meanwhile
                body == aggregate.state
                if aggregate
                else merging.snapshot_matches_events(
                    self.log, row.stream, row.version, body, list(stream.blocks)
                )
                for _, body in self.log.snapshots(row.stream, row.version)
            )
        except mapper.Undecodable:
            return False

    def _check_entries(self) -> None:
        """An entry too many misleads nobody, since the event that it leads to is always compared."""
        wanted, positions, self._names, self._positions = self._names, self._positions, [], []
        if wanted and self._has_lookup:
            stored = set(self.log.lookup.entries(sorted(wanted), positions[0] - 1, positions[-1]))
            if not stored.issuperset(zip(wanted, positions, strict=True)):
                missing = set(zip(wanted, positions, strict=True)) - stored
                first = min(position for _, position in missing)
                self._wrong.setdefault("lookup", f"the lookup table's entry for event {first}")

    def problems(self, projection: Projection) -> Iterator[str]:
        self._check_entries()
        if self._has_lookup and not self.after and derived.points_past_the_log(self.log, "lookup"):
            self._wrong.setdefault("lookup", "the lookup table")
        for stream, version in self._unmatched_snapshots():
            if version > self.log.version(stream) or version < 1:  # or else it came meanwhile
                self._wrong.setdefault("snapshots", f"snapshot {version} of {stream}")
        serial = derived.serial_at(self.log, self.after) if self.after else 0
        stored = derived.outbox_between(self.log, self.after or -1, self.position)
        if stored != [*enumerate(projection.published, serial + 1)] or derived.points_past_the_log(
            self.log, "outbox"
        ):
            self._wrong["outbox"] = "the outbox"
        for what in self._wrong.values():
            yield f"{what} does not match the log; run `wesm-ledger rebuild`"

    def _unmatched_snapshots(self) -> Iterator[tuple[str, int]]:
        for name, stream in self._streams.items():
            yield from ((name, version) for version in stream.versions)
        if not self.after:
            yield from derived.first_snapshots(self.log).items()


def rebuild(log: Log) -> int:
    """Make the read models again. Gives the number of events read."""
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
        derived.fill_outbox(log, projection.published)
        return log.head().position
