"""`wesm-kafka run`: ingests the inbound topics, performs the runs and publishes the results."""

import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, cast

from consumers import logs
from consumers.intake.cuts import find_cut
from consumers.intake.outcomes import OutcomeReporter
from consumers.intake.pipeline import Pipeline, has_reached, log_refusals
from consumers.kafka.protocol import Offsets
from consumers.kafka.records import to_ledger_records
from consumers.kafka.subscriber import FetchedRange
from consumers.outbound.relay import Relay
from consumers.recovery import rollbacks
from ledger import runner
from ledger.diagnostics import Diagnostic, plural
from ledger.errors import LedgerError
from ledger.messages import codec, inbound
from ledger.messages.codec import TOPICS, Topic
from ledger.messages.facts import SequencedFact
from ledger.messages.inbound import Message
from ledger.messages.origin import Refusal
from ledger.settlement.facts import acceptance_queue, corrections, cuts, intake
from ledger.settlement.facts import ranges as receipt_ranges
from ledger.store import receipts
from ledger.store.backup import ORIGINAL_GROUP_KEY
from ledger.store.log import Log

_Results = list[Message | Refusal]
# During a backlog, notices are looked for only this often, since each search reads whole days.
_NOTICE_INTERVAL_SECONDS = 10
# Retrying held runs may take at most a fifth of the time away from intake.
_REST_PER_RETRY_SECOND = 4
_FREE_TEXT_FIELDS = ("name", "reason", "by")


