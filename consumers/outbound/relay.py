"""Publishes the outboxes in order, and never contradicts what their topics already have.

A sender starts at an acknowledged serial and skips nothing, so the first copies of events are in
order even if two workers send at once. Nothing is remembered from one round to the next, because
both the topic and the store may have changed.
"""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass, field

from consumers import logs
from consumers.kafka.cluster import Cluster
from consumers.kafka.records import OutgoingRecord, group_by_size, to_ledger_records
from consumers.outbound.outboxes import (
    AllocationOutbox,
    LedgerOutbox,
    TopicOutbox,
    read_unsent_refusals,
)
from consumers.recovery.losses import LossDetector
from consumers.recovery.positions import OUTBOUND_PLACES, LastRecord, RelayCheckpoint
from consumers.recovery.store import AsyncStore
from consumers.retry import Interrupted
from ledger.diagnostics import Diagnostic, plural
from ledger.errors import LedgerError
from ledger.messages.outbound import SOURCE
from ledger.settlement.books import mirror, outbox
from ledger.store.log import Log

# This much is encoded and held in memory at once.
_CHUNK_BYTES = 4 * 2**20


@dataclass
class _PublishingRound:
    """The state of one attempt to publish the unsent part of an outbox.

    Attributes:
        sent_serial: The last serial that Kafka has acknowledged.
        last_serial: The last serial that this round will publish.
        topic_end: The topic's end offset, as far as this round knows.
        last_record: The last record that this round has read from the topic or written to it.
        is_only_writer: Whether nobody else has written to the topic since this round read it.
        conflicts: The ids of the unsent entries that the topic contradicts, by serial.
    """

    outbox: TopicOutbox
    checkpoint: RelayCheckpoint
    sent_serial: int
    last_serial: int
    topic_end: int = 0
    last_record: LastRecord | None = None
    is_only_writer: bool = True
    conflicts: dict[int, str] = field(default_factory=dict)

    @property
    def topic_name(self) -> str:
        return self.outbox.TOPIC_NAME


class Relay:
    """Moves events, allocations and refusals from the store to their topics."""

    def __init__(self, cluster: Cluster, store: AsyncStore, losses: LossDetector) -> None:
        self._cluster = cluster
        self._store = store
        self._losses = losses

    async def find_conflicts(self) -> dict[str, dict[int, str]]:
        """Return, by topic name, the serial and id of each unsent entry that must not be sent."""
        rounds = await self._prepare_rounds()
        return {round_.topic_name: round_.conflicts for round_ in rounds if round_.conflicts}

    async def warn_if_store_is_behind(self) -> bool:
        """Warn if the store lacks the ledger topic's last event, and return whether it does."""
        partition = self._cluster.partitions("ledger")[0]
        start = (await self._cluster.start_offsets())[partition]
        end = (await self._cluster.end_offsets())[partition]
        records = await self._cluster.read_records(partition, max(start, end - 1), end)
        store_serial = await self._store.run(Log.last_serial)
        for record in to_ledger_records(records):
            received = mirror.decode_event(record)
            if not isinstance(received, mirror.ReceivedEvent) or received.source != SOURCE:
                continue
            if received.serial and received.serial > store_serial:
                problem = Diagnostic(
                    "store_behind_topic",
                    f"the store lacks events that topic {partition.topic} has",
                    f"The topic has event {received.serial}, and the store ends at event"
                    f" {store_serial}. This is expected after a restore or a failover.",
                    hint="repeat any import or command that the store has lost",
                    values={"topic_serial": received.serial, "store_serial": store_serial},
                )
                logs.warning("database.behind", problem)
                return True
        return False

    async def publish_unsent(self) -> None:
        """Publish everything that is unsent. If a topic contradicts any of it, halt instead."""
        rounds = await self._prepare_rounds()
        for round_ in rounds:
            if round_.conflicts:
                topic = self._cluster.kafka.topic(round_.topic_name)
                raise LedgerError(_describe_conflict(topic, round_.conflicts))
        for round_ in rounds:
            while round_.sent_serial < round_.last_serial:
                await self._publish_next_page(round_)
        while refusals := await self._store.run(read_unsent_refusals):
            partition = self._cluster.partitions("rejected")[0]
            await self._cluster.publish(partition, list(refusals.values()))
            await self._store.run(outbox.acknowledge, "rejected", max(refusals))

    async def _prepare_rounds(self) -> list[_PublishingRound]:
        """Return a round for each outbox with unsent entries, after comparing it with its topic."""
        rounds = await self._store.run(_start_rounds)
        if not rounds:
            return []
        names = [round_.topic_name for round_ in rounds]
        if unopened := [name for name in names if not self._cluster.partitions(name)]:
            await self._cluster.open_topics(unopened)
        # Publishing after a loss would leave a gap in the topic.
        await self._losses.reconnect_on_loss()
        for round_ in rounds:
            await self._read_topic_after_checkpoint(round_)
            round_.conflicts = await self._store.run(
                round_.outbox.find_conflicts, round_.sent_serial, round_.last_serial
            )
        return rounds

    async def _read_topic_after_checkpoint(self, round_: _PublishingRound) -> None:
        """Tell the outbox which events are on the topic although the store has them as unsent.

        That happens after a crash, a restore or a failover.
        """
        partition = self._cluster.partitions(round_.topic_name)[0]
        checkpoint = round_.checkpoint
        round_.topic_end = (await self._cluster.acknowledged_end_offsets([partition]))[partition]
        batches = self._cluster.read_batches(partition, checkpoint.offset, round_.topic_end)
        async for batch in batches:
            records = [record for record in batch.records() if record.offset >= checkpoint.offset]
            round_.outbox.add_topic_records(records, checkpoint.serial)
            if records:
                round_.last_record = LastRecord.from_record(records[-1].offset, records[-1].value)
        if round_.outbox.topic_is_ahead:
            await self._store.run(
                round_.outbox.discard_acknowledged, checkpoint.serial, round_.sent_serial
            )

    async def _publish_next_page(self, round_: _PublishingRound) -> None:
        """Publish the outbox's next page, and then record in the store that it was sent."""
        partition = self._cluster.partitions(round_.topic_name)[0]
        page = await self._store.run(
            round_.outbox.next_page, round_.sent_serial, round_.last_serial
        )
        chunks = group_by_size(page.records, _CHUNK_BYTES)
        event_count = 0
        while chunk := await asyncio.to_thread(_encode_next_chunk, chunks):
            expected_end = round_.topic_end + len(chunk)
            actual_end = await self._cluster.publish(partition, chunk)
            if actual_end < expected_end:
                raise Interrupted(_describe_shortened_topic(partition.topic))
            if actual_end > expected_end:
                round_.is_only_writer = False
            round_.topic_end = actual_end
            round_.last_record = LastRecord.from_record(actual_end - 1, chunk[-1].value)
            event_count += len(chunk)
        await self._store.run(_record_as_sent, round_, page.last_serial)
        round_.sent_serial = page.last_serial
        message = f"published {plural(event_count, 'event')}, up to serial {page.last_serial}"
        logs.info(round_.outbox.LOG_EVENT, message, serial=page.last_serial)


