"""The sheets of a workbook, as text cells.

Calamine reads every format, and quickly, but shows neither a cell's format nor its error: 5.5% is stored as
0.055, and 00123 as 123. So an .xlsx workbook that has such cells is read with openpyxl.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import lru_cache, partial
from itertools import chain, islice
from typing import Any, NamedTuple

import polars as pl
from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from ledger.errors import LedgerError
from ledger.files.formats.sheets import (
    DOUBTFUL_POINT,
    MAX_COLUMNS,
    TOP_ROWS,
    Heading,
    Sheet,
    frames_of,
)
from ledger.files.formats.sources import MAX_HELD, Source
from ledger.files.options import Notify

MAX_SHEET_ROWS, MAX_ROW_CELLS = 2**20, 2**14  # Excel's own limits
_MAX_AREA = 10**8  # calamine holds every cell up to the last row and column, empty or not
_SMALL_AREA, _SMALL_SHEET = 10**7, 16 * 2**20
_CELL = re.compile(rb"<(?:\w+:)?c[ />]")
_UNCALCULATED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
_TEXT_RESULT = re.compile(rb'<c [^>]*t="str"[^>]*>(?:<f[^>]*>[^<]*</f>)')
_TELLING_FORMAT = re.compile(rb'numFmtId="(?:9|10)"|formatCode="(?:[^"]*%|0+")')
_LITERALS = re.compile(r'"[^"]*"|[\\_*].')
_DOUBTFUL_POINT = re.compile(DOUBTFUL_POINT)

warnings.filterwarnings(
    "ignore", module="openpyxl"
)  # about styles and extensions, which hold no data

Cells = Iterator[tuple[int, Sequence[Any]]]  # each row's number and cells


class _Tab(NamedTuple):
    title: str
    visible: bool
    cells: Callable[[], Cells]
    text: Callable[[Any], str]


@contextmanager
def _damage() -> Iterator[None]:
    try:
        yield
    except (LedgerError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except PasswordError:
        raise LedgerError("the workbook has a password; save it with none") from None
    except (
        BaseException
    ) as error:  # neither library has one class for a malformed part, and calamine may panic
        raise LedgerError(
            f"the workbook cannot be read ({error!s:.200}); save it as .xlsx again"
        ) from None


def workbook_sheets(source: Source, only: str | None, notify: Notify) -> Iterator[Sheet]:
    with _damage():
        content = source.stream.read(MAX_HELD + 1)
        if len(content) > MAX_HELD:
            raise LedgerError(f"the workbook is over {MAX_HELD // 2**20} MiB; save it as CSV")
        is_xlsx, needs_formats = _look_inside(content)
        tabs = _with_formats(content) if is_xlsx and needs_formats else _without_formats(content)
    chosen = [tab for tab in tabs if only is None or tab.title.casefold() == only.casefold()]
    if not chosen:
        raise LedgerError(
            f"it has no sheet {only}; give --sheet one of {', '.join(t.title for t in tabs)}"
        )
    for tab in chosen:
        if only is None and not tab.visible:
            notify(f"the hidden sheet {tab.title} is passed over; --sheet reads it")
        else:
            name = f"{source.name} sheet {tab.title}" if len(tabs) > 1 else source.name
            yield _sheet(name, tab, hides_formats=needs_formats and not is_xlsx)


def _look_inside(content: bytes) -> tuple[bool, bool]:
    """Whether it is an ordinary .xlsx workbook, and whether calamine may miss something in it."""
    if not content.startswith(b"PK"):
        return False, True
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if any(part.file_size > MAX_HELD for part in archive.infolist()):
            raise LedgerError(f"a sheet unzips to over {MAX_HELD // 2**20} MiB; save it as CSV")
        names = archive.namelist()
        if "mimetype" in names or "xl/workbook.bin" in names:
            return False, True
        strict = (
            "xl/workbook.xml" in names
            and b"purl.oclc.org/ooxml/spreadsheetml" in archive.read("xl/workbook.xml")
        )
        needs_formats = "xl/styles.xml" not in names or bool(
            _TELLING_FORMAT.search(archive.read("xl/styles.xml"))
        )
        for sheet in (archive.read(name) for name in names if name.startswith("xl/worksheets/")):
            _check_sheet(sheet)
            area = _area(sheet)
            if strict and area > _MAX_AREA:
                raise LedgerError(
                    "its cells reach too far down and across; save it as an ordinary .xlsx"
                )
            needs_formats |= b't="e"' in sheet or area > _SMALL_AREA or len(sheet) > _SMALL_SHEET
    return not strict, needs_formats


def _check_sheet(sheet: bytes) -> None:
    rows = (row for row in sheet.split(b"row>") if len(row) > MAX_ROW_CELLS)
    if any(len(_CELL.findall(row)) > MAX_ROW_CELLS for row in rows):  # a row is held whole
        raise LedgerError(f"a row has over {MAX_ROW_CELLS:,} cells; save it again from Excel")
    # Such a cell would read as empty. Empty text is a result, though.
    if _UNCALCULATED.search(sheet) and _UNCALCULATED.search(_TEXT_RESULT.sub(b"", sheet)):
        raise LedgerError(
            "it has formulas that were never calculated; open it in Excel and save it"
        )


def _area(sheet: bytes) -> int:
    """At most how many cells lie within the sheet's last row and column, by the length of their names."""
    letters = next((n for n in (3, 2) if re.search(rb' r="[A-Z]{%d}' % n, sheet)), 1)
    if not re.search(rb' r="[A-Z]*[0-9]{5}', sheet):
        return int(26**letters * 10**4)
    digits = next((n for n in (8, 7, 6) if re.search(rb' r="[A-Z]*[0-9]{%d}' % n, sheet)), 5)
    return int(26**letters * (MAX_SHEET_ROWS if digits == 7 else 10**digits))


