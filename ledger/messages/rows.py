"""The kinds of interval row, and the columns in which rows travel inside the ledger."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

from ledger.rules.arrays import MISSING, Ints
from ledger.rules.categories import CATEGORIES

FLAGS = ("OK", "PSM", "AP", "SEC")
PAYERS = ("buyer", "seller")
# The values that a row's `minutes` may have. Zero is stored for a row that gives none.
LENGTHS = (5, 15, 30, 60)
KEY_SEPARATOR = "\t"  # joins the parts of a key; no id holds a control character
# This many hashes stay in the processor's cache from one step of mixing to the next.
_ROWS_MIXED_AT_ONCE = 2**15


@dataclass(frozen=True, eq=False)
class RowKind:
    """Describes one type of message with rows. A row is identified by its key and `interval_end`.

    Attributes:
        name: A short name, which is also part of the stream's name in the store.
        type: The CloudEvents type.
        about: The description in the message's schema.
        key: The id fields that identify a row.
        figures: The decimal fields, each with its default in millionths, or None if required.
        choices: Fields that have one of some values. They are stored as an index, 0 by default.
        sets: Fields that list any of some values. They are stored as bits.
        booleans: Fields that are stored as 0 or 1, and are false by default.
        has_minutes: Whether a row may give its length.
        more_ids: Optional id fields, which are stored as further parts of the key.
        optional_key: Parts of the key that one of `more_ids` may replace.
    """

    name: str
    type: str
    about: str
    key: tuple[str, ...]
    figures: dict[str, int | None] = field(default_factory=dict)
    choices: dict[str, tuple[str, ...]] = field(default_factory=dict)
    sets: dict[str, tuple[str, ...]] = field(default_factory=dict)
    booleans: tuple[str, ...] = ()
    has_minutes: bool = False
    more_ids: tuple[str, ...] = ()
    optional_key: tuple[str, ...] = ()

    @property
    def ids(self) -> tuple[str, ...]:
        """Return the names of all id fields, in the order in which a key joins them."""
        return (*self.key, *self.more_ids)

    @property
    def values(self) -> tuple[str, ...]:
        """Return the names of the fields that are stored as columns of integers."""
        return (*self.figures, *self.choices, *self.sets, *self.booleans, *self._length_fields)

    @property
    def scalars(self) -> tuple[str, ...]:
        """Return the names of the fields that may be JSON numbers or booleans, or strings."""
        return (*self.figures, *self.booleans, *self._length_fields)

    @property
    def _length_fields(self) -> tuple[str, ...]:
        """Return the name of the field for a row's length, if this kind of row has one."""
        return ("minutes",) if self.has_minutes else ()

    @property
    def fields(self) -> tuple[str, ...]:
        """Return the names of all fields of a row, with the required ones first."""
        return tuple(dict.fromkeys((*self.required, *self.ids, *self.values)))

    @property
    def required(self) -> tuple[str, ...]:
        """Return the names of the fields that every row must give."""
        ids = [name for name in self.key if name not in self.optional_key]
        figures = [name for name, default in self.figures.items() if default is None]
        return (*ids, "interval_end", *figures)

    def key_of(self, *ids: str) -> str:
        """Join ids into a row's key. Pass them in the order of `ids`, with "" for an absent one."""
        return KEY_SEPARATOR.join(ids).rstrip(KEY_SEPARATOR)

    def ids_in(self, key: str) -> list[str]:
        """Split a row's key into one id for each of `ids`, with "" for an absent one."""
        given = key.split(KEY_SEPARATOR)
        return given + [""] * (len(self.ids) - len(given))


