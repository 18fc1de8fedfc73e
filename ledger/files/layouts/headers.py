"""Finds a sheet's header, and tells from it which kind of table this is."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache

from ledger.errors import LedgerError
from ledger.files.formats.sheets import MAX_COLUMNS, TOP_ROWS, Heading
from ledger.files.layouts.fields import Field, Layout, spelling

_PAPERWORK = (
    "reference(no|nr|num|id|code|doc|date)"  # a contract's own number is no reference node misspelt
)


class NoTable(LedgerError):
    """Nothing in the sheet looks like a header."""


@dataclass(frozen=True)
class Found:
    field: Field
    position: int
    header: str
    name: str = ""  # the spelling by which it was found
    power: int = 0  # of ten, from the header's unit to the ledger's


@dataclass(frozen=True)
class Match:
    layout: Layout
    found: list[Found]
    extra: dict[int, str]  # the headers of the other columns, by position

    @property
    def positions(self) -> set[int]:
        return {each.position for each in self.found}

    @property
    def absent(self) -> list[Field]:
        given = {each.field.name for each in self.found}
        return [field for field in self.layout.fields if field.name not in given]

    @property
    def missing(self) -> list[str]:
        lacking = [c.name if c.own_name else c.aliases[0] for c in self.absent if c.required]
        one_of = self.layout.one_of
        return lacking + [*one_of[:1]] * all(each.field.name not in one_of for each in self.found)

    def of(self, name: str) -> Found | None:
        return next((each for each in self.found if each.field.name == name), None)

    @property
    def convincing(self) -> bool:
        marks, headers = self.layout.marks, {each.name for each in self.found}
        return not marks or not self.extra or any(spelling(mark) in headers for mark in marks)


def recognise(headings: Sequence[Heading], layouts: tuple[Layout, ...]) -> tuple[Heading, Match]:
    """The first row that names every column of a layout. Raises LedgerError, with the nearest miss."""
    nearest: tuple[Heading, Match] | None = None
    for heading in headings:
        matches = candidates(heading, layouts)
        if fitting := _fitting(matches, layouts):
            return heading, _checked(heading, fitting)
        for match in matches:
            if match.missing and (nearest is None or _nearness(match) > _nearness(nearest[1])):
                nearest = heading, match
    if nearest is None:
        raise NoTable(
            f"no header of a known table is among its first {TOP_ROWS} rows;"
            " `wesm-ledger template` lists the kinds of table and their columns,"
            " and --column 'HEADER=NAME' reads a column under another name"
        )
    heading, match = nearest
    for each in candidates(heading, layouts):
        for header in each.extra.values() if len(each.missing) == 1 else ():
            if spelling(header.partition("(")[0]) == spelling(each.missing[0]):
                raise LedgerError(
                    f"the column `{header:.60}` names a unit or zone that is not known; give pesos and MWh or kWh,"
                    " and write an offset with each time that is not Manila's"
                )
    others = f" (not known: {_listed(match.extra.values())})" if match.extra else ""
    remedy = f"see `wesm-ledger template {match.layout.kind}`"
    if match.layout.operator:
        remedy = "get the file again"
    elif match.extra:
        remedy = f"if it has another name, give --column 'HEADER={match.missing[0]}', or {remedy}"
    raise LedgerError(
        f"its header (row {heading.line}) is nearest to `{match.layout.kind}`,"
        f" but lacks {_listed(match.missing)}{others}; {remedy}"
    )


def candidates(heading: Heading, layouts: tuple[Layout, ...]) -> list[Match]:
    """Every layout of which a row names some columns."""
    return _matches(tuple(heading.cells[:MAX_COLUMNS]), heading.names[:MAX_COLUMNS], layouts)


def _nearness(match: Match) -> tuple[int, int]:
    return len(match.found), -len(match.missing)


def _listed(headers: Iterable[str]) -> str:
    names = [*headers]
    return ", ".join(f"`{name:.40}`" for name in names[:12]) + ", …" * (len(names) > 12)


@lru_cache(256)
def _matches(
    cells: tuple[str, ...], names: tuple[str, ...], layouts: tuple[Layout, ...]
) -> list[Match]:
    spelt = [(n, cells[n].strip(), spelling(name)) for n, name in enumerate(names) if name.strip()]
    matches = []
    for layout in layouts:
        known = layout.spellings
        found = [Found(known[s][0], n, cell, s, known[s][1]) for n, cell, s in spelt if s in known]
        if len(found) > 1 or any(
            spelling(mark) == s for mark in layout.marks[:1] for *_, s in spelt
        ):
            others = ((n, cell, s) for n, cell, s in spelt if s not in known)
            extra = {n: cell for n, cell, s in others if not (s and re.fullmatch(layout.unread, s))}
            matches.append(Match(layout, found, extra))
    return matches


def _fitting(matches: list[Match], layouts: tuple[Layout, ...]) -> list[Match]:
    """The layouts that fit, less any whose columns another explains better, even one that lacks some."""
    whole = [match for match in matches if not match.missing]
    if published := [match for match in whole if match.layout.operator]:
        return published[:1]
    if sum(not layout.operator for layout in layouts) == 1:  # the user has named the kind
        return whole
    whole = [match for match in whole if match.convincing]
    timed = [
        match for match in whole if any(each.field.name == "interval_end" for each in match.found)
    ]
    rivals = [match for match in matches if not match.layout.operator]
    best = [
        match
        for match in timed or whole
        if not any(match.positions < rival.positions for rival in rivals)
    ]
    return [match for match in best if not match.layout.gives_way] or best


def _has_no_unit(found: Found) -> bool:
    return "kwh" not in found.name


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
            raise LedgerError(
                f"the columns {_listed(twice)} all give `{each.field.name}`; keep only one,"
                " or leave one unread with --column 'HEADER='"
            )
    for scaled in (each for each in match.found if each.power):
        for each in match.found:
            if (
                each.field.unit == scaled.field.unit
                and each.name in each.field.names
                and _has_no_unit(each)
            ):
                raise LedgerError(
                    f"`{scaled.header}` names its unit, and `{each.header}` none; give each its unit"
                )
    absent = {spelling(field.name): field.name for field in match.absent}
    for header in () if match.layout.operator else match.extra.values():
        close = get_close_matches(spelling(header), absent, 1, 0.8)
        if close and not re.fullmatch(_PAPERWORK, spelling(header)):
            raise LedgerError(
                f"the column `{header}` may be `{absent[close[0]]}` misspelt; rename or remove it"
            )
    return match
