"""One trading date's rows of one kind as they came, and which of them holds at each time."""

from collections.abc import Callable, Iterable, Mapping
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ledger.messages.rows import METER_DATA, RowKind
from ledger.rules.arrays import Ints, Mask
from ledger.rules.metering import net_received, spread
from ledger.settlement.facts import ranges
from ledger.settlement.facts.facts import Facts
from ledger.store.blocks import column_of, is_constant, keys_in, stream_of
from ledger.store.merging import blocks_in

NO_ROW = -1


class StoredRows:
    """Every revision that is not hidden or retracted, in order of arrival. Fields are unpacked when asked for.

    Keys take the numbers that `axis` gives them; any others follow.
    """

    def __init__(self, facts: Facts, kind: RowKind, day: date, axis: Mapping[str, int] | None = None) -> None:
        self.facts, self.kind, self.day, self._axis = facts, kind, day, axis or {}
        self._blocks = blocks_in(facts.log, stream_of(kind, day), facts.known.position)
        self._count = sum(block.count for block in self._blocks)
        self._standing: Ints | slice = slice(None)
        if facts.excluded and (out := ranges.within(facts.excluded, self["receipt"])).any():
            self._standing = np.flatnonzero(~out)
            self._count = len(self._standing)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, name: str) -> Ints:
        """A field, or `slot`, `receipt`, `revision` or `line`. A meter's `mwh` is its net received."""
        if name == "mwh" and self.kind is METER_DATA:
            return net_received(self["delivered_kwh"], self["received_kwh"])
        return column_of(self._blocks, name)[self._standing]

    def all_are(self, name: str, value: int) -> bool:
        """Whether every row is known, without unpacking, to have this value."""
        return (name, self.kind) != ("mwh", METER_DATA) and is_constant(self._blocks, name, value)

    @cached_property
    def _numbered(self) -> tuple[list[str], Ints]:
        numbers, key = keys_in(self._blocks, self._axis)
        return list(numbers), key[self._standing]

    @property
    def keys(self) -> list[str]:
        return self._numbered[0]

    @property
    def key(self) -> Ints:
        return self._numbered[1]

    @property
    def slot(self) -> Ints:
        """Where each row ends."""
        return self["slot"]

    @property
    def give_lengths(self) -> bool:
        return not self.all_are("minutes", 0) and bool(self["minutes"].any())


class Tie(NamedTuple):
    """Two rows of one revision that disagree."""

    holder: int  # the receipts
    rival: int
    revision: int


class Pieces:
    """Rows cut to one length, `grain` slots, so that revisions of different lengths can replace each other.

    A row that gives no length has `span` slots. Rows that are all of one length stay whole, if they may.
    """

    def __init__(self, rows: StoredRows, span: int, may_stay_whole: bool) -> None:
        self._rows, self.grain = rows, 1
        self._row: Ints | slice = slice(None)  # each piece's
        self._spread: tuple[Ints, Ints] | None = None  # its row's number of pieces, and its place among them
        self.time = rows.slot  # counted in grains
        if len(rows) and (span > 1 or not rows.all_are("minutes", 0)):
            self._cut(self._spans(span), may_stay_whole)
        self.key = rows.key[self._row]
        self.ties: dict[int, Tie] = {}  # by cell

    def _spans(self, span: int) -> Ints:
        minutes = self._rows["minutes"]
        if minutes.all():
            return minutes // 5
        # A row off the hour cannot be an hourly market's interval. It holds the run.
        return np.where(minutes > 0, minutes // 5, np.where(self.time % span == span - 1, span, 1))

    def _cut(self, spans: Ints, may_stay_whole: bool) -> None:
        longest = int(spans.max())
        if longest == 1 or (may_stay_whole and spans.min() == longest):
            self.grain, self.time = longest, self.time // longest
            return
        self._row = np.repeat(np.arange(len(spans)), spans)
        before_the_last = np.repeat(np.cumsum(spans) - 1, spans) - np.arange(len(self._row))
        parts = spans[self._row]
        self._spread = (parts, parts - 1 - before_the_last)
        self.time = self.time[self._row] - before_the_last

    def __len__(self) -> int:
        return len(self.key)

    def __getitem__(self, name: str) -> Ints:
        """`mwh` is the piece's own part. Any other field is its row's, and `row_mwh` is the row's whole."""
        values = self._rows[name.removeprefix("row_")][self._row]
        return spread(values, *self._spread) if name == "mwh" and self._spread else values

    def holders(self, cells: Ints, size: int, compared: Callable[[], Iterable[Ints]] | None = None) -> Ints:
        """For each of `size` cells, the piece with the highest revision, or NO_ROW. It also finds the `ties`."""
        pieces, holder = np.arange(len(cells)), np.full(size, NO_ROW)
        holder[cells] = pieces
        if np.count_nonzero(holder != NO_ROW) < len(cells):
            contested: Mask = holder.take(cells) != pieces
            contested[holder[cells[contested]]] = True
            self._choose(holder, cells, np.flatnonzero(contested), compared or self.compared)
        return holder

    def compared(self) -> Iterable[Ints]:
        """What two pieces can disagree on. Rows of different lengths agree where their parts do."""
        kind = self._rows.kind
        names = ("mwh", "estimated") if kind is METER_DATA else kind.values
        return (self[name] for name in names if name != "minutes")

    def _choose(
        self, holder: Ints, cells: Ints, pieces: Ints, compared: Callable[[], Iterable[Ints]]
    ) -> None:
        revision = self["revision"][pieces]
        order = np.lexsort((-revision, cells[pieces]))  # stable, so the first to arrive leads its equals
        pieces, revision = pieces[order], revision[order]
        leads = np.append(True, np.diff(cells[pieces]) != 0)
        leader = np.flatnonzero(leads)[np.cumsum(leads) - 1]
        holder[cells[pieces[leads]]] = pieces[leads]
        equal = ~leads & (revision == revision[leader])
        if not equal.any():
            return
        rivals, leaders = pieces[equal], pieces[leader[equal]]
        differs = np.zeros(len(rivals), bool)
        for values in compared():
            differs |= values[rivals] != values[leaders]
        if differs.any():
            receipt = self["receipt"]
            columns = (cells[rivals], receipt[leaders], receipt[rivals], revision[equal])
            for cell, *tie in zip(*(column[differs].tolist() for column in columns), strict=True):
                self.ties[cell] = Tie(*tie)
