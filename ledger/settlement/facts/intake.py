"""The one place where a message is deduplicated and committed, whether from Kafka, a file or Python."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec import Struct

from ledger.domain.run_queue import RunQueue, RunRequested
from ledger.errors import LedgerError
from ledger.messages import codec
from ledger.messages.facts import Fact, MessageRetracted, SettlementRequested
from ledger.messages.inbound import Message, parse, record_of, refusal_of
from ledger.messages.origin import Origin, Refusal
from ledger.messages.rows import RowKind, Rows
from ledger.settlement.facts.refusals import record_refusals
from ledger.settlement.facts.streams import fact_stream
from ledger.store import merging, receipts
from ledger.store.blocks import blocks_of
from ledger.store.log import Log
from ledger.store.receipts import TABLE_SOURCES, Receipt
from ledger.store.records import FactRecorded
from ledger.store.repository import Aggregates


@dataclass
class IngestResult:
    messages: int = 0
    rows: int = 0
    repeats: int = 0
    refusals: list[Refusal] = field(default_factory=list)
    first_receipt: int = 1
    last_receipt: int = 0  # below the first, if no message got a receipt


def ingest(log: Log, batch: Sequence[Message | Refusal]) -> IngestResult:
    """Store a batch in one transaction, which joins the caller's. Requests are queued, not run."""
    with log.transaction():
        if log.is_mirror:
            raise LedgerError(f"{log.db.name} is a mirror, which only follows; give another --db")
        first = receipts.next_number(log)
        numbered, repeats, taken = _sort_out(log, batch, first)
        if numbered:
            fresh = [
                (number, message)
                for number, message in enumerate(numbered, first)
                if number not in repeats
            ]
            arrivals = [(m.source, m.id, m.topic, m.digest, m.record.origin) for m in numbered]
            receipts.add(log, first, arrivals, repeats)
            for event in log.add([*_facts(fresh), *_blocks(fresh)]):
                merging.note(log, event)
            _queue_requests(log, fresh)
            taken.messages, taken.rows = (
                len(fresh),
                sum(message.stop - message.start for _, message in fresh),
            )
        taken.first_receipt, taken.last_receipt = first, first + len(numbered) - 1
        record_refusals(log, taken.refusals)
    return taken


def ingest_fact(log: Log, fact: Fact, source: str, id: str, place: str) -> int:
    """Take one fact that a command made, and give its receipt. Raises LedgerError if it is refused."""
    with log.transaction():
        taken = ingest(log, parse([record_of(fact.TYPE, fact, source, id, Origin(place))]))
        if taken.refusals:
            raise LedgerError(taken.refusals[0].reason)
    return taken.last_receipt


def _sort_out(
    log: Log, batch: Sequence[Message | Refusal], first: int
) -> tuple[list[Message], dict[int, int], IngestResult]:
    """The messages that get a receipt number, and which of those are repeats."""
    ids: dict[str, list[str]] = defaultdict(list)
    for message in batch:
        if isinstance(message, Message):
            ids[message.source].append(message.id)
            if isinstance(message.fact, MessageRetracted):
                ids[message.fact.source].append(message.fact.id)
    known = receipts.find_all(log, ids)
    changed = _changed_tables(batch, known)
    numbered: list[Message] = []
    repeats: dict[int, int] = {}
    taken = IngestResult()
    for message in batch:
        if isinstance(message, Refusal):
            taken.refusals.append(message)
            continue
        earlier, fact = known[message.source].get(message.id), message.fact
        if earlier and earlier.digest == message.digest:
            taken.repeats += 1
            # A run that stops at an offset must know that it came by then, and `--replace` all of a table's rows.
            origin = message.record.origin
            if origin.topic or (message.source in TABLE_SOURCES and origin.place in changed):
                repeats[first + len(numbered)] = earlier.number
                numbered.append(message)
        elif earlier:
            reason = (
                f"source {message.source} has already used id {message.id} for other data;"
                " send a correction with a new id and a higher revision"
            )
            taken.refusals.append(refusal_of(message.record, reason))
        elif (
            isinstance(fact, MessageRetracted)
            and (named := known[fact.source].get(fact.id))
            and (named.topic != fact.topic)
        ):
            reason = f"message {fact.id} came on wesm.{named.topic}; retract it there, with topic {named.topic}"
            taken.refusals.append(refusal_of(message.record, reason))
        else:
            known[message.source][message.id] = Receipt(
                first + len(numbered), message.digest, message.topic
            )
            numbered.append(message)
    return numbered, repeats, taken


def _changed_tables(
    batch: Sequence[Message | Refusal], known: dict[str, dict[str, Receipt]]
) -> set[str]:
    """The places of the tables that have a new message. One that is all repeats changes nothing."""
    if known.keys().isdisjoint(TABLE_SOURCES):
        return set()
    made = (each for each in batch if isinstance(each, Message) and each.source in TABLE_SOURCES)
    return {
        message.record.origin.place for message in made if message.id not in known[message.source]
    }


def _facts(fresh: list[tuple[int, Message]]) -> Iterator[tuple[str, Struct]]:
    for number, message in fresh:
        if (fact := message.fact) and not isinstance(fact, SettlementRequested):
            stream = fact_stream(
                type(fact), getattr(fact, fact.STREAM_BY) if fact.STREAM_BY else ""
            )
            yield stream, FactRecorded(number, fact.TYPE, codec.encode(fact))


def _queue_requests(log: Log, fresh: list[tuple[int, Message]]) -> None:
    aggregates = Aggregates(log)
    for number, message in fresh:
        if isinstance(message.fact, SettlementRequested):
            origin = message.record.origin
            asked = RunRequested(
                number, message.fact, message.source, message.id, origin, message.cut
            )
            aggregates.record(aggregates.get(RunQueue), asked)
    aggregates.save()


def _blocks(fresh: list[tuple[int, Message]]) -> Iterator[tuple[str, Struct]]:
    """All rows of a kind go into the same blocks, however many messages brought them."""
    stretches: dict[RowKind, dict[Rows, list[tuple[int, int, int, int]]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for number, message in fresh:
        if message.rows is not None and message.stop > message.start:
            stretches[message.rows.kind][message.rows].append(
                (message.start, message.stop, number, message.revision)
            )
    for parts in stretches.values():
        chosen, receipt, revision = [], [], []
        for rows, some in parts.items():
            start, stop, numbers, revisions = np.array(some).T
            counts = stop - start
            if counts.sum() < len(rows):
                rows = rows.take(
                    np.repeat(start - (np.cumsum(counts) - counts), counts)
                    + np.arange(counts.sum())
                )
            chosen.append(rows)
            receipt.append(np.repeat(numbers, counts))
            revision.append(np.repeat(revisions, counts))
        yield from blocks_of(Rows.joined(chosen), np.concatenate(receipt), np.concatenate(revision))
