"""The tables that follow from the log, as `verify` reads them and `rebuild` clears them."""

from collections.abc import Sequence

from ledger.store import formats
from ledger.store.log import Log


def clear(log: Log) -> None:
    """Empty the outbox, the snapshots and the memos, and make any table that is missing."""
    formats.upgrade_tables(log.db)
    for table in ("outbox", "snapshots"):
        log.db.query(f"DELETE FROM {table}")
    log.db.query("DELETE FROM meta WHERE substr(name, 1, 5) = 'memo/'")


def fill_outbox(log: Log, positions: Sequence[int]) -> None:
    log.db.insert("outbox", list(enumerate(positions, 1)))


def outbox_between(log: Log, after: int, position: int) -> list[tuple[int, int]]:
    """Serials and positions."""
    sql = (
        "SELECT serial, position FROM outbox WHERE position > ? AND position <= ? ORDER BY position"
    )
    return log.db.query(sql, after, position)


def serial_at(log: Log, position: int) -> int:
    sql = "SELECT serial FROM outbox WHERE position <= ? ORDER BY position DESC LIMIT 1"
    serial: int | None = log.db.value(sql, position)
    return serial or 0


def points_past_the_log(log: Log, table: str) -> bool:
    """Whether `outbox` or `lookup` names an event that the log does not have yet."""
    end = "SELECT coalesce(max(notification_id), 0) FROM stored_events"
    return bool(log.db.value(f"SELECT count(*) FROM {table} WHERE position > ({end})"))


def snapshot_versions(log: Log, stream: str, first: int) -> set[int]:
    sql = "SELECT originator_version FROM snapshots WHERE originator_id = ? AND originator_version >= ?"
    return {version for (version,) in log.db.query(sql, stream, first)}


def first_snapshots(log: Log) -> dict[str, int]:
    """Each stream that has a snapshot, with the version of its first."""
    return dict(
        log.db.query("SELECT originator_id, min(originator_version) FROM snapshots GROUP BY 1")
    )
