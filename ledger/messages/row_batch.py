"""Collects the decoded rows of many messages into columns of text."""

from collections.abc import Callable
from functools import lru_cache
from operator import attrgetter
from typing import Any

import polars as pl

from ledger.messages.rows import RowKind

_ROWS_PER_CHUNK = 1000  # few enough that their objects are still in the processor's cache
# These fields make up most of a market's data. The interpreter reads an attribute that is named in
# the code more than twice as fast as `attrgetter` does, which serves for the other fields.
_FAST_FIELD_READERS: dict[str, Callable[[list[Any]], list[Any]]] = {
    "resource": lambda rows: [row.resource for row in rows],
    "meter": lambda rows: [row.meter for row in rows],
    "interval_end": lambda rows: [row.interval_end for row in rows],
    "minutes": lambda rows: [row.minutes for row in rows],
    "mwh": lambda rows: [row.mwh for row in rows],
    "price": lambda rows: [row.price for row in rows],
}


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
        self._chunks: dict[str, list[pl.Series]] = {name: [] for name in kind.fields}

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
        for name, chunks in self._chunks.items():
            chunks.append(_text_column(self.kind, name, self._pending_rows))
        self._pending_rows = []


def _text_column(kind: RowKind, name: str, rows: list[Any]) -> pl.Series:
    """Return one field of the rows as text. The members of a set are joined by commas."""
    if name in _FAST_FIELD_READERS:
        values = _FAST_FIELD_READERS[name](rows)
    else:
        values = list(map(attrgetter(name), rows))
    if values and values[0] is None and values.count(None) == len(values):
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
