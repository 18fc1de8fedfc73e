"""Intervals, billing periods and counts of days, all in Manila time."""

import re
from collections.abc import Callable
from datetime import date, datetime, timedelta, timezone
from typing import Self

# The Philippines has kept UTC+8 all year since before FIRST_YEAR, so no zone database is needed.
MANILA = timezone(timedelta(hours=8))
FIRST_YEAR, LAST_YEAR = 2000, 2099
PERIOD = "20[0-9]{2}-(0[1-9]|1[0-2])"
HOURS_PER_DAY = 24
DAYS_PER_WEEK = 7
# A slot is five minutes of a trading day, whatever the length of the market's intervals.
SLOT_MINUTES = 5
SLOTS_PER_HOUR = 12
SLOTS = SLOTS_PER_HOUR * HOURS_PER_DAY
_SATURDAY = 5
_EPOCH = datetime(1970, 1, 1, tzinfo=MANILA)
_STEP = timedelta(minutes=5)


def check_year(year: int, text: object) -> None:
    if not FIRST_YEAR <= year <= LAST_YEAR:
        raise ValueError(f"{text} is outside the years {FIRST_YEAR} to {LAST_YEAR}; check the year")


def read_instant(text: object) -> datetime:
    """Read an ISO 8601 instant, which must carry its offset."""
    try:
        moment = datetime.fromisoformat(text if isinstance(text, str) else "")
    except ValueError:
        raise ValueError(
            f"{text!r:.60} is not a time; write it as 2025-03-03T10:05:00+08:00"
        ) from None
    if moment.tzinfo is None:
        raise ValueError(f"{text} has no offset; add +08:00 for Manila time")
    check_year(moment.year, text)
    return moment


class Interval(int):
    """An interval, named by its end: the count of five-minute steps since 1970 began in Manila."""

    __slots__ = ()

    @classmethod
    def parse(cls, text: object) -> Self:
        steps, rest = divmod(read_instant(text) - _EPOCH, _STEP)
        if rest:
            raise ValueError(f"{text} is off the five-minute grid; give the end of the interval")
        return cls(steps)

    @classmethod
    def ended_by(cls, moment: datetime) -> Self:
        """The last interval that ends at or before the moment."""
        return cls((moment - _EPOCH) // _STEP)

    @classmethod
    def at(cls, day: date, slot: int) -> Self:
        """Slot 0 ends at 00:05 of the trading date, and slot 287 at the next midnight."""
        return cls((day - _EPOCH.date()).days * SLOTS + int(slot) + 1)

    @property
    def trading_date(self) -> date:
        return _EPOCH.date() + timedelta((self - 1) // SLOTS)

    @property
    def slot(self) -> int:
        return (self - 1) % SLOTS

    def __str__(self) -> str:
        return (_EPOCH + _STEP * int(self)).isoformat()

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


def read_period(text: str) -> str:
    if not re.fullmatch(PERIOD, text):
        raise ValueError(f"{text!r:.60} is not a billing period; write it as 2026-06")
    return text


def shift(period: str, months: int) -> str:
    year, month = divmod(int(period[:4]) * 12 + int(period[5:]) - 1 + months, 12)
    return f"{year}-{month + 1:02}"


def period_of(day: date) -> str:
    """A date from the 26th on belongs to the next month's period."""
    return shift(f"{day.year}-{day.month:02}", day.day >= 26)


def last_day(period: str) -> date:
    return date(int(period[:4]), int(period[5:]), 25)


def trading_dates(period: str) -> list[date]:
    before = last_day(shift(period, -1))
    return [before + timedelta(n + 1) for n in range((last_day(period) - before).days)]


def a_year_after(day: date) -> date:
    return day.replace(year=day.year + 1, day=28 if (day.month, day.day) == (2, 29) else day.day)


def is_weekday(day: date) -> bool:
    """Return whether a date is one of Monday to Friday."""
    return day.weekday() < _SATURDAY


def working_days_after(event: date, days: int, is_holiday: Callable[[date], bool]) -> date:
    """The last day of a count that starts on the day after its event."""
    day = event
    while days:
        day += timedelta(1)
        days -= day.weekday() < 5 and not is_holiday(day)
    return day
