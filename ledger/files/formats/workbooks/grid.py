"""The text cells of a workbook, as the reader of each format collects them."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.files.formats.sheets import RECALCULATE_HINT, UNCALCULATED
from ledger.files.formats.workbooks.cell_text import name_cell

# These two are Excel's own limits.
MAX_SHEET_ROWS = 2**20
MAX_SHEET_COLUMNS = 2**14
# For all the sheets that are read from a workbook: the rows in use times the columns in use.
MAX_WORKBOOK_CELLS = 25_000_000
# A small file can put one long text in every cell, since cells may share it.
MAX_SHEET_CHARACTERS = 2**28

PASSWORD_PROTECTED = Diagnostic(
    "password_protected",
    "the workbook is protected by a password",
    hint="open it with the password, and save a copy that has none",
)

# What a file says about its formulas: that a spreadsheet calculated them, that they are still to
# be calculated, or nothing.
CalculationState = Literal["calculated", "pending", "unknown"]


class CellRange(NamedTuple):
    """A rectangle of cells, including its last row and column. Lines count from 1, and column
    positions from 0."""

    first_line: int
    last_line: int
    first_position: int
    last_position: int

    @property
    def positions(self) -> range:
        return range(self.first_position, self.last_position + 1)

    def contains(self, line: int, position: int) -> bool:
        return self.first_line <= line <= self.last_line and position in self.positions

    def __str__(self) -> str:
        first = name_cell(self.first_line, self.first_position)
        return f"{first}:{name_cell(self.last_line, self.last_position)}"


@dataclass
class CellGrid:
    """The cells of one worksheet. Only rows and columns that have a value take up memory.

    Attributes:
        max_cells: The limit on the rows in use times the columns in use.
        lines: The number of each row in use, in ascending order.
        columns: For the position of each column in use, a text or None for each of `lines`.
        warnings: What `finish` found doubtful.
    """

    title: str
    max_cells: int
    lines: list[int] = field(default_factory=list)
    columns: dict[int, list[str | None]] = field(default_factory=dict)
    merged_ranges: list[CellRange] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)
    # The line and position of each formula that has no result, or one that may be a placeholder.
    _missing_results: list[tuple[int, int]] = field(default_factory=list)
    _doubtful_results: list[tuple[int, int]] = field(default_factory=list)
    _has_real_result: bool = False

    @property
    def cell_count(self) -> int:
        return len(self.lines) * len(self.columns)

    def add_cell(self, line: int, position: int, text: str) -> None:
        """Store a cell's text, unless it is empty. Rows must be added in ascending order."""
        if text:
            self._store(line, position, text)

    def add_formula(self, line: int, position: int, result: str | None, is_zero: bool) -> None:
        """Store the result that was saved with a formula, which is None if there was none.

        A library that writes workbooks cannot calculate, and saves zero or empty text instead.
        `finish` decides whether such results are real.
        """
        if result is None:
            self._missing_results.append((line, position))
        elif is_zero or not result:
            self._doubtful_results.append((line, position))
        else:
            self._has_real_result = True
        self._store(line, position, result or None)

    def _store(self, line: int, position: int, text: str | None) -> None:
        """Put a text in the last row, first adding the row or the column if it is new."""
        if not self.lines or line != self.lines[-1]:
            self._add_row(line)
        if position not in self.columns:
            self._add_column(position)
        self.columns[position][-1] = text

    def _add_row(self, line: int) -> None:
        """Start an empty row with this row number. Rows must come in order and within the limit."""
        if line > MAX_SHEET_ROWS:
            raise self._too_large(f"A sheet may have {MAX_SHEET_ROWS:,} rows.")
        if line < (self.lines[-1] if self.lines else 1):
            raise ValueError(f"row {line} is out of order")
        self.lines.append(line)
        self.check_cell_count(self.cell_count)
        for column in self.columns.values():
            column.append(None)

    def _add_column(self, position: int) -> None:
        self.check_position(position)
        self.columns[position] = [None] * len(self.lines)
        self.check_cell_count(self.cell_count)

    def check_position(self, position: int) -> None:
        """Raise LedgerError for a column beyond the last that a spreadsheet can have."""
        if position >= MAX_SHEET_COLUMNS:
            raise self._too_large(f"A row may have {MAX_SHEET_COLUMNS:,} cells.")

    def check_cell_count(self, count: int) -> None:
        """Raise LedgerError if this many cells are more than the sheet may hold."""
        if count > self.max_cells:
            raise self._too_large(f"A workbook may have {MAX_WORKBOOK_CELLS:,} cells in all.")

    def _too_large(self, limit: str) -> LedgerError:
        message = f"the sheet {self.title} is too large"
        hint = "save the table as CSV, and import that file"
        return LedgerError(
            Diagnostic("workbook_too_large", message, limit, hint, {"sheet": self.title})
        )

    def finish(self, state: CalculationState) -> None:
        """Check the sheet's size, and mark each formula without a real result as uncalculated."""
        self._check_filled_size()
        all_doubtful = bool(self._doubtful_results) and not self._has_real_result
        uncalculated = self._missing_results
        if state == "pending" or (state == "unknown" and all_doubtful):
            uncalculated = uncalculated + self._doubtful_results
        elif all_doubtful:
            # LibreOffice saves placeholders as results, unless it is told to recalculate.
            self.warnings.append(_describe_zero_results(self._doubtful_results))
        for line, position in uncalculated:
            self.columns[position][bisect_left(self.lines, line)] = UNCALCULATED
        if uncalculated:
            self.warnings.append(_describe_uncalculated(uncalculated))
        self._missing_results = []
        self._doubtful_results = []

    def _check_filled_size(self) -> None:
        """Raise LedgerError if the sheet has too much in it once its merged cells are filled."""
        characters = sum(sum(map(len, filter(None, cells))) for cells in self.columns.values())
        merged_cell_count = 0
        for merged in self.merged_ranges:
            width = min(len(merged.positions), len(self.columns))
            area = len(self.indexes_in(merged)) * width
            merged_cell_count += area
            characters += area * len(self.text_at(merged.first_line, merged.first_position) or "")
        # Ranges that overlap could otherwise take any amount of time to fill.
        self.check_cell_count(merged_cell_count)
        if characters > MAX_SHEET_CHARACTERS:
            raise self._too_large(f"A sheet may have {MAX_SHEET_CHARACTERS:,} characters of text.")

    def indexes_in(self, cells: CellRange) -> range:
        """Return the indexes into `lines` of the rows in use that a range covers."""
        start = bisect_left(self.lines, cells.first_line)
        return range(start, bisect_right(self.lines, cells.last_line))

    def text_at(self, line: int, position: int) -> str | None:
        """Return the text of the cell at a row number and a column position, or None if empty."""
        index = bisect_left(self.lines, line)
        if position in self.columns and self.lines[index : index + 1] == [line]:
            return self.columns[position][index]
        return None


