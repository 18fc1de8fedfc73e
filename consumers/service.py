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

from consumers import doctor
from consumers import resume as resuming
from consumers.cluster import connected
from consumers.doctor import Needs
from consumers.follower import Follower
from consumers.logs import say
from consumers.monitor import Monitor, Standing
from consumers.pipeline import Pipeline
from consumers.reconnecting import persistently
from consumers.retry import Backoff, Store
from consumers.settings import Kafka
from consumers.stored_offsets import StoredOffsets, group_of
from consumers.worker import Worker
from ledger.errors import LedgerError
from ledger.settlement.allocation import outbox as allocations
from ledger.store.database import Advice
from ledger.store.log import Log


class Service:
    def __init__(self, kind: type[Pipeline], db: str, kafka: Kafka, until_idle: bool) -> None:
        self._kind, self._kafka, self._until_idle = kind, kafka, until_idle
        self._store, self._backoff = Store(db, not until_idle), Backoff("kafka", not until_idle)
        self._monitor = Monitor(self._obstacle)
        self._pipeline: Pipeline | None = None
        self._member = ""
        self._warned = False

    def _obstacle(self) -> str:
        if self._store.backoff.failing_since is not None:
            return "the database is failing"
        if self._backoff.failing_since is not None:
            return "Kafka is failing"
        return (
            ""
            if self._pipeline and self._pipeline.feed.lease.token
            else "joining the consumer group"
        )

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
        say(
            "info",
            "stopped",
            "stopped on a signal" if work.cancelled() else "caught up, and all is sent",
        )

    async def _work(self, worker: str | None, monitor: tuple[str, int] | None) -> None:
        async with AsyncExitStack() as stack:
            if monitor:
                stack.callback((await self._monitor.listen(*monitor)).close)
            if (
                len(self._kafka.addresses) > 1
            ):  # beside the work, which a silent address must not hold up
                stack.callback(asyncio.create_task(self._warn_of_addresses()).cancel)
            await persistently(self._kafka, self._backoff, lambda: self._connect(worker, stack))

    async def _warn_of_addresses(self) -> None:
        doctor.warn(await doctor.of_addresses(self._kafka))

    async def _connect(self, worker: str | None, stack: AsyncExitStack) -> None:
        kind = self._kind
        await self._store(kind.adopt)
        group = self._kafka.topic(f"store-{await self._store(group_of)}")
        if not (member := self._member):
            member = self._member = worker or stack.enter_context(_own_name(group))
            say(
                "info",
                "started",
                f"worker {member} of group {group} started",
                worker=member,
                group=group,
            )
            doctor.warn(await self._store(lambda log: log.db.advice()))
        self._monitor.standing = await self._store(
            Standing.of
        )  # it matters most while Kafka is away
        needs = await self._store(needs_of)
        async with connected(self._kafka, needs.names, kind.COMPRESSION) as cluster:
            if not self._warned:
                doctor.warn(
                    await asyncio.wait_for(doctor.of_cluster(cluster, needs), self._kafka.timeout)
                )
                self._warned = True
            offsets = await self._store(StoredOffsets, cluster.partitions(*kind.READS))
            self._pipeline = kind(cluster, self._store, offsets, self._monitor, self._until_idle)
            try:
                await self._pipeline.run(group, member, self._backoff)
            finally:
                self._pipeline = None


def needs_of(log: Log) -> Needs:
    if log.is_mirror:
        return Needs(Follower.READS, Follower.WRITES)
    return Needs(
        Worker.READS, Worker.WRITES + ("allocations",) * bool(allocations.last_serial(log))
    )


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


async def resume(db: str, kafka: Kafka, kind: str) -> str:
    store = Store(db, forever=False, create=False)

    async def attempt() -> str:
        needs = await store(needs_of)
        async with connected(kafka, needs.names) as cluster:
            offsets = await store(StoredOffsets, cluster.partitions(*needs.reads))
            return await resuming.resume(cluster, store, offsets, kind)

    try:
        return await persistently(kafka, Backoff("kafka", forever=False), attempt)
    finally:
        store.close()


def examine(db: str, kafka: Kafka) -> list[Advice]:
    """What `doctor` finds. Where the store cannot say, the topics are taken to be a new worker's."""
    needs = Needs(Worker.READS, Worker.WRITES)
    with suppress(LedgerError), Log.open(db, read_only=True) as log:
        needs = needs_of(log)
    return asyncio.run(doctor.of_kafka(kafka, needs)) + doctor.of_database(db)
