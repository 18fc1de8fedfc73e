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

from ledger.diagnostics import Diagnostic
from ledger.errors import DatabaseFailure, LedgerError
from ledger.store.database import Database
from ledger.store.postgres_checks import COMPLETE_ENCODINGS, MOVE_TO_UTF8, check_server
from ledger.store.postgres_server import Connection, Server

_WRITER_LOCK = 0x5745534D  # "WESM"
_LOCK_SECONDS = 180
# These apply unless the server or the URL sets them. The first one ends a frozen writer's session,
# and so frees its lock. They are set for each transaction, since a pooler may change sessions.
_TIMEOUTS = {"idle_in_transaction_session_timeout": "120s", "lock_timeout": f"{_LOCK_SECONDS}s"}
_BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED;" + "".join(
    f" SELECT set_config('{name}', '{value}', true) WHERE current_setting('{name}') = '0';"
    for name, value in _TIMEOUTS.items()
)
# A refused connection has no error code, so these hints are chosen by the server's own words.
_HINTS = {
    "permission denied": "the role lacks a grant; `wesm-kafka doctor` prints the SQL for it",
    "must be owner": "do this as the role that owns the ledger's tables",
    "authentication failed": "check the user and the password",
    "no password supplied": "give the password in the URL or in PGPASSWORD",
    "pg_hba.conf": "have pg_hba.conf let this user in from this host",
    "FATAL: database": "check that a database of that name exists and accepts connections",
    "FATAL: role": "check the user's name, and that it may log in",
    "lock timeout": "another writer has locked the store; try again when it has finished",
    "session is read-only": "no host is the primary; promote one, or wait for the failover",
}


class _SharedPostgresDatastore(PostgresDatastore):
    """Lets eventsourcing's recorders use the ledger's connection and its open transaction."""

    def __init__(self, database: "Postgres") -> None:
        """Make the library's datastore use the ledger's own connection and schema."""
        # The name, host, port, user and password are blank: the base pool is never opened.
        super().__init__(
            "", "", "", "", "", originator_id_type="text", schema=database.connection().schema
        )
        self.database = database

    def register_type_adapters(self) -> None:
        """Register eventsourcing's types, quoting the schema, which the library does not do."""
        schema = self.schema
        self.schema = Identifier(schema).as_string()
        try:
            super().register_type_adapters()
        finally:
            self.schema = schema

    @contextmanager
    def get_connection(self) -> Iterator[psycopg.Connection[DictRow]]:
        """Yield the ledger's connection, with eventsourcing's composite types registered on it."""
        connection = self.database.connection()
        for info in self.psycopg_type_adapters.values():
            if not connection.adapters.types.get(info.oid):
                register_composite(info, connection)
        yield connection


class _EventRecorder(PostgresProcessRecorder):
    def insert_events(self, stored_events: Sequence[StoredEvent], **_: Any) -> list[int]:
        """Insert events and return their positions.

        The library's method hides why a write failed, and takes a table lock that is not needed
        under the ledger's own.
        """
        assert isinstance(self.datastore, _SharedPostgresDatastore)
        rows = [
            (event.originator_id, event.originator_version, event.topic, event.state)
            for event in stored_events
        ]
        target = "stored_events (originator_id, originator_version, topic, state)"
        inserted = self.datastore.database.insert_into(target, rows, "RETURNING notification_id")
        return [position for (position,) in inserted]


