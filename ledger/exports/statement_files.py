"""A statement as CSV, Parquet or an Excel workbook, whole or for one participant."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import IO, Any

from msgspec.structs import asdict

from ledger.exports.cells import write_cell
from ledger.messages.display import csv_cell
from ledger.messages.statement import COLUMNS, Line, Statement, totals
from ledger.rules.money import Money

PRELIMINARY = "PRELIMINARY: not for invoicing or payment"
Table = tuple[Sequence[str], list[Sequence[Any]]]


def _table(statement: Statement, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    """Each row of a preliminary statement says so, since rows get copied without their file's name."""
    if statement.run == "final":
        return columns, list(rows)
    return ("run", *columns), [("PRELIMINARY", *row) for row in rows]


def _rows(lines: Iterable[Line]) -> list[list[Any]]:
    return [[getattr(line, name) for name in COLUMNS] for line in lines]


def write_csv(statement: Statement, file: IO[bytes]) -> None:
    text = io.StringIO()
    columns, rows = _table(statement, COLUMNS, _rows(statement.lines))
    csv.writer(text, lineterminator="\n").writerows(
        [columns, *(map(csv_cell, row) for row in rows)]
    )
    file.write(text.getvalue().encode())


def write_parquet(statement: Statement, file: IO[bytes]) -> None:
    import polars as pl

    columns, rows = _table(statement, COLUMNS, _rows(statement.lines))
    rows = [[*row[:-1], row[-1].decimal] for row in rows]
    schema = {name: pl.Decimal(38, 2) if name == "amount" else pl.String() for name in columns}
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
        book.set_properties(
            {"title": f"{statement.run.capitalize()} statement of {statement.period}"}
        )
        _sheet(book, "Lines", *_table(statement, COLUMNS, _rows(statement.lines)))
        _sheet(
            book,
            "Totals",
            *_table(statement, ("billed_to", "total"), totals(statement.lines).items()),
        )
        _sheet(book, "Summary", ("item", "value"), summary)
        if statement.deferred:
            _sheet(
                book,
                "Deferred",
                *_table(statement, [*COLUMNS[:-1], "deferred"], _rows(statement.deferred)),
            )
        if statement.run != "final":
            for sheet in book.worksheets():
                sheet.set_header(f"&C&B{PRELIMINARY}")


def _sheet(book: Any, name: str, columns: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    sheet, text = book.add_worksheet(name), book.add_format({"num_format": "@"})
    pesos = book.add_format({"num_format": "#,##0.00;[Red]-#,##0.00"})
    sheet.write_row(
        0, 0, columns, book.add_format({"bold": True, "bottom": 1, "bg_color": "#EEF2F5"})
    )
    for y, row in enumerate(rows, 1):
        for x, cell in enumerate(row):
            if isinstance(cell, Money):
                write_cell(sheet, y, x, cell, pesos)
            elif cell is not None:
                write_cell(sheet, y, x, str(cell), text)
    for x, column in enumerate(columns):
        longest = max(len(str(cell)) for cell in (column, *(row[x] for row in rows)))
        sheet.set_column(x, x, min(longest + 6, 80))  # room for separators and the filter's button
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, len(rows), len(columns) - 1)
    sheet.repeat_rows(0)
    sheet.fit_to_pages(1, 0)
