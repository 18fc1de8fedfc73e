"""Decide which interval row wins at each key and time, and which rows conflict.

Runs, `diff` and the notices about corrections all use this module, so they cannot disagree.

Rows of different lengths can overlap, so each row is first cut into pieces of one length. A cell is
one key at one time. Among the pieces in a cell, the highest revision wins. At equal revisions,
actual meter data wins over data marked `estimated`, and then the first to arrive wins. A piece of
the same rank that differs from the winner is a conflict. Rows of different lengths therefore agree
if their five-minute parts do, and meter rows are compared after their multiplier.
"""

from datetime import date
from typing import NamedTuple

import numpy as np

from ledger.diagnostics import Diagnostic, plural
from ledger.messages.rows import RowKind
from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOTS, Interval
from ledger.settlement.facts.fact_resolution import conflict_hint
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.row_pieces import RowPieces, find_interval_step
from ledger.settlement.facts.stored_rows import StoredRows, describe_key
from ledger.store.block_tables import WholeDay

# Marks a cell that no row covers.
NO_PIECE = -1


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
