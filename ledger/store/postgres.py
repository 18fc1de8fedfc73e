"""The store on PostgreSQL."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote

import psycopg
from eventsourcing.persistence import StoredEvent
from eventsourcing.postgres import PostgresAggregateRecorder, PostgresDatastore, PostgresProcessRecorder
from psycopg.conninfo import conninfo_to_dict
from psycopg.rows import DictRow, dict_row, tuple_row
from psycopg.sql import Composable
from psycopg.types.composite import register_composite

from ledger.errors import LedgerError
from ledger.store.database import Database

_WRITER_LOCK = 0x5745534D  # "WESM"
# The URL may override each. A frozen writer loses its session, and so its lock, after the idle timeout.
_DEFAULTS = {"connect_timeout": "5", "keepalives_idle": "30", "tcp_user_timeout": "60000"}
_TIMEOUTS = {"idle_in_transaction_session_timeout": "120s", "lock_timeout": "180s"}


class _Joined(PostgresDatastore):
    def __init__(self, database: "Postgres") -> None:
        super().__init__("", "", "", "", "", originator_id_type="text")  # its own pool is never opened
        self.database = database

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
        return [n for (n,) in self.datastore.database.insert_into(table, rows, "RETURNING notification_id")]


class Postgres(Database):
    ERROR = psycopg.Error
    AMONG = "= ANY(?)"
    TEXT, COMPACT = 'TEXT COLLATE "C"', ""
    SNAPSHOT = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"

    def __init__(self, url: str) -> None:
        super().__init__()
        try:
            self._options: dict[str, Any] = {**_DEFAULTS, **conninfo_to_dict(url)}
        except psycopg.Error:  # its text would quote the URL, password and all
            raise LedgerError(
                "the PostgreSQL URL cannot be read; write postgresql://user:password@host/name"
            ) from None
        if "@" in self._options.get("host", "") + self._options.get("dbname", "") or not (
            self._options.get("port", "0").replace(",", "").isdigit()
        ):
            raise LedgerError(
                "the PostgreSQL URL cannot be read; percent-encode any @, / or : in its password"
            )
        host, port, name = (self._options.get(part, "") for part in ("host", "port", "dbname"))
        self.name = f"postgresql://{host}{port and ':'}{port}/{name}"
        self._connection: psycopg.Connection[DictRow] | None = None
        with self.failures():
            datastore = _Joined(self)
            self.events = self._events = _Events(datastore, tracking_table_name="tracking")
            self.snapshots = self._snapshots = PostgresAggregateRecorder(
                datastore, events_table_name="snapshots"
            )

    def connection(self) -> psycopg.Connection[DictRow]:
        """The connection, made again if it was lost, though never inside a transaction."""
        if self._connection is None or (self._connection.closed and not self.writing):
            self._connection = psycopg.connect(autocommit=True, row_factory=dict_row, **self._options)
            self._connection.execute("SET search_path = public")
            for name, value in _TIMEOUTS.items():
                unless_set = "SELECT set_config(%s, %s, false) WHERE current_setting(%s) = '0'"
                self._connection.execute(unless_set, [name, value, name])
        return self._connection

    def execute(self, sql: str, parameters: Sequence[object]) -> list[Any]:
        with self.connection().cursor(row_factory=tuple_row, binary=True) as cursor:
            cursor.execute(sql.replace("?", "%s"), parameters or None)
            return cursor.fetchall() if cursor.description else []

    def insert(self, table: str, rows: Sequence[Sequence[object]], columns: Sequence[str] = ()) -> None:
        self.insert_into(f"{table} ({', '.join(columns)})" if columns else table, rows)

    def insert_into(self, target: str, rows: Sequence[Sequence[object]], ending: str = "") -> list[Any]:
        # One statement, not COPY: the server would wait without end for a writer that froze in that.
        arrays = list(map(list, zip(*rows, strict=True)))
        sql = f"INSERT INTO {target} SELECT * FROM unnest({', '.join(['%b'] * len(arrays))}) {ending}"
        return self.execute(sql, arrays) if rows else []

    def among(self, values: Sequence[str] | Sequence[int]) -> object:
        return list(values)

    def tables(self) -> set[str]:
        return {name for (name,) in self.query("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")}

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
        self.execute("BEGIN ISOLATION LEVEL READ COMMITTED", ())
        self.execute("SELECT pg_advisory_xact_lock(?)", [_WRITER_LOCK])

    def continue_from(self, position: int) -> None:
        # A sequence does not roll back with its transaction.
        self.query("SELECT setval('stored_events_notification_id_seq', ?, false)", position + 1)

    def roll_back(self) -> None:
        if self._connection is not None and not self._connection.closed:
            try:
                self._connection.execute("ROLLBACK")
            except psycopg.Error:
                self._connection.close()

    def explain(self, error: str) -> str:
        if password := self._options.get("password"):
            error = error.replace(password, "***").replace(quote(password, safe=""), "***")
        return f"the store {self.name} failed: {error:.300}; check that it is running and that --db or WESM_DB is right"

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
