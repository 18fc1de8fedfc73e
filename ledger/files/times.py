"""Parse dates, times and billing periods as people and spreadsheets write them.

A time with no offset is Manila time, unless the caller gives the column's own offset. Every
`parse_` function raises `InvalidValue` for text that it cannot read.
"""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue
from ledger.rules.calendar import FIRST_YEAR, LAST_YEAR, MANILA

MINUTES_PER_DAY = 1440
SECONDS_PER_MINUTE = 60
SECONDS_PER_DAY = 86_400
MONTHS_PER_YEAR = 12
MANILA_OFFSET_MINUTES = 480

_EPOCH = datetime(1970, 1, 1, tzinfo=MANILA)
_HOURS_ON_A_DIAL = 12
_MINUTES_PER_HOUR = 60
_LONGEST_MONTH_DAYS = 31
_SHORT_YEAR_DIGITS = 2
_SHORTEST_MONTH_NAME = 3
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)


def _compile(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.ASCII)


# Such as 3/4/2025, where either of the first two numbers may be the month.
_DAY_AND_MONTH = _compile(r"\s*(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)(?![\d/.-])")
_DOTTED_DATE = _compile(r"\s*\d\d?\.\d\d?\.")
_YEAR_FIRST = _compile(r"\d{4}[-/.]?\d")
_WORKBOOK_DATE = _compile(r"\d{4}-(?P<month>\d\d)-(?P<day>\d\d)T")
_UNAMBIGUOUS_DATES = [
    _compile(r"(?P<year>\d{4})[-/.](?P<month>\d\d?|[a-z]+)[-/.](?P<day>\d\d?)"),
    _compile(r"(?P<year>20\d\d)(?P<month>\d\d)(?P<day>\d\d)"),
    _compile(
        r"(?:[a-z]+day, )?(?P<day>\d\d?)[-/ ]?(?P<month>[a-z]+)\.?,?[-/ ]?(?P<year>\d{4}|\d\d)"
    ),
    _compile(r"(?:[a-z]+day, )?(?P<month>[a-z]+)\.? (?P<day>\d\d?),? (?P<year>\d{4})"),
]
_DATE_AND_TIME = _compile(
    r"(?P<date>.+?)(?:[t ]|, )(?P<hour>\d{1,2}):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)? ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>z|utc|pht|[+-]\d\d(?::?\d\d)?)?"
)
_ZONE_OFFSETS = {"pht": "+08:00", "z": "+00:00", "utc": "+00:00"}
_PERIODS = [
    _compile(r"(?P<year>\d{4})[-/. ](?P<month>\d\d?|[a-z]+)"),
    _compile(r"(?P<year>20\d\d)(?P<month>\d\d)"),
    _compile(r"(?P<month>\d\d?)[-/.](?P<year>\d{4})"),
    _compile(r"(?P<month>[a-z]+)\.?,?[-/ ]?(?P<year>\d{4}|\d\d)"),
]
_TIME_OF_DAY = _compile(
    r"(?P<hour>\d{1,2})[:h](?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d)(?:[.,]0+)?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?|h)?"
)
# A spreadsheet shows a time of 1.0, which is midnight, as a date at the start of its calendar.
_FIRST_SPREADSHEET_DAY = _compile(
    r"(?:1899-12-3[01]|1900-01-0[01]|0?[01]/0?[01]/1900|12/3[01]/1899)[t ]?"
)
# A cell with no format shows a date as a count of days, and a time as a fraction of a day.
_SERIAL_DATE = _compile(r"[3-7]\d{4}(?:\.\d{1,20})?")
_FRACTION_OF_DAY = _compile(r"0(?:[.,]\d{3,20}|[.,][27]?5)?|1(?:[.,]0*)?")
_SERIAL_ZERO = date(1899, 12, 30)
_SERIAL_ZERO_1904 = date(1904, 1, 1)


