"""Refuse a line above the header, where it seems to change what the numbers or times mean."""

import re

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.files.layouts.fields import ENERGY_UNITS, POWER_UNITS
from ledger.files.layouts.header import locate
from ledger.files.layouts.shapes import Shape
from ledger.files.layouts.unread import has_amounts

_FACTOR = re.compile(
    r"(?:\b(?:multipl[a-z]*(?: factor| by)?|mult|mf|scale|(?:scal[a-z]+|meter|billing) factor"
    r"|meter constant|[cpv]t(?: ?/ ?[pv]t)? ratio)[\s:=(x×-]*|(?<![\w.])(?<![0-9] )[x×] ?)"
    r"([0-9]+(?:[.,:/][0-9]+)*)"
)
_FACTOR_OF_ONE = re.compile(r"1(?:\.0+|[:/]1)?")
_SCALE = re.compile(r"\b(?:thousands|millions|centavos)\b|['\u2019]000\b")
# A unit after a number, as in `50 MW`, is a plant's size and says nothing of the figures.
_UNIT = re.compile(r"(/ ?|\bper )?(?<![a-z0-9])(?<![0-9][ -])([kmg]?wh|[km]w)(?![a-z0-9])")
_OTHER_ZONE = re.compile(r"\b(?:utc|gmt|zulu)(?![a-z]| ?\+ ?0?8(?::?00)?(?![0-9:]))")
_PRINT_STAMP = re.compile(
    r"\b(?:generated|printed|exported|created|downloaded|extracted)\b.*[0-9]:[0-9]{2}"
)
_ENDS_IN_OFFSET = re.compile(r"(?i):[0-9.]+ ?(?:[ap]m ?)?(?:z|utc|pht|[+-][0-9:]+)$")

# For each meaning: how it completes "it may say ...", and what to do about it.
_MEANINGS = {
    "multiplier": ("what to multiply the numbers by", "multiply the numbers"),
    "unit": ("another unit", "name the right unit in the header, as in `Energy (kWh)`"),
    "time_zone": ("the time zone", "give Manila times, or write an offset with each time"),
}


def check_titles(shape: Shape) -> None:
    """Raise LedgerError for the first line above the header that seems to change the table."""
    for row in shape.header.rows_above():
        title = " ".join(" ".join(row.cells).split())
        if meaning := _find_meaning(title.casefold(), shape):
            description, remedy = _MEANINGS[meaning]
            problem = Diagnostic(
                "significant_title",
                f"the line above the header is not read, but it may say {description}",
                f"It reads {title!r:.80}.",
                f"{remedy}, and remove the line",
                {"meaning": meaning},
            )
            raise LedgerError(locate(problem, row.line))


def _find_meaning(title: str, shape: Shape) -> str | None:
    """Return the key of `_MEANINGS` that a lower-case title seems to have, if any."""
    has_factor = not all(map(_FACTOR_OF_ONE.fullmatch, _FACTOR.findall(title)))
    if has_amounts(shape.match) and (has_factor or _SCALE.search(title)):
        return "multiplier"
    if _names_another_unit(title, shape):
        return "unit"
    if _OTHER_ZONE.search(title) and not _PRINT_STAMP.search(title) and _assumes_manila(shape):
        return "time_zone"
    return None


def _names_another_unit(title: str, shape: Shape) -> bool:
    """Return whether a title names a unit of price or energy that the table is not read in.

    A title passes if it also names the right unit, or names only those of unread columns.
    """
    match = shape.match
    unread = [column for column in shape.header.columns if column.position not in match.positions]
    unread_headers = " ".join(column.header for column in unread).casefold()
    unread_units = {unit for _, unit in _UNIT.findall(unread_headers)}
    price_units = {unit for per, unit in _UNIT.findall(title) if per}
    energy_units = {unit for per, unit in _UNIT.findall(title) if not per}
    for title_units, field_units in (
        (price_units, ("price",)),
        (energy_units, (*ENERGY_UNITS, *POWER_UNITS)),
    ):
        columns = [matched for matched in match.matched if matched.field.unit in field_units]
        units_as_read = {unit for matched in columns for unit in matched.units_as_read}
        names_right_unit = not title_units.isdisjoint(units_as_read)
        names_only_unread_units = title_units <= unread_units
        if units_as_read and not names_right_unit and not names_only_unread_units:
            return True
    return False


def _assumes_manila(shape: Shape) -> bool:
    """Return whether any of the first times has no offset, in its cell or in its header."""
    for matched in shape.match.matched:
        holds_times = matched.field.form == "time" or matched.field.name == "clock"
        if holds_times and matched.offset_minutes is None:
            cells = shape.header.sample(matched.column)
            if not all(map(_ENDS_IN_OFFSET.search, cells)):
                return True
    return False
