"""Dates, times and periods as people and spreadsheets write them. A time with no offset is Manila's."""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import date, datetime, timedelta
from fractions import Fraction
from functools import lru_cache

from ledger.rules.calendar import MANILA, check_year

_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_DAY_AND_MONTH = re.compile(r"\s*(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)(?![\d/.-])", re.ASCII)
DOTTED = re.compile(r"\s*\d\d?\.\d\d?\.", re.ASCII)
_WITH_CLOCK = re.compile(
    r"(.+?)(?:[t ]|, )(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?(?:([ap])\.?m\.?)? ?(z|utc|pht|[+-]\d\d(?::?\d\d)?)?",
    re.ASCII,
)
_DATES = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?|[a-z]+)[-/.](?P<day>\d\d?)",
        r"(?P<year>20\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        r"(?:[a-z]+day, )?(?P<day>\d\d?)[-/ ]?(?P<month>[a-z]+)\.?,?[-/ ]?(?P<year>\d{4}|\d\d)",
        r"(?:[a-z]+day, )?(?P<month>[a-z]+)\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]
_PERIODS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        r"(?P<year>\d{4})[-/. ](?P<month>\d\d?|[a-z]+)",
        r"(?P<year>20\d\d)(?P<month>\d\d)",
        r"(?P<month>\d\d?)[-/.](?P<year>\d{4})",
        r"(?P<month>[a-z]+)\.?,?[-/ ]?(?P<year>\d{4}|\d\d)",
    )
]
_SERIAL = re.compile(
    r"[3-7]\d{4}(?:\.\d{1,20})?", re.ASCII
)  # Excel's count of days, in a cell with no format
_YEAR_FIRST = re.compile(r"\d{4}[-/.]?\d", re.ASCII)
# A spreadsheet shows a time of 1.0, which is midnight, as a date at the start of its calendar.
_FIRST_DAY = re.compile(
    r"(?:1899-12-3[01]|1900-01-0[01]|0?[01]/0?[01]/1900|12/3[01]/1899)[t ]?", re.ASCII
)
_CLOCK = re.compile(r"(\d{1,2})[:h](\d\d)(?::00(?:[.,]0+)?)? ?(?:([ap])\.?m\.?|h)?", re.ASCII)
_PART_OF_DAY = re.compile(r"0(?:[.,]\d{3,20}|[.,][27]?5)?|1(?:[.,]0*)?", re.ASCII)
DAY = 1440  # minutes
_SERIAL_ZERO = datetime(1899, 12, 30, tzinfo=MANILA)


def orders_shown(texts: Iterable[str]) -> set[str]:
    """Which orders of day and month the texts prove, by a number over 12."""
    pairs = {(int(m[1]), int(m[2])) for text in texts if (m := _DAY_AND_MONTH.match(text))}
    return {"day-first" if a > 12 else "month-first" for a, b in pairs if (a > 12) != (b > 12)}


@lru_cache(2**14)
def moment(text: str, order: str | None) -> datetime:
    """A bare date is the midnight that starts it, and 24:00 the one that ends it."""
    plain = " ".join(text.lower().split())
    if _SERIAL.fullmatch(plain):
        found = _SERIAL_ZERO + timedelta(seconds=round(Fraction(plain) * 86_400))
    elif clock := _WITH_CLOCK.fullmatch(plain):
        found = _at(_date(clock[1], text, order), clock, text)
    else:
        found = datetime.combine(_date(plain, text, order), datetime.min.time(), MANILA)
    check_year(found.year, text)
    return found


@lru_cache(2**12)
def clock(text: str) -> int:
    """The minutes since midnight of a time of day with no date: 0 for 00:00, and 1,440 for 24:00."""
    plain = " ".join(text.lower().split())
    if first_day := _FIRST_DAY.match(plain):
        plain = plain[first_day.end() :] or "0:00"
    plain = re.sub(r"^pt(\d\d?)h(\d\d)m00s$", r"\1:\2", plain)  # how .ods writes 24:00
    plain = re.sub(
        r"^12:00 ?(nn|mn)$", lambda m: "12:00" if m[1] == "nn" else "0:00", plain
    )  # noon, midnight
    if _PART_OF_DAY.fullmatch(plain):
        return round(Fraction(plain.replace(",", ".")) * DAY) % DAY
    if match := _CLOCK.fullmatch(plain):
        hour, minute, half = int(match[1]), int(match[2]), match[3]
        if half:
            hour = hour % 12 + 12 * (half == "p") if 1 <= hour <= 12 else 99
        if minute < 60 and hour * 60 + minute <= DAY:
            return hour * 60 + minute
    raise ValueError(f"{text!r:.60} is not a time of day; write it as 10:05")


