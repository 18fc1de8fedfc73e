"""What `run` and `follow` share: read batches, and commit each one together with its offsets."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import ClassVar, Generic, TypeVar

from consumers import logs
from consumers.kafka.cluster import Cluster, describe_changed_partitions
from consumers.kafka.connection import close_promptly
from consumers.kafka.protocol import Offsets
from consumers.kafka.settings import Compression
from consumers.kafka.subscriber import NO_LEASE, FetchedRange, Subscriber
from consumers.monitor import Metrics, summarize_store
from consumers.recovery import rollbacks
from consumers.recovery.losses import LossDetector
from consumers.recovery.positions import Fenced, StoredOffsets, describe_lost_offsets
from consumers.recovery.store import AsyncStore
from consumers.retry import REMINDER_SECONDS, Backoff, Interrupted
from ledger.diagnostics import Diagnostic, plural
from ledger.messages.origin import Refusal
from ledger.store.log import Log

Parsed = TypeVar("Parsed")
_Ranges = Sequence[FetchedRange]

_MAX_REFUSALS_LOGGED = 20
_LOSS_CHECK_SECONDS = 5
_GROUP_COMMIT_SECONDS = 0.5
# The supervising loop runs after each commit, but within these limits.
_SHORTEST_CYCLE_SECONDS = 0.05
_LONGEST_CYCLE_SECONDS = 0.5
_LONGEST_CYCLE_UNTIL_IDLE_SECONDS = 0.1
# Polars works on one batch while the interpreter decodes the next.
_PARSER_THREADS = ThreadPoolExecutor(max_workers=2)


class Pipeline(ABC, Generic[Parsed]):
    """The work that is done over one connection to Kafka. `Parsed` is a record after parsing."""

    READS: ClassVar[tuple[str, ...]]
    WRITES: ClassVar[tuple[str, ...]] = ()
    DEFAULT_COMPRESSION: ClassVar[Compression | None] = None

    def __init__(
        self,
        cluster: Cluster,
        store: AsyncStore,
        offsets: StoredOffsets,
        metrics: Metrics,
        *,
        until_idle: bool,
    ) -> None:
        """Prepare to read, parse and commit records over one connection to Kafka."""
        self.cluster = cluster
        self.store = store
        self.offsets = offsets
        self.metrics = metrics
        self.until_idle = until_idle
        self.subscriber = Subscriber(cluster)
        self.losses = LossDetector(cluster, store, offsets)
        self._parsing: asyncio.Queue[tuple[_Ranges, asyncio.Future[list[Parsed]]]]
        self._parsing = asyncio.Queue(maxsize=1)
        self._claimed_lease = NO_LEASE
        self._claim_lock = asyncio.Lock()
        self._batch_finished = asyncio.Event()
        self._committed_offsets: Offsets = {}
        self._last_group_commit: object = None
        self._next_stall_warning = float(cluster.kafka.timeout)

    @staticmethod
    @abstractmethod
    def adopt_store(log: Log) -> None:
        """Raise LedgerError unless this kind of pipeline may write to the store."""

    async def inspect_topics(self) -> None:
        """Look at the topics once, before any record is read."""

    @abstractmethod
    def parse(self, ranges: _Ranges) -> list[Parsed]:
        """Return one result for each record. This runs in a thread, without the store's lock."""

    async def prepare(self, ranges: _Ranges, parsed: list[Parsed]) -> None:
        """Complete a parsed batch, just before its commit, with information from the brokers."""

    @abstractmethod
    def commit(self, log: Log, ranges: _Ranges, parsed: list[Parsed]) -> None:
        """Store a batch and its offsets in one transaction."""

    async def process_stored(self, stored: Offsets, ends: Offsets) -> None:
        """Do any work that follows from the records stored so far."""

    async def run(self, group: str, worker_name: str, backoff: Backoff) -> None:
        """Consume until a failure or, with `until_idle`, until there is nothing left to do."""
        await self._check_for_losses(group)
        await self.inspect_topics()
        self.subscriber.stored_offsets = await self.store.run(self.offsets.read)
        try:
            async with asyncio.TaskGroup() as tasks:
                background = [
                    tasks.create_task(self.subscriber.run(self.READS, group, worker_name)),
                    tasks.create_task(self._parse_batches()),
                    tasks.create_task(self._commit_batches()),
                    tasks.create_task(self._commit_to_group_regularly()),
                ]
                await self._supervise(backoff)
                await self._commit_to_group_before_exit()
                for task in background:
                    task.cancel()
        finally:
            self.metrics.stalled_seconds = 0
            await close_promptly(self.subscriber.leave_group)

    async def _check_for_losses(self, group: str) -> None:
        """Halt if the store or Kafka has lost data that cannot be read again.

        This also records what a later check needs: the imports' checksum and the compacted topics.
        """
        partitions = list(self.offsets.places)
        commit_metadata = await self.cluster.fetch_commit_metadata(group, partitions)
        await self.store.run(rollbacks.compare_with_group, commit_metadata)
        await self.store.run(rollbacks.halt_if_imports_were_lost)
        await self.store.run(rollbacks.save_import_checksum)
        # This makes the store remember any compacted topic, before an operator changes its policy.
        await self.losses.find_topics_that_may_be_compacted()
        await self.losses.halt_on_loss()

    async def _parse_batches(self) -> None:
        """Start parsing each fetched batch in a thread, and queue it for its commit, in order."""
        while True:
            ranges = await self.subscriber.next_batch()
            for fetched in ranges:
                if fetched.partition not in self.offsets.places:
                    raise Interrupted(describe_changed_partitions(fetched.topic))
            parsing = asyncio.wrap_future(_PARSER_THREADS.submit(self.parse, ranges))
            await self._parsing.put((ranges, parsing))

    async def _commit_batches(self) -> None:
        """Commit the queued batches in order, and wake the supervising loop after each one."""
        while True:
            await self._commit_batch(*await self._parsing.get())
            self._batch_finished.set()

    async def _commit_batch(self, ranges: _Ranges, parsing: asyncio.Future[list[Parsed]]) -> None:
        """Verify and store one batch. Drop it if a rebalance has given its partitions away."""
        await self._claim_partitions()
        await self.losses.check_before_commit(ranges)
        parsed = await parsing
        await self.prepare(ranges, parsed)
        try:
            await self.store.run(self.commit, ranges, parsed)
        except Fenced:
            if ranges[0].lease is self.subscriber.lease:
                raise
            logs.info("batch.dropped", "a rebalance interrupted a batch, which will be read again")
            return
        self.losses.record_commit(ranges)
        self._committed_offsets |= {fetched.partition: fetched.end for fetched in ranges}
        self.metrics.records.inc(sum(len(fetched.records) for fetched in ranges))

    async def _claim_partitions(self) -> None:
        """Record a new lease in the store, so that earlier owners can no longer commit."""
        async with self._claim_lock:
            lease = self.subscriber.lease
            if lease is NO_LEASE or lease is self._claimed_lease:
                return
            await self.store.run(self.offsets.claim, lease)
            self._claimed_lease = lease
            names = sorted(f"{topic}/{number}" for topic, number in lease.partitions)
            message = f"reading {plural(len(names), 'partition')}"
            logs.info("partitions.assigned", message, partitions=names)

    async def _commit_to_group(self) -> bool:
        """Copy the store's offsets and progress to the group. Return whether it is up to date.

        Kafka's lag tools show those offsets, and the progress lets a later worker see a rollback.
        """
        progress = self.store.progress
        state = (self.subscriber.lease, self.subscriber.stored_offsets, progress)
        if state != self._last_group_commit:
            metadata = progress.to_commit_metadata() if progress else ""
            if not await self.subscriber.commit_to_group(metadata):
                return False
            self._last_group_commit = state
        return True

    async def _commit_to_group_regularly(self) -> None:
        while True:
            await asyncio.sleep(_GROUP_COMMIT_SECONDS)
            await self._commit_to_group()

    async def _commit_to_group_before_exit(self) -> None:
        """Make a last commit to the group, and log a warning if it fails until the timeout."""
        deadline = time.monotonic() + self.cluster.kafka.timeout
        while not await self._commit_to_group():
            if time.monotonic() > deadline:
                logs.warning("kafka.failed", _GROUP_COMMIT_FAILED)
                return
            await asyncio.sleep(_SHORTEST_CYCLE_SECONDS)

    async def _supervise(self, backoff: Backoff) -> None:
        """Watch offsets, process stored records and update the metrics. Return when idle."""
        ends: Offsets = {}
        next_loss_check = time.monotonic() + _LOSS_CHECK_SECONDS
        while True:
            self._batch_finished.clear()
            await self._claim_partitions()
            stored = await self._read_stored_offsets()
            previous_ends = ends
            ends = await self.cluster.end_offsets()
            has_shrunk = not has_reached(ends, stored) or not has_reached(ends, previous_ends)
            if has_shrunk or time.monotonic() > next_loss_check:
                await self.losses.reconnect_on_loss(compare_records=has_shrunk)
                next_loss_check = time.monotonic() + _LOSS_CHECK_SECONDS
            self.metrics.set_lag(stored, ends)
            await self.process_stored(stored, ends)
            self.metrics.store_summary = await self.store.run(summarize_store)
            if self.subscriber.lease is not NO_LEASE:
                backoff.record_success()
                if self.until_idle and self._is_idle(stored, ends):
                    return
            waited_seconds = await self._wait_for_batch()
            self._track_stall(stored, ends, waited_seconds)

    def _is_idle(self, stored: Offsets, ends: Offsets) -> bool:
        """Return whether every record is stored, no run is queued and every event is sent."""
        summary = self.metrics.store_summary
        return has_reached(stored, ends) and not summary.queued_runs and not summary.unsent_events

    async def _wait_for_batch(self) -> float:
        """Wait until a batch is finished or the cycle's time is up. Return the seconds waited."""
        started = time.monotonic()
        longest = _LONGEST_CYCLE_UNTIL_IDLE_SECONDS if self.until_idle else _LONGEST_CYCLE_SECONDS
        await asyncio.sleep(_SHORTEST_CYCLE_SECONDS)
        with suppress(TimeoutError):
            async with asyncio.timeout(longest):
                await self._batch_finished.wait()
        return time.monotonic() - started

    def _track_stall(self, stored: Offsets, ends: Offsets, waited_seconds: float) -> None:
        """Add up the time that our partitions lag with no batch arriving, and warn if it is long.

        Only waiting counts, so the time that a run takes is never reported as a stall.
        """
        our_partitions = self.subscriber.lease.partitions & stored.keys()
        lag = sum(max(0, ends[partition] - stored[partition]) for partition in our_partitions)
        if not lag or self._batch_finished.is_set():
            self.metrics.stalled_seconds = 0
            self._next_stall_warning = self.cluster.kafka.timeout
            return
        self.metrics.stalled_seconds += waited_seconds
        if self.metrics.stalled_seconds > self._next_stall_warning:
            self._next_stall_warning += REMINDER_SECONDS
            logs.warning("intake.stalled", _describe_stall(int(self.metrics.stalled_seconds), lag))

    async def _read_stored_offsets(self) -> Offsets:
        """Read the store's offsets, and raise if they have gone back or the service must halt.

        Offsets can be lost without any event, such as those of a batch of repeated refusals.
        """
        seen_earlier = [*self.subscriber.stored_offsets.items(), *self._committed_offsets.items()]
        stored = await self.store.run(self.offsets.read)
        for partition, offset in seen_earlier:
            if stored[partition] < offset:
                place = self.offsets.places[partition]
                raise Interrupted(describe_lost_offsets(place, stored[partition]))
        self.subscriber.stored_offsets = stored
        await self.store.run(rollbacks.halt_if_imports_were_lost)
        return stored


