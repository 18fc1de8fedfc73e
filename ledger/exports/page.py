"""A worksheet that is written from the top down, and is set up to be printed on A4."""

from collections.abc import Sequence
from datetime import date
from functools import cache
from textwrap import wrap
from typing import NamedTuple

from rvgsrust_xlsxwriter import Workbook

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.exports.workbooks import (
    MAX_SHEET_ROWS,
    Alignment,
    CellStyle,
    build_format,
    write_amount_column,
    write_cell,
    write_text_column,
)
from ledger.rules.money import Money, Quantity

_NAVY = "#1F3A5F"
_GREY = "#555555"
_WHITE = "#FFFFFF"
_TINT = "#EEF2F5"
_BASE_FONT_SIZE = 10

PLAIN = CellStyle(font_name="Arial", font_size=_BASE_FONT_SIZE)
TITLE = PLAIN._replace(font_size=16, bold=True, font_color=_NAVY)
HEADLINE = PLAIN._replace(font_size=14, bold=True, font_color=_NAVY, background=_TINT)
NAME = PLAIN._replace(font_size=11, bold=True)
HEADING = NAME._replace(font_color=_NAVY)
LABEL = PLAIN._replace(font_color=_GREY)
VALUE = PLAIN._replace(align="left")
NOTE = LABEL._replace(font_size=9)
WARNING = PLAIN._replace(bold=True, font_color=_WHITE, background="#B3261E", align="center")
HEADER = PLAIN._replace(bold=True, font_color=_WHITE, background=_NAVY)
ROW = PLAIN._replace(bottom_border_color="#D9DEE4")
TOTAL = PLAIN._replace(bold=True, top_border_color="#000000", background=_TINT)

# The three parts of a number's format are for positive, negative and zero.
_NUMBER_FORMATS: dict[type, str] = {
    Money: '#,##0.00_ ;-#,##0.00_ ;"–"_ ',
    Quantity: '#,##0.000_ ;-#,##0.000_ ;"–"_ ',
    date: "d mmmm yyyy",
}
_A4_PAPER = 9
_MARGIN_INCHES = {
    "left": 0.5,
    "right": 0.5,
    "top": 0.7,
    "bottom": 0.7,
    "header": 0.3,
    "footer": 0.3,
}
_MAX_FOOTER_CHARACTERS = 100
# Heights are in points.
_LINE_HEIGHT_PER_FONT_POINT = 1.3
_ROW_PADDING = 3
_MAX_ROW_HEIGHT = 409
_POINTS_PER_PIXEL = 0.75


class PageCell(NamedTuple):
    """A value that takes several columns, or that is not aligned in the default way."""

    value: object
    span: int = 1
    align: Alignment | None = None


