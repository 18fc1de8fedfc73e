"""The store on SQLite."""

import re
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any

import msgspec
from eventsourcing.persistence import OperationalError
from eventsourcing.sqlite import (
    SQLiteAggregateRecorder,
    SQLiteCursor,
    SQLiteDatastore,
    SQLiteProcessRecorder,
)

from ledger.diagnostics import Diagnostic
from ledger.errors import DatabaseFailure, LedgerError
from ledger.store.database import Database

LOCK_SECONDS = 60

_SET_CACHE_SIZE = "PRAGMA cache_size = -32000"  # in KiB
# This is eventsourcing's table, with the position as a named column, which VACUUM cannot renumber.
_CREATE_EVENTS = (
    "CREATE TABLE stored_events (notification_id INTEGER PRIMARY KEY, originator_id TEXT,"
    " originator_version INTEGER, topic TEXT, state BLOB,"
    " UNIQUE (originator_id, originator_version))"
)
_INSERT_EVENT = (
    "INSERT INTO stored_events (originator_id, originator_version, topic, state)"
    " VALUES (?, ?, ?, ?)"
)
# A URL, perhaps mistyped, or libpq's `name=value` form. Either may hold a password.
_SERVER_ADDRESS = re.compile(
    r"://|^postgres(?:ql)?:|^[\w.-]+:[^/\\@]+@|\bpassword\s*=", re.IGNORECASE
)


def names_a_file(db: str) -> bool:
    """Return whether a `--db` value is a path, and so is safe to show, rather than an address."""
    if not _SERVER_ADDRESS.search(db):
        return True
    return "://" not in db and Path(db).is_file()


def file_uri(file: PurePath) -> str:
    """Return the URI by which SQLite opens a file. It refuses a URI that names a server.

    A path on a Windows network share therefore keeps its server in the path part of the URI.
    """
    uri = file.as_uri()
    if uri.startswith("file:///"):
        return uri
    return "file:////" + uri.removeprefix("file://")


class _StoreFile:
    """A connection to the store's file, which also works where the folder cannot be written.

    To read a store with a write-ahead log (WAL), SQLite must create an index file beside it. Where
    it cannot, and no WAL exists, the file alone is the whole store and can be read as immutable.
    But an immutable connection takes no locks, and would mix old and new pages if a writer came.
    So every use of it is bracketed by a check that the file is still as it was when opened.
    """

    def __init__(self, file: Path, read_only: bool) -> None:
        self._file = file
        self._read_only = read_only
        self._immutable_state: object = None  # None unless the connection is immutable
        self.connection = self._open()

    def _open(self) -> sqlite3.Connection:
        """Connect with locks if that is possible, and otherwise as immutable if that is safe."""
        state = self._current_state()
        self._immutable_state = None
        try:
            return self._connect("mode=ro" if self._read_only else "mode=rwc")
        except sqlite3.OperationalError:
            if not self._read_only or state is None:
                raise
        self._immutable_state = state
        return self._connect("immutable=1")

    def _connect(self, options: str) -> sqlite3.Connection:
        """Open the file with SQLite's URI `options`, and make every commit durable."""
        connection = sqlite3.connect(
            f"{file_uri(self._file)}?{options}",
            timeout=LOCK_SECONDS,
            isolation_level=None,
            check_same_thread=False,
            uri=True,
        )
        try:
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute(_SET_CACHE_SIZE)
        except sqlite3.Error:
            connection.close()
            raise
        return connection

    def _current_state(self) -> object:
        """Return a value that changes when the file does, or None if it is absent or has a WAL."""
        if Path(f"{self._file}-wal").exists() or not self._file.exists():
            return None
        status = self._file.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _is_stale(self) -> bool:
        """Return whether a writer has come since the file was opened as immutable."""
        return self._immutable_state is not None and self._immutable_state != self._current_state()

    @contextmanager
    def cursor(self) -> Iterator[sqlite3.Cursor]:
        """Yield a cursor. Raise DatabaseFailure afterwards if what it read may be inconsistent."""
        if self._is_stale() and not self.connection.in_transaction:
            self.connection.close()
            self.connection = self._open()
        try:
            yield self.connection.cursor()
        finally:
            if self._is_stale():
                raise DatabaseFailure(
                    Diagnostic(
                        "store_changed_while_reading",
                        f"{self._file} changed while it was being read",
                        detail="This user cannot write to its folder, and so cannot lock it.",
                        hint="try again, or let this user write to the store's folder",
                    )
                )


class _SharedSQLiteDatastore(SQLiteDatastore):
    """Lets eventsourcing's recorders use the ledger's connection and its open transaction."""

    def __init__(self, file: _StoreFile) -> None:
        super().__init__("", originator_id_type="text")
        self._file = file

    @contextmanager
    def transaction(self, *, commit: bool) -> Iterator[SQLiteCursor]:
        """Yield a cursor, and leave it to the ledger to begin and to commit."""
        try:
            with self._file.cursor() as cursor:
                cursor.row_factory = sqlite3.Row
                yield SQLiteCursor(cursor)
        except sqlite3.OperationalError as error:  # the recorders expect their own class
            raise OperationalError(error) from error


