"""Count, message by message, what new interval rows do to the earlier rows of their days."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import takewhile

import numpy as np

from ledger.messages.rows import CONDITIONS, CONTRACTS, LENGTHS, RowKind
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOT_MINUTES, SLOTS, period_of
from ledger.settlement.facts import ranges
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.row_pieces import RowPieces, find_interval_step
from ledger.settlement.facts.row_resolution import choose_winners
from ledger.settlement.facts.stored_rows import StoredRows, parse_row_stream
from ledger.store.block_tables import recognise_whole_day
from ledger.store.blocks import is_constant, unpack_keys

# On each day, the message that a revision was meant to correct is sought for this many revisions.
_MAX_REVISIONS_MATCHED = 20

# The receipts of a new message and of an earlier one.
MessagePair = tuple[int, int]


class RowHistory:
    """Every row of one kind that a trading date has had, including the retracted ones."""

    def __init__(self, facts: Facts, stream: str) -> None:
        kind, day = parse_row_stream(stream)
        self.stream = stream
        self.rows = StoredRows(facts, kind, day, include_retracted=True)

    @cached_property
    def _step(self) -> int:
        """The number of five-minute slots in one of the market's intervals on this date."""
        return find_interval_step(self.rows.facts, self.rows.kind, self.rows.day)

    @cached_property
    def pieces(self) -> RowPieces:
        """The rows, cut into pieces of equal duration so that long and short rows line up."""
        return RowPieces(self.rows, self._step)

    @cached_property
    def receipt(self) -> Ints:
        """The receipt of the message that sent each piece. A piece is a time slice of a row."""
        return self.pieces["receipt"]

    @cached_property
    def revision(self) -> Ints:
        """For each piece, the revision of its message."""
        return self.pieces["revision"]

    def is_from(self, message_receipts: range) -> Mask:
        """Return, for each piece, whether its message's receipt is in this range."""
        return (self.receipt >= message_receipts.start) & (self.receipt < message_receipts.stop)

    def has_corrections(self, new_receipts: range) -> bool:
        """Return whether any new row has a revision above 0, or overlaps another row."""
        has_no_revisions = self.rows.all_are("revision", 0)
        if has_no_revisions and self._is_one_table_with_its_revisions():
            return False
        if has_no_revisions and not self._has_overlapping_rows():
            return False
        is_new = self.is_from(new_receipts)
        if self.revision[is_new].any():
            return True
        new_cells = self.pieces.cell[is_new]
        has_new_piece = self.pieces.mark_cells(new_cells)
        overlaps_a_new_row = np.count_nonzero(has_new_piece) < len(new_cells)
        overlaps_an_old_row = has_new_piece[self.pieces.cell[~is_new]].any()
        return bool(overlaps_a_new_row or overlaps_an_old_row)

    def _has_overlapping_rows(self) -> bool:
        """Return whether any two rows cover the same key at the same time."""
        return RowPieces(self.rows, self._step, may_stay_whole=True).has_shared_cells()

    def all_revisions_replace(self) -> bool:
        """Return whether every revised piece has a piece of revision 0 in its cell."""
        if self._is_one_table_with_its_revisions():
            return True
        is_revised = self.revision > 0
        has_original = self.pieces.mark_cells(self.pieces.cell[~is_revised])
        return bool(has_original[self.pieces.cell[is_revised]].all())

    def _is_one_table_with_its_revisions(self) -> bool:
        """Recognise the usual day without decompressing its rows.

        Its leading blocks of revision 0 are exactly one full table, with every key at every time,
        and any later block has only that table's keys.
        """
        blocks = self.rows.blocks
        original = list(takewhile(lambda block: is_constant([block], "revision", 0), blocks))
        if not original:
            return False
        grain = 1
        for minutes in LENGTHS:
            if is_constant(original, "minutes", minutes):
                grain = minutes // SLOT_MINUTES
        table = recognise_whole_day(original, {}, grain)
        if not table or len(table.later_key) or _has_reference_nodes(self.rows.kind, table.keys):
            return False
        keys = {table.keys[column] for column in table.columns.tolist()}
        later_blocks = blocks[len(original) :]
        return all(keys.issuperset(unpack_keys(block)) for block in later_blocks)

    def select_whole_rows(self, pieces: Ints) -> Ints:
        """Return those of the given pieces whose rows have all their pieces among them."""
        row = self.pieces.row
        if isinstance(row, slice):
            return pieces
        piece_counts = np.bincount(row)
        given_counts = np.bincount(row[pieces], minlength=len(piece_counts))
        is_whole_row = given_counts == piece_counts
        selected: Ints = pieces[is_whole_row[row[pieces]]]
        return selected

    def shares_an_id(self, pieces: Ints) -> Mask:
        """Return, for every piece, whether it names a resource or party that the given ones do."""
        given_keys = np.unique(self.pieces.key[pieces]).tolist()
        given_ids = set().union(*(self._ids_by_key[key] for key in given_keys))
        key_shares_an_id = np.array([not given_ids.isdisjoint(ids) for ids in self._ids_by_key])
        piece_shares_an_id: Mask = key_shares_an_id[self.pieces.key]
        return piece_shares_an_id

    @cached_property
    def _ids_by_key(self) -> list[set[str]]:
        """The ids in each key, without a condition or a contract's reference node."""
        kind = self.rows.kind
        ignored = "condition" if kind is CONDITIONS else "reference"
        return [
            {
                id
                for name, id in zip(kind.ids, kind.ids_in(key), strict=True)
                if id and name != ignored
            }
            for key in self.rows.keys
        ]

    def describe(self, piece: int) -> str:
        """Return the key and interval of a piece, which is a part of a row, for a message."""
        # The remainder of a cell number is its five-minute slot within the day.
        return self.rows.describe(self.pieces.key[piece], self.pieces.cell[piece] % SLOTS)


