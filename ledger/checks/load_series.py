"""One load's daily withdrawal, and what its history shows about its habits."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import compress, islice
from statistics import median_low

from ledger.rules.calendar import DAYS_PER_WEEK

# A change must last this many weekdays to count, since a factory may close for a long weekend.
MIN_LASTING_DAYS = 3
# A load is running low if it is under a third of its median day. Stopping from there is no
# surprise, and a rise from there is a restart.
_RUNNING_LOW = Fraction(1, 3)
# A load is shut down on a day if it withdraws under a fifth of its median day.
SHUTDOWN_FACTOR = 5
# A load that was shut down on three weeks' worth of its history's weekdays is not steady. One that
# was shut down on nine weeks' worth is seasonal, such as irrigation or a dairy plant.
_UNSTEADY_SHUTDOWN_DAYS = 15
_SEASONAL_SHUTDOWN_DAYS = 45
# A load rests at weekends if it then withdraws under four fifths of what it does on weekdays.
_RESTING_SHARE = Fraction(4, 5)
# A week needs this many days with readings to have a median.
_MIN_DAYS_IN_WEEK = 5


@dataclass(frozen=True)
class LoadSeries:
    """One load's withdrawal on consecutive days: first its history, then the period to check.

    Attributes:
        kwh: Each day's withdrawal, or None if it is unknown. Days are indexes into this list.
        start: The period's first day.
        usual: The load's median day in its latest weeks, or in the period if it has no history.
    """

    kwh: Sequence[int | None]
    is_weekday: Sequence[bool]
    start: int
    usual: int
    has_history: bool

    @property
    def period_days(self) -> range:
        return range(self.start, len(self.kwh))

    def known_between(self, first: int, stop: int) -> list[int]:
        """Return the known values from day `first` up to, but not including, day `stop`."""
        return [kwh for kwh in self.kwh[max(first, 0) : max(stop, 0)] if kwh is not None]

    def week_median(self, first: int) -> int | None:
        """Return the median of the week that begins on a day, or None if too little is known."""
        week = self.known_between(first, first + DAYS_PER_WEEK)
        return median_low(week) if len(week) >= _MIN_DAYS_IN_WEEK else None

    def like_day_before(self, day: int) -> int | None:
        """Return the withdrawal on the day before, or None if that is unknown.

        For a load that rests at weekends, it is the last day of the same kind, weekday or weekend.
        Otherwise every Monday would look like a step, and would hide a real one.
        """
        for earlier in reversed(range(day)):
            if not self.rests_at_weekends or self.is_weekday[earlier] == self.is_weekday[day]:
                return self.kwh[earlier]
        return None

    @cached_property
    def rests_at_weekends(self) -> bool:
        """Whether the load's median weekend day is well below its median weekday."""
        known = [(kwh, self.is_weekday[day]) for day, kwh in enumerate(self.kwh) if kwh is not None]
        weekday = median_low([kwh for kwh, is_weekday in known if is_weekday] or [0])
        weekend = median_low([kwh for kwh, is_weekday in known if not is_weekday] or [0])
        return weekend < weekday * _RESTING_SHARE

    def mean_before(self, day: int, skipped_days: Container[int] = ()) -> int:
        """Return the mean of the week before a day, or the usual day if too little is known.

        The week is the latest seven days that are not among `skipped_days`.
        """
        earlier_days = (earlier for earlier in reversed(range(day)) if earlier not in skipped_days)
        values = [self.kwh[earlier] for earlier in islice(earlier_days, DAYS_PER_WEEK)]
        week = [kwh for kwh in values if kwh is not None]
        return sum(week) // len(week) if len(week) >= _MIN_DAYS_IN_WEEK else self.usual

    def period_days_where(self, condition: Callable[[int], bool]) -> list[int]:
        """Return the period's days whose withdrawal is known and meets a condition."""
        return [
            day for day in self.period_days if (kwh := self.kwh[day]) is not None and condition(kwh)
        ]

    def ran_low(self, first: int, stop: int) -> bool:
        """Return whether the median of some days is under a third of the load's median so far."""
        days = self.known_between(first, stop)
        if len(days) < _MIN_DAYS_IN_WEEK:
            return False
        return median_low(days) < self.median_drawn_before(stop) * _RUNNING_LOW

    def has_been_running_low(self, day: int) -> bool:
        """Return whether the load ran low from the week before the period up to a day."""
        return self.ran_low(min(day, self.start) - DAYS_PER_WEEK, day)

    def median_drawn_before(self, day: int) -> int:
        """Return the median of the earlier days on which the load drew, or zero if it never did."""
        return median_low([kwh for kwh in self.known_between(0, day) if kwh] or [0])

    @cached_property
    def shutdown_days(self) -> int:
        """The number of weekdays in the history that are under a fifth of the load's median day."""
        limit = self.median_drawn_before(self.start) // SHUTDOWN_FACTOR
        weekdays = compress(self.kwh[: self.start], self.is_weekday)
        return sum(1 for kwh in weekdays if kwh is not None and kwh <= limit)

    @property
    def is_steady(self) -> bool:
        return self.shutdown_days < _UNSTEADY_SHUTDOWN_DAYS

    @property
    def is_seasonal(self) -> bool:
        return self.shutdown_days >= _SEASONAL_SHUTDOWN_DAYS

    @cached_property
    def usual_range(self) -> tuple[int, int]:
        """The load's lowest and highest days in its history.

        The history's last two days are left out, since a change that began there was too short to
        report then. With no history, the range is that of the middle half of the period's days.
        """
        if self.has_history:
            history = self.known_between(0, self.start - (MIN_LASTING_DAYS - 1))
            return min(history), max(history)
        ranked = sorted(self.known_between(self.start, len(self.kwh)))
        quarter = len(ranked) // 4
        return ranked[quarter], ranked[-1 - quarter]
