"""Reads the cells of an OpenDocument spreadsheet (.ods)."""

import re
from typing import NamedTuple
from xml.etree.ElementTree import Element, iterparse

from ledger.errors import LedgerError
from ledger.files.formats.sheets import ERROR_CELL
from ledger.files.formats.workbooks import cell_text
from ledger.files.formats.workbooks.archive import WorkbookArchive
from ledger.files.formats.workbooks.grid import (
    PASSWORD_PROTECTED,
    CellGrid,
    CellRange,
    WorkbookCells,
)

_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_STYLE = "{urn:oasis:names:tc:opendocument:xmlns:style:1.0}"
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"
_LIBREOFFICE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"

_MANIFEST = "META-INF/manifest.xml"
_METADATA = "meta.xml"
_CALCULATING_PROGRAM = re.compile(rb"generator>[^<]*(?:Libre|Open|Microsoft|Collabora ?)Office")
_LIBREOFFICE_ERROR = re.compile(r"Err:\d{3}")
_HOURS_PER_DAY = 24


class _OdsCell(NamedTuple):
    """A cell that has a value or a formula, or is merged. `text` is None if it has no value."""

    position: int
    text: str | None
    is_formula: bool
    is_zero: bool


def read_ods(archive: WorkbookArchive, cells: WorkbookCells) -> None:
    """Add the wanted sheets of an OpenDocument spreadsheet to `cells`."""
    if _MANIFEST in archive and b"encryption-data" in archive.read(_MANIFEST):
        raise LedgerError(PASSWORD_PROTECTED)
    if _METADATA in archive and _CALCULATING_PROGRAM.search(archive.read(_METADATA)):
        cells.calculation_state = "calculated"
    reader = _OdsContentReader(cells)
    with archive.open("content.xml") as content:
        for event, element in iterparse(content, events=("start", "end")):
            if event == "end":
                reader.read_element(element)
            elif element.tag == _TABLE + "table":
                reader.start_table(element)


class _OdsContentReader:
    """Follows the elements of content.xml, which holds every sheet, in document order."""

    def __init__(self, cells: WorkbookCells) -> None:
        self._cells = cells
        self._hidden_styles: set[str | None] = set()
        self._grid: CellGrid | None = None
        self._next_line = 1

    def start_table(self, table: Element) -> None:
        """Direct the rows that follow to a new sheet. A table without a name is only a cache."""
        title = table.get(_TABLE + "name")
        is_visible = table.get(_TABLE + "style-name") not in self._hidden_styles
        self._grid = None if title is None else self._cells.start_sheet(title, is_visible)
        self._next_line = 1

    def read_element(self, element: Element) -> None:
        """Use a complete element if it is a row, a sheet's style or the date system."""
        if element.tag == _TABLE + "table-row":
            if self._grid:
                self._read_row(element, self._grid)
            element.clear()
        elif element.tag == _STYLE + "style":
            properties = element.find(_STYLE + "table-properties")
            if properties is not None and properties.get(_TABLE + "display") == "false":
                self._hidden_styles.add(element.get(_STYLE + "name", ""))
        elif element.tag == _TABLE + "null-date":
            self._cells.uses_1904_dates = element.get(_TABLE + "date-value", "").startswith("1904")

    def _read_row(self, row: Element, grid: CellGrid) -> None:
        """Add a row to the grid as many times as it is repeated."""
        first_line = self._next_line
        self._next_line += int(row.get(_TABLE + "number-rows-repeated", 1))
        cells, spans = self._read_cells(row, grid)
        if not cells:
            return
        grid.check_cell_count((self._next_line - first_line) * len(cells))
        for line in range(first_line, self._next_line):
            for cell in cells:
                if cell.is_formula:
                    grid.add_formula(line, cell.position, cell.text, cell.is_zero)
                else:
                    grid.add_cell(line, cell.position, cell.text or "")
            grid.merged_ranges += [
                span._replace(first_line=line, last_line=line + span.last_line) for span in spans
            ]

    def _read_cells(self, row: Element, grid: CellGrid) -> tuple[list[_OdsCell], list[CellRange]]:
        """Return a row's cells, and the merged ranges that start in it as if it were line 0."""
        cells = []
        spans = []
        next_position = 0
        for element in row:
            first_position = next_position
            next_position += int(element.get(_TABLE + "number-columns-repeated", 1))
            text = _format_cell(element, self._cells.uses_1904_dates)
            is_formula = _TABLE + "formula" in element.attrib
            extra_rows = int(element.get(_TABLE + "number-rows-spanned", 1)) - 1
            extra_columns = int(element.get(_TABLE + "number-columns-spanned", 1)) - 1
            is_merged = extra_rows > 0 or extra_columns > 0
            if not (text or is_formula or is_merged):
                continue
            grid.check_position(next_position - 1)
            is_error = ERROR_CELL.fullmatch(text or "")
            is_zero = cell_text.is_stored_zero(element.get(_OFFICE + "value")) and not is_error
            for position in range(first_position, next_position):
                cells.append(_OdsCell(position, text, is_formula, is_zero))
                if is_merged:
                    spans.append(CellRange(0, extra_rows, position, position + extra_columns))
        return cells, spans


