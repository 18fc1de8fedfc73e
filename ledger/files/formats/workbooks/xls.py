"""Reads the cells of an Excel 97-2003 workbook with xlrd. The records are specified in [MS-XLS]."""

import io
import struct
from collections.abc import Iterator
from typing import Any

import olefile
import xlrd

from ledger.errors import LedgerError
from ledger.files.formats.workbooks import cell_text
from ledger.files.formats.workbooks.grid import (
    PASSWORD_PROTECTED,
    CellGrid,
    CellRange,
    WorkbookCells,
)

# A newer workbook that has a password is wrapped in the container of .xls, in this stream.
_ENCRYPTED_STREAM = "EncryptedPackage"
# Excel 95 uses the second name.
_WORKBOOK_STREAMS = ("Workbook", "Book")

_RECORD_HEADER = struct.Struct("<HH")
_FORMULA_RECORD = 0x0006
_END_OF_SHEET_RECORD = 0x000A
_PASSWORD_RECORD = 0x002F
# This record names the calculation engine that last calculated the workbook.
_RECALCULATION_RECORD = 0x01C1


def read_xls(content: bytes, cells: WorkbookCells) -> None:
    """Add the wanted worksheets of an .xls workbook to `cells`."""
    stream = _read_workbook_stream(content)
    record_types = {record_type for record_type, _ in _split_records(stream, offset=0)}
    if _PASSWORD_RECORD in record_types:
        raise LedgerError(PASSWORD_PROTECTED)
    if _RECALCULATION_RECORD in record_types:
        cells.calculation_state = "calculated"
    book = xlrd.open_workbook(
        file_contents=stream, formatting_info=True, on_demand=True, ragged_rows=True
    )
    cells.uses_1904_dates = book.datemode == 1
    custom_formats = {key: entry.format_str for key, entry in book.format_map.items()}
    formats = [cell_text.look_up_format(xf.format_key, custom_formats) for xf in book.xf_list]
    for index in range(book.nsheets):
        sheet = book.sheet_by_index(index)
        if grid := cells.start_sheet(sheet.name, is_visible=sheet.visibility == 0):
            # xlrd gives a formula's result, and has no public way to tell that it is one.
            formulas = _find_formulas(stream, book._sh_abs_posn[index])
            _read_sheet(sheet, formats, formulas, grid)
        book.unload_sheet(index)


def _read_workbook_stream(content: bytes) -> bytes:
    """Return the workbook's records from their container. Raises LedgerError if it is encrypted.

    xlrd can open the container too, but it loops for ever if a chain of sectors is damaged.
    """
    with olefile.OleFileIO(io.BytesIO(content)) as container:
        if container.exists(_ENCRYPTED_STREAM):
            raise LedgerError(PASSWORD_PROTECTED)
        for name in _WORKBOOK_STREAMS:
            if container.exists(name):
                return bytes(container.openstream(name).read())
    raise ValueError("the file is an office document that holds no workbook")


def _split_records(stream: bytes, offset: int) -> Iterator[tuple[int, bytes]]:
    """Yield the type and body of each record, from an offset to the end of that sheet."""
    while True:
        record_type, size = _RECORD_HEADER.unpack_from(stream, offset)
        if record_type == _END_OF_SHEET_RECORD:
            return
        offset += _RECORD_HEADER.size
        yield record_type, stream[offset : offset + size]
        offset += size


def _find_formulas(stream: bytes, sheet_offset: int) -> set[tuple[int, ...]]:
    """Return the row and the column, both counted from 0, of each formula in a sheet."""
    return {
        struct.unpack_from("<HH", body)
        for record_type, body in _split_records(stream, sheet_offset)
        if record_type == _FORMULA_RECORD
    }


def _read_sheet(
    sheet: Any, number_formats: list[str], formulas: set[tuple[int, ...]], grid: CellGrid
) -> None:
    """Add the cells and merged ranges of an xlrd sheet to the grid."""
    uses_1904_dates = sheet.book.datemode == 1
    for row in range(sheet.nrows):
        for position, cell in enumerate(sheet.row(row)):
            text = _format_cell(cell, number_formats, uses_1904_dates)
            if (row, position) in formulas:
                grid.add_formula(row + 1, position, text, is_zero=cell.value == 0)
            else:
                grid.add_cell(row + 1, position, text)
    for top, row_after, left, column_after in sheet.merged_cells:
        grid.merged_ranges.append(CellRange(top + 1, row_after, left, column_after - 1))


def _format_cell(cell: Any, number_formats: list[str], uses_1904_dates: bool) -> str:
    """Return the text of an xlrd cell. `number_formats` has the format of each style."""
    if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
        return cell_text.format_number(cell.value, number_formats[cell.xf_index], uses_1904_dates)
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return cell_text.format_error(cell.value)
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return str(bool(cell.value))
    return cell_text.format_text(cell.value)
