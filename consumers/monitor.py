"""Liveness, readiness and Prometheus metrics over HTTP."""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Gauge,
    generate_latest,
)

from consumers import rewinds
from consumers.cluster import Offsets
from ledger.domain.run_queue import RunQueue
from ledger.errors import LedgerError
from ledger.settlement.allocation import outbox as allocations
from ledger.settlement.books import outbox
from ledger.settlement.facts import refusals
from ledger.store import receipts
from ledger.store.log import Log, LogEntry
from ledger.store.mapper import recorded_at
from ledger.store.repository import Aggregates


class Standing(NamedTuple):
    """What the store holds, whichever worker put it there."""

    refusals: int = 0
    rewinds: int = 0
    waiting: int = 0
    oldest_waiting: datetime | None = None
    held: int = 0
    in_review: int = 0
    unsent: int = 0
    oldest_unsent: datetime | None = None

    @staticmethod
    def of(log: Log) -> "Standing":
        standing = Standing(log.version(refusals.STREAM), rewinds.count(log))
        if log.is_mirror:
            return standing
        runs = Aggregates(log).get(RunQueue).state.open
        waiting = [receipt for receipt, run in runs.items() if not run.reasons]
        asked = log.after_version(receipts.STREAM, min(waiting) - 1, 1) if waiting else []
        serial, number, issue = (
            outbox.acknowledged(log, name) for name in ("ledger", "rejected", "allocations")
        )
        next_up = [
            *(row for _, row in log.published(serial, 1)),
            *refusals.refusals_after(log, number, 1),
        ]
        next_up += filter(None, [allocations.next_after(log, issue)])
        unsent = log.last_serial() - serial + allocations.last_serial(log) - issue
        return standing._replace(
            waiting=len(waiting),
            oldest_waiting=_earliest(asked),
            held=len(runs) - len(waiting),
            in_review=sum(bool(run.digest) for run in runs.values()),
            unsent=unsent + max(0, standing.refusals - number),
            oldest_unsent=_earliest(next_up),
        )


def _earliest(rows: Iterable[LogEntry]) -> datetime | None:
    return min((recorded_at(row.state) for row in rows), default=None)


def _age(moment: datetime | None) -> float:
    return max(0, (datetime.now(UTC) - moment).total_seconds()) if moment else 0


class Monitor:
    def __init__(self, obstacle: Callable[[], str]) -> None:
        """`obstacle` says what keeps the service from being ready, if anything."""
        self._obstacle = obstacle
        self._registry = registry = CollectorRegistry()
        self.standing = Standing()
        self.records = Counter(
            "wesm_records", "Records that this worker committed.", registry=registry
        )
        self.notices = Counter(
            "wesm_notices", "Notices about corrections.", ["kind"], registry=registry
        )
        self.findings = Counter(
            "wesm_findings", "Findings of this worker's runs.", ["check"], registry=registry
        )
        self._lag = Gauge(
            "wesm_lag_records", "Offsets not yet stored.", ["topic", "partition"], registry=registry
        )
        gauges: list[tuple[str, str, Callable[[], float]]] = [
            ("ready", "1 if this worker is ready.", lambda: not obstacle()),
            ("refusals", "Records refused so far.", lambda: self.standing.refusals),
            ("held_runs", "Runs that lack an input or an approval.", lambda: self.standing.held),
            (
                "runs_in_review",
                "Held runs that wait for an approval.",
                lambda: self.standing.in_review,
            ),
            (
                "queued_runs",
                "Runs that wait for records before their request.",
                lambda: self.standing.waiting,
            ),
            (
                "queued_run_age_seconds",
                "The age of the oldest queued run.",
                lambda: _age(self.standing.oldest_waiting),
            ),
            (
                "store_rewinds",
                "Times that the store has gone back in time.",
                lambda: self.standing.rewinds,
            ),
            (
                "outbox_events",
                "Events not yet acknowledged by Kafka.",
                lambda: self.standing.unsent,
            ),
            (
                "outbox_age_seconds",
                "The age of the oldest of those.",
                lambda: _age(self.standing.oldest_unsent),
            ),
        ]
        for name, about, read in gauges:
            Gauge(f"wesm_{name}", about, registry=registry).set_function(read)

    def note_lag(self, stored: Offsets, ends: Offsets) -> None:
        for partition, offset in stored.items():
            self._lag.labels(*partition).set(max(0, ends[partition] - offset))

    async def listen(self, host: str, port: int) -> asyncio.Server:
        try:
            return await asyncio.start_server(self._answer, host, port, limit=2**14)
        except OSError as error:
            raise LedgerError(
                f"cannot listen on {host}:{port} ({error.strerror}); change --monitor"
            ) from None

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with suppress(OSError, EOFError, IndexError, asyncio.LimitOverrunError):
                request = await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), 5)
                status, kind, body = self._page(request.split()[1].partition(b"?")[0])
                head = f"HTTP/1.0 {status}\r\nContent-Type: {kind}\r\nContent-Length: {len(body)}\r\n\r\n"
                writer.write(head.encode() + body)
        finally:
            writer.close()

    def _page(self, path: bytes) -> tuple[str, str, bytes]:
        if path == b"/metrics":
            return "200 OK", CONTENT_TYPE_LATEST, generate_latest(self._registry)
        if path == b"/readyz" and (obstacle := self._obstacle()):
            return "503 Service Unavailable", "text/plain", f"{obstacle}\n".encode()
        if path in (b"/healthz", b"/readyz"):
            return "200 OK", "text/plain", b"ok\n"
        return "404 Not Found", "text/plain", b"try /healthz, /readyz or /metrics\n"
