"""One trading date's rows of one kind as tables, with the highest revision in each cell."""

from collections.abc import Mapping
from datetime import date

import numpy as np

from ledger.messages.rows import RowKind
from ledger.rules.arrays import MISSING, BigInts, Ints, Mask
from ledger.rules.calendar import SLOTS
from ledger.rules.lazy import lazy
from ledger.rules.metering import spread
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.stored_rows import NO_ROW, Pieces, RowConflict, StoredRows


class Grid:
    """A row for each five-minute slot and a column for each key. Fields are unpacked when first asked for.

    Keys take the columns that `axis` gives them; any others follow. A longer row fills all of its slots. In an
    hourly market (`step`), so does one that gives no length, unless there is nothing to add it to.
    """

    def __init__(
        self,
        facts: Facts,
        kind: RowKind,
        day: date,
        axis: Mapping[str, int],
        step: int = 1,
        always_spread: bool = False,
    ) -> None:
        self.kind, self.day = kind, day
        self._rows = rows = StoredRows(facts, kind, day, axis)
        self.span = step if step > 1 and (always_spread or rows.give_lengths) else 1
        self._pieces = pieces = Pieces(rows, self.span, may_stay_whole=True)
        self.grain = pieces.grain  # the slots in each row of a `coarse` table
        self.keys, self._holders = pieces.table()
        self._shape = self._holders.shape
        self.coarse_present: Mask = self._holders != NO_ROW
        self._tables: dict[str, Ints] = {}
        self._coarse: dict[str, Ints] = {}

    def __bool__(self) -> bool:
        return len(self._rows) > 0

    @lazy
    def present(self) -> Mask:
        return self._in_every_slot(self.coarse_present)

    @lazy
    def tied(self) -> Mask:
        tied = np.zeros(self._shape, bool)
        tied.put(list(self._pieces.ties), True)
        return self._in_every_slot(tied)

    @property
    def conflicting(self) -> bool:
        """Whether any cell is tied."""
        return bool(self._pieces.ties)

    def tie(self, slot: int, column: int) -> RowConflict:
        return self._pieces.ties[slot // self.grain * len(self.keys) + column]

    def __getitem__(self, name: str) -> Ints:
        """A field, as `Pieces` names them. An empty cell holds zero, or MISSING if it is optional."""
        if name not in self._tables:
            table = self.coarse(name)
            if name == "mwh" and self.grain > 1:
                parts = spread(table[:, None], self.grain, np.arange(self.grain)[:, None])
                self._tables[name] = parts.reshape(SLOTS, -1)
            else:
                self._tables[name] = self._in_every_slot(table)
        return self._tables[name]

    def coarse(self, name: str) -> Ints:
        """The same with a row for every `grain` slots, and nothing spread."""
        if name not in self._coarse:
            self._coarse[name] = self._table(name)
        return self._coarse[name]

    def _table(self, name: str) -> Ints:
        empty = MISSING if self.kind.figures.get(name) == MISSING else 0
        if not self or self.all_are(name.removeprefix("row_"), empty):
            return np.broadcast_to(np.int64(empty), self._shape)
        table = self._pieces[name].take(self._holders)
        if not self.coarse_present.all():
            table[~self.coarse_present] = empty
        return table

    def _in_every_slot(self, table: BigInts) -> BigInts:
        return table if self.grain == 1 else np.repeat(table, self.grain, axis=0)

    def all_are(self, name: str, value: int) -> bool:
        """Whether every stored row is known, without unpacking, to have this value."""
        return self._rows.all_are(name, value)

    def off_the_hour(self, step: int) -> Mask:
        """Rows that give no length, and so are one interval long, but do not end where an interval does."""
        end = np.arange(SLOTS)[:, None] if self.span == 1 else self["slot"]
        off: Mask = self.present & (self["minutes"] == 0) & (end % step != step - 1)
        return off
