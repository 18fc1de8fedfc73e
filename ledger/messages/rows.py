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
KEY_JOINT = "\t"  # joins the two parts of a key; no id holds a control character


@dataclass(frozen=True, eq=False)
class RowKind:
    """One type of message with rows. A row is named by its key and `interval_end`."""

    name: str
    type: str
    about: str
    key: tuple[str, ...]
    figures: dict[str, int | None] = field(default_factory=dict)  # the default, or None where required
    choices: dict[str, tuple[str, ...]] = field(
        default_factory=dict
    )  # held as an index; the first by default
    sets: dict[str, tuple[str, ...]] = field(default_factory=dict)  # lists of choices, held as bits

    @property
    def values(self) -> tuple[str, ...]:
        return (*self.figures, *self.choices, *self.sets)

    @property
    def fields(self) -> tuple[str, ...]:
        return (*self.key, "interval_end", *self.values)

    @property
    def required(self) -> tuple[str, ...]:
        return (*self.key, "interval_end", *(name for name, given in self.figures.items() if given is None))


READINGS = RowKind(
    "readings",
    "wesm.readings.recorded",
    "Metered energy: positive for injection, negative for withdrawal.",
    ("resource",),
    {"mwh": None},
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
    "Bilateral contract quantities between two resources, and who pays the line rental.",
    ("seller", "buyer"),
    {"mwh": None},
    {"payer": PAYERS},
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
        ("initial_loading", "target", "instruction", "asie", "node_snapshot", "point_snapshot"), MISSING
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
    kind.type: kind for kind in (READINGS, SCHEDULES, PRICES, CONTRACTS, FLOWS, DISPATCH, CONDITIONS)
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
        values = {name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values}
        line = np.concatenate([np.zeros_like(part.key) if part.line is None else part.line for part in parts])
        interval = np.concatenate([part.interval for part in parts])
        return Rows(parts[0].kind, list(keys), np.concatenate(key), interval, values, line)


def fingerprints(rows: Rows) -> NDArray[np.uint64]:
    """A hash of each row's meaning, whatever its spelling. A message's sum of them tells a repeat."""
    mixed = np.array(list(map(_key_hash, rows.keys)), np.uint64)[rows.key]
    for column in (rows.interval, *rows.values.values()):
        mixed ^= column.view(np.uint64)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
        mixed *= np.uint64(0xBF58476D1CE4E5B9)
        mixed ^= mixed >> np.uint64(32)
    return mixed


@lru_cache(2**16)
def _key_hash(key: str) -> int:
    return int.from_bytes(blake2b(key.encode(), digest_size=8).digest())
