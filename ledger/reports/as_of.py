"""Reads `--as-of`."""

from datetime import date, datetime, time

from ledger.errors import LedgerError
from ledger.rules.calendar import MANILA
from ledger.store.log import Log


def position_of(log: Log, as_of: str | int | datetime | None = None) -> int:
    """A position, or the last one recorded by a time. A bare time is Manila's, and a bare date is its end."""
    head = log.head().position
    if as_of is None or as_of == "":
        return head
    text = as_of.isoformat() if isinstance(as_of, datetime) else str(as_of).strip()
    if text.isascii() and text.isdigit():
        if len(text) > 18 or int(text) > head:
            raise LedgerError(
                f"the log ends at position {head}; give --as-of a position up to that, or a time"
            )
        return int(text)
    try:
        is_date = len(text) <= len("2026-07-13")
        moment = (
            datetime.combine(date.fromisoformat(text), time.max)
            if is_date
            else datetime.fromisoformat(text)
        )
    except ValueError:
        raise LedgerError(
            f"{text!r:.60} is neither a position nor a time; write 1200, 2026-07-13 or 2026-07-13T09:30"
        ) from None
    return log.position_at(moment if moment.tzinfo else moment.replace(tzinfo=MANILA))
