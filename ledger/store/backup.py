"""Copies a store row for row. A backup is a SQLite store with the format of its original."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.store import formats, mapper
from ledger.store.database import Database
from ledger.store.log import EVENT_COLUMNS, Log, LogEntry
from ledger.store.mapper import GENESIS, HASH_BYTES
from ledger.store.records import OperatorActed

Progress = Callable[[int, int], None]

# A key in the meta table of a restored store: the id of its original's consumer group.
ORIGINAL_GROUP_KEY = "original-group"

_BYTES_PER_INSERT = 4 * 2**20


class _SideTable(NamedTuple):
    """A table beside the log, and how many of its rows to hold in memory at once."""

    name: str
    key_columns: tuple[str, ...]
    other_columns: tuple[str, ...]
    page_rows: int

    @property
    def columns(self) -> tuple[str, ...]:
        return self.key_columns + self.other_columns


_COMMON_TABLES = (
    _SideTable("meta", ("name",), ("value",), 1000),
    _SideTable("tracking", ("application_name",), ("notification_id",), 1000),
    _SideTable("outbox", ("serial",), ("position",), 50_000),
    _SideTable("snapshots", ("originator_id", "originator_version"), ("topic", "state"), 200),
)
_LOOKUP_TABLE = _SideTable("lookup", ("name", "position"), (), 50_000)
_FORMAT_1_RECEIPTS = _SideTable("receipts", ("source", "id"), ("number", "digest", "topic"), 50_000)


def back_up(log: Log, file: Path, progress: Progress) -> int:
    """Copy the store, as of one moment, to a new file, and return its last position.

    The file appears only when it is complete.
    """
    _require_new_file(file)
    with TemporaryDirectory(prefix=".wesm-backup-", dir=file.parent) as folder:
        draft = Path(folder, "draft.db")
        with Log.open(str(draft), create=True) as draft_log:
            with draft_log.transaction():
                position = copy(log, draft_log, progress)
            # Without a write-ahead log, the backup stays one file even while it is read.
            draft_log.db.query("PRAGMA journal_mode = DELETE")
        draft.rename(file)
    _flush_folder(file.parent)
    return position


def _require_new_file(file: Path) -> None:
    """Raise LedgerError if the file exists already, or if its folder does not."""
    if file.exists():
        raise LedgerError(
            Diagnostic(
                "file_exists",
                f"{file} exists, and a backup never overwrites a file",
                hint="give a new name",
                values={"file": str(file)},
            )
        )
    if not file.parent.is_dir():
        raise LedgerError(
            Diagnostic(
                "missing_folder",
                f"there is no folder {file.parent}",
                hint="create the folder, or give another path",
                values={"folder": str(file.parent)},
            )
        )


def _flush_folder(folder: Path) -> None:
    """Write a folder's entries to disk, so that a renamed file survives a power cut."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows cannot open a folder, and NTFS journals a rename itself
        return
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def restore(backup: Log, log: Log, progress: Progress) -> int:
    """Load a backup into an empty store in one transaction, and return its last position."""
    with log.transaction():
        if log.head().position:
            raise LedgerError(
                Diagnostic(
                    "store_not_empty",
                    f"{log.db.name} is not empty, and a restore never overwrites a store",
                    hint="give a new --db",
                )
            )
        position = copy(backup, log, progress)
        # The copy has the backup's format, which `log` has not noticed, so a new Log upgrades it.
        Log(log.db).upgrade()
        # Its workers must form a new consumer group, or a drill would take the live store's
        # partitions. The old group still knows of any import that came after the backup.
        if group_id := log.meta("group"):
            log.set_meta(ORIGINAL_GROUP_KEY, group_id)
        log.db.query("DELETE FROM meta WHERE name = 'group'")
        action = OperatorActed("restore", f"from {backup.db.name}, up to position {position}")
        log.add([("operator", action)])
    return position


def copy(source: Log, target: Log, progress: Progress) -> int:
    """Copy a store into an empty one, inside the caller's transaction. Return its last position.

    The target takes the format of the source.
    """
    with source.db.snapshot():
        last_position = _copy_events(source, target, progress)
        index_table = _LOOKUP_TABLE
        if formats.format_of(source.db) == 1:
            formats.create_format_1_tables(target.db)
            index_table = _FORMAT_1_RECEIPTS
        for table in (*_COMMON_TABLES, index_table):
            target.db.query(f"DELETE FROM {table.name}")
            for rows in _read_pages(source.db, table):
                target.db.insert(table.name, rows, table.columns)
    return last_position


def _copy_events(source: Log, target: Log, progress: Progress) -> int:
    """Copy every event while checking the hash chain, and return the last position."""
    last_position = source.head().position
    chain = GENESIS
    pending: list[LogEntry] = []
    pending_bytes = 0
    for entry in source.scan():
        chain = entry.chained_to(chain, mapper.hash_content(entry.state))
        if chain != entry.state[:HASH_BYTES]:
            raise _damaged_source(source, entry.position)
        pending.append(entry)
        pending_bytes += len(entry.state)
        if pending_bytes > _BYTES_PER_INSERT or entry.position == last_position:
            target.db.insert("stored_events", pending, EVENT_COLUMNS)
            progress(entry.position, last_position)
            pending = []
            pending_bytes = 0
    expected_head = f"{last_position}:{chain.hex()}" if last_position else None
    if source.meta("head") != expected_head:  # events were cut off the end
        raise _damaged_source(source, last_position + 1)
    return last_position


def _read_pages(db: Database, table: _SideTable) -> Iterator[list[Any]]:
    """Yield all rows of a table in the order of its key, a page at a time."""
    key = ", ".join(table.key_columns)
    key_width = len(table.key_columns)
    select = f"SELECT {', '.join(table.columns)} FROM {table.name}"
    after_key = f"WHERE ({key}) > ({', '.join('?' * key_width)})"
    order = f"ORDER BY {key} LIMIT {table.page_rows}"
    rows = db.query(f"{select} {order}")
    while rows:
        yield rows
        last_key = rows[-1][:key_width]
        rows = db.query(f"{select} {after_key} {order}", *last_key)


def _damaged_source(log: Log, position: int) -> LedgerError:
    """Return the error for a store whose hash chain breaks at a position while it is copied."""
    return LedgerError(
        Diagnostic(
            "damaged_store",
            f"{log.db.name} is damaged at position {position}, so nothing was copied",
            hint="run `wesm-ledger verify` on it, and use an earlier backup",
            values={"position": position},
        )
    )
