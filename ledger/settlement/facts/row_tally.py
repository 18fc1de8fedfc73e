"""Counts what the interval rows of some messages do to the earlier rows of their trading dates."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS, period_of
from ledger.settlement.facts import ranges
from ledger.settlement.facts.day_rows import DayRows
from ledger.settlement.facts.facts import Facts
from ledger.store.blocks import is_constant

_MOST_EXPLAINED = 20  # revisions a day for which the message that they were meant for is sought
Pair = tuple[int, int]  # the receipts of a new message and an earlier one


@dataclass
class Rows:
    """How many rows of some sort a message has, and one of them in words."""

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
    standing: dict[int, Rows] = field(
        default_factory=lambda: defaultdict(Rows)
    )  # in force, and not repeated
    unmatched: dict[int, Rows] = field(
        default_factory=lambda: defaultdict(Rows)
    )  # revised, with none below
    covered: Counter[Pair] = field(default_factory=Counter)  # replaced or repeated
    tied: dict[Pair, Rows] = field(default_factory=lambda: defaultdict(Rows))
    beside: dict[int, Counter[int]] = field(
        default_factory=lambda: defaultdict(Counter)
    )  # see `_neighbours`
    related: dict[int, Counter[int]] = field(
        default_factory=lambda: defaultdict(Counter)
    )  # the same

    def add(self, stream: str, day: DayRows) -> None:
        self.streams.add(stream)
        receipt, revision = day.column("receipt"), day.revision
        seen = np.flatnonzero(~ranges.within(self.facts.known.hidden, receipt))
        # The sort is stable, so equals stay in order of arrival.
        seen = seen[np.lexsort((revision[seen], day.cell[seen]))]
        if not len(seen):
            return
        is_live = ~ranges.within(self.facts.excluded, receipt)
        is_new = is_live & (receipt >= self.first) & (receipt <= self.last)
        rows = seen[day.one_for_each_row(seen)]
        numbers, firsts, counts = np.unique(receipt[rows], return_index=True, return_counts=True)
        self.total.update(dict(zip(numbers.tolist(), counts.tolist(), strict=True)))
        self.revision.update(zip(numbers.tolist(), revision[rows[firsts]].tolist(), strict=True))

        starts = np.append(True, np.diff(day.cell[seen]) != 0)
        lowest = revision[seen[starts]][np.cumsum(starts) - 1]
        unmatched = day.of_whole_rows(
            seen[is_new[seen] & (revision[seen] == lowest) & (lowest > 0)]
        )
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
        once = day.one_for_each_row(earlier)
        for pair, count, _ in _groups(receipt[later[once]], receipt[earlier[once]]):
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
        once = np.flatnonzero(differs)[day.one_for_each_row(later[differs])]
        later, earlier = later[once], earlier[once]
        for pair, count, index in _groups(receipt[later], receipt[earlier]):
            _note(self.tied[pair], day, count, int(later[index]))

    def _count_standing(self, day: DayRows, receipt: Ints, in_force: Ints) -> None:
        """Only for tables and for messages that a new one touches: a day can have a hundred thousand others."""
        is_wanted = np.isin(receipt[in_force], [earlier for _, earlier in self.covered])
        if not is_constant(day.blocks, "line", 0):
            is_wanted |= day.column("line")[in_force] > 0
        _count(self.standing, day, receipt, in_force[is_wanted])

    def _neighbours(self, day: DayRows, receipt: Ints, seen: Ints, unmatched: Ints) -> None:
        """For each revision with unmatched rows, the lower messages of its day, by their rows in its intervals.

        `related` counts only the rows that have an id in common with it.
        """
        for number in np.unique(receipt[unmatched])[:_MOST_EXPLAINED].tolist():
            own, slots = unmatched[receipt[unmatched] == number], np.zeros(SLOTS, bool)
            slots[day.cell[own] % SLOTS] = True
            lower = seen[day.revision[seen] < self.revision[number]]
            for tally, rows in (
                (self.beside, lower),
                (self.related, lower[day.sharing_an_id(own)[lower]]),
            ):
                numbers, index = np.unique(receipt[rows], return_inverse=True)
                counts = np.bincount(index[slots[day.cell[rows] % SLOTS]], minlength=len(numbers))
                tally[number].update(dict(zip(numbers.tolist(), counts.tolist(), strict=True)))


def _groups(later: Ints, earlier: Ints) -> list[tuple[Pair, int, int]]:
    """Each distinct pair, how often it comes, and where first."""
    if not len(later):
        return []
    width = int(earlier.max() - earlier.min()) + 1
    both = (later - later.min()) * width + (earlier - earlier.min())
    _, firsts, counts = np.unique(both, return_index=True, return_counts=True)
    pairs = zip(later[firsts].tolist(), earlier[firsts].tolist(), strict=True)
    return list(zip(pairs, counts.tolist(), firsts.tolist(), strict=True))


def _count(tally: dict[int, Rows], day: DayRows, receipt: Ints, cells: Ints) -> None:
    rows = cells[day.one_for_each_row(cells)]
    numbers, firsts, counts = np.unique(receipt[rows], return_index=True, return_counts=True)
    for number, index, count in zip(
        numbers.tolist(), rows[firsts].tolist(), counts.tolist(), strict=True
    ):
        _note(tally[number], day, count, index)


def _note(rows: Rows, day: DayRows, count: int, index: int) -> None:
    rows.count += count
    rows.example = rows.example or day.described(index)
    rows.periods.add(period_of(day.day))
