"""Checks columns of text and turns them into `Rows`. Messages and files share this one path."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple, TypeVar

import msgspec
import numpy as np
import polars as pl
from numpy.typing import NDArray

from ledger.messages.codec import MAX_FIGURE, MAX_ID, Id
from ledger.messages.rows import CONDITIONS, CONTRACTS, FLOWS, KEY_JOINT, RowKind, Rows
from ledger.rules.arrays import Ints
from ledger.rules.calendar import Interval
from ledger.rules.categories import CATEGORIES
from ledger.rules.money import MILLION, Quantity

T = TypeVar("T")

# What Polars reads exactly. Any other spelling goes through `Quantity.parse`.
_PLAIN = r"^-?[0-9]{1,7}(?:\.[0-9]{1,6})?$"


class Problem(NamedTuple):
    row: int  # from zero
    field: str
    cause: str


def parse_rows(
    kind: RowKind, columns: Mapping[str, pl.Series], line: Ints | None = None
) -> tuple[Rows, list[Problem]]:
    """Read one String column for each field; a set is its members joined by commas.

    A figure may instead be Int64 millionths, already within the limit.
    An optional column may be left out or hold nulls. Rows with problems hold arbitrary values.
    """
    parser = _Parser(columns)
    keys, key = parser.keys(kind)
    interval = parser.numbered("interval_end", _interval)
    values = {name: parser.figure(name, default) for name, default in kind.figures.items()}
    for name, choices in kind.choices.items():
        values[name] = parser.numbered(name, _choice(choices))
    for name, choices in kind.sets.items():
        values[name] = parser.numbered(name, _set(choices))
    if kind is CONTRACTS:
        parser.blame(
            values["mwh"] < 0, "mwh", "a contract quantity cannot be negative; swap seller and buyer"
        )
    if kind is FLOWS:  # one key for a pair of regions, whichever way it is written
        pairs = [KEY_JOINT.join(sorted(pair.split(KEY_JOINT))) for pair in keys]
        values["mwh"] = (
            values["mwh"] * np.array([1 if a == b else -1 for a, b in zip(keys, pairs, strict=True)])[key]
        )
        keys = pairs
    return Rows(kind, keys, key, interval, values, line), sorted(parser.problems)


def _given(text: str | None) -> str:
    if text is None:
        raise ValueError("the value is missing; fill it in")
    return text


@lru_cache(2**16)
def _id(text: str | None) -> str:
    try:
        return str(msgspec.convert(_given(text), Id))
    except msgspec.ValidationError:
        raise ValueError(f"{text!r:.60} is not an id; give 1 to {MAX_ID} printable characters") from None


def _condition(text: str | None) -> str:
    return CATEGORIES[_choice(CATEGORIES)(_given(text))]


@lru_cache(2**14)
def _interval(text: str | None) -> int:
    return Interval.parse(_given(text))


def _figure(text: str | None) -> int:
    units = Quantity.parse(_given(text)).units
    if abs(units) >= MAX_FIGURE * MILLION:
        raise ValueError(f"{text:.60} is beyond the limit of {MAX_FIGURE:,}; check the unit")
    return units


def _choice(choices: tuple[str, ...]) -> Callable[[str | None], int]:
    def read(text: str | None) -> int:
        if text is not None and text not in choices:
            raise ValueError(f"{text!r:.60} is not known; give one of {', '.join(choices)}")
        return choices.index(text) if text else 0

    return read


def _set(choices: tuple[str, ...]) -> Callable[[str | None], int]:
    return lambda text: sum({1 << _choice(choices)(member) for member in text.split(",")}) if text else 0


class _Parser:
    def __init__(self, columns: Mapping[str, pl.Series]) -> None:
        self.columns = columns
        self.count = len(columns["interval_end"])
        self.problems: list[Problem] = []

    def blame(self, rows: NDArray[np.bool_], name: str, cause: str) -> None:
        self.problems += [Problem(row, name, cause) for row in np.flatnonzero(rows).tolist()]

    def distinct(
        self, name: str, column: pl.Series, read: Callable[[str | None], T], bad: T, rows: Ints | None = None
    ) -> tuple[list[T], Ints]:
        """Read each distinct text once. Gives the results, and each row's index into them."""
        names = column.unique(maintain_order=True).drop_nulls()
        codes = column.cast(pl.Enum(names)).to_physical().cast(pl.Int64)
        index = (codes.fill_null(len(names)) if codes.has_nulls() else codes).to_numpy()
        results, causes = [], {}
        for n, text in enumerate(names.to_list() + [None] * column.has_nulls()):
            try:
                results.append(read(text))
            except ValueError as error:
                results.append(bad)
                causes[n] = str(error)
        if causes:
            for row in np.flatnonzero(np.isin(index, list(causes))).tolist():
                self.problems.append(
                    Problem(row if rows is None else int(rows[row]), name, causes[index[row]])
                )
        return results, index

    def numbered(self, name: str, read: Callable[[str | None], int]) -> Ints:
        if name not in self.columns:
            return np.full(self.count, read(None))
        results, index = self.distinct(name, self.columns[name], read, 0)
        return np.array(results, np.int64)[index]

    def keys(self, kind: RowKind) -> tuple[list[str], Ints]:
        firsts, first = self.distinct(kind.key[0], self.columns[kind.key[0]], _id, "")
        if len(kind.key) == 1:
            return firsts, first
        name = kind.key[1]
        seconds, second = self.distinct(
            name, self.columns[name], _condition if kind is CONDITIONS else _id, ""
        )
        used, key = np.unique(first * len(seconds) + second, return_inverse=True)
        pairs = [(firsts[n // len(seconds)], seconds[n % len(seconds)]) for n in used.tolist()]
        same = np.array([a == b != "" for a, b in pairs], bool)
        self.blame(same[key], name, f"it is the same as `{kind.key[0]}`; name the other side")
        return [KEY_JOINT.join(pair) for pair in pairs], key

    def figure(self, name: str, default: int | None) -> Ints:
        column = self.columns.get(name)
        if default is not None and (column is None or column.null_count() == self.count):
            return np.full(self.count, default)
        assert column is not None
        if column.dtype == pl.Int64:
            return (column.fill_null(default or 0) if column.has_nulls() else column).to_numpy()
        plain = column.str.contains(_PLAIN).fill_null(default is not None)
        odd = np.flatnonzero(~plain.to_numpy())
        clean = column.set(~plain, "0") if len(odd) else column
        units = clean.cast(pl.Decimal(18, 6)).to_physical().cast(pl.Int64).fill_null(default or 0)
        values: Ints = units.to_numpy(writable=bool(len(odd)))
        if len(odd):
            results, index = self.distinct(name, column.gather(odd), _figure, 0, odd)
            values[odd] = np.array(results, np.int64)[index]
        return values
