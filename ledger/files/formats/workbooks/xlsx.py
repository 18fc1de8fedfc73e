"""Reads the cells of an .xlsx workbook, in the ordinary or the strict form of ECMA-376.

The libraries for this format give either a formula or its result, and show merged ranges only
when they hold the whole workbook as objects. So the XML is read here, a row at a time.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from xml.etree.ElementTree import Element, iterparse

from ledger.files.formats.workbooks import cell_text
from ledger.files.formats.workbooks.archive import WorkbookArchive
from ledger.files.formats.workbooks.grid import (
    CalculationState,
    CellGrid,
    CellRange,
    WorkbookCells,
)

_TRUE = ("1", "true")
_FALSE = ("0", "false")
_DIGITS = "0123456789"
# A character that XML cannot hold, such as a carriage return, is written as _x000D_.
_ESCAPED_CHARACTER = re.compile(r"_x(00[0-9A-Fa-f]{2})_")


def read_xlsx(archive: WorkbookArchive, workbook_path: str, cells: WorkbookCells) -> None:
    """Add the wanted worksheets of an .xlsx workbook to `cells`."""
    workbook = archive.read_xml(workbook_path)
    properties = workbook.find("{*}workbookPr")
    cells.uses_1904_dates = properties is not None and properties.get("date1904") in _TRUE
    cells.calculation_state = _read_calculation_state(workbook)
    reader = _XlsxSheetReader(archive, workbook_path, cells.uses_1904_dates)
    links = archive.read_links(workbook_path)
    for sheet in workbook.iterfind("{*}sheets/{*}sheet"):
        link_id = next(value for name, value in sheet.items() if name.endswith("}id"))
        if link_id not in links or links[link_id].kind != "worksheet":
            continue
        is_visible = sheet.get("state", "visible") == "visible"
        if grid := cells.start_sheet(sheet.get("name", ""), is_visible):
            reader.read_sheet(links[link_id].path, grid)


def _read_calculation_state(workbook: Element) -> CalculationState:
    """Tell from a workbook's calculation properties whether its formulas were calculated."""
    properties = workbook.find("{*}calcPr")
    if properties is None:
        return "unknown"
    if properties.get("fullCalcOnLoad") in _TRUE or properties.get("calcOnSave") in _FALSE:
        return "pending"
    return "calculated"


