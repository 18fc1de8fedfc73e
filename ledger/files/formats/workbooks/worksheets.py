"""Makes a sheet from each worksheet of a workbook, and fills in its merged cells."""

import re
import shlex
from bisect import bisect_right
from collections.abc import Collection, Iterator, Sequence

import polars as pl

from ledger.diagnostics import Diagnostic, Notify, with_place
from ledger.errors import LedgerError
from ledger.files.formats.isolation import DecoderFailure, call_isolated
from ledger.files.formats.sheets import (
    ERROR_CELL,
    MAX_COLUMNS,
    TOP_ROWS,
    TOTAL_PHRASE,
    Heading,
    Sheet,
    describe_error_cell,
)
from ledger.files.formats.sources import Source, read_into_memory
from ledger.files.formats.workbooks.cell_text import name_cell
from ledger.files.formats.workbooks.decoding import decode_workbook
from ledger.files.formats.workbooks.grid import CellGrid, CellRange, WorkbookCells

_ROWS_PER_FRAME = 50_000
_NUMBER = re.compile(r"\s*[-(]?[0-9][0-9,.]*(?:e[-+][0-9]+)?[)%]?\s*")


def read_workbook_sheets(source: Source, wanted_title: str | None, notify: Notify) -> list[Sheet]:
    """Return the worksheet with the wanted title, or else each visible one that has cells."""
    workbook = _decode_isolated(read_into_memory(source.stream), wanted_title)
    if wanted_title is not None and not workbook.grids:
        raise LedgerError(_describe_missing_sheet(wanted_title, workbook.titles))
    for title in workbook.skipped_hidden_titles:
        notify(_describe_hidden_sheet(title))
    has_several = len(workbook.titles) > 1
    sheets = []
    for grid in workbook.grids:
        notify_for_sheet = notify
        if has_several:
            notify_for_sheet = with_place(notify, f"sheet {grid.title}", sheet=grid.title)
        for warning in [*grid.warnings, *_find_distant_columns(grid)]:
            notify_for_sheet(warning)
        if headings := _read_top_rows(grid):
            sheet = Sheet(
                name=f"{source.name} sheet {grid.title}" if has_several else source.name,
                headings=headings,
                body=_WorksheetBody(grid, notify_for_sheet).read,
                sheet=grid.title,
                uses_1904_dates=workbook.uses_1904_dates,
            )
            sheets.append(sheet)
    return sheets


def _decode_isolated(content: bytes, wanted_title: str | None) -> WorkbookCells:
    """Decode a workbook in the helper process. Raises LedgerError if it is damaged."""
    try:
        return call_isolated(decode_workbook, content, wanted_title)
    except DecoderFailure as failure:
        problem = Diagnostic(
            "damaged_workbook",
            "the workbook is damaged or cannot be decoded",
            f"The decoder failed: {failure}.",
            "open the file in Excel or LibreOffice, and save it again as .xlsx or CSV",
        )
        raise LedgerError(problem) from None


def _describe_missing_sheet(wanted_title: str, titles: list[str]) -> Diagnostic:
    return Diagnostic(
        "sheet_not_found",
        f"the workbook has no sheet named {wanted_title}",
        f"Its sheets are: {', '.join(titles)}.",
        "give --sheet one of those names",
        {"sheet": wanted_title, "sheets": titles},
    )


def _describe_hidden_sheet(title: str) -> Diagnostic:
    return Diagnostic(
        "hidden_sheet_skipped",
        f"the hidden sheet {title} was skipped",
        hint=f"to read it, import the file again with --sheet {shlex.quote(title)}",
        values={"sheet": title},
    )


def _find_distant_columns(grid: CellGrid) -> list[Diagnostic]:
    """Return a warning if the sheet has cells to the right of the widest table that is allowed."""
    position = min((position for position in grid.columns if position > MAX_COLUMNS), default=0)
    if not position:
        return []
    column = name_cell(1, position).removesuffix("1")
    warning = Diagnostic(
        "distant_cells_skipped",
        f"the cells from column {column} onwards were skipped",
        f"Only the first {MAX_COLUMNS:,} columns of a sheet are read.",
        "if those cells are data, move them to a sheet of their own",
        {"column": column},
    )
    return [warning]


def _read_top_rows(grid: CellGrid) -> list[Heading]:
    """Return the first rows that have cells, among which the header will be looked for.

    A merged figure is repeated in each of its cells, so that every column that it covers is seen
    to hold figures. Merged text is not, because it may be a title or a header.
    """
    columns = {
        position: cells[:TOP_ROWS]
        for position, cells in grid.columns.items()
        if position <= MAX_COLUMNS
    }
    for merged in grid.merged_ranges:
        text = grid.text_at(merged.first_line, merged.first_position) or ""
        if _NUMBER.fullmatch(text) or ERROR_CELL.fullmatch(text):
            indexes = [index for index in grid.indexes_in(merged)[:TOP_ROWS] if index < TOP_ROWS]
            for position in _select_covered(columns, merged):
                for index in indexes:
                    columns[position][index] = text
    width = max(columns, default=-1) + 1
    headings = []
    for index, line in enumerate(grid.lines[:TOP_ROWS]):
        row = [""] * width
        for position, cells in columns.items():
            row[position] = cells[index] or ""
        if any(row):
            headings.append(Heading(line, row))
    return headings


