"""Detects records that Kafka has lost: by expiry, by compaction, or when a log is truncated."""

from collections.abc import Sequence
from contextlib import aclosing
from dataclasses import replace
from typing import Literal, NamedTuple

from aiokafka import TopicPartition, errors

from consumers import logs
from consumers.kafka import topics
from consumers.kafka.cluster import Cluster
from consumers.kafka.subscriber import FetchedRange
from consumers.recovery.positions import (
    OUTBOUND_PLACES,
    LastRecord,
    RelayCheckpoint,
    StoredOffsets,
    last_record_in,
)
from consumers.recovery.store import AsyncStore
from consumers.retry import Interrupted
from ledger.diagnostics import Diagnostic, Value
from ledger.errors import LedgerError
from ledger.settlement.facts.cuts import list_waiting
from ledger.store.log import Log

# Keys in the store's meta table, followed by a place and by a topic.
_GAPS_ACCEPTED_KEY = "compacted:"
_SEEN_COMPACTED_KEY = "seen-compacted:"
_LOSS_CODES = {
    "expired": "records_expired",
    "compacted": "records_compacted",
    "recreated": "topic_recreated",
}


class DataLoss(NamedTuple):
    """Records that a partition no longer has.

    Attributes:
        expected_offset: The offset that the store has read up to, or knows the partition reached.
        resume_offset: The offset from which reading can continue if the loss is accepted.
    """

    cause: Literal["expired", "compacted", "recreated"]
    partition: TopicPartition
    place: str
    expected_offset: int
    resume_offset: int

    @property
    def halt_kind(self) -> str:
        """The argument of `wesm-kafka resume` that accepts this loss."""
        return "recreated" if self.cause == "recreated" else "expired"

    def describe(self) -> Diagnostic:
        topic, number = self.partition
        where = f"topic {topic} partition {number}"
        offsets = f"offsets {self.expected_offset} to {self.resume_offset - 1}"
        recovery = "publish or import those records again, then run `wesm-kafka resume expired`"
        if self.cause == "expired" and self.place in OUTBOUND_PLACES.values():
            message = f"{where}: Kafka has expired {offsets}"
            detail = "The store cannot check that what it publishes agrees with those events."
            hint = (
                "set retention.ms=-1; compare the store's statements with invoicing's, then run"
                " `wesm-kafka resume expired`"
            )
        elif self.cause == "expired":
            message = f"{where}: Kafka has expired {offsets}"
            detail = "The store never read them."
            hint = f"if they are needed, {recovery}"
        elif self.cause == "compacted":
            message = f"{where}: compaction has removed records among {offsets}"
            detail = "The store never read them."
            hint = f"set cleanup.policy=delete, {recovery}"
        else:
            message = f"{where} was recreated or cut short"
            detail = f"It no longer has the records seen up to offset {self.expected_offset - 1}."
            hint = (
                "check that --kafka names the right cluster; if it does, run"
                " `wesm-kafka resume recreated` to start the topic again from its beginning"
            )
        values: dict[str, Value] = {
            "topic": topic,
            "partition": number,
            "expected_offset": self.expected_offset,
            "resume_offset": self.resume_offset,
            "resume": self.halt_kind,
        }
        return Diagnostic(_LOSS_CODES[self.cause], message, detail, hint, values)


def describe_losses(losses: Sequence[DataLoss]) -> Diagnostic:
    """Describe the first loss in full, and list the others in its detail."""
    first, *others = (loss.describe() for loss in losses)
    lines = [first.detail, *(f"Also, {other.message}." for other in others)]
    return replace(first, detail="\n".join(lines))


class _ReadPosition(NamedTuple):
    """Where the store stands on a partition: the next offset to read, and the last record seen.

    Any offsets between the two belong to transaction markers and aborted records.
    """

    next_offset: int
    last_record: LastRecord | None


class _Expectation(NamedTuple):
    """What a partition must still have. `known_end` is an end offset that it once reached."""

    partition: TopicPartition
    place: str
    position: _ReadPosition
    known_end: int


