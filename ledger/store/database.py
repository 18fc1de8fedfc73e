"""One connection to SQLite or PostgreSQL, shared by eventsourcing's recorders and the ledger's own tables.

The recorders would open a transaction for each call. Here they join ours, so that events, receipts and
offsets commit together.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from threading import RLock, Timer
from typing import Any, NamedTuple

from eventsourcing.persistence import AggregateRecorder, PersistenceError, ProcessRecorder

from ledger.errors import LedgerError

NOTICES = logging.getLogger("wesm.store")
QUIET_SECONDS = 5  # for which a writer waits its turn before it says so

# Beside eventsourcing's own. The lookup table, the outbox and the snapshots can be made again from the log.
TABLES = {
    "meta": "(name {text} PRIMARY KEY, value {text} NOT NULL)",
    "outbox": "(serial BIGINT PRIMARY KEY, position BIGINT NOT NULL UNIQUE){compact}",
    "lookup": "(name BIGINT, position BIGINT, PRIMARY KEY (name, position)){compact}",
}


class Advice(NamedTuple):
    """Something that is wrong with how a server is set up."""

    subject: str
    problem: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.problem}; {self.remedy}"


class Database(ABC):
    """Queries mark parameters with `?`. Threads may share it, but only one may open a transaction."""

    name: str  # safe to show: no password
    events: ProcessRecorder
    snapshots: AggregateRecorder
    ERROR: type[Exception]  # the root of the driver's errors
    AMONG: str  # tests a column against the parameter made by `among`
    SNAPSHOT: str
    TEXT: str  # a column type that compares by code point
    COMPACT: str  # ends a table that is read by its primary key

    def __init__(self) -> None:
        self.writing = False
        self._lock = RLock()

    @contextmanager
    def failures(self) -> Iterator[None]:
        """Turn the driver's errors into one line."""
        try:
            yield
        except (PersistenceError, self.ERROR) as error:
            raise self.failure(error, " ".join(str(error).split())) from None

    def query(self, sql: str, *parameters: object) -> list[Any]:
        with self._lock, self.failures():
            return self.execute(sql, parameters)

    def value(self, sql: str, *parameters: object) -> Any:
        rows = self.query(sql, *parameters)
        return rows[0][0] if rows else None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Write alone: other writers wait, so positions have no gaps and commit in order. It may nest."""
        if self.writing:
            yield
            return
        with self.failures():
            try:
                self._take_turn()
                self.writing = True
                yield
                self.execute("COMMIT", ())
            except BaseException:
                self.roll_back()
                raise
            finally:
                self.writing = False

    def _take_turn(self) -> None:
        cause = "a long run or import, or a frozen process, which you can end"
        notice = Timer(
            QUIET_SECONDS, NOTICES.warning, [f"waiting for another writer of {self.name}: {cause}"]
        )
        notice.start()
        try:
            self.begin()
        finally:
            notice.cancel()

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """Read every table as of one moment, while writers go on."""
        try:
            self.query(self.SNAPSHOT)
            yield
        finally:
            self.roll_back()

    def make_tables(self) -> None:
        """Make those of our tables that are missing, the snapshots' included."""
        for name, columns in TABLES.items():
            self.query(
                f"CREATE TABLE IF NOT EXISTS {name} {columns.format(text=self.TEXT, compact=self.COMPACT)}"
            )
        self.make_snapshot_table()

    @abstractmethod
    def make_snapshot_table(self) -> None: ...

    @abstractmethod
    def execute(self, sql: str, parameters: Sequence[object]) -> list[Any]: ...

    @abstractmethod
    def insert(
        self, table: str, rows: Sequence[Sequence[object]], columns: Sequence[str] = ()
    ) -> None: ...

    @abstractmethod
    def among(self, values: Sequence[str] | Sequence[int]) -> object: ...

    @abstractmethod
    def tables(self) -> set[str]: ...

    @abstractmethod
    def create(self, meta: dict[str, str]) -> None:
        """Make the tables in an empty database, unless another process has just done so."""

    @abstractmethod
    def begin(self) -> None: ...

    @abstractmethod
    def roll_back(self) -> None: ...

    @abstractmethod
    def failure(self, error: Exception, text: str) -> LedgerError:
        """The cause and the remedy. It is a DatabaseFailure if trying again may work."""

    @abstractmethod
    def close(self) -> None: ...

    def advice(self) -> list[Advice]:
        return []

    @property
    def holds_any_text(self) -> bool:
        return True

    def refusal_of(self, text: str) -> str:
        """Why a text cannot be stored, if so. Ask outside a transaction."""
        return ""

    def continue_from(self, position: int) -> None:  # noqa: B027 (SQLite numbers rows this way by itself)
        """Have the next event take the position after this one."""