def _describe_uncalculated(cells: list[tuple[int, int]]) -> Diagnostic:
    first = name_cell(*min(cells))
    return Diagnostic(
        "uncalculated_formulas",
        "the sheet has formulas that were never calculated",
        f"The first of {len(cells):,} is in {first}. A table that needs one of them is refused.",
        RECALCULATE_HINT,
        {"cell": first, "count": len(cells)},
    )


def _describe_zero_results(cells: list[tuple[int, int]]) -> Diagnostic:
    first = name_cell(*min(cells))
    return Diagnostic(
        "formulas_all_zero",
        "every formula in the sheet gives zero or nothing, so they may not have been calculated",
        f"The first of {len(cells):,} is in {first}. The saved results were used.",
        f"if those results are wrong, {RECALCULATE_HINT}",
        {"cell": first, "count": len(cells)},
    )


@dataclass
class WorkbookCells:
    """Collects the worksheets to be read: the one that is named, or else all that are visible."""

    wanted_title: str | None
    uses_1904_dates: bool = False
    calculation_state: CalculationState = "unknown"
    titles: list[str] = field(default_factory=list)
    skipped_hidden_titles: list[str] = field(default_factory=list)
    grids: list[CellGrid] = field(default_factory=list)

    def start_sheet(self, title: str, is_visible: bool) -> CellGrid | None:
        """Record a worksheet, and return the grid for its cells, or None if it is not wanted."""
        self.titles.append(title)
        if self.wanted_title is None and not is_visible:
            self.skipped_hidden_titles.append(title)
            return None
        if self.wanted_title is not None and title.casefold() != self.wanted_title.casefold():
            return None
        cells_left = MAX_WORKBOOK_CELLS - sum(grid.cell_count for grid in self.grids)
        self.grids.append(CellGrid(title, cells_left))
        return self.grids[-1]
