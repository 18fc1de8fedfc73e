"""A trading date's stored rows of one kind, every revision included, unpacked only as far as is asked."""

from collections.abc import Sequence
from datetime import date
from functools import cached_property
from itertools import dropwhile, takewhile

import numpy as np

from ledger.messages.rows import CONDITIONS, CONTRACTS, KEY_SEPARATOR, LENGTHS, ROW_KINDS, RowKind
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS, Interval
from ledger.settlement.facts.facts import Facts
from ledger.store.block_tables import WholeDay, whole_day
from ledger.store.blocks import column_of, is_constant, keys_in, keys_of
from ledger.store.merging import blocks_in
from ledger.store.records import Block

KINDS = {kind.name: kind for kind in ROW_KINDS.values()}


class DayRows:
    """The rows of one kind and trading date. A row that is longer than five minutes has a cell for each five."""

    def __init__(self, kind: RowKind, day: date, blocks: Sequence[Block]) -> None:
        self.kind, self.day, self.blocks = kind, day, blocks

    @classmethod
    def read(cls, facts: Facts, stream: str) -> "DayRows":
        name, _, day = stream.partition("/")
        return cls(
            KINDS[name], date.fromisoformat(day), blocks_in(facts.log, stream, facts.known.position)
        )

    @cached_property
    def _keys(self) -> tuple[list[str], Ints]:
        names, key = keys_in(self.blocks, {})
        return list(names), key

    @cached_property
    def _row(self) -> Ints | slice:
        """The row behind each cell."""
        if is_constant(self.blocks, "minutes", 0):
            return slice(None)
        lengths = np.maximum(column_of(self.blocks, "minutes") // 5, 1)
        return np.repeat(np.arange(len(lengths)), lengths)

    @cached_property
    def cell(self) -> Ints:
        names, key = self._keys
        if self._has_references(names):
            pairs: dict[str, int] = {}
            same = [
                pairs.setdefault(self.kind.key_of(*self.kind.ids_in(name)[:3]), len(pairs))
                for name in names
            ]
            key = np.take(np.array(same, np.int64), key)
        cell: Ints = (key * SLOTS + column_of(self.blocks, "slot"))[self._row]
        if not isinstance(row := self._row, slice):  # a row is named by its last slot
            cell -= np.cumsum(np.bincount(row))[row] - 1 - np.arange(len(row))
        return cell

    def _has_references(self, names: list[str]) -> bool:
        """A contract's reference node is stored in its key, but is part of what the row says."""
        return self.kind is CONTRACTS and any(name.count(KEY_SEPARATOR) > 2 for name in names)

    @cached_property
    def _whole(self) -> WholeDay | None:
        """The table of the whole day at revision 0 with which most days begin. It need not be unpacked."""
        first = list(takewhile(lambda block: is_constant([block], "revision", 0), self.blocks))
        grain = next(
            (length // 5 for length in LENGTHS if is_constant(first, "minutes", length)), 1
        )
        day = whole_day(first, {}, grain)
        return None if not day or len(day.later_key) or self._has_references(day.keys) else day

    @property
    def _after_the_whole(self) -> Sequence[Block]:
        return list(dropwhile(lambda block: is_constant([block], "revision", 0), self.blocks))

    def column(self, name: str) -> Ints:
        return (self._keys[1] if name == "key" else column_of(self.blocks, name))[self._row]

    @cached_property
    def revision(self) -> Ints:
        return self.column("revision")

    def _marked(self, cells: Ints) -> Mask:
        marks = np.zeros(len(self._keys[0]) * SLOTS, bool)
        marks[cells] = True
        return marks

    def are_ordinary(self, first: int, last: int) -> bool:
        """Whether the rows with these receipts are ordinary traffic: of revision 0, and each alone in its cell."""
        if self._whole and not self._after_the_whole:
            return True
        if is_constant(self.blocks, "revision", 0) and np.count_nonzero(
            self._marked(self.cell)
        ) == len(self.cell):
            return True
        receipt = self.column("receipt")
        is_new = (receipt >= first) & (receipt <= last)
        new = self.cell[is_new]
        marks = self._marked(new)
        is_alone = np.count_nonzero(marks) == len(new) and not marks[self.cell[~is_new]].any()
        return is_alone and not self.revision[is_new].any()

    def revisions_all_replace(self) -> bool:
        """Whether every revised row has one of revision 0 under it. This is the usual case, and quick to tell."""
        if whole := self._whole:
            keys = {whole.keys[column] for column in whole.columns.tolist()}
            if all(keys.issuperset(keys_of(block)) for block in self._after_the_whole):
                return True
        revised = self.revision > 0
        return bool(self._marked(self.cell[~revised])[self.cell[revised]].all())

    def one_for_each_row(self, cells: Ints) -> Ints:
        """Where, among these cells, each row first comes."""
        if isinstance(self._row, slice):
            return np.arange(len(cells))
        return np.unique(self._row[cells], return_index=True)[1]

    def of_whole_rows(self, cells: Ints) -> Ints:
        """The cells of the rows that have all of theirs among these."""
        if isinstance(row := self._row, slice):
            return cells
        lengths = np.bincount(row)
        whole: Ints = cells[
            (np.bincount(row[cells], minlength=len(lengths)) == lengths)[row[cells]]
        ]
        return whole

    def sharing_an_id(self, cells: Ints) -> Mask:
        """The cells that have a resource, meter, party or region in common with any of these."""
        key = self.column("key")
        wanted = {id for each in np.unique(key[cells]).tolist() for id in self._ids[each]}
        shares: Mask = np.array([not wanted.isdisjoint(ids) for ids in self._ids])[key]
        return shares

    @cached_property
    def _ids(self) -> list[list[str]]:
        """For each key. A condition, or a contract's reference node, is in the key but is nobody's id."""
        count = 1 if self.kind is CONDITIONS else 3
        return [[*filter(None, self.kind.ids_in(name)[:count])] for name in self._keys[0]]

    def described(self, index: int) -> str:
        row = index if isinstance(self._row, slice) else int(self._row[index])
        names, key = self._keys
        ids = " to ".join(filter(None, self.kind.ids_in(names[key[row]])[:3]))
        return f"{ids} at {Interval.at(self.day, int(self.cell[index]) % SLOTS)}"
