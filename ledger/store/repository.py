"""Loads aggregates as they were at a position, and saves their new events and snapshots."""

from collections.abc import Iterable
from typing import Any, TypeVar

from eventsourcing.domain import OriginatorVersionError
from eventsourcing.persistence import EventStore
from msgspec import Struct

from ledger.domain.base import Aggregate, Event
from ledger.store.log import LATEST, Log
from ledger.store.mapper import Undecodable, damaged_data
from ledger.store.snapshots import StoredSnapshot

AnyAggregate = TypeVar("AnyAggregate", bound=Aggregate[Any])


def apply_to(aggregate: Aggregate[Any], body: Struct) -> None:
    """Apply an aggregate's next event, without the cost of making an `Event` of it."""
    aggregate.apply(body)
    aggregate.version += 1


class Aggregates:
    """A unit of work: it loads each aggregate once, and saves all their new events together.

    At a past position, it is for reading only.
    """

    def __init__(self, log: Log, position: int = LATEST) -> None:
        """Start with no aggregate loaded. Events after `position` are ignored."""
        self.log = log
        self.position = position
        self._event_store: EventStore[str] = EventStore(log.mapper, log.db.events)
        self._loaded: dict[str, Aggregate[Any]] = {}
        # The version of each loaded aggregate's latest usable snapshot.
        self._snapshot_versions: dict[str, int] = {}

    def get(self, kind: type[AnyAggregate], key: str = "") -> AnyAggregate:
        """Return the aggregate with this key. It is blank if it has no events yet."""
        stream = kind.stream(key)
        if stream not in self._loaded:
            self._loaded[stream] = self._load(kind, key)
        aggregate = self._loaded[stream]
        assert isinstance(aggregate, kind)
        return aggregate

    def _load(self, kind: type[AnyAggregate], key: str) -> AnyAggregate:
        """Restore an aggregate from its latest trusted snapshot, and apply the events after that.

        A later snapshot that has no checksum is compared with the state on the way.
        """
        stream = kind.stream(key)
        last_version = LATEST
        if self.position != LATEST:
            last_version = self.log.version(stream, self.position)
        aggregate, unchecked = self._restore_snapshot(kind, key, last_version)
        self._snapshot_versions[stream] = aggregate.version
        try:
            with self.log.db.failures():
                events = list(self._event_store.get(stream, gt=aggregate.version, lte=last_version))
            for event in events:
                assert isinstance(event, Event)
                event.mutate(aggregate)
                if aggregate.version in unchecked:
                    self._check_snapshot(unchecked[aggregate.version], aggregate)
        except (OriginatorVersionError, TypeError):
            raise damaged_data(f"the stream {stream}") from None
        return aggregate

    def _restore_snapshot(
        self, kind: type[AnyAggregate], key: str, last_version: int
    ) -> tuple[AnyAggregate, dict[int, StoredSnapshot]]:
        """Return the aggregate at its latest trusted snapshot up to a version, or a blank one.

        Also return the later snapshots that have no checksum, by version.

        A snapshot is trusted if its checksum matches or it has been confirmed. The caller compares
        the unchecked ones with the state while it replays the events.
        """
        blank = kind.restore(key)
        table = self.log.snapshot_table
        unchecked: dict[int, StoredSnapshot] = {}
        for snapshot in table.newest_first(kind.stream(key), last_version):
            state = table.trusted_body(snapshot, type(blank.state))
            if state is not None:
                return kind.restore(key, snapshot.version, state), unchecked
            if not snapshot.has_checksum:
                unchecked[snapshot.version] = snapshot
        return blank, unchecked

    def _check_snapshot(self, snapshot: StoredSnapshot, aggregate: Aggregate[Any]) -> None:
        """Compare a snapshot with an aggregate at the same version, and confirm or report it."""
        try:
            matches = snapshot.body == aggregate.state
        except Undecodable:
            matches = False
        if matches:
            self.log.snapshot_table.confirm(snapshot)
            self._snapshot_versions[snapshot.stream] = snapshot.version
        else:
            self.log.snapshot_table.report_damage(snapshot)

    def save(self) -> None:
        """Append the aggregates' new events in the order of recording, in the open transaction."""
        assert self.position == LATEST
        events = [
            event
            for aggregate in self._loaded.values()
            for event in aggregate.collect_events()
            if isinstance(event, Event)
        ]
        events.sort(key=lambda event: event.sequence)
        self.log.append(events)
        self._take_due_snapshots({event.originator_id for event in events})

    def _take_due_snapshots(self, streams: Iterable[str]) -> None:
        """Store a snapshot of each of these aggregates that has enough events since its last."""
        snapshots = []
        for stream in streams:
            aggregate = self._loaded[stream]
            if aggregate.version - self._snapshot_versions[stream] >= aggregate.SNAPSHOT_EVERY:
                version = aggregate.version
                snapshots.append(Event(stream, version, aggregate.modified_on, aggregate.state))
                self._snapshot_versions[stream] = version
        self.log.snapshot_table.put(snapshots)
