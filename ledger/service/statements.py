"""Shows a statement as it was issued.

This is kept apart from `reports`, which loads NumPy and the whole calculation. A stored statement
needs neither, so `wesm-ledger statement` starts much faster without them.
"""

from ledger.messages.statement import Statement
from ledger.reports.as_of import position_of
from ledger.service.arguments import parse_period
from ledger.service.store import Store
from ledger.settlement.books.books import Books


def get_statement(store: Store, period: str, *, preliminary: bool = False) -> Statement:
    """Return a period's final statement as issued, or its latest preliminary statement."""
    period = parse_period(period)
    log = store.open_for_reading()
    books = Books(log, position_of(log))
    if preliminary:
        return books.preview(period).statement
    return books.statement(period)
