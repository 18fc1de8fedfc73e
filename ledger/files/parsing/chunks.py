"""A table is read in chunks of rows: first as the file's text cells, and then as typed columns."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from ledger.files.formats.csv_sheets import read_bodies_together
from ledger.files.layouts.header import FIGURE_POSITION, LABEL_POSITION, Header
from ledger.files.layouts.matching import MatchedColumn
from ledger.files.parsing.numbers import cast_millionths
from ledger.messages.encoded import EncodedTexts
from ledger.rules.arrays import MISSING, Ints, Mask

# The column of a frame that says where in a wide table's row each figure stood.
_SOURCE = "source"


class CellChunk:
    """Some rows of a file as text, with the conversions that need nothing but the text.

    A chunk may be a slice of a larger one. It then shares that chunk's conversions, so that a
    batch of small files costs one call of Polars for each column.

    Attributes:
        frame: Has each row's number in `line`, and a column for each position that was read.
        line: The same row numbers as an array.
        source: For a wide table, the position in the file of each row's figure.
    """

    def __init__(
        self, frame: pl.DataFrame, parent: "CellChunk | None" = None, start: int = 0
    ) -> None:
        """Wrap a frame of text cells.

        A chunk that is a slice of `parent`, from row `start`, reuses what the parent has parsed.
        """
        self.frame = frame
        self.line: Ints = frame.get_column("line").to_numpy()
        self.source: Ints | None = frame[_SOURCE].to_numpy() if _SOURCE in frame else None
        self._parent = parent
        self._rows_in_parent = slice(start, start + frame.height)
        self._encoded: dict[int, EncodedTexts] = {}
        self._millionths: dict[tuple[int, int], Ints | None] = {}
        self._empty_cells: dict[int, Mask] = {}

    def __len__(self) -> int:
        return len(self.line)

    def cells(self, position: int) -> pl.Series:
        return self.frame.get_column(str(position))

    def encoded(self, position: int) -> EncodedTexts:
        """Return a column in dictionary-encoded form."""
        if position not in self._encoded:
            if self._parent is None:
                self._encoded[position] = EncodedTexts.encode(self.cells(position))
            else:
                self._encoded[position] = self._parent.encoded(position).take(self._rows_in_parent)
        return self._encoded[position]

    def millionths(self, position: int, power_of_ten: int) -> Ints | None:
        """Return what `cast_millionths` gives for a column: None unless it has plain numbers."""
        if self._parent is not None:
            shared = self._parent.millionths(position, power_of_ten)
            if shared is not None:
                return shared[self._rows_in_parent]
        key = (position, power_of_ten)
        if key not in self._millionths:
            self._millionths[key] = cast_millionths(self.cells(position), power_of_ten)
        return self._millionths[key]

    def convert_columns(self, columns: Iterable[MatchedColumn]) -> None:
        """Make and cache the conversions that parsing these columns will ask for."""
        for matched in columns:
            if matched.field.form == "figure":
                self.millionths(matched.column.position, matched.power_of_ten)
            elif not matched.field.mostly_distinct:
                self.encoded(matched.column.position)

    def slice(self, start: int, row_count: int) -> "CellChunk":
        """Return consecutive rows, which share the conversions of the chunk that was read."""
        parent = self if self._parent is None else self._parent
        start_in_parent = self._rows_in_parent.start + start
        return CellChunk(self.frame.slice(start, row_count), parent, start_in_parent)

    def has_empty_cell(self, positions: Iterable[int]) -> Mask:
        """Return the rows in which any of some columns is empty."""
        has_empty = np.zeros(len(self), bool)
        for position in positions:
            if self.cells(position).has_nulls():
                has_empty |= self._is_empty(position)
        return has_empty

    def _is_empty(self, position: int) -> Mask:
        """Mark a column's empty cells."""
        if self._parent is not None:
            return self._parent._is_empty(position)[self._rows_in_parent]
        if position not in self._empty_cells:
            self._empty_cells[position] = self.cells(position).is_null().to_numpy()
        return self._empty_cells[position]

    def filter(self, keep: Mask) -> "CellChunk":
        """Return the rows where a mask is true."""
        count = int(np.count_nonzero(keep))
        if count == len(self):
            return self
        # Dropping only closing lines, such as `EOF`, needs no copy.
        return self.slice(0, count) if keep[:count].all() else CellChunk(self.frame.filter(keep))


def read_cell_chunks(
    header: Header, positions: set[int], columns: Sequence[MatchedColumn]
) -> Iterator[CellChunk]:
    """Read the cells at some positions below a header. A wide table gives a row for each figure.

    For a large CSV file, one thread reads the chunks and another converts their `columns`, while
    the caller parses earlier chunks.
    """
    # A negative position is a column that the file does not have, such as an unpivoted one.
    in_file = {position for position in positions if position >= 0} | header.wide_labels.keys()
    frames = header.sheet.body(header.row, sorted(in_file))
    if header.wide_labels:
        frames = (_unpivot(frame, header.wide_labels) for frame in frames)
    chunks = map(CellChunk, frames)
    # Only a small text file is kept whole in memory.
    is_large_csv = header.row.delimiter and header.sheet.whole_text is None
    if not is_large_csv:
        return chunks
    return _read_ahead(_convert_each(_read_ahead(chunks), columns))


def _convert_each(
    chunks: Iterator[CellChunk], columns: Sequence[MatchedColumn]
) -> Iterator[CellChunk]:
    """Yield each chunk once it has cached the conversions of some columns."""
    for chunk in chunks:
        chunk.convert_columns(columns)
        yield chunk