class DateStyle(NamedTuple):
    """What a cell's text leaves open about a date or time.

    Attributes:
        order: A value of `--dates`, or None if the order of day and month is not known.
        offset_minutes: The offset from UTC of a time that gives none.
        counts_from_1904: Whether a spreadsheet's count of days uses the 1904 date system.
    """

    order: str | None = None
    offset_minutes: int = MANILA_OFFSET_MINUTES
    counts_from_1904: bool = False


@lru_cache(2**14)
def parse_datetime(text: str, style: DateStyle) -> datetime:
    """Return the Manila time that the text means. A bare date is the midnight that starts it."""
    plain = _simplify(text)
    zone = timezone(timedelta(minutes=style.offset_minutes))
    if _SERIAL_DATE.fullmatch(plain):
        first_day = _SERIAL_ZERO_1904 if style.counts_from_1904 else _SERIAL_ZERO
        elapsed = timedelta(seconds=round(Fraction(plain) * SECONDS_PER_DAY))
        moment = datetime.combine(first_day, time(), zone) + elapsed
    elif match := _DATE_AND_TIME.fullmatch(plain):
        moment = _add_time_of_day(_parse_date(match["date"], text, style.order), match, zone, text)
    else:
        moment = datetime.combine(_parse_date(plain, text, style.order), time(), zone)
    moment = moment.astimezone(MANILA)
    _check_year(moment.year, text)
    return moment


def parse_date(text: str, style: DateStyle) -> date:
    """Return the Manila date that the text means. A time zone never moves a bare date."""
    if ":" not in text:
        style = style._replace(offset_minutes=MANILA_OFFSET_MINUTES)
    return parse_datetime(text, style).date()


def guess_datetime(text: str, offset_minutes: int = MANILA_OFFSET_MINUTES) -> datetime | None:
    """Parse the text in the first order of day and month that fits, or return None.

    The date may be wrong, so use this only to recognize a column or to get the time of day.
    """
    for order in ("month-first", "day-first", "year-day-month"):
        with suppress(InvalidValue):
            return parse_datetime(text, DateStyle(order, offset_minutes))
    return None


@lru_cache(2**12)
def parse_time_of_day(text: str) -> int:
    """Return the seconds since midnight of a time with no date: 0 at 00:00, 86,400 at 24:00."""
    plain = _simplify(text)
    if first_day := _FIRST_SPREADSHEET_DAY.match(plain):
        plain = plain[first_day.end() :] or "0:00"
    # An .ods workbook writes 24:00 as a duration. NN and MN are local usage for noon and midnight.
    plain = re.sub(r"^pt(\d\d?)h(\d\d)m00s$", r"\1:\2", plain)
    plain = re.sub(r"^12:00 ?nn$", "12:00", plain)
    plain = re.sub(r"^12:00 ?mn$", "0:00", plain)
    if _FRACTION_OF_DAY.fullmatch(plain):
        minutes = round(Fraction(plain.replace(",", ".")) * MINUTES_PER_DAY)
        return minutes % MINUTES_PER_DAY * 60
    match = _TIME_OF_DAY.fullmatch(plain)
    seconds = _count_seconds(match) if match else None
    if seconds is None:
        raise _invalid("invalid_time", text, "is not a time of day", "write it as 10:05")
    return seconds


def parse_any_time_of_day(text: str, offset_minutes: int = MANILA_OFFSET_MINUTES) -> int:
    """Return the seconds since midnight in Manila of a time that may have a date or not.

    `offset_minutes` is the offset from UTC of a time that gives none.
    """
    moment = None if is_time_of_day(text) else guess_datetime(text, offset_minutes)
    if moment:
        return seconds_since_midnight(moment)
    return parse_time_of_day(text) + (MANILA_OFFSET_MINUTES - offset_minutes) * 60


def seconds_since_midnight(moment: datetime) -> int:
    return (moment.hour * 60 + moment.minute) * 60 + moment.second


@lru_cache(2**14)
def iso_to_instant(text: str) -> int:
    """Return a date or time in ISO form as an instant: minutes since 1970 began in Manila."""
    moment = datetime.fromisoformat(text)
    return (moment.replace(tzinfo=moment.tzinfo or MANILA) - _EPOCH) // timedelta(minutes=1)


