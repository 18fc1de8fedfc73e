"""Match a header's columns with the fields of the layouts, to tell which kind of table it is."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property, lru_cache
from typing import NamedTuple

from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue
from ledger.files.formats.sheets import MAX_COLUMNS
from ledger.files.layouts import units
from ledger.files.layouts.fields import (
    NUMERIC_FORMS,
    POWER_UNITS,
    UNITS,
    Field,
    Layout,
    normalize,
)
from ledger.files.layouts.header import Column, Header
from ledger.files.options import ImportOptions, column_flag

_MAX_LISTED_HEADERS = 12
_MISSPELLING_SIMILARITY = 0.8
# A contract's own number is not `reference` misspelt.
_DOCUMENT_REFERENCE = "reference(no|nr|num|id|code|doc|date)"


class MatchedColumn(NamedTuple):
    """A column and the field that it is read as.

    Attributes:
        unit: The unit of its numbers, if anything names one. Otherwise it is the field's own.
        offset_minutes: The offset from UTC of its times, if its header names a time zone.
    """

    field: Field
    column: Column
    unit: str | None = None
    offset_minutes: int | None = None

    @property
    def is_mean_power(self) -> bool:
        """Whether the field is energy and the column gives the mean power over each row."""
        return self.unit in POWER_UNITS and self.field.unit not in POWER_UNITS

    @property
    def unit_powers(self) -> dict[str, int]:
        """The units of the same kind as the column's, with the power of ten that converts each."""
        kind = self.field.unit.removesuffix("h") if self.is_mean_power else self.field.unit
        return UNITS.get(kind, {})

    @property
    def power_of_ten(self) -> int:
        """The power of ten that converts the column's numbers to the field's unit."""
        return self.unit_powers[self.unit] if self.unit else 0

    @property
    def units_as_read(self) -> set[str]:
        """All normalized names of the unit in which the column's numbers are read."""
        return {unit for unit, power in self.unit_powers.items() if power == self.power_of_ten}


@dataclass(frozen=True)
class LayoutMatch:
    """How a header's columns fit one layout.

    Attributes:
        matched: The columns that are read.
        unknown: The named columns that the layout neither reads nor knows to be of no use.
    """

    layout: Layout
    matched: tuple[MatchedColumn, ...]
    unknown: tuple[Column, ...]

    @cached_property
    def by_field(self) -> dict[str, MatchedColumn]:
        return {matched.field.name: matched for matched in self.matched}

    @cached_property
    def positions(self) -> set[int]:
        return {matched.column.position for matched in self.matched}

    @cached_property
    def absent(self) -> list[Field]:
        """The fields that have no column, whether they are required or not."""
        return [field for field in self.layout.fields if field.name not in self.by_field]

    @cached_property
    def missing(self) -> list[Field]:
        """The fields that the table needs and has no column for."""
        missing = [field for field in self.absent if field.required]
        alternatives = self.layout.one_of
        if alternatives and self.by_field.keys().isdisjoint(alternatives):
            missing += [field for field in self.absent if field.name == alternatives[0]]
        return missing

    @property
    def is_convincing(self) -> bool:
        """Whether the table has a header that sets the layout apart, or needs none."""
        distinctive_headers = set(map(normalize, self.layout.distinctive_headers))
        if not distinctive_headers or not self.unknown:
            return True
        return any(matched.column.name in distinctive_headers for matched in self.matched)

    @cached_property
    def is_operator_submission(self) -> bool:
        """Whether it is a meter file or a contract declaration in the operator's own layout."""
        distinctive_headers = ("sein", "seil", "sellingmtn", "kwhdel", "kwhd")
        return any(matched.column.name in distinctive_headers for matched in self.matched)


@lru_cache(256)
def match_layouts(columns: tuple[Column, ...], layouts: tuple[Layout, ...]) -> list[LayoutMatch]:
    """Match each layout of which the columns name two fields, or the first distinctive header."""
    named = [column for column in columns if column.name]
    names = {column.name for column in named}
    matches = []
    for layout in layouts:
        fields = layout.fields_by_header
        known = [column for column in named if column.name in fields]
        distinctive = layout.distinctive_headers
        has_distinctive_header = bool(distinctive) and normalize(distinctive[0]) in names
        if len(known) > 1 or has_distinctive_header:
            matched = [MatchedColumn(fields[column.name], column) for column in known]
            others = [column for column in named if column.name not in fields]
            unknown = [column for column in others if not layout.ignores(column.name)]
            matches.append(LayoutMatch(layout, tuple(matched), tuple(unknown)))
    return [match for match in matches if not (match.layout.only_if_complete and match.missing)]