class Postgres(Database):
    ERROR = psycopg.Error
    AMONG = "= ANY(?)"
    TEXT = 'TEXT COLLATE "C"'
    BYTES = "BYTEA"
    COMPACT = ""
    SNAPSHOT = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"

    def __init__(self, url: str, primary_only: bool = False) -> None:
        super().__init__()
        self._server = Server(url, primary_only)
        self.name = self._server.name
        self._connection: Connection | None = None
        with self.failures():
            datastore = _SharedPostgresDatastore(self)
            self._schema = datastore.schema
            if self._schema != "public":
                self.name += f"?schema={self._schema}"
            self.events = self._events = _EventRecorder(datastore, tracking_table_name="tracking")
            self.snapshots = self._snapshots = PostgresAggregateRecorder(
                datastore, events_table_name="snapshots"
            )

    def connection(self) -> Connection:
        """Return the connection. A lost one is opened again, but never inside a transaction."""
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
        """Insert rows with one statement, and return what its `ending` clause returns.

        COPY is avoided, because the server would wait for ever for a writer that froze during it.
        """
        if not rows:
            return []
        arrays = [list(column) for column in zip(*rows, strict=True)]
        placeholders = ", ".join(["%b"] * len(arrays))
        sql = f"INSERT INTO {target} SELECT * FROM unnest({placeholders}) {ending}"
        return self.execute(sql, arrays)

    def among(self, values: Sequence[str] | Sequence[int]) -> object:
        return list(values)

    def tables(self) -> set[str]:
        rows = self.query("SELECT tablename FROM pg_tables WHERE schemaname = ?", self._schema)
        return {name for (name,) in rows}

    def create(self, meta: dict[str, str]) -> None:
        """Create the tables in an empty schema, unless another process has just done so."""
        with self.transaction():
            if self.tables():
                self._events.datastore.register_type_adapters()
                return
            self._run_create_statements(
                self._events.sql_create_statements, "TYPE", "TABLE", "INDEX"
            )
            self.create_missing_tables()
            # The states are compressed already, so the server should not try again.
            self.query("ALTER TABLE stored_events ALTER state SET STORAGE EXTERNAL")
            self._events.datastore.register_type_adapters()
            self.insert("meta", list(meta.items()))

    def create_snapshot_table(self) -> None:
        self._run_create_statements(self._snapshots.sql_create_statements, "TABLE")

    def _run_create_statements(self, statements: Sequence[Composable], *kinds: str) -> None:
        """Run those of eventsourcing's statements that create a kind of object, such as TABLE.

        The library's `create_table` first runs a query that fails on a missing table, and that
        failure would end our transaction.
        """
        for statement in statements:
            sql = statement.as_string()
            words_after_create = sql.split()[1:3]
            if any(kind in words_after_create for kind in kinds):
                self.query(sql)

    def begin(self) -> None:
        """Begin a transaction, and wait for the advisory lock of this schema's ledger."""
        connection = self.connection()
        lock = _WRITER_LOCK
        if self._schema != "public":
            lock += crc32(self._schema.encode()) << 31
        usual_answer_seconds = connection.answer_seconds
        if usual_answer_seconds:  # the server is silent for as long as we wait for the lock
            connection.answer_seconds += connection.lock_seconds or _LOCK_SECONDS
        try:
            connection.execute(f"{_BEGIN} SELECT pg_advisory_xact_lock({lock})", prepare=False)
        finally:
            connection.answer_seconds = usual_answer_seconds

    def continue_from(self, position: int) -> None:
        """Set the sequence of positions, which does not roll back with a failed transaction."""
        self.query("SELECT setval('stored_events_notification_id_seq', ?, false)", position + 1)

    def roll_back(self) -> None:
        if self._connection is not None and not self._connection.closed:
            try:
                self._connection.execute("ROLLBACK")
            except psycopg.Error:
                self._connection.close()

    def translate_error(self, error: Exception, text: str) -> LedgerError:
        """Give the cause of a PostgreSQL error and its remedy, with any password hidden."""
        text = self._server.without_password(text)
        if isinstance(error, psycopg.errors.UntranslatableCharacter):
            message = f"the encoding of {self.name} cannot hold an id"
            return LedgerError(
                Diagnostic("unstorable_text", message, f"{text:.200}.", MOVE_TO_UTF8)
            )
        if isinstance(error, psycopg.errors.ReadOnlySqlTransaction):
            self.close()  # the next attempt then looks for the primary
            return self._server.standby_failure()
        hints = [hint for words, hint in _HINTS.items() if words in text]
        hint = hints[0] if hints else "check that it is running, and that --db or WESM_DB is right"
        message = f"the store {self.name} failed"
        return DatabaseFailure(Diagnostic("database_failure", message, f"{text:.300}", hint))

    def check_setup(self) -> list[Diagnostic]:
        return list(check_server(self))

    @property
    def holds_any_text(self) -> bool:
        """Return whether the database's encoding can store every character."""
        with self.failures():
            encoding = self.connection().info.parameter_status("server_encoding")
        return encoding in COMPLETE_ENCODINGS

    def check_storable(self, text: str) -> Diagnostic | None:
        """Send a text to the server, and return the problem if its encoding cannot hold it."""
        try:
            self.query("SELECT ?::text", text)
        except DatabaseFailure:
            raise
        except LedgerError as error:
            return error.diagnostic
        return None

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