class PrintedSheet:
    """Writes a sheet row by row. Each row is made high enough for its wrapped text.

    Attributes:
        next_row: The index of the first row that has not been written.
    """

    def __init__(self, workbook: Workbook, name: str, widths: Sequence[int], footer: str) -> None:
        """Add a sheet that prints one A4 page wide. `widths` are its columns', in characters."""
        self.sheet = workbook.add_worksheet(name)
        self.next_row = 0
        self._widths = widths
        for column, width in enumerate(widths):
            self.sheet.set_column_width(column, width)
        self.sheet.set_default_row_height(_calculate_height(1, _BASE_FONT_SIZE))
        self.sheet.set_screen_gridlines(False)
        self.sheet.set_paper_size(_A4_PAPER)
        self.sheet.set_margins(**_MARGIN_INCHES)
        self.sheet.set_print_fit_to_pages(width=1, height=0)
        # In a footer, & starts a code: left, right, font size, page number and number of pages.
        escaped = footer[:_MAX_FOOTER_CHARACTERS].replace("&", "&&")
        self.sheet.set_footer(f"&L&8 {escaped}&R&8 Page &P of &N")

    def add_text(self, text: str, style: CellStyle = PLAIN) -> None:
        """Write a text across all columns."""
        self.add_row([PageCell(text, len(self._widths))], style)

    def skip_row(self) -> None:
        self.next_row += 1

    def add_heading(self, text: str) -> None:
        self.skip_row()
        self.add_text(text, HEADING)

    def add_row(self, cells: Sequence[object], style: CellStyle = ROW) -> None:
        """Write a row of cells, each of which is a `PageCell` or a value for one column."""
        row = self._reserve_rows(1)
        font_size = style.font_size or _BASE_FONT_SIZE
        column = 0
        line_count = 1
        for item in cells:
            cell = item if isinstance(item, PageCell) else PageCell(item)
            cell_style = _adapt_style(style, _NUMBER_FORMATS.get(type(cell.value)), cell.align)
            end = column + cell.span
            if cell.span > 1:
                self.sheet.merge_range(row, column, row, end - 1, "", build_format(cell_style))
            write_cell(self.sheet, row, column, cell.value, cell_style)
            # Excel does not make room for wrapped text in merged cells.
            if isinstance(cell.value, str):
                width = sum(self._widths[column:end]) * _BASE_FONT_SIZE // font_size
                line_count = max(line_count, _count_lines(cell.value, width))
            column = end
        self._set_row_height(row, _calculate_height(line_count, font_size))

    def add_columns(
        self,
        texts: Sequence[Sequence[str]],
        flags: Sequence[Sequence[str]],
        centavos: Sequence[Sequence[int]],
    ) -> None:
        """Write a long table by columns of equal length: texts, centred flags, and then amounts."""
        first_row = self._reserve_rows(len(texts[0]))
        for column, values in enumerate([*texts, *flags]):
            align: Alignment | None = None if column < len(texts) else "center"
            write_text_column(self.sheet, first_row, column, values, _adapt_style(ROW, None, align))
        style = _adapt_style(ROW, _NUMBER_FORMATS[Money], None)
        for column, units in enumerate(centavos, start=len(texts) + len(flags)):
            write_amount_column(self.sheet, first_row, column, units, kind=Money, style=style)
        self._fit_wrapped_texts(first_row, texts)

    def _fit_wrapped_texts(self, first_row: int, columns: Sequence[Sequence[str]]) -> None:
        """Raise each row in which a text is too long for its column."""
        line_counts: dict[int, int] = {}
        for texts, width in zip(columns, self._widths, strict=False):
            for row, text in enumerate(texts, start=first_row):
                if len(text) > width:
                    line_counts[row] = max(line_counts.get(row, 1), _count_lines(text, width))
        for row, line_count in line_counts.items():
            self._set_row_height(row, _calculate_height(line_count, _BASE_FONT_SIZE))

    def _set_row_height(self, row: int, points: float) -> None:
        """Set a row's height to the nearest pixel. A height in points makes saving much slower."""
        self.sheet.set_row_height_pixels(row, round(points / _POINTS_PER_PIXEL))

    def _reserve_rows(self, count: int) -> int:
        """Move past some rows and return the first. Raise LedgerError if the sheet is too short."""
        first_row = self.next_row
        self.next_row += count
        if self.next_row > MAX_SHEET_ROWS:
            raise LedgerError(
                Diagnostic(
                    "too_many_rows_for_excel",
                    "a bill has more rows than an Excel sheet can hold",
                    hint="list its pairs with `wesm-ledger allocation PERIOD --format csv`",
                )
            )
        return first_row


@cache
def _adapt_style(style: CellStyle, number_format: str | None, align: Alignment | None) -> CellStyle:
    """Add a cell's alignment and number format to its row's style. Text has none, and wraps."""
    return style._replace(
        number_format=number_format or style.number_format,
        wrap=number_format is None,
        align=align or style.align,
    )


def _calculate_height(line_count: int, font_size: int) -> float:
    """Return the height in points of a row with this many lines of text."""
    height = line_count * font_size * _LINE_HEIGHT_PER_FONT_POINT + _ROW_PADDING
    return min(height, _MAX_ROW_HEIGHT)


def _count_lines(text: str, width: int) -> int:
    """Return how many lines a text takes in a cell that is `width` characters wide."""
    return sum(1 if len(line) <= width else len(wrap(line, width)) for line in text.splitlines())