def match_header(
    header: Header, layouts: tuple[Layout, ...], options: ImportOptions
) -> LayoutMatch | None:
    """Return the layout that a header fits, with each column's unit and time zone, or None.

    Raises LedgerError if the header fits several layouts or could be misread.
    """
    fitting = _choose_fitting(match_layouts(header.columns, layouts), layouts)
    if not fitting:
        return None
    if len(fitting) > 1:
        readable = [match for match in fitting if _has_required_values(header, match)]
        flags = [f"--kind {match.layout.kind}" for match in readable or fitting]
        message = "the columns fit more than one kind of table"
        hint = f"pass {' or '.join(flags)}"
        raise header.refuse(Diagnostic("ambiguous_kind", message, "", hint, {"flags": flags}))
    if any(header.row.cells[MAX_COLUMNS:]):
        message = f"the table has over {MAX_COLUMNS:,} columns"
        hint = "remove the columns that are not needed"
        raise header.refuse(Diagnostic("too_many_columns", message, hint=hint))
    match = fitting[0]
    _check_no_field_twice(header, match)
    resolved = [
        resolve_column(header, matched.column, matched.field, options) for matched in match.matched
    ]
    match = replace(match, matched=tuple(resolved))
    _check_units_are_named_alike(header, match)
    _check_no_misspelling(header, match)
    return match


def resolve_column(
    header: Header, column: Column, field: Field, options: ImportOptions
) -> MatchedColumn:
    """Match a column with a field, in the unit or time zone of its header. Raises LedgerError."""
    unit = None
    offset_minutes = None
    try:
        if field.form in NUMERIC_FORMS:
            unit = units.resolve_unit(column, field, options.unit)
        elif field.form in ("time", "date") or field.name == "start":
            offset_minutes = units.resolve_offset(column, field)
    except InvalidValue as error:
        raise header.refuse(error.diagnostic, column) from None
    if options.strict:
        problem = units.describe_unexplained_remark(column, field, options.unit)
        if problem:
            raise header.refuse(problem, column)
    return MatchedColumn(field, column, unit, offset_minutes)


def _choose_fitting(matches: list[LayoutMatch], layouts: tuple[Layout, ...]) -> list[LayoutMatch]:
    """Return the complete matches, without any whose columns another layout explains better."""
    complete = [match for match in matches if not match.missing]
    if published := [match for match in complete if match.layout.from_operator]:
        return published[:1]
    kind_is_given = sum(not layout.from_operator for layout in layouts) == 1
    if kind_is_given:
        return complete
    convincing = [match for match in complete if match.is_convincing]
    with_intervals = [match for match in convincing if "interval_end" in match.by_field]
    best = [
        match for match in with_intervals or convincing if not _has_better_match(match, matches)
    ]
    return [match for match in best if not match.layout.is_fallback] or best


def _has_better_match(match: LayoutMatch, others: list[LayoutMatch]) -> bool:
    """Return whether another layout, complete or not, reads all the same columns and more."""
    return any(
        match.positions < other.positions for other in others if not other.layout.from_operator
    )


def _has_required_values(header: Header, match: LayoutMatch) -> bool:
    """Return whether the first rows have a value in each column that must be filled."""
    return all(header.sample(matched.column) for matched in match.matched if matched.field.filled)


def list_headers(headers: Iterable[str]) -> str:
    """Return some headers for a message, quoted and cut short."""
    quoted = [f"`{header:.40}`" for header in headers]
    if len(quoted) > _MAX_LISTED_HEADERS:
        quoted[_MAX_LISTED_HEADERS:] = ["…"]
    return ", ".join(quoted)


def _check_no_field_twice(header: Header, match: LayoutMatch) -> None:
    first_columns: dict[str, Column] = {}
    for field, column, *_ in match.matched:
        first = first_columns.setdefault(field.name, column)
        if first is column:
            continue
        empty = [candidate for candidate in (first, column) if not header.sample(candidate)]
        skippable = empty or [first, column]
        names = [candidate.header for candidate in skippable]
        if normalize(first.header) == normalize(column.header):
            names = [f"column {candidate.position + 1}" for candidate in skippable]
        flags = [column_flag(name) for name in names]
        message = f"it gives `{field.name}`, and so does the column `{first.header:.60}`"
        hint = f"skip one of them with {' or '.join(flags)}"
        problem = Diagnostic("duplicate_column", message, "", hint, {"flags": flags})
        raise header.refuse(problem, column)


def _check_units_are_named_alike(header: Header, match: LayoutMatch) -> None:
    """Refuse `loss` beside `price (PHP/kWh)`, since it could be in either unit."""
    converted = {
        matched.field.unit: matched
        for matched in match.matched
        if matched.power_of_ten or matched.is_mean_power
    }
    for matched in match.matched:
        other = converted.get(matched.field.unit)
        if other and matched.unit is None:
            message = f"it names no unit, but `{other.column.header:.60}` does"
            hint = "name the unit in both headers"
            raise header.refuse(Diagnostic("missing_unit", message, hint=hint), matched.column)


def _check_no_misspelling(header: Header, match: LayoutMatch) -> None:
    """Refuse an unknown column whose header is close to that of an absent field."""
    if match.layout.from_operator:
        return
    absent = {normalize(field.name): field.name for field in match.absent}
    for column in match.unknown:
        name = normalize(column.header)
        similar = get_close_matches(name, absent, n=1, cutoff=_MISSPELLING_SIMILARITY)
        if similar and not re.fullmatch(_DOCUMENT_REFERENCE, name):
            field_name = absent[similar[0]]
            flags = [column_flag(column.header, field_name), column_flag(column.header)]
            message = f"the header may be `{field_name}` misspelt"
            hint = f"if it is, pass {flags[0]}; if it is not, skip it with {flags[1]}"
            problem = Diagnostic("misspelt_column", message, "", hint, {"flags": flags})
            raise header.refuse(problem, column)
