"""The base class of the aggregates, and the one event class that they all use."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import count
from typing import Any, Generic, NoReturn, Self, TypeVar

from eventsourcing.domain import BaseAggregate, CanMutateAggregate
from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.errors import BrokenInvariant

State = TypeVar("State", bound=Struct)
_creation_order = count()


@dataclass(frozen=True)
class Event(CanMutateAggregate[str]):
    """An eventsourcing event whose content is a msgspec struct.

    `sequence` numbers the events in the order in which this process created them. It is not
    stored. It lets a unit of work save the events of several aggregates in their original order.
    """

    originator_id: str
    originator_version: int
    timestamp: datetime
    body: Struct
    sequence: int = field(default_factory=_creation_order.__next__, compare=False, repr=False)

    def apply(self, aggregate: Any) -> None:
        aggregate.apply(self.body)


class Aggregate(BaseAggregate[str], Generic[State]):
    """An aggregate that keeps its whole state in one struct, which is also its snapshot.

    A business method builds an event and passes it to `record`. The invariants are checked in
    `apply`, so they also guard the events that a mirror receives and that `verify` reads.
    """

    # The first part of the name of each instance's stream.
    STREAM = ""
    # The number of events between snapshots.
    SNAPSHOT_EVERY = 40

    def __init__(self, key: str, state: State) -> None:
        self.key = key
        self.state = state
        self._drafted_events: list[Struct] | None = None

    @classmethod
    def stream(cls, key: str = "") -> str:
        """Return the name of the stream that holds the events of the instance with this key."""
        return f"{cls.STREAM}/{key}"

    @classmethod
    def blank(cls) -> State:
        """Return the state of an instance that has no events."""
        raise TypeError(f"{cls.__name__} has no state")

    @classmethod
    def restore(cls, key: str, version: int = 0, state: State | None = None) -> Self:
        """Return an instance with a known version and state, or by default a blank one."""
        # Calling the class would make eventsourcing record a "created" event, which is not stored.
        aggregate = object.__new__(cls)
        aggregate.__base_init__(cls.stream(key), version, datetime.min.replace(tzinfo=UTC))
        aggregate.key = key
        aggregate.state = cls.blank() if state is None else state
        aggregate._drafted_events = None
        return aggregate

    @classmethod
    def draft(cls, key: str, events: list[Struct]) -> Self:
        """Return a stand-in whose business methods only append their events to `events`.

        A replay uses drafts to learn what a run would post, without loading any aggregate.
        """
        aggregate = cls.restore(key)
        aggregate._drafted_events = events
        return aggregate

    def record(self, body: Struct) -> None:
        """Apply a new event, and keep it pending until the unit of work saves it."""
        if self._drafted_events is None:
            self.trigger_event(Event, body=body)
        else:
            self._drafted_events.append(body)

    def apply(self, body: Any) -> None:
        """Change the state by one event, or raise BrokenInvariant and leave the state as it was."""
        raise TypeError(f"{type(self).__name__} applies no events")

    def reject(self, code: str, problem: str, **values: object) -> NoReturn:
        """Raise BrokenInvariant, naming this aggregate. `values` go into the diagnostic as text."""
        name = self.id.rstrip("/")
        texts = {key: str(value) for key, value in values.items()}
        diagnostic = Diagnostic(code, f"{name}: {problem}", values={"aggregate": name, **texts})
        raise BrokenInvariant(diagnostic)
