"""Tells each publisher that asks what became of its records, on `wesm.outcomes`.

A report is made only from what the store has committed. Reports are not stored, so a worker that
dies or reconnects loses those that it has not sent. The publisher then cannot tell, and may ask
again by sending a repeat.
"""

from collections.abc import Sequence
from typing import NamedTuple
from uuid import uuid4

from aiokafka import ConsumerRecord, errors
from msgspec.structs import replace

from consumers import logs
from consumers.kafka.cluster import Cluster
from consumers.kafka.records import OutgoingRecord
from consumers.recovery.store import AsyncStore
from consumers.retry import Interrupted
from ledger.diagnostics import Diagnostic, plural
from ledger.domain.run_queue import RunEnded, RunQueue
from ledger.messages import codec, outbound
from ledger.messages.facts.requests import DecidedLaterFact
from ledger.messages.inbound import Message
from ledger.messages.origin import Refusal
from ledger.messages.outcomes import CORRELATION_HEADER, OutcomeReported, ReportedState, hash_record
from ledger.settlement.facts import acceptance_queue, refusals
from ledger.store import receipts
from ledger.store.log import Log, LogEntry
from ledger.store.repository import Aggregates

_MAX_CORRELATION_ID_BYTES = 256
_MAX_HOLD_REASONS = 20


class _Decision(NamedTuple):
    state: ReportedState
    diagnostics: list[Diagnostic]


class OutcomeReporter:
    """Collects the reports that are due, and publishes them.

    Its lists are used only in the store's thread.
    """

    def __init__(self, cluster: Cluster, store: AsyncStore) -> None:
        self._cluster = cluster
        self._store = store
        self._decided: list[OutcomeReported] = []
        # Requests and acceptances are stored first, and can still be refused when their turn comes.
        self._queued: list[OutcomeReported] = []

    def add_committed(
        self,
        records: Sequence[ConsumerRecord],
        parsed: Sequence[Message | Refusal],
        batch_refusals: Sequence[Refusal],
    ) -> None:
        """Prepare a report for each record of a committed batch that asks for one.

        `parsed` has one result for each record. `batch_refusals` has all that the commit refused,
        which includes messages that parsed well.
        """
        refusals_by_origin = {refusal.origin: refusal for refusal in batch_refusals}
        for record, result in zip(records, parsed, strict=True):
            header = dict(record.headers).get(CORRELATION_HEADER) if record.headers else None
            if not header:
                continue
            report = OutcomeReported(
                correlation_id=header[:_MAX_CORRELATION_ID_BYTES].decode(errors="replace"),
                record_hash=hash_record(record.value),
                state="accepted",
            )
            if isinstance(result, Message):
                result = refusals_by_origin.get(result.record.origin, result)
            if isinstance(result, Refusal):
                self._decided.append(_report_refusal(report, result))
            elif isinstance(result.fact, DecidedLaterFact):
                self._queued.append(replace(report, source=result.source, id=result.id))
            else:
                self._decided.append(replace(report, source=result.source, id=result.id))

    async def publish_decided(self, *, include_held: bool) -> None:
        """Publish the reports that are ready. If the topic refuses them, log that and drop them."""
        if not self._decided and not self._queued:
            return
        await self._store.run(self._decide_queued, include_held)
        reports = await self._store.run(self._take_decided)
        if not reports:
            return
        try:
            if not self._cluster.partitions("outcomes"):
                await self._cluster.open_topics(["outcomes"])
            partition = self._cluster.partitions("outcomes")[0]
            await self._cluster.publish(partition, [_encode_report(report) for report in reports])
        except (Interrupted, errors.TopicAuthorizationFailedError) as error:
            # Settlement must go on where nobody has set up this topic.
            topic = self._cluster.kafka.topic("outcomes")
            logs.warning("outcomes.dropped", _describe_dropped_reports(topic, len(reports), error))

    def _decide_queued(self, log: Log, include_held: bool) -> None:
        """Complete the report of each queued message that is decided or, if asked, is held."""
        if not self._queued:
            return
        decisions = _read_run_decisions(log) | _read_acceptance_decisions(log)
        decided = []
        still_queued = []
        for report in self._queued:
            assert report.source and report.id
            # For a repeat, this is the receipt of the original, whose decision counts.
            receipt = receipts.find(log, report.source, [report.id]).get(report.id)
            decision = decisions.get(receipt.number) if receipt else None
            if decision and (include_held or decision.state != "held"):
                decided.append(replace(report, **decision._asdict()))
            else:
                still_queued.append(report)
        self._decided += decided
        self._queued = still_queued

    def _take_decided(self, log: Log) -> list[OutcomeReported]:
        reports = self._decided
        self._decided = []
        return reports


def _report_refusal(report: OutcomeReported, refusal: Refusal) -> OutcomeReported:
    source, message_id = refusals.read_source_and_id(refusal)
    return replace(
        report, state="refused", source=source, id=message_id, diagnostics=[refusal.problem]
    )


def _read_run_decisions(log: Log) -> dict[int, _Decision]:
    """Return the state of every request that is held or has ended, by its receipt."""
    states = {
        receipt: _Decision("held", run.hold_reasons[:_MAX_HOLD_REASONS])
        for receipt, run in Aggregates(log).get(RunQueue).state.open.items()
        if run.is_held
    }
    for entry in log.stream(RunQueue.stream()):
        if isinstance(entry.body, RunEnded):
            states[entry.body.receipt] = _describe_ending(log, entry)
    return states


def _read_acceptance_decisions(log: Log) -> dict[int, _Decision]:
    """Return the decision on each acceptance of a finding that has had its turn, by its receipt."""
    decisions = {}
    for entry in log.stream(acceptance_queue.DECIDED_STREAM):
        if entry.body.refusal:
            decisions[entry.body.receipt] = _Decision("refused", [entry.body.refusal])
        else:
            decisions[entry.body.receipt] = _Decision("accepted", [])
    return decisions


def _describe_ending(log: Log, entry: LogEntry) -> _Decision:
    """Return the state that a `RunEnded` event gives its request, with the reason."""
    ending = entry.body.ending
    if ending == "done":
        return _Decision("accepted", [])
    if ending == "refused":
        # The refusal is stored in the same transaction, just before the ending.
        number = log.version(refusals.STREAM, entry.position)
        (refusal,) = refusals.refusals_after(log, number - 1, 1)
        return _Decision("refused", [refusal.body.problem])
    problem = Diagnostic(
        "request_cancelled",
        f"the request was {ending} before its run was done",
        hint="if the run is still needed, request it again with a higher revision",
        values={"ending": ending},
    )
    return _Decision("cancelled", [problem])


def _encode_report(report: OutcomeReported) -> OutgoingRecord:
    event_id = f"outcome.reported/{uuid4().hex}"
    event = {
        "specversion": "1.0",
        "id": event_id,
        "source": outbound.SOURCE,
        "type": report.TYPE,
        "datacontenttype": "application/json",
        "data": report,
    }
    # A compacted topic requires a key. A unique one keeps compaction from removing anything.
    return OutgoingRecord(event_id.encode(), codec.encode(event))


def _describe_dropped_reports(topic: str, count: int, error: Exception) -> Diagnostic:
    return Diagnostic(
        "outcomes_not_published",
        f"could not publish {plural(count, 'outcome')} on topic {topic}",
        f"The records are stored, but their publishers cannot tell. The cause is: {error}",
        hint=f"create {topic}, and allow the service's user to write to it",
        values={"topic": topic, "count": count},
    )
