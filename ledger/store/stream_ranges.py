"""Asks about a range of streams at once."""

from ledger.store.log import Log


def any_between(log: Log, first: str, last: str, position: int) -> bool:
    """Whether any stream whose name lies between two others had an event by a position."""
    sql = "SELECT 1 FROM stored_events WHERE originator_id BETWEEN ? AND ? AND notification_id <= ? LIMIT 1"
    return bool(log.db.value(sql, first, last, position))
