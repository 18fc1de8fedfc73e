"""One trading date's winning rows of one kind, as tables by time and key."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.messages.rows import RowKind
from ledger.rules.arrays import MISSING, BigInts, Ints, Mask
from ledger.rules.calendar import SLOTS
from ledger.rules.lazy import lazy
from ledger.rules.metering import spread
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.meters import MeterAssignment
from ledger.settlement.facts.row_pieces import RowPieces
from ledger.settlement.facts.row_resolution import (
    NO_PIECE,
    describe_row_conflict,
    resolve_to_table,
)
from ledger.settlement.facts.stored_rows import StoredRows


class Grid:
    """Tables with a row for each five-minute slot and a column for each key, one for each field.

    A longer row fills all the slots that it covers. A field is decompressed when first requested.

    Attributes:
        keys: The key of each column. Keys on the `axis` come first, whether or not they have rows.
        span: The number of slots that a row covers if it gives no length.
        grain: The number of slots in each row of a coarse table. It is above 1 only when all the
            stored rows have that length, and working on the smaller coarse tables is then faster.
        coarse_present: A coarse table of the cells that have a row.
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
        """Read a day's rows of one kind, and choose the winning row of each slot and key.

        `axis` fixes the columns of some keys. `step` is the number of slots in a market interval.
        With `always_spread`, hourly rows are cut into slots even if they give no length.
        """
        self.kind = kind
        self.day = day
        self._rows = StoredRows(facts, kind, day, axis)
        self._pieces = RowPieces(self._rows, step, always_spread=always_spread, may_stay_whole=True)
        self._winners = resolve_to_table(self._pieces)
        self.keys = self._winners.keys
        # `span` is the slots in a row that gives no length, and `grain` the slots in each piece. A
        # coarse table has a row for every `grain` slots.
        self.span = self._pieces.span
        self.grain = self._pieces.grain
        self.coarse_present: Mask = self._winners.pieces != NO_PIECE
        self._tables: dict[str, Ints] = {}
        self._coarse_tables: dict[str, Ints] = {}

    def __bool__(self) -> bool:
        return len(self._rows) > 0

    def __getitem__(self, name: str) -> Ints:
        """Return a field, as `RowPieces` names it, as a (SLOTS, keys) table.

        A longer row's `mwh` is spread over its slots, and its other fields are repeated. An empty
        cell has zero, or MISSING if the field is optional.
        """
        if name not in self._tables:
            coarse = self.coarse(name)
            if name == "mwh" and self.grain > 1:
                part_number = np.arange(self.grain)[:, None]
                parts = spread(coarse[:, None], self.grain, part_number)
                self._tables[name] = parts.reshape(SLOTS, -1)
            else:
                self._tables[name] = self.repeat_for_each_slot(coarse)
        return self._tables[name]

    def coarse(self, name: str) -> Ints:
        """Return a field as a (SLOTS / grain, keys) table, in which `mwh` is not spread."""
        if name not in self._coarse_tables:
            self._coarse_tables[name] = self._build_coarse_table(name)
        return self._coarse_tables[name]

    def _build_coarse_table(self, name: str) -> Ints:
        """Look up a field for each cell's winning piece, and fill the empty cells."""
        is_optional = self.kind.figures.get(name) == MISSING
        empty_value = MISSING if is_optional else 0
        if not self or self._pieces.all_are(name, empty_value):
            return np.broadcast_to(np.int64(empty_value), self.coarse_present.shape)
        # "wrap" skips the check of each index, which would take over half of the time.
        table = self._pieces[name].take(self._winners.pieces, mode="wrap")
        if not self.coarse_present.all():
            table[~self.coarse_present] = empty_value
        return table

    def repeat_for_each_slot(self, coarse: BigInts) -> BigInts:
        """Expand a coarse table to one row for each five-minute slot, by repeating its rows."""
        return coarse if self.grain == 1 else np.repeat(coarse, self.grain, axis=0)

    def all_are(self, name: str, value: int) -> bool:
        """Return True if a field is known, without decompressing, to have this value throughout."""
        return self._rows.all_are(name, value)

    @property
    def has_multipliers(self) -> bool:
        return self._pieces.has_multipliers

    @lazy
    def present(self) -> Mask:
        """A (SLOTS, keys) table of the cells that have a row."""
        return self.repeat_for_each_slot(self.coarse_present)

    @property
    def has_conflicts(self) -> bool:
        return bool(self._winners.conflicts)

    @lazy
    def in_conflict(self) -> Mask:
        """A (SLOTS, keys) table of the cells in which rows of the winning revision disagree."""
        coarse = np.zeros(self.coarse_present.shape, bool)
        coarse.put(list(self._winners.conflicts), True)
        return self.repeat_for_each_slot(coarse)

    def describe_conflict(self, slot: int, column: int, count: int = 1) -> Diagnostic:
        """Describe the conflict in one cell, which is the first of `count` on this day."""
        conflict = self._winners.conflicts[slot // self.grain * len(self.keys) + column]
        return describe_row_conflict(self._rows, conflict, self.keys[column], slot, count)

    def find_conflicts(
        self, column: int, slots: Sequence[int] | slice = slice(None)
    ) -> list[Diagnostic]:
        """Describe the first conflict in a column, within some slots. The list may be empty."""
        if not self.has_conflicts:
            return []
        conflict_slots = np.arange(SLOTS)[slots][self.in_conflict[slots, column]]
        return [self.describe_conflict(slot, column) for slot in conflict_slots[:1].tolist()]

    def summarize_conflicts(self, used: Mask | None = None) -> list[Diagnostic]:
        """Describe the first conflict, with their number. The list is empty if there is none.

        `used` limits this to some cells. It has a row for each slot, and may omit the last columns.
        """
        if not self.has_conflicts:
            return []
        in_conflict = self.in_conflict
        if used is not None:
            in_conflict = in_conflict[:, : used.shape[1]] & used
        slots, columns = np.nonzero(in_conflict)
        if not len(slots):
            return []
        return [self.describe_conflict(int(slots[0]), int(columns[0]), len(slots))]

    def off_the_hour(self, step: int) -> Mask:
        """Mark the rows that give no length and do not end with an interval of `step` slots."""
        end_slot = np.arange(SLOTS)[:, None] if self.span == 1 else self["slot"]
        is_off: Mask = self.present & (self["minutes"] == 0) & (end_slot % step != step - 1)
        return is_off


class Contribution(NamedTuple):
    """One five-minute cell of a grid that is part of a reading or of an estimate.

    Attributes:
        sign: The factor, 1 or -1, that turns the cell's `mwh` into an injection.
        registration: For a meter's cell, the receipt of the meter's registration.
    """

    grid: Grid
    slot: int
    column: int
    sign: int = 1
    registration: int | None = None

    @classmethod
    def of_meter(
        cls, grid: Grid, slot: int, meter: int, assignment: MeterAssignment
    ) -> "Contribution":
        """Return a meter's cell, with the direction and registration that the assignment gives."""
        return cls(grid, slot, meter, int(assignment.sign[meter]), int(assignment.receipt[meter]))

    def field(self, name: str) -> int:
        """Return a field of the row in this cell."""
        return int(self.grid[name][self.slot, self.column])
