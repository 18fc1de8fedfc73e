"""The store on PostgreSQL."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from zlib import crc32

import psycopg
from eventsourcing.persistence import StoredEvent
from eventsourcing.postgres import (
    PostgresAggregateRecorder,
    PostgresDatastore,
    PostgresProcessRecorder,
)
from psycopg.rows import DictRow, tuple_row
from psycopg.sql import Composable, Identifier
from psycopg.types.composite import register_composite

from ledger.errors import DatabaseFailure, LedgerError
from ledger.store.database import Advice, Database
from ledger.store.postgres_checks import CHECKS, MOVE_TO_UTF8
from ledger.store.postgres_server import Connection, Server

_WRITER_LOCK = 0x5745534D  # "WESM"
_LOCK_SECONDS = 180
# Unless the server or the URL sets them. A frozen writer loses its session, and so its lock, after the first.
# They are set for each transaction, which is all that a pooler keeps to one session.
_TIMEOUTS = {"idle_in_transaction_session_timeout": "120s", "lock_timeout": f"{_LOCK_SECONDS}s"}
_BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED;" + "".join(
    f" SELECT set_config('{name}', '{value}', true) WHERE current_setting('{name}') = '0';"
    for name, value in _TIMEOUTS.items()
)
_REMEDIES = {  # by the server's words, since a refused connection has no error code
    "permission denied": "the role lacks a grant, and `wesm-kafka doctor` says which",
    "must be owner": "do this as the role that owns the ledger's tables",
    "authentication failed": "check the user and the password",
    "no password supplied": "give the password in the URL or in PGPASSWORD",
    "pg_hba.conf": "have pg_hba.conf let this user in from this host",
    "FATAL: database": "check the database's name, and that it exists and takes connections",
    "FATAL: role": "check the user's name, and that it may sign in",
    "lock timeout": "another writer has the store; try again when it is done",
    "session is read-only": "none of its hosts is the primary; promote one, or wait for the failover",
}


class _Joined(PostgresDatastore):
    def __init__(self, database: "Postgres") -> None:
        # Its own pool is never opened.
        super().__init__(
            "", "", "", "", "", originator_id_type="text", schema=database.connection().schema
        )
        self.database = database

    def register_type_adapters(self) -> None:
        """The library's own leaves the schema unquoted, and so fails on `Trial` or `trial-2`."""
        schema, self.schema = self.schema, Identifier(self.schema).as_string()
        try:
            super().register_type_adapters()
        finally:
            self.schema = schema

    @contextmanager
    def get_connection(self) -> Iterator[psycopg.Connection[DictRow]]:
        connection = self.database.connection()
        for info in self.psycopg_type_adapters.values():
            if not connection.adapters.types.get(info.oid):
                register_composite(info, connection)
        yield connection


class _Events(PostgresProcessRecorder):
    def insert_events(self, stored_events: Sequence[StoredEvent], **_: Any) -> list[int]:
        """The library's own hides why a write failed, and takes a table lock that ours makes needless."""
        assert isinstance(self.datastore, _Joined)
        rows = [(e.originator_id, e.originator_version, e.topic, e.state) for e in stored_events]
        table = "stored_events (originator_id, originator_version, topic, state)"
        return [
            n
            for (n,) in self.datastore.database.insert_into(
                table, rows, "RETURNING notification_id"
            )
        ]