class LossDetector:
    """Compares the partitions of one connection with what the store has recorded about them."""

    def __init__(self, cluster: Cluster, store: AsyncStore, offsets: StoredOffsets) -> None:
        self._cluster = cluster
        self._store = store
        self._offsets = offsets
        # Positions that need no second fetch, because truncation would end the connection.
        self._verified: dict[TopicPartition, _ReadPosition] = {}
        self._warned_of_gaps: set[TopicPartition] = set()

    async def halt_on_loss(self) -> None:
        """Raise LedgerError if any partition has lost records. Use this on a new connection."""
        if losses := await self.find_losses():
            raise LedgerError(describe_losses(losses))

    async def reconnect_on_loss(self, *, compare_records: bool = True) -> None:
        """Raise Interrupted if any partition seems to have lost records.

        A deposed leader can mislead an old connection, so a new one must confirm the loss.
        """
        if losses := await self.find_losses(compare_records=compare_records):
            raise _suspect(losses[0])

    async def find_losses(self, *, compare_records: bool = True) -> list[DataLoss]:
        """Find partitions that have expired unread records, or were truncated or recreated.

        Without `compare_records`, this looks only at offsets and fetches no records.

        A partition that lacks records which the store knows of is reported as "recreated", since
        truncation and recreation look the same. One that starts after the next offset to read is
        "expired".
        """
        # In this order, another worker's progress between the reads cannot look like a loss.
        starts = await self._cluster.start_offsets()
        expectations = await self._store.run(self._read_expectations)
        ends = await self._cluster.end_offsets()
        too_short = [
            expected.partition
            for expected in expectations
            if expected.partition in ends and expected.known_end > ends[expected.partition]
        ]
        if too_short:
            # A new leader's replicas may only be catching up.
            ends |= await self._cluster.acknowledged_end_offsets(too_short)

        losses = []
        for partition, place, position, known_end in expectations:
            start = starts.get(partition, 0)
            is_truncated = known_end > ends.get(partition, 0)
            has_last_record = position.last_record and position.last_record.offset >= start
            if compare_records and has_last_record and not is_truncated:
                is_truncated = not await self._is_intact(partition, position)
            if is_truncated:
                losses.append(DataLoss("recreated", partition, place, known_end, start))
            elif position.next_offset < start:
                losses.append(DataLoss("expired", partition, place, position.next_offset, start))
        return losses

    def _read_expectations(self, log: Log) -> list[_Expectation]:
        """Read from the store what each inbound and outbound partition must still have."""
        cuts = []
        if not log.is_mirror:
            cuts = [queued.cut or {} for queued in list_waiting(log)]
        expectations = []
        for partition, place, next_offset in self._list_next_offsets(log):
            last_record = LastRecord.load(log, place)
            known_ends = [next_offset, *(cut.get(place, 0) for cut in cuts)]
            if last_record:
                known_ends.append(last_record.offset + 1)
            position = _ReadPosition(next_offset, last_record)
            expectations.append(_Expectation(partition, place, position, max(known_ends)))
        return expectations

    def _list_next_offsets(self, log: Log) -> list[tuple[TopicPartition, str, int]]:
        """Return each partition that the store tracks, with its place and next offset to read."""
        places = self._offsets.places
        stored = self._offsets.read(log)
        tracked = [(partition, places[partition], stored[partition]) for partition in places]
        for name, place in OUTBOUND_PLACES.items():
            partitions = self._cluster.partitions(name)
            if partitions and not log.is_mirror:
                tracked.append((partitions[0], place, RelayCheckpoint.load(log, name).offset))
        # A topic that was recreated with fewer partitions has lost the others.
        topics_by_stem = {place.rpartition("/")[0]: key.topic for key, place in places.items()}
        for place, offset in self._offsets.read_retired(log).items():
            stem, _, number = place.rpartition("/")
            if stem in topics_by_stem:
                tracked.append((TopicPartition(topics_by_stem[stem], int(number)), place, offset))
        return tracked

    async def _is_intact(self, partition: TopicPartition, position: _ReadPosition) -> bool:
        """Return whether the records just before a position are still those that the store saw.

        This fetches them only if the position has not been verified over this connection.
        """
        if self._verified.get(partition) == position:
            return True
        if await self._finds_other_records(partition, position):
            return False
        if self._cluster.layout[partition].reveals_truncation:
            self._verified[partition] = position
        return True

    async def _finds_other_records(
        self, partition: TopicPartition, position: _ReadPosition
    ) -> bool:
        """Fetch the offsets just before a position, and return whether their content has changed.

        A record that is absent proves nothing, because compaction may have removed it.
        """
        next_offset, last_record = position
        if last_record is None:
            return False
        offset = last_record.offset
        async for batch in self._cluster.read_batches(partition, offset, offset + 1):
            records = [record for record in batch.records() if record.offset == offset]
            if batch.is_marker or not all(map(last_record.matches, records)):
                return True
        skipped_offset = next_offset - 1
        if skipped_offset > offset:
            # The store skipped this offset, so it must still belong to a transaction.
            async for batch in self._cluster.read_batches(partition, skipped_offset, next_offset):
                has_record = any(record.offset == skipped_offset for record in batch.records())
                if has_record and not batch.is_transactional:
                    return True
        return False

    async def check_before_commit(self, ranges: Sequence[FetchedRange]) -> None:
        """Verify that fetched records directly follow the stored ones, with none missing."""
        # This ends the connection if there was an election since the records were fetched.
        await self._cluster.refresh_layout()
        positions = await self._store.run(self._read_positions, ranges)
        for fetched in ranges:
            position = positions[fetched.partition]
            await self._require_intact(fetched.partition, position)
            if fetched.may_have_gaps:
                start = max(fetched.start, position.next_offset)
                if loss := await self.find_compaction_loss(fetched.partition, start, fetched.end):
                    raise LedgerError(loss.describe())

    def _read_positions(
        self, log: Log, ranges: Sequence[FetchedRange]
    ) -> dict[TopicPartition, _ReadPosition]:
        """Return the store's position on the partition of each range."""
        stored = self._offsets.read(log)
        positions = {}
        for fetched in ranges:
            last_record = LastRecord.load(log, self._offsets.places[fetched.partition])
            positions[fetched.partition] = _ReadPosition(stored[fetched.partition], last_record)
        return positions

    async def _require_intact(self, partition: TopicPartition, position: _ReadPosition) -> None:
        """Raise Interrupted if the records just before a stored position have been replaced."""
        try:
            is_intact = await self._is_intact(partition, position)
        except errors.OffsetOutOfRangeError:
            # Those records may only have expired, which the full check can tell.
            await self.reconnect_on_loss()
            return
        if not is_intact:
            place = self._offsets.places[partition]
            raise _suspect(DataLoss("recreated", partition, place, position.next_offset, 0))

    def record_commit(self, ranges: Sequence[FetchedRange]) -> None:
        """Mark the ends of committed ranges as verified, since this connection delivered them."""
        for fetched in ranges:
            if not self._cluster.layout[fetched.partition].reveals_truncation:
                continue
            last_record = last_record_in(fetched)
            if last_record is None and fetched.partition in self._verified:
                last_record = self._verified[fetched.partition].last_record
            self._verified[fetched.partition] = _ReadPosition(fetched.end, last_record)

    async def find_compaction_loss(
        self, partition: TopicPartition, start: int, end: int
    ) -> DataLoss | None:
        """Return the loss if compaction has removed records in a range, unless that was accepted.

        A gap between batches counts only on a topic that may be compacted, because some brokers
        use offsets for entries of their own. A gap inside a batch always counts.
        """
        place = self._offsets.places[partition]
        expected_offset = max(start, await self._store.run(_read_accepted_gaps_end, place))
        may_be_compacted = partition.topic in await self.find_topics_that_may_be_compacted()
        async with aclosing(self._cluster.read_batches(partition, expected_offset, end)) as batches:
            async for batch in batches:
                if batch.start > expected_offset:
                    if may_be_compacted:
                        break
                    self._warn_of_gap(partition, expected_offset)
                    expected_offset = batch.start
                if batch.is_compacted:
                    remaining = sum(record.offset >= expected_offset for record in batch.records())
                    if remaining < batch.end - expected_offset:
                        return DataLoss("compacted", partition, place, expected_offset, end)
                expected_offset = batch.end
        if may_be_compacted and expected_offset < end:
            return DataLoss("compacted", partition, place, expected_offset, end)
        return None

    async def find_topics_that_may_be_compacted(self) -> set[str]:
        """Return the consumed topics that are compacted, once were, or whose policy is hidden.

        The store remembers each topic that is seen to be compacted, since the gaps outlast that.
        """
        consumed = {partition.topic for partition in self._offsets.places}
        settings = await self._cluster.fetch_topic_settings(consumed)
        policies = {topic: topics.is_compacted(settings.get(topic, {})) for topic in consumed}
        unknown = {topic for topic, is_compacted in policies.items() if is_compacted is None}
        return unknown | await self._store.run(_remember_compacted_topics, policies)

    def _warn_of_gap(self, partition: TopicPartition, offset: int) -> None:
        """Log the first gap that this connection finds on a partition that is not compacted."""
        if partition in self._warned_of_gaps:
            return
        self._warned_of_gaps.add(partition)
        topic, number = partition
        gap = Diagnostic(
            "offset_gap",
            f"topic {topic} partition {number} has no record at offset {offset}",
            "The topic is not compacted, so reading continues. Such gaps are normal on Redpanda.",
            hint="if the topic was compacted earlier, publish or import its records again",
            values={"topic": topic, "partition": number, "offset": offset},
        )
        logs.warning("offsets.skipped", gap)


