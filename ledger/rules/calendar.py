"""Intervals, billing periods and counts of days, all in Manila time."""

import re
from collections.abc import Callable
from datetime import date, datetime, timedelta, timezone
from typing import Self

from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue

# The Philippines has kept UTC+8 all year since before FIRST_YEAR, so no zone database is needed.
MANILA = timezone(timedelta(hours=8))
# A date outside these years is taken to be mistyped.
FIRST_YEAR = 2000
LAST_YEAR = 2099
# A billing period is named by the year and month in which it ends, such as 2026-06.
PERIOD = "20[0-9]{2}-(0[1-9]|1[0-2])"
HOURS_PER_DAY = 24
DAYS_PER_WEEK = 7
# A slot is five minutes of a trading day, whatever the length of the market's intervals.
SLOT_MINUTES = 5
SLOTS_PER_HOUR = 12
SLOTS = SLOTS_PER_HOUR * HOURS_PER_DAY

# A billing period runs from the 26th of one month to the 25th of the next.
_LAST_DAY_OF_PERIOD = 25
_MONTHS_PER_YEAR = 12
_SATURDAY = 5
_LEAP_DAY = (2, 29)
_EPOCH = datetime(1970, 1, 1, tzinfo=MANILA)
_SLOT_LENGTH = timedelta(minutes=SLOT_MINUTES)


def check_year(year: int, text: object) -> None:
    """Raise InvalidValue if a year is implausible. `text` is the value that the year came from."""
    if not FIRST_YEAR <= year <= LAST_YEAR:
        message = f"{text} is outside the years {FIRST_YEAR} to {LAST_YEAR}"
        raise InvalidValue(Diagnostic("year_out_of_range", message, hint="correct the year"))


def read_instant(text: object) -> datetime:
    """Read an ISO 8601 date and time that has an offset from UTC, or raise InvalidValue."""
    try:
        moment = datetime.fromisoformat(text if isinstance(text, str) else "")
    except ValueError:
        hint = "write it like 2025-03-03T10:05:00+08:00"
        problem = Diagnostic("invalid_time", f"{text!r:.60} is not a time", hint=hint)
        raise InvalidValue(problem) from None
    if moment.tzinfo is None:
        hint = "add +08:00 for Manila time"
        raise InvalidValue(Diagnostic("missing_offset", f"{text} has no offset", hint=hint))
    check_year(moment.year, text)
    return moment


class Interval(int):
    """An interval, named by its end: the number of five-minute slots since 1970 began in Manila."""

    __slots__ = ()

    @classmethod
    def parse(cls, text: object) -> Self:
        """Read the ISO 8601 time at which an interval ends, or raise InvalidValue."""
        slots, remainder = divmod(read_instant(text) - _EPOCH, _SLOT_LENGTH)
        if remainder:
            message = f"{text} is off the five-minute grid"
            hint = "give the time at which the interval ends, such as 10:05 or 10:10"
            raise InvalidValue(Diagnostic("time_off_grid", message, hint=hint))
        return cls(slots)

    @classmethod
    def ended_by(cls, moment: datetime) -> Self:
        """Return the last interval that ends at or before a moment."""
        return cls((moment - _EPOCH) // _SLOT_LENGTH)

    @classmethod
    def at(cls, day: date, slot: int) -> Self:
        """Return a trading date's interval. Slot 0 ends at 00:05, and slot 287 at midnight."""
        return cls((day - _EPOCH.date()).days * SLOTS + int(slot) + 1)

    @property
    def trading_date(self) -> date:
        """The date on which the interval begins, so one that ends at midnight is the day before."""
        return _EPOCH.date() + timedelta(days=(self - 1) // SLOTS)

    @property
    def slot(self) -> int:
        """The interval's place in its trading date, from 0 to 287."""
        return (self - 1) % SLOTS

    def __str__(self) -> str:
        return (_EPOCH + _SLOT_LENGTH * int(self)).isoformat()

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


def read_period(text: str) -> str:
    """Return the text if it names a billing period, or raise InvalidValue."""
    if not re.fullmatch(PERIOD, text):
        message = f"{text!r:.60} is not a billing period"
        raise InvalidValue(Diagnostic("invalid_period", message, hint="write it like 2026-06"))
    return text


def shift(period: str, months: int) -> str:
    """Return the billing period so many months later, or earlier if `months` is negative."""
    year, month = period.split("-")
    months_since_year_zero = int(year) * _MONTHS_PER_YEAR + int(month) - 1 + months
    new_year, month_index = divmod(months_since_year_zero, _MONTHS_PER_YEAR)
    return f"{new_year}-{month_index + 1:02}"


def period_of(day: date) -> str:
    """Return the billing period of a date. From the 26th on, that is the next month's period."""
    month = f"{day.year}-{day.month:02}"
    return shift(month, 1) if day.day > _LAST_DAY_OF_PERIOD else month


def last_day(period: str) -> date:
    """Return the 25th, on which a billing period ends."""
    year, month = period.split("-")
    return date(int(year), int(month), _LAST_DAY_OF_PERIOD)


def trading_dates(period: str) -> list[date]:
    """Return a billing period's dates, from the 26th of the month before to the 25th."""
    previous_end = last_day(shift(period, -1))
    length = (last_day(period) - previous_end).days
    return [previous_end + timedelta(days=offset) for offset in range(1, length + 1)]


def a_year_after(day: date) -> date:
    """Return the same date in the next year. For 29 February, that is 28 February."""
    if (day.month, day.day) == _LEAP_DAY:
        day -= timedelta(days=1)
    return day.replace(year=day.year + 1)


def is_weekday(day: date) -> bool:
    """Return whether a date is one of Monday to Friday."""
    return day.weekday() < _SATURDAY


def working_days_after(event: date, days: int, is_holiday: Callable[[date], bool]) -> date:
    """Return the last of so many working days, counted from the day after an event."""
    day = event
    counted = 0
    while counted < days:
        day += timedelta(days=1)
        if is_weekday(day) and not is_holiday(day):
            counted += 1
    return day
