"""Lists events a page at a time, the latest first, without reading their bodies."""

from ledger.store.log import Log, LogEntry
from ledger.store.mapper import HEADER_BYTES

_COLUMNS = (
    f"notification_id, originator_id, originator_version, topic, substr(state, 1, {HEADER_BYTES})"
)
_EVENTS = "FROM stored_events WHERE notification_id <= ?"
_LATEST_FIRST = "ORDER BY notification_id DESC LIMIT ?"


def count_events(log: Log, position: int, topic: str | None = None) -> int:
    """Count the events up to a position, either all of them or those of one topic."""
    if not topic:
        return position  # positions have no gaps
    return int(log.db.value(f"SELECT count(*) {_EVENTS} AND topic = ?", position, topic))


def headers(
    log: Log, position: int, offset: int, limit: int, topic: str | None = None
) -> list[LogEntry]:
    """Return one page of events, newest first. Each state has only its hash and its time."""
    if topic:
        sql = f"SELECT {_COLUMNS} {_EVENTS} AND topic = ? {_LATEST_FIRST} OFFSET ?"
        rows = log.db.query(sql, position, topic, limit, offset)
    else:
        rows = log.db.query(
            f"SELECT {_COLUMNS} {_EVENTS} {_LATEST_FIRST}", position - offset, limit
        )
    return [LogEntry(*row) for row in rows]
