"""Formats values as the cells of a table, for people and for spreadsheets."""

import re
from decimal import Decimal

from ledger.rules.calendar import Interval
from ledger.rules.money import Fixed

# Matches text that a spreadsheet would run as a formula. Polars can use the pattern too.
FORMULA_START = r"^\s*[=+@-]"
_starts_formula = re.compile(FORMULA_START).match


def is_number(value: object) -> bool:
    """Return whether a value is an amount or a count. Intervals and booleans are not."""
    return isinstance(value, Fixed | Decimal | int) and not isinstance(value, Interval | bool)


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, list | tuple):
        return "; ".join(map(_as_text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Decimal):
        return f"{value:f}"
    return str(value)


def readable(value: object) -> str:
    """Format a value for a person, with thousands separators in a number."""
    return f"{value:,}" if is_number(value) else _as_text(value)


def csv_cell(value: object) -> str:
    """Format a value for CSV. Text that a spreadsheet would run as a formula gets an apostrophe."""
    text = _as_text(value)
    if not is_number(value) and _starts_formula(text):
        return f"'{text}"
    return text
