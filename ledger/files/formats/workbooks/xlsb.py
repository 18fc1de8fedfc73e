"""Reads the cells of a binary .xlsb workbook. The records are specified in [MS-XLSB]."""

import struct
from collections.abc import Iterator
from enum import IntEnum

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.files.formats.workbooks import cell_text
from ledger.files.formats.workbooks.archive import WorkbookArchive
from ledger.files.formats.workbooks.grid import CellGrid, CellRange, WorkbookCells

# A sheet is refused if the rectangle from A1 to its last row and column has more cells than this.
MAX_SHEET_AREA = 10**8


class _RecordType(IntEnum):
    ROW = 0
    COMPRESSED_NUMBER = 2
    ERROR = 3
    BOOLEAN = 4
    NUMBER = 5
    TEXT = 6
    SHARED_TEXT = 7
    FORMULA_TEXT = 8
    FORMULA_NUMBER = 9
    FORMULA_BOOLEAN = 10
    FORMULA_ERROR = 11
    SHARED_STRING = 19
    NUMBER_FORMAT = 44
    STYLE = 47
    RICH_TEXT = 62
    END_OF_CELLS = 146
    WORKBOOK_PROPERTIES = 153
    SHEET = 156
    MERGED_RANGE = 176
    START_OF_CELL_STYLES = 617


_FORMULA_RECORDS = range(_RecordType.FORMULA_TEXT, _RecordType.FORMULA_ERROR + 1)
_CELL_RECORDS = {
    *range(_RecordType.COMPRESSED_NUMBER, _RecordType.FORMULA_ERROR + 1),
    _RecordType.RICH_TEXT,
}
# Some libraries write these cell records, which have no column. Skipping them would lose cells.
_SHORT_CELL_RECORDS = range(12, 19)
# A cell record starts with its column in four bytes and its style in three, and then flags.
_CELL_HEADER = struct.Struct("<II")
_STYLE_MASK = 0xFFFFFF
# A sheet record starts with its visibility and its id. The link id and the title follow.
_SHEET_HEADER = struct.Struct("<II")
_DATE_1904_FLAG = 1
_HUNDREDTHS_FLAG = 1
_INTEGER_FLAG = 2


def read_xlsb(archive: WorkbookArchive, workbook_path: str, cells: WorkbookCells) -> None:
    """Add the wanted worksheets of an .xlsb workbook to `cells`."""
    # Few programs other than Excel write this format, and Excel calculates before it saves.
    cells.calculation_state = "calculated"
    links = archive.read_links(workbook_path)
    records = list(_split_records(archive.read(workbook_path)))
    cells.uses_1904_dates = any(
        record_type == _RecordType.WORKBOOK_PROPERTIES and body[0] & _DATE_1904_FLAG
        for record_type, body in records
    )
    reader = _XlsbSheetReader(archive, workbook_path, cells.uses_1904_dates)
    for record_type, body in records:
        if record_type != _RecordType.SHEET:
            continue
        visibility, _ = _SHEET_HEADER.unpack_from(body)
        link_id, title_offset = _read_string(body, _SHEET_HEADER.size)
        title, _ = _read_string(body, title_offset)
        if links[link_id].kind != "worksheet":
            continue
        if grid := cells.start_sheet(title, is_visible=visibility == 0):
            reader.read_sheet(links[link_id].path, grid)
            _check_area(grid)


def _check_area(grid: CellGrid) -> None:
    """Refuse a sheet that has a cell very far from the rest, which is a sign of damage."""
    if not grid.lines:
        return
    last_line = grid.lines[-1]
    last_position = max(grid.columns)
    if last_line * (last_position + 1) > MAX_SHEET_AREA:
        corner = cell_text.name_cell(last_line, last_position)
        problem = Diagnostic(
            "distant_cell",
            f"the cells of the sheet {grid.title} reach as far as {corner}",
            hint="delete the stray cells outside the table, or save the table as CSV",
            values={"sheet": grid.title, "cell": corner},
        )
        raise LedgerError(problem)


