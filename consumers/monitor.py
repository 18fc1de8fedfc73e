"""What the service reports about itself: Prometheus metrics, and the state of the store."""

from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import NamedTuple

from prometheus_client import CollectorRegistry, Counter, Gauge

from consumers.kafka.protocol import Offsets
from consumers.recovery import rollbacks
from ledger.domain.run_queue import RunQueue
from ledger.settlement.allocation import outbox as allocations
from ledger.settlement.books import outbox
from ledger.settlement.facts import refusals
from ledger.store import receipts
from ledger.store.log import Log, LogEntry
from ledger.store.mapper import recorded_at
from ledger.store.repository import Aggregates


class StoreSummary(NamedTuple):
    """Counts of what is in the store, whichever worker put it there.

    A queued run waits for records that were published before its request. A held run lacks an
    input or an approval.
    """

    refusals: int = 0
    rollbacks: int = 0
    queued_runs: int = 0
    oldest_queued_at: datetime | None = None
    held_runs: int = 0
    runs_in_review: int = 0
    unsent_events: int = 0
    oldest_unsent_at: datetime | None = None


def summarize_store(log: Log) -> StoreSummary:
    """Count the store's refusals, rollbacks, open runs and unsent events."""
    summary = StoreSummary(
        refusals=log.version(refusals.STREAM), rollbacks=rollbacks.count_rollbacks(log)
    )
    if log.is_mirror:
        return summary
    open_runs = Aggregates(log).get(RunQueue).state.open
    queued_receipts = [receipt for receipt, run in open_runs.items() if not run.is_held]
    oldest_request = []
    if queued_receipts:
        oldest_request = log.after_version(receipts.STREAM, min(queued_receipts) - 1, 1)
    unsent_count, next_unsent = _inspect_outboxes(log)
    return summary._replace(
        queued_runs=len(queued_receipts),
        oldest_queued_at=_earliest_time(oldest_request),
        held_runs=len(open_runs) - len(queued_receipts),
        runs_in_review=sum(1 for run in open_runs.values() if run.digest),
        unsent_events=unsent_count,
        oldest_unsent_at=_earliest_time(next_unsent),
    )


def _inspect_outboxes(log: Log) -> tuple[int, list[LogEntry]]:
    """Return the number of unsent entries in all outboxes, and the next entry of each outbox."""
    sent_events = outbox.acknowledged(log, "ledger")
    sent_refusals = outbox.acknowledged(log, "rejected")
    sent_allocations = outbox.acknowledged(log, "allocations")

    unsent_count = log.last_serial() - sent_events
    unsent_count += log.version(refusals.STREAM) - sent_refusals
    unsent_count += allocations.last_serial(log) - sent_allocations

    next_entries = [entry for _, entry in log.published(sent_events, 1)]
    next_entries += refusals.refusals_after(log, sent_refusals, 1)
    if allocation := allocations.next_after(log, sent_allocations):
        next_entries.append(allocation)
    return unsent_count, next_entries


def _earliest_time(entries: Iterable[LogEntry]) -> datetime | None:
    return min((recorded_at(entry.state) for entry in entries), default=None)


def _seconds_since(moment: datetime | None) -> float:
    if moment is None:
        return 0
    return max(0, (datetime.now(UTC) - moment).total_seconds())


class Metrics:
    """The Prometheus metrics of one worker.

    Attributes:
        store_summary: The latest summary of the store, from which most gauges are read.
        stalled_seconds: How long this worker has waited for records that Kafka has and not sent.
    """

    def __init__(self, is_ready: Callable[[], bool]) -> None:
        self.registry = CollectorRegistry()
        self.store_summary = StoreSummary()
        self.stalled_seconds = 0.0
        self.records = self._add_counter("records", "Records that this worker committed.")
        self.notices = self._add_counter("notices", "Notices about corrections.", "kind")
        self.findings = self._add_counter("findings", "Findings of this worker's runs.", "check")
        self.throttled_seconds = self._add_counter(
            "throttled_seconds", "Delays that brokers imposed on this worker under a quota."
        )
        self._lag = Gauge(
            "wesm_lag_records",
            "Offsets that are not yet stored.",
            ["topic", "partition"],
            registry=self.registry,
        )
        self._add_gauge("ready", "1 if this worker is ready.", is_ready)
        self._add_gauge(
            "stalled_seconds",
            "Time that this worker has lagged without receiving a record.",
            lambda: self.stalled_seconds,
        )
        self._add_store_gauges()

    def _add_counter(self, name: str, description: str, *labels: str) -> Counter:
        return Counter(f"wesm_{name}", description, labels, registry=self.registry)

    def _add_gauge(self, name: str, description: str, read_value: Callable[[], float]) -> None:
        Gauge(f"wesm_{name}", description, registry=self.registry).set_function(read_value)

    def _add_store_gauges(self) -> None:
        """Register the gauges whose values are read from `store_summary` at each scrape."""
        self._add_gauge("refusals", "Records refused so far.", lambda: self.store_summary.refusals)
        self._add_gauge(
            "held_runs",
            "Runs that lack an input or an approval.",
            lambda: self.store_summary.held_runs,
        )
        self._add_gauge(
            "runs_in_review",
            "Held runs that wait for an approval.",
            lambda: self.store_summary.runs_in_review,
        )
        self._add_gauge(
            "queued_runs",
            "Runs that wait for records published before their request.",
            lambda: self.store_summary.queued_runs,
        )
        self._add_gauge(
            "queued_run_age_seconds",
            "The age of the oldest queued run.",
            lambda: _seconds_since(self.store_summary.oldest_queued_at),
        )
        self._add_gauge(
            "store_rewinds",
            "Times that the store has lost commits.",
            lambda: self.store_summary.rollbacks,
        )
        self._add_gauge(
            "outbox_events",
            "Events that Kafka has not yet acknowledged.",
            lambda: self.store_summary.unsent_events,
        )
        self._add_gauge(
            "outbox_age_seconds",
            "The age of the oldest event that Kafka has not yet acknowledged.",
            lambda: _seconds_since(self.store_summary.oldest_unsent_at),
        )

    def set_lag(self, stored: Offsets, ends: Offsets) -> None:
        for partition, offset in stored.items():
            self._lag.labels(*partition).set(max(0, ends[partition] - offset))
