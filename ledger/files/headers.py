"""Finds a sheet's header, and tells from it which kind of table this is."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache

from ledger.errors import LedgerError
from ledger.files.fields import Field, Layout, spelling
from ledger.files.sheets import MAX_COLUMNS, TOP_ROWS, Heading

_UNIT_COLUMNS = ("unit", "units", "uom", "timezone", "tz")  # ignoring one would change what the others mean


class NoTable(LedgerError):
    """Nothing in the sheet looks like a header."""


@dataclass(frozen=True)
class Found:
    field: Field
    position: int
    header: str
    power: int  # of ten, from the header's unit to the ledger's


@dataclass(frozen=True)
class Match:
    layout: Layout
    found: list[Found]
    extra: list[str]

    @property
    def positions(self) -> set[int]:
        return {each.position for each in self.found}

    @property
    def absent(self) -> list[Field]:
        given = {each.field.name for each in self.found}
        return [field for field in self.layout.fields if field.name not in given]

    @property
    def missing(self) -> list[str]:
        return [c.name if c.own_name else c.aliases[0] for c in self.absent if c.required]

    @property
    def convincing(self) -> bool:
        marks, headers = self.layout.marks, {spelling(each.header) for each in self.found}
        return not marks or not self.extra or any(spelling(mark) in headers for mark in marks)


def recognise(headings: Sequence[Heading], layouts: tuple[Layout, ...]) -> tuple[Heading, Match]:
    """The first row that names every column of a layout. Raises LedgerError, with the nearest miss."""
    nearest: tuple[Heading, Match] | None = None
    for heading in headings:
        matches = _matches(tuple(heading.cells[:MAX_COLUMNS]), layouts)
        if fitting := _fitting(matches, layouts):
            return heading, _checked(heading, fitting)
        for match in matches:
            if match.missing and (nearest is None or _nearness(match) > _nearness(nearest[1])):
                nearest = heading, match
    if nearest is None:
        raise NoTable(
            f"no header of a known table is among its first {TOP_ROWS} rows;"
            " `wesm-ledger template` lists the kinds of table and their columns"
        )
    heading, match = nearest
    for each in _matches(tuple(heading.cells[:MAX_COLUMNS]), layouts):
        for header in each.extra if len(each.missing) == 1 else ():
            if spelling(header.partition("(")[0]) == spelling(each.missing[0]):
                raise LedgerError(
                    f"the column `{header:.60}` names a unit or zone that is not known; give pesos and MWh or kWh,"
                    " and write an offset with each time that is not Manila's"
                )
    others = f" (not known: {_listed(match.extra)})" if match.extra else ""
    remedy = (
        "get the file again" if match.layout.operator else f"see `wesm-ledger template {match.layout.kind}`"
    )
    raise LedgerError(
        f"its header (row {heading.line}) is nearest to `{match.layout.kind}`,"
        f" but lacks {_listed(match.missing)}{others}; {remedy}"
    )


def _nearness(match: Match) -> tuple[int, int]:
    return len(match.found), -len(match.missing)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"`{name:.40}`" for name in names[:12]) + ", …" * (len(names) > 12)


@lru_cache(256)
def _matches(cells: tuple[str, ...], layouts: tuple[Layout, ...]) -> list[Match]:
    spelt = [(n, cell.strip(), spelling(cell)) for n, cell in enumerate(cells) if cell.strip()]
    matches = []
    for layout in layouts:
        known = layout.spellings
        found = [Found(known[s][0], n, cell, known[s][1]) for n, cell, s in spelt if s in known]
        if len(found) > 1 or any(spelling(mark) == s for mark in layout.marks[:1] for *_, s in spelt):
            matches.append(Match(layout, found, [cell for _, cell, s in spelt if s not in known]))
    return matches


def _fitting(matches: list[Match], layouts: tuple[Layout, ...]) -> list[Match]:
    """The layouts that fit, less any whose columns another explains better, even one that lacks some."""
    whole = [match for match in matches if not match.missing]
    if published := [match for match in whole if match.layout.operator]:
        return published[:1]
    if sum(not layout.operator for layout in layouts) == 1:  # the user has named the kind
        return whole
    whole = [match for match in whole if match.convincing]
    timed = [match for match in whole if any(each.field.name == "interval_end" for each in match.found)]
    rivals = [match for match in matches if not match.layout.operator]
    return [
        match for match in timed or whole if not any(match.positions < rival.positions for rival in rivals)
    ]


def _checked(heading: Heading, fitting: list[Match]) -> Match:
    match = fitting[0]
    if len(fitting) > 1:
        raise LedgerError(
            "its columns fit more than one kind of table; give "
            + " or ".join(f"--kind {each.layout.kind}" for each in fitting)
        )
    if any(heading.cells[MAX_COLUMNS:]):
        raise LedgerError(f"it has over {MAX_COLUMNS:,} columns; remove those that are not needed")
    for each in match.found:
        if len(twice := [other.header for other in match.found if other.field is each.field]) > 1:
            raise LedgerError(f"the columns {_listed(twice)} all give `{each.field.name}`; keep only one")
    for scaled in (each for each in match.found if each.power):
        for each in match.found:
            if each.field.unit == scaled.field.unit and spelling(each.header) in each.field.names:
                raise LedgerError(
                    f"`{scaled.header}` names its unit, and `{each.header}` none; give each its unit"
                )
    absent = {spelling(field.name): field.name for field in match.absent}
    for header in () if match.layout.operator else match.extra:
        if close := get_close_matches(spelling(header), absent, 1, 0.8):
            raise LedgerError(
                f"the column `{header}` may be `{absent[close[0]]}` misspelt; rename or remove it"
            )
        if spelling(header) in _UNIT_COLUMNS:
            raise LedgerError(
                f"the column `{header}` would not be read; remove it, and give a unit in its column's header"
                " and an offset with its time"
            )
    return match
