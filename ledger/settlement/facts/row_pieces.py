"""Cut a day's interval rows into pieces of one length, so that overlapping rows can be compared.

A cell is one key at one time. `row_resolution` decides which of the pieces in a cell wins.
"""

from collections.abc import Iterator
from datetime import date

import numpy as np

from ledger.errors import Held
from ledger.messages.rows import CONTRACTS, LENGTHS, METER_DATA, RowKind
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOT_MINUTES, SLOTS, period_of
from ledger.rules.lazy import lazy
from ledger.rules.metering import multiplied_net_received, spread
from ledger.rules.money import MILLION
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.meters import MeterMultipliers, index_ranges
from ledger.settlement.facts.stored_rows import StoredRows

# With fewer pieces than one in this many cells, sorting is faster than marking a table of cells.
_SPARSE_RATIO = 32
# Before this edition of the rules, an actual row conflicted with an estimate of equal revision.
_FIRST_EDITION_PREFERRING_ACTUAL = 3


class RowPieces:
    """A day's rows, cut into pieces of equal length, in order of arrival.

    Attributes:
        span: The number of five-minute slots that a row covers if it gives no length.
        grain: The number of five-minute slots in each piece.
        row: Selects each piece's row from a column of `rows`.
    """

    def __init__(
        self,
        rows: StoredRows,
        step: int,
        *,
        always_spread: bool = False,
        may_stay_whole: bool = False,
    ) -> None:
        """Cut the rows into five-minute pieces, where they are longer.

        Args:
            step: The number of five-minute slots in one of the market's intervals.
            always_spread: Cut an hourly market's rows even if none gives a length. Otherwise each
                such row stays in its last slot, since it cannot partly overlap another. Meter data
                is always cut, because a meter's registration can change within the hour.
            may_stay_whole: Leave the rows uncut if they all have the same length, which is faster.
        """
        self.rows = rows
        self._multipliers = _read_multipliers(rows)
        always_spread = always_spread or rows.kind is METER_DATA
        self.span = step if step > 1 and (always_spread or rows.give_lengths) else 1
        self.grain = 1
        self.row: Ints | slice = slice(None)
        # Set if rows are cut: each piece's row length in pieces, and its position in that row.
        self._position_in_row: tuple[Ints, Ints] | None = None
        if not len(rows) or (self.span == 1 and rows.all_are("minutes", 0)):
            return
        lengths = self._measure_rows()
        longest = int(lengths.max())
        may_split_a_row = any(slots.start % longest for slots, _ in self._multipliers)
        if longest == 1 or (may_stay_whole and lengths.min() == longest and not may_split_a_row):
            self.grain = longest
        else:
            self._cut_rows(np.broadcast_to(lengths, len(rows)))

    def _measure_rows(self) -> Ints:
        """Return each row's length in slots, or a single length if all rows give the same one."""
        for minutes in LENGTHS:
            if self.rows.all_are("minutes", minutes):
                return np.array([minutes // SLOT_MINUTES])
        given_minutes = self.rows["minutes"]
        # A row that does not end on the hour cannot be an hourly interval. It holds the run later.
        ends_an_interval = self.rows.slot % self.span == self.span - 1
        default_length = np.where(ends_an_interval, self.span, 1)
        return np.where(given_minutes > 0, given_minutes // SLOT_MINUTES, default_length)

    def _cut_rows(self, lengths: Ints) -> None:
        """Make one piece for each slot of each row, given the rows' lengths in slots."""
        self.row = np.repeat(np.arange(len(lengths)), lengths)
        first_piece_of_row = np.cumsum(lengths) - lengths
        position = np.arange(len(self.row)) - np.repeat(first_piece_of_row, lengths)
        self._position_in_row = (np.repeat(lengths, lengths), position)

    @property
    def is_cut(self) -> bool:
        """Whether some rows were cut, so that pieces and rows are numbered differently."""
        return self._position_in_row is not None

    def __getitem__(self, name: str) -> Ints:
        """Return a field of each piece's row, except that `mwh` is the piece's own share.

        `row_mwh` is the energy of the whole row. Both include a meter's `multiplier`, which is
        also available by that name, in millionths.
        """
        if name == "multiplier":
            return self._find_multipliers()
        if self._multipliers and name in ("mwh", "row_mwh"):
            channels = self["delivered_kwh"], self["received_kwh"]
            values = multiplied_net_received(*channels, self._find_multipliers())
        else:
            values = self.rows[name.removeprefix("row_")][self.row]
        if name == "mwh" and self._position_in_row:
            return spread(values, *self._position_in_row)
        return values

    def all_are(self, name: str, value: int) -> bool:
        """Return True if a field is known, without decompressing, to have this value throughout."""
        return name != "multiplier" and self.rows.all_are(name.removeprefix("row_"), value)

    @property
    def has_multipliers(self) -> bool:
        return bool(self._multipliers)

    def _find_multipliers(self) -> Ints:
        """Return the multiplier of each piece's meter at the piece's time, in millionths."""
        if not self._multipliers:
            return np.full(len(self.key), MILLION)
        by_range_and_key = np.array(
            [
                [by_meter.get(meter, MILLION) for meter in self.rows.keys]
                for _, by_meter in self._multipliers
            ]
        )
        range_of_slot = index_ranges([slots for slots, _ in self._multipliers])
        multipliers: Ints = by_range_and_key[range_of_slot[self.times() * self.grain], self.key]
        return multipliers

    @lazy
    def key(self) -> Ints:
        """For each piece, an index into `rows.keys`."""
        return self.rows.key[self.row]

    def times(self) -> Ints:
        """Return each piece's time, counted in pieces from the start of the day."""
        row_end = self.rows.slot[self.row]
        if self._position_in_row:
            length, position = self._position_in_row
            return row_end - length + 1 + position
        return row_end if self.grain == 1 else row_end // self.grain

    @lazy
    def cell(self) -> Ints:
        """For each piece of a row, a number that identifies its key and its time of day.

        Pieces with the same number give values for the same thing, so only one of them can win.
        Contract keys that differ only in their reference node count as one key.
        """
        cell: Ints = (self.rows.series_of_key * SLOTS).take(self.key) + self.times()
        return cell

    @property
    def cell_count(self) -> int:
        """An upper bound on the numbers in `cell`."""
        return len(self.rows.keys) * SLOTS

    def has_shared_cells(self) -> bool:
        """Return whether any two pieces are in the same cell."""
        if self.cell_count > _SPARSE_RATIO * len(self.cell):
            return bool((np.diff(np.sort(self.cell)) == 0).any())
        return bool(np.count_nonzero(self.mark_cells(self.cell)) < len(self.cell))

    def mark_cells(self, cells: Ints) -> Mask:
        """Return a flag for every possible cell number, which is set for the given cells."""
        is_marked = np.zeros(self.cell_count, bool)
        is_marked[cells] = True
        return is_marked

    def one_per_row(self, pieces: Ints) -> Ints:
        """Return the positions in `pieces` at which each of their rows first appears."""
        if isinstance(self.row, slice):
            return np.arange(len(pieces))
        return np.unique(self.row[pieces], return_index=True)[1]

    def precedence(self, pieces: Ints) -> Ints:
        """Return a rank for each of these pieces. In a cell, the highest rank wins."""
        revision = self["revision"][pieces]
        prefers_actual = self.rows.facts.edition >= _FIRST_EDITION_PREFERRING_ACTUAL
        if not prefers_actual or self.rows.all_are("estimated", 0):
            return revision
        is_actual = self["estimated"][pieces] == 0
        # Subtracting 1 keeps the highest allowed revision, 2**62, within 64 bits.
        rank: Ints = 2 * (revision - 1) + is_actual
        return rank

    def compared_columns(self) -> Iterator[Ints]:
        """Yield, for all pieces, each of the values on which two pieces can disagree."""
        kind = self.rows.kind
        names = ("mwh", "estimated") if kind is METER_DATA else kind.values
        for name in names:
            if name != "minutes":
                yield self[name]
        if kind is CONTRACTS:
            # Two keys of one contract differ only in the reference node.
            yield self.key


def _read_multipliers(rows: StoredRows) -> list[tuple[range, dict[str, int]]]:
    """Return the multipliers by meter in each range of the day's slots, for meter data only."""
    if rows.kind is not METER_DATA or not len(rows):
        return []
    facts = rows.facts
    return facts.remember(MeterMultipliers, lambda: MeterMultipliers(facts)).on(rows.day)


def find_interval_step(facts: Facts, kind: RowKind, day: date) -> int:
    """Return the `step` for cutting this kind of row on a day, without ever holding.

    It is 1 for kinds whose rows have no length, and while the period's settings conflict.
    """
    if not kind.has_minutes:
        return 1
    try:
        return facts.settings(period_of(day)).step
    except Held:
        return 1