def _has_reference_nodes(kind: RowKind, keys: list[str]) -> bool:
    return kind is CONTRACTS and any(kind.ids_in(key)[-1] for key in keys)


@dataclass
class RowCount:
    """A number of rows, with one of them as an example and the billing periods that they are in."""

    count: int = 0
    example: str = ""
    periods: set[str] = field(default_factory=set)

    def add(self, history: RowHistory, count: int, example_piece: int) -> None:
        """Add some rows of one day. The first piece that is ever given becomes the example."""
        self.count += count
        self.example = self.example or history.describe(example_piece)
        self.periods.add(period_of(history.rows.day))


class RowTally:
    """Totals over some days of one kind of row. Messages are identified by their receipts.

    Attributes:
        streams: The days that have been added.
        revision: Each message's revision.
        total: Each message's number of rows.
        unmatched: Each new message's revised rows that have no lower revision to replace.
        covered: For a new and an earlier message, the earlier one's rows that the new one replaces
            or repeats.
        conflicts: For a new and an earlier message, the new one's rows that conflict with it.
        remaining: Each message's rows that are still in effect and that no later message repeats.
        same_time: For a message with unmatched rows, each message of a lower revision on those
            days, with its number of pieces in the same intervals.
        same_id: The same as `same_time`, for only the rows that share an id with the unmatched.
    """

    def __init__(self, facts: Facts, new_receipts: range) -> None:
        self._facts = facts
        self._new_receipts = new_receipts
        self.streams: set[str] = set()
        self.revision: dict[int, int] = {}
        self.total: Counter[int] = Counter()
        self.unmatched: dict[int, RowCount] = defaultdict(RowCount)
        self.covered: Counter[MessagePair] = Counter()
        self.conflicts: dict[MessagePair, RowCount] = defaultdict(RowCount)
        self.remaining: dict[int, RowCount] = defaultdict(RowCount)
        self.same_time: dict[int, Counter[int]] = defaultdict(Counter)
        self.same_id: dict[int, Counter[int]] = defaultdict(Counter)

    def add_day(self, history: RowHistory) -> None:
        """Add one trading date's rows to every total."""
        self.streams.add(history.stream)
        if not len(history.rows):
            return
        self._count_totals(history)
        is_active = ~ranges.within(self._facts.excluded, history.receipt)
        is_new = is_active & history.is_from(self._new_receipts)
        # The sort is stable, so pieces of equal rank in a cell stay in order of arrival.
        all_pieces = np.arange(len(history.receipt))
        ascending = np.lexsort((history.pieces.precedence(all_pieces), history.pieces.cell))
        self._count_unmatched(history, ascending, is_new)
        active = ascending[is_active[ascending]]
        if len(active):
            self._count_covered(history, active, is_new)
            self._count_remaining(history, active)
            self._count_conflicts(history, active, is_new)

    def _count_totals(self, history: RowHistory) -> None:
        """Record each message's number of rows and its revision."""
        receipt = history.rows["receipt"]
        messages, first_rows, counts = np.unique(receipt, return_index=True, return_counts=True)
        revisions = history.rows["revision"][first_rows]
        self.total.update(dict(zip(messages.tolist(), counts.tolist(), strict=True)))
        self.revision.update(zip(messages.tolist(), revisions.tolist(), strict=True))

    def _count_unmatched(self, history: RowHistory, ascending: Ints, is_new: Mask) -> None:
        """Count the new revised rows that have no lower revision in any of their cells.

        `ascending` lists all pieces by cell, and within a cell from the lowest revision up.
        """
        revision = history.revision[ascending]
        starts_cell = np.diff(history.pieces.cell[ascending], prepend=-1) != 0
        lowest_in_cell = revision[starts_cell][np.cumsum(starts_cell) - 1]
        is_unmatched = is_new[ascending] & (revision == lowest_in_cell) & (revision > 0)
        unmatched = history.select_whole_rows(ascending[is_unmatched])
        _count_rows_by_message(self.unmatched, history, unmatched)
        for receipt in np.unique(history.receipt[unmatched])[:_MAX_REVISIONS_MATCHED].tolist():
            self._count_nearby(history, receipt, unmatched[history.receipt[unmatched] == receipt])

    def _count_nearby(self, history: RowHistory, receipt: int, unmatched: Ints) -> None:
        """Add the day's lower revisions to `same_time` and `same_id`, for one message's pieces."""
        slot = history.pieces.cell % SLOTS
        is_same_time = np.isin(slot, slot[unmatched])
        is_lower = history.revision < self.revision[receipt]
        is_lower_with_same_id = is_lower & history.shares_an_id(unmatched)
        for totals, chosen in ((self.same_time, is_lower), (self.same_id, is_lower_with_same_id)):
            messages, message_index = np.unique(history.receipt[chosen], return_inverse=True)
            counts = np.bincount(message_index[is_same_time[chosen]], minlength=len(messages))
            totals[receipt].update(dict(zip(messages.tolist(), counts.tolist(), strict=True)))

    def _count_covered(self, history: RowHistory, active: Ints, is_new: Mask) -> None:
        """Count the earlier rows that new rows replace or repeat, for each pair of messages.

        Rows are cut into pieces of equal length, and a cell is one key at one time. `active` lists
        the unretracted pieces by cell, and within a cell from the lowest revision up. So each piece
        replaces or repeats the one before it in its cell.
        """
        continues_cell = np.diff(history.pieces.cell[active]) == 0
        covers_previous = continues_cell & is_new[active[1:]]
        earlier = active[:-1][covers_previous]
        later = active[1:][covers_previous]
        # A long row has several pieces, and must count only once.
        one_per_row = history.pieces.one_per_row(earlier)
        for pair, count, _ in _group_by_pair(history, later[one_per_row], earlier[one_per_row]):
            self.covered[pair] += count

    def _count_remaining(self, history: RowHistory, active: Ints) -> None:
        """Count the rows that remain in effect, for each imported table and each covered message.

        A message is covered if a new one replaces or repeats any of its rows. `active` lists the
        unretracted pieces by key and time, and the last for each is the one in effect. A day can
        have a hundred thousand other messages, which are not counted.
        """
        continues_cell = np.diff(history.pieces.cell[active]) == 0
        last_in_cell = active[np.append(~continues_cell, True)]
        covered_messages = [earlier_receipt for _, earlier_receipt in self.covered]
        is_counted = np.isin(history.receipt[last_in_cell], covered_messages)
        # Only a row that was imported from a table has a line number.
        if not history.rows.all_are("line", 0):
            is_counted |= history.pieces["line"][last_in_cell] > 0
        _count_rows_by_message(self.remaining, history, last_in_cell[is_counted])

    def _count_conflicts(self, history: RowHistory, active: Ints, is_new: Mask) -> None:
        """Count the new rows that conflict with the winner of a cell, among unretracted pieces."""
        contest = choose_winners(history.pieces, active, history.pieces.cell[active])
        is_new_conflict = is_new[contest.conflict_pieces]
        conflicting = contest.conflict_pieces[is_new_conflict]
        winners = contest.winners[contest.conflict_places[is_new_conflict]]
        one_per_row = history.pieces.one_per_row(conflicting)
        for pair, count, piece in _group_by_pair(
            history, conflicting[one_per_row], winners[one_per_row]
        ):
            self.conflicts[pair].add(history, count, piece)