READINGS = RowKind(
    "readings",
    "wesm.readings.recorded",
    "Metered energy: positive for injection, negative for withdrawal.",
    ("resource",),
    {"mwh": None},
    has_minutes=True,
)
METER_DATA = RowKind(
    "meter_data",
    "wesm.meter_data.recorded",
    "A meter's energy in kWh. Give one or both of its channels, delivered and received.",
    ("meter",),
    {"delivered_kwh": 0, "received_kwh": 0},
    booleans=("estimated",),
    has_minutes=True,
)
SCHEDULES = RowKind(
    "schedules",
    "wesm.schedules.published",
    "Scheduled energy. It can replace a missing reading if a run allows gaps or makes estimates.",
    ("resource",),
    {"mwh": None},
)
PRICES = RowKind(
    "prices",
    "wesm.prices.published",
    "Nodal prices and their loss and congestion parts, in PHP/MWh.",
    ("resource",),
    {"price": None, "loss": 0, "congestion": 0, "ex_ante": MISSING},
    {"flag": FLAGS},
)
CONTRACTS = RowKind(
    "contracts",
    "wesm.contracts.declared",
    "Bilateral contract quantities, sold to a resource or to a participant. In the key of a sale"
    " to a participant, `buyer_participant` takes the place of `buyer`.",
    ("seller", "buyer"),
    {"mwh": None},
    {"payer": PAYERS},
    has_minutes=True,
    more_ids=("buyer_participant", "reference"),
    optional_key=("buyer",),
)
FLOWS = RowKind(
    "flows",
    "wesm.flows.recorded",
    "Energy over an interconnector. A negative flow runs the other way.",
    ("from_region", "to_region"),
    {"mwh": None},
)
DISPATCH = RowKind(
    "dispatch",
    "wesm.dispatch.recorded",
    "A generator's dispatch figures (MW), ancillary incidental energy (MWh) and conditions.",
    ("resource",),
    dict.fromkeys(
        ("initial_loading", "target", "instruction", "asie", "node_snapshot", "point_snapshot"),
        MISSING,
    ),
    sets={"conditions": CATEGORIES},
)
CONDITIONS = RowKind(
    "conditions",
    "wesm.conditions.reported",
    "Conditions from the operator's reports. They add to those of the dispatch rows.",
    ("resource", "condition"),
)
ROW_KINDS = {
    kind.type: kind
    for kind in (READINGS, SCHEDULES, PRICES, CONTRACTS, FLOWS, DISPATCH, CONDITIONS, METER_DATA)
}


@dataclass(frozen=True, eq=False)
class Rows:
    """Checked rows of one kind. Figures are in millionths."""

    kind: RowKind
    keys: list[str]
    key: Ints  # each row's index into `keys`
    interval: Ints
    values: dict[str, Ints]
    line: Ints | None = None  # each row's line, where it came from a table

    def __len__(self) -> int:
        return len(self.key)

    def take(self, index: Ints) -> "Rows":
        """Return the rows at these positions."""
        values = {name: column[index] for name, column in self.values.items()}
        line = None if self.line is None else self.line[index]
        return Rows(self.kind, self.keys, self.key[index], self.interval[index], values, line)

    @staticmethod
    def joined(parts: Sequence["Rows"]) -> "Rows":
        """Concatenate rows of one kind. A row that has no line number gets zero."""
        if len(parts) == 1:
            return parts[0]
        keys, key = _merge_keys(parts)
        interval = np.concatenate([part.interval for part in parts])
        values = {
            name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values
        }
        lines = [np.zeros_like(part.key) if part.line is None else part.line for part in parts]
        return Rows(parts[0].kind, keys, key, interval, values, np.concatenate(lines))


def _merge_keys(parts: Sequence[Rows]) -> tuple[list[str], Ints]:
    """Return the distinct keys of all parts, and each row's index into that list."""
    merged_index: dict[str, int] = {}
    row_keys = []
    previous_keys = None
    renumbering = np.empty(0, np.int64)
    for part in parts:
        if part.keys != previous_keys:  # the parts of one feed mostly list the same keys
            indexes = [merged_index.setdefault(key, len(merged_index)) for key in part.keys]
            renumbering = np.array(indexes, np.int64)
            previous_keys = part.keys
        row_keys.append(renumbering[part.key])
    return list(merged_index), np.concatenate(row_keys)


def fingerprints(rows: Rows) -> NDArray[np.uint64]:
    """Hash each row's key, interval and values, however they were spelt.

    The hashes are stored in messages' digests and tables' ids, so they must never change.
    """
    hashes = np.array(list(map(_key_hash, rows.keys)), np.uint64)[rows.key]
    value_columns = [column for name, column in rows.values.items() if name != "minutes"]
    _mix_into(hashes, [rows.interval, *value_columns])
    # A row that gives no length keeps the hash that it had before rows could give one.
    minutes = rows.values.get("minutes")
    if minutes is not None and minutes.any():
        hashes_with_length = hashes.copy()
        _mix_into(hashes_with_length, [minutes])
        hashes = np.where(minutes == 0, hashes, hashes_with_length)
    return hashes


def _mix_into(hashes: NDArray[np.uint64], columns: Sequence[Ints]) -> None:
    """Fold each column into the rows' hashes, in place, with two rounds of multiply and shift."""
    for start in range(0, len(hashes), _ROWS_MIXED_AT_ONCE):
        rows = slice(start, start + _ROWS_MIXED_AT_ONCE)
        part = hashes[rows]
        for column in columns:
            part ^= column[rows].view(np.uint64)
            part *= np.uint64(0x9E3779B97F4A7C15)
            part ^= part >> np.uint64(29)
            part *= np.uint64(0xBF58476D1CE4E5B9)
            part ^= part >> np.uint64(32)


@lru_cache(2**16)
def _key_hash(key: str) -> int:
    """Hash a row's key to 64 bits. The hash is part of stored digests and must not change."""
    return int.from_bytes(blake2b(key.encode(), digest_size=8).digest())