def _format_cell(cell: Element, uses_1904_dates: bool) -> str | None:
    """Return a cell's text from its type and its stored value, or None if it has no value."""
    paragraphs = cell.findall(_TEXT + "p")
    shown = "\n".join(map(_join_text, paragraphs))
    if _is_error(cell, shown):
        return cell_text.format_error(shown)
    match cell.get(_OFFICE + "value-type"):
        case "float" | "currency" | "percentage":
            return _format_number(cell, shown)
        case "date":
            stored = cell.get(_OFFICE + "date-value", "")
            return _format_time(stored, cell_text.DATE_FORMAT, uses_1904_dates)
        case "time":
            stored = cell.get(_OFFICE + "time-value", "")
            return _format_time(stored, _infer_time_format(shown), uses_1904_dates)
        case "boolean":
            return str(cell.get(_OFFICE + "boolean-value") in ("true", "1"))
        case None if not paragraphs:
            return None
    return cell_text.format_text(cell.get(_OFFICE + "string-value") or shown)


def _is_error(cell: Element, shown: str) -> bool:
    """Return whether a cell holds an error. Older programs store one as the number zero."""
    if cell.get(_LIBREOFFICE + "value-type") == "error":
        return True
    is_overflow_mark = not shown.strip("#")
    looks_like_error = ERROR_CELL.fullmatch(shown) or _LIBREOFFICE_ERROR.fullmatch(shown)
    return _TABLE + "formula" in cell.attrib and bool(looks_like_error) and not is_overflow_mark


def _format_number(cell: Element, shown: str) -> str | None:
    """Write a numeric cell, keeping a percent sign or the leading zeros that it is shown with."""
    stored = cell.get(_OFFICE + "value")
    if not stored:
        return None
    if cell.get(_OFFICE + "value-type") == "percentage":
        number_format = cell_text.PERCENT_FORMAT
    elif shown.isdigit() and shown.startswith("0"):
        number_format = "0" * len(shown)
    else:
        number_format = cell_text.GENERAL_FORMAT
    return cell_text.format_number(float(stored), number_format, uses_1904_dates=False)


def _infer_time_format(shown: str) -> str:
    """Tell from a time cell's displayed text whether its hours start again at midnight."""
    hours = re.match(r"\d+", shown)
    if hours and int(hours[0]) < _HOURS_PER_DAY:
        return cell_text.CLOCK_FORMAT
    return cell_text.DURATION_FORMAT


def _format_time(stored: str, number_format: str, uses_1904_dates: bool) -> str | None:
    """Write a date or a duration that is stored as ISO 8601 text."""
    days = cell_text.parse_iso_serial(stored, uses_1904_dates)
    if days is None:
        return stored or None
    return cell_text.format_number(days, number_format, uses_1904_dates)


def _join_text(element: Element) -> str:
    """Return the text of a paragraph, with the spaces, tabs and line breaks that are elements."""
    if element.tag == _TEXT + "s":
        return " " * int(element.get(_TEXT + "c", 1))
    if element.tag == _TEXT + "tab":
        return "\t"
    if element.tag == _TEXT + "line-break":
        return "\n"
    children = (_join_text(child) + (child.tail or "") for child in element)
    return (element.text or "") + "".join(children)
