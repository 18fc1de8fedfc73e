"""Writes the value that a workbook cell stores as text that means what the spreadsheet shows."""

import math
import re
from datetime import datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Literal

from ledger.files.formats.sheets import AMBIGUOUS_POINT, ERROR_CELL

GENERAL_FORMAT = "General"
DATE_FORMAT = "yyyy-mm-dd hh:mm"
CLOCK_FORMAT = "hh:mm"
DURATION_FORMAT = "[h]:mm"
PERCENT_FORMAT = "0%"

_SECONDS_PER_DAY = 86_400
# Day 0 of each date system. Workbooks have no time zone.
_EPOCH_1900 = datetime(1899, 12, 30)  # noqa: DTZ001
_EPOCH_1904 = datetime(1904, 1, 1)  # noqa: DTZ001
# A cell that shows only a time may hold a whole timestamp, or a time that was filled down past
# midnight. No column is filled down for this many days, and no timestamp is this early.
_FIRST_TIMESTAMP_SERIAL = 20_000
_LAST_DATE_SERIAL = 2_900_000
# What a spreadsheet shows for a date or a time that is out of range.
_OUT_OF_RANGE = "########"
# Excel keeps 15 digits, and any more are the noise of binary arithmetic. Between these sizes, 15
# digits would not reach the centavos, so the stored value is used whole.
_MIN_UNROUNDED = 10**13
_MAX_UNROUNDED = 10**15

# Workbooks refer to these formats by number, without defining them. Only the kind of each
# is needed here. The ranges from 27 are East Asian and Thai dates and times.
_BUILT_IN_FORMATS = {
    **dict.fromkeys((9, 10, 67, 68), PERCENT_FORMAT),
    **dict.fromkeys((14, 15, 16, 17, 22, *range(27, 32), 36, *range(50, 59)), DATE_FORMAT),
    **dict.fromkeys((71, 72, 73, 74, 77, 81), DATE_FORMAT),
    **dict.fromkeys((18, 19, 20, 21, 32, 33, 34, 35, 45, 47, 75, 76, 78, 80), CLOCK_FORMAT),
    **dict.fromkeys((46, 79), DURATION_FORMAT),
}
# The error codes of the binary formats, .xls and .xlsb.
_BINARY_ERRORS = {
    0x00: "#NULL!",
    0x07: "#DIV/0!",
    0x17: "#REF!",
    0x1D: "#NAME?",
    0x24: "#NUM!",
    0x2A: "#N/A",
}
_DEFAULT_ERROR = "#VALUE!"

_FORMAT_LITERALS = re.compile(r'"[^"]*"|[\\_*].')
_ELAPSED_TIME_CODE = re.compile(r"\[(?:h+|m+|s+)\]")
_COLOURS_AND_LOCALES = re.compile(r"\[[^\]]*\]")
_AMBIGUOUS_POINT = re.compile(AMBIGUOUS_POINT)
_ISO_DURATION = re.compile(
    r"(?P<sign>-?)P(?:(?P<days>\d+)D)?"
    r"(?:T(?:(?P<hours>\d+)H)?(?:(?P<minutes>\d+)M)?(?:(?P<seconds>[\d.]+)S)?)?"
)

FormatKind = Literal["number", "percent", "date", "clock", "duration"]


def look_up_format(format_id: int, custom_formats: dict[int, str]) -> str:
    """Return the number format with this id: the workbook's own, or else a built-in one."""
    return custom_formats.get(format_id) or _BUILT_IN_FORMATS.get(format_id, GENERAL_FORMAT)


@lru_cache(2**10)
def classify_format(number_format: str) -> FormatKind:
    """Return what a number format, such as `h:mm` or `0.0%`, shows a number as."""
    codes = _FORMAT_LITERALS.sub("", number_format).lower()
    if _ELAPSED_TIME_CODE.search(codes):
        return "duration"
    codes = _COLOURS_AND_LOCALES.sub("", codes).replace("general", "")
    if "d" in codes or "y" in codes:
        return "date"
    if "h" in codes or "s" in codes:
        return "clock"
    # With no hours or seconds beside it, `m` stands for the month.
    if "m" in codes:
        return "date"
    return "percent" if "%" in codes else "number"


