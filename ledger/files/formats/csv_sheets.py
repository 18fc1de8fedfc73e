"""Reads delimited text as a sheet."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

import numpy as np
import polars as pl

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.files.formats.sheets import MAX_COLUMNS, TOP_ROWS, Heading, Sheet, SplitRows
from ledger.files.formats.text import ENCODING_HINT, LineBlock

_DELIMITERS = ",;\t|"
# The header is looked for in this many bytes at the start of the file.
_TOP_BYTES = 2**16
# The line `EOF` may be followed by a delimiter for each column, and by blank space.
_EOF_LINE_BYTES = 2 * MAX_COLUMNS
_ROWS_PER_FRAME = 50_000
_QUOTED_CELL = re.compile(rb'"[^"\n]*"')
_UNQUOTED_THOUSANDS = re.compile(
    rb"(?:^|,) *[-(]?[1-9][0-9]{0,2},[0-9]{3}(?:\.[0-9]+)?\)? *(?:,|$)"
)


def read_csv_sheet(name: str, first: LineBlock, later: Iterator[LineBlock]) -> Sheet:
    """Make a sheet from the blocks of a text file. Later blocks are read as rows are needed."""
    second = next(later, None)
    if second and second.line_count == 1:
        # A last line with no line end arrives as a block of its own, and it may be `EOF`.
        first = LineBlock(first.first_line, first.line_count + 1, first.data + second.data)
        second = next(later, None)
    split_rows = SplitRows()

    def read_body(heading: Heading, positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        blocks = chain([first.after_line(heading.line)], [second] if second else [], later)
        checked_blocks = (_record_split_rows(split_rows, heading, block) for block in blocks)
        return _read_frames(checked_blocks, heading.delimiter, positions)

    last_line = first.data[-_EOF_LINE_BYTES:].rstrip().rpartition(b"\n")[2]
    return Sheet(
        name,
        _split_top_rows(first),
        read_body,
        ends_in_eof=last_line.strip(b',;\t"') == b"EOF",
        split_rows=split_rows,
        whole_text=None if second else first,
    )


def read_bodies_together(
    sheets: Sequence[Sheet], heading: Heading, positions: Sequence[int]
) -> pl.DataFrame | None:
    """Read the rows of several small CSV files, end to end, with one call of Polars.

    Each sheet must have `whole_text`, and `heading` as its header. The frame is like those of
    `Sheet.body`. The result is None, with no sheet used up, unless each line is plainly one row.
    """
    bodies = [sheet.whole_text.after_line(heading.line) for sheet in sheets if sheet.whole_text]
    frame = _read_with_polars(bodies, heading.delimiter, positions)
    if frame is None or not any(sheet.split_rows.is_wanted for sheet in sheets):
        return frame
    # One look at all the files usually shows that none of them needs a closer one.
    if _count_most_commas(b"".join(body.data for body in bodies)) >= len(heading.cells):
        for sheet, body in zip(sheets, bodies, strict=True):
            _record_split_rows(sheet.split_rows, heading, body)
    return frame


def _record_split_rows(split_rows: SplitRows, heading: Heading, block: LineBlock) -> LineBlock:
    """Add a block's lines with an unquoted 1,200 to `split_rows`, if wanted. Return the block."""
    if split_rows.is_wanted and heading.delimiter == ",":
        split_rows.lines += _find_split_rows(block, len(heading.cells))
    return block


def _split_top_rows(block: LineBlock) -> list[Heading]:
    """Split the first rows into cells, once at commas and once at each other delimiter in them."""
    top_lines = islice(io.BytesIO(block.data[:_TOP_BYTES]), TOP_ROWS)
    lines = [line.decode(errors="replace") for line in top_lines]
    text = "".join(lines)
    headings = []
    for delimiter in _DELIMITERS:
        if delimiter != "," and delimiter not in text:
            continue
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):
            headings += [
                Heading(block.first_line + reader.line_num - 1, row, delimiter) for row in reader
            ]
    return headings


def _find_split_rows(block: LineBlock, header_width: int) -> list[int]:
    """Return the lines that have too many cells because of an unquoted number such as 1,200.

    If a row's last column is empty, the extra comma shows only in the number of its cells. Some
    programs end every row with a comma, so a row may be as wide as any row without such a number.
    """
    if _count_most_commas(block.data) < header_width:
        return []
    allowed_width = header_width
    suspect_widths = {}
    rows = _QUOTED_CELL.sub(b"text", block.data).splitlines()
    for line, row in enumerate(rows, block.first_line):
        width = row.count(b",") + 1
        if width <= allowed_width:
            continue
        if _UNQUOTED_THOUSANDS.search(row):
            suspect_widths[line] = width
        elif row.strip(b", "):
            allowed_width = width
    return [line for line, width in suspect_widths.items() if width > allowed_width]


