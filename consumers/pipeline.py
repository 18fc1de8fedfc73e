"""What `run` and `follow` share: read batches, commit each with its offsets, and know when all is done."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, ClassVar, Literal

from consumers import stops
from consumers.cluster import Cluster, Interrupted, Offsets
from consumers.feed import Feed, Fetch, Lease
from consumers.logs import say
from consumers.monitor import Monitor, Standing
from consumers.retry import Backoff, Store
from consumers.stored_offsets import Fenced, StoredOffsets
from ledger.messages.origin import Refusal
from ledger.store.log import Log

_REFUSALS_LOGGED = 20  # of one batch
_CHECKERS = ThreadPoolExecutor(2)  # Polars works on one batch while the interpreter decodes the next
_Checking = asyncio.Queue[tuple[Sequence[Fetch], asyncio.Future[Any]]]


class Pipeline(ABC):
    """The work done over one connection to Kafka."""

    READS: ClassVar[tuple[str, ...]]
    WRITES: ClassVar[tuple[str, ...]] = ()
    COMPRESSION: ClassVar[Literal["gzip"] | None] = None

    def __init__(
        self, cluster: Cluster, store: Store, offsets: StoredOffsets, monitor: Monitor, until_idle: bool
    ) -> None:
        self.cluster, self.store, self.offsets, self.monitor = cluster, store, offsets, monitor
        self.until_idle = until_idle
        self.feed = Feed(cluster, {})
        self._claimed: Lease | None = None
        self._claiming = asyncio.Lock()
        self._committed = asyncio.Event()

    @staticmethod
    @abstractmethod
    def adopt(log: Log) -> None:
        """Raise LedgerError unless the store is of the right kind."""

    @abstractmethod
    def check(self, fetches: Sequence[Fetch]) -> Any:
        """Check the records. No lock is held, so workers do this side by side, and each on two batches."""

    async def prepare(self, fetches: Sequence[Fetch], checked: Any) -> None:  # noqa: B027 (optional)
        """Complete a checked batch, in its turn, with what only the broker knows."""

    @abstractmethod
    def commit(self, log: Log, fetches: Sequence[Fetch], prepared: Any) -> None: ...

    @abstractmethod
    async def settle(self, ends: Offsets, stored: Offsets) -> None:
        """Do what the stored records call for."""

    async def run(self, group: str, member: str, backoff: Backoff) -> None:
        await stops.check(self.cluster, self.store, self.offsets)
        self.feed.stored = await self.store(self.offsets.stored)
        checking: _Checking = asyncio.Queue(1)
        async with asyncio.TaskGroup() as tasks:
            jobs = self.feed.run(self.READS, group, member), self._read(checking), self._write(checking)
            running = [tasks.create_task(job) for job in jobs]
            await self._tend(backoff)
            for task in running:
                task.cancel()

    async def _read(self, checking: _Checking) -> None:
        while True:
            fetches = await self.feed.batch()
            if any(fetch.partition not in self.offsets for fetch in fetches):
                raise Interrupted("a topic was given more partitions")
            await checking.put((fetches, asyncio.wrap_future(_CHECKERS.submit(self.check, fetches))))

    async def _write(self, checking: _Checking) -> None:
        while True:
            fetches, future = await checking.get()
            await self.prepare(fetches, checked := await future)
            await self._claim()
            try:
                await self.store(self.commit, fetches, checked)
            except Fenced:
                if fetches[0].lease is self.feed.lease:
                    raise
                say("info", "batch.dropped", "a rebalance came in mid-batch; its records will be read again")
            else:
                self.monitor.records.inc(sum(len(fetch.records) for fetch in fetches))
            del fetches, future, checked
            self._committed.set()

    async def _claim(self) -> None:
        """Shut out the earlier owners of our partitions."""
        async with self._claiming:
            if (lease := self.feed.lease).token and lease is not self._claimed:
                await self.store(self.offsets.claim, lease)
                self._claimed = lease
                names = sorted(f"{topic}/{number}" for topic, number in lease.partitions)
                say("info", "partitions.assigned", f"reading {len(names)} partitions", partitions=names)

    async def _tend(self, backoff: Backoff) -> None:
        ends: Offsets = {}
        while True:
            self._committed.clear()
            await self._claim()
            self.feed.stored = stored = await self.store(self.offsets.stored)
            earlier, ends = ends, await self.cluster.ends()
            for partition, offset in (*stored.items(), *earlier.items()):
                if offset > ends[partition]:
                    raise Interrupted(f"topic {partition.topic} has become shorter")
            self.monitor.note_lag(stored, ends)
            await self.settle(ends, stored)
            self.monitor.standing = standing = await self.store(Standing.of)
            if self.feed.lease.token:
                backoff.succeeded()
            if self.until_idle and reached(stored, ends) and not (standing.waiting or standing.unsent):
                return
            await asyncio.sleep(0.05)
            with suppress(TimeoutError):
                async with asyncio.timeout(0.1 if self.until_idle else 0.5):
                    await self._committed.wait()


def reached(stored: Offsets, ends: Offsets) -> bool:
    return all(offset >= ends[partition] for partition, offset in stored.items())


def report(refusals: Sequence[Refusal]) -> None:
    for refusal in refusals[:_REFUSALS_LOGGED]:
        say("warning", "record.refused", refusal, place=refusal.origin.place, offset=refusal.origin.offset)
    if (more := len(refusals) - _REFUSALS_LOGGED) > 0:
        say("warning", "record.refused", f"{more:,} more were refused; `wesm-ledger refusals` lists them")
