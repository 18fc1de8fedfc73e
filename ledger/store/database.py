"""One connection to SQLite or PostgreSQL, shared by eventsourcing's recorders and our own tables.

The recorders would open a transaction for each call. Here they join ours, so that events, receipts
and Kafka offsets commit together.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from threading import RLock, Timer
from typing import Any

from eventsourcing.persistence import AggregateRecorder, PersistenceError, ProcessRecorder

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError

NOTICES = logging.getLogger("wesm.store")
QUIET_SECONDS = 5  # how long a writer waits for the lock before it logs that it is waiting

# These are beside eventsourcing's own tables. The outbox and the lookup table can be rebuilt.
TABLES = {
    "meta": "(name {text} PRIMARY KEY, value {text} NOT NULL)",
    "outbox": "(serial BIGINT PRIMARY KEY, position BIGINT NOT NULL UNIQUE){compact}",
    "lookup": "(name BIGINT, position BIGINT, PRIMARY KEY (name, position)){compact}",
}


class Database(ABC):
    """A connection to a store. Threads may share it, but only one may open a transaction.

    Queries mark their parameters with `?` on both kinds of database.

    Attributes:
        name: Names the store in messages. It never contains a password.
        ERROR: The base class of the driver's errors.
        AMONG: SQL that tests a column against the parameter that `among` returns.
        SNAPSHOT: SQL that begins a read-only transaction.
        TEXT: A column type that compares text by code point.
        BYTES: A column type that holds bytes.
        COMPACT: SQL that ends the definition of a table that is read by its primary key.
    """

    name: str
    events: ProcessRecorder
    snapshots: AggregateRecorder
    ERROR: type[Exception]
    AMONG: str
    SNAPSHOT: str
    TEXT: str
    BYTES: str
    COMPACT: str

    def __init__(self) -> None:
        self.writing = False
        self._lock = RLock()

    @contextmanager
    def failures(self) -> Iterator[None]:
        """Turn the driver's errors into a LedgerError that gives the cause and the remedy."""
        try:
            yield
        except (PersistenceError, self.ERROR) as error:
            one_line = " ".join(str(error).split())
            raise self.translate_error(error, one_line) from None

    def query(self, sql: str, *parameters: object) -> list[Any]:
        """Execute one statement, and return its rows as tuples."""
        with self._lock, self.failures():
            return self.execute(sql, parameters)

    def value(self, sql: str, *parameters: object) -> Any:
        """Return the first column of a query's first row, or None if there is no row."""
        rows = self.query(sql, *parameters)
        return rows[0][0] if rows else None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Write under the store's one lock, so that positions have no gaps and commit in order.

        A nested transaction joins the outer one.
        """
        if self.writing:
            yield
            return
        with self.failures():
            try:
                self._wait_for_write_lock()
                self.writing = True
                yield
                self.execute("COMMIT", ())
            except BaseException:
                self.roll_back()
                raise
            finally:
                self.writing = False

    def _wait_for_write_lock(self) -> None:
        """Begin a write transaction, and log a warning if another writer delays it."""
        waiting = Diagnostic(
            "waiting_for_writer",
            f"waiting for another writer of {self.name}",
            hint="wait for the run or import to finish, or end that process if it has frozen",
        )
        timer = Timer(QUIET_SECONDS, NOTICES.warning, [waiting])
        timer.start()
        try:
            self.begin()
        finally:
            timer.cancel()

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """Read every table as of one moment, while writers go on."""
        try:
            self.query(self.SNAPSHOT)
            yield
        finally:
            self.roll_back()

    def create_missing_tables(self) -> None:
        """Create the ledger's own tables and the table of snapshots, where they are missing."""
        for name, template in TABLES.items():
            columns = template.format(text=self.TEXT, compact=self.COMPACT)
            self.query(f"CREATE TABLE IF NOT EXISTS {name} {columns}")
        self.create_snapshot_table()

    @abstractmethod
    def create_snapshot_table(self) -> None:
        """Create eventsourcing's table of snapshots, if it is missing."""

    @abstractmethod
    def execute(self, sql: str, parameters: Sequence[object]) -> list[Any]:
        """Execute one statement and return its rows. The driver's errors pass through."""

    @abstractmethod
    def insert(
        self, table: str, rows: Sequence[Sequence[object]], columns: Sequence[str] = ()
    ) -> None:
        """Insert rows that have a value for each of `columns`, or else for every column."""

    @abstractmethod
    def among(self, values: Sequence[str] | Sequence[int]) -> object:
        """Pack a list of values as the single parameter of an `AMONG` condition."""

    @abstractmethod
    def tables(self) -> set[str]:
        """Return the names of the tables that exist."""

    @abstractmethod
    def create(self, meta: dict[str, str]) -> None:
        """Create the tables in an empty database, unless another process has just done so."""

    @abstractmethod
    def begin(self) -> None:
        """Begin a transaction, and wait until it has the store's write lock."""

    @abstractmethod
    def roll_back(self) -> None:
        """Roll back the open transaction, if there is one. This never raises."""

    @abstractmethod
    def translate_error(self, error: Exception, text: str) -> LedgerError:
        """Explain a driver's error. The result is a DatabaseFailure if trying again may work."""

    @abstractmethod
    def close(self) -> None:
        """Close the connection."""

    def check_setup(self) -> list[Diagnostic]:
        """Report what is wrong with the server's setup. `values["check"]` names each topic."""
        return []

    @property
    def holds_any_text(self) -> bool:
        """Return whether the database's encoding can store every character."""
        return True

    def check_storable(self, text: str) -> Diagnostic | None:
        """Return why a text cannot be stored, or None if it can. Call it outside a transaction."""
        return None

    def continue_from(self, position: int) -> None:  # noqa: B027 (SQLite does this by itself)
        """Make the next event take the position after this one."""