def _suspect(loss: DataLoss) -> Interrupted:
    """Build the exception that ends a connection which has seen a loss not yet confirmed."""
    detail = "The service reconnects to confirm this, and halts if it is true."
    return Interrupted(replace(loss.describe(), detail=detail, hint=""))


def _remember_compacted_topics(log: Log, policies: dict[str, bool | None]) -> set[str]:
    """Record the topics that are compacted now, and return all that were ever recorded so."""
    remembered = {topic for topic in policies if log.meta(_SEEN_COMPACTED_KEY + topic)}
    for topic, is_compacted in policies.items():
        if is_compacted and topic not in remembered:
            with log.transaction():
                log.set_meta(_SEEN_COMPACTED_KEY + topic, "yes")
            remembered.add(topic)
    return remembered


def _read_accepted_gaps_end(log: Log, place: str) -> int:
    """Return the offset up to which an operator has accepted what compaction removed."""
    return int(log.meta(_GAPS_ACCEPTED_KEY + place) or 0)


def accept_compaction_loss(log: Log, loss: DataLoss) -> None:
    """Let reading pass the gaps of a loss, and forget that the topic used to be compacted."""
    log.set_meta(_GAPS_ACCEPTED_KEY + loss.place, str(loss.resume_offset))
    log.set_meta(_SEEN_COMPACTED_KEY + loss.partition.topic, "")
