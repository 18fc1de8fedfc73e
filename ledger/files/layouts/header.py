"""A row of a sheet taken as its header, with the `--column` flags applied."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import chain
from typing import NamedTuple, Self

from ledger.diagnostics import Diagnostic, Value
from ledger.errors import LedgerError
from ledger.files.formats.sheets import MAX_COLUMNS, Heading, Sheet
from ledger.files.layouts.catalog import KNOWN_HEADERS
from ledger.files.layouts.fields import normalize
from ledger.files.layouts.qualifiers import Qualifiers, read_qualifiers

# A wide table has a column of figures for each interval or resource. It is read as a long table in
# which two made-up columns replace them: one for their headers, and one for their figures.
LABEL_POSITION = -1
FIGURE_POSITION = -2
FIGURE_NAME = "figures"

# Patterns for the normalized headers of columns that hold dates and times.
_SPAN = "(interval|period|hour|time|datetime|timestamp)"
END_HEADER = rf"{_SPAN}?end(ing)?(time|datetime)?|to|he"
START_HEADER = rf"{_SPAN}?(start(ing)?|begin(ning)?)(time|datetime)?|from"
TIME_HEADER = (
    "(reading|trading|dispatch|delivery|local)?(time|timestamp|datetime|interval|hour|hr)"
    "(no|num|number)?|timeinterval|dateandtime|period|slot"
)
DATE_HEADER = "(b|billing|trading|trade|reading|read|delivery)?(date|day)"
ANY_TIME_HEADER = f"{END_HEADER}|{START_HEADER}|{TIME_HEADER}|{DATE_HEADER}"
# IEMOP's reports that have no column of intervals, or that the ledger does not use, have these.
_OPERATOR_TIME_HEADERS = ("tradingdayid", "runtime")

Renamings = tuple[tuple[str, str], ...]


class Column(NamedTuple):
    """One column of a file.

    Attributes:
        position: Its place in the row, from 0.
        header: Its header in the file, or such as "column 5" if it has none.
        name: The normalized name by which it is matched with a field. Empty means never matched.
        stated: The unit and time zone in `header`. They apply whatever the column is renamed to.
        new_name: The NAME that `--column` gives it, which is empty if the column is skipped.
        default_unit: Its unit if neither `header` nor `new_name` has one.
    """

    position: int
    header: str
    name: str
    stated: Qualifiers = Qualifiers()
    new_name: str | None = None
    default_unit: str | None = None

    @property
    def is_skipped(self) -> bool:
        return self.new_name == ""

    @property
    def label(self) -> str:
        """The name that the user gave the column, or else its header."""
        return self.new_name or self.header


@dataclass(frozen=True)
class Header:
    """The columns of a sheet under one candidate header row.

    Attributes:
        wide_labels: For a wide table, the interval or resource of each column of figures, by
            position. Those columns are then not among `columns`.
    """

    sheet: Sheet
    row: Heading
    columns: tuple[Column, ...]
    wide_labels: Mapping[int, str] = field(default_factory=dict)
    _samples: dict[int, list[str]] = field(default_factory=dict)

    @classmethod
    def read(cls, sheet: Sheet, row: Heading, renamings: Renamings = ()) -> Self:
        return cls(sheet, row, _read_columns(tuple(row.cells[:MAX_COLUMNS]), renamings))

    @cached_property
    def width(self) -> int:
        """The number of columns in the file, up to the last one that has a header."""
        return max(position for position, cell in enumerate(self.row.cells) if cell.strip()) + 1

    def rows_above(self) -> list[Heading]:
        """Return the rows above the header, such as a title."""
        return [
            row
            for row in self.sheet.headings
            if row.line < self.row.line and row.delimiter == self.row.delimiter
        ]

    def find(self, pattern: str) -> list[Column]:
        """Return the columns whose whole name matches a pattern."""
        return [column for column in self.columns if _name_matches(column.name, pattern)]

    def sample(self, column: Column) -> list[str]:
        """Return the first few cells of a column that are not blank."""
        if column.position == LABEL_POSITION:
            return list(self.wide_labels.values())
        if column.position == FIGURE_POSITION:
            return []
        if column.position not in self._samples:
            self._samples[column.position] = self.sheet.sample(self.row, column.position)
        return self._samples[column.position]

    def rename(self, columns: Sequence[Column], name: str, unit: str | None = None) -> Self:
        """Return a header in which some columns are matched by another name.

        `unit` is for those whose own header names no unit.
        """
        positions = {column.position for column in columns}
        renamed = tuple(
            column._replace(name=name, default_unit=unit)
            if column.position in positions
            else column
            for column in self.columns
        )
        return replace(self, columns=renamed)

    def unpivot(self, labels: Mapping[int, str], label_name: str) -> Self:
        """Return the header of the long table that a wide one is read as."""
        kept = [column for column in self.columns if column.position not in labels]
        label_column = Column(LABEL_POSITION, label_name, normalize(label_name))
        figure_column = Column(FIGURE_POSITION, FIGURE_NAME, FIGURE_NAME)
        return replace(self, columns=(*kept, label_column, figure_column), wide_labels=labels)

    def header_at(self, position: int | None) -> str | None:
        """Return the file's header at a position, or a name such as "column 7" if it has none.

        Return None for no position, or for the negative position of a column made by unpivoting.
        """
        if position is None or position < 0:
            return None
        cell = self.row.cells[position] if position < len(self.row.cells) else ""
        return _display_header(cell, position)

    def refuse(self, problem: Diagnostic, column: Column | None = None) -> LedgerError:
        """Return the error for a problem with the header row or with one of its columns."""
        header = self.header_at(column.position) if column else None
        return LedgerError(locate(problem, self.row.line, header))


def locate(problem: Diagnostic, line: int, header: str | None = None) -> Diagnostic:
    """Put the file's row and column before a problem. Line 0 is a Parquet file's header."""
    places = []
    values: dict[str, Value] = {}
    if line:
        places.append(f"row {line}")
        values["row"] = line
    if header is not None:
        places.append(f"column `{header:.60}`")
        values["column"] = header
    return problem.located(", ".join(places), **values) if places else problem


def parse_renamings(flags: Sequence[str]) -> Renamings:
    """Split each HEADER=NAME of `--column` into the header, on one line, and the name."""
    parts = (flag.rpartition("=") for flag in flags)
    return tuple((" ".join(header.split()), name.strip()) for header, _, name in parts)


def find_candidate_headers(sheet: Sheet, renamings: Renamings) -> list[Header]:
    """Return each of a sheet's first rows that could be its header, from the top."""
    rows = sheet.headings
    if not renamings:
        cells = set(chain.from_iterable(row.cells[:MAX_COLUMNS] for row in rows))
        # Most cells are numbers or dates. Leaving them out keeps the cache for the others.
        words = [cell for cell in cells if cell[:1] not in "-0123456789"]
        names = set(filter(_is_known_name, words))
        rows = [row for row in rows if not names.isdisjoint(row.cells)]
    return [Header.read(sheet, row, renamings) for row in rows]