@lru_cache(2**14)
def format_number(value: float, number_format: str, uses_1904_dates: bool) -> str:
    """Write a stored number as a date, a time, a percentage or a number, as its format says.

    A format never rounds the value. One that is all zeros, such as `000`, adds leading zeros.
    """
    if not math.isfinite(value):
        return "#NUM!"
    kind = classify_format(number_format)
    if kind in ("date", "clock", "duration"):
        return _format_serial(value, kind, uses_1904_dates)
    if _MIN_UNROUNDED <= abs(value) < _MAX_UNROUNDED:
        text = repr(value).removesuffix(".0")
    else:
        text = f"{value:.15g}"
    if kind == "percent":
        return f"{Decimal(text).scaleb(2):f}%"
    if text.isdigit() and not number_format.strip("0"):
        return text.zfill(len(number_format))
    return text


def _format_serial(days: float, kind: FormatKind, uses_1904_dates: bool) -> str:
    """Write a count of days as an ISO 8601 timestamp or as HH:MM:SS, to the nearest second."""
    if not 0 <= days <= _LAST_DATE_SERIAL:
        return _OUT_OF_RANGE
    seconds = round(days * _SECONDS_PER_DAY)
    if kind == "duration":
        return _format_seconds(seconds)
    if days < 1 or (kind == "clock" and days < _FIRST_TIMESTAMP_SERIAL):
        return _format_seconds(seconds % _SECONDS_PER_DAY)
    epoch = _EPOCH_1904 if uses_1904_dates else _EPOCH_1900
    return (epoch + timedelta(seconds=seconds)).isoformat()


def _format_seconds(total_seconds: int) -> str:
    total_minutes, seconds = divmod(total_seconds, 60)
    hours, minutes = divmod(total_minutes, 60)
    return f"{hours:02}:{minutes:02}:{seconds:02}"


def parse_iso_serial(text: str, uses_1904_dates: bool) -> float | None:
    """Return an ISO 8601 date, time or duration as the count of days that a spreadsheet stores.

    Returns None for any other text, and for a timestamp with an offset, which a count would lose.
    """
    if duration := _ISO_DURATION.fullmatch(text):
        parts = duration.groupdict("0")
        sign = -1 if parts.pop("sign") else 1
        length = timedelta(**{unit: float(amount) for unit, amount in parts.items()})
        return sign * length / timedelta(days=1)
    epoch = _EPOCH_1904 if uses_1904_dates else _EPOCH_1900
    is_time_alone = re.match(r"T?\d\d:", text)
    try:
        timestamp = datetime.fromisoformat(
            f"{epoch.date()}T{text.removeprefix('T')}" if is_time_alone else text
        )
    except ValueError:
        return None
    return None if timestamp.tzinfo else (timestamp - epoch) / timedelta(days=1)


def is_stored_zero(stored: str | None) -> bool:
    """Return whether a number that is stored as XML text is zero, as 0, 0.00 and 0E0 are."""
    try:
        return float(stored or "") == 0
    except ValueError:
        return False


def format_text(text: str) -> str:
    """Return a text cell's value, with a space after text that could be misread as a number."""
    return f"{text} " if _AMBIGUOUS_POINT.match(text) else text


def format_error(error: str | int) -> str:
    """Return a cell's error, given as text or as a binary code, as one that the parser knows."""
    if isinstance(error, int):
        return _BINARY_ERRORS.get(error, _DEFAULT_ERROR)
    return error if ERROR_CELL.fullmatch(error) else _DEFAULT_ERROR


def name_cell(line: int, position: int) -> str:
    """Return a name such as C12, for a row that counts from 1 and a column that counts from 0."""
    letters = ""
    number = position + 1
    while number:
        number, letter_index = divmod(number - 1, 26)
        letters = chr(ord("A") + letter_index) + letters
    return f"{letters}{line}"