def _split_records(part: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the body of each record in a part."""
    offset = 0
    while offset < len(part):
        record_type, offset = _read_variable_integer(part, offset)
        size, offset = _read_variable_integer(part, offset)
        if offset + size > len(part):
            raise ValueError("a record is incomplete")
        yield record_type, part[offset : offset + size]
        offset += size


def _read_variable_integer(data: bytes, offset: int) -> tuple[int, int]:
    """Return an integer of up to four bytes, and the offset after it.

    Each byte holds seven bits, lowest first. Its top bit says that another byte follows.
    """
    value = 0
    for shift in (0, 7, 14, 21):
        byte = data[offset]
        offset += 1
        value |= (byte & 0x7F) << shift
        if not byte & 0x80:
            break
    return value, offset


def _read_string(data: bytes, offset: int) -> tuple[str, int]:
    """Return a UTF-16 string that is preceded by its length, and the offset after it."""
    (length,) = struct.unpack_from("<I", data, offset)
    start = offset + struct.calcsize("<I")
    end = start + 2 * length
    return data[start:end].decode("utf-16-le"), end


def _read_compressed_number(data: bytes) -> float:
    """Decode an RkNumber: 30 bits of an integer or of a double, which may be in hundredths."""
    (bits,) = struct.unpack_from("<i", data)
    if bits & _INTEGER_FLAG:
        value = float(bits >> 2)
    else:
        high_bits = bits & ~(_INTEGER_FLAG | _HUNDREDTHS_FLAG)
        (value,) = struct.unpack("<d", struct.pack("<ii", 0, high_bits))
    return value / 100 if bits & _HUNDREDTHS_FLAG else value


def _read_number_formats(archive: WorkbookArchive, workbook_path: str) -> dict[int, str]:
    """Return the number format of each cell style, by the style's index."""
    path = archive.find_linked_part(workbook_path, "styles")
    if path is None:
        return {}
    custom_formats = {}
    formats: list[str] = []
    for record_type, body in _split_records(archive.read(path)):
        if record_type == _RecordType.NUMBER_FORMAT:
            (format_id,) = struct.unpack_from("<H", body)
            custom_formats[format_id], _ = _read_string(body, struct.calcsize("<H"))
        elif record_type == _RecordType.START_OF_CELL_STYLES:
            # The styles before this record are named styles, which cells do not refer to.
            formats = []
        elif record_type == _RecordType.STYLE:
            _parent_style, format_id = struct.unpack_from("<HH", body)
            formats.append(cell_text.look_up_format(format_id, custom_formats))
    return dict(enumerate(formats))


def _read_shared_strings(archive: WorkbookArchive, workbook_path: str) -> list[str]:
    """Return the texts that cells refer to by index. Each follows one byte of flags."""
    path = archive.find_linked_part(workbook_path, "sharedStrings")
    if path is None:
        return []
    return [
        cell_text.format_text(_read_string(body, offset=1)[0])
        for record_type, body in _split_records(archive.read(path))
        if record_type == _RecordType.SHARED_STRING
    ]


class _XlsbSheetReader:
    """Reads worksheets, using the strings and styles that the whole workbook shares."""

    def __init__(self, archive: WorkbookArchive, workbook_path: str, uses_1904_dates: bool) -> None:
        self._archive = archive
        self._uses_1904_dates = uses_1904_dates
        self._shared_strings = _read_shared_strings(archive, workbook_path)
        self._number_formats = _read_number_formats(archive, workbook_path)

    def read_sheet(self, path: str, grid: CellGrid) -> None:
        """Add a worksheet's cells and merged ranges to the grid."""
        records = _split_records(self._archive.read(path))
        line = 0
        for record_type, body in records:
            if record_type == _RecordType.END_OF_CELLS:
                break
            if record_type == _RecordType.ROW:
                line = struct.unpack_from("<I", body)[0] + 1
            elif record_type in _CELL_RECORDS:
                self._read_cell(record_type, body, line, grid)
            elif record_type in _SHORT_CELL_RECORDS:
                raise ValueError("it has cell records that [MS-XLSB] does not define")
        else:
            raise ValueError("a sheet is incomplete")
        for record_type, body in records:
            if record_type == _RecordType.MERGED_RANGE:
                top, bottom, left, right = struct.unpack_from("<4I", body)
                grid.merged_ranges.append(CellRange(top + 1, bottom + 1, left, right))

    def _read_cell(self, record_type: int, body: bytes, line: int, grid: CellGrid) -> None:
        """Decode a cell record as text, and add it to the grid as a value or a formula's result."""
        position, style_and_flags = _CELL_HEADER.unpack_from(body)
        style = style_and_flags & _STYLE_MASK
        value = self._read_value(record_type, body[_CELL_HEADER.size :])
        if isinstance(value, str):
            text = value
        else:
            number_format = self._number_formats.get(style, cell_text.GENERAL_FORMAT)
            text = cell_text.format_number(value, number_format, self._uses_1904_dates)
        if record_type in _FORMULA_RECORDS:
            grid.add_formula(line, position, text, is_zero=value == 0)
        else:
            grid.add_cell(line, position, text)

    def _read_value(self, record_type: int, data: bytes) -> float | str:
        """Return the number in a cell record, or its text for any other type of value."""
        match record_type:
            case _RecordType.COMPRESSED_NUMBER:
                return _read_compressed_number(data)
            case _RecordType.NUMBER | _RecordType.FORMULA_NUMBER:
                return float(struct.unpack_from("<d", data)[0])
            case _RecordType.ERROR | _RecordType.FORMULA_ERROR:
                return cell_text.format_error(data[0])
            case _RecordType.BOOLEAN | _RecordType.FORMULA_BOOLEAN:
                return str(bool(data[0]))
            case _RecordType.SHARED_TEXT:
                return self._shared_strings[int(struct.unpack_from("<I", data)[0])]
        # Rich text starts with one byte of flags.
        offset = 1 if record_type == _RecordType.RICH_TEXT else 0
        return cell_text.format_text(_read_string(data, offset)[0])
