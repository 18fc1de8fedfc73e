"""Waiting out an outage, and the store as the event loop sees it."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from consumers import rewinds
from consumers.logs import say
from consumers.rewinds import Progress, Rewound
from ledger.errors import DatabaseFailure, LedgerError
from ledger.store.log import Log

T = TypeVar("T")
PATIENCE = 30  # seconds of failure after which a command that is meant to end gives up
_REMIND = 60


class Interrupted(Exception):
    """This connection cannot go on. A new one starts again from what the store holds."""


class Backoff:
    """Pauses that double up to five seconds. It says why once, and again each minute."""

    def __init__(self, event: str, forever: bool) -> None:
        self._event, self._forever = event, forever
        self.failing_since: float | None = None
        self._pause = 0.0
        self._said: dict[str, float] = {}

    async def failed(self, cause: str) -> None:
        now = time.monotonic()
        if self.failing_since is None:
            self.failing_since, self._pause, self._said = now, 0.05, {}
        if not self._forever and now - self.failing_since > PATIENCE:
            raise LedgerError(f"gave up after {PATIENCE} s: {cause}")
        if cause not in self._said or now - self._said[cause] > _REMIND:
            self._said[cause] = now
            say("warning", f"{self._event}.failed", f"{cause} (retrying)")
        self._pause = min(self._pause * 2, 5)
        await asyncio.sleep(self._pause)

    def succeeded(self) -> None:
        if self.failing_since is not None:
            self.failing_since = None
            say("info", f"{self._event}.recovered", f"{self._event} works again")


class Store:
    """Runs work on the log in one thread of its own, so that heartbeats go on during a long run.

    It raises Rewound, in place of any result, once the store lacks something that it was seen to have.
    """

    def __init__(self, url: str, forever: bool, create: bool = True) -> None:
        self._url, self._create = url, create
        self._log: Log | None = None
        self.progress: Progress | None = None
        self._thread = ThreadPoolExecutor(1, "store")
        self._turn = asyncio.Lock()
        self.backoff = Backoff("database", forever)

    async def __call__(self, work: Callable[..., T], *arguments: Any) -> T:
        """`work(log, *arguments)`, repeated until the database does it. So it must be safe to repeat."""
        async with self._turn:
            while True:
                try:
                    result = await asyncio.wrap_future(
                        self._thread.submit(self._do, work, arguments)
                    )
                except DatabaseFailure as failure:
                    await self.backoff.failed(str(failure))
                else:
                    self.backoff.succeeded()
                    return result

    def _do(self, work: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        try:
            if self._log is None:
                self._log = Log.open(self._url, create=self._create)
                self._watch(self._log)
            result = work(self._log, *arguments)
            self._watch(self._log)  # a pooler can change servers under a connection
        except (DatabaseFailure, Rewound):
            self._disconnect()  # the next may be another server
            raise
        return result

    def _watch(self, log: Log) -> None:
        seen, now = self.progress, Progress.of(log, self.progress)
        if seen and now is not seen and not seen.is_in(log):
            rewinds.notice(log, seen)
            self.progress = None
            raise Rewound
        self.progress = now

    def _disconnect(self) -> None:
        if self._log is not None:
            self._log.db.close()
            self._log = None

    def close(self) -> None:
        """Let the transaction under way commit, then disconnect."""
        self._thread.shutdown(cancel_futures=True)
        self._disconnect()
