"""Writes a statement as CSV, Parquet or an Excel workbook."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import IO, NamedTuple

from msgspec.structs import asdict
from rvgsrust_xlsxwriter import Workbook, Worksheet

from ledger.exports.workbooks import CellStyle, write_cell
from ledger.messages.display import csv_cell
from ledger.messages.statement import COLUMNS, Line, Statement, totals
from ledger.rules.money import Money

PRELIMINARY = "PRELIMINARY: not for invoicing or payment"
# In a sheet's printed header, &C centres the text and &B makes it bold.
PRELIMINARY_PAGE_HEADER = f"&C&B{PRELIMINARY}"

_PARQUET_DECIMAL_DIGITS = 38
_HEADER_STYLE = CellStyle(bold=True, background="#EEF2F5", bottom_border_color="#000000")
_TEXT_STYLE = CellStyle(number_format="@")
_MONEY_STYLE = CellStyle(number_format="#,##0.00;[Red]-#,##0.00")
# Widths are in characters. The padding is room for thousands separators and the filter's button.
_COLUMN_PADDING = 6
_MAX_COLUMN_WIDTH = 80


class ExportTable(NamedTuple):
    columns: Sequence[str]
    rows: list[Sequence[object]]


def write_csv(statement: Statement, file: IO[bytes]) -> None:
    """Write the statement's lines as CSV in UTF-8."""
    table = _tabulate_lines(statement, statement.lines)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table.columns)
    writer.writerows(map(csv_cell, row) for row in table.rows)
    file.write(text.getvalue().encode())


def write_parquet(statement: Statement, file: IO[bytes]) -> None:
    """Write the statement's lines as Parquet, with its period, run and seal as metadata."""
    import polars as pl  # Only this format needs it, and it is slow to import.

    table = _tabulate_lines(statement, statement.lines)
    rows = [
        [cell.decimal if isinstance(cell, Money) else cell for cell in row] for row in table.rows
    ]
    schema: dict[str, pl.DataType] = {column: pl.String() for column in table.columns}
    schema["amount"] = pl.Decimal(_PARQUET_DECIMAL_DIGITS, Money.PLACES)
    metadata = {"period": statement.period, "run": statement.run, "seal": str(statement.seal or "")}
    pl.DataFrame(rows, schema, orient="row").write_parquet(file, metadata=metadata)


def write_workbook(statement: Statement, file: IO[bytes]) -> None:
    """Write sheets for the statement's lines, its totals, a summary and any deferred lines."""
    totals_table = ExportTable(("billed_to", "total"), list(totals(statement.lines).items()))
    tables = {
        "Lines": _tabulate_lines(statement, statement.lines),
        "Totals": _mark_if_preliminary(statement, totals_table),
        "Summary": _tabulate_summary(statement),
    }
    if statement.deferred:
        tables["Deferred"] = _tabulate_lines(statement, statement.deferred, "deferred")
    workbook = Workbook()
    workbook.set_properties(title=f"{statement.run.capitalize()} statement of {statement.period}")
    for name, table in tables.items():
        sheet = workbook.add_worksheet(name)
        _fill_sheet(sheet, table)
        if statement.run != "final":
            sheet.set_header(PRELIMINARY_PAGE_HEADER)
    file.write(workbook.save_to_buffer())


def _tabulate_lines(
    statement: Statement, lines: Iterable[Line], amount_column: str = "amount"
) -> ExportTable:
    """Return a table with a row for each line. `amount_column` is the header of the amounts."""
    columns = [amount_column if column == "amount" else column for column in COLUMNS]
    table = ExportTable(columns, [[getattr(line, column) for column in COLUMNS] for line in lines])
    return _mark_if_preliminary(statement, table)


def _mark_if_preliminary(statement: Statement, table: ExportTable) -> ExportTable:
    """Mark each row of a preliminary statement, since rows get copied without their file's name."""
    if statement.run == "final":
        return table
    return ExportTable(("run", *table.columns), [("PRELIMINARY", *row) for row in table.rows])


def _tabulate_summary(statement: Statement) -> ExportTable:
    """Return the statement's particulars, the pool's movement and the notes, as items."""
    rows: list[Sequence[object]] = [
        ("period", statement.period),
        ("run", statement.run),
        ("date", statement.date),
        ("surplus", statement.surplus),
    ]
    rows += [(f"pool {name}", amount) for name, amount in asdict(statement.pool).items()]
    rows.append(("seal", statement.seal))
    rows += [("note", note) for note in statement.notes]
    return ExportTable(("item", "value"), rows)


def _fill_sheet(sheet: Worksheet, table: ExportTable) -> None:
    """Write a table under a frozen header with filters, and fit it to the width of a page."""
    for column, header in enumerate(table.columns):
        write_cell(sheet, 0, column, header, _HEADER_STYLE)
        cells = [row[column] for row in table.rows]
        for row, cell in enumerate(cells, start=1):
            if isinstance(cell, Money):
                write_cell(sheet, row, column, cell, _MONEY_STYLE)
            elif cell is not None:
                write_cell(sheet, row, column, str(cell), _TEXT_STYLE)
        longest = max(len(str(cell)) for cell in (header, *cells))
        sheet.set_column_width(column, min(longest + _COLUMN_PADDING, _MAX_COLUMN_WIDTH))
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, len(table.rows), len(table.columns) - 1)
    sheet.set_repeat_rows(0, 0)
    sheet.set_print_fit_to_pages(width=1, height=0)
