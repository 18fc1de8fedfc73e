"""Writes the same rows as a workbook in every format, through several programs.

A cell is text, a number, None, or one of the classes below. Rows and columns count from 0, and a
merged range is (first row, first column, last row, last column). XlsxWriter, openpyxl and xlwt are
independent libraries. The .ods and .xlsb writers are built here from the specifications.
"""

import struct
from datetime import datetime, timedelta
from typing import NamedTuple
from xml.sax.saxutils import escape

import openpyxl
import xlsxwriter
import xlwt
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from tests.files.reading import zipped

DATE = "yyyy-mm-dd hh:mm"
CLOCK = "hh:mm"
DURATION = "[h]:mm"
NOT_AVAILABLE = "#N/A"


class Formatted(NamedTuple):
    """A stored number with its number format."""

    value: float
    number_format: str


class Formula(NamedTuple):
    """A formula, saved as each writer saves one that it cannot calculate."""

    text: str


def epoch(uses_1904):
    return datetime.fromisoformat("1904-01-01" if uses_1904 else "1899-12-30")


def timestamp(text, uses_1904=False, number_format=DATE):
    """Return the cell that a spreadsheet stores for a date and time."""
    days = (datetime.fromisoformat(text) - epoch(uses_1904)) / timedelta(days=1)
    return Formatted(days, number_format)


def cells_of(rows):
    """Yield the row, the column and the value of each cell that is not None."""
    for row, cells in enumerate(rows):
        yield from ((row, column, cell) for column, cell in enumerate(cells) if cell is not None)


def write_with_xlsxwriter(path, rows, merges=(), uses_1904=False):
    with xlsxwriter.Workbook(path, {"date_1904": uses_1904}) as book:
        sheet = book.add_worksheet("Data")
        for merged in merges:
            sheet.merge_range(*merged, "", book.add_format())
        for row, column, cell in cells_of(rows):
            if isinstance(cell, Formatted):
                style = book.add_format({"num_format": cell.number_format})
                sheet.write_number(row, column, cell.value, style)
            elif isinstance(cell, Formula):
                sheet.write_formula(row, column, cell.text)
            elif cell == NOT_AVAILABLE:
                sheet.write_formula(row, column, "NA()", None, NOT_AVAILABLE)
            else:
                sheet.write(row, column, cell)
    return path


def write_with_openpyxl(path, rows, merges=(), uses_1904=False):
    book = openpyxl.Workbook()
    if uses_1904:
        book.epoch = CALENDAR_MAC_1904
    for row, column, cell in cells_of(rows):
        target = book.active.cell(row + 1, column + 1)
        if isinstance(cell, Formatted):
            target.value, target.number_format = cell
        else:
            target.value = f"={cell.text}" if isinstance(cell, Formula) else cell
    for top, left, bottom, right in merges:
        book.active.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.save(path)
    return path


def write_with_xlwt(path, rows, merges=(), uses_1904=False):
    book = xlwt.Workbook(style_compression=2)
    book.dates_1904 = uses_1904
    sheet = book.add_sheet("Data", cell_overwrite_ok=True)
    for row, column, cell in cells_of(rows):
        if isinstance(cell, Formatted):
            sheet.write(row, column, cell.value, xlwt.easyxf(num_format_str=cell.number_format))
        elif cell == NOT_AVAILABLE:
            sheet.row(row).set_cell_error(column, 0x2A)
        else:
            sheet.write(row, column, xlwt.Formula(cell.text) if isinstance(cell, Formula) else cell)
    sheet.merged_ranges.extend((top, bottom, left, right) for top, left, bottom, right in merges)
    book.save(path)
    return path


def ods_cell(cell, uses_1904):
    """Return a cell's attributes and its displayed text, as LibreOffice writes them."""
    if cell is None:
        return "", ""
    if cell == NOT_AVAILABLE:
        return 'table:formula="of:=NA()" office:value-type="float" office:value="0"', cell
    if isinstance(cell, str):
        return 'office:value-type="string"', cell
    if isinstance(cell, Formula):
        return f'table:formula="of:={cell.text}"', ""
    value, number_format = cell if isinstance(cell, Formatted) else (cell, "")
    if number_format == DATE:
        moment = epoch(uses_1904) + timedelta(seconds=round(value * 86_400))
        return f'office:value-type="date" office:date-value="{moment.isoformat()}"', str(moment)
    if number_format in (CLOCK, DURATION):
        hours, minutes = divmod(round(value * 1440), 60)
        shown = f"{hours % 24 if number_format == CLOCK else hours:02}:{minutes:02}"
        return f'office:value-type="time" office:time-value="PT{hours}H{minutes:02}M00S"', shown
    value_type = "percentage" if "%" in number_format else "float"
    shown = str(value).zfill(len(number_format))
    return f'office:value-type="{value_type}" office:value="{value}"', shown


def write_ods(path, rows, merges=(), uses_1904=False):
    spans = {
        (top, left): f' table:number-rows-spanned="{bottom - top + 1}"'
        f' table:number-columns-spanned="{right - left + 1}"'
        for top, left, bottom, right in merges
    }
    xml = []
    for row, cells in enumerate(rows):
        xml.append("<table:table-row>")
        for column, cell in enumerate(cells):
            attributes, shown = ods_cell(cell, uses_1904)
            paragraph = f"<text:p>{escape(shown)}</text:p>" if shown else ""
            attributes += spans.get((row, column), "")
            xml.append(f"<table:table-cell {attributes}>{paragraph}</table:table-cell>")
        xml.append("</table:table-row>")
    return write_ods_rows(path, "".join(xml), uses_1904)


