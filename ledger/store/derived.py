"""Reads and clears the tables that are derived from the log, for `verify` and `rebuild`."""

from collections.abc import Sequence

from ledger.store import formats
from ledger.store.log import Log


def clear(log: Log) -> None:
    """Empty the outbox, the snapshots and the cached values, and create any missing table."""
    formats.upgrade_tables(log.db)
    for table in ("outbox", "snapshots"):
        log.db.query(f"DELETE FROM {table}")
    log.forget_meta("memo/")


def fill_outbox(log: Log, positions: Sequence[int]) -> None:
    """Fill an empty outbox with the positions of the published events, numbered from 1."""
    log.db.insert("outbox", list(enumerate(positions, 1)))


def outbox_between(log: Log, after: int, position: int) -> list[tuple[int, int]]:
    """Return the serial and position of each outbox row in (`after`, `position`]."""
    sql = (
        "SELECT serial, position FROM outbox WHERE position > ? AND position <= ? ORDER BY position"
    )
    return log.db.query(sql, after, position)


def serial_at(log: Log, position: int) -> int:
    """Return the serial of the last published event at or before a position, or 0."""
    sql = "SELECT serial FROM outbox WHERE position <= ? ORDER BY position DESC LIMIT 1"
    serial: int | None = log.db.value(sql, position)
    return serial or 0


def points_past_the_log(log: Log, table: str) -> bool:
    """Return whether a table, `outbox` or `lookup`, names a position that the log lacks."""
    end = "SELECT coalesce(max(notification_id), 0) FROM stored_events"
    return bool(log.db.value(f"SELECT count(*) FROM {table} WHERE position > ({end})"))


def snapshot_versions(log: Log, stream: str, first: int) -> set[int]:
    """Return the versions, from `first` on, at which a stream has a snapshot."""
    sql = (
        "SELECT originator_version FROM snapshots"
        " WHERE originator_id = ? AND originator_version >= ?"
    )
    return {version for (version,) in log.db.query(sql, stream, first)}


def first_snapshots(log: Log) -> dict[str, int]:
    """Return the version of the first snapshot of each stream that has one."""
    return dict(
        log.db.query("SELECT originator_id, min(originator_version) FROM snapshots GROUP BY 1")
    )
