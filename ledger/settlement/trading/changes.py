"""Which of a trading date's rows differ between two states of the facts."""

from datetime import date

import numpy as np

from ledger.messages.rows import RowKind
from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOTS
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.stored_rows import StoredRows


def changed_rows(before: Facts, after: Facts, kind: RowKind, day: date) -> Ints:
    """The receipt of each row that holds afterwards, at a key and time that had no row or other values."""
    now = StoredRows(after, kind, day)
    if not len(now):
        return now["receipt"]
    was = StoredRows(before, kind, day, {key: n for n, key in enumerate(now.keys)})
    cells, new = _holding(now)
    old_cells, old = _holding(was)
    changed = ~np.isin(cells, old_cells)
    both = np.flatnonzero(~changed)
    earlier = old[np.searchsorted(old_cells, cells[both])]
    for name in kind.values:
        changed[both] |= now[name][new[both]] != was[name][earlier]
    return now["receipt"][new[changed]]


def _holding(rows: StoredRows) -> tuple[Ints, Ints]:
    """Each key and end that has rows, in order, and the row with the highest revision there."""
    cells, revision = rows.key * SLOTS + rows.slot, rows["revision"]
    order = np.lexsort((-revision, cells))
    distinct, first = np.unique(cells[order], return_index=True)
    return distinct, order[first]
