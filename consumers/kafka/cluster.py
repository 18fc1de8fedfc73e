"""One connection to Kafka: its topics, their offsets, direct reads and publishing."""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from aiokafka import TopicPartition, errors
from faststream.kafka import KafkaBroker, KafkaPublishMessage

from consumers.kafka import internals, protocol, topics
from consumers.kafka.protocol import ClusterMetadata, FetchReply, Offsets, PartitionState
from consumers.kafka.records import OutgoingRecord, RecordBatch, group_by_size, split_batches
from consumers.kafka.settings import KafkaSettings
from consumers.kafka.throttling import Throttling
from consumers.retry import Interrupted, StaleConnection
from ledger.diagnostics import Diagnostic

T = TypeVar("T")

# Measured before compression. This is half of what a broker accepts by default.
PUBLISH_BATCH_BYTES = 2**19
_DIRECT_READ_BYTES = 2**20
_STRUCTURED_MODE_HEADERS = {"content-type": "application/cloudevents+json"}
_RETRY_PAUSE_SECONDS = 0.05
_POLL_SECONDS = 0.02


class LeaderChanged(StaleConnection):
    """A partition has a new leader epoch or topic id, so its log may have been truncated."""

    def __init__(self, partition: TopicPartition) -> None:
        super().__init__(
            f"topic {partition.topic} partition {partition.partition} has a new leader"
        )


