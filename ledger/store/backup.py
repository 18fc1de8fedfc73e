"""Copies a store row for row. A backup is itself a SQLite store, of the format of its original."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ledger.errors import LedgerError
from ledger.store import formats, mapper
from ledger.store.database import Database
from ledger.store.log import Log
from ledger.store.mapper import GENESIS, HASH_BYTES
from ledger.store.records import OperatorActed

Progress = Callable[[int, int], None]

# The key and the other columns of each table beside the log, and how many of its rows to hold at once.
_TABLES = {
    "meta": ("name", "value", 1000),
    "tracking": ("application_name", "notification_id", 1000),
    "receipts": ("source, id", "number, digest, topic", 50_000),  # in format 1, for `lookup`
    "lookup": ("name, position", "", 50_000),
    "outbox": ("serial", "position", 50_000),
    "snapshots": ("originator_id, originator_version", "topic, state", 200),
}
_EVENT = ("originator_id", "originator_version", "topic", "state", "notification_id")


def back_up(log: Log, file: Path, progress: Progress) -> int:
    """Write the store as of one moment to a new file, which appears only when whole. Gives its last position."""
    if file.exists():
        raise LedgerError(f"{file} exists, and a backup never overwrites; give a new name")
    if not file.parent.is_dir():
        raise LedgerError(f"there is no folder {file.parent}; make it, or give another path")
    with TemporaryDirectory(prefix=".wesm-backup-", dir=file.parent) as folder:
        draft = Path(folder, "draft.db")
        with Log.open(str(draft), create=True) as draft_log:
            with draft_log.transaction():
                position = copy(log, draft_log, progress)
            draft_log.db.query("PRAGMA journal_mode = DELETE")  # one file, even while it is read
        draft.rename(file)
    directory = os.open(file.parent, os.O_RDONLY)
    try:
        os.fsync(directory)
    finally:
        os.close(directory)
    return position


def restore(backup: Log, log: Log, progress: Progress) -> int:
    """Load a backup into an empty store, in one transaction. Gives the backup's last position."""
    with log.transaction():
        if log.head().position:
            raise LedgerError(
                f"{log.db.name} is not empty, and a restore never overwrites; give a new --db"
            )
        position = copy(backup, log, progress)
        Log(log.db).upgrade()  # afresh, since the copy may have taken the store back to format 1
        # Its workers form a new consumer group, so that a drill takes no partitions from the live store.
        log.db.query("DELETE FROM meta WHERE name = 'group'")
        log.add(
            [
                (
                    "operator",
                    OperatorActed("restore", f"from {backup.db.name}, up to position {position}"),
                )
            ]
        )
    return position


def copy(source: Log, target: Log, progress: Progress) -> int:
    """Fill an empty store, inside the caller's transaction. It takes the format of the source."""
    with source.db.snapshot():
        last, chain, position = source.head().position, GENESIS, 0
        rows: list[tuple[object, ...]] = []
        size = 0
        for position, stream, version, topic, state in source.scan():
            chain = mapper.link(chain, position, stream, version, topic, mapper.digest_of(state))
            if chain != state[:HASH_BYTES]:
                raise _damaged(source, position)
            rows.append((stream, version, topic, state, position))
            size += len(state)
            if size > 2**22 or position == last:
                target.db.insert("stored_events", rows, _EVENT)
                progress(position, last)
                rows, size = [], 0
        if source.meta("head") != (f"{position}:{chain.hex()}" if position else None):
            raise _damaged(source, position + 1)
        is_first_format = formats.format_of(source.db) == 1
        if is_first_format:
            formats.make_tables_of_1(target.db)
        for table, (key, rest, page) in _TABLES.items():
            if table != ("lookup" if is_first_format else "receipts"):
                columns = ", ".join(filter(None, [key, rest]))
                target.db.query(f"DELETE FROM {table}")
                for some in _pages(source.db, table, key, columns, page):
                    target.db.insert(table, some, columns.split(", "))
    return last


def _pages(db: Database, table: str, key: str, columns: str, page: int) -> Iterator[list[Any]]:
    width = key.count(",") + 1
    select, order = f"SELECT {columns} FROM {table}", f"ORDER BY {key} LIMIT {page}"
    rows = db.query(f"{select} {order}")
    while rows:
        yield rows
        rows = db.query(
            f"{select} WHERE ({key}) > ({', '.join('?' * width)}) {order}", *rows[-1][:width]
        )


def _damaged(log: Log, position: int) -> LedgerError:
    return LedgerError(
        f"{log.db.name} is damaged at position {position}, so nothing was copied;"
        " run `wesm-ledger verify` on it, and use an earlier backup"
    )
