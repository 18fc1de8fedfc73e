"""Decoded rows from many messages, gathered into columns of text."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import polars as pl

from ledger.messages.rows import RowKind


class Gathered:
    """The rows of one kind from many messages, as columns of text."""

    def __init__(self, kind: RowKind) -> None:
        self.kind = kind
        self.indexes: list[int] = []  # of the messages
        self.counts: list[int] = []
        self._loose: list[Any] = []
        self._parts: dict[str, list[pl.Series]] = {name: [] for name in kind.fields}

    def add(self, index: int, rows: list[Any]) -> None:
        self.indexes.append(index)
        self.counts.append(len(rows))
        self._loose += rows
        if len(self._loose) >= 1000:  # while their objects are still in the processor's cache
            self._pack()

    def _pack(self) -> None:
        for name, parts in self._parts.items():
            parts.append(_column(self.kind, name, self._loose))
        self._loose = []

    def columns(self) -> dict[str, pl.Series]:
        self._pack()
        return {name: pl.concat(parts, rechunk=True) for name, parts in self._parts.items()}


@cache
def _picker(field: str) -> Callable[[list[Any]], list[Any]]:
    """Twice as fast as attrgetter, since the interpreter specialises the lookup. The name is never a user's."""
    picker: Callable[[list[Any]], list[Any]] = eval(f"lambda rows: [row.{field} for row in rows]")
    return picker


@lru_cache(64)
def _nulls(count: int) -> pl.Series:
    """`Series.clear` runs a query, which takes as long as reading the message."""
    return pl.Series(values=[None] * count, dtype=pl.String)


def _column(kind: RowKind, name: str, rows: list[Any]) -> pl.Series:
    values = _picker(name)(rows)
    if values and values[0] is None and values.count(None) == len(values):  # most optional fields
        return _nulls(len(values))
    if name in kind.sets:
        values = [(members and ",".join(members)) or None for members in values]
    try:
        return pl.Series(values=values, dtype=pl.String)
    except (
        TypeError,
        pl.exceptions.PolarsError,
    ):  # whole JSON numbers, booleans, or something else
        return pl.Series(values=[_as_text(value) for value in values], dtype=pl.String)


def _as_text(value: object) -> str | None:
    if value is None or isinstance(value, str):
        return value
    return (
        str(value)
        if isinstance(value, int)
        else f"a JSON {'array' if isinstance(value, list) else 'object'}"
    )