def write_ods_rows(path, rows_xml, uses_1904=False):
    namespaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    content = (
        f"<office:document-content {namespaces}><office:body><office:spreadsheet>"
        "<table:calculation-settings>"
        f'<table:null-date table:date-value="{epoch(uses_1904).date()}"/>'
        "</table:calculation-settings>"
        f'<table:table table:name="Data">{rows_xml}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    parts = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest/>",
        "content.xml": content,
    }
    return zipped(path, parts)


def xlsb_record(record_type, body=b""):
    def seven_bit(number):
        return bytes([number]) if number < 128 else bytes([number & 127 | 128, number >> 7])

    return seven_bit(record_type) + seven_bit(len(body)) + body


def xlsb_string(text):
    return struct.pack("<I", len(text)) + text.encode("utf-16-le")


def xlsb_cell(column, cell, strings, number_formats):
    """Return a cell's record, and add its text or its number format to those lists."""
    style = 0
    if isinstance(cell, Formatted):
        number_formats.append(cell.number_format)
        style = len(number_formats)
        cell = cell.value
    header = struct.pack("<II", column, style)
    if cell == NOT_AVAILABLE:
        return xlsb_record(3, header + b"\x2a")
    if isinstance(cell, Formula):
        return xlsb_record(9, header + struct.pack("<d", 0) + bytes(10))
    if isinstance(cell, str):
        strings.append(cell)
        return xlsb_record(7, header + struct.pack("<I", len(strings) - 1))
    hundredths = round(cell * 100)
    if hundredths / 100 == cell and abs(hundredths) < 2**29:
        return xlsb_record(2, header + struct.pack("<i", hundredths << 2 | 3))
    return xlsb_record(5, header + struct.pack("<d", cell))


def xlsb_styles(number_formats):
    def style(format_id):
        return xlsb_record(47, struct.pack("<HH", 0, format_id) + bytes(12))

    ids = range(164, 164 + len(number_formats))
    records = [xlsb_record(615, struct.pack("<I", len(ids)))]
    for format_id, text in zip(ids, number_formats, strict=True):
        records.append(xlsb_record(44, struct.pack("<H", format_id) + xlsb_string(text)))
    records += [xlsb_record(616), xlsb_record(626, struct.pack("<I", 1)), style(0)]
    records += [xlsb_record(627), xlsb_record(617, struct.pack("<I", len(ids) + 1))]
    return b"".join([*records, *map(style, [0, *ids]), xlsb_record(618)])


def relationships(**targets):
    office = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    links = (
        f'<Relationship Id="{kind}" Type="{office}/{kind}" Target="{target}"/>'
        for kind, target in targets.items()
    )
    return f"<Relationships>{''.join(links)}</Relationships>"


def write_xlsb(path, rows, merges=(), uses_1904=False, extra=None):
    """`extra` has further cells, by row and column."""
    strings = []
    number_formats = []
    sheet = [xlsb_record(129), xlsb_record(148, bytes(16)), xlsb_record(145)]
    previous_row = None
    for row, column, cell in [
        *cells_of(rows),
        *((*at, cell) for at, cell in (extra or {}).items()),
    ]:
        if row != previous_row:
            sheet.append(xlsb_record(0, struct.pack("<I", row) + bytes(13)))
            previous_row = row
        sheet.append(xlsb_cell(column, cell, strings, number_formats))
    sheet.append(xlsb_record(146))
    for top, left, bottom, right in merges:
        sheet.append(xlsb_record(176, struct.pack("<4I", top, bottom, left, right)))
    workbook = [
        xlsb_record(131),
        xlsb_record(153, struct.pack("<II", uses_1904, 0) + xlsb_string("")),
        xlsb_record(143),
        xlsb_record(156, struct.pack("<II", 0, 1) + xlsb_string("worksheet") + xlsb_string("Data")),
        xlsb_record(144),
        xlsb_record(132),
    ]
    shared = [xlsb_record(159, struct.pack("<II", len(strings), len(strings)))]
    shared += [xlsb_record(19, b"\0" + xlsb_string(text)) for text in strings]
    parts = {
        "[Content_Types].xml": "<Types/>",
        "_rels/.rels": relationships(officeDocument="xl/workbook.bin"),
        "xl/workbook.bin": b"".join(workbook),
        "xl/_rels/workbook.bin.rels": relationships(
            worksheet="worksheets/sheet1.bin",
            styles="styles.bin",
            sharedStrings="sharedStrings.bin",
        ),
        "xl/styles.bin": xlsb_styles(number_formats),
        "xl/sharedStrings.bin": b"".join([*shared, xlsb_record(160)]),
        "xl/worksheets/sheet1.bin": b"".join([*sheet, xlsb_record(130)]),
    }
    return zipped(path, parts)


# The writers, by the name of the file that each should write.
WRITERS = {
    "xlsxwriter.xlsx": write_with_xlsxwriter,
    "openpyxl.xlsx": write_with_openpyxl,
    "xlwt.xls": write_with_xlwt,
    "constructed.ods": write_ods,
    "constructed.xlsb": write_xlsb,
}