def instant_to_datetime(instant: int) -> datetime:
    """Return the time that is a number of minutes after 1970 began in Manila."""
    return _EPOCH + timedelta(minutes=int(instant))


@lru_cache(2**12)
def is_time_of_day(text: str) -> bool:
    """Return whether the text is a time with no date. A whole number does not count."""
    try:
        parse_time_of_day(text)
    except InvalidValue:
        return False
    return not text.isdigit()


def parse_period(text: str, counts_from_1904: bool = False) -> str:
    """Return the billing period that the text names, as YYYY-MM.

    Excel turns a month into its first day, so that date is accepted. Any other date could mean
    either of two billing periods.
    """
    plain = _simplify(text)
    for pattern in _PERIODS:
        match = pattern.fullmatch(plain)
        if match and 1 <= _month_number(match["month"]) <= MONTHS_PER_YEAR:
            year = _full_year(match["year"])
            _check_year(year, text)
            return f"{year}-{_month_number(match['month']):02}"
    for order in ("month-first", "day-first"):
        with suppress(InvalidValue):
            moment = parse_datetime(text, DateStyle(order, counts_from_1904=counts_from_1904))
            if (moment.day, moment.hour, moment.minute) == (1, 0, 0):
                return f"{moment:%Y-%m}"
    raise _invalid("invalid_period", text, "is not a billing period", "write it as 2025-03")


def find_date_orders(texts: Iterable[str]) -> set[str]:
    """Return the orders of day and month that the texts prove, by having a number over 12."""
    orders = set()
    for match in filter(None, map(_DAY_AND_MONTH.match, texts)):
        first_is_day = int(match[1]) > MONTHS_PER_YEAR
        second_is_day = int(match[2]) > MONTHS_PER_YEAR
        if first_is_day != second_is_day:
            orders.add("day-first" if first_is_day else "month-first")
    return orders


def has_dotted_date(texts: Iterable[str]) -> bool:
    """Return whether any text has a date written like 04.03.2025."""
    return any(map(_DOTTED_DATE.match, texts))


def find_half_converted_dates(texts: Collection[str]) -> tuple[str, str] | None:
    """Detect a workbook column in which a spreadsheet has swapped day and month.

    A spreadsheet converts only the text that fits its own order, so 4/3/2025 becomes a wrong date
    while 13/3/2025 stays text. Return one cell that stayed text and one converted date, or None.
    """
    unconverted = [text for text in texts if _DAY_AND_MONTH.match(text)]
    if not unconverted or not all(map(_has_number_over_twelve, unconverted)):
        return None
    converted = list(filter(None, map(_WORKBOOK_DATE.match, texts)))
    swappable = [match.string for match in converted if match["month"] != match["day"]]
    if swappable and all(int(match["day"]) <= MONTHS_PER_YEAR for match in converted):
        return min(unconverted), min(swappable)
    return None


def _has_number_over_twelve(text: str) -> bool:
    """Return whether the day or month of a date such as 13/3/2025 is over 12."""
    match = _DAY_AND_MONTH.match(text)
    return match is not None and max(int(match[1]), int(match[2])) > MONTHS_PER_YEAR


def _simplify(text: str) -> str:
    """Return the text in lower case, with single spaces between its words."""
    return " ".join(text.lower().split())


def _invalid(code: str, text: str, problem: str, hint: str, *flags: str) -> InvalidValue:
    """Build the error for a cell. Each of `flags` is an option of `import` that would read it."""
    values = {"flags": list(flags)} if flags else {}
    return InvalidValue(Diagnostic(code, f"{text!r:.60} {problem}", hint=hint, values={**values}))


def _check_year(year: int, text: str) -> None:
    if not FIRST_YEAR <= year <= LAST_YEAR:
        problem = f"is outside the years {FIRST_YEAR} to {LAST_YEAR}"
        raise _invalid("year_out_of_range", text, problem, "check the year")


def _full_year(digits: str) -> int:
    return int(digits) + 2000 if len(digits) == _SHORT_YEAR_DIGITS else int(digits)