@lru_cache(2**12)
def _is_known_name(cell: str) -> bool:
    """Return whether a cell is the header of a field, or of a date or time."""
    name = normalize(cell)
    is_time_header = name in _OPERATOR_TIME_HEADERS or bool(re.fullmatch(ANY_TIME_HEADER, name))
    return is_time_header or name in KNOWN_HEADERS


@lru_cache(2**12)
def _name_matches(name: str, pattern: str) -> bool:
    return bool(name and re.fullmatch(pattern, name))


def _display_header(cell: str, position: int) -> str:
    """Return a header on one line. A column with no header is called by its number."""
    return " ".join(cell.split()) or f"column {position + 1}"


@lru_cache(256)
def _read_columns(cells: tuple[str, ...], renamings: Renamings) -> tuple[Column, ...]:
    """Return a column for each cell of a header row, with the name that `--column` gives it."""
    headers = [_display_header(cell, position) for position, cell in enumerate(cells)]
    new_names = _assign_new_names(headers, renamings)
    columns = []
    for position, cell in enumerate(cells):
        header = headers[position]
        new_name = new_names[position]
        name = normalize(cell) if new_name is None else _normalize_new_name(new_name)
        columns.append(Column(position, header, name, read_qualifiers(cell), new_name))
    return tuple(columns)


def _assign_new_names(headers: list[str], renamings: Renamings) -> list[str | None]:
    """Return the NAME that `--column HEADER=NAME` gives each column, or None if it gives none.

    HEADER may be a column's number, and its case and punctuation are ignored. But if a column has
    exactly that header, no similar column is affected: skipping `kWh-` does not skip `kWh+`.
    """
    exact = dict(renamings)
    loose = {normalize(header): name for header, name in renamings if header not in headers}
    new_names = []
    for position, header in enumerate(headers):
        by_number = loose.get(f"column{position + 1}")
        new_names.append(exact.get(header, loose.get(normalize(header), by_number)))
    return new_names


def _normalize_new_name(new_name: str) -> str:
    """Normalize a NAME of `--column`, which may end in a unit or a time zone in brackets."""
    name = normalize(new_name)
    qualifiers = read_qualifiers(new_name)
    if name in KNOWN_HEADERS or (qualifiers.unit is None and qualifiers.offset_minutes is None):
        return name
    return normalize(new_name.partition("(")[0])
