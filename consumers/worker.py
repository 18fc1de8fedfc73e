"""`wesm-kafka run`: takes in the inbound topics, performs the runs, and publishes."""

import time
from collections.abc import Sequence
from itertools import chain
from typing import Any, cast

from consumers import rewinds, stops
from consumers.cluster import Offsets
from consumers.feed import Fetch
from consumers.logs import say
from consumers.monitor import Standing
from consumers.pipeline import Pipeline, reached, report
from consumers.records import records_of
from consumers.relay import Relay
from consumers.request_offsets import cut_of
from ledger import runner
from ledger.errors import LedgerError
from ledger.messages import codec, inbound
from ledger.messages.codec import TOPICS, Topic
from ledger.messages.facts import SettlementRequested
from ledger.messages.inbound import Message
from ledger.messages.origin import Refusal
from ledger.settlement.facts import corrections, intake, ranges
from ledger.store import receipts
from ledger.store.log import Log

Checked = list[Message | Refusal]
_NOTICE_SECONDS = (
    10  # for which notices may wait during a backlog, since each look reads whole days
)
_PROSE = ("name", "reason", "by")


class Worker(Pipeline):
    READS, WRITES, COMPRESSION = (
        TOPICS,
        ("ledger", "rejected"),
        "gzip",
    )  # every Kafka client can read gzip

    _goal: Offsets | None = None  # held runs wait for these offsets, since a live feed never ends
    _retried = -1  # the last receipt that held runs have been tried against
    _rested = 0.0
    _unexamined: ranges.Ranges  # receipts that have yet to be looked at for notices
    _examined = 0.0

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._unexamined = []

    @staticmethod
    def adopt(log: Log) -> None:
        if log.is_mirror:
            raise LedgerError(
                f"{log.db.name} is a mirror, which only follows; give `run` another --db"
            )

    async def begin(self) -> None:
        await Relay(self.cluster, self.store, self.offsets).warn_if_behind()

    async def prepare(self, fetches: Sequence[Fetch], checked: Checked) -> None:
        await self.store(_refuse_what_cannot_be_stored, checked)
        start = 0
        for fetch in fetches:
            if self._topic_of(fetch) == "runs" and fetch.records:
                await self._cut(fetch, checked[start : start + len(fetch.records)])
            start += len(fetch.records)

    def _topic_of(self, fetch: Fetch) -> Topic:
        return cast(Topic, fetch.topic.removeprefix(self.cluster.kafka.prefix))

    def check(self, fetches: Sequence[Fetch]) -> Checked:
        each = (
            records_of(s.records, self.offsets[s.partition], self._topic_of(s)) for s in fetches
        )
        return inbound.parse(list(chain.from_iterable(each)))

    async def _cut(self, fetch: Fetch, checked: Checked) -> None:
        ends = await self.cluster.full_ends(list(self.offsets))
        await stops.watch(
            self.cluster, self.store, self.offsets
        )  # a quiet partition may have been cut short
        retired = await self.store(self.offsets.retired)
        for record, message in zip(fetch.records, checked, strict=True):
            if isinstance(message, Message) and isinstance(message.fact, SettlementRequested):
                cut = await cut_of(self.cluster, record, ends)
                message.cut = retired | {
                    self.offsets[each]: offset for each, offset in cut.items() if offset
                }

    def commit(self, log: Log, fetches: Sequence[Fetch], prepared: Checked) -> None:
        with self.offsets.committing(log, fetches) as marks:
            new: Checked = []
            start = 0
            for fetch in fetches:
                mark, stop = marks[self.offsets[fetch.partition]], start + len(fetch.records)
                stale = (
                    sum(record.offset < mark for record in fetch.records)
                    if mark > fetch.start
                    else 0
                )
                new += prepared[start + stale : stop]
                start = stop
            taken = intake.ingest(log, new)
        report(taken.refusals)
        if taken.messages:
            self._unexamined = ranges.joined(
                [*self._unexamined, (taken.first_receipt, taken.last_receipt)]
            )
        if new:
            counts = {"messages": taken.messages, "rows": taken.rows, "repeats": taken.repeats}
            say(
                "info",
                "batch.committed",
                f"took {taken.messages:,} messages with {taken.rows:,} rows",
                **counts,
            )

    async def settle(self, ends: Offsets, stored: Offsets) -> None:
        # One worker is enough to retry and to publish. Two, during a rebalance, only repeat each other.
        leads = self.cluster.partitions("runs")[0] in self.feed.lease.partitions
        self._goal = self._goal or ends
        if self.until_idle:
            retry = reached(stored, ends)
        else:
            retry = leads and reached(stored, self._goal) and time.monotonic() > self._rested
        if self._unexamined and (
            reached(stored, ends) or time.monotonic() > self._examined + _NOTICE_SECONDS
        ):
            await self.store(self._give_notices)
        await self.store(self._advance, False)
        if retry:
            await self.store(self._retry)
            self._goal = None
        if leads:
            await Relay(self.cluster, self.store, self.offsets).flush()

    def _give_notices(self, log: Log) -> None:
        found = [notice for each in self._unexamined for notice in corrections.notices(log, *each)]
        self._unexamined, self._examined = [], time.monotonic()
        for notice in found:
            say(
                "warning",
                "correction.noticed",
                notice.text,
                kind=notice.kind,
                periods=notice.periods,
            )
            self.monitor.notices.labels(notice.kind).inc()

    def _advance(self, log: Log, retry: bool) -> None:
        rewinds.check(log)
        for outcome in runner.process_requests(log, retry=retry):
            run = {"period": outcome.request.period, "run": outcome.request.run}
            say(
                "info" if outcome.state == "done" else "warning",
                f"run.{outcome.state}",
                outcome,
                **run,
            )
            for finding in outcome.findings:
                say("warning", "run.finding", finding, period=finding.period, check=finding.check)
                self.monitor.findings.labels(finding.check).inc()

    def _retry(self, log: Log) -> None:
        received, began = log.version(receipts.STREAM), time.monotonic()
        if received != self._retried and not Standing.of(log).waiting:
            self._advance(log, True)
            # A held national month must not take more than a fifth of the time from intake.
            self._retried, self._rested = (
                received,
                time.monotonic() + 4 * (time.monotonic() - began),
            )


def _refuse_what_cannot_be_stored(log: Log, checked: Checked) -> None:
    """In a database that is not in UTF-8. Rows and prose are stored as bytes, but ids also as text."""
    if log.db.holds_any_text:
        return
    for index, message in enumerate(checked):
        if isinstance(message, Message):
            fields = codec.to_builtins(message.fact) if message.fact else {}
            ids = [
                message.source,
                message.id,
                *(v for name, v in fields.items() if name not in _PROSE),
            ]
            if not (text := codec.encode(ids).decode()).isascii() and (
                reason := log.db.refusal_of(text)
            ):
                checked[index] = inbound.refusal_of(message.record, reason)
