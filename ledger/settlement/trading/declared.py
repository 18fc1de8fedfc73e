"""One trading date's contract rows that hold, and whom they name."""

from itertools import repeat
from typing import NamedTuple

import numpy as np

from ledger.messages.rows import CONTRACTS, KEY_SEPARATOR
from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOTS
from ledger.rules.lazy import lazy
from ledger.settlement.facts.registry import NOBODY, Registry
from ledger.settlement.trading.stored_rows import Pieces, RowConflict, StoredRows


class Parties(NamedTuple):
    """For each key, numbers into `names`. The registry's resources come first, so theirs are their columns."""

    names: list[str]
    seller: Ints
    buyer: Ints  # NOBODY where it is not given, as with the next two
    participant: Ints
    reference: Ints


def parties_of(keys: list[str], registry: Registry) -> Parties:
    """The keys are split in one call, since a day whose pairs keep changing has a hundred thousand."""
    ids = KEY_SEPARATOR.join(keys).split(KEY_SEPARATOR) if keys else []
    numbers = {"": NOBODY, **registry.column}
    for name in sorted({*ids} - numbers.keys()):
        numbers[name] = len(numbers) - 1
    numbered = np.fromiter(map(numbers.__getitem__, ids), np.int64, len(ids))
    counts = np.fromiter(map(str.count, keys, repeat(KEY_SEPARATOR)), np.int64, len(keys)) + 1
    first = np.cumsum(counts) - counts
    sides = [
        np.where(n < counts, numbered.take(first + n, mode="clip"), NOBODY)
        for n in range(len(CONTRACTS.ids))
    ]
    return Parties([*numbers][1:], *sides)


def _has_repeats(cells: Ints, size: int) -> bool:
    if size > 32 * len(cells):  # a table would be mostly empty
        return bool((np.diff(np.sort(cells)) == 0).any())
    seen = np.zeros(size, bool)
    seen[cells] = True
    return bool(np.count_nonzero(seen) < len(cells))


class Declared:
    """The rows that hold: an item for each contract and five minutes, or for each hour that was given whole."""

    def __init__(self, rows: StoredRows, parties: Parties, step: int) -> None:
        self.keys, self.span = rows.keys, step if step > 1 and rows.give_lengths else 1
        self._pieces = pieces = Pieces(rows, self.span, may_stay_whole=False)
        self._holding: Ints | slice = slice(None)
        self._fields: dict[str, Ints] = {}
        contracts, contract = np.unique(self._identities(parties), return_inverse=True)
        slot = pieces.times()
        cells = (contract * SLOTS).take(pieces.key) + slot
        if _has_repeats(cells, len(contracts) * SLOTS):
            distinct, cells = np.unique(cells, return_inverse=True)
            self._holding = pieces.holders(
                cells, len(distinct), lambda: (*pieces.compared(), parties.reference[pieces.key])
            )
        self.key, self.slot = pieces.key[self._holding], slot[self._holding]
        self.ties: dict[int, RowConflict] = pieces.ties  # by item

    @staticmethod
    def _identities(parties: Parties) -> Ints:
        """A revision may change the reference node, as it may the payer. It is still the same contract."""
        count = len(parties.names)
        buyer = np.where(parties.buyer == NOBODY, count + parties.participant, parties.buyer)
        return parties.seller * 2 * count + buyer

    def __len__(self) -> int:
        return len(self.key)

    def __getitem__(self, name: str) -> Ints:
        if name not in self._fields:
            self._fields[name] = self._pieces[name][self._holding]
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
    def _by_slot(self) -> tuple[Ints, list[int]]:
        order = np.argsort(self.slot, kind="stable")
        return order, np.searchsorted(self.slot[order], np.arange(SLOTS + 1)).tolist()

    def in_interval(self, last: int) -> Ints:
        """The items in the interval that ends with a slot."""
        order, starts = self._by_slot
        return (
            order[starts[last + 1 - self.span] : starts[last + 1]]
            if (last + 1) % self.span == 0
            else order[:0]
        )