def any_moment(text: str) -> datetime | None:
    """A date and time in whichever order of day and month fits, for when only its kind or its clock matters."""
    for order in ("month-first", "day-first", "year-day-month"):
        with suppress(ValueError):
            return moment(text, order)
    return None


def is_clock(text: str) -> bool:
    try:
        clock(text)
    except ValueError:
        return False
    return not text.isdigit()


def half_converted(texts: Collection[str]) -> tuple[str, str] | None:
    """A text and a date of a workbook, if it turned into dates only what fitted its own order of day and month."""
    written = {text: match for text in texts if (match := _DAY_AND_MONTH.match(text))}
    if not written or any(max(int(m[1]), int(m[2])) <= 12 for m in written.values()):
        return None
    typed = [text for text in texts if re.match(r"\d{4}-\d\d-\d\dT", text)]
    swappable = [text for text in typed if text[5:7] != text[8:10]]
    if swappable and all(int(text[8:10]) <= 12 for text in typed):
        return min(written), min(swappable)
    return None


def period(text: str) -> str:
    """Excel turns a month into its first day. Any other day could mean either of two billing periods."""
    plain = " ".join(text.lower().split())
    for pattern in _PERIODS:
        if (match := pattern.fullmatch(plain)) and 1 <= _month(match["month"]) <= 12:
            check_year(_year(match["year"]), text)
            return f"{_year(match['year'])}-{_month(match['month']):02}"
    for order in ("month-first", "day-first"):
        try:
            found = moment(text, order)
        except ValueError:
            continue
        if (found.day, found.hour, found.minute) == (1, 0, 0):
            return f"{found:%Y-%m}"
    raise ValueError(f"{text!r:.60} is not a period; write it as 2025-03")


def _year(digits: str) -> int:
    return int(digits) + 2000 * (len(digits) == 2)


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    return next(
        (n for n, name in enumerate(_MONTHS, 1) if len(text) > 2 and name.startswith(text)), 0
    )


def _date(plain: str, text: str, order: str | None) -> date:
    year = month = day = 0
    if match := _DAY_AND_MONTH.fullmatch(plain):
        month, day, year = int(match[1]), int(match[2]), _year(match[3])
        if order is None and month != day:
            raise ValueError(
                f"{text!r:.60} does not settle which of day and month comes first in this table;"
                " give --dates month-first or --dates day-first"
            )
        if order != "month-first":
            month, day = day, month
    elif match := next(filter(None, (pattern.fullmatch(plain) for pattern in _DATES)), None):
        year, month, day = _year(match["year"]), _month(match["month"]), int(match["day"])
        if order == "year-day-month" and _YEAR_FIRST.match(plain):
            month, day = day, month
        elif 12 < month <= 31 and 1 <= day <= 12:
            raise ValueError(
                f"{text!r:.60} seems to be written year-day-month; if so, give --dates year-day-month"
            )
    try:
        found = date(year, month, day)
    except ValueError:
        raise ValueError(
            f"{text!r:.60} is not a date or time; write it as 2025-03-03 10:05"
        ) from None
    check_year(year, text)
    return found


def _at(day: date, clock: re.Match[str], text: str) -> datetime:
    hour, minute, second = (int(part or 0) for part in clock.group(2, 3, 4))
    fraction, half, zone = clock.group(5, 6, 7)
    zone = {None: "+08:00", "pht": "+08:00", "z": "+00:00", "utc": "+00:00"}.get(zone, zone)
    ends_day = (hour, minute, second, half) == (24, 0, 0, None)
    if half:
        hour = hour % 12 + 12 * (half == "p") if 1 <= hour <= 12 else 99
    written = f"{day}T{0 if ends_day else hour:02}:{minute:02}:{second:02}.{fraction or 0}{zone}"
    try:
        return (datetime.fromisoformat(written) + timedelta(ends_day)).astimezone(MANILA)
    except ValueError:
        raise ValueError(
            f"{text!r:.60} is not a time of day; write it as 2025-03-03 10:05"
        ) from None
