"""Lists events a page at a time, the latest first, without reading their bodies."""

from ledger.store.log import Log, LogEntry
from ledger.store.mapper import HEADER_BYTES

_COLUMNS = (
    f"notification_id, originator_id, originator_version, topic, substr(state, 1, {HEADER_BYTES})"
)


def count_events(log: Log, position: int, topic: str | None = None) -> int:
    """Count the events up to a position, either all of them or those of one topic."""
    if not topic:
        return position  # positions have no gaps
    sql = "SELECT count(*) FROM stored_events WHERE notification_id <= ? AND topic = ?"
    return int(log.db.value(sql, position, topic))


def list_event_headers(
    log: Log, position: int, offset: int, limit: int, topic: str | None = None
) -> list[LogEntry]:
    """Return one page of the events up to a position, newest first, without their bodies.

    Each entry's `state` is cut to its header, which has the event's hash and time of recording.
    """
    select = f"SELECT {_COLUMNS} FROM stored_events WHERE notification_id <= ?"
    if topic:
        sql = f"{select} AND topic = ? ORDER BY notification_id DESC LIMIT ? OFFSET ?"
        rows = log.db.query(sql, position, topic, limit, offset)
    else:
        # Positions have no gaps, so the page can be found without counting rows with OFFSET.
        newest_on_page = position - offset
        sql = f"{select} ORDER BY notification_id DESC LIMIT ?"
        rows = log.db.query(sql, newest_on_page, limit)
    return [LogEntry(*row) for row in rows]
