"""Reads a Parquet file as a sheet. Polars decodes it in the helper process."""

import io
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from ledger.diagnostics import Diagnostic, Notify
from ledger.errors import LedgerError
from ledger.files.formats.isolation import DecoderFailure, call_isolated
from ledger.files.formats.sheets import AMBIGUOUS_POINT, MAX_COLUMNS, TOP_ROWS, Heading, Sheet
from ledger.files.formats.sources import Source, read_into_memory

_MAX_ROWS_PER_FRAME = 1_000_000
_MAX_CELLS_PER_FRAME = 8_000_000
# A small file can have one long text in every row, since a dictionary stores it once.
_MAX_TEXT_BYTES_PER_FRAME = 2**29
# A file ends with its footer, the footer's length in four bytes, and the signature PAR1.
_FOOTER_LENGTH_BYTES = 4
_TRAILER_BYTES = 8
# The start of an INT96 column's entry in the footer's schema, in Thrift's compact encoding: the
# type (3), perhaps a width, the repetition, and the length of the name that follows. Polars
# reads the same schema, but does not show a column's physical type.
_INT96_SCHEMA_ENTRY = re.compile(rb"\x15\x06(?:[\x15\x25].){1,2}\x18(?P<name_length>[\x01-\x7f])")


class _ParquetOutline(NamedTuple):
    """A file's column names, its length, its first rows as text, and its INT96 columns."""

    column_names: list[str]
    row_count: int
    first_rows: list[list[str]]
    int96_columns: list[str]


def read_parquet_sheet(source: Source, notify: Notify) -> Sheet:
    """Make a sheet whose header is the column names. Its rows are numbered from 1."""
    file = source.path.absolute() if source.path else read_into_memory(source.stream)
    with _refusing_damage():
        outline = call_isolated(_read_outline, file)
    for name in outline.int96_columns:
        notify(_describe_int96(name))

    def read_body(heading: Heading, positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        return _read_frames(file, outline, positions)

    headings = [Heading(0, outline.column_names)]
    return Sheet(
        source.name, headings, read_body, rows=outline.row_count, first_rows=outline.first_rows
    )


def _read_frames(
    file: Path | bytes, outline: _ParquetOutline, positions: Sequence[int]
) -> Iterator[pl.DataFrame]:
    """Yield the rows as `Sheet.body` does. Each frame is decoded while the one before is in use."""
    frame_rows = min(_MAX_ROWS_PER_FRAME, _MAX_CELLS_PER_FRAME // len(positions))

    def read_frame(start: int) -> pl.DataFrame:
        rows = range(start, min(start + frame_rows, outline.row_count))
        with _refusing_damage():
            encoded = call_isolated(_read_rows, file, rows, positions, outline.int96_columns)
        lines = pl.Series("line", np.arange(rows.start, rows.stop) + 1)
        return pl.read_ipc(encoded).insert_column(0, lines)

    if not outline.row_count:
        return
    frame = read_frame(0)
    with ThreadPoolExecutor(max_workers=1) as pool:
        for start in range(frame_rows, outline.row_count, frame_rows):
            next_frame = pool.submit(read_frame, start)
            yield frame
            frame = next_frame.result()
    yield frame


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """Turn a failure of the Parquet decoder into a LedgerError."""
    try:
        yield
    except DecoderFailure as failure:
        problem = Diagnostic(
            "damaged_parquet",
            "the Parquet file is damaged or cannot be decoded",
            f"The decoder failed: {failure}.",
            "copy the file again, or export it again from the system that wrote it",
        )
        raise LedgerError(problem) from None


def _describe_int96(column: str) -> Diagnostic:
    return Diagnostic(
        "int96_read_as_utc",
        f"the times in `{column}` were read as UTC",
        "The column has the INT96 type, which states no time zone. Spark and Hive write UTC in it.",
        "if the times are Manila time, write the file again with ordinary timestamps",
        {"column": column},
    )


def _read_outline(file: Path | bytes) -> _ParquetOutline:
    """Read what is needed to recognise the table, from the path or the content of a file."""
    scan = pl.scan_parquet(file, glob=False)
    schema = scan.collect_schema()
    int96_columns = _find_int96_columns(file, schema)
    top = _mark_as_utc(scan, int96_columns).head(TOP_ROWS)
    sampled_columns = [
        pl.lit("").alias(name)
        if dtype.is_nested() or dtype == pl.Binary
        else pl.nth(position).cast(pl.String).fill_null("")
        for position, (name, dtype) in enumerate(schema.items())
        if position <= MAX_COLUMNS
    ]
    first_rows = [list(row) for row in top.select(sampled_columns).collect().rows()]
    row_count = scan.select(pl.len()).collect().item()
    return _ParquetOutline(schema.names(), row_count, first_rows, int96_columns)


def _find_int96_columns(file: Path | bytes, schema: pl.Schema) -> list[str]:
    """Return the timestamp columns that have no time zone and are stored in the INT96 type."""
    with file.open("rb") if isinstance(file, Path) else io.BytesIO(file) as stream:
        stream.seek(-_TRAILER_BYTES, io.SEEK_END)
        footer_length = int.from_bytes(stream.read(_FOOTER_LENGTH_BYTES), "little")
        stream.seek(-_TRAILER_BYTES - footer_length, io.SEEK_END)
        footer = stream.read(footer_length)
    int96_names = {
        footer[entry.end() : entry.end() + ord(entry["name_length"])]
        for entry in _INT96_SCHEMA_ENTRY.finditer(footer)
    }
    return [
        name
        for name, dtype in schema.items()
        if isinstance(dtype, pl.Datetime)
        and dtype.time_zone is None
        and name.encode() in int96_names
    ]


def _mark_as_utc(scan: pl.LazyFrame, columns: list[str]) -> pl.LazyFrame:
    return scan.with_columns(pl.col(name).dt.replace_time_zone("UTC") for name in columns)


def _read_rows(
    file: Path | bytes, rows: range, positions: Sequence[int], utc_columns: list[str]
) -> bytes:
    """Return some rows, counted from 0, as text columns that are named by their positions.

    The result is in Arrow's IPC format, compressed, which crosses the pipe faster than a pickle.
    """
    scan = _mark_as_utc(pl.scan_parquet(file, glob=False), utc_columns)
    dtypes = scan.collect_schema().dtypes()
    columns = [
        _convert_to_text(pl.nth(position), dtypes[position]).alias(str(position))
        for position in positions
    ]
    frame = scan.slice(rows.start, len(rows)).select(columns).collect()
    if frame.height != len(rows):
        raise DecoderFailure("the file has fewer rows than its footer states")
    text_bytes = sum(column.str.len_bytes().cast(pl.Int64).sum() for column in frame)
    if text_bytes > _MAX_TEXT_BYTES_PER_FRAME:
        raise DecoderFailure("its cells hold too much text")
    return frame.write_ipc(None, compression="lz4").getvalue()


def _convert_to_text(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Return an expression that writes a typed column as the cells of a CSV file would be."""
    if isinstance(dtype, pl.List):
        return column.cast(pl.List(pl.String)).list.join(";")
    if dtype == pl.String:
        # Searching is several times quicker than `str.replace`, which copies every cell.
        return pl.when(column.str.contains(AMBIGUOUS_POINT)).then(column + " ").otherwise(column)
    if dtype.is_float():
        # The cast gives the shortest text that reads back as the same float, such as 0.1.
        return column.cast(pl.String).str.strip_suffix(".0")
    return column.cast(pl.String)
