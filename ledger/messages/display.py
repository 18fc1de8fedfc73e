"""Values as the cells of a table, for people and for spreadsheets."""

from ledger.rules.calendar import Interval
from ledger.rules.money import Fixed


def is_number(value: object) -> bool:
    return isinstance(value, Fixed | int) and not isinstance(value, Interval | bool)


def _text(value: object) -> str:
    if isinstance(value, list | tuple):
        return "; ".join(map(_text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else str(value)


def readable(value: object) -> str:
    return f"{value:,}" if is_number(value) else _text(value)


def csv_cell(value: object) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. Numbers stay numbers."""
    text = _text(value)
    return (
        f"'{text}"
        if not is_number(value) and text.lstrip().startswith(("=", "+", "-", "@"))
        else text
    )
