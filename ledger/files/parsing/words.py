"""Parse one cell that is not a figure into the text that a message would carry."""

import re
import unicodedata
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache

from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue
from ledger.files import times
from ledger.files.formats.sheets import describe_error_cell
from ledger.files.layouts.fields import Field, normalize
from ledger.files.options import MAX_REVISION
from ledger.files.parsing.numbers import scale
from ledger.files.times import DateStyle
from ledger.messages.codec import MAX_ID, from_wire
from ledger.messages.row_fields import describe_value_error, invalid_id, unknown_choice
from ledger.rules.calendar import SLOT_MINUTES
from ledger.rules.money import Money

# A cell's text as a message would carry it, None if the cell is blank, or what is wrong with it.
ParsedCell = str | Diagnostic | None

SPACES = " \t\n\r\xa0\u2007\u202f\u200b\ufeff"
# An id that does not match this, and is not too long, is read exactly as it is written.
UNUSUAL_ID = r"[^ -~]|^[ '=#]| $|^$|[eE]\+"

_YES_NO = {
    **dict.fromkeys(("yes", "y", "true", "t", "1"), "yes"),
    **dict.fromkeys(("no", "n", "false", "f", "0"), "no"),
}
_IS_ESTIMATE = {
    **{word: "true" if meaning == "yes" else "false" for word, meaning in _YES_NO.items()},
    **dict.fromkeys(("e", "est", "estimate", "estimated"), "true"),
    **dict.fromkeys(("a", "actual"), "false"),
}
# The ways of making Excel keep a cell as text: ="007" and '007.
_KEPT_AS_TEXT = re.compile(r"""="(.*)"|'([=+@0-9-].*)""")
_SCIENTIFIC_NOTATION = re.compile(r"[0-9]([.,][0-9]+)?[eE]\+[0-9]+")
_LAST_MINUTE_OF_DAY = range(times.SECONDS_PER_DAY - 60, times.SECONDS_PER_DAY)


@lru_cache(32)
def cell_parser(
    field: Field, style: DateStyle, is_month: bool
) -> Callable[[str | None], ParsedCell]:
    """Return a function that parses one cell of a field.

    The function remembers its results, since file after file has the same ids and times.
    `is_month` says that the cells of a date field are months, each standing for its first day.
    """

    @lru_cache(2**14)
    def parse_cell(cell: str | None) -> ParsedCell:
        try:
            values = [_parse_value(field, text, style, is_month) for text in _split(field, cell)]
        except InvalidValue as error:
            return error.diagnostic
        return "\n".join(values) or None

    return parse_cell


def _split(field: Field, cell: str | None) -> list[str]:
    """Return the values in a cell, without their surrounding spaces. A blank cell has none."""
    if cell is None:
        return []
    parts = [cell]
    if field.many:
        parts = re.split("[;\n]" if ";" in cell else "[,\n]", cell)
    return [text for part in parts if (text := part.strip(SPACES))]


def _parse_value(field: Field, text: str, style: DateStyle, is_month: bool) -> str:
    """Parse one non-blank value according to its field's form. Raises InvalidValue."""
    if spreadsheet_error := describe_error_cell(text):
        raise InvalidValue(spreadsheet_error)
    if is_month:
        return f"{times.parse_period(text, style.counts_from_1904)}-01"
    match field.form:
        case "time":
            return _parse_time(field, text, style)
        case "clock":
            return _check_clock(text)
        case "date":
            return times.parse_date(text, style).isoformat()
        case "period":
            return times.parse_period(text, style.counts_from_1904)
        case "estimate" | "choice" | "yes/no":
            return _parse_choice(field, text)
        case "id":
            return _parse_id(text)
    return unicodedata.normalize("NFC", text)


def _parse_time(field: Field, text: str, style: DateStyle) -> str:
    """Return a date and time in ISO form. The end of an interval must be on the grid."""
    moment = times.parse_datetime(text, style)
    if field.name == "interval_end":
        check_on_grid(text, times.seconds_since_midnight(moment), moment.microsecond)
    return moment.isoformat()


def _check_clock(text: str) -> str:
    """Check a time of day. Digits alone pass, since only the whole column tells what they mean."""
    if not (text.isascii() and text.isdigit()):
        check_on_grid(text, times.parse_time_of_day(text))
    return text


def check_on_grid(text: str, seconds: int, microseconds: int = 0) -> None:
    """Raise InvalidValue unless a cell's time of day, in seconds, is on the five-minute grid."""
    if seconds % (SLOT_MINUTES * 60) == 0 and not microseconds:
        return
    hint = "write the time at which the interval ends, such as 01:00 instead of 00:59"
    if seconds in _LAST_MINUTE_OF_DAY:
        hint = "if it means the end of the day, write 24:00"
    message = f"{text!r:.60} is off the five-minute grid"
    raise InvalidValue(Diagnostic("off_grid", message, hint=hint))


def _parse_choice(field: Field, text: str) -> str:
    """Return the choice that the text names, whatever its case and spacing."""
    if field.form == "estimate":
        choices = _IS_ESTIMATE
        allowed = "E or yes for an estimate, or an empty cell"
    else:
        choices = {normalize(choice): choice for choice in field.choices} or _YES_NO
        allowed = ", ".join(dict.fromkeys(choices.values()))
    if normalize(text) not in choices:
        raise unknown_choice(text, allowed)
    return choices[normalize(text)]


def _parse_id(text: str) -> str:
    """Return an id without the marks that keep it as text in Excel."""
    if kept_as_text := _KEPT_AS_TEXT.fullmatch(text):
        text = kept_as_text[1] or kept_as_text[2] or ""
    if _SCIENTIFIC_NOTATION.fullmatch(text):
        message = f"the id {text:.60} has lost digits by being turned into a number"
        hint = "format the column as text, and enter the ids again"
        raise InvalidValue(Diagnostic("rounded_id", message, hint=hint))
    text = text.replace("\xa0", " ")
    if len(text) > MAX_ID or not text.isprintable():
        raise invalid_id(text)
    return unicodedata.normalize("NFC", text)


def parse_number(field: Field, number: str | None, power_of_ten: int) -> ParsedCell:
    """Parse a machine number as pesos, as a whole number, or as a decimal in the field's unit."""
    if number is None:
        return None
    if field.form == "money":
        try:
            return str(from_wire(Money, number))
        except ValueError as error:
            return describe_value_error(error)
    if field.form != "whole":
        return scale(number, power_of_ten)
    value = Fraction(number)
    if value.denominator != 1 or not 0 <= value <= MAX_REVISION:
        message = f"{number:.60} is not a whole number"
        return Diagnostic("not_whole_number", message, hint="give a number such as 1")
    return str(value)