def _encode_next_chunk(chunks: Iterator[list[OutgoingRecord]]) -> list[OutgoingRecord]:
    """Advance a lazy iterator of chunks, which encodes their records. Return [] at its end."""
    return next(chunks, [])


def _start_rounds(log: Log) -> list[_PublishingRound]:
    """Return a round for each outbox that has unsent entries, with the ledger topic's first."""
    rounds: list[_PublishingRound] = []
    # Allocations are counted first and sent last, so none is sent before its statement.
    for topic_outbox in (AllocationOutbox(), LedgerOutbox()):
        # The checkpoint must be read first. If another worker advanced it after the second read,
        # it would hide events on the topic that this worker believes to be unsent.
        checkpoint = RelayCheckpoint.load(log, topic_outbox.TOPIC_NAME)
        sent_serial = outbox.acknowledged(log, topic_outbox.TOPIC_NAME)
        last_serial = topic_outbox.last_serial(log)
        if sent_serial < last_serial:
            rounds.insert(0, _PublishingRound(topic_outbox, checkpoint, sent_serial, last_serial))
    return rounds


def _record_as_sent(log: Log, round_: _PublishingRound, serial: int) -> None:
    """Record that an outbox is sent up to a serial, and advance its checkpoint if that is safe."""
    name = round_.topic_name
    with log.transaction():
        if serial > outbox.acknowledged(log, name) and round_.last_record:
            round_.last_record.save(log, OUTBOUND_PLACES[name])
            if round_.is_only_writer and not round_.outbox.topic_is_ahead:
                RelayCheckpoint(round_.topic_end, serial).save(log, name)
        outbox.acknowledge(log, name, serial)


def name_conflicts(conflicts: dict[int, str]) -> list[str]:
    """Return the ids to show for conflicting events: the statements, or all if there are none."""
    event_ids = [conflicts[serial] for serial in sorted(conflicts)]
    return [event_id for event_id in event_ids if event_id.startswith("statement.")] or event_ids


def _describe_conflict(topic: str, conflicts: dict[int, str]) -> Diagnostic:
    event_id = name_conflicts(conflicts)[0]
    return Diagnostic(
        "conflicts_with_published",
        f"topic {topic} already holds a different {event_id}",
        "The store's version was not sent. The store has other inputs than when that event was"
        " published, as can happen after a restore or a failover.",
        hint="restore the backup again, and import what is missing before you start the service;"
        " only as a last resort, run `wesm-kafka resume conflict`, after which the store disagrees"
        " with the published version permanently",
        values={"topic": topic, "event": event_id, "resume": "conflict"},
    )


def _describe_shortened_topic(topic: str) -> Diagnostic:
    return Diagnostic(
        "topic_shortened",
        f"topic {topic} became shorter during publishing",
        "The service reconnects to find out what was lost, and halts if anything was.",
        values={"topic": topic},
    )
