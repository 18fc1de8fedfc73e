"""Deduplicate and store messages. Kafka, files and the Python API all go through `ingest`."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.domain.acceptances import AcceptanceQueued
from ledger.domain.approvals import ApprovalQueued
from ledger.domain.run_queue import RunQueue, RunRequested
from ledger.errors import LedgerError
from ledger.messages import codec
from ledger.messages.facts import (
    Fact,
    FindingAccepted,
    MessageRetracted,
    SettlementApproved,
    SettlementRequested,
)
from ledger.messages.inbound import Message, parse, record_of, refusal_of
from ledger.messages.origin import Origin, Refusal
from ledger.messages.rows import RowKind, Rows
from ledger.rules.arrays import Ints
from ledger.settlement.facts import acceptance_queue, approval_queue
from ledger.settlement.facts.facts import fact_stream
from ledger.settlement.facts.refusals import record_refusals
from ledger.store import merging, receipts
from ledger.store.blocks import pack_rows
from ledger.store.log import Log
from ledger.store.receipts import TABLE_SOURCES, Receipt
from ledger.store.records import FactRecorded
from ledger.store.repository import Aggregates

# A message with its receipt number.
_NumberedMessage = tuple[int, Message]


@dataclass
class IngestResult:
    """The counts of new messages, their rows and duplicates in a batch, and what was refused.

    `last_receipt` is less than `first_receipt` if no message got a receipt.
    """

    messages: int = 0
    rows: int = 0
    repeats: int = 0
    refusals: list[Refusal] = field(default_factory=list)
    first_receipt: int = 1
    last_receipt: int = 0


def ingest(log: Log, batch: Sequence[Message | Refusal]) -> IngestResult:
    """Store a batch's new messages and refusals in one transaction, which joins the caller's.

    Settlement requests and acceptances are queued, and are not acted on here.
    """
    with log.transaction():
        _require_not_a_mirror(log)
        first_receipt = receipts.next_number(log)
        sorted_batch = _SortedBatch(log, batch, first_receipt)
        new_messages = sorted_batch.new_messages
        if sorted_batch.arrivals:
            receipts.add(log, first_receipt, sorted_batch.arrivals, sorted_batch.originals)
            for event in log.add([*_fact_events(new_messages), *_block_events(new_messages)]):
                merging.merge_if_due(log, event)
            _queue_requests(log, new_messages)
            _queue_acceptances(log, new_messages)
            _queue_approvals(log, new_messages)
        record_refusals(log, sorted_batch.refusals)
    return IngestResult(
        messages=len(new_messages),
        rows=sum(message.stop - message.start for _, message in new_messages),
        repeats=sorted_batch.duplicate_count,
        refusals=sorted_batch.refusals,
        first_receipt=first_receipt,
        last_receipt=first_receipt + len(sorted_batch.arrivals) - 1,
    )


def ingest_fact(log: Log, fact: Fact, source: str, id: str, place: str) -> int:
    """Store one fact that a command created, and return its receipt.

    Raise LedgerError, and store nothing, if the fact is refused.
    """
    with log.transaction():
        result = ingest(log, parse([record_of(fact.TYPE, fact, source, id, Origin(place))]))
        if result.refusals:
            raise LedgerError(result.refusals[0].problem)
    return result.last_receipt


def _require_not_a_mirror(log: Log) -> None:
    if log.is_mirror:
        problem = Diagnostic(
            "store_is_mirror",
            f"{log.db.name} is a mirror, so it cannot accept messages",
            "A mirror only copies the events that another ledger publishes.",
            "give the main ledger's store with --db",
            {"store": log.db.name},
        )
        raise LedgerError(problem)


class _SortedBatch:
    """A batch divided into new messages, duplicates and refusals.

    Attributes:
        arrivals: Every message that gets a receipt, in order: the new ones and some duplicates.
        originals: The receipt of each such duplicate, mapped to the receipt of its original.
    """

    def __init__(self, log: Log, batch: Sequence[Message | Refusal], first_receipt: int) -> None:
        """Look up which of a batch's ids the ledger already has, and classify each message."""
        self.arrivals: list[receipts.Arrival] = []
        self.originals: dict[int, int] = {}
        self.new_messages: list[_NumberedMessage] = []
        self.refusals: list[Refusal] = []
        self.duplicate_count = 0
        self._first_receipt = first_receipt
        messages = [item for item in batch if isinstance(item, Message)]
        self._known = _find_known_receipts(log, messages)
        self._changed_tables = {
            message.record.origin.place
            for message in messages
            if message.source in TABLE_SOURCES and message.id not in self._known[message.source]
        }
        for item in batch:
            if isinstance(item, Refusal):
                self.refusals.append(item)
            else:
                self._add_message(item)

    def _add_message(self, message: Message) -> None:
        """Classify a message as a duplicate, a refusal or a new message, and record it as such."""
        earlier = self._known[message.source].get(message.id)
        if earlier and earlier.digest == message.digest:
            self._add_duplicate(message, earlier)
        elif earlier:
            self.refusals.append(refusal_of(message.record, _describe_reused_id(message)))
        elif problem := self._check_retraction_topic(message.fact):
            self.refusals.append(refusal_of(message.record, problem))
        else:
            number = self._assign_receipt(message)
            self._known[message.source][message.id] = Receipt(number, message.digest, message.topic)
            self.new_messages.append((number, message))

    def _add_duplicate(self, message: Message, original: Receipt) -> None:
        """Count a duplicate, and give it a receipt if its arrival must be known later.

        A run must know whether any Kafka copy of a message came before its cut. `import --replace`
        must know all rows of a changed table, including those that an earlier file also had.
        """
        self.duplicate_count += 1
        origin = message.record.origin
        is_in_changed_table = (
            message.source in TABLE_SOURCES and origin.place in self._changed_tables
        )
        if origin.topic or is_in_changed_table:
            self.originals[self._assign_receipt(message)] = original.number

    def _assign_receipt(self, message: Message) -> int:
        """Add the message to the arrivals, and return its receipt number."""
        number = self._first_receipt + len(self.arrivals)
        self.arrivals.append(
            (message.source, message.id, message.topic, message.digest, message.record.origin)
        )
        return number

    def _check_retraction_topic(self, fact: Fact | None) -> Diagnostic | None:
        """Return a problem if the fact retracts a message that came on a different topic."""
        if not isinstance(fact, MessageRetracted):
            return None
        target = self._known[fact.source].get(fact.id)
        if target is None or target.topic == fact.topic:
            return None
        return Diagnostic(
            "retraction_on_wrong_topic",
            f"message {fact.id} came on wesm.{target.topic}, so it must be retracted there",
            hint=f"send the retraction to wesm.{target.topic}, with `topic` set to {target.topic}",
            values={"source": fact.source, "id": fact.id, "topic": target.topic},
        )


