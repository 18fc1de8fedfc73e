"""`wesm-kafka send --replace`: publishes a table, and then the retraction of an earlier one.

A sender may have no access to the store, and the store may not have consumed the earlier table
yet. So the table is looked for on its topic first. What is found there goes into a temporary
ledger, against which the replacement is planned exactly as `import --replace` plans it.
"""

from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import msgspec
from aiokafka import errors

from consumers.client.delivery import TABLE_HEADER, encode_message
from consumers.kafka.cluster import Cluster
from consumers.kafka.connection import connect, run_with_reconnects
from consumers.kafka.settings import KafkaSettings
from consumers.retry import Backoff
from consumers.send import SendResult, send, tag_table
from ledger.diagnostics import Diagnostic, Notify
from ledger.files.importing.replacing import (
    NOTHING_REPLACED,
    Replacement,
    plan_replacement,
    plan_unchecked_replacement,
    select_new_tables,
)
from ledger.messages.facts import MessageRetracted
from ledger.messages.inbound import Message, parse
from ledger.messages.origin import Origin, Record, Refusal
from ledger.settlement.facts.intake import ingest
from ledger.store.log import Log
from ledger.store.receipts import TABLE_SOURCES

_NOTHING_RETRACTED = Diagnostic(
    "nothing_retracted",
    "the earlier table was not retracted",
    "The ledger did not report that it accepted every message of the new table.",
    hint="deal with the messages that were not accepted, then run this command again",
)


class _EventName(msgspec.Struct):
    """The attributes that identify a CloudEvent. Decoding only these skips its data quickly."""

    source: str
    id: str
    type: str


class _SentRecord(NamedTuple):
    """A record on an inbound topic.

    `table` is its table's tag. A record that has no tag is its own table, so it has its id there.
    """

    name: _EventName
    table: str
    timestamp: int
    value: bytes

    @property
    def whole_id(self) -> str:
        """The message's id, without the number that a part of a long table has."""
        return self.name.id.partition("#")[0]


@dataclass
class _SentTables:
    """The ids that were found on the topics, with their tables' records and all retractions."""

    found_ids: list[str] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)


async def send_replacement(
    kafka: KafkaSettings,
    inputs: Iterable[Message | Refusal],
    table_ids: Sequence[str],
    db: str,
    notify: Notify,
    *,
    wait_seconds: float | None = None,
) -> tuple[SendResult, list[str]]:
    """Publish new tables and retract the earlier ones. Return the counts and the retracted ids.

    Nothing is published if any input is refused, or if this raises LedgerError. `db` names a store
    in which to look for tables that are not on the topics. It does not have to exist. With
    `wait_seconds`, nothing is retracted unless the ledger reports that it accepted the new tables.
    """
    items = list(inputs)
    if refusals := [item for item in items if isinstance(item, Refusal)]:
        notify(NOTHING_REPLACED)
        return SendResult(refusals=refusals), []
    messages = [item for item in items if isinstance(item, Message)]
    new_tables = select_new_tables(messages)

    async def search_topics() -> _SentTables:
        async with connect(kafka, sorted({message.topic for message in new_tables})) as cluster:
            # A publisher may have the right to write to a topic but not to read it.
            with suppress(errors.TopicAuthorizationFailedError):
                return await _find_sent_tables(cluster, table_ids, new_tables)
        return _SentTables()

    sent = await run_with_reconnects(kafka, Backoff("kafka", retry_forever=False), search_topics)
    plan = _plan(table_ids, new_tables, sent, db)
    result = await send(kafka, messages, wait_seconds)
    if not all(outcome.is_accepted for outcome in result.outcomes):
        notify(_NOTHING_RETRACTED)
        return result, []
    retracted = await send(kafka, plan.retractions, wait_seconds)
    result.messages += retracted.messages
    result.outcomes += retracted.outcomes
    for warning in plan.warnings:
        notify(warning)
    return result, plan.retracted_ids


