"""The process around a pipeline: its name, signals, monitoring, and starting again after a fault."""

import asyncio
import fcntl
import gc
import os
import signal
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from consumers import stops
from consumers.cluster import TIMEOUT, connected, persistently
from consumers.follower import Follower
from consumers.logs import say
from consumers.monitor import Monitor, Standing
from consumers.pipeline import Pipeline
from consumers.retry import Backoff, Store
from consumers.settings import Kafka
from consumers.stored_offsets import StoredOffsets, group_of
from consumers.worker import Worker


class Service:
    def __init__(self, kind: type[Pipeline], db: str, kafka: Kafka, until_idle: bool) -> None:
        self._kind, self._kafka, self._until_idle = kind, kafka, until_idle
        self._store, self._backoff = Store(db, not until_idle), Backoff("kafka", not until_idle)
        self._monitor = Monitor(self._obstacle)
        self._pipeline: Pipeline | None = None
        self._warned = False

    def _obstacle(self) -> str:
        if self._store.backoff.failing_since is not None:
            return "the database is failing"
        if self._backoff.failing_since is not None:
            return "Kafka is failing"
        return "" if self._pipeline and self._pipeline.feed.lease.token else "joining the consumer group"

    async def serve(self, worker: str | None, monitor: tuple[str, int] | None) -> None:
        """Work until idle, if so asked, or until SIGTERM or SIGINT."""
        work = asyncio.create_task(self._work(worker, monitor))
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, work.cancel)
        try:
            with suppress(asyncio.CancelledError):
                await work
        finally:
            self._store.close()
        say("info", "stopped", "stopped on a signal" if work.cancelled() else "caught up, and all is sent")

    async def _work(self, worker: str | None, monitor: tuple[str, int] | None) -> None:
        async with AsyncExitStack() as stack:
            if monitor:
                stack.callback((await self._monitor.listen(*monitor)).close)
            await self._store(self._kind.adopt)
            group = self._kafka.topic(f"store-{await self._store(group_of)}")
            member = worker or stack.enter_context(_own_name(group))
            say("info", "started", f"worker {member} of group {group} started", worker=member, group=group)
            await persistently(self._kafka, self._backoff, lambda: self._connect(group, member))

    async def _connect(self, group: str, member: str) -> None:
        kind = self._kind
        self._monitor.standing = await self._store(Standing.of)  # it matters most while Kafka is away
        async with connected(self._kafka, kind.READS + kind.WRITES, kind.COMPRESSION) as cluster:
            if not self._warned:
                await asyncio.wait_for(cluster.warn_of_ledger_topic(), TIMEOUT)
                self._warned = True
            offsets = await self._store(StoredOffsets, cluster.partitions(*kind.READS))
            self._pipeline = kind(cluster, self._store, offsets, self._monitor, self._until_idle)
            try:
                await self._pipeline.run(group, member, self._backoff)
            finally:
                self._pipeline = None


@contextmanager
def _own_name(group: str) -> Iterator[str]:
    """The host's name and the lowest number that no live worker here holds, so a restart gets the same."""
    for number in count(1):
        with Path(tempfile.gettempdir(), f"{group}-{os.getuid()}-{number}.lock").open("a") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            yield f"{socket.gethostname()}-{number}"
            return


def tune_interpreter() -> None:
    # A batch is a million short-lived objects with no cycles, which the collector would scan again and again.
    gc.freeze()
    gc.set_threshold(200_000, 20, 20)
    # The socket is read in small pieces, and each waits its turn for the interpreter.
    sys.setswitchinterval(0.001)


async def resume(db: str, kafka: Kafka, kind: stops.Kind) -> str:
    store = Store(db, forever=False, create=False)

    async def attempt() -> str:
        pipeline = Follower if await store(lambda log: log.is_mirror) else Worker
        async with connected(kafka, pipeline.READS + pipeline.WRITES) as cluster:
            return await stops.resume(
                cluster, store, await store(StoredOffsets, cluster.partitions(*pipeline.READS)), kind
            )

    try:
        return await persistently(kafka, Backoff("kafka", forever=False), attempt)
    finally:
        store.close()
