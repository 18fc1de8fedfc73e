"""The handle that the commands, the Python API and the pages pass to each use case."""

from typing import Self

from ledger.store.log import Log


class Store:
    """A SQLite path or a PostgreSQL URL, and the connection to it once there is one.

    The first use case that needs the store opens it, so wrong arguments never create or upgrade
    a ledger. Later use cases share that connection, in the mode in which it was opened.
    """

    def __init__(self, url: str) -> None:
        self.url = url
        self._log: Log | None = None

    @classmethod
    def from_log(cls, log: Log) -> Self:
        """Wrap a log that is already open."""
        store = cls(log.db.name)
        store._log = log
        return store

    def open(self, *, create: bool = False, read_only: bool = False, upgrade: bool = True) -> Log:
        """Return the log, and connect to it first if there is no connection yet."""
        if self._log is None:
            self._log = Log.open(self.url, create=create, read_only=read_only, upgrade=upgrade)
        return self._log

    def open_for_reading(self) -> Log:
        return self.open(read_only=True)

    def close(self) -> None:
        if self._log is not None:
            self._log.db.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