def _select_covered(positions: Collection[int], merged: CellRange) -> list[int]:
    """Return those of the column positions that a merged range covers."""
    if len(merged.positions) < len(positions):
        return [position for position in merged.positions if position in positions]
    return [position for position in positions if position in merged.positions]


class _WorksheetBody:
    """Reads the rows below a header. A merged cell counts in each row and column that it covers."""

    def __init__(self, grid: CellGrid, notify: Notify) -> None:
        self._grid = grid
        self._notify = notify

    def read(self, heading: Heading, positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        """Yield frames of the row numbers and the cells at the positions, as `Sheet.body` does."""
        self._check_header(heading)
        self._fill_merged_cells(heading, set(positions))
        lines = self._grid.lines
        for start in range(bisect_right(lines, heading.line), len(lines), _ROWS_PER_FRAME):
            rows = slice(start, start + _ROWS_PER_FRAME)
            line_numbers = pl.Series("line", lines[rows], pl.Int64)
            empty_column = [None] * len(line_numbers)
            columns = [line_numbers]
            for position in positions:
                cells = self._grid.columns.get(position)
                texts = cells[rows] if cells else empty_column
                columns.append(pl.Series(str(position), texts, pl.String))
            yield pl.DataFrame(columns)

    def _check_header(self, heading: Heading) -> None:
        """Refuse a header that has an error in a cell, or one name for two columns of figures."""
        for position, text in enumerate(heading.cells):
            if problem := describe_error_cell(text):
                cell = name_cell(heading.line, position)
                raise LedgerError(problem.located(f"header {cell}", row=heading.line, cell=cell))
        for merged in self._grid.merged_ranges:
            if not merged.first_line <= heading.line <= merged.last_line:
                continue
            first_row = bisect_right(self._grid.lines, merged.last_line)
            for position in _select_covered(self._grid.columns, merged):
                if position == merged.first_position:
                    continue
                cells_below = filter(None, self._grid.columns[position][first_row:])
                if any(map(_NUMBER.fullmatch, cells_below)):
                    raise LedgerError(_describe_merged_header(merged))

    def _fill_merged_cells(self, heading: Heading, positions: set[int]) -> None:
        """Copy the value of each merged cell below the header into the cells that it covers.

        A cell that is merged across a column with no header is only drawn wider. So is the label
        of a row of totals.
        """
        named_positions = {position for position, text in enumerate(heading.cells) if text.strip()}
        wanted_positions = positions & named_positions
        repeated_figures = []
        for merged in self._grid.merged_ranges:
            text = self._grid.text_at(merged.first_line, merged.first_position)
            is_one_row = merged.first_line == merged.last_line
            is_total_label = is_one_row and TOTAL_PHRASE.fullmatch((text or "").strip())
            if merged.first_line <= heading.line or is_total_label:
                continue
            covered = _select_covered(wanted_positions, merged)
            filled_count = sum(self._fill_column(merged, position, text) for position in covered)
            if filled_count and _NUMBER.fullmatch(text or ""):
                repeated_figures.append(merged)
        if repeated_figures:
            self._notify(_describe_merged_figures(repeated_figures))

    def _fill_column(self, merged: CellRange, position: int, text: str | None) -> int:
        """Put the text in a merged range's cells of one column, and count those that were empty.

        Raises LedgerError if one of them hides a different value.
        """
        cells = self._grid.columns[position]
        filled_count = 0
        for index in self._grid.indexes_in(merged):
            if cells[index] is None:
                cells[index] = text
                filled_count += 1
            elif cells[index] != text:
                raise LedgerError(_describe_hidden_value(merged, self._grid.lines[index], position))
        return filled_count


def _describe_merged_header(merged: CellRange) -> Diagnostic:
    return Diagnostic(
        "merged_header",
        f"the merged header {merged} covers several columns that have their own figures",
        hint="unmerge the cells, and give each column its own header",
        values={"row": merged.first_line, "cells": str(merged)},
    )


def _describe_hidden_value(merged: CellRange, line: int, position: int) -> Diagnostic:
    cell = name_cell(line, position)
    return Diagnostic(
        "merged_cell_hides_value",
        f"the merged cell {merged} hides a different value in {cell}",
        hint="unmerge the cells, and put the right value in each",
        values={"row": line, "cell": cell, "cells": str(merged)},
    )


def _describe_merged_figures(ranges: list[CellRange]) -> Diagnostic:
    return Diagnostic(
        "merged_figure_repeated",
        "a figure in a merged cell counts in full for each row and column that it covers",
        f"The first of {len(ranges):,} is in {min(ranges)}.",
        "if such a figure is a total, unmerge the cells and put each one's share in it",
        {"cells": str(min(ranges)), "count": len(ranges)},
    )
