"""The sheet: a grid of text cells, which is what every file format is read into."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from ledger.diagnostics import Diagnostic

if TYPE_CHECKING:  # The process that reads workbooks starts faster without Polars.
    import polars as pl

    from ledger.files.formats.text import LineBlock

MAX_COLUMNS = 1000
# The header must be one of this many rows at the top of a sheet.
TOP_ROWS = 50

# Text such as 250.000, whose point may be a thousands separator. A format that has typed cells
# appends a space to such text, so that the parser can tell it from the number 250.
AMBIGUOUS_POINT = r"^-?[1-9][0-9]{0,2}\.[0-9]{3}$"

# The label of a row of totals, and a longer text that begins with one, such as "Total for March".
TOTAL_WORDS = r"(?:(?:grand|sub)[ -]?)?totals?"
TOTAL_PHRASE = re.compile(rf"(?i)(?:{TOTAL_WORDS}|sum)\b.*")

# The text of a workbook cell whose formula has no real result.
UNCALCULATED = "#UNCALCULATED!"
ERROR_CELL = re.compile(
    r"#(?:N/A|NAME\?|GETTING_DATA|#+"
    r"|(?:REF|VALUE|DIV/0|NUM|NULL|SPILL|CALC|FIELD|BLOCKED|UNCALCULATED)!)"
)
RECALCULATE_HINT = (
    "open the workbook in Excel or LibreOffice, recalculate every formula "
    "(Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice), and save it as .xlsx"
)


class Heading(NamedTuple):
    """A row near the top of a sheet, which may be the header.

    Attributes:
        line: The row's number in the file, from 1. It is 0 for the column names of Parquet.
        cells: The text of each cell, from the left.
        delimiter: The character at which the row was split. It is empty except for CSV.
    """

    line: int
    cells: list[str]
    delimiter: str = ""


@dataclass
class SplitRows:
    """The lines of a CSV file in which an unquoted comma has split a number.

    Attributes:
        is_wanted: Whether to look for them, which takes another pass over the text.
    """

    is_wanted: bool = False
    lines: list[int] = field(default_factory=list)


@dataclass
class Sheet:
    """A CSV file, a Parquet file or a worksheet, before anything is known about its columns.

    Attributes:
        name: The name of the file, followed by the worksheet's if the workbook has several.
        headings: The rows that may be the header. A CSV row appears once for each delimiter.
        body: Takes the header and some column positions, and yields the rows below the header.
            Each frame has the row numbers in `line`, and a text column named `str(position)` for
            each position. An empty cell is null. It can be called only once.
        sheet: The title of the worksheet, for a workbook.
        rows: The number of rows if the file states it, and otherwise 0.
        ends_in_eof: Whether a short CSV file ends in the line `EOF`, as IEMOP's reports do.
        uses_1904_dates: Whether the workbook counts days from 1904 instead of 1900. This matters
            for a date that is in a cell with no date format, and so arrives as a number.
        first_rows: The first rows of data, if they are not among the headings.
        split_rows: The lines in which `body` has so far found an unquoted number such as 1,200.
        whole_text: All lines of a CSV file that is small enough to be read together with others.
    """

    name: str
    headings: list[Heading]
    body: Callable[[Heading, Sequence[int]], Iterator["pl.DataFrame"]]
    sheet: str | None = None
    rows: int = 0
    ends_in_eof: bool = False
    uses_1904_dates: bool = False
    first_rows: list[list[str]] = field(default_factory=list)
    split_rows: SplitRows = field(default_factory=SplitRows)
    whole_text: "LineBlock | None" = None

    def sample(self, heading: Heading, position: int) -> list[str]:
        """Return the first few cells of a column below the header, leaving out blank ones."""
        rows = self.first_rows or self._list_rows_below(heading)
        cells = (row[position].strip() for row in rows if position < len(row))
        return [cell for cell in cells if cell]

    def _list_rows_below(self, heading: Heading) -> list[list[str]]:
        """Return the first rows of data under a header, without any repeat of that header.

        `headings` has all of the sheet's first rows, split at each possible delimiter, since any
        of them might have been the header.
        """
        return [
            row.cells
            for row in self.headings
            if row.line > heading.line
            and row.delimiter == heading.delimiter
            and row.cells != heading.cells
        ]


def describe_error_cell(text: str) -> Diagnostic | None:
    """Return the problem with a cell that holds a spreadsheet's error instead of a value."""
    if text == UNCALCULATED:
        return Diagnostic(
            "uncalculated_formula",
            "the cell has a formula that was never calculated",
            hint=RECALCULATE_HINT,
        )
    if ERROR_CELL.fullmatch(text):
        return Diagnostic(
            "error_cell",
            f"the cell holds the spreadsheet error {text}",
            hint="correct the cell in the spreadsheet, and save it again",
            values={"error": text},
        )
    return None