class Cluster:
    """A connection that lasts for one leader epoch of each partition that it uses.

    A partition can lose its latest records only through an election or by being recreated. Both
    end the connection, so a record that was verified over this connection need not be read again.

    Attributes:
        layout: The metadata of every partition in use.
        broker_ids: The brokers that are up. The first is the one to ask for metadata.
    """

    def __init__(
        self, kafka: KafkaSettings, broker: KafkaBroker, address: str, throttling: Throttling
    ) -> None:
        """Wrap a connected broker. The broker at `address` is listed first, to be asked first."""
        self.kafka = kafka
        self.broker = broker
        self.throttling = throttling
        self.admin = internals.get_admin_client(broker)
        self.layout: dict[TopicPartition, PartitionState] = {}
        self._requests = protocol.BrokerRequests(self.admin)
        ids_by_address = self._requests.broker_ids_by_address()
        self.broker_ids = _move_to_front(ids_by_address.values(), ids_by_address.get(address))

    def partitions(self, *names: str) -> list[TopicPartition]:
        """Return the sorted partitions of open topics, given by short names such as "runs"."""
        wanted = [self.kafka.topic(name) for name in names]
        return sorted(partition for partition in self.layout if partition.topic in wanted)

    async def open_topics(self, names: Sequence[str]) -> None:
        """Create any of the named topics that are missing, and add all of them to the layout."""
        names_by_topic = {self.kafka.topic(name): name for name in names}
        created: set[str] = set()
        async with asyncio.timeout(self.kafka.timeout):
            while True:
                partitions = (await self.describe_topics(names_by_topic)).partitions
                missing = names_by_topic.keys() - {partition.topic for partition in partitions}
                if not missing:
                    break
                creations = [
                    topics.create_topic(self.admin, names_by_topic[topic], topic)
                    for topic in sorted(missing - created)
                ]
                await asyncio.gather(*creations)
                created |= missing
                # The brokers learn of a new topic a moment after the controller does.
                await asyncio.sleep(_POLL_SECONDS)
        self.layout |= partitions

    async def describe_topics(self, topic_names: Iterable[str]) -> ClusterMetadata:
        """Fetch the metadata of topics by their full names. Topics that do not exist are absent."""
        return await self._retry(partial(self._ask_any_broker, sorted(topic_names)))

    async def _ask_any_broker(self, topic_names: list[str]) -> ClusterMetadata:
        """Fetch metadata from the first broker that answers, and prefer that broker from now on.

        Changing brokers without need is unsafe, because another may not know of a new topic yet.
        """
        for broker_id in self.broker_ids:
            with suppress(errors.NodeNotReadyError, errors.KafkaConnectionError):
                metadata = await self._requests.fetch_metadata(broker_id, topic_names)
                self.broker_ids = _move_to_front(metadata.brokers, broker_id)
                return metadata
        raise Interrupted(
            Diagnostic(
                "kafka_unreachable",
                f"no broker of the cluster at {self.kafka.servers} accepts a connection",
                hint="check that the brokers are running, and that their advertised addresses"
                " can be reached from here",
                values={"servers": self.kafka.servers},
            )
        )

    async def refresh_layout(self) -> None:
        """Update the layout. End the connection if a topic or a leader epoch has changed."""
        known = dict(self.layout)
        metadata = await self.describe_topics({partition.topic for partition in known})
        if changed := metadata.partitions.keys() ^ known.keys():
            raise Interrupted(describe_changed_partitions(min(changed).topic))
        for partition, state in metadata.partitions.items():
            earlier = known[partition]
            if state.leader_epoch != earlier.leader_epoch or state.topic_id != earlier.topic_id:
                raise LeaderChanged(partition)
        self.layout |= metadata.partitions

    async def _retry(self, request: Callable[[], Awaitable[T]], *, refresh: bool = False) -> T:
        """Repeat a request after each retriable error, until the timeout.

        With `refresh`, look up the partitions' leaders again between attempts.
        """
        async with asyncio.timeout(self.kafka.timeout):
            while True:
                try:
                    return await request()
                except errors.KafkaError as error:
                    if not error.retriable:
                        raise
                await asyncio.sleep(_RETRY_PAUSE_SECONDS)
                if refresh:
                    await self.refresh_layout()

    async def fetch_topic_settings(self, topic_names: Iterable[str]) -> dict[str, dict[str, str]]:
        """Return the settings of topics by their full names, omitting those we may not read."""
        request = partial(topics.fetch_topic_settings, self.admin, sorted(topic_names))
        return await self._retry(request, refresh=True)

    async def fetch_commit_metadata(
        self, group: str, partitions: Sequence[TopicPartition]
    ) -> list[str]:
        """Return the texts committed with a group's offsets, once its coordinator has loaded."""

        async def ask_coordinator() -> dict[TopicPartition, str]:
            coordinator = await self.admin.find_coordinator(group)
            return await self._requests.fetch_commit_metadata(coordinator, group, partitions)

        texts = await self._retry(ask_coordinator)
        return list(texts.values())

    async def _list_offsets(
        self,
        partitions: Sequence[TopicPartition],
        timestamp: int,
        *,
        include_unreplicated: bool = False,
    ) -> Offsets:
        """Ask each partition's leader for the offset at a timestamp, LATEST or EARLIEST."""

        async def ask_leaders() -> Offsets:
            partitions_by_leader = defaultdict(list)
            for partition in partitions:
                partitions_by_leader[self.layout[partition].leader].append(partition)
            offsets: Offsets = {}
            for leader, led_partitions in partitions_by_leader.items():
                offsets |= await self._requests.list_offsets(
                    leader, led_partitions, timestamp, include_unreplicated=include_unreplicated
                )
            return offsets

        return await self._retry(ask_leaders, refresh=True)

    async def start_offsets(self) -> Offsets:
        """Return the first offset that each partition still has."""
        return await self._list_offsets(list(self.layout), protocol.EARLIEST)

    async def end_offsets(self) -> Offsets:
        """Refresh the layout, and return each partition's high watermark."""
        await self.refresh_layout()
        return await self._list_offsets(list(self.layout), protocol.LATEST)

    async def offsets_after(self, partitions: Sequence[TopicPartition], timestamp: int) -> Offsets:
        """Return the first offset with a later timestamp, for each partition that has one."""
        offsets = await self._list_offsets(partitions, timestamp + 1)
        return {partition: offset for partition, offset in offsets.items() if offset >= 0}

    async def acknowledged_end_offsets(self, partitions: Sequence[TopicPartition]) -> Offsets:
        """Return end offsets that cover every record acknowledged so far, even with acks=1.

        This waits until the replicas have copied the records that only the leader has now.
        """
        await self.refresh_layout()
        targets = await self._leader_end_offsets(partitions)
        deadline = time.monotonic() + self.kafka.timeout
        while True:
            ends = await self._list_offsets(partitions, protocol.LATEST)
            lagging = [partition for partition in targets if ends[partition] < targets[partition]]
            if not lagging:
                return ends
            if time.monotonic() > deadline:
                raise Interrupted(_describe_lagging_replicas(lagging[0].topic))
            await asyncio.sleep(_POLL_SECONDS)
            # A new leader may never have received those records.
            leader_ends = await self._leader_end_offsets(lagging)
            targets = {key: min(end, targets[key]) for key, end in leader_ends.items()}

    async def _leader_end_offsets(self, partitions: Sequence[TopicPartition]) -> Offsets:
        """Return the leader's own log end for each replicated partition, if the broker allows."""
        replicated = [key for key in partitions if len(self.layout[key].replicas) > 1]
        with suppress(
            errors.ClusterAuthorizationFailedError,
            errors.InvalidRequestError,
            errors.PolicyViolationError,
            errors.UnsupportedVersionError,
        ):
            return await self._list_offsets(replicated, protocol.LATEST, include_unreplicated=True)
        return {}

    async def read_batches(
        self, partition: TopicPartition, start: int, end: int
    ) -> AsyncGenerator[RecordBatch, None]:
        """Yield the stored batches that overlap a range of offsets, which must already exist."""
        while start < end:
            # A limit of one byte returns exactly one batch.
            max_bytes = _DIRECT_READ_BYTES if end - start > 1 else 1
            fetch = partial(self._fetch_from_leader, partition, start, max_bytes)
            reply = await self._retry(fetch, refresh=True)
            if not reply.partitions:
                await self.throttling.wait(reply.broker, reply.throttle_ms)
                continue
            for batch in split_batches(reply.partitions[0].data):
                if batch.start < end:
                    yield batch
                start = batch.end

    async def _fetch_from_leader(
        self, partition: TopicPartition, offset: int, max_bytes: int
    ) -> FetchReply:
        """Return a reply that has at least one whole batch, or has no partitions but a throttle."""
        reply = await self._requests.fetch(
            self.layout[partition].leader,
            partition,
            offset,
            max_bytes=max_bytes,
            # Before Kafka 3.8, this wait is also the time limit for reading from tiered storage.
            wait_ms=self.kafka.longest_fetch_wait_ms,
        )
        if reply.throttle_ms and not reply.partitions:
            return reply
        for fetched in reply.partitions:
            protocol.raise_for_error_code(fetched.error_code, partition.topic)
            if next(split_batches(fetched.data), None):
                return reply
        raise protocol.IncompleteResponse(f"no records of {partition.topic} at offset {offset}")

    async def read_records(self, partition: TopicPartition, start: int, end: int) -> list[Any]:
        """Return the records in a range of offsets, including those of aborted transactions."""
        records: list[Any] = []
        async for batch in self.read_batches(partition, start, end):
            records += [record for record in batch.records() if start <= record.offset < end]
        return records

    async def publish(
        self,
        partition: TopicPartition,
        records: Sequence[OutgoingRecord],
        headers: dict[str, str] | None = None,
    ) -> int:
        """Publish records in order, and return the offset after the last one.

        Each batch is acknowledged before the next is sent, so that a retry cannot reorder them.
        """
        all_headers = _STRUCTURED_MODE_HEADERS | (headers or {})
        end = 0
        for batch in group_by_size(records, PUBLISH_BATCH_BYTES):
            first_offset = await self._publish_batch(partition, batch, all_headers)
            end = first_offset + len(batch)
        return end

    async def _publish_batch(
        self, partition: TopicPartition, batch: list[OutgoingRecord], headers: dict[str, str]
    ) -> int:
        """Publish one batch, and return the offset of its first record."""
        topic = partition.topic
        messages = [KafkaPublishMessage(value, key=key) if key else value for key, value in batch]
        try:
            async with asyncio.timeout(self.kafka.timeout):
                acknowledgement = await self.broker.publish_batch(
                    *messages, topic=topic, partition=partition.partition, headers=headers
                )
        except (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError):
            raise Interrupted(_describe_oversized_batch(topic, batch)) from None
        except (errors.UnknownError, errors.UnsupportedForMessageFormatError):
            # aiokafka reports INVALID_RECORD and UNSUPPORTED_COMPRESSION_TYPE as unknown errors.
            raise Interrupted(_describe_refused_batch(topic)) from None
        if acknowledgement.offset < 0:
            raise protocol.IncompleteResponse(f"no offset for a repeated batch on {topic}")
        return int(acknowledgement.offset)


