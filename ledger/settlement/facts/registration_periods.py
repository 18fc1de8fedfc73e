"""Spells of service, of a resource with its owner or of a meter at its resource."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime
from itertools import pairwise
from typing import Protocol, TypeVar

from ledger.rules.calendar import SLOTS, Interval

NOBODY = -1  # in place of an owner or a resource, while out of service
EVER = 2**40
_ALWAYS = datetime.min.replace(tzinfo=UTC)


class Span(Protocol):
    @property
    def first(self) -> int: ...

    @property
    def last(self) -> int: ...


S = TypeVar("S", bound=Span)


def intervals_of(since: datetime | None, until: datetime | None) -> tuple[int, int]:
    """The first and the last: those that end after `since`, up to `until`."""
    return (
        Interval.ended_by(since) + 1 if since else 0,
        int(Interval.ended_by(until)) if until else EVER,
    )


def by_start(since: datetime | None) -> datetime:
    """Spells go in the order of their instants. Two may start inside one interval, and then the later has it."""
    return since or _ALWAYS


def latest_begun(spells: Sequence[S], interval: int) -> S:
    """A spell ends the one before it. Before the first has begun, this gives the first."""
    for spell in reversed(spells):
        if spell.first <= interval:
            return spell
    return spells[0]


def in_force(spells: Sequence[S], first: int, last: int) -> Iterable[tuple[int, int, S]]:
    """The spells that have some of these intervals, each with the first and last that it has."""
    for n, spell in enumerate(spells):
        end = min(spell.last, last, spells[n + 1].first - 1 if n + 1 < len(spells) else last)
        if (start := max(spell.first, first)) <= end:
            yield start, end, spell


class Changes:
    """The intervals at which any span begins or has ended. Between two of them nothing changes."""

    def __init__(self, spans: Iterable[tuple[int, int]]) -> None:
        self._intervals = sorted({edge for first, last in spans for edge in (first, last + 1)})

    def era(self, interval: int) -> int:
        return bisect_right(self._intervals, interval)

    def stretches(self, day: date, step: int = 1) -> list[range]:
        """The day's intervals as slots, cut at each change."""
        start = int(Interval.at(day, 0))
        changes = self._intervals[self.era(start) : self.era(start + SLOTS - 1)]
        edges = [0, *(change - start for change in changes), SLOTS]
        stretches = [
            range(first + (-first - 1) % step, stop, step) for first, stop in pairwise(edges)
        ]
        return [slots for slots in stretches if slots]