def _read_number_formats(archive: WorkbookArchive, workbook_path: str) -> dict[str, str]:
    """Return the number format of each cell style, by the style's index as cells write it."""
    path = archive.find_linked_part(workbook_path, "styles")
    if path is None:
        return {}
    styles = archive.read_xml(path)
    custom_formats = {
        int(element.attrib["numFmtId"]): element.get("formatCode", "")
        for element in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    return {
        str(index): cell_text.look_up_format(int(style.get("numFmtId", 0)), custom_formats)
        for index, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    }


def _read_shared_strings(archive: WorkbookArchive, workbook_path: str) -> list[str]:
    """Return the texts that cells refer to by index."""
    path = archive.find_linked_part(workbook_path, "sharedStrings")
    if path is None:
        return []
    return [_join_text_runs(item) for _, item in _stream_elements(archive, path, {"si"})]


def _stream_elements(
    archive: WorkbookArchive, path: str, names: set[str]
) -> Iterator[tuple[str, Element]]:
    """Yield each element of a part that has one of the local names, with that name.

    An element is emptied once the caller has used it, so that memory stays small.
    """
    with archive.open(path) as part:
        for _, element in iterparse(part):
            name = _local_name(element.tag)
            if name in names:
                yield name, element
                element.clear()


@lru_cache(2**8)
def _local_name(tag: str) -> str:
    """Return an XML tag without its namespace, which differs between forms of the format."""
    return tag.rpartition("}")[2]


def _join_text_runs(item: Element) -> str:
    """Return the text of a string that may be in several fonts, without any phonetic guide."""
    pieces = []
    for child in item:
        if _local_name(child.tag) == "t":
            pieces.append(child.text or "")
        elif _local_name(child.tag) == "r":
            pieces.append(child.findtext("{*}t", ""))
    text = _ESCAPED_CHARACTER.sub(lambda match: chr(int(match[1], 16)), "".join(pieces))
    return cell_text.format_text(text)


@lru_cache(2**14)
def _parse_column_letters(letters: str) -> int:
    """Return the position of a column, counted from 0, from its letters: A is 0 and AA is 26."""
    if not re.fullmatch("[A-Za-z]+", letters):
        raise ValueError(f"{letters!r:.20} is not the name of a column")
    number = 0
    for letter in letters.upper():
        number = number * 26 + ord(letter) - ord("A") + 1
    return number - 1


def _parse_range(reference: str) -> CellRange:
    """Parse a reference such as B2:D4, or such as B2 for a single cell."""
    corners = re.findall(r"([A-Za-z]+)\$?([0-9]+)", reference)
    lines = [int(digits) for _, digits in corners]
    positions = [_parse_column_letters(letters) for letters, _ in corners]
    return CellRange(min(lines), max(lines), min(positions), max(positions))


class _XlsxSheetReader:
    """Reads worksheets, using the strings and styles that the whole workbook shares."""

    def __init__(self, archive: WorkbookArchive, workbook_path: str, uses_1904_dates: bool) -> None:
        self._archive = archive
        self._uses_1904_dates = uses_1904_dates
        self._shared_strings = _read_shared_strings(archive, workbook_path)
        self._number_formats = _read_number_formats(archive, workbook_path)
        # An array formula is written only in the first of the cells that hold its results.
        self._array_ranges: list[CellRange] = []

    def read_sheet(self, path: str, grid: CellGrid) -> None:
        """Add a worksheet's cells and merged ranges to the grid."""
        self._array_ranges = []
        line = 0
        for name, element in _stream_elements(self._archive, path, {"row", "mergeCell"}):
            if name == "mergeCell":
                grid.merged_ranges.append(_parse_range(element.attrib["ref"]))
            else:
                line = int(element.get("r") or line + 1)
                self._read_row(element, line, grid)

    def _read_row(self, row: Element, line: int, grid: CellGrid) -> None:
        """Add a row's cells to the grid. A cell that has no reference follows the previous one."""
        namespace = row.tag.removesuffix("row")
        self._array_ranges = [cells for cells in self._array_ranges if cells.last_line >= line]
        position = -1
        for cell in row.findall(namespace + "c"):
            reference = cell.get("r")
            if reference:
                position = _parse_column_letters(reference.rstrip(_DIGITS))
            else:
                position += 1
                grid.check_position(position)
            stored = cell.findtext(namespace + "v")
            text = self._format_value(cell, stored)
            if self._holds_formula(cell.find(namespace + "f"), line, position):
                is_zero = cell.get("t") != "s" and cell_text.is_stored_zero(stored)
                grid.add_formula(line, position, text, is_zero=is_zero)
            elif text:
                grid.add_cell(line, position, text)

    def _holds_formula(self, formula: Element | None, line: int, position: int) -> bool:
        """Return whether a cell has a formula element, or is filled by an earlier array formula."""
        if formula is None:
            ranges = self._array_ranges
            return bool(ranges) and any(cells.contains(line, position) for cells in ranges)
        if formula.get("t") == "array":
            self._array_ranges.append(_parse_range(formula.attrib["ref"]))
        return True

    def _format_value(self, cell: Element, stored: str | None) -> str | None:
        """Return a cell's text from its type and its stored value, or None if it has no value."""
        cell_type = cell.get("t", "n")
        if cell_type == "inlineStr":
            item = cell.find("{*}is")
            return stored if item is None else _join_text_runs(item)
        if cell_type == "str" and stored is not None:
            return cell_text.format_text(stored)
        if not stored:
            return None
        number_format = self._number_formats.get(cell.get("s", "0"), cell_text.GENERAL_FORMAT)
        match cell_type:
            case "s":
                return self._shared_strings[int(stored)]
            case "b":
                return str(stored in _TRUE)
            case "e":
                return cell_text.format_error(stored)
            case "d":
                return self._format_iso_date(stored, number_format)
        return self._format_number(stored, number_format)

    def _format_number(self, stored: str, number_format: str) -> str:
        """Write a stored number. Some programs store text without marking it as text."""
        try:
            value = float(stored)
        except ValueError:
            return stored
        return cell_text.format_number(value, number_format, self._uses_1904_dates)

    def _format_iso_date(self, stored: str, number_format: str) -> str:
        """Write a date or time that is stored as ISO 8601 text as if it were stored as a number."""
        days = cell_text.parse_iso_serial(stored, self._uses_1904_dates)
        if days is None:
            return stored
        if cell_text.classify_format(number_format) in ("number", "percent"):
            number_format = cell_text.DATE_FORMAT
        return cell_text.format_number(days, number_format, self._uses_1904_dates)
