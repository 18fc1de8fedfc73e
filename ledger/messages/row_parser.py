"""Checks columns of text and turns them into `Rows`. Messages and files share this one path."""

import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple, TypeVar

import msgspec
import numpy as np
import polars as pl

from ledger.messages.codec import MAX_FIGURE, MAX_ID, Id
from ledger.messages.rows import (
    CONDITIONS,
    CONTRACTS,
    FLOWS,
    KEY_SEPARATOR,
    LENGTHS,
    METER_DATA,
    RowKind,
    Rows,
)
from ledger.rules.arrays import Ints, Mask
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

    A figure may instead be Int64 millionths, already within the limit, and `minutes` or a boolean may be typed.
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
    for name in kind.booleans:
        values[name] = parser.numbered(name, _boolean)
    if kind.has_minutes:
        values["minutes"] = parser.numbered("minutes", _minutes)
        _check_grid(parser, interval, values["minutes"])
    if kind is CONTRACTS:
        _check_contracts(parser, values["mwh"])
    if kind is METER_DATA:
        _check_channels(parser, values)
    if kind is FLOWS:  # one key for a pair of regions, whichever way it is written
        pairs = [KEY_SEPARATOR.join(sorted(pair.split(KEY_SEPARATOR))) for pair in keys]
        values["mwh"] = (
            values["mwh"]
            * np.array([1 if a == b else -1 for a, b in zip(keys, pairs, strict=True)])[key]
        )
        keys = pairs
    return Rows(kind, keys, key, interval, values, line), sorted(parser.problems)


def _check_grid(parser: "_Parser", interval: Ints, minutes: Ints) -> None:
    for length in LENGTHS[1:] if minutes.any() else ():
        if (of_this_length := minutes == length).any():
            parser.blame(
                of_this_length & (interval % (length // 5) != 0),
                "interval_end",
                f"it is off the {length}-minute grid; give the end of the row, or correct `minutes`",
            )


def _check_contracts(parser: "_Parser", mwh: Ints) -> None:
    parser.blame(mwh < 0, "mwh", "a contract quantity cannot be negative; swap seller and buyer")
    to_resource, to_participant = parser.filled("buyer"), parser.filled("buyer_participant")
    parser.blame(
        ~to_resource & ~to_participant,
        "buyer",
        "the value is missing; fill it in, or give `buyer_participant`",
    )
    parser.blame(
        to_resource & to_participant, "buyer_participant", "`buyer` is given too; keep one of them"
    )
    parser.blame(
        parser.filled("payer") & parser.filled("reference"),
        "reference",
        "`payer` is given too, and both say who pays the line rental; keep one of them",
    )


def _check_channels(parser: "_Parser", values: dict[str, Ints]) -> None:
    for name in METER_DATA.figures:
        parser.blame(
            values[name] < 0,
            name,
            "a channel cannot be negative; put energy that goes the other way in the other",
        )
    parser.blame(
        ~parser.filled("delivered_kwh") & ~parser.filled("received_kwh"),
        "delivered_kwh",
        "neither it nor `received_kwh` is given; give 0 if the meter measured nothing, or leave the row out",
    )


def _given(text: str | None) -> str:
    if text is None:
        raise ValueError("the value is missing; fill it in")
    return text


@lru_cache(2**16)
def _id(text: str | None) -> str:
    try:
        return str(msgspec.convert(_given(text), Id))
    except msgspec.ValidationError:
        raise ValueError(
            f"{text!r:.60} is not an id; give 1 to {MAX_ID} printable characters"
        ) from None


def _optional_id(text: str | None) -> str:
    return "" if text is None else _id(text)


def _minutes(text: str | None) -> int:
    if text is None:
        return 0
    for length in LENGTHS:
        if re.fullmatch(rf"0*{length}(\.0*)?", text):
            return length
    raise ValueError(
        f"{text!r:.60} is not a length of row; give one of {', '.join(map(str, LENGTHS))}"
    )


def _boolean(text: str | None) -> int:
    word = "false" if text is None else text.lower()
    if word not in ("true", "false", "1", "0"):
        raise ValueError(f"{text!r:.60} is not known; give true or false")
    return word in ("true", "1")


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
    return lambda text: (
        sum({1 << _choice(choices)(member) for member in text.split(",")}) if text else 0
    )


class _Parser:
    def __init__(self, columns: Mapping[str, pl.Series]) -> None:
        self.columns = columns
        self.count = len(columns["interval_end"])
        self.problems: list[Problem] = []

    def blame(self, rows: Mask, name: str, cause: str) -> None:
        self.problems += [Problem(row, name, cause) for row in np.flatnonzero(rows).tolist()]

    def _is_empty(self, name: str) -> bool:
        return name not in self.columns or self.columns[name].null_count() == self.count

    def filled(self, name: str) -> Mask:
        if self._is_empty(name):
            return np.zeros(self.count, bool)
        return self.columns[name].is_not_null().to_numpy()

    def distinct(
        self,
        name: str,
        column: pl.Series,
        read: Callable[[str | None], T],
        bad: T,
        rows: Ints | None = None,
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
        if name != "interval_end" and self._is_empty(name):
            return np.zeros(self.count, np.int64)
        results, index = self.distinct(name, self.columns[name].cast(pl.String), read, 0)
        return np.array(results, np.int64)[index]

    def keys(self, kind: RowKind) -> tuple[list[str], Ints]:
        first, *others = kind.ids
        keys, key = self.distinct(first, self.columns[first], _id, "")
        joints = ""
        for name in others:
            joints += KEY_SEPARATOR
            if name not in kind.required and self._is_empty(name):
                continue
            read = (
                _condition if kind is CONDITIONS else _id if name in kind.required else _optional_id
            )
            ids, index = self.distinct(name, self.columns[name], read, "")
            if name in kind.key:
                place = {each: n for n, each in enumerate(keys) if each}
                same = np.array([place.get(each, -1) for each in ids], np.int64)[index] == key
                self.blame(same, name, f"it is the same as `{first}`; name the other side")
            used, key = np.unique(key * len(ids) + index, return_inverse=True)
            heads, tails = (each.tolist() for each in np.divmod(used, max(len(ids), 1)))
            keys, joints = (
                [keys[h] + joints + ids[t] for h, t in zip(heads, tails, strict=True)],
                "",
            )
        return [each.rstrip(KEY_SEPARATOR) for each in keys] if kind.more_ids else keys, key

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