class SQLite(Database):
    ERROR = sqlite3.Error
    AMONG = "IN (SELECT value FROM json_each(?))"
    SNAPSHOT = "BEGIN"
    TEXT = "TEXT"
    BYTES = "BLOB"
    COMPACT = " WITHOUT ROWID"

    def __init__(self, path: str, create: bool, read_only: bool) -> None:
        """Open the file, and give eventsourcing's recorders this same connection."""
        super().__init__()
        self.name = path
        file = _resolve_store_path(path, must_exist=not create)
        # `translate_error` blames SQLite's "readonly" error on this flag. While the file is being
        # opened, that error means that the file cannot be written, so the flag is set afterwards.
        self._read_only = False
        with self.failures():
            self._file = _StoreFile(file, read_only)
        self._read_only = read_only
        datastore = _SharedSQLiteDatastore(self._file)
        self._events = SQLiteProcessRecorder(datastore)
        self._events.insert_events_statement = _INSERT_EVENT
        self._snapshots = SQLiteAggregateRecorder(datastore, "snapshots")
        # The base class types these as general recorders, which lack SQLite's `create_table`.
        self.events = self._events
        self.snapshots = self._snapshots

    def execute(self, sql: str, parameters: Sequence[object]) -> list[Any]:
        with self._file.cursor() as cursor:
            return cursor.execute(sql, parameters).fetchall()

    def insert(
        self, table: str, rows: Sequence[Sequence[object]], columns: Sequence[str] = ()
    ) -> None:
        if not rows:
            return
        target = f"{table} ({', '.join(columns)})" if columns else table
        placeholders = ", ".join("?" * len(rows[0]))
        self._file.connection.executemany(f"INSERT INTO {target} VALUES ({placeholders})", rows)

    def among(self, values: Sequence[str] | Sequence[int]) -> object:
        """Pack a list of values as a JSON array, which the `AMONG` condition unpacks."""
        return msgspec.json.encode(values).decode()

    def tables(self) -> set[str]:
        rows = self.query("SELECT name FROM sqlite_master WHERE type = 'table'")
        return {name for (name,) in rows}

    def create(self, meta: dict[str, str]) -> None:
        """Create the tables in an empty file, unless another process has just done so."""
        self.query("PRAGMA page_size = 16384")
        # The cache was counted in pages of the old size, and would now be four times too large.
        self.query(_SET_CACHE_SIZE)
        self.query("PRAGMA journal_mode = WAL")
        with self.transaction():
            if self.tables():
                return
            self.query(_CREATE_EVENTS)
            self._events.create_table()
            self.create_missing_tables()
            self.insert("meta", list(meta.items()))

    def create_snapshot_table(self) -> None:
        self._snapshots.create_table()

    def begin(self) -> None:
        self._file.connection.execute("BEGIN IMMEDIATE")

    def roll_back(self) -> None:
        with suppress(sqlite3.Error):
            self._file.connection.rollback()

    def translate_error(self, error: Exception, text: str) -> LedgerError:
        """Give the cause of a SQLite error and its remedy, going by SQLite's own text."""
        if self._read_only and "readonly database" in text:
            code = "store_opened_read_only"
            message = f"the store {self.name} was opened for reading"
            hint = "open it without read_only to write to it"
        elif "locked" in text:
            code = "store_locked"
            message = f"{self.name} has been locked by another writer for {LOCK_SECONDS} s"
            hint = "try again when that writer has finished"
        elif "no such table" in text:
            code = "damaged_store"
            message = f"{self.name} is damaged ({text})"
            hint = "run `wesm-ledger rebuild`, or restore the store from a backup"
        elif "not a database" in text:
            code = "not_a_ledger"
            message = f"{self.name} is not a ledger"
            hint = "check --db or WESM_DB"
        else:
            code = "database_failure"
            message = f"the store {self.name} failed: {text}"
            hint = "check the path, its permissions and the free space"
        return DatabaseFailure(Diagnostic(code, message, hint=hint))

    def close(self) -> None:
        self._file.connection.close()


def _resolve_store_path(path: str, must_exist: bool) -> Path:
    """Return the store's real file. Its write-ahead log is beside that, not beside a link."""
    if not names_a_file(path):  # the value is not shown, because it may hold a password
        raise LedgerError(
            Diagnostic(
                "invalid_store_url",
                "the store must be a SQLite file or a postgresql:// URL",
                hint="check --db or WESM_DB",
            )
        )
    file = Path(path).resolve()
    if must_exist and not file.is_file():
        raise LedgerError(
            Diagnostic(
                "missing_store",
                f"there is no ledger at {path}",
                hint="check --db or WESM_DB, or start a ledger with `wesm-ledger import`",
                values={"path": path},
            )
        )
    return file