def _group_by_pair(
    history: RowHistory, later: Ints, earlier: Ints
) -> Iterator[tuple[MessagePair, int, int]]:
    """Group pairs of pieces by their two messages.

    Yield each pair of receipts, the number of pairs of pieces, and the first later piece.
    """
    if not len(later):
        return
    later_receipt = history.receipt[later]
    earlier_receipt = history.receipt[earlier]
    later_offset = later_receipt - later_receipt.min()
    earlier_offset = earlier_receipt - earlier_receipt.min()
    pair_number = later_offset * (int(earlier_offset.max()) + 1) + earlier_offset
    _, firsts, counts = np.unique(pair_number, return_index=True, return_counts=True)
    for first, count in zip(firsts.tolist(), counts.tolist(), strict=True):
        yield (int(later_receipt[first]), int(earlier_receipt[first])), count, int(later[first])


def _count_rows_by_message(totals: dict[int, RowCount], history: RowHistory, pieces: Ints) -> None:
    """Add the rows that these pieces belong to, each once, to their messages' totals."""
    row_pieces = pieces[history.pieces.one_per_row(pieces)]
    receipt = history.receipt[row_pieces]
    messages, firsts, counts = np.unique(receipt, return_index=True, return_counts=True)
    examples = row_pieces[firsts].tolist()
    for message, count, example in zip(messages.tolist(), counts.tolist(), examples, strict=True):
        totals[message].add(history, count, example)
