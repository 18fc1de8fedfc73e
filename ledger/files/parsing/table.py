"""A sheet that has been recognized as a table, and whose rows can be read as typed columns."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from ledger.diagnostics import Diagnostic, Notify
from ledger.errors import InvalidValue, LedgerError
from ledger.files.formats.sheets import Sheet
from ledger.files.layouts.fields import Layout
from ledger.files.layouts.header import locate
from ledger.files.layouts.shapes import detect_shape
from ledger.files.layouts.titles import check_titles
from ledger.files.layouts.units import describe_unexplained_remark
from ledger.files.options import ImportOptions
from ledger.files.parsing.cells import ChunkParser
from ledger.files.parsing.chunks import (
    CellChunk,
    TypedChunk,
    position_in_file,
    read_cell_chunks,
    read_small_files_together,
)
from ledger.files.parsing.data_rows import DataRowFilter
from ledger.files.parsing.dates import TableDates
from ledger.files.parsing.numbers import NumberCleaner
from ledger.files.parsing.problems import MAX_COLLECTED, MAX_LISTED, Problems
from ledger.files.parsing.unread_cells import SplitNumberCheck, UnreadColumns
from ledger.rules.arrays import Ints, Mask

# The fields of a message that a table may lack, with the columns that then give their values.
_CALCULATED_FROM = {
    "interval_end": ("clock",),
    "mwh": ("scheduled_mwh", "mw"),
    "delivered_kwh": ("received_kwh",),
    "received_kwh": ("delivered_kwh",),
    "buyer": ("buyer_participant",),
}


class Table:
    """A sheet with a known layout. Its rows can be read once.

    Creating one raises `NoTable` if the sheet has no header, `UnusedReport` if it is a report of
    IEMOP's that the ledger does not need, and LedgerError if its header could be misread.
    """

    def __init__(
        self, sheet: Sheet, layouts: tuple[Layout, ...], options: ImportOptions, notify: Notify
    ) -> None:
        """Recognise a sheet's layout from its header, and set up the checks of its rows."""
        self.name = sheet.name
        self.options = options
        self.shape = detect_shape(sheet, layouts, options)
        self.layout = self.shape.match.layout
        if not self.layout.from_operator:
            check_titles(self.shape)
        self.problems = Problems(self.shape.header)
        self.dates = TableDates(self.shape, options)
        self._cleaner = NumberCleaner(options.decimal, self.shape.header.row.delimiter)
        self._notify = notify
        self._notices: set[Diagnostic] = set()
        self._split_numbers = SplitNumberCheck(self.shape, self.problems)
        self._unread_columns = UnreadColumns(self.shape, options)
        data_positions = self._positions_that_show_data() | self._split_numbers.positions
        self._row_filter = DataRowFilter(self.shape, data_positions, options, self.problems)
        self._positions = data_positions | self._unread_columns.positions
        self._preloaded: list[CellChunk] = []

    @staticmethod
    def preload_small_files(tables: Iterable["Table"]) -> None:
        """Read and convert the cells of small CSV files with the same header together.

        No result changes. A month may be thousands of files, and a call of Polars costs more than
        a small file's rows.
        """
        batches = defaultdict(list)
        for table in tables:
            header = table.shape.header
            if header.sheet.whole_text and not header.wide_labels:
                batches[header.row.line, header.row.delimiter, *header.row.cells].append(table)
        for batch in batches.values():
            headers = [table.shape.header for table in batch]
            positions = {position for table in batch for position in table._positions}
            chunks = read_small_files_together(headers, positions)
            if chunks is None:
                continue
            # The chunks share their conversions, so this converts the columns of every file.
            chunks[0].convert_columns(batch[0].shape.match.matched)
            for table, chunk in zip(batch, chunks, strict=True):
                table._preloaded = [chunk]

    def read_chunks(self, max_rows: int | None = None) -> Iterator[TypedChunk]:
        """Yield the valid rows. After the last, raise LedgerError if any row had a problem."""
        _check_row_limit(self.shape.header.sheet.rows, max_rows)
        row_count = 0
        header = self.shape.header
        columns = self.shape.match.matched
        for cells in self._preloaded or read_cell_chunks(header, self._positions, columns):
            data = self._row_filter.keep_data_rows(cells)
            self._unread_columns.check(data)
            self._split_numbers.check(data)
            row_count += len(data)
            _check_row_limit(row_count, max_rows)
            typed = ChunkParser(data, self.shape, self._cleaner, self.dates, self.problems).parse()
            if len(typed):
                yield typed
            if len(self.problems) > MAX_LISTED:
                self.problems.raise_if_any()
        self._row_filter.finish(row_count, self.notify)
        self.dates.check_none_half_converted()
        self.problems.raise_if_any()
        self._unread_columns.finish(self.notify)
        self._notify_unexplained_remarks()
        self._notify_assumptions(row_count)

    def read_all(self, max_rows: int) -> TypedChunk | None:
        """Return every row at once, or None if the table has none."""
        chunks = list(self.read_chunks(max_rows))
        return TypedChunk.concatenate(chunks) if chunks else None

    def read_frames(self, max_rows: int | None = None) -> Iterator[pl.DataFrame]:
        """Yield what `read_chunks` does, as Polars frames with a column for each field."""
        return (chunk.to_frame() for chunk in self.read_chunks(max_rows))

    def header_of(self, field: str) -> str | None:
        """Return the file's header of the column that gives a field, if there is one."""
        return self.shape.header.header_at(self._position_of(field))

    def notify(self, notice: Diagnostic) -> None:
        """Pass a notice on, unless this table has given the same one before."""
        if notice not in self._notices:
            self._notices.add(notice)
            self._notify(notice)

    def add_problem(self, line: int, field: str | None, problem: Diagnostic) -> None:
        """Record a problem with a field in a row, or with the whole row if `field` is None."""
        position = self._position_of(field)
        if field and position is None:
            problem = problem.located(f"`{field}`", field=field)
        self.problems.add(line, position, problem)

    def reject_row(self, chunk: TypedChunk, row: int, field: str, problem: Diagnostic) -> None:
        """Record a problem with a field in the row at an index of a chunk."""
        position = position_in_file(chunk, row, self._position_of(field))
        self.problems.add(chunk.line[row], position, problem)

    def reject(self, chunk: TypedChunk, rows: Mask, field: str, problem: Diagnostic) -> None:
        """Record the same problem with a field in several rows of a chunk."""
        for row in np.flatnonzero(rows)[:MAX_COLLECTED].tolist():
            self.reject_row(chunk, row, field, problem)

    def refuse(self, chunk: TypedChunk, row: int, field: str, problem: Diagnostic) -> LedgerError:
        """Return the error for a problem with the whole table, naming a cell that shows it."""
        position = position_in_file(chunk, row, self._position_of(field))
        header = self.shape.header.header_at(position)
        return LedgerError(locate(problem, int(chunk.line[row]), header))

    def convert(
        self, chunk: TypedChunk, field: str, parse: Callable[[str], int], blank: int = 0
    ) -> Ints:
        """Turn a column of text into integers, parsing each distinct text once.

        An empty cell gives `blank`. Raises LedgerError if `parse` raises InvalidValue for any cell.
        """
        column = chunk.texts[field]
        numbers = []
        errors = {}
        for code, text in enumerate(column.texts):
            try:
                numbers.append(blank if text is None else parse(text))
            except InvalidValue as error:
                errors[code] = error.diagnostic
        if errors:
            for row in np.flatnonzero(np.isin(column.index, list(errors)))[:MAX_COLLECTED]:
                self.reject_row(chunk, row, field, errors[column.index[row]])
            self.problems.raise_if_any()
        return column.spread(numbers)

    def _position_of(self, field: str | None) -> int | None:
        """Return the position of the column from which a field's values come, if there is one."""
        fields = self.shape.match.by_field
        if field in fields:
            return fields[field].column.position
        for source in _CALCULATED_FROM.get(field or "", ()):
            if source in fields:
                return fields[source].column.position
        return None

    def _positions_that_show_data(self) -> set[int]:
        """Return the columns that are read, and those in which a total or `EOF` may stand."""
        header = self.shape.header
        positions = {header.columns[0].position, *self.shape.match.positions}
        if self.layout.from_operator:
            # `EOF` is in the column that the operator puts first, wherever that has been moved.
            positions |= {column.position for column in header.find("runtime")}
        return positions

    def _notify_unexplained_remarks(self) -> None:
        """Warn of each renamed header whose brackets may hold a unit or a zone that was ignored."""
        for field, column, *_ in self.shape.match.matched:
            if remark := describe_unexplained_remark(column, field, self.options.unit):
                warning = replace(remark, detail="The column was read without that text.")
                self.notify(locate(warning, self.shape.header.row.line, column.header))

    def _notify_assumptions(self, row_count: int) -> None:
        """Give notice of an empty table, and of dates or numbers that could be read another way."""
        if self.dates.is_order_assumed and not self.layout.from_operator:
            message = "the dates are read month first, as the operator writes them"
            hint = "if the day comes first, pass --dates day-first"
            self.notify(Diagnostic("assumed_month_first", message, hint=hint))
        if not row_count:
            message = f"the {self.layout.kind} table has no rows below its header"
            hint = "if it should have rows, check that this is the right file and sheet"
            self.notify(Diagnostic("empty_table", message, hint=hint))
        elif self._cleaner.assumed_point:
            message = "numbers such as 1.234 are read with a decimal point"
            hint = "if the point separates thousands, pass --decimal comma"
            self.notify(Diagnostic("assumed_decimal_point", message, hint=hint))


def _check_row_limit(row_count: int, max_rows: int | None) -> None:
    if max_rows is not None and row_count > max_rows:
        message = f"the table has over {max_rows:,} rows"
        hint = "split it into several files"
        raise LedgerError(Diagnostic("too_many_rows", message, "", hint, {"limit": max_rows}))
