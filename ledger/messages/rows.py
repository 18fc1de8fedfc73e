"""Interval rows as columns: their kinds and fields, and the form in which they travel inside the ledger."""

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
LENGTHS = (
    5,
    15,
    30,
    60,
)  # what a row's `minutes` may be; it is held as zero where the row does not say
KEY_SEPARATOR = "\t"  # joins the parts of a key; no id holds a control character


@dataclass(frozen=True, eq=False)
class RowKind:
    """One type of message with rows. A row is named by its key and `interval_end`."""

    name: str
    type: str
    about: str
    key: tuple[str, ...]
    figures: dict[str, int | None] = field(
        default_factory=dict
    )  # the default, or None where required
    choices: dict[str, tuple[str, ...]] = field(
        default_factory=dict
    )  # held as an index; the first by default
    sets: dict[str, tuple[str, ...]] = field(default_factory=dict)  # lists of choices, held as bits
    booleans: tuple[str, ...] = ()  # held as 0 or 1; false by default
    has_minutes: bool = False  # whether a row may say how long it is
    more_ids: tuple[str, ...] = ()  # optional ids, held as further parts of the key
    optional_key: tuple[str, ...] = ()  # parts of the key that one of `more_ids` may replace

    @property
    def ids(self) -> tuple[str, ...]:
        return (*self.key, *self.more_ids)

    @property
    def values(self) -> tuple[str, ...]:
        return (
            *self.figures,
            *self.choices,
            *self.sets,
            *self.booleans,
            *["minutes"] * self.has_minutes,
        )

    @property
    def scalars(self) -> tuple[str, ...]:
        """The fields that may come as JSON numbers or booleans, as well as strings."""
        return (*self.figures, *self.booleans, *["minutes"] * self.has_minutes)

    @property
    def fields(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.required, *self.ids, *self.values)))

    @property
    def required(self) -> tuple[str, ...]:
        key = (name for name in self.key if name not in self.optional_key)
        return (
            *key,
            "interval_end",
            *(name for name, given in self.figures.items() if given is None),
        )

    def key_of(self, *ids: str) -> str:
        """The key for these ids, in the order of `ids`. An id that is not given is empty."""
        return KEY_SEPARATOR.join(ids).rstrip(KEY_SEPARATOR)

    def ids_in(self, key: str) -> list[str]:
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
    "A meter's two channels, in kWh. Its registration says whose they are, and which way they go.",
    ("meter",),
    {"delivered_kwh": 0, "received_kwh": 0},
    booleans=("estimated",),
    has_minutes=True,
)
SCHEDULES = RowKind(
    "schedules",
    "wesm.schedules.published",
    "Scheduled energy. It stands in for a missing reading in a run that allows gaps.",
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
    "Bilateral contract quantities, sold to a resource or a participant, and who pays the line rental.",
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
    "A generator's dispatch figures in MW, its ancillary incidental energy in MWh, and its conditions.",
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
        values = {name: column[index] for name, column in self.values.items()}
        line = None if self.line is None else self.line[index]
        return Rows(self.kind, self.keys, self.key[index], self.interval[index], values, line)

    @staticmethod
    def joined(parts: Sequence["Rows"]) -> "Rows":
        """Rows of one kind, end to end."""
        if len(parts) == 1:
            return parts[0]
        keys: dict[str, int] = {}
        key, listed, index = [], None, parts[0].key
        for part in parts:
            if part.keys != listed:  # one feed's parts mostly list the same keys
                listed, index = (
                    part.keys,
                    np.array([keys.setdefault(k, len(keys)) for k in part.keys], np.int64),
                )
            key.append(index[part.key])
        values = {
            name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values
        }
        line = np.concatenate(
            [np.zeros_like(part.key) if part.line is None else part.line for part in parts]
        )
        interval = np.concatenate([part.interval for part in parts])
        return Rows(parts[0].kind, list(keys), np.concatenate(key), interval, values, line)


def fingerprints(rows: Rows) -> NDArray[np.uint64]:
    """A hash of each row's meaning, whatever its spelling. A message's sum of them tells a repeat."""
    mixed = np.array(list(map(_key_hash, rows.keys)), np.uint64)[rows.key]
    _mix(mixed, rows.interval)
    for name, column in rows.values.items():
        if name != "minutes":
            _mix(mixed, column)
    # A row that gives no length keeps the hash that it had before rows could give one.
    if (minutes := rows.values.get("minutes")) is not None and minutes.any():
        mixed = np.where(minutes == 0, mixed, _mix(mixed.copy(), minutes))
    return mixed


def _mix(mixed: NDArray[np.uint64], column: Ints) -> NDArray[np.uint64]:
    mixed ^= column.view(np.uint64)
    mixed *= np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(29)
    mixed *= np.uint64(0xBF58476D1CE4E5B9)
    mixed ^= mixed >> np.uint64(32)
    return mixed


@lru_cache(2**16)
def _key_hash(key: str) -> int:
    return int.from_bytes(blake2b(key.encode(), digest_size=8).digest())
