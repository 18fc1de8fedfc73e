"""The store on SQLite."""

import re
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import msgspec
from eventsourcing.persistence import OperationalError
from eventsourcing.sqlite import (
    SQLiteAggregateRecorder,
    SQLiteCursor,
    SQLiteDatastore,
    SQLiteProcessRecorder,
)

from ledger.errors import DatabaseFailure, LedgerError
from ledger.store.database import Database

LOCK_SECONDS = 60

# As eventsourcing makes it, but with the position named as on PostgreSQL, which VACUUM cannot renumber.
_CACHE = "PRAGMA cache_size = -32000"
_EVENTS = (
    "CREATE TABLE stored_events (notification_id INTEGER PRIMARY KEY, originator_id TEXT,"
    " originator_version INTEGER, topic TEXT, state BLOB, UNIQUE (originator_id, originator_version))"
)
_INSERT = "INSERT INTO stored_events (originator_id, originator_version, topic, state) VALUES (?, ?, ?, ?)"
# A URL, perhaps mistyped, or libpq's `name=value` form. Either may hold a password, so it is never shown.
_SERVER = re.compile(r"://|^postgres(?:ql)?:|^[\w.-]+:[^/\\@]+@|\bpassword\s*=", re.IGNORECASE)


def names_a_file(db: str) -> bool:
    return not _SERVER.search(db) or ("://" not in db and Path(db).is_file())


class _Joined(SQLiteDatastore):
    def __init__(self, connection: sqlite3.Connection) -> None:
        super().__init__("", originator_id_type="text")
        self.connection = connection

    @contextmanager
    def transaction(self, *, commit: bool) -> Iterator[SQLiteCursor]:
        cursor = self.connection.cursor()
        cursor.row_factory = sqlite3.Row
        try:
            yield SQLiteCursor(cursor)
        except sqlite3.OperationalError as error:  # the recorders expect their own class
            raise OperationalError(error) from error


class SQLite(Database):
    ERROR = sqlite3.Error
    AMONG = "IN (SELECT value FROM json_each(?))"
    SNAPSHOT = "BEGIN"
    TEXT, COMPACT = "TEXT", " WITHOUT ROWID"

    def __init__(self, path: str, create: bool, read_only: bool) -> None:
        super().__init__()
        if not names_a_file(path):
            raise LedgerError(
                "the store must be a SQLite file or a postgresql:// URL; check --db or WESM_DB"
            )
        self.name, file = (
            path,
            Path(path).resolve(),
        )  # the WAL is beside the file, not beside a link
        if not create and not file.is_file():
            raise LedgerError(
                f"there is no ledger at {path}; check --db or WESM_DB, or start one with `import`"
            )
        self._read_only = False  # until it is open, SQLite's `readonly` is about the file
        with self.failures():
            self._connection = self._open(file, read_only)
        self._read_only = read_only
        self._datastore = _Joined(self._connection)
        self.events = self._events = SQLiteProcessRecorder(self._datastore)
        self.snapshots = self._snapshots = SQLiteAggregateRecorder(self._datastore, "snapshots")
        self._events.insert_events_statement = _INSERT

    @staticmethod
    def _open(file: Path, read_only: bool) -> sqlite3.Connection:
        def attempt(options: str) -> sqlite3.Connection:
            connection = sqlite3.connect(
                f"{file.as_uri()}?{options}",
                LOCK_SECONDS,
                isolation_level=None,
                check_same_thread=False,
                uri=True,
            )
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute(_CACHE)
            return connection

        try:
            return attempt("mode=ro" if read_only else "mode=rwc")
        except sqlite3.OperationalError:
            # On read-only media SQLite cannot make its WAL index. With no WAL, the file is the whole store.
            if not read_only or Path(f"{file}-wal").exists():
                raise
            return attempt("immutable=1")

    def execute(self, sql: str, parameters: Sequence[object]) -> list[Any]:
        return self._connection.execute(sql, parameters).fetchall()

    def insert(
        self, table: str, rows: Sequence[Sequence[object]], columns: Sequence[str] = ()
    ) -> None:
        if rows:
            table += f" ({', '.join(columns)})" if columns else ""
            self._connection.executemany(
                f"INSERT INTO {table} VALUES ({', '.join('?' * len(rows[0]))})", rows
            )

    def among(self, values: Sequence[str] | Sequence[int]) -> object:
        return msgspec.json.encode(values).decode()

    def tables(self) -> set[str]:
        return {
            name for (name,) in self.query("SELECT name FROM sqlite_master WHERE type = 'table'")
        }

    def create(self, meta: dict[str, str]) -> None:
        self.query("PRAGMA page_size = 16384")
        self.query(
            _CACHE
        )  # it was counted in pages of the old size, and would be four times too large
        self.query("PRAGMA journal_mode = WAL")
        with self.transaction():
            if self.tables():
                return
            self.query(_EVENTS)
            self._events.create_table()
            self.make_tables()
            self.insert("meta", list(meta.items()))

    def make_snapshot_table(self) -> None:
        self._snapshots.create_table()

    def begin(self) -> None:
        self._connection.execute("BEGIN IMMEDIATE")

    def roll_back(self) -> None:
        with suppress(sqlite3.Error):
            self._connection.rollback()

    def failure(self, error: Exception, text: str) -> LedgerError:
        if self._read_only and "readonly database" in text:
            return DatabaseFailure(
                f"the store {self.name} was opened for reading; open it without read_only to write"
            )
        return DatabaseFailure(self._explain(text))

    def _explain(self, error: str) -> str:
        if "locked" in error:
            return f"{self.name} has been locked by another writer for {LOCK_SECONDS} s; try again when it is done"
        if "no such table" in error:
            return f"{self.name} is damaged ({error}); run `wesm-ledger rebuild`, or restore it from a backup"
        if "not a database" in error:
            return f"{self.name} is not a ledger; check --db or WESM_DB"
        return f"the store {self.name} failed: {error}; check the path, its permissions and the free space"

    def close(self) -> None:
        self._connection.close()
