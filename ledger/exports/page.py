"""A worksheet that is written from the top down, and set up to be printed."""

from collections.abc import Sequence
from datetime import date
from textwrap import wrap
from typing import Any

from ledger.errors import LedgerError
from ledger.exports.cells import write_cell
from ledger.rules.money import Money, Quantity

_NAVY, _RED, _A4, _MOST_ROWS = "#1F3A5F", "#B3261E", 9, 2**20
_LINE_HEIGHT = 13  # points
_STYLES: dict[str, dict[str, object]] = {
    "plain": {},
    "title": {"font_size": 16, "bold": True, "font_color": _NAVY},
    "name": {"font_size": 12, "bold": True},
    "heading": {"font_size": 11, "bold": True, "font_color": _NAVY},
    "label": {"font_color": "#555555"},
    "value": {"align": "left"},
    "note": {"font_size": 9, "font_color": "#555555"},
    "warning": {"bold": True, "font_color": "#FFFFFF", "bg_color": _RED, "align": "center"},
    "header": {"bold": True, "font_color": "#FFFFFF", "bg_color": _NAVY},
    "row": {"bottom": 1, "bottom_color": "#D9DEE4"},
    "total": {"bold": True, "top": 1, "bg_color": "#EEF2F5"},
}
_NUMBERS: dict[type, str] = {
    Money: '#,##0.00_ ;-#,##0.00_ ;"–"_ ',
    Quantity: '#,##0.000_ ;-#,##0.000_ ;"–"_ ',
    date: "d mmmm yyyy",
}


class Styles:
    """A workbook's formats, each made once."""

    def __init__(self, book: Any) -> None:
        self.book, self._made = book, dict[tuple[str, type, str], Any]()

    def of(self, style: str, kind: type, align: str = "") -> Any:
        if (key := (style, kind, align)) not in self._made:
            look = {
                "font_name": "Arial",
                "font_size": 10,
                "valign": "vcenter",
                "text_wrap": kind not in _NUMBERS,
            }
            look |= {
                "num_format": _NUMBERS.get(kind, "General"),
                **({"align": align} if align else {}),
            }
            self._made[key] = self.book.add_format(look | _STYLES[style])
        return self._made[key]


class Page:
    def __init__(self, styles: Styles, name: str, widths: Sequence[int], footer: str) -> None:
        self.sheet, self.y = styles.book.add_worksheet(name), 0
        self._styles, self._widths = styles, widths
        for x, width in enumerate(widths):
            self.sheet.set_column(x, x, width)
        self.sheet.hide_gridlines(2)
        self.sheet.set_paper(_A4)
        self.sheet.set_margins(0.5, 0.5, 0.7, 0.7)
        self.sheet.fit_to_pages(1, 0)
        self.sheet.set_footer(f"&L&8 {footer[:100].replace('&', '&&')}&R&8 Page &P of &N")

    def text(self, text: str, style: str = "plain") -> None:
        """Across the page."""
        self.row([text], style, [len(self._widths)])

    def gap(self) -> None:
        self.y += 1

    def heading(self, text: str) -> None:
        self.gap()
        self.text(text, "heading")

    def row(
        self,
        cells: Sequence[object],
        style: str = "row",
        spans: Sequence[int] = (),
        aligns: Sequence[str] = (),
    ) -> None:
        """`spans` and `aligns` are for the first cells; the rest take a column each."""
        if self.y == _MOST_ROWS:
            raise LedgerError(
                "a bill has more rows than Excel holds; use `wesm-ledger allocation --format csv`"
            )
        x, lines, size = 0, 1, int(str(_STYLES[style].get("font_size", 10)))
        for n, cell in enumerate(cells):
            span = spans[n] if n < len(spans) else 1
            look = self._styles.of(style, type(cell), aligns[n] if n < len(aligns) else "")
            if span > 1:
                self.sheet.merge_range(self.y, x, self.y, x + span - 1, "", look)
            write_cell(self.sheet, self.y, x, cell, look)
            if isinstance(cell, str):  # Excel does not make room for wrapped text in merged cells
                lines = max(lines, _lines_taken(cell, sum(self._widths[x : x + span]) * 10 // size))
            x += span
        self.sheet.set_row(self.y, min(lines * _LINE_HEIGHT * size / 10 + 3, 409))
        self.y += 1


def _lines_taken(text: str, width: int) -> int:
    return 1 if len(text) <= width else len(wrap(text, width)) or 1