class Worker(Pipeline[Message | Refusal]):
    """Stores inbound messages, performs the runs that they request, and relays the outboxes."""

    READS = TOPICS
    WRITES = ("ledger", "rejected")
    # Every Kafka client can read gzip.
    DEFAULT_COMPRESSION = "gzip"

    def __init__(self, *arguments: Any, **options: Any) -> None:
        """Add the relay of published events, and the timers for retries and notices."""
        super().__init__(*arguments, **options)
        self._relay = Relay(self.cluster, self.store, self.losses)
        self._outcomes = OutcomeReporter(self.cluster, self.store)
        # Held runs are retried when intake reaches these offsets, since a live feed has no end.
        self._retry_at_offsets: Offsets | None = None
        self._next_retry_time = 0.0
        self._last_retried_receipt = -1
        self._receipts_to_examine: receipt_ranges.Ranges = []
        self._next_notice_time = 0.0

    @staticmethod
    def adopt_store(log: Log) -> None:
        if log.is_mirror:
            raise LedgerError(
                Diagnostic(
                    "store_is_mirror",
                    f"{log.db.name} is a mirror, and cannot perform runs",
                    hint="use `wesm-kafka follow` for this store, or give `run` another --db",
                )
            )

    async def inspect_topics(self) -> None:
        """Compare the store with what was published and, after a restore, with its original."""
        is_behind_topic = await self._relay.warn_if_store_is_behind()
        original_id = await self.store.run(Log.meta, ORIGINAL_GROUP_KEY)
        if not original_id:
            return
        original_group = self.cluster.kafka.group_prefix + original_id
        partitions = list(self.offsets.places)
        commit_metadata = await self.cluster.fetch_commit_metadata(original_group, partitions)
        # A store that is behind repeats published runs, and halts if their statements differ.
        compare = partial(rollbacks.compare_with_original_group, should_halt=not is_behind_topic)
        await self.store.run(compare, commit_metadata)
        await self.store.run(rollbacks.halt_if_imports_were_lost)

    def parse(self, ranges: Sequence[FetchedRange]) -> _Results:
        """Check the fetched records, and return a message or a refusal for each."""
        records = []
        for fetched in ranges:
            place = self.offsets.places[fetched.partition]
            records += to_ledger_records(fetched.records, place, self._short_topic_name(fetched))
        return inbound.parse(records)

    def _short_topic_name(self, fetched: FetchedRange) -> Topic:
        return cast(Topic, fetched.topic.removeprefix(self.cluster.kafka.prefix))

    async def prepare(self, ranges: Sequence[FetchedRange], parsed: _Results) -> None:
        """Refuse the messages that the database cannot hold, and give each request its cut."""
        await self.store.run(_refuse_unstorable_messages, parsed)
        for fetched, results in _split_by_range(ranges, parsed):
            if results and self._short_topic_name(fetched) == "runs":
                await self._attach_cuts(fetched, results)

    async def _attach_cuts(self, fetched: FetchedRange, results: _Results) -> None:
        """Give each request, acceptance and approval the offsets up to which it must wait."""
        places = self.offsets.places
        ends = await self.cluster.acknowledged_end_offsets(list(places))
        # A partition that receives no records may have been truncated without anyone noticing.
        await self.losses.reconnect_on_loss()
        # Everything on a retired partition came before any new request.
        retired = await self.store.run(self.offsets.read_retired)
        for record, message in zip(fetched.records, results, strict=True):
            if isinstance(message, Message) and isinstance(message.fact, SequencedFact):
                cut = await find_cut(self.cluster, record, ends)
                by_place = {places[partition]: end for partition, end in cut.items() if end}
                message.cut = retired | by_place

    def commit(self, log: Log, ranges: Sequence[FetchedRange], parsed: _Results) -> None:
        """Ingest the records of a batch that are not stored yet, together with its offsets."""
        with self.offsets.committing(log, ranges) as stored:
            new: _Results = []
            new_records = []
            for fetched, results in _split_by_range(ranges, parsed):
                stored_count = _count_records_before(fetched, stored[fetched.partition])
                new += results[stored_count:]
                new_records += fetched.records[stored_count:]
            ingested = intake.ingest(log, new)
        self._outcomes.add_committed(new_records, new, ingested.refusals)
        log_refusals(ingested.refusals)
        if ingested.messages:
            new_receipts = (ingested.first_receipt, ingested.last_receipt)
            self._receipts_to_examine = receipt_ranges.joined(
                [*self._receipts_to_examine, new_receipts]
            )
        if new:
            logs.info(
                "batch.committed",
                f"stored {plural(ingested.messages, 'message')}"
                f" with {plural(ingested.rows, 'row')}",
                messages=ingested.messages,
                rows=ingested.rows,
                repeats=ingested.repeats,
            )

    async def process_stored(self, stored: Offsets, ends: Offsets) -> None:
        """Log notices, perform the runs that can start, retry held ones, and publish."""
        is_caught_up = has_reached(stored, ends)
        # One worker is enough to retry and publish. Two, in a rebalance, only repeat each other.
        is_leader = self.cluster.partitions("runs")[0] in self.subscriber.lease.partitions
        self._retry_at_offsets = self._retry_at_offsets or ends
        if self.until_idle:
            should_retry = is_caught_up
        else:
            has_rested = time.monotonic() > self._next_retry_time
            should_retry = is_leader and has_rested and has_reached(stored, self._retry_at_offsets)

        notices_are_due = is_caught_up or time.monotonic() > self._next_notice_time
        if self._receipts_to_examine and notices_are_due:
            await self.store.run(self._log_correction_notices)
        await self.store.run(self._perform_runs)
        if should_retry:
            await self.store.run(self._retry_held_runs)
            self._retry_at_offsets = None
        if is_leader:
            await self._relay.publish_unsent()
        # A later message may release a held run, so the leader reports a hold only after a retry.
        await self._outcomes.publish_decided(include_held=should_retry or not is_leader)

    def _log_correction_notices(self, log: Log) -> None:
        """Warn of each newly stored correction that may not do what its sender meant."""
        notices: list[Diagnostic] = []
        for first_receipt, last_receipt in self._receipts_to_examine:
            notices += corrections.notices(log, first_receipt, last_receipt)
        self._receipts_to_examine = []
        self._next_notice_time = time.monotonic() + _NOTICE_INTERVAL_SECONDS
        for notice in notices:
            periods = corrections.periods_of(notice)
            logs.warning("correction.noticed", notice, kind=notice.code, periods=periods)
            self.metrics.notices.labels(notice.code).inc()

    def _perform_runs(self, log: Log, *, retry_held: bool = False) -> None:
        """Perform every queued run whose inputs have arrived, and log the outcomes and findings."""
        rollbacks.halt_if_imports_were_lost(log)
        decision_count = acceptance_queue.count_decisions(log)
        outcomes = runner.process_requests(log, retry=retry_held)
        log_refusals(list(acceptance_queue.find_refusals_after(log, decision_count).values()))
        for outcome in outcomes:
            log_event = logs.info if outcome.state == "done" else logs.warning
            log_event(
                f"run.{outcome.state}",
                str(outcome),
                period=outcome.request.period,
                run=outcome.request.run,
                codes=[diagnostic.code for diagnostic in outcome.diagnostics],
            )
            for finding in outcome.findings:
                check = finding.check
                logs.warning(
                    "run.finding",
                    str(finding),
                    period=finding.period,
                    check=check,
                    finding=finding.id,
                    accepted=finding.accepted,
                )
                self.metrics.findings.labels(check).inc()

    def _retry_held_runs(self, log: Log) -> None:
        """Try the held runs again, if new messages have arrived and none still waits its turn."""
        started = time.monotonic()
        last_receipt = log.version(receipts.STREAM)
        if last_receipt == self._last_retried_receipt or cuts.list_waiting(log):
            return
        self._perform_runs(log, retry_held=True)
        self._last_retried_receipt = last_receipt
        finished = time.monotonic()
        self._next_retry_time = finished + _REST_PER_RETRY_SECOND * (finished - started)


def _split_by_range(
    ranges: Sequence[FetchedRange], parsed: _Results
) -> Iterator[tuple[FetchedRange, _Results]]:
    """Pair each range with its slice of `parsed`, which has one result for each record."""
    start = 0
    for fetched in ranges:
        end = start + len(fetched.records)
        yield fetched, parsed[start:end]
        start = end


def _count_records_before(fetched: FetchedRange, offset: int) -> int:
    if offset <= fetched.start:
        return 0
    return sum(1 for record in fetched.records if record.offset < offset)


def _refuse_unstorable_messages(log: Log, parsed: _Results) -> None:
    """Replace with a refusal each message whose ids the database's encoding cannot represent.

    Rows and free text are stored only as bytes, but ids are also stored as text.
    """
    if log.db.holds_any_text:
        return
    for index, message in enumerate(parsed):
        if isinstance(message, Refusal):
            continue
        fields = codec.to_builtins(message.fact) if message.fact else {}
        ids = [message.source, message.id]
        ids += [value for name, value in fields.items() if name not in _FREE_TEXT_FIELDS]
        text = codec.encode(ids).decode()
        if not text.isascii() and (problem := log.db.check_storable(text)):
            parsed[index] = inbound.refusal_of(message.record, problem)