def _without_formats(content: bytes) -> list[_Tab]:
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))

    def cells(title: str) -> Cells:
        return enumerate(book.get_sheet_by_name(title).to_python(skip_empty_area=False), 1)

    return [
        _Tab(each.name, each.visible == SheetVisibleEnum.Visible, partial(cells, each.name), _text)
        for each in book.sheets_metadata
        if each.typ == SheetTypeEnum.WorkSheet
    ]


def _with_formats(content: bytes) -> list[_Tab]:
    import openpyxl  # type: ignore[import-untyped]  # slow to import

    def cells(sheet: Any) -> Cells:
        sheet.reset_dimensions()  # some programs state too small a range, which would hide rows
        return enumerate(sheet.iter_rows(), 1)

    book = openpyxl.load_workbook(
        io.BytesIO(content), read_only=True, data_only=True, keep_links=False
    )
    return [
        _Tab(sheet.title, sheet.sheet_state == "visible", partial(cells, sheet), _formatted)
        for sheet in book.worksheets
    ]


def _sheet(name: str, tab: _Tab, hides_formats: bool) -> Sheet:
    rows = _rows(tab)
    top = list(islice(rows, TOP_ROWS))

    def body(heading: Heading, positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        return frames_of((row for row in chain(top, rows) if row[0] > heading.line), positions)

    return Sheet(name, [Heading(*row) for row in top], body, tab.title, hides_formats=hides_formats)


def _rows(tab: _Tab) -> Iterator[tuple[int, list[str]]]:
    with _damage():
        for line, row in tab.cells():
            if line > MAX_SHEET_ROWS:
                raise LedgerError(f"the sheet has over {MAX_SHEET_ROWS:,} rows; save it as CSV")
            if any(cells := [*map(tab.text, row[: MAX_COLUMNS + 1])]):
                yield line, cells


@lru_cache(2**12, typed=True)
def _text(value: object) -> str:
    if isinstance(value, str):
        return f"{value} " if _DOUBTFUL_POINT.match(value) else value
    if isinstance(value, float | int) and not isinstance(value, bool):
        # Excel keeps 15 digits; any more are the noise of its binary arithmetic. Where 15 would not reach
        # the centavos, the cell is taken as stored.
        return repr(value).removesuffix(".0") if 10**13 <= abs(value) < 10**15 else f"{value:.15g}"
    if isinstance(
        value, datetime
    ):  # a time is a fraction of a day, so 10:05 may be held as 10:04:59.999
        return (value + timedelta(milliseconds=500)).isoformat(timespec="seconds")
    if isinstance(value, date):
        return f"{value}T00:00:00"
    if isinstance(value, time):
        value = timedelta(
            0, value.hour * 3600 + value.minute * 60 + value.second, value.microsecond
        )
    if isinstance(value, timedelta):
        minutes, seconds = divmod((value + timedelta(milliseconds=500)) // timedelta(seconds=1), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value)


def _formatted(cell: Any) -> str:
    text = _text(cell.value)
    if type(cell.value) not in (int, float):
        return text
    shown = cell.number_format
    if "%" in shown and "%" in _LITERALS.sub("", shown):
        return f"{Decimal(text).scaleb(2):f}%"
    return text.zfill(len(shown)) if text.isdigit() and not shown.strip("0") else text
