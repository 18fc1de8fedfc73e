"""One trading date's winning contract rows, and the parties that they name."""

from itertools import repeat
from typing import NamedTuple

import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.messages.rows import CONTRACTS, KEY_SEPARATOR
from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOTS
from ledger.rules.lazy import lazy
from ledger.settlement.facts.registration_periods import NOBODY
from ledger.settlement.facts.registry import Registry
from ledger.settlement.facts.row_pieces import RowPieces
from ledger.settlement.facts.row_resolution import (
    describe_row_conflict,
    resolve_to_list,
)
from ledger.settlement.facts.stored_rows import StoredRows


class ContractParties(NamedTuple):
    """The ids in each contract key, as indexes into `names`, or NOBODY where none is given.

    `names` begins with the registry's resources, so a registered resource's index is its column.
    A key has either a `buyer`, which is a resource, or a buying `participant`.
    """

    names: list[str]
    seller: Ints
    buyer: Ints
    participant: Ints
    reference: Ints


def split_contract_keys(keys: list[str], registry: Registry) -> ContractParties:
    """Split each contract key into its ids, and number them.

    All keys are split in one call, since a day whose pairs keep changing has 100,000 of them.
    """
    ids = KEY_SEPARATOR.join(keys).split(KEY_SEPARATOR) if keys else []
    names = [*registry.resources, *sorted(set(ids) - registry.column.keys() - {""})]
    index_of_name = {name: index for index, name in enumerate(names)} | {"": NOBODY}
    indexes = np.fromiter(map(index_of_name.__getitem__, ids), np.int64, len(ids))

    # A key leaves out its trailing empty ids, so keys have different numbers of ids.
    separator_counts = map(str.count, keys, repeat(KEY_SEPARATOR))
    id_counts = np.fromiter(separator_counts, np.int64, len(keys)) + 1
    key_starts = np.cumsum(id_counts) - id_counts
    columns = []
    for position in range(len(CONTRACTS.ids)):
        at_position = indexes.take(key_starts + position, mode="clip")
        columns.append(np.where(position < id_counts, at_position, NOBODY))
    return ContractParties(names, *columns)


class DeclaredContracts:
    """The winning contract rows, as a list with an item for each contract and five-minute slot.

    In an hourly market whose rows give no lengths, there is one item for each hour instead.

    Attributes:
        keys: The distinct contract keys.
        key: For each item, an index into `keys`.
        slot: For each item, its five-minute slot.
        span: The number of slots whose items add up to one interval's quantity.
        conflicts: The conflict of each item that has one.
    """

    def __init__(self, rows: StoredRows, step: int) -> None:
        """Choose the winning row for each contract and slot, and note the rows that conflict."""
        self._pieces = RowPieces(rows, step)
        self._winners, self.conflicts = resolve_to_list(self._pieces)
        self._fields: dict[str, Ints] = {}
        self.keys = rows.keys
        self.key = self._pieces.key[self._winners]
        self.slot = self._pieces.times()[self._winners]
        self.span = self._pieces.span

    def __len__(self) -> int:
        return len(self.key)

    def __getitem__(self, name: str) -> Ints:
        """Return a field, as `RowPieces` names it, for each item."""
        if name not in self._fields:
            self._fields[name] = self._pieces[name][self._winners]
        return self._fields[name]

    @property
    def mwh(self) -> Ints:
        return self["mwh"]

    @property
    def minutes(self) -> Ints:
        return self["minutes"]

    @property
    def receipt(self) -> Ints:
        return self["receipt"]

    @lazy
    def _index_by_slot(self) -> tuple[Ints, list[int]]:
        """The items sorted by slot, and the position in that order at which each slot starts."""
        order = np.argsort(self.slot, kind="stable")
        starts = np.searchsorted(self.slot[order], np.arange(SLOTS + 1))
        return order, starts.tolist()

    def in_interval(self, last_slot: int) -> Ints:
        """Return the items in the interval that ends with this slot, if one does."""
        order, starts = self._index_by_slot
        stop_slot = last_slot + 1
        if stop_slot % self.span:
            return order[:0]
        return order[starts[stop_slot - self.span] : starts[stop_slot]]

    def describe_conflict(self, item: int, count: int = 1) -> Diagnostic:
        """Describe one item's conflict, which is the first of `count` on this day."""
        key = self.keys[self.key[item]]
        slot = int(self.slot[item])
        return describe_row_conflict(self._pieces.rows, self.conflicts[item], key, slot, count)
