"""Waits out the delays that a broker imposes on a client over its quota, and reports them."""

import asyncio
import time
from collections.abc import Callable

from consumers import logs
from consumers.retry import REMINDER_SECONDS
from ledger.diagnostics import Diagnostic

# A broker can ask for many minutes, but the quota may be raised before then.
_LONGEST_WAIT_SECONDS = 15


class Throttling:
    """Logs throttling at most once a minute. `on_delay` receives the seconds of every delay."""

    def __init__(self, on_delay: Callable[[float], None] | None = None) -> None:
        self._on_delay = on_delay
        self._logged_at: float | None = None

    async def wait(self, broker: int, throttle_ms: int) -> None:
        """Report that a broker has refused a fetch, and sleep for as long as the broker asked."""
        seconds = min(throttle_ms / 1000, _LONGEST_WAIT_SECONDS)
        if self._on_delay:
            self._on_delay(seconds)
        now = time.monotonic()
        if self._logged_at is None or now - self._logged_at > REMINDER_SECONDS:
            self._logged_at = now
            problem = Diagnostic(
                "kafka_throttled",
                f"broker {broker} is throttling this client's reads",
                f"The client is over its quota, and must wait {throttle_ms:,} ms. Nothing is lost.",
                hint="if the lag keeps growing, raise consumer_byte_rate for this user or client",
                values={"broker": broker, "throttle_ms": throttle_ms},
            )
            logs.warning("kafka.throttled", problem)
        await asyncio.sleep(seconds)
