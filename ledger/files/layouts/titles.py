"""Refuses a line above the header, where it could change what the table's numbers or times mean."""

import re
from collections.abc import Iterator

from ledger.errors import LedgerError
from ledger.files.formats.sheets import Sheet
from ledger.files.layouts.fields import UNITS
from ledger.files.layouts.shapes import Shape

_FACTOR = re.compile(
    r"(?:\b(?:multipl[a-z]*(?: factor| by)?|mult|mf|scale|(?:scal[a-z]+|meter|billing) factor|meter constant"
    r"|[cpv]t(?: ?/ ?[pv]t)? ratio)[\s:=(x×-]*|(?<![\w.])(?<![0-9] )[x×] ?)([0-9]+(?:[.,:/][0-9]+)*)"
)
_SCALED = re.compile(r"\b(?:thousands|millions|centavos)\b|['\u2019]000\b")
# `50 MW` is a plant's size, and says nothing of the figures.
_UNIT = re.compile(r"(/ ?|\bper )?(?<![a-z0-9])(?<![0-9][ -])([kmg]?wh|[km]w)(?![a-z0-9])")
_OTHER_ZONE = re.compile(r"\b(?:utc|gmt|zulu)(?![a-z]| ?\+ ?0?8(?::?00)?(?![0-9:]))")
_STAMP = re.compile(
    r"\b(?:generated|printed|exported|created|downloaded|extracted)\b.*[0-9]:[0-9]{2}"
)
_OFFSET = re.compile(r"(?i):[0-9.]+ ?(?:[ap]m ?)?(?:z|utc|pht|[+-][0-9:]+)$")


def check_titles(sheet: Sheet, shape: Shape) -> None:
    """Raises LedgerError, naming the line."""
    for row in sheet.headings:
        if row.line < shape.heading.line and row.delimiter == shape.heading.delimiter:
            title = " ".join(" ".join(row.cells).split())
            for says, remedy in _meanings(title.casefold(), shape):
                raise LedgerError(
                    f"row {row.line}, above the header, would not be read, but it may say {says}"
                    f" ({title!r:.80}); {remedy}, and remove that row"
                )


def _meanings(title: str, shape: Shape) -> Iterator[tuple[str, str]]:
    forms = {each.field.form for each in shape.match.found}
    has_factor = any(not re.fullmatch(r"1(?:\.0+|[:/]1)?", each) for each in _FACTOR.findall(title))
    if forms & {"figure", "money", "number"} and (has_factor or _SCALED.search(title)):
        yield "what to multiply the numbers by", "give the numbers multiplied"
    if _names_another_unit(title, shape):
        yield (
            "another unit",
            "name the right unit in the header, as in `Energy (kWh)` or `Price (PHP/kWh)`",
        )
    if _OTHER_ZONE.search(title) and not _STAMP.search(title) and _has_bare_times(shape):
        yield "the time zone", "give Manila's times, or write an offset with each"


def _names_another_unit(title: str, shape: Shape) -> bool:
    """A unit after `/` or `per` is a price's. A title that also names the right unit, or another column's, passes."""
    match = shape.match
    unread = [cell for n, cell in enumerate(shape.heading.cells) if n not in match.positions]
    of_others = {unit for _, unit in _UNIT.findall(" ".join(unread).casefold())}
    for of_price in (True, False):
        named = {unit for per, unit in _UNIT.findall(title) if bool(per) == of_price}
        as_read = {
            unit
            for each in match.found
            if each.field.unit in (("price",) if of_price else ("mwh", "kwh", "mw", "kw"))
            for unit, power in UNITS[each.field.unit].items()
            if power == each.power
        }
        if as_read and named - of_others and not named & as_read:
            return True
    return False


def _has_bare_times(shape: Shape) -> bool:
    columns = [
        each
        for each in shape.match.found
        if each.field.form == "time" or each.field.name == "clock"
    ]
    cells = (cell for each in columns for cell in shape.sheet.sample(shape.heading, each.position))
    return not all(map(_OFFSET.search, cells))
