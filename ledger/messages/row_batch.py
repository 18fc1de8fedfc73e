"""Collects the decoded rows of many messages into columns of text."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import polars as pl
from msgspec.structs import astuple

from ledger.messages.rows import RowKind

_ROWS_PER_CHUNK = 1000  # few enough that their objects are still in the processor's cache


class RowBatch:
    """The rows of one kind from many messages. Checking them together makes small messages cheap.

    Attributes:
        indexes: The place of each message among the records that are being parsed.
        counts: The number of rows in each message.
    """

    def __init__(self, kind: RowKind) -> None:
        self.kind = kind
        self.indexes: list[int] = []
        self.counts: list[int] = []
        self._pending_rows: list[Any] = []
        # Each column starts with an empty chunk, since the messages may have no rows.
        self._chunks = {name: [_null_column(0)] for name in kind.fields}

    def add(self, index: int, rows: list[Any]) -> None:
        """Add the decoded rows of the message at `index`."""
        self.indexes.append(index)
        self.counts.append(len(rows))
        self._pending_rows += rows
        if len(self._pending_rows) >= _ROWS_PER_CHUNK:
            self._convert_pending_rows()

    def columns(self) -> dict[str, pl.Series]:
        """Return one column of text for each field, with the rows of all messages end to end."""
        self._convert_pending_rows()
        return {name: pl.concat(chunks, rechunk=True) for name, chunks in self._chunks.items()}

    def _convert_pending_rows(self) -> None:
        """Turn the row objects collected so far into one more chunk of each text column."""
        if not self._pending_rows:
            return
        # A row's struct has the kind's fields in their order, so this gives a column for each.
        columns = zip(*map(astuple, self._pending_rows), strict=True)
        for name, values in zip(self.kind.fields, columns, strict=True):
            self._chunks[name].append(_text_column(self.kind, name, values))
        self._pending_rows = []


def _text_column(kind: RowKind, name: str, values: Sequence[Any]) -> pl.Series:
    """Return the JSON values of one field as text. The members of a set are joined by commas."""
    if values[0] is None and values.count(None) == len(values):
        return _null_column(len(values))
    if name in kind.sets:
        values = [",".join(members or ()) or None for members in values]
    try:
        return pl.Series(values=values, dtype=pl.String)
    except (TypeError, pl.exceptions.PolarsError):  # some value is not a string
        return pl.Series(values=[_as_text(value) for value in values], dtype=pl.String)


@lru_cache(64)
def _null_column(length: int) -> pl.Series:
    """Return a text column of nulls. It is cached, because most optional fields are absent."""
    return pl.Series(values=[None] * length, dtype=pl.String)


def _as_text(value: object) -> str | None:
    """Convert a JSON value to text. An array or an object is named, so that it is refused later."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, int):
        return str(value)
    return "a JSON array" if isinstance(value, list) else "a JSON object"
