"""Writes a statement's interval detail as CSV, Parquet or an Excel workbook."""

from typing import IO

import polars as pl
import polars.selectors as cs
from rvgsrust_xlsxwriter import Workbook, Worksheet

from ledger.audit.detail import DetailTable
from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.exports.statement_files import PRELIMINARY_PAGE_HEADER
from ledger.exports.workbooks import MAX_SHEET_ROWS, CellStyle, build_format, write_cell
from ledger.messages.display import FORMULA_START

_ISO_8601 = "%Y-%m-%dT%H:%M:%S%:z"
_HEADER_STYLE = CellStyle(bold=True, background="#EEF2F5", bottom_border_color="#000000")
_FIGURE_STYLE = CellStyle(number_format="#,##0.000000")
# Widths are in characters.
_NARROW_COLUMN = 16
_WIDE_COLUMN = 28
_WIDE_COLUMNS = ("interval_end", "term")
_ROWS_PER_BATCH = 50_000


class TooLargeForExcel(LedgerError):
    """The table has more rows than a worksheet can hold."""


def write_csv(table: DetailTable, file: IO[bytes]) -> None:
    """Write the rows as CSV in UTF-8. Text that would run as a formula gets an apostrophe."""
    rows = _scan_marked_rows(table).with_columns(cs.string().str.replace(FORMULA_START, "'$0"))
    rows.sink_csv(file, datetime_format=_ISO_8601)


def write_parquet(table: DetailTable, file: IO[bytes]) -> None:
    """Write the rows as Parquet, with the statement's period, run and seal as metadata."""
    statement = table.statement
    metadata = {"period": statement.period, "run": statement.run, "seal": str(statement.seal or "")}
    _scan_marked_rows(table).sink_parquet(file, compression="snappy", metadata=metadata)


def write_workbook(table: DetailTable, file: IO[bytes]) -> None:
    """Write the rows on one sheet, or raise TooLargeForExcel.

    The rows are not continued on a second sheet, because a sum of the first would then be wrong.
    """
    if table.row_count >= MAX_SHEET_ROWS:
        raise TooLargeForExcel(
            Diagnostic(
                "too_many_rows_for_excel",
                f"the detail has {table.row_count:,} rows, which do not fit on an Excel sheet",
                detail=f"A sheet holds a header and {MAX_SHEET_ROWS - 1:,} rows.",
                hint="choose CSV or Parquet, or a participant with fewer rows",
                values={"rows": table.row_count, "limit": MAX_SHEET_ROWS - 1},
            )
        )
    statement = table.statement
    workbook = Workbook()
    workbook.set_properties(title=f"Detail of the {statement.run} statement of {statement.period}")
    sheet = workbook.add_worksheet("Detail", constant_memory=True)
    rows = _scan_marked_rows(table)
    _write_header(sheet, rows.collect_schema(), table.row_count)
    if statement.run != "final":
        sheet.set_header(PRELIMINARY_PAGE_HEADER)
    next_row = 1
    for batch in _to_excel_values(rows).collect_batches(chunk_size=_ROWS_PER_BATCH):
        _write_batch(sheet, next_row, batch)
        next_row += batch.height
    file.write(workbook.save_to_buffer())


def _write_header(sheet: Worksheet, schema: pl.Schema, row_count: int) -> None:
    """Write a frozen header with filters, and set each column's width and number format."""
    for column, (name, dtype) in enumerate(schema.items()):
        write_cell(sheet, 0, column, name, _HEADER_STYLE)
        sheet.set_column_width(column, _WIDE_COLUMN if name in _WIDE_COLUMNS else _NARROW_COLUMN)
        if dtype.is_decimal():
            sheet.set_column_format(column, build_format(_FIGURE_STYLE))
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, row_count, len(schema) - 1)


def _to_excel_values(rows: pl.LazyFrame) -> pl.LazyFrame:
    """Convert times to text, since Excel has no time zones, and decimals to the nearest floats.

    Even an amount with more digits than Excel keeps becomes a number. As text it would be exact,
    but a sum would skip it.
    """
    return rows.with_columns(
        cs.datetime().dt.to_string(_ISO_8601),
        # A direct cast may miss the nearest float.
        cs.decimal().cast(pl.String).cast(pl.Float64),
    )


def _write_batch(sheet: Worksheet, first_row: int, batch: pl.DataFrame) -> None:
    """Write rows all at once, or cell by cell if the library could take some text for markup."""
    starts_with_tag = pl.any_horizontal(cs.string().str.starts_with("<"))
    if not batch.select(starts_with_tag.any()).item():
        sheet.write_dataframe(first_row, 0, batch, write_header=False)
        return
    for row, values in enumerate(batch.iter_rows(), start=first_row):
        for column, value in enumerate(values):
            style = _FIGURE_STYLE if isinstance(value, float) else CellStyle()
            write_cell(sheet, row, column, value, style)


def _scan_marked_rows(table: DetailTable) -> pl.LazyFrame:
    """Return the rows, with a first column `run` that marks them if they are preliminary."""
    if table.statement.run == "final":
        return table.scan()
    return table.scan().with_columns(run=pl.lit("PRELIMINARY")).select("run", pl.exclude("run"))


DETAIL_WRITERS = {"csv": write_csv, "parquet": write_parquet, "xlsx": write_workbook}
