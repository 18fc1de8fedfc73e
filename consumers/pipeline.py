"""What `run` and `follow` share: read batches, commit each with its offsets, and know when all is done."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, ClassVar, Literal

from consumers import group_offsets, rewinds, stops
from consumers.cluster import Cluster, Offsets
from consumers.feed import Feed, Fetch, Lease
from consumers.logs import say
from consumers.monitor import Monitor, Standing
from consumers.retry import Backoff, Interrupted, Store
from consumers.stored_offsets import Fenced, StoredOffsets, gaps_accepted
from ledger.errors import LedgerError
from ledger.messages.origin import Refusal
from ledger.store.log import Log

_REFUSALS_LOGGED = 20  # of one batch
_WATCH_SECONDS = 5  # between looks for a loss on partitions that are quiet
_CHECKERS = ThreadPoolExecutor(
    2
)  # Polars works on one batch while the interpreter decodes the next
_Checking = asyncio.Queue[tuple[Sequence[Fetch], asyncio.Future[Any]]]


class Pipeline(ABC):
    """The work done over one connection to Kafka."""

    READS: ClassVar[tuple[str, ...]]
    WRITES: ClassVar[tuple[str, ...]] = ()
    COMPRESSION: ClassVar[Literal["gzip"] | None] = None

    def __init__(
        self,
        cluster: Cluster,
        store: Store,
        offsets: StoredOffsets,
        monitor: Monitor,
        until_idle: bool,
    ) -> None:
        self.cluster, self.store, self.offsets, self.monitor = cluster, store, offsets, monitor
        self.until_idle = until_idle
        self.feed = Feed(cluster, {})
        self._claimed: Lease | None = None
        self._claiming = asyncio.Lock()
        self._committed = asyncio.Event()
        self._written: Offsets = {}  # by this worker
        self._told: object = None  # what the group last heard from it

    @staticmethod
    @abstractmethod
    def adopt(log: Log) -> None:
        """Raise LedgerError unless the store is of the right kind."""

    async def begin(self) -> None:  # noqa: B027 (optional)
        """Look at the topics before reading from them."""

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
        seen = await group_offsets.progress_seen(self.cluster, group, list(self.offsets))
        await self.store(group_offsets.compare, seen)
        await self.store(rewinds.check)
        await self.store(rewinds.keep_sum)
        await stops.check(self.cluster, self.store, self.offsets)
        await self.begin()
        self.feed.stored = await self.store(self.offsets.stored)
        checking: _Checking = asyncio.Queue(1)
        async with asyncio.TaskGroup() as tasks:
            jobs = (
                self.feed.run(self.READS, group, member),
                self._read(checking),
                self._write(checking),
            )
            running = [tasks.create_task(job) for job in (*jobs, self._keep_group_told())]
            await self._tend(backoff)
            await self._tell_group()
            for task in running:
                task.cancel()

    async def _read(self, checking: _Checking) -> None:
        while True:
            fetches = await self.feed.batch()
            if any(fetch.partition not in self.offsets for fetch in fetches):
                raise Interrupted("a topic was given more partitions")
            await checking.put(
                (fetches, asyncio.wrap_future(_CHECKERS.submit(self.check, fetches)))
            )

    async def _write(self, checking: _Checking) -> None:
        while True:
            fetches, future = await checking.get()
            await self._claim()
            await self._follows_on(fetches)
            await self.prepare(fetches, checked := await future)
            try:
                await self.store(self.commit, fetches, checked)
            except Fenced:
                if fetches[0].lease is self.feed.lease:
                    raise
                say(
                    "info",
                    "batch.dropped",
                    "a rebalance came in mid-batch; its records will be read again",
                )
            else:
                self._written |= {fetch.partition: fetch.end for fetch in fetches}
                self.monitor.records.inc(sum(len(fetch.records) for fetch in fetches))
            del fetches, future, checked
            self._committed.set()

    async def _follows_on(self, fetches: Sequence[Fetch]) -> None:
        """No record may be missing before these, or among them."""
        await stops.watch_fetched(
            self.cluster, self.store, self.offsets, [each.partition for each in fetches]
        )
        for fetch in fetches:
            if len(fetch.records) < fetch.end - fetch.start:
                place, stored = self.offsets[fetch.partition], await self.store(self.offsets.stored)
                start = max(
                    fetch.start, stored[fetch.partition], await self.store(gaps_accepted, place)
                )
                for stop in await stops.compacted(
                    self.cluster, fetch.partition, place, start, fetch.end
                ):
                    raise LedgerError(str(stop))

    async def _keep_group_told(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            await self._tell_group()

    async def _tell_group(self) -> None:
        news = self.feed.lease, self.feed.stored, self.store.progress
        if news != self._told and await self.feed.commit(
            self.feed.stored, str(self.store.progress or "")
        ):
            self._told = news

    async def _claim(self) -> None:
        """Shut out the earlier owners of our partitions."""
        async with self._claiming:
            if (lease := self.feed.lease).token and lease is not self._claimed:
                await self.store(self.offsets.claim, lease)
                self._claimed = lease
                names = sorted(f"{topic}/{number}" for topic, number in lease.partitions)
                say(
                    "info",
                    "partitions.assigned",
                    f"reading {len(names)} partitions",
                    partitions=names,
                )

    async def _tend(self, backoff: Backoff) -> None:
        ends: Offsets = {}
        watched = time.monotonic()
        while True:
            self._committed.clear()
            await self._claim()
            stored = await self._stored()
            earlier, ends = ends, await self.cluster.ends()
            self.feed.follow_leaders()
            is_shorter = any(
                offset > ends[each] for each, offset in (*stored.items(), *earlier.items())
            )
            if is_shorter or time.monotonic() > watched + _WATCH_SECONDS:
                await stops.watch(self.cluster, self.store, self.offsets)
                watched = time.monotonic()
            self.monitor.note_lag(stored, ends)
            await self.settle(ends, stored)
            self.monitor.standing = standing = await self.store(Standing.of)
            if self.feed.lease.token:
                backoff.succeeded()
                if (
                    self.until_idle
                    and reached(stored, ends)
                    and not (standing.waiting or standing.unsent)
                ):
                    return
            await asyncio.sleep(0.05)
            with suppress(TimeoutError):
                async with asyncio.timeout(0.1 if self.until_idle else 0.5):
                    await self._committed.wait()

    async def _stored(self) -> Offsets:
        """Offsets can be lost with no event, as those of a batch of refusals that were all known."""
        known = [*self.feed.stored.items(), *self._written.items()]
        stored = await self.store(self.offsets.stored)
        for partition, offset in known:
            if stored[partition] < offset:
                raise Interrupted(
                    f"the store has gone back to offset {stored[partition]} of {self.offsets[partition]}"
                )
        self.feed.stored = stored
        await self.store(rewinds.check)
        return stored


def reached(stored: Offsets, ends: Offsets) -> bool:
    return all(offset >= ends[partition] for partition, offset in stored.items())


def report(refusals: Sequence[Refusal]) -> None:
    for refusal in refusals[:_REFUSALS_LOGGED]:
        say(
            "warning",
            "record.refused",
            refusal,
            place=refusal.origin.place,
            offset=refusal.origin.offset,
        )
    if (more := len(refusals) - _REFUSALS_LOGGED) > 0:
        say(
            "warning",
            "record.refused",
            f"{more:,} more were refused; `wesm-ledger refusals` lists them",
        )
