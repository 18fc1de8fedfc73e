"""Watch the cells that no field reads, so that nothing that changes a number is dropped."""

import re

import polars as pl

from ledger.diagnostics import Diagnostic, Notify
from ledger.errors import LedgerError
from ledger.files.layouts import unread
from ledger.files.layouts.fields import AMOUNT_FORMS, normalize
from ledger.files.layouts.header import Column, locate
from ledger.files.layouts.matching import list_headers
from ledger.files.layouts.shapes import Shape
from ledger.files.options import ImportOptions, column_flag
from ledger.files.parsing.chunks import CellChunk
from ledger.files.parsing.data_rows import BLANK_CELL
from ledger.files.parsing.problems import MAX_COLLECTED, Problems

_PROSE_HEADER = re.compile("remark|note|comment|description")
# The two halves of a number such as 1,234.50 that has been split at its comma.
_THOUSANDS = r"^[^0-9]*[1-9][0-9]{0,2}$"
_LAST_THREE_DIGITS = r"^[0-9]{3}(?:\.[0-9]+)?\)?$"
_TOO_MANY_CELLS = Diagnostic(
    "too_many_cells",
    "the row has more cells than the header",
    hint="put quotation marks around any cell that has a comma, such as 1,234.50",
)


class SplitNumberCheck:
    """Finds CSV rows in which an unquoted comma has split a number into two cells.

    That shows as a cell beyond the header, or as three digits in an unread column of words. A
    column that is read needs no check, since the digits are not valid there or shift a cell out.

    Attributes:
        positions: The columns that `check` needs.
    """

    def __init__(self, shape: Shape, problems: Problems) -> None:
        """Find the columns into which an unquoted comma, as in 1,234.50, could push digits."""
        self._header = shape.header
        self._problems = problems
        row = shape.header.row
        width = shape.header.width
        self._beyond_header = [width, width + 1] if row.delimiter else []
        # The positions of the amounts that are followed by an unread column.
        self._amounts = []
        if row.delimiter == "," and not shape.match.layout.from_operator:
            shape.header.sheet.split_rows.is_wanted = True
            unread = {column.position for column in shape.header.columns if _is_free(column, shape)}
            self._amounts = [
                matched.column.position
                for matched in shape.match.matched
                if matched.field.form in AMOUNT_FORMS and matched.column.position + 1 in unread
            ]
        self._positions_with_words: set[int] = set()
        self.positions = {*self._beyond_header, *(position + 1 for position in self._amounts)}

    def check(self, chunk: CellChunk) -> None:
        """Report the rows of a chunk that have too many cells, or a number split at a comma."""
        for position in self._beyond_header:
            cells = chunk.cells(position)
            if cells.null_count() < len(cells):
                self._add(chunk, ~cells.str.contains(BLANK_CELL), None, _TOO_MANY_CELLS)
        for line in self._header.sheet.split_rows.lines[:MAX_COLLECTED]:
            # The sheet may have been read beyond this chunk already.
            if len(chunk) and line <= chunk.line[-1]:
                self._problems.add(line, None, _TOO_MANY_CELLS)
        for position in self._amounts:
            self._check_next_column(chunk, position)

    def _check_next_column(self, chunk: CellChunk, position: int) -> None:
        """Report amounts whose last digits seem to be in the next column, if that holds words."""
        next_cells = chunk.cells(position + 1)
        next_header = self._header.header_at(position + 1) or ""
        if _PROSE_HEADER.match(normalize(next_header)) or not _holds_only_numbers(next_cells):
            self._positions_with_words.add(position + 1)
        if position + 1 not in self._positions_with_words:
            return
        is_split = next_cells.str.contains(_LAST_THREE_DIGITS)
        if is_split.any():
            is_split &= chunk.cells(position).str.contains(_THOUSANDS)
            message = f"a comma may have split the number into the column `{next_header:.40}`"
            hint = "put quotation marks around the number, or remove that column"
            self._add(chunk, is_split, position, Diagnostic("split_number", message, hint=hint))

    def _add(
        self, chunk: CellChunk, rows: pl.Series, position: int | None, problem: Diagnostic
    ) -> None:
        for row in rows.arg_true().head(MAX_COLLECTED):
            self._problems.add(chunk.line[row], position, problem)


