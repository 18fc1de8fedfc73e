"""Decide which interval row wins at each key and time, and which rows conflict.

Runs, `diff` and the notices about corrections all use this module, so they cannot disagree.

Rows of different lengths can overlap, so each row is first cut into pieces of one length. A cell is
one key at one time. Among the pieces in a cell, the highest revision wins. At equal revisions,
actual meter data wins over data marked `estimated`, and then the first to arrive wins. A piece of
the same rank that differs from the winner is a conflict. Rows of different lengths therefore agree
if their five-minute parts do, and meter rows are compared after their multiplier.
"""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np

from ledger.diagnostics import Diagnostic, plural
from ledger.errors import Held
from ledger.messages.rows import CONTRACTS, LENGTHS, METER_DATA, RowKind
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS, Interval, period_of
from ledger.rules.lazy import lazy
from ledger.rules.metering import SLOT_MINUTES, multiplied_net_received, spread
from ledger.rules.money import MILLION
from ledger.settlement.facts.facts import Facts, conflict_hint
from ledger.settlement.facts.meters import MeterMultipliers, index_ranges
from ledger.settlement.facts.stored_rows import StoredRows, describe_key
from ledger.store.block_tables import WholeDay

# Marks a cell that no row covers.
NO_PIECE = -1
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
        """For each piece, its series number × SLOTS + its time. Pieces in one cell compete."""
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


class Contest(NamedTuple):
    """The outcome among pieces that compete for cells.

    Attributes:
        cells: Each distinct cell, in ascending order.
        winners: The winning piece in each of those cells.
        conflict_places: For each conflict, the index of its cell in `cells`.
        conflict_pieces: For each conflict, the piece that disagrees with that cell's winner.
    """

    cells: Ints
    winners: Ints
    conflict_places: Ints
    conflict_pieces: Ints


def choose_winners(pieces: RowPieces, candidates: Ints, cells: Ints) -> Contest:
    """Choose the winning piece in each cell, and find the pieces that conflict with it.

    Args:
        candidates: Indexes into `pieces`. Those of any one cell must be in order of arrival.
        cells: The cell of each candidate.
    """
    precedence = pieces.precedence(candidates)
    # The sort is stable, so the first to arrive stays ahead of its equals.
    order = np.lexsort((-precedence, cells))
    candidates = candidates[order]
    cells = cells[order]
    precedence = precedence[order]

    is_winner = np.diff(cells, prepend=-1) != 0
    winners = candidates[is_winner]
    place = np.cumsum(is_winner) - 1
    equals_winner = ~is_winner & (precedence == precedence[is_winner][place])
    duplicates = candidates[equals_winner]
    duplicate_places = place[equals_winner]

    differs = np.zeros(len(duplicates), bool)
    if len(duplicates):
        for values in pieces.compared_columns():
            differs |= values[duplicates] != values[winners[duplicate_places]]
    return Contest(cells[is_winner], winners, duplicate_places[differs], duplicates[differs])


class RowConflict(NamedTuple):
    """The receipts of two messages whose rows have the same revision and disagree."""

    first_receipt: int
    later_receipt: int
    revision: int


def _list_conflicts(pieces: RowPieces, contest: Contest, labels: Ints) -> dict[int, RowConflict]:
    """Return a contest's conflicts, each under the label that `labels` gives it."""
    if not len(labels):
        return {}
    receipt = pieces["receipt"]
    first_receipts = receipt[contest.winners[contest.conflict_places]].tolist()
    later_receipts = receipt[contest.conflict_pieces].tolist()
    revisions = pieces["revision"][contest.conflict_pieces].tolist()
    conflicts = map(RowConflict, first_receipts, later_receipts, revisions)
    return dict(zip(labels.tolist(), conflicts, strict=True))


class WinnerList(NamedTuple):
    """The winning pieces as a list, which suits rows that leave most cells empty.

    Attributes:
        pieces: Selects the winners from a column of all pieces.
        conflicts: The conflict of each winner that has one, by its index among the winners.
    """

    pieces: Ints | slice
    conflicts: dict[int, RowConflict]


def resolve_to_list(pieces: RowPieces) -> WinnerList:
    """Return the winning piece of every cell that has any piece."""
    if not pieces.has_shared_cells():
        return WinnerList(slice(None), {})
    contest = choose_winners(pieces, np.arange(len(pieces.cell)), pieces.cell)
    return WinnerList(contest.winners, _list_conflicts(pieces, contest, contest.conflict_places))


class WinnerTable(NamedTuple):
    """The winning pieces as a table, which suits rows that fill most cells.

    Attributes:
        keys: The key of each column.
        pieces: A (SLOTS / grain, keys) table of piece indexes, with NO_PIECE in empty cells.
        conflicts: The conflict of each cell that has one, by its flat index in the table.
    """

    keys: list[str]
    pieces: Ints
    conflicts: dict[int, RowConflict]


