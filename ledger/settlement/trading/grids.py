"""One trading date's rows of one kind as tables, with the highest revision in each cell."""

from collections.abc import Mapping
from datetime import date

import numpy as np

from ledger.messages.rows import RowKind
from ledger.rules.arrays import MISSING, Ints, Mask
from ledger.rules.calendar import SLOTS
from ledger.settlement.facts import ranges
from ledger.settlement.facts.facts import Facts
from ledger.store.blocks import column_of, is_constant, keys_in, stream_of
from ledger.store.merging import blocks_in


class Grid:
    """A row for each five-minute slot and a column for each key. Fields are unpacked when first asked for.

    Keys take the columns that `axis` gives them; any others follow.
    """

    def __init__(self, facts: Facts, kind: RowKind, day: date, axis: Mapping[str, int]) -> None:
        self.kind, self.day = kind, day
        self._blocks = blocks_in(facts.log, stream_of(kind, day), facts.known.position)
        self._tables: dict[str, Ints] = {}
        columns, key = keys_in(self._blocks, axis)
        self.keys = list(columns)
        self._shape = (SLOTS, len(columns))
        self._cells = self._unpacked("slot") * len(columns) + key
        self._rows: Ints | slice = slice(None)  # those that are not hidden or retracted
        if facts.excluded and (out := ranges.within(facts.excluded, self._unpacked("receipt"))).any():
            self._rows = np.flatnonzero(~out)
            self._cells = self._cells[self._rows]
        self.present: Mask = np.zeros(self._shape, bool)
        self.present.reshape(-1)[self._cells] = True
        self.tied: Mask = np.zeros(self._shape, bool)
        self.rivals: dict[int, int] = {}  # for a tied cell, the receipt of a row that disagrees
        self._winners = np.zeros(0, np.int64)
        if np.count_nonzero(self.present) < len(self._cells):
            self._choose_among_revisions()

    def __bool__(self) -> bool:
        return len(self._cells) > 0

    def __getitem__(self, name: str) -> Ints:
        """A field, or `receipt`, `revision` or `line`. An empty cell holds zero, or MISSING if it is optional."""
        if name not in self._tables:
            self._tables[name] = self._table(name)
        return self._tables[name]

    def _table(self, name: str) -> Ints:
        empty = MISSING if self.kind.figures.get(name) == MISSING else 0
        if self.all_are(name, empty):
            return np.broadcast_to(np.int64(empty), self._shape)
        values, table = self._field(name), np.empty(self.present.size, np.int64)
        if not self.present.all():
            table[:] = empty
        table[self._cells] = values
        table[self._cells[self._winners]] = values[self._winners]
        return table.reshape(self._shape)

    def all_are(self, name: str, value: int) -> bool:
        """Whether every stored row is known, without unpacking, to have this value."""
        return is_constant(self._blocks, name, value)

    def _unpacked(self, name: str) -> Ints:
        return column_of(self._blocks, name)

    def _field(self, name: str) -> Ints:
        return self._unpacked(name)[self._rows]

    def _choose_among_revisions(self) -> None:
        rows = np.flatnonzero((np.bincount(self._cells) > 1)[self._cells])
        revision = self._field("revision")[rows]
        order = np.lexsort((-revision, self._cells[rows]))  # stable, so the first to arrive leads its equals
        rows, revision = rows[order], revision[order]
        leads = np.append(True, np.diff(self._cells[rows]) != 0)
        leader = np.flatnonzero(leads)[np.cumsum(leads) - 1]
        self._winners = rows[leads]
        equal = ~leads & (revision == revision[leader])
        if equal.any():
            challengers, holders = rows[equal], rows[leader[equal]]
            differs = np.zeros(len(challengers), bool)
            for name in self.kind.values:
                values = self._field(name)
                differs |= values[challengers] != values[holders]
            tied = challengers[differs]
            self.tied.reshape(-1)[self._cells[tied]] = True
            self.rivals = dict(
                zip(self._cells[tied].tolist(), self._field("receipt")[tied].tolist(), strict=True)
            )