def _is_free(column: Column, shape: Shape) -> bool:
    """Return whether a column may hold anything, since the layout does not know it."""
    is_known = column.position in shape.match.positions or shape.match.layout.ignores(column.name)
    return not is_known and column.position < shape.header.width


def _holds_only_numbers(cells: pl.Series) -> bool:
    return not cells.has_nulls() and cells.str.contains(r"^[0-9.-]+$").all()


class UnreadColumns:
    """Watches the columns that are neither read nor skipped, by `--column` or by the layout.

    Attributes:
        positions: The columns that `check` needs.
    """

    def __init__(self, shape: Shape, options: ImportOptions) -> None:
        """List the columns that no field reads, so that their cells can be watched for values."""
        self._match = shape.match
        self._options = options
        self._columns = [column for column in shape.header.columns if _is_unread(column, shape)]
        # The first row with a value in each column that has one.
        self._first_lines: dict[Column, int] = {}
        self._checks_meanings = bool(self._match.unknown) and not self._match.layout.from_operator
        self.positions = {column.position for column in (*self._columns, *self._match.unknown)}

    def check(self, chunk: CellChunk) -> None:
        """Note which columns have values. Raise LedgerError if one seems to change the numbers."""
        if self._checks_meanings:
            unread.check_unknown_columns(self._match, chunk.frame)
            if not self._options.loads:
                unread.check_no_unsigned_loads(self._match, chunk.frame)
        for column in self._columns:
            cells = chunk.cells(column.position)
            if column not in self._first_lines and cells.null_count() < len(cells):
                filled_rows = (~cells.str.contains(BLANK_CELL)).arg_true()
                if len(filled_rows):
                    self._first_lines[column] = int(chunk.line[filled_rows[0]])

    def finish(self, notify: Notify) -> None:
        """Refuse the non-empty columns under strict import, and otherwise give a notice."""
        filled = [column for column in self._columns if column in self._first_lines]
        if filled and self._options.strict:
            first = min(filled, key=self._first_lines.__getitem__)
            problem = describe_strict_refusal(filled)
            raise LedgerError(locate(problem, self._first_lines[first], first.header))
        noticed = [
            column for column in self._columns if column in filled or column in self._match.unknown
        ]
        if noticed and not self._match.layout.from_operator:
            notify(describe_unread_columns(noticed))


def _is_unread(column: Column, shape: Shape) -> bool:
    """Return whether a column is neither read nor deliberately left out."""
    match = shape.match
    if column.position in match.positions or column.position in shape.explained_positions:
        return False
    # In CSV, a cell beyond the last header is an error of its row.
    is_beyond_header = bool(shape.header.row.delimiter) and column.position >= shape.header.width
    return not (column.is_skipped or is_beyond_header or match.layout.ignores(column.name))


def describe_unread_columns(columns: list[Column]) -> Diagnostic:
    headers = [column.header for column in columns]
    message = f"columns not read: {list_headers(headers)}"
    return Diagnostic("unread_columns", message, values={"columns": headers})


def describe_strict_refusal(columns: list[Column]) -> Diagnostic:
    headers = [column.header for column in columns]
    flags = " ".join(map(column_flag, headers))
    return Diagnostic(
        "unknown_columns",
        "strict import refuses a column that is neither read nor skipped",
        f"These columns have values and are not read: {list_headers(headers)}.",
        "to read one as a field, pass --column 'HEADER=FIELD';"
        f" if they change nothing, pass {flags}",
        {"columns": headers, "flags": [flags]},
    )
