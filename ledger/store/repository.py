"""Loads aggregates as they stood at a position, and saves their new events and snapshots."""

from collections.abc import Iterable
from typing import Any, TypeVar

from eventsourcing.application import AggregateNotFoundError, Repository
from eventsourcing.domain import OriginatorVersionError
from eventsourcing.persistence import EventStore
from msgspec import Struct

from ledger.domain.base import Aggregate, Event
from ledger.store.log import LATEST, Log
from ledger.store.mapper import Undecodable

A = TypeVar("A", bound=Aggregate[Any])


def apply_to(aggregate: Aggregate[Any], body: Struct) -> None:
    """Apply an aggregate's next event, without the cost of making an `Event` of it."""
    aggregate.apply(body)
    aggregate.version += 1


class Aggregates:
    """A unit of work. Opened at a past position, it is for reading only."""

    def __init__(self, log: Log, position: int = LATEST) -> None:
        self.log, self.position = log, position
        self._snapshots = EventStore(log.mapper, log.db.snapshots)
        self._repository = Repository(
            EventStore(log.mapper, log.db.events), snapshot_store=self._snapshots
        )
        self._loaded: dict[str, Aggregate[Any]] = {}
        self._snapshot_version: dict[str, int] = {}

    def get(self, kind: type[A], key: str = "") -> A:
        """The aggregate, blank if it has no events yet."""
        stream = kind.stream(key)
        if stream not in self._loaded:
            self._loaded[stream] = self._load(kind, key)
        aggregate = self._loaded[stream]
        assert isinstance(aggregate, kind)
        return aggregate

    def _load(self, kind: type[A], key: str) -> A:
        stream, blank = kind.stream(key), kind.restore(key)

        def project(_: A | None, events: Iterable[Event]) -> A:
            aggregate = blank
            for event in events:
                if isinstance(event.body, type(blank.state)):
                    aggregate = kind.restore(key, event.originator_version, event.body)
                    self._snapshot_version[stream] = event.originator_version
                else:
                    event.mutate(aggregate)
            return aggregate

        version = None if self.position == LATEST else self.log.version(stream, self.position)
        with self.log.db.failures():
            try:
                return self._repository.get(stream, version=version, projector_func=project)
            except AggregateNotFoundError:
                return blank
            except (OriginatorVersionError, TypeError):
                raise Undecodable(
                    f"{stream} is damaged in the store; run `wesm-ledger verify`"
                ) from None

    def record(self, aggregate: Aggregate[Any], body: Struct) -> None:  # transitional
        aggregate.record(body)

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
        self.snapshot({event.originator_id for event in events})

    def snapshot(self, streams: Iterable[str]) -> None:
        """Take a snapshot of each of these loaded aggregates that is due for one."""
        due = []
        for stream in streams:
            aggregate = self._loaded[stream]
            if (
                aggregate.version - self._snapshot_version.get(stream, 0)
                >= aggregate.SNAPSHOT_EVERY
            ):
                due.append(Event(stream, aggregate.version, aggregate.modified_on, aggregate.state))
                self._snapshot_version[stream] = aggregate.version
        self._snapshots.put(due)
