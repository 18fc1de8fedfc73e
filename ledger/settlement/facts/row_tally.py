"""Counts what the interval rows of some messages do to the earlier rows of their trading dates."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property

import numpy as np

from ledger.messages.rows import CONTRACTS, KEY_JOINT, ROW_KINDS, RowKind
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS, Interval, period_of
from ledger.settlement.facts import ranges
from ledger.settlement.facts.facts import Facts
from ledger.store.blocks import column_of, is_constant, keys_in
from ledger.store.merging import blocks_in
from ledger.store.records import Block

KINDS = {kind.name: kind for kind in ROW_KINDS.values()}
_MOST_EXPLAINED = 20  # revisions a day for which the message that they were meant for is sought
Pair = tuple[int, int]  # the receipts of a new message and an earlier one


class DayRows:
    """The rows of one kind and trading date. A row that is longer than five minutes has a cell for each five."""

    def __init__(self, kind: RowKind, day: date, blocks: Sequence[Block]) -> None:
        self.kind, self.day, self.blocks = kind, day, blocks
        names, self._key = keys_in(blocks, {})
        self._names = list(names)
        self._row: Ints | slice = slice(None)  # the row behind each cell
        key, slot = self._key, column_of(blocks, "slot")
        if kind is CONTRACTS and any(name.count(KEY_JOINT) > 2 for name in names):
            pairs: dict[str, int] = {}  # a reference node is part of what a row says, not of what names it
            same = [pairs.setdefault(kind.key_of(*kind.ids_in(name)[:3]), len(pairs)) for name in names]
            key = np.take(np.array(same, np.int64), key)
        self.cell: Ints = key * SLOTS
        self.cell += slot
        if not is_constant(blocks, "minutes", 0):
            lengths = np.maximum(column_of(blocks, "minutes") // 5, 1)
            self._row = np.repeat(np.arange(len(lengths)), lengths)
            back: Ints = np.cumsum(lengths)[self._row] - 1 - np.arange(len(self._row))
            self.cell = self.cell[self._row] - back

    @classmethod
    def read(cls, facts: Facts, stream: str) -> "DayRows":
        name, _, day = stream.partition("/")
        return cls(KINDS[name], date.fromisoformat(day), blocks_in(facts.log, stream, facts.known.position))

    def column(self, name: str) -> Ints:
        return (self._key if name == "key" else column_of(self.blocks, name))[self._row]

    @cached_property
    def revision(self) -> Ints:
        return self.column("revision")

    def _marked(self, cells: Ints) -> Mask:
        marks = np.zeros(len(self._names) * SLOTS, bool)
        marks[cells] = True
        return marks

    def are_ordinary(self, first: int, last: int) -> bool:
        """Whether the rows with these receipts are ordinary traffic: of revision 0, and each alone in its cell."""
        if is_constant(self.blocks, "revision", 0) and np.count_nonzero(self._marked(self.cell)) == len(
            self.cell
        ):
            return True
        receipt = self.column("receipt")
        is_new = (receipt >= first) & (receipt <= last)
        new = self.cell[is_new]
        marks = self._marked(new)
        is_alone = np.count_nonzero(marks) == len(new) and not marks[self.cell[~is_new]].any()
        return is_alone and not self.revision[is_new].any()

    def revisions_all_replace(self) -> bool:
        """Whether every revised row has one of revision 0 under it. This is the usual case, and quick to tell."""
        plain = [is_constant([block], "revision", 0) for block in self.blocks]
        count = plain.index(False) if False in plain else len(plain)
        # Most of a day comes before its first revision, so that part need not be unpacked and sorted out.
        start = sum(block.count for block in self.blocks[:count]) if isinstance(self._row, slice) else 0
        revised = (column_of(self.blocks[count:], "revision") if start else self.revision) > 0
        marks, rest = self._marked(self.cell[:start]), self.cell[start:]
        marks[rest[~revised]] = True
        return bool(marks[rest[revised]].all())

    def described(self, index: int) -> str:
        row = index if isinstance(self._row, slice) else int(self._row[index])
        ids = " to ".join(filter(None, self.kind.ids_in(self._names[self._key[row]])[:3]))
        return f"{ids} at {Interval.at(self.day, int(self.cell[index]) % SLOTS)}"


@dataclass
class Rows:
    """How many rows of some sort a message has, counted in five-minute intervals, and one of them in words."""

    count: int = 0
    example: str = ""
    periods: set[str] = field(default_factory=set)


@dataclass
class Tally:
    """By receipt. `first` and `last` bound the new messages."""

    facts: Facts
    first: int
    last: int
    streams: set[str] = field(default_factory=set)
    revision: dict[int, int] = field(default_factory=dict)
    total: Counter[int] = field(default_factory=Counter)
    standing: dict[int, Rows] = field(default_factory=lambda: defaultdict(Rows))  # in force, and not repeated
    unmatched: dict[int, Rows] = field(default_factory=lambda: defaultdict(Rows))  # revised, with none below
    covered: Counter[Pair] = field(default_factory=Counter)  # replaced or repeated
    tied: dict[Pair, Rows] = field(default_factory=lambda: defaultdict(Rows))
    beside: dict[int, Counter[int]] = field(default_factory=lambda: defaultdict(Counter))  # see `_neighbours`

    def add(self, stream: str, day: DayRows) -> None:
        self.streams.add(stream)
        receipt, revision = day.column("receipt"), day.revision
        seen = np.flatnonzero(~ranges.within(self.facts.known.hidden, receipt))
        seen = seen[
            np.lexsort((revision[seen], day.cell[seen]))
        ]  # stable, so equals stay in order of arrival
        if not len(seen):
            return
        is_live = ~ranges.within(self.facts.excluded, receipt)
        is_new = is_live & (receipt >= self.first) & (receipt <= self.last)
        numbers, firsts, counts = np.unique(receipt[seen], return_index=True, return_counts=True)
        self.total.update(dict(zip(numbers.tolist(), counts.tolist(), strict=True)))
        self.revision.update(zip(numbers.tolist(), revision[seen[firsts]].tolist(), strict=True))

        starts = np.append(True, np.diff(day.cell[seen]) != 0)
        lowest = revision[seen[starts]][np.cumsum(starts) - 1]
        unmatched = seen[is_new[seen] & (revision[seen] == lowest) & (lowest > 0)]
        _count(self.unmatched, day, receipt, unmatched)
        self._neighbours(day, receipt, seen, unmatched)
        if len(live := seen[is_live[seen]]):
            self._compare(day, receipt, live, is_new)

    def _compare(self, day: DayRows, receipt: Ints, live: Ints, is_new: Mask) -> None:
        """`live` is in order of cell and revision, so a row replaces or repeats the one before it in its cell."""
        ends = np.append(np.diff(day.cell[live]) != 0, True)
        follows = np.flatnonzero(~ends[:-1] & is_new[live[1:]]) + 1
        later, earlier = live[follows], live[follows - 1]
        top = day.revision[live[ends]][np.cumsum(ends)[follows - 1]]
        for pair, count, _ in _groups(receipt[later], receipt[earlier]):
            self.covered[pair] += count
        self._count_standing(day, receipt, live[ends])
        equal = (day.revision[later] == day.revision[earlier]) & (day.revision[later] == top)
        later, earlier = later[equal], earlier[equal]
        differs = np.zeros(len(later), bool)
        for name in ("key", *day.kind.values) if len(later) else ():
            values = day.column(name)
            if name == "minutes":  # a row that does not say is as long as the shortest
                values = np.maximum(values, 5)
            differs |= values[later] != values[earlier]
        later, earlier = later[differs], earlier[differs]
        for pair, count, index in _groups(receipt[later], receipt[earlier]):
            _note(self.tied[pair], day, count, int(later[index]))

    def _count_standing(self, day: DayRows, receipt: Ints, in_force: Ints) -> None:
        """Only for tables and for messages that a new one touches: a day can have a hundred thousand others."""
        is_wanted = np.isin(receipt[in_force], [earlier for _, earlier in self.covered])
        if not is_constant(day.blocks, "line", 0):
            is_wanted |= day.column("line")[in_force] > 0
        _count(self.standing, day, receipt, in_force[is_wanted])

    def _neighbours(self, day: DayRows, receipt: Ints, seen: Ints, unmatched: Ints) -> None:
        """For each revision with unmatched rows, the lower messages of its day, by their rows in its intervals."""
        for number in np.unique(receipt[unmatched])[:_MOST_EXPLAINED].tolist():
            slots = np.zeros(SLOTS, bool)
            slots[day.cell[unmatched[receipt[unmatched] == number]] % SLOTS] = True
            lower = seen[day.revision[seen] < self.revision[number]]
            numbers, index = np.unique(receipt[lower], return_inverse=True)
            counts = np.bincount(index[slots[day.cell[lower] % SLOTS]], minlength=len(numbers))
            self.beside[number].update(dict(zip(numbers.tolist(), counts.tolist(), strict=True)))


def _groups(later: Ints, earlier: Ints) -> list[tuple[Pair, int, int]]:
    """Each distinct pair, how often it comes, and where first."""
    if not len(later):
        return []
    width = int(earlier.max() - earlier.min()) + 1
    both = (later - later.min()) * width + (earlier - earlier.min())
    _, firsts, counts = np.unique(both, return_index=True, return_counts=True)
    pairs = zip(later[firsts].tolist(), earlier[firsts].tolist(), strict=True)
    return list(zip(pairs, counts.tolist(), firsts.tolist(), strict=True))


def _count(tally: dict[int, Rows], day: DayRows, receipt: Ints, rows: Ints) -> None:
    numbers, firsts, counts = np.unique(receipt[rows], return_index=True, return_counts=True)
    for number, index, count in zip(numbers.tolist(), rows[firsts].tolist(), counts.tolist(), strict=True):
        _note(tally[number], day, count, index)


def _note(rows: Rows, day: DayRows, count: int, index: int) -> None:
    rows.count += count
    rows.example = rows.example or day.described(index)
    rows.periods.add(period_of(day.day))
