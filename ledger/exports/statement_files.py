"""A statement as CSV, Parquet or an Excel workbook, whole or for one participant."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import IO, Any

from msgspec.structs import asdict

from ledger.messages.display import csv_cell
from ledger.messages.statement import COLUMNS, Line, Statement, totals
from ledger.rules.money import Money

_EXCEL_DIGITS = 15


def _rows(lines: Iterable[Line]) -> list[list[Any]]:
    return [[getattr(line, name) for name in COLUMNS] for line in lines]


def write_csv(statement: Statement, file: IO[bytes]) -> None:
    text = io.StringIO()
    rows = ([csv_cell(cell) for cell in row] for row in _rows(statement.lines))
    csv.writer(text, lineterminator="\n").writerows([COLUMNS, *rows])
    file.write(text.getvalue().encode())


def write_parquet(statement: Statement, file: IO[bytes]) -> None:
    import polars as pl

    rows = [[*row[:-1], row[-1].decimal] for row in _rows(statement.lines)]
    schema = {name: pl.Decimal(38, 2) if name == "amount" else pl.String() for name in COLUMNS}
    about = {"period": statement.period, "run": statement.run, "seal": str(statement.seal or "")}
    pl.DataFrame(rows, schema, orient="row").write_parquet(file, metadata=about)


def write_workbook(statement: Statement, file: IO[bytes]) -> None:
    from xlsxwriter import Workbook

    summary: list[Sequence[object]] = [
        *((name, getattr(statement, name)) for name in ("period", "run", "date", "surplus")),
        *((f"pool {name}", amount) for name, amount in asdict(statement.pool).items()),
        ("seal", statement.seal),
        *(("note", note) for note in statement.notes),
    ]
    with Workbook(file, {"in_memory": True}) as book:
        book.set_properties({"title": f"{statement.run.capitalize()} statement of {statement.period}"})
        _sheet(book, "Lines", COLUMNS, _rows(statement.lines))
        _sheet(book, "Totals", ("billed_to", "total"), list(totals(statement.lines).items()))
        _sheet(book, "Summary", ("item", "value"), summary)
        if statement.deferred:
            _sheet(book, "Deferred", [*COLUMNS[:-1], "deferred"], _rows(statement.deferred))


def _sheet(book: Any, name: str, columns: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    sheet, text = book.add_worksheet(name), book.add_format({"num_format": "@"})
    pesos = book.add_format({"num_format": "#,##0.00;[Red]-#,##0.00"})
    sheet.write_row(0, 0, columns, book.add_format({"bold": True, "bottom": 1, "bg_color": "#EEF2F5"}))
    for y, row in enumerate(rows, 1):
        for x, cell in enumerate(row):
            if isinstance(cell, Money) and abs(cell.units) < 10**_EXCEL_DIGITS:  # more would lose centavos
                sheet.write_number(y, x, cell.decimal, pesos)
            elif str(cell).startswith("<r>"):  # XlsxWriter would take this for its own XML
                sheet.write_rich_string(y, x, "<", text, str(cell)[1:], text)
            elif cell is not None:
                sheet.write_string(y, x, str(cell), text)
    for x, column in enumerate(columns):
        longest = max(len(str(cell)) for cell in (column, *(row[x] for row in rows)))
        sheet.set_column(x, x, min(longest + 6, 80))  # room for separators and the filter's button
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, len(rows), len(columns) - 1)
    sheet.repeat_rows(0)
    sheet.fit_to_pages(1, 0)