def _month_number(text: str) -> int:
    """Return the number of a month given in digits or by its name, or 0 if it is neither."""
    if text.isdigit():
        return int(text)
    for number, name in enumerate(_MONTH_NAMES, start=1):
        if len(text) >= _SHORTEST_MONTH_NAME and name.startswith(text):
            return number
    return 0


def _parse_date(plain: str, text: str, order: str | None) -> date:
    """Parse `plain`, which is the simplified date part of the cell `text`."""
    if match := _DAY_AND_MONTH.fullmatch(plain):
        year = _full_year(match[3])
        month, day = _order_month_and_day(int(match[1]), int(match[2]), text, order)
    else:
        year, month, day = _split_unambiguous_date(plain, text, order)
    try:
        parsed = date(year, month, day)
    except ValueError:
        raise _invalid_date(text) from None
    _check_year(year, text)
    return parsed


def _invalid_date(text: str) -> InvalidValue:
    return _invalid("invalid_date", text, "is not a date or time", "write it as 2025-03-03 10:05")


def _order_month_and_day(first: int, second: int, text: str, order: str | None) -> tuple[int, int]:
    """Return (month, day) from the first two numbers of a date such as 3/4/2025."""
    if order is None and first != second:
        if min(first, second) > MONTHS_PER_YEAR:
            raise _invalid_date(text)
        flags = ("--dates month-first", "--dates day-first")
        problem = "may have the month or the day first"
        raise _invalid("ambiguous_date", text, problem, f"pass {' or '.join(flags)}", *flags)
    return (first, second) if order == "month-first" else (second, first)


def _split_unambiguous_date(plain: str, text: str, order: str | None) -> tuple[int, int, int]:
    """Return (year, month, day) of a date that begins with its year or names its month."""
    match = next(filter(None, (pattern.fullmatch(plain) for pattern in _UNAMBIGUOUS_DATES)), None)
    if match is None:
        raise _invalid_date(text)
    year = _full_year(match["year"])
    month = _month_number(match["month"])
    day = int(match["day"])
    if order == "year-day-month" and _YEAR_FIRST.match(plain):
        return year, day, month
    if MONTHS_PER_YEAR < month <= _LONGEST_MONTH_DAYS and 1 <= day <= MONTHS_PER_YEAR:
        flag = "--dates year-day-month"
        problem = "seems to be written year-day-month"
        raise _invalid("year_day_month", text, problem, f"if it is, pass {flag}", flag)
    return year, month, day


def _count_seconds(clock: re.Match[str]) -> int | None:
    """Return the seconds since midnight of a matched time of day, or None if there is none such.

    The match has the groups `hour`, `minute`, `second` and `half` ("a" or "p" for AM or PM).
    """
    hour = int(clock["hour"])
    minute = int(clock["minute"])
    second = int(clock["second"] or 0)
    if clock["half"]:
        if not 1 <= hour <= _HOURS_ON_A_DIAL:
            return None
        hour %= _HOURS_ON_A_DIAL
        if clock["half"] == "p":
            hour += _HOURS_ON_A_DIAL
    seconds = (hour * 60 + minute) * 60 + second
    if max(minute, second) >= _MINUTES_PER_HOUR or seconds > SECONDS_PER_DAY:
        return None
    return seconds


def _add_time_of_day(day: date, clock: re.Match[str], zone: timezone, text: str) -> datetime:
    """Combine a date with the time matched in the cell `text`. 24:00 ends the date.

    `zone` applies unless the cell has an offset of its own.
    """
    seconds = _count_seconds(clock)
    offset = _ZONE_OFFSETS.get(clock["zone"], clock["zone"] or "")
    with suppress(ValueError):
        midnight = datetime.fromisoformat(f"{day}T00:00:00.{clock['fraction'] or 0}{offset}")
        if seconds is not None:
            return midnight.replace(tzinfo=midnight.tzinfo or zone) + timedelta(seconds=seconds)
    raise _invalid("invalid_time", text, "has no valid time of day", "write it as 2025-03-03 10:05")