def _move_to_front(broker_ids: Iterable[int], preferred: int | None) -> list[int]:
    return sorted(broker_ids, key=lambda broker_id: broker_id != preferred)


def describe_changed_partitions(topic: str) -> Diagnostic:
    return Diagnostic(
        "partitions_changed",
        f"topic {topic} was deleted or was given more partitions",
        "The service reconnects to read the topic's current partitions.",
        values={"topic": topic},
    )


def _describe_lagging_replicas(topic: str) -> Diagnostic:
    return Diagnostic(
        "replicas_out_of_sync",
        f"topic {topic} has records that its replicas have not copied",
        hint="start the brokers that are down",
        values={"topic": topic},
    )


def _describe_oversized_batch(topic: str, batch: list[OutgoingRecord]) -> Diagnostic:
    size = sum(len(record.value) for record in batch)
    return Diagnostic(
        "batch_too_large",
        f"topic {topic} refuses a batch of {size:,} bytes",
        hint="raise the topic's max.message.bytes",
        values={"topic": topic, "bytes": size},
    )


def _describe_refused_batch(topic: str) -> Diagnostic:
    return Diagnostic(
        "batch_refused",
        f"topic {topic} refuses the records",
        hint="if the topic is compacted, set cleanup.policy=delete; if the cluster limits"
        " compression, set WESM_KAFKA_COMPRESSION to gzip or none",
        values={"topic": topic},
    )
