"""The exceptions that end a connection to Kafka, and the pauses between attempts."""

import asyncio
import time
from dataclasses import replace
from typing import Literal

from consumers import logs
from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError

# A command that is meant to end gives up after an outage of this length.
GIVE_UP_SECONDS = 30
# A problem that persists is logged again after this long.
REMINDER_SECONDS = 60
_FIRST_PAUSE_SECONDS = 0.1
_LONGEST_PAUSE_SECONDS = 5


class Interrupted(Exception):
    """The connection has failed. A new one starts again from the offsets in the store."""

    def __init__(self, diagnostic: Diagnostic) -> None:
        super().__init__(str(diagnostic))
        self.diagnostic = diagnostic


class StaleConnection(Exception):
    """Nothing has failed, but what the connection knows is out of date. A new one replaces it."""


class Backoff:
    """Tracks an outage of Kafka or the database: logs it, and pauses longer after each failure."""

    def __init__(self, system: Literal["kafka", "database"], *, retry_forever: bool) -> None:
        self._system = system
        self._retry_forever = retry_forever
        self._failing_since: float | None = None
        self._pause_seconds = _FIRST_PAUSE_SECONDS
        self._logged_at: dict[Diagnostic, float] = {}

    @property
    def is_failing(self) -> bool:
        return self._failing_since is not None

    async def pause_after_failure(self, problem: Diagnostic) -> None:
        """Log the problem and wait, or raise LedgerError if it is time to give up."""
        now = time.monotonic()
        if self._failing_since is None:
            self._failing_since = now
        if not self._retry_forever and now - self._failing_since > GIVE_UP_SECONDS:
            message = f"gave up after {GIVE_UP_SECONDS} s: {problem.message}"
            raise LedgerError(replace(problem, message=message))
        if problem not in self._logged_at or now - self._logged_at[problem] > REMINDER_SECONDS:
            self._logged_at[problem] = now
            retrying = replace(problem, message=f"{problem.message} (retrying)")
            logs.warning(f"{self._system}.failed", retrying)
        await asyncio.sleep(self._pause_seconds)
        self._pause_seconds = min(2 * self._pause_seconds, _LONGEST_PAUSE_SECONDS)

    def record_success(self) -> None:
        """End the outage, if there is one, and log the recovery."""
        if self.is_failing:
            self._failing_since = None
            self._pause_seconds = _FIRST_PAUSE_SECONDS
            self._logged_at.clear()
            logs.info(f"{self._system}.recovered", f"the {self._system} connection works again")
