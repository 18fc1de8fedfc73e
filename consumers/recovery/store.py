"""Access to the store from the event loop, with retries and a constant check for rollbacks."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from consumers.recovery import rollbacks
from consumers.recovery.rollbacks import StoreProgress, StoreRolledBack
from consumers.retry import Backoff
from ledger.errors import DatabaseFailure
from ledger.store.log import Log

T = TypeVar("T")


class AsyncStore:
    """Runs work on the log in one separate thread, so that heartbeats continue during a long run.

    Attributes:
        progress: The head of the log after the latest work.
    """

    def __init__(self, url: str, *, retry_forever: bool, create: bool = True) -> None:
        self.progress: StoreProgress | None = None
        self.backoff = Backoff("database", retry_forever=retry_forever)
        self._url = url
        self._create = create
        self._log: Log | None = None
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="store")
        self._lock = asyncio.Lock()

    async def run(self, work: Callable[..., T], *arguments: Any) -> T:
        """Return `work(log, *arguments)`. It is repeated if the database fails, so must be safe to.

        Raises StoreRolledBack if the log has lost an event that it had during earlier work.
        """
        async with self._lock:
            while True:
                try:
                    future = self._thread.submit(self._run_in_thread, work, arguments)
                    result = await asyncio.wrap_future(future)
                except DatabaseFailure as failure:
                    await self.backoff.pause_after_failure(failure.diagnostic)
                else:
                    self.backoff.record_success()
                    return result

    def _run_in_thread(self, work: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        """Connect if necessary, do the work, and check that the store has not rolled back."""
        try:
            if self._log is None:
                self._log = Log.open(self._url, create=self._create)
                self._check_for_rollback(self._log)
            result = work(self._log, *arguments)
            # A connection pooler can switch servers without closing the connection.
            self._check_for_rollback(self._log)
        except (DatabaseFailure, StoreRolledBack):
            # The next connection may reach another server.
            self._disconnect()
            raise
        return result

    def _check_for_rollback(self, log: Log) -> None:
        """Update `progress`, or raise StoreRolledBack if the log no longer contains it."""
        previous = self.progress
        current = StoreProgress.read(log, previous)
        if previous and current is not previous and not previous.is_in(log):
            rollbacks.record_rollback(log, previous)
            self.progress = None
            raise StoreRolledBack("the store has lost commits")
        self.progress = current

    def _disconnect(self) -> None:
        if self._log is not None:
            self._log.db.close()
            self._log = None

    def close(self) -> None:
        """Let the transaction in progress commit, then disconnect."""
        self._thread.shutdown(cancel_futures=True)
        self._disconnect()