async def _read_sent_records(cluster: Cluster) -> AsyncIterator[_SentRecord]:
    """Yield every structured CloudEvent that the cluster's open topics have now."""
    decoder = msgspec.json.Decoder(_EventName)
    starts = await cluster.start_offsets()
    for partition, end in (await cluster.end_offsets()).items():
        async for batch in cluster.read_batches(partition, starts[partition], end):
            for record in batch.records():
                try:
                    name = decoder.decode(record.value or b"")
                except (ValueError, RecursionError):
                    continue
                tag = dict(record.headers).get(TABLE_HEADER) or b""
                table = tag.decode(errors="replace") or name.id.partition("#")[0]
                yield _SentRecord(name, table, record.timestamp, record.value)


async def _find_sent_tables(
    cluster: Cluster, table_ids: Sequence[str], new_tables: list[Message]
) -> _SentTables:
    """Find on Kafka the earlier tables that `--replace` names, and return their records.

    An id names one message, and `record.table` is the tag that all records of one imported table
    share. The topics are read once to find each id's tag, and again to collect the records. A fact
    may have been sent in several tables. Its id then names the latest, other than a new one.
    """
    by_file = groupby(new_tables, lambda message: message.record.origin.place)
    new_tags = {tag_table(list(messages)) for _, messages in by_file}
    new_ids = {message.id for message in new_tables}
    whole_ids = {table_id.partition("#")[0] for table_id in table_ids}
    candidates = [
        record._replace(value=b"")
        async for record in _read_sent_records(cluster)
        if record.name.source in TABLE_SOURCES and record.whole_id in whole_ids
    ]
    # The last record of each id wins below, so put earlier tables after new ones, by time.
    candidates.sort(key=lambda record: (record.table not in new_tags, record.timestamp))
    tables_by_id = {record.whole_id: record.table for record in candidates}
    if not tables_by_id:
        return _SentTables()
    # The new tables' earlier copies and the retractions show what has been withdrawn already.
    relevant = [
        record
        async for record in _read_sent_records(cluster)
        if record.table in tables_by_id.values()
        or record.whole_id in new_ids
        or record.name.type == MessageRetracted.TYPE
    ]
    # Keep each table's records together, with the tables to replace last.
    relevant.sort(key=lambda record: (record.table in tables_by_id.values(), record.table))
    return _SentTables(
        [table_id for table_id in table_ids if table_id.partition("#")[0] in tables_by_id],
        [Record(record.value, Origin(record.table)) for record in relevant],
    )


def _plan(
    table_ids: Sequence[str], new_tables: list[Message], sent: _SentTables, db: str
) -> Replacement:
    """Plan each table's retraction from its records, or else from the store, or else unchecked."""
    # The same command makes the same retractions, so running it again only repeats them.
    serial = tag_table(new_tables)
    new_parts = _split_as_published(new_tables)
    plans = []
    if sent.found_ids:
        with TemporaryDirectory() as folder, Log.open(f"{folder}/sent.db", create=True) as log:
            ingest(log, parse(sent.records))
            plans.append(plan_replacement(log, sent.found_ids, new_parts, serial))
    other_ids = [table_id for table_id in table_ids if table_id not in sent.found_ids]
    if other_ids and ("://" in db or Path(db).exists()):
        with Log.open(db, read_only=True) as log:
            plans.append(plan_replacement(log, other_ids, new_parts, f"{serial}.store"))
    else:
        plans += [plan_unchecked_replacement(other, new_parts, serial) for other in other_ids]
    return Replacement(
        [retraction for plan in plans for retraction in plan.retractions],
        [warning for plan in plans for warning in plan.warnings],
    )


def _split_as_published(messages: list[Message]) -> list[Message]:
    """Return the messages that the ledger will receive. A long table becomes numbered parts."""
    records = [
        Record(encoded.value, message.record.origin)
        for message in messages
        for encoded in encode_message(message)
    ]
    return [result for result in parse(records) if isinstance(result, Message)]
