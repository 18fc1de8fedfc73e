"""The sheets of an Excel workbook as grids of text cells.

It is read with openpyxl because that shows a cell's format: 5.5% is stored as 0.055, and 00123 as 123.
"""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import chain, islice
from typing import Any

import openpyxl  # type: ignore[import-untyped]
import polars as pl

from ledger.errors import LedgerError
from ledger.files.options import Notify
from ledger.files.sheets import MAX_COLUMNS, TOP_ROWS, Heading, Sheet, frames_of
from ledger.files.sources import MAX_HELD, Source

MAX_SHEET_ROWS, MAX_ROW_CELLS = 2**20, 2**14  # Excel's own limits
_CELL = re.compile(rb"<(?:\w+:)?c[ />]")
_UNCALCULATED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
_TEXT_RESULT = re.compile(rb'<c [^>]*t="str"[^>]*>(?:<f[^>]*>[^<]*</f>)')
_LITERALS = re.compile(r'"[^"]*"|[\\_*].')

warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which hold no data


@contextmanager
def _damage() -> Iterator[None]:
    try:
        yield
    except LedgerError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for a malformed part
        raise LedgerError(f"the workbook cannot be read ({error!s:.200}); save it again as .xlsx") from None


def workbook_sheets(source: Source, only: str | None, notify: Notify) -> Iterator[Sheet]:
    with _damage():
        _check_parts(source)
        book = openpyxl.load_workbook(source.stream, read_only=True, data_only=True, keep_links=False)
    sheets = [sheet for sheet in book.worksheets if only is None or sheet.title.casefold() == only.casefold()]
    if not sheets:
        raise LedgerError(f"it has no sheet {only}; give --sheet one of {', '.join(book.sheetnames)}")
    for sheet in sheets:
        if only is None and sheet.sheet_state != "visible":
            notify(f"the hidden sheet {sheet.title} is passed over; --sheet reads it")
        else:
            yield _grid(
                f"{source.name} sheet {sheet.title}" if len(book.worksheets) > 1 else source.name, sheet
            )


def _check_parts(source: Source) -> None:
    with zipfile.ZipFile(source.stream) as archive:
        for part in archive.infolist():
            if part.file_size > MAX_HELD:
                raise LedgerError(f"a sheet unzips to over {MAX_HELD // 2**20} MiB; save it as CSV")
            if not part.filename.startswith("xl/worksheets/"):
                continue
            content = archive.read(part)
            rows = (row for row in content.split(b"row>") if len(row) > MAX_ROW_CELLS)
            if any(len(_CELL.findall(row)) > MAX_ROW_CELLS for row in rows):  # openpyxl holds a row whole
                raise LedgerError(f"a row has over {MAX_ROW_CELLS:,} cells; save it again from Excel")
            # Such a cell would read as empty. Empty text is a result, though.
            if _UNCALCULATED.search(content) and _UNCALCULATED.search(_TEXT_RESULT.sub(b"", content)):
                raise LedgerError("it has formulas that were never calculated; open it in Excel and save it")


def _grid(name: str, sheet: Any) -> Sheet:
    rows = _rows(sheet)
    top = list(islice(rows, TOP_ROWS))

    def body(heading: Heading, positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        return frames_of((row for row in chain(top, rows) if row[0] > heading.line), positions)

    return Sheet(name, [Heading(*row) for row in top], body, sheet.title)


def _rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # some programs state too small a range, which would hide rows
    with _damage():
        for line, row in enumerate(sheet.iter_rows(), 1):
            if line > MAX_SHEET_ROWS:
                raise LedgerError(f"the sheet has over {MAX_SHEET_ROWS:,} rows; save it as CSV")
            if any(cells := [_text(cell) for cell in row[: MAX_COLUMNS + 1]]):
                yield line, cells


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime):  # a time is a fraction of a day, so 10:05 may be held as 10:04:59.999
        return (value + timedelta(milliseconds=500)).isoformat(timespec="seconds")
    if type(value) not in (int, float):
        return str(value)
    # Excel keeps 15 digits; any more are the noise of its binary arithmetic. Where 15 would not reach
    # the centavos, the cell is taken as stored.
    text = repr(value).removesuffix(".0") if 10**13 <= abs(value) < 10**15 else f"{value:.15g}"
    shown = cell.number_format
    if "%" in shown and "%" in _LITERALS.sub("", shown):
        return f"{Decimal(text).scaleb(2):f}%"
    return text.zfill(len(shown)) if text.isdigit() and not shown.strip("0") else text
