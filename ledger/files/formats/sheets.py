"""CSV and Parquet as sheets of text cells, before anything is known about their columns."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import polars as pl

from ledger.errors import LedgerError
from ledger.files.formats.sources import Source
from ledger.files.formats.text import Block

MAX_COLUMNS = 1000
TOP_ROWS = 50  # the header is among these
_TOP_BYTES = 2**16
_DELIMITERS = ",;\t|"
_BATCH = 50_000
_PARQUET_BATCH = 1_000_000
_QUOTED = re.compile(rb'"[^"\n]*"')
_SPLIT_NUMBER = re.compile(rb"(?:^|,) *[-(]?[1-9][0-9]{0,2},[0-9]{3}(?:\.[0-9]+)?\)? *(?:,|$)")
# Among typed cells, text such as 250.000 gets a space after it, since its point may be marking thousands.
DOUBTFUL_POINT = r"^-?[1-9][0-9]{0,2}\.[0-9]{3}$"


class Heading(NamedTuple):
    """A row that may be the header."""

    line: int
    cells: list[str]
    delimiter: str = ""  # for CSV alone
    read_as: tuple[
        str, ...
    ] = ()  # where some columns are read under other names; an empty one is left out

    @property
    def names(self) -> tuple[str, ...]:
        return self.read_as or (*self.cells,)

    def renamed(self, names: Mapping[int, str]) -> "Heading":
        return self._replace(read_as=tuple(names.get(n, name) for n, name in enumerate(self.names)))


@dataclass
class Sheet:
    """`body` gives the rows under a heading: the cells at some positions, named by position, and `line`."""

    name: str
    headings: list[Heading]
    body: Callable[[Heading, Sequence[int]], Iterator[pl.DataFrame]]
    sheet: str | None = None
    rows: int = 0  # where the file states how many it has
    ends_in_eof: bool = False  # as IEMOP's reports do; known only for a short CSV file
    hides_formats: bool = False  # a workbook's, so that 5.5% comes as 0.055
    first_rows: list[list[str]] = field(
        default_factory=list
    )  # where they are not among the headings
    split_rows: list[int] = field(
        default_factory=list
    )  # lines in which `body` has met an unquoted 1,200

    def sample(self, heading: Heading, position: int) -> list[str]:
        """The first few cells of a column that are not blank."""
        rows = self.first_rows or [
            row.cells
            for row in self.headings
            if row.line > heading.line
            and row.delimiter == heading.delimiter
            and row.cells != heading.cells
        ]
        return [cell for row in rows if position < len(row) and (cell := row[position].strip())]


def frames_of(
    rows: Iterable[tuple[int, Sequence[str]]], positions: Sequence[int]
) -> Iterator[pl.DataFrame]:
    picked = (
        (line, *(row[n] or None if n < len(row) else None for n in positions)) for line, row in rows
    )
    schema = pl.Schema({"line": pl.Int64} | {str(n): pl.String for n in positions})
    while batch := list(islice(picked, _BATCH)):
        yield pl.DataFrame(batch, schema, orient="row")


def csv_sheet(name: str, first: Block, more: Iterator[Block]) -> Sheet:
    following = [*islice(more, 1)]
    if following and following[0].lines == 1:  # a last line with no line end comes by itself
        first = Block(first.line, first.lines + 1, first.data + following.pop().data)
    lines = io.StringIO(first.data[:_TOP_BYTES].decode(errors="replace")).readlines()[:TOP_ROWS]
    headings = []
    for delimiter in [
        each for each in _DELIMITERS if each == "," or any(each in line for line in lines)
    ]:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):
            headings += [
                Heading(first.line + reader.line_num - 1, row, delimiter) for row in reader
            ]

    split_rows: list[int] = []

    def body(heading: Heading, positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        def watched(block: Block) -> Block:
            if heading.delimiter == ",":
                split_rows.extend(_split_rows(block, len(heading.cells)))
            return block

        skip = heading.line - first.line + 1
        rest = Block(heading.line + 1, first.lines - skip, first.data.split(b"\n", skip)[-1])
        blocks = map(watched, chain([rest], following, more))
        for block in blocks:
            frame = _quickly(block, heading.delimiter, positions)
            if frame is None:
                yield from frames_of(_carefully(block, blocks, heading.delimiter), positions)
            else:
                yield frame

    last_line = first.data[-2 * MAX_COLUMNS :].rstrip().rpartition(b"\n")[2]
    return Sheet(
        name, headings, body, ends_in_eof=last_line.strip(b',;\t"') == b"EOF", split_rows=split_rows
    )


def _split_rows(block: Block, width: int) -> list[int]:
    """Where the last column is empty, a comma in a number shows only in the count of a row's cells.

    Some programs end every row with a comma, so a row may be as wide as any other that has no such number.
    """
    text = pl.Series([block.data.decode(errors="replace")])
    if not text.str.contains(rf"(?m)^(?:[^,\n]*,){{{min(width, MAX_COLUMNS)}}}").item():
        return []
    suspects = {}
    for line, row in enumerate(_QUOTED.sub(b"text", block.data).splitlines(), block.line):
        cells = row.count(b",") + 1
        if cells > width and _SPLIT_NUMBER.search(row):
            suspects[line] = cells
        elif cells > width and row.strip(b", "):
            width = cells
    return [line for line, cells in suspects.items() if cells > width]


def _quickly(block: Block, delimiter: str, positions: Sequence[int]) -> pl.DataFrame | None:
    """The block through Polars, where every line is plainly one row."""
    header = delimiter.join(map(str, range(max(positions) + 1))).encode() + b"\n"
    quoted = b'"' in block.data
    try:
        if quoted:
            cell = rf'(?:[^"\x{ord(delimiter):02x}\n]*|"(?:[^"\n]|"")*")'
            rows = rf"\A(?:{cell}(?:\x{ord(delimiter):02x}{cell})*\r?\n)*\z"
            if not pl.Series([block.data.decode()]).str.contains(rows).item():
                return None
        frame = pl.read_csv(
            header + block.data,
            separator=delimiter,
            quote_char='"' if quoted else None,
            columns=list(positions),
            infer_schema=False,
            truncate_ragged_lines=True,
        )
    except (pl.exceptions.PolarsError, UnicodeError):
        return None
    if frame.height != block.lines:
        return None
    return frame.rechunk().insert_column(
        0, pl.Series("line", np.arange(block.line, block.line + block.lines))
    )


def _carefully(
    first: Block, more: Iterator[Block], delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """The rest of the file through the standard library, which counts the lines inside a quoted cell."""
    lines = (line.decode() for block in chain([first], more) for line in io.BytesIO(block.data))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first.line
    try:
        for row in reader:
            yield line, row
            line = first.line + reader.line_num
    except csv.Error as error:
        raise LedgerError(f"row {line} is not CSV ({error}); check its quotation marks") from None
    except UnicodeError:
        raise LedgerError(
            f"row {line} is not UTF-8 text; save the file as UTF-8, or give --encoding"
        ) from None


def parquet_sheet(source: Source) -> Sheet:
    """Its rows count from 1, as it has no header row."""
    scan = pl.scan_parquet(
        source.path.absolute() if source.path else source.stream.read(), glob=False
    )

    def readable(query: pl.LazyFrame) -> pl.DataFrame:
        try:
            return query.collect()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            cause = str(error).partition("\n")[0][:200]
            raise LedgerError(
                f"the Parquet file cannot be read ({cause}); write it again"
            ) from None

    schema, rows = readable(scan.head(0)).schema, readable(scan.select(pl.len())).item()

    def body(heading: Heading, positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        cells = [_as_text(pl.nth(n), schema.dtypes()[n]).alias(str(n)) for n in positions]
        for start in range(0, rows, _PARQUET_BATCH):
            frame = readable(scan.slice(start, _PARQUET_BATCH).select(cells))
            yield frame.insert_column(0, pl.Series("line", np.arange(frame.height) + (start + 1)))

    plain = [
        pl.nth(n).cast(pl.String)
        if not held.is_nested() and held != pl.Binary
        else pl.lit("").alias(name)
        for n, (name, held) in enumerate(schema.items())
    ]
    top = [
        [cell or "" for cell in row] for row in readable(scan.head(TOP_ROWS).select(plain)).rows()
    ]
    return Sheet(source.name, [Heading(0, schema.names())], body, rows=rows, first_rows=top)


def _as_text(column: pl.Expr, held: pl.DataType) -> pl.Expr:
    if isinstance(held, pl.List):
        return column.cast(pl.List(pl.String)).list.join(";")
    if held == pl.String:
        return column.str.replace(DOUBTFUL_POINT, "$0 ")
    if (
        held.is_float()
    ):  # the shortest text that gives the same float: what was written, not its binary tail
        return column.cast(pl.String).str.strip_suffix(".0")
    return column.cast(pl.String)
