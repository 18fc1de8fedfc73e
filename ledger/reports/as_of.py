"""Turn the value of `--as-of` into a position in the log."""

from datetime import date, datetime, time

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.rules.calendar import MANILA
from ledger.store.log import Log

# A longer number cannot be a position, since positions are 64-bit integers.
_MAX_POSITION_DIGITS = 18
_DATE_LENGTH = len("2026-07-13")


def position_of(log: Log, as_of: str | int | datetime | None = None) -> int:
    """Return the given position, or that of the last event recorded by the given time.

    A time with no offset is Manila time, and a date means the end of that day. With no value,
    return the log's latest position.
    """
    latest = log.head().position
    if as_of is None or as_of == "":
        return latest
    text = as_of.isoformat() if isinstance(as_of, datetime) else str(as_of).strip()
    if not (text.isascii() and text.isdigit()):
        return log.position_at(_parse_time(text))
    if len(text) > _MAX_POSITION_DIGITS or int(text) > latest:
        problem = Diagnostic(
            "position_beyond_log",
            f"the log ends at position {latest}",
            hint=f"give --as-of a position up to {latest}, or a time",
            values={"latest": latest},
        )
        raise LedgerError(problem)
    return int(text)


def _parse_time(text: str) -> datetime:
    """Read an ISO 8601 date or time. A date means its last moment, and the zone is Manila's."""
    try:
        if len(text) <= _DATE_LENGTH:
            moment = datetime.combine(date.fromisoformat(text), time.max)
        else:
            moment = datetime.fromisoformat(text)
    except ValueError:
        problem = Diagnostic(
            "invalid_as_of",
            f"{text!r:.60} is neither a position nor a time",
            hint="write a position such as 1200, or a time such as 2026-07-13 or 2026-07-13T09:30",
        )
        raise LedgerError(problem) from None
    return moment if moment.tzinfo else moment.replace(tzinfo=MANILA)
