"""Liveness, readiness and Prometheus metrics over HTTP."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Counter, Gauge, generate_latest

from consumers.cluster import Offsets
from ledger.domain.run_queue import RunQueue
from ledger.errors import LedgerError
from ledger.settlement.books import outbox
from ledger.settlement.facts import refusals
from ledger.store import receipts
from ledger.store.log import Log
from ledger.store.mapper import recorded_at
from ledger.store.repository import Aggregates


class Standing(NamedTuple):
    """What the store holds, whichever worker put it there."""

    receipts: int
    refusals: int
    waiting: int
    held: int
    unsent: int
    oldest_unsent: datetime | None

    @staticmethod
    def of(log: Log) -> "Standing":
        received, refused = log.version(receipts.STREAM), log.version(refusals.STREAM)
        if log.is_mirror:
            return Standing(received, refused, 0, 0, 0, None)
        runs = Aggregates(log).get(RunQueue).state.open.values()
        held = sum(bool(run.reasons) for run in runs)
        serial, number = outbox.acknowledged(log, "ledger"), outbox.acknowledged(log, "rejected")
        next_up = [*(row for _, row in log.published(serial, 1)), *refusals.refused(log, number, 1)]
        oldest = min((recorded_at(row.state) for row in next_up), default=None)
        unsent = log.last_serial() - serial + max(0, refused - number)
        return Standing(received, refused, len(runs) - held, held, unsent, oldest)


class Monitor:
    def __init__(self, obstacle: Callable[[], str]) -> None:
        """`obstacle` says what keeps the service from being ready, if anything."""
        self._obstacle = obstacle
        self._registry = registry = CollectorRegistry()
        self.standing = Standing(0, 0, 0, 0, 0, None)
        self.records = Counter("wesm_records", "Records that this worker committed.", registry=registry)
        self._lag = Gauge(
            "wesm_lag_records", "Offsets not yet stored.", ["topic", "partition"], registry=registry
        )
        gauges: list[tuple[str, str, Callable[[], float]]] = [
            ("ready", "1 if this worker is ready.", lambda: not obstacle()),
            ("refusals", "Records refused so far.", lambda: self.standing.refusals),
            ("held_runs", "Runs that lack an input.", lambda: self.standing.held),
            ("outbox_events", "Events not yet acknowledged by Kafka.", lambda: self.standing.unsent),
            ("outbox_age_seconds", "The age of the oldest of those.", self._age),
        ]
        for name, about, read in gauges:
            Gauge(f"wesm_{name}", about, registry=registry).set_function(read)

    def _age(self) -> float:
        oldest = self.standing.oldest_unsent
        return max(0, (datetime.now(UTC) - oldest).total_seconds()) if oldest else 0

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
