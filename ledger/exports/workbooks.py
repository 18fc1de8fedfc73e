"""Writes the cells of Excel workbooks, so that amounts stay exact and users' text stays text."""

from collections.abc import Sequence
from functools import cache
from typing import Literal, NamedTuple

from rvgsrust_xlsxwriter import Format, Worksheet

from ledger.rules.money import Fixed

MAX_SHEET_ROWS = 2**20
# Excel keeps 15 significant digits. Such a number survives its trip through a float unchanged.
_EXACT_UNITS_LIMIT = 10**15
_MAX_CELL_CHARACTERS = 32_767
# The library copies text that starts like this into the file as XML, without escaping it.
_RICH_TEXT_TAG = "<r>"

Alignment = Literal["left", "center", "right"]


class CellStyle(NamedTuple):
    """How a cell looks. Colours are in the form #RRGGBB, and None leaves Excel's default."""

    number_format: str = "General"
    font_name: str | None = None
    font_size: int | None = None
    font_color: str | None = None
    bold: bool = False
    background: str | None = None
    top_border_color: str | None = None
    bottom_border_color: str | None = None
    align: Alignment | None = None
    wrap: bool = False


@cache
def build_format(style: CellStyle) -> Format:
    """Return the library's format for a style. It can be used in any workbook."""
    cell_format = Format()
    cell_format.set_num_format(style.number_format)
    cell_format.set_vertical_align("vcenter")
    _set_font(cell_format, style)
    if style.background:
        cell_format.set_background_color(style.background)
    if style.top_border_color:
        cell_format.set_top_border("thin")
        cell_format.set_border_top_color(style.top_border_color)
    if style.bottom_border_color:
        cell_format.set_bottom_border("thin")
        cell_format.set_border_bottom_color(style.bottom_border_color)
    if style.align:
        cell_format.set_align(style.align)
    if style.wrap:
        cell_format.set_text_wrap()
    return cell_format


def _set_font(cell_format: Format, style: CellStyle) -> None:
    if style.font_name:
        cell_format.set_font_name(style.font_name)
    if style.font_size:
        cell_format.set_font_size(style.font_size)
    if style.font_color:
        cell_format.set_font_color(style.font_color)
    if style.bold:
        cell_format.set_bold()


def write_cell(sheet: Worksheet, row: int, column: int, value: object, style: CellStyle) -> None:
    """Write text, a date, a count, an amount or None. Text never becomes a formula or a link.

    An amount with more digits than Excel keeps is written as text, so that it is not rounded.
    """
    cell_format = build_format(style)
    if isinstance(value, Fixed):
        is_exact = abs(value.units) < _EXACT_UNITS_LIMIT
        value = value.units / 10**value.PLACES if is_exact else str(value)
    if isinstance(value, str) and len(value) > _MAX_CELL_CHARACTERS:
        value = value[: _MAX_CELL_CHARACTERS - 1] + "…"
    if isinstance(value, str) and value.startswith(_RICH_TEXT_TAG):
        # As two runs of rich text, it is escaped like any other text.
        runs = [(value[:1], cell_format), (value[1:], cell_format)]
        sheet.write_rich_string(row, column, runs, cell_format)
    else:
        sheet.write(row, column, value, cell_format)


def write_text_column(
    sheet: Worksheet, first_row: int, column: int, texts: Sequence[str], style: CellStyle
) -> None:
    """Write short texts downward from a cell. This is much faster than a call for each cell."""
    # The library would copy such a text into the file as XML. Only `write_cell` escapes it.
    if _RICH_TEXT_TAG in "".join(texts):
        for row, text in enumerate(texts, start=first_row):
            write_cell(sheet, row, column, text, style)
    else:
        _write_plain_column(sheet, first_row, column, texts, style)


def write_amount_column(
    sheet: Worksheet,
    first_row: int,
    column: int,
    units: Sequence[int],
    *,
    kind: type[Fixed],
    style: CellStyle,
) -> None:
    """Write amounts downward from a cell. `units` are in the smallest unit of `kind`."""
    if max(map(abs, units), default=0) < _EXACT_UNITS_LIMIT:
        scale = 10**kind.PLACES
        _write_plain_column(sheet, first_row, column, [count / scale for count in units], style)
    else:
        for row, count in enumerate(units, start=first_row):
            write_cell(sheet, row, column, kind(count), style)


def _write_plain_column(
    sheet: Worksheet, first_row: int, column: int, values: Sequence[object], style: CellStyle
) -> None:
    """Write values that need no special care. Formatting the range afterwards halves the time."""
    if values:
        sheet.write_column(first_row, column, list(values))
        last_row = first_row + len(values) - 1
        sheet.set_range_format(first_row, column, last_row, column, build_format(style))