class Postgres(Database):
    ERROR = psycopg.Error
    AMONG = "= ANY(?)"
    TEXT, COMPACT = 'TEXT COLLATE "C"', ""
    SNAPSHOT = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"

    def __init__(self, url: str, primary_only: bool = False) -> None:
        super().__init__()
        self._server = Server(url, primary_only)
        self.name = self._server.name
        self._connection: Connection | None = None
        with self.failures():
            datastore = _Joined(self)
            self._schema = datastore.schema
            self.name += f"?schema={self._schema}" * (self._schema != "public")
            self.events = self._events = _Events(datastore, tracking_table_name="tracking")
            self.snapshots = self._snapshots = PostgresAggregateRecorder(
                datastore, events_table_name="snapshots"
            )

    def connection(self) -> Connection:
        """The connection, made again if it was lost, though never inside a transaction."""
        if self._connection is None or (self._connection.closed and not self.writing):
            self._connection = self._server.connect()
        return self._connection

    def execute(self, sql: str, parameters: Sequence[object]) -> list[Any]:
        with self.connection().cursor(row_factory=tuple_row, binary=True) as cursor:
            cursor.execute(sql.replace("?", "%s"), parameters or None)
            return cursor.fetchall() if cursor.description else []

    def insert(
        self, table: str, rows: Sequence[Sequence[object]], columns: Sequence[str] = ()
    ) -> None:
        self.insert_into(f"{table} ({', '.join(columns)})" if columns else table, rows)

    def insert_into(
        self, target: str, rows: Sequence[Sequence[object]], ending: str = ""
    ) -> list[Any]:
        # One statement, not COPY: the server would wait without end for a writer that froze in that.
        arrays = list(map(list, zip(*rows, strict=True)))
        sql = (
            f"INSERT INTO {target} SELECT * FROM unnest({', '.join(['%b'] * len(arrays))}) {ending}"
        )
        return self.execute(sql, arrays) if rows else []

    def among(self, values: Sequence[str] | Sequence[int]) -> object:
        return list(values)

    def tables(self) -> set[str]:
        rows = self.query("SELECT tablename FROM pg_tables WHERE schemaname = ?", self._schema)
        return {name for (name,) in rows}

    def create(self, meta: dict[str, str]) -> None:
        with self.transaction():
            if self.tables():
                self._events.datastore.register_type_adapters()
                return
            self._make(self._events.sql_create_statements, "TYPE", "TABLE", "INDEX")
            self.make_tables()
            self.query(
                "ALTER TABLE stored_events ALTER state SET STORAGE EXTERNAL"
            )  # it is compressed already
            self._events.datastore.register_type_adapters()
            self.insert("meta", list(meta.items()))

    def make_snapshot_table(self) -> None:
        self._make(self._snapshots.sql_create_statements, "TABLE")

    def _make(self, statements: Sequence[Composable], *kinds: str) -> None:
        # On a missing table the library's own create_table() first runs a query that fails, ending our
        # transaction. Its statements do the same work.
        for sql in (statement.as_string() for statement in statements):
            if {*sql.split()[1:3]} & {*kinds}:
                self.query(sql)

    def begin(self) -> None:
        connection = self.connection()
        # The ledgers of other schemas have locks of their own.
        lock = _WRITER_LOCK + (
            0 if self._schema == "public" else crc32(self._schema.encode()) << 31
        )
        patience = connection.answer_seconds
        if patience:  # the server is rightly silent while we wait for the lock
            connection.answer_seconds += connection.lock_seconds or _LOCK_SECONDS
        try:
            connection.execute(f"{_BEGIN} SELECT pg_advisory_xact_lock({lock})", prepare=False)
        finally:
            connection.answer_seconds = patience

    def continue_from(self, position: int) -> None:
        # A sequence does not roll back with its transaction.
        self.query("SELECT setval('stored_events_notification_id_seq', ?, false)", position + 1)

    def roll_back(self) -> None:
        if self._connection is not None and not self._connection.closed:
            try:
                self._connection.execute("ROLLBACK")
            except psycopg.Error:
                self._connection.close()

    def failure(self, error: Exception, text: str) -> LedgerError:
        text = self._server.without_password(text)
        if isinstance(error, psycopg.errors.UntranslatableCharacter):
            return LedgerError(
                f"the store {self.name} cannot hold an id ({text:.200}); {MOVE_TO_UTF8}"
            )
        if isinstance(error, psycopg.errors.ReadOnlySqlTransaction):
            self.close()  # so that the next try looks for the primary
            return DatabaseFailure(self._server.standby)
        remedy = next(
            (remedy for words, remedy in _REMEDIES.items() if words in text),
            "check that it is running and that --db or WESM_DB is right",
        )
        return DatabaseFailure(f"the store {self.name} failed: {text:.300}; {remedy}")

    def advice(self) -> list[Advice]:
        return [advice for check in CHECKS for advice in check(self)]

    @property
    def holds_any_text(self) -> bool:
        with self.failures():
            return self.connection().info.parameter_status("server_encoding") in (
                "UTF8",
                "SQL_ASCII",
            )

    def refusal_of(self, text: str) -> str:
        try:
            self.query("SELECT ?::text", text)
        except DatabaseFailure:
            raise
        except LedgerError as error:
            return str(error)
        return ""

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
