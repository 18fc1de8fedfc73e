"""One trading date's rows of one kind as they came, and which of them holds at each time."""

from collections.abc import Callable, Iterable, Mapping
from datetime import date
from typing import NamedTuple

import numpy as np

from ledger.messages.rows import LENGTHS, METER_DATA, RowKind
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS
from ledger.rules.lazy import lazy
from ledger.rules.metering import net_received, spread
from ledger.settlement.facts import ranges
from ledger.settlement.facts.facts import Facts
from ledger.store.block_tables import WholeDay, whole_day
from ledger.store.blocks import column_of, is_constant, keys_in, row_stream
from ledger.store.merging import blocks_in

NO_ROW = -1


class StoredRows:
    """Every revision that is not hidden or retracted, in order of arrival. Fields are unpacked when asked for.

    Keys take the numbers that `axis` gives them; any others follow.
    """

    def __init__(
        self, facts: Facts, kind: RowKind, day: date, axis: Mapping[str, int] | None = None
    ) -> None:
        self.facts, self.kind, self.day, self._axis = facts, kind, day, axis or {}
        self._blocks = blocks_in(facts.log, row_stream(kind, day), facts.known.position)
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

    @lazy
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

    def whole_day(self, grain: int) -> WholeDay | None:
        """If the rows begin with a table of the whole day, and none is left out."""
        return (
            whole_day(self._blocks, self._axis, grain)
            if isinstance(self._standing, slice)
            else None
        )

    @property
    def give_lengths(self) -> bool:
        return not self.all_are("minutes", 0) and bool(self["minutes"].any())


class RowConflict(NamedTuple):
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
        self._spread: tuple[Ints, Ints] | None = (
            None  # its row's number of pieces, and its place among them
        )
        self.ties: dict[int, RowConflict] = {}  # by cell
        if len(rows) and (span > 1 or not rows.all_are("minutes", 0)):
            spans = self._spans(span)
            longest = int(spans.max())
            if longest == 1 or (may_stay_whole and spans.min() == longest):
                self.grain = longest
            else:
                self._cut(np.broadcast_to(spans, len(rows)))

    def _spans(self, span: int) -> Ints:
        """Each row's slots, or one figure for all."""
        for length in LENGTHS:
            if self._rows.all_are("minutes", length):
                return np.array([length // 5])
        # A row off the hour cannot be an hourly market's interval. It holds the run.
        minutes, unsaid = (
            self._rows["minutes"],
            np.where(self._rows.slot % span == span - 1, span, 1),
        )
        return np.where(minutes > 0, minutes // 5, unsaid)

    def _cut(self, spans: Ints) -> None:
        self._row = np.repeat(np.arange(len(spans)), spans)
        firsts = np.repeat(np.cumsum(spans) - spans, spans)
        self._spread = (np.repeat(spans, spans), np.arange(len(firsts)) - firsts)

    @lazy
    def key(self) -> Ints:
        return self._rows.key[self._row]

    def times(self) -> Ints:
        """Counted in grains from the start of the day."""
        end = self._rows.slot[self._row]
        if self._spread:
            parts, part = self._spread
            return end - parts + 1 + part
        return end if self.grain == 1 else end // self.grain

    def __getitem__(self, name: str) -> Ints:
        """`mwh` is the piece's own part. Any other field is its row's, and `row_mwh` is the row's whole."""
        values = self._rows[name.removeprefix("row_")][self._row]
        return spread(values, *self._spread) if name == "mwh" and self._spread else values

    def table(self) -> tuple[list[str], Ints]:
        """The keys, and the `holders` as a table with a row for each grain and a column for each key."""
        times = SLOTS // self.grain
        if self._spread or (day := self._rows.whole_day(self.grain)) is None:
            keys = self._rows.keys
            cells = self.times() * len(keys)
            cells += self.key
            return keys, self.holders(cells, times * len(keys)).reshape(times, len(keys))
        place = np.full(len(day.keys), NO_ROW)
        place[day.columns] = np.arange(len(day.columns))
        table = np.arange(times)[:, None] * len(day.columns) + place
        table[:, place == NO_ROW] = NO_ROW
        if len(cells := day.later_slot // self.grain * len(day.keys) + day.later_key):
            revised = np.unique(cells[table.take(cells) != NO_ROW])
            pieces = np.append(
                table.take(revised), times * len(day.columns) + np.arange(len(cells))
            )
            self._choose(table.reshape(-1), np.append(revised, cells), pieces, self.compared)
        return day.keys, table

    def holders(
        self, cells: Ints, size: int, compared: Callable[[], Iterable[Ints]] | None = None
    ) -> Ints:
        """For each of `size` cells, the piece with the highest revision, or NO_ROW. It also finds the `ties`."""
        pieces, holder = np.arange(len(cells)), np.full(size, NO_ROW)
        holder[cells] = pieces
        if np.count_nonzero(holder != NO_ROW) < len(cells):
            contested: Mask = holder.take(cells) != pieces
            contested[holder[cells[contested]]] = True
            self._choose(holder, cells[contested], pieces[contested], compared or self.compared)
        return holder

    def compared(self) -> Iterable[Ints]:
        """What two pieces can disagree on. Rows of different lengths agree where their parts do."""
        kind = self._rows.kind
        names = ("mwh", "estimated") if kind is METER_DATA else kind.values
        return (self[name] for name in names if name != "minutes")

    def _choose(
        self, holder: Ints, cells: Ints, pieces: Ints, compared: Callable[[], Iterable[Ints]]
    ) -> None:
        """Among some pieces, in order of arrival, each with its cell."""
        revision = self["revision"][pieces]
        order = np.lexsort((-revision, cells))  # stable, so the first to arrive leads its equals
        cells, pieces, revision = cells[order], pieces[order], revision[order]
        leads = np.append(True, np.diff(cells) != 0)
        leader = np.flatnonzero(leads)[np.cumsum(leads) - 1]
        holder[cells[leads]] = pieces[leads]
        equal = ~leads & (revision == revision[leader])
        if not equal.any():
            return
        rivals, leaders = pieces[equal], pieces[leader[equal]]
        differs = np.zeros(len(rivals), bool)
        for values in compared():
            differs |= values[rivals] != values[leaders]
        if differs.any():
            receipt = self["receipt"]
            columns = (cells[equal], receipt[leaders], receipt[rivals], revision[equal])
            for cell, *tie in zip(*(column[differs].tolist() for column in columns), strict=True):
                self.ties[cell] = RowConflict(*tie)