def _count_most_commas(lines: bytes) -> int:
    """Return the largest number of commas in any one line. Every line must end in LF."""
    if not lines:
        return 0
    codes = np.frombuffer(lines, np.uint8)
    line_ends = np.flatnonzero(codes == ord("\n")) + 1
    line_lengths = np.diff(line_ends, prepend=0)
    is_comma = (codes == ord(",")).view(np.uint8)
    # NumPy adds fastest in the narrowest type, and no line has more commas than bytes.
    count_type = np.min_scalar_type(line_lengths.max())
    comma_counts = np.add.reduceat(is_comma, line_ends - line_lengths, dtype=count_type)
    return int(comma_counts.max())


def _read_frames(
    blocks: Iterator[LineBlock], delimiter: str, positions: Sequence[int]
) -> Iterator[pl.DataFrame]:
    """Read blocks with Polars. From the first that it cannot read, use the standard library."""
    for block in blocks:
        frame = _read_with_polars([block], delimiter, positions)
        if frame is None:
            rows = _read_with_csv_module(block, blocks, delimiter)
            yield from _collect_frames(rows, positions)
        else:
            yield frame


def _read_with_polars(
    blocks: Sequence[LineBlock], delimiter: str, positions: Sequence[int]
) -> pl.DataFrame | None:
    """Return the blocks' cells at the given positions, or None unless each line is one row."""
    names = list(map(str, range(max(positions) + 1)))
    # Without a header, Polars makes a column for every cell of the first row, however many.
    header = f"{delimiter.join(names)}\n".encode()
    data = b"".join([header, *(block.data for block in blocks)])
    has_quotes = b'"' in data
    try:
        if has_quotes and not _has_regular_quotes(data.decode(), delimiter):
            return None
        frame = pl.read_csv(
            data,
            separator=delimiter,
            quote_char='"' if has_quotes else None,
            schema=dict.fromkeys(names, pl.String()),
            columns=list(positions),
            truncate_ragged_lines=True,
        )
    except (pl.exceptions.PolarsError, UnicodeError):
        return None
    lines = np.concatenate([np.arange(block.line_count) + block.first_line for block in blocks])
    if frame.height != len(lines):
        return None
    return frame.insert_column(0, pl.Series("line", lines))


def _has_regular_quotes(text: str, delimiter: str) -> bool:
    """Return whether quotation marks only ever enclose a whole cell that is on one line."""
    separator = rf"\x{ord(delimiter):02x}"
    cell = rf'(?:[^"{separator}\n]*|"(?:[^"\n]|"")*")'
    whole_rows = rf"\A(?:{cell}(?:{separator}{cell})*\r?\n)*\z"
    return bool(pl.Series([text]).str.contains(whole_rows).item())


def _read_with_csv_module(
    first: LineBlock, later: Iterator[LineBlock], delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """Yield each remaining row with the line on which it starts. A cell may span several lines."""
    lines = (line.decode() for block in chain([first], later) for line in io.BytesIO(block.data))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first.first_line
    try:
        for row in reader:
            yield line, row
            line = first.first_line + reader.line_num
    except csv.Error as error:
        problem = Diagnostic(
            "malformed_csv",
            f"row {line} is not valid CSV",
            f"The CSV reader reported: {error}.",
            "check that each quotation mark in that row has its pair",
            {"row": line},
        )
        raise LedgerError(problem) from None
    except UnicodeError:
        problem = Diagnostic(
            "wrong_encoding",
            f"row {line} is not UTF-8 text",
            hint=ENCODING_HINT,
            values={"row": line},
        )
        raise LedgerError(problem) from None


def _collect_frames(
    numbered_rows: Iterable[tuple[int, list[str]]], positions: Sequence[int]
) -> Iterator[pl.DataFrame]:
    """Gather rows into frames of `line` and the cells at the positions. Empty cells are null."""

    def select_cells(row: list[str]) -> list[str | None]:
        return [(row[position] or None) if position < len(row) else None for position in positions]

    records = ((line, *select_cells(row)) for line, row in numbered_rows)
    schema = pl.Schema({"line": pl.Int64} | {str(position): pl.String for position in positions})
    while batch := list(islice(records, _ROWS_PER_FRAME)):
        yield pl.DataFrame(batch, schema, orient="row")
