"""`wesm-kafka resume`: accepts a loss that halted the service, and records that in the log."""

from collections.abc import Sequence

from consumers.intake.topic_use import read_topic_use
from consumers.kafka.cluster import Cluster
from consumers.kafka.connection import connect, run_with_reconnects
from consumers.kafka.settings import KafkaSettings
from consumers.outbound import outboxes
from consumers.outbound.relay import Relay, name_conflicts
from consumers.recovery import positions, rollbacks
from consumers.recovery.losses import DataLoss, LossDetector, accept_compaction_loss
from consumers.recovery.positions import OUTBOUND_PLACES, LastRecord, RelayCheckpoint, StoredOffsets
from consumers.recovery.store import AsyncStore
from consumers.retry import Backoff
from ledger.diagnostics import Diagnostic, plural
from ledger.errors import LedgerError
from ledger.settlement.books import outbox
from ledger.store.log import Log
from ledger.store.records import OperatorActed

_OUTBOUND_NAMES_BY_PLACE = {place: name for name, place in OUTBOUND_PLACES.items()}


async def resume(db: str, kafka: KafkaSettings, halt_kind: str) -> str:
    """Accept every halt of one kind, and return a description of what was accepted."""
    store = AsyncStore(db, retry_forever=False, create=False)

    async def attempt() -> str:
        topic_use = await store.run(read_topic_use)
        async with connect(kafka, topic_use.names) as cluster:
            offsets = await store.run(StoredOffsets, cluster.partitions(*topic_use.reads))
            if halt_kind == "rewound":
                return await store.run(_accept_rollback)
            if halt_kind == "conflict":
                return await _accept_conflicts(cluster, store, offsets)
            return await _accept_kafka_losses(cluster, store, offsets, halt_kind)

    try:
        accepted = await run_with_reconnects(kafka, Backoff("kafka", retry_forever=False), attempt)
    finally:
        store.close()
    if not accepted:
        raise LedgerError(
            Diagnostic(
                "no_such_halt",
                f"the service has no halt of the kind `{halt_kind}`, so nothing was changed",
                hint="start the service; if it halts, its last log line names the right command",
                values={"resume": halt_kind},
            )
        )
    return accepted


def _record_acceptance(log: Log, halt_kind: str, description: str) -> None:
    log.add([("operator", OperatorActed(f"resume {halt_kind}", description))])


def _accept_rollback(log: Log) -> str:
    """Accept the imports that a rollback lost, and describe them. Return "" if there are none."""
    with log.transaction():
        cause = rollbacks.accept_lost_imports(log)
        if cause:
            _record_acceptance(log, "rewound", cause)
    return cause


async def _accept_conflicts(cluster: Cluster, store: AsyncStore, offsets: StoredOffsets) -> str:
    """Resolve a halt for conflicting events, and return a description of what was done.

    An unsent event conflicts if its topic already has a different event in its place. Such events
    are withheld, so the topic keeps what it has. Return "" if there are none, and raise if Kafka
    has lost data.
    """
    losses = LossDetector(cluster, store, offsets)
    await losses.halt_on_loss()
    if await store.run(lambda log: log.is_mirror):
        return ""
    conflicts_by_topic = await Relay(cluster, store, losses).find_conflicts()
    descriptions = [
        await store.run(_withhold_conflicts, topic_name, conflicts)
        for topic_name, conflicts in conflicts_by_topic.items()
    ]
    return "; ".join(descriptions)


def _withhold_conflicts(log: Log, topic_name: str, conflicts: dict[int, str]) -> str:
    """Mark the serials in `conflicts` as never to be published, and return a description."""
    count = plural(len(conflicts), "event" if topic_name == "ledger" else "allocation")
    description = f"{count} will not be published, including {', '.join(name_conflicts(conflicts))}"
    with log.transaction():
        outboxes.withhold(log, topic_name, conflicts)
        _record_acceptance(log, "conflict", description)
    return description


async def _accept_kafka_losses(
    cluster: Cluster, store: AsyncStore, offsets: StoredOffsets, halt_kind: str
) -> str:
    """Accept Kafka's losses of one kind, "expired" or "recreated", and describe them, if any."""
    detector = LossDetector(cluster, store, offsets)
    losses = await detector.find_losses()
    if halt_kind == "expired":
        starts = await cluster.start_offsets()
        ends = await cluster.end_offsets()
        for partition, stored_offset in (await store.run(offsets.read)).items():
            start = max(stored_offset, starts[partition])
            if loss := await detector.find_compaction_loss(partition, start, ends[partition]):
                losses.append(loss)
    losses = [loss for loss in losses if loss.halt_kind == halt_kind]
    if not losses:
        return ""
    return await store.run(_move_past_losses, losses)


def _move_past_losses(log: Log, losses: Sequence[DataLoss]) -> str:
    """Adjust the store's offsets so that the service can pass some losses, and describe them."""
    description = "; ".join(loss.describe().message for loss in losses)
    recreated_topics = set()
    with log.transaction():
        for loss in losses:
            if loss.place in _OUTBOUND_NAMES_BY_PLACE:
                _reset_relay(log, loss)
            elif loss.cause == "expired":
                positions.advance_offset(log, loss.place, loss.resume_offset)
            elif loss.cause == "compacted":
                accept_compaction_loss(log, loss)
            else:
                recreated_topics.add(loss.partition.topic)
        for topic in recreated_topics:
            positions.retire_topic(log, topic)
        positions.fence_all_workers(log)
        _record_acceptance(log, losses[0].halt_kind, description)
    return description


def _reset_relay(log: Log, loss: DataLoss) -> None:
    """Move an outbound topic's checkpoint past a loss. If it was recreated, mark all as unsent."""
    topic_name = _OUTBOUND_NAMES_BY_PLACE[loss.place]
    LastRecord.forget(log, loss.place)
    if loss.cause == "expired":
        serial = RelayCheckpoint.load(log, topic_name).serial
    else:
        # The relay then publishes all that the topic lacks. Mirrors need that, and other
        # consumers drop the repeats by id.
        serial = 0
        log.forget_mark(outbox.TRACK + topic_name)
    RelayCheckpoint(loss.resume_offset, serial).save(log, topic_name)
