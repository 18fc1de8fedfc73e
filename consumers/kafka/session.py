"""A client's connection to Kafka, which is made on first use and again after each failure."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from typing import TypeVar

from consumers.kafka.cluster import Cluster
from consumers.kafka.connection import connect, run_with_reconnects
from consumers.kafka.settings import Compression, KafkaSettings
from consumers.retry import Backoff

T = TypeVar("T")


class KafkaSession:
    """Performs operations one at a time over a shared connection. See `connect` for compression."""

    def __init__(
        self,
        kafka: KafkaSettings,
        *,
        default_compression: Compression | None = None,
        retry_forever: bool = False,
    ) -> None:
        self.kafka = kafka
        self._default_compression = default_compression
        self._retry_forever = retry_forever
        self._cluster: Cluster | None = None
        self._cleanup = AsyncExitStack()
        self._lock = asyncio.Lock()

    async def run(self, operation: Callable[[Cluster], Awaitable[T]]) -> T:
        """Return `operation(cluster)`. It is repeated after a failure, so that must be safe.

        Raises LedgerError if an outage lasts too long.
        """
        backoff = Backoff("kafka", retry_forever=self._retry_forever)
        result = await run_with_reconnects(
            self.kafka, backoff, lambda: self._attempt(operation), owns_event_loop=False
        )
        backoff.record_success()
        return result

    async def _attempt(self, operation: Callable[[Cluster], Awaitable[T]]) -> T:
        """Connect if necessary and perform an operation once. Disconnect if it does not finish."""
        async with self._lock:
            try:
                if self._cluster is None:
                    connection = connect(self.kafka, default_compression=self._default_compression)
                    self._cluster = await self._cleanup.enter_async_context(connection)
                return await operation(self._cluster)
            except BaseException:
                await self.close()
                raise

    async def close(self) -> None:
        self._cluster = None
        await self._cleanup.aclose()
