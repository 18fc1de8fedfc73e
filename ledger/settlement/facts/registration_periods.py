"""Registration periods: when a resource belongs to an owner, or a meter to a resource."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, date, datetime
from itertools import pairwise
from typing import Protocol, TypeVar

from ledger.rules.calendar import SLOTS, Interval

# Takes the place of an owner's, resource's or meter's index where there is none.
NOBODY = -1
# The last interval of a registration that has no end.
EVER = 2**40
_BEGINNING_OF_TIME = datetime.min.replace(tzinfo=UTC)


class RegistrationPeriod(Protocol):
    """Applies from its first interval to its last, or until the next registration starts."""

    @property
    def first(self) -> int: ...

    @property
    def last(self) -> int: ...


S = TypeVar("S", bound=RegistrationPeriod)


def intervals_between(since: datetime | None, until: datetime | None) -> tuple[int, int]:
    """Return the first and last interval that end after `since` and no later than `until`."""
    first = Interval.ended_by(since) + 1 if since else 0
    last = int(Interval.ended_by(until)) if until else EVER
    return first, last


def start_order(since: datetime | None) -> datetime:
    """Return the sort key of a registration: its starting instant, with no start sorting first.

    Sorting by instant matters when two registrations start within one interval: the later wins.
    """
    return since or _BEGINNING_OF_TIME


def latest_started(periods: Sequence[S], interval: int) -> S:
    """Return the last of the sorted periods that starts by this interval, or else the first."""
    for period in reversed(periods):
        if period.first <= interval:
            return period
    return periods[0]


def in_force(periods: Sequence[S], first: int, last: int) -> Iterator[tuple[int, int, S]]:
    """Yield the registration periods that apply between two intervals, both included.

    Each item is the first and the last of those intervals in which a period applies, and then the
    period. `periods` must be sorted by their start.
    """
    for index, period in enumerate(periods):
        start = max(period.first, first)
        end = min(period.last, last)
        if index + 1 < len(periods):
            end = min(end, periods[index + 1].first - 1)
        if start <= end:
            yield start, end, period


class ChangePoints:
    """The intervals at which a registration or an intervention starts or stops applying."""

    def __init__(self, interval_ranges: Iterable[tuple[int, int]]) -> None:
        """Collect the boundaries of some ranges, each given as its first and last interval."""
        self._intervals = sorted(
            {point for first, last in interval_ranges for point in (first, last + 1)}
        )

    def count_up_to(self, interval: int) -> int:
        """Count the changes up to this interval. Intervals with equal counts have equal terms."""
        return bisect_right(self._intervals, interval)

    def split_day(self, day: date, step: int = 1) -> list[range]:
        """Split a day's five-minute slots into ranges within which nothing changes.

        With a `step` above 1, the ranges hold only the last slot of each interval of that length.
        """
        day_start = int(Interval.at(day, 0))
        first_change = self.count_up_to(day_start)
        stop_change = self.count_up_to(day_start + SLOTS - 1)
        change_slots = [change - day_start for change in self._intervals[first_change:stop_change]]
        slot_ranges = []
        for start, stop in pairwise([0, *change_slots, SLOTS]):
            first_interval_end = start // step * step + step - 1
            if first_interval_end < stop:
                slot_ranges.append(range(first_interval_end, stop, step))
        return slot_ranges