def _read_ahead(chunks: Iterator[CellChunk]) -> Iterator[CellChunk]:
    """Yield the chunks, producing each next one in a thread while the caller uses the last."""
    with ThreadPoolExecutor(1) as reader:
        upcoming = reader.submit(next, chunks, None)
        while (chunk := upcoming.result()) is not None:
            upcoming = reader.submit(next, chunks, None)
            yield chunk


def read_small_files_together(
    headers: Sequence[Header], positions: set[int]
) -> list[CellChunk] | None:
    """Read all rows of small CSV files that have the same header, and return a chunk for each.

    Return None if the files have to be read one by one.
    """
    row = headers[0].row
    sheets = [header.sheet for header in headers]
    frame = read_bodies_together(sheets, row, sorted(positions))
    if frame is None:
        return None
    batch = CellChunk(frame)
    chunks = []
    start = 0
    for sheet in sheets:
        assert sheet.whole_text is not None
        row_count = sheet.whole_text.first_line + sheet.whole_text.line_count - row.line - 1
        chunks.append(batch.slice(start, row_count))
        start += row_count
    return chunks


def _unpivot(frame: pl.DataFrame, labels: Mapping[int, str]) -> pl.DataFrame:
    """Return a row for each non-blank cell of the labelled columns, in file order.

    The cell goes in the column at FIGURE_POSITION, and its label in the one at LABEL_POSITION.
    """
    labelled = [str(position) for position in labels]
    other_columns = [name for name in frame.columns if name not in labelled]
    row_index, column_index = np.divmod(np.arange(frame.height * len(labels)), len(labels))
    stacked = pl.concat([frame[name] for name in labelled], rechunk=True)
    figures = stacked.gather(column_index * frame.height + row_index)
    is_filled = (figures.str.strip_chars() != "").fill_null(False).to_numpy()
    column_index = column_index[is_filled]
    repeated: pl.DataFrame = frame.select(other_columns)[row_index[is_filled]]
    return repeated.with_columns(
        pl.Series(str(LABEL_POSITION), list(labels.values())).gather(column_index),
        figures.filter(is_filled).alias(str(FIGURE_POSITION)),
        pl.Series(_SOURCE, np.array(list(labels))[column_index]),
    )


@dataclass(frozen=True)
class TypedChunk:
    """Some rows of a table, with a typed column for each field that the table has.

    Attributes:
        line: Each row's number in the file.
        source: For a wide table, the position in the file of each row's figure.
        numbers: Columns of integers. A figure is in millionths, or MISSING if its cell is empty.
        texts: Columns of the text that a message would carry.
        distinct_texts: The same, for fields whose values seldom repeat.
    """

    line: Ints
    source: Ints | None = None
    numbers: dict[str, Ints] = field(default_factory=dict)
    texts: dict[str, EncodedTexts] = field(default_factory=dict)
    distinct_texts: dict[str, pl.Series] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.line)

    def with_numbers(self, **columns: Ints) -> "TypedChunk":
        return replace(self, numbers=self.numbers | columns)

    def with_texts(self, **columns: EncodedTexts) -> "TypedChunk":
        return replace(self, texts=self.texts | columns)

    def take(self, rows: Ints | Mask) -> "TypedChunk":
        """Return the rows at some indexes, or those where a mask is true."""
        indexes = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.int64)
        return TypedChunk(
            self.line[indexes],
            None if self.source is None else self.source[indexes],
            {name: column[indexes] for name, column in self.numbers.items()},
            {name: column.take(indexes) for name, column in self.texts.items()},
            {name: column.gather(indexes) for name, column in self.distinct_texts.items()},
        )

    @staticmethod
    def concatenate(chunks: Sequence["TypedChunk"]) -> "TypedChunk":
        """Join the chunks of one table end to end."""
        first = chunks[0]
        if len(chunks) == 1:
            return first
        sources = [chunk.source for chunk in chunks if chunk.source is not None]
        joined = TypedChunk(
            np.concatenate([chunk.line for chunk in chunks]),
            np.concatenate(sources) if sources else None,
        )
        for name in first.numbers:
            joined.numbers[name] = np.concatenate([chunk.numbers[name] for chunk in chunks])
        for name in first.texts:
            joined.texts[name] = EncodedTexts.concatenate([chunk.texts[name] for chunk in chunks])
        for name in first.distinct_texts:
            joined.distinct_texts[name] = pl.concat(chunk.distinct_texts[name] for chunk in chunks)
        return joined

    def to_frame(self) -> pl.DataFrame:
        """Return the rows as a Polars frame with `line`. An empty cell is null."""
        columns = {"line": pl.Series(self.line), **self.distinct_texts}
        for name, numbers in self.numbers.items():
            columns[name] = pl.Series(numbers)
            if numbers.min(initial=0) == MISSING:
                columns[name] = columns[name].replace(MISSING, None)
        for name, texts in self.texts.items():
            columns[name] = texts.to_series()
        return pl.DataFrame(columns)


def position_in_file(chunk: CellChunk | TypedChunk, row: int, position: int | None) -> int | None:
    """Return the column of the file that a cell came from, for an error message.

    A wide table is unpivoted into a label column and a figure column, which the file does not have.
    `chunk.source` then holds the file's column for each row.
    """
    if chunk.source is not None and position in (LABEL_POSITION, FIGURE_POSITION):
        return int(chunk.source[row])
    return position