def resolve_to_table(pieces: RowPieces) -> WinnerTable:
    """Return the winning piece at each time and key. Contracts need `resolve_to_list`."""
    whole_day = None if pieces.is_cut else pieces.rows.whole_day(pieces.grain)
    if whole_day:
        keys = whole_day.keys
        table, candidates, cells = _place_whole_day(whole_day, pieces.grain)
    else:
        keys = pieces.rows.keys
        table, candidates, cells = _place_pieces(pieces)
    if not len(candidates):
        return WinnerTable(keys, table, {})
    contest = choose_winners(pieces, candidates, cells)
    table.put(contest.cells, contest.winners)
    conflict_cells = contest.cells[contest.conflict_places]
    return WinnerTable(keys, table, _list_conflicts(pieces, contest, conflict_cells))


def _place_pieces(pieces: RowPieces) -> tuple[Ints, Ints, Ints]:
    """Write each piece's index into its cell of a (times, keys) table.

    Returns:
        The table; the pieces that share a cell with another, whose winner is not decided yet; and
        the flat index of each such piece's cell.
    """
    key_count = len(pieces.rows.keys)
    cells = pieces.times() * key_count
    cells += pieces.key
    indexes = np.arange(len(cells))
    table = np.full(SLOTS // pieces.grain * key_count, NO_PIECE)
    table[cells] = indexes
    contested = indexes[:0]
    if np.count_nonzero(table != NO_PIECE) < len(cells):
        is_contested = table.take(cells) != indexes
        overwriting_pieces = table[cells[is_contested]]
        is_contested[overwriting_pieces] = True
        contested = indexes[is_contested]
    return table.reshape(SLOTS // pieces.grain, key_count), contested, cells[contested]


def _place_whole_day(whole_day: WholeDay, grain: int) -> tuple[Ints, Ints, Ints]:
    """Build the (times, keys) table of piece indexes for rows that begin with a full table.

    The full table's rows are in a known order, so their keys and slots need not be decompressed.

    Returns:
        The table; the pieces that came after the full table, and those that they compete with; and
        the flat index of each such piece's cell.
    """
    time_count = SLOTS // grain
    rows_per_time = len(whole_day.columns)
    position_of_key = np.full(len(whole_day.keys), NO_PIECE)
    position_of_key[whole_day.columns] = np.arange(rows_per_time)
    table = np.arange(time_count)[:, None] * rows_per_time + position_of_key
    table[:, position_of_key == NO_PIECE] = NO_PIECE

    later_cells = whole_day.later_slot // grain * len(whole_day.keys) + whole_day.later_key
    later_pieces = time_count * rows_per_time + np.arange(len(later_cells))
    revised_cells = np.unique(later_cells[table.take(later_cells) != NO_PIECE])
    candidates = np.append(table.take(revised_cells), later_pieces)
    return table, candidates, np.append(revised_cells, later_cells)


def describe_row_conflict(
    rows: StoredRows, conflict: RowConflict, key: str, slot: int, count: int = 1
) -> Diagnostic:
    """Describe the conflict at one key and slot, which is the first of `count` on that day."""
    first = rows.facts.senders[conflict.first_receipt]
    later = rows.facts.senders[conflict.later_receipt]
    subject = describe_key(rows.kind, key)
    interval = Interval.at(rows.day, slot)
    detail = f"Both have revision {conflict.revision}: {first} and {later}."
    if count > 1:
        detail += f" That day has {plural(count - 1, 'more conflict')}."
    return Diagnostic(
        "conflicting_rows",
        f"two messages disagree on the {rows.kind.name.replace('_', ' ')} of {subject}"
        f" at {interval}",
        detail,
        conflict_hint(conflict.revision, later),
        {
            "kind": rows.kind.name,
            "key": subject,
            "interval_end": str(interval),
            "revision": conflict.revision,
            "count": count,
            "ids": [first.id, later.id],
        },
    )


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


def changed_rows(before: Facts, after: Facts, kind: RowKind, day: date) -> Ints:
    """Return the receipt of each row that wins in `after` and changes a value from `before`.

    A row counts if any cell that it wins was empty before, or had other values.
    """
    new_rows = StoredRows(after, kind, day)
    if not len(new_rows):
        return new_rows["receipt"]
    axis = {key: number for number, key in enumerate(new_rows.keys)}
    old_rows = StoredRows(before, kind, day, axis)
    has_lengths = new_rows.give_lengths or old_rows.give_lengths
    new = RowPieces(new_rows, find_interval_step(after, kind, day), always_spread=has_lengths)
    old = RowPieces(old_rows, find_interval_step(before, kind, day), always_spread=has_lengths)
    new_contest = choose_winners(new, np.arange(len(new.cell)), new.cell)
    old_contest = choose_winners(old, np.arange(len(old.cell)), old.cell)

    is_changed = ~np.isin(new_contest.cells, old_contest.cells)
    in_both = np.flatnonzero(~is_changed)
    new_winners = new_contest.winners[in_both]
    old_places = np.searchsorted(old_contest.cells, new_contest.cells[in_both])
    old_winners = old_contest.winners[old_places]
    for new_values, old_values in zip(new.compared_columns(), old.compared_columns(), strict=True):
        is_changed[in_both] |= new_values[new_winners] != old_values[old_winners]
    changed = new_contest.winners[is_changed]
    return new["receipt"][changed[new.one_per_row(changed)]]