def _find_known_receipts(log: Log, messages: Sequence[Message]) -> dict[str, dict[str, Receipt]]:
    """Return, by source and id, the stored receipts of these messages and of those they retract."""
    ids_by_source: dict[str, list[str]] = defaultdict(list)
    for message in messages:
        ids_by_source[message.source].append(message.id)
        if isinstance(message.fact, MessageRetracted):
            ids_by_source[message.fact.source].append(message.fact.id)
    return receipts.find_all(log, ids_by_source)


def _describe_reused_id(message: Message) -> Diagnostic:
    return Diagnostic(
        "id_reused",
        f"source {message.source} has already used the id `{message.id}` for other data",
        hint="to correct the earlier message, send this one with a new id and a higher revision",
        values={"source": message.source, "id": message.id},
    )


def _fact_events(messages: Sequence[_NumberedMessage]) -> Iterator[tuple[str, Struct]]:
    """Yield the stream and the event for each fact, except settlement requests."""
    for number, message in messages:
        fact = message.fact
        if fact and not isinstance(fact, SettlementRequested):
            stream_key = getattr(fact, fact.STREAM_BY) if fact.STREAM_BY else ""
            event = FactRecorded(number, fact.TYPE, codec.encode(fact))
            yield fact_stream(type(fact), stream_key), event


def _queue_requests(log: Log, messages: Sequence[_NumberedMessage]) -> None:
    """Add each settlement request among the messages to the queue of runs."""
    aggregates = Aggregates(log)
    for number, message in messages:
        if isinstance(message.fact, SettlementRequested):
            origin = message.record.origin
            requested = RunRequested(
                number, message.fact, message.source, message.id, origin, message.cut
            )
            aggregates.get(RunQueue).enqueue(requested)
    aggregates.save()


def _queue_acceptances(log: Log, messages: Sequence[_NumberedMessage]) -> None:
    """Add each acceptance among the messages to those that wait for a decision."""
    acceptances = []
    for number, message in messages:
        if isinstance(message.fact, FindingAccepted):
            origin = message.record.origin
            acceptances.append(
                AcceptanceQueued(
                    number, message.fact, message.source, message.id, origin, message.cut
                )
            )
    acceptance_queue.enqueue(log, acceptances)


def _queue_approvals(log: Log, messages: Sequence[_NumberedMessage]) -> None:
    """Queue each approval from Kafka. An import needs no queue, since it stores lines in order."""
    approvals = [
        ApprovalQueued(number, message.record.origin, message.cut)
        for number, message in messages
        if isinstance(message.fact, SettlementApproved) and message.cut is not None
    ]
    approval_queue.enqueue(log, approvals)


class _MessageRows(NamedTuple):
    """The slice of a parsed table that one message brought, with its receipt and revision."""

    start: int
    stop: int
    receipt: int
    revision: int


def _block_events(messages: Sequence[_NumberedMessage]) -> Iterator[tuple[str, Struct]]:
    """Yield the stream and the block for each kind of row and trading date in the messages."""
    # Messages that were parsed together share one table of rows.
    tables_by_kind: dict[RowKind, dict[Rows, list[_MessageRows]]] = {}
    for number, message in messages:
        if message.rows is not None and message.stop > message.start:
            tables = tables_by_kind.setdefault(message.rows.kind, {})
            message_rows = _MessageRows(message.start, message.stop, number, message.revision)
            tables.setdefault(message.rows, []).append(message_rows)
    for tables in tables_by_kind.values():
        slices = [np.array(table_slices) for table_slices in tables.values()]
        rows = Rows.joined(list(map(_select_rows, tables, slices)))
        starts, stops, receipt, revision = np.concatenate(slices).T
        counts = stops - starts
        yield from pack_rows(rows, np.repeat(receipt, counts), np.repeat(revision, counts))


def _select_rows(table: Rows, slices: Ints) -> Rows:
    """Return the rows in some slices of a table. Each row of `slices` is a `_MessageRows`."""
    starts, stops, _, _ = slices.T
    counts = stops - starts
    if counts.sum() >= len(table):
        return table
    new_starts = np.cumsum(counts) - counts
    shift = np.repeat(starts - new_starts, counts)
    return table.take(np.arange(counts.sum()) + shift)