_GROUP_COMMIT_FAILED = Diagnostic(
    "group_commit_failed",
    "the store's progress could not be committed to the consumer group",
    "Everything is stored and sent, but a later rollback of the store might go unnoticed.",
    hint="check the brokers with `wesm-kafka doctor`, then run the service again",
)


def _describe_stall(seconds: int, lag: int) -> Diagnostic:
    return Diagnostic(
        "intake_stalled",
        f"no record has arrived for {seconds} s, with a lag of {plural(lag, 'offset')}",
        "Runs that need those records are waiting.",
        hint="if the log has `kafka.throttled`, raise this client's quota; otherwise look for a"
        " publisher with an open transaction, or for slow tiered storage",
        values={"seconds": seconds, "lag": lag},
    )


def has_reached(offsets: Offsets, targets: Offsets) -> bool:
    """Return whether each offset is at or past its partition's target, if it has one."""
    return all(offset >= targets.get(partition, 0) for partition, offset in offsets.items())


def log_refusals(refusals: Sequence[Refusal]) -> None:
    """Log the first refusals of a batch one by one, and then the number of the others."""
    for refusal in refusals[:_MAX_REFUSALS_LOGGED]:
        origin = refusal.origin
        problem = refusal.problem.located(str(origin))
        logs.warning("record.refused", problem, place=origin.place, offset=origin.offset)
    unlogged = len(refusals) - _MAX_REFUSALS_LOGGED
    if unlogged > 0:
        summary = Diagnostic(
            "more_records_refused",
            f"refused {plural(unlogged, 'more record')} in the same batch",
            hint="run `wesm-ledger refusals` to list them",
            values={"count": unlogged},
        )
        logs.warning("record.refused", summary)
