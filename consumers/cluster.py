"""One connection to Kafka: its topics, their offsets, single reads, and publishing."""

import asyncio
from collections import defaultdict
from collections.abc import (
    AsyncGenerator,
    AsyncIterator,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
    Sequence,
)
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any, Literal, NamedTuple, TypeVar

from aiokafka import TopicPartition, errors
from faststream.kafka import KafkaBroker, KafkaPublishMessage

from consumers import internals, topics
from consumers.batches import Batch, batches_in
from consumers.retry import Interrupted
from consumers.settings import Kafka
from consumers.topics import Partition

T = TypeVar("T")
Offsets = dict[TopicPartition, int]

BATCH_BYTES = 2**19  # before compression; half of what a broker takes by default
STRUCTURED = {"content-type": "application/cloudevents+json"}
_LATEST, _EARLIEST = -1, -2  # in place of a timestamp
_READ_BYTES = 2**20


class Keyed(NamedTuple):
    key: bytes | None
    value: bytes


class Cluster:
    def __init__(
        self, kafka: Kafka, broker: KafkaBroker, server: str, closing: AsyncExitStack
    ) -> None:
        self.kafka, self.broker, self._closing = kafka, broker, closing
        self.admin = internals.admin_of(broker)
        self.layout: dict[TopicPartition, Partition] = {}  # of every partition in use
        self.id = ""
        self._requests = internals.Requests(self.admin)
        known = self._requests.brokers()
        self.brokers = sorted(
            known.values(), key=lambda id: id != known.get(server)
        )  # first the one to ask

    def partitions(self, *names: str) -> list[TopicPartition]:
        wanted = [self.kafka.topic(name) for name in names]
        return sorted(partition for partition in self.layout if partition.topic in wanted)

    def on_close(self, close: Callable[[], Awaitable[object]]) -> None:
        self._closing.push_async_callback(_briefly, close)

    async def open(self, names: Sequence[str]) -> None:
        """Make the topics that are missing, and learn their partitions."""
        wanted = {self.kafka.topic(name): name for name in names}
        async with asyncio.timeout(self.kafka.timeout):
            made: set[str] = set()
            while True:
                found = await self.describe(wanted)
                if not (missing := wanted.keys() - {each.topic for each in found}):
                    break
                await asyncio.gather(
                    *(topics.create(self.admin, wanted[t], t) for t in sorted(missing - made))
                )
                await asyncio.sleep(0.02)  # the brokers learn of it a moment after the controller
                made |= missing
        self.layout |= found

    async def describe(self, names: Iterable[str]) -> dict[TopicPartition, Partition]:
        """The partitions of those of the topics that exist."""
        answer = await self._any_broker(self._requests.metadata, sorted(names))
        up = [each["node_id"] for each in answer["brokers"]]
        self.id, self.brokers = (
            answer.get("cluster_id", ""),
            sorted(up, key=lambda id: id != self.brokers[0]),
        )
        for topic in answer["topics"]:
            if topic["error_code"] == errors.TopicAuthorizationFailedError.errno:
                raise errors.TopicAuthorizationFailedError(topic["topic"])
        return {
            TopicPartition(topic["topic"], p["partition"]): Partition(
                p["leader"], p["replicas"], p["isr"]
            )
            for topic in answer["topics"]
            for p in topic["partitions"]
        }

    async def rights(self, names: Iterable[str]) -> dict[str, int]:
        return await self._any_broker(self._requests.rights, sorted(names))

    async def _any_broker(
        self, ask: Callable[[int, list[str]], Awaitable[T]], names: list[str]
    ) -> T:
        """Keep to one broker while it answers, since another may not know of a new topic yet."""
        *others, last = self.brokers
        for broker in others:
            with suppress(errors.NodeNotReadyError, errors.KafkaConnectionError):
                answer = await ask(broker, names)
                self.brokers = sorted(self.brokers, key=lambda id: id != broker)
                return answer
        return await ask(last, names)

    async def refresh(self) -> None:
        """Learn of new leaders."""
        await self._patiently(self._refresh)

    async def _refresh(self) -> None:
        known = set(self.layout)
        found = await self.describe({partition.topic for partition in known})
        if found.keys() != known:
            raise Interrupted("a topic was deleted or given more partitions")
        self.layout |= found

    async def _patiently(self, ask: Callable[[], Awaitable[T]]) -> T:
        """Ask leaders, and again while they change."""
        async with asyncio.timeout(self.kafka.timeout):
            while True:
                try:
                    return await ask()
                except errors.KafkaError as error:
                    if not error.retriable:
                        raise
                await asyncio.sleep(0.05)
                await self._refresh()

    async def _offsets(
        self, partitions: Iterable[TopicPartition], time: int, unreplicated: bool
    ) -> Offsets:
        asked = list(partitions)

        async def ask() -> Offsets:
            led = defaultdict(list)
            for partition in asked:
                led[self.layout[partition].leader].append(partition)
            found: Offsets = {}
            for leader, some in led.items():
                found |= await self._requests.offsets(leader, some, time, unreplicated)
            return found

        return await self._patiently(ask)

    async def ends(self) -> Offsets:
        """Each partition's next offset, open transactions included, as far as it is replicated."""
        await self.refresh()
        return await self._offsets(self.layout, _LATEST, False)

    async def leaders_ends(self, partitions: Iterable[TopicPartition]) -> Offsets:
        """With what only the leader has so far, where there are replicas and the broker will say."""
        with suppress(errors.BrokerResponseError):
            return await self._offsets(
                (p for p in partitions if self.layout[p].replicas[1:]), _LATEST, True
            )
        return {}

    async def full_ends(self, partitions: Sequence[TopicPartition]) -> Offsets:
        """Ends that include all that is acknowledged by now, even with acks=1. It waits for the replicas."""
        await self.refresh()
        goal = await self.leaders_ends(partitions)
        deadline = asyncio.get_running_loop().time() + self.kafka.timeout
        while True:
            ends = await self._offsets(partitions, _LATEST, False)
            if not (
                behind := [partition for partition, end in goal.items() if ends[partition] < end]
            ):
                return ends
            if asyncio.get_running_loop().time() > deadline:
                raise Interrupted(
                    f"topic {behind[0].topic} has records that its replicas still lack; start the brokers that are down"
                )
            await asyncio.sleep(0.02)
            # A new leader may never have had them.
            goal = {p: min(end, goal[p]) for p, end in (await self.leaders_ends(behind)).items()}

    async def beginnings(self) -> Offsets:
        return await self._offsets(self.layout, _EARLIEST, False)

    async def offsets_after(self, partitions: Iterable[TopicPartition], timestamp: int) -> Offsets:
        """Where there is one, the first offset with a later timestamp."""
        found = await self._offsets(partitions, timestamp + 1, False)
        return {partition: offset for partition, offset in found.items() if offset >= 0}

    async def batches(
        self, partition: TopicPartition, start: int, end: int
    ) -> AsyncGenerator[Batch, None]:
        """The stored batches from one offset up to another, which the partition must have reached."""

        async def ask() -> list[Batch]:
            leader, size = self.layout[partition].leader, _READ_BYTES if end - start > 1 else 1
            if not (
                found := list(
                    batches_in(await self._requests.fetch(leader, partition, start, size))
                )
            ):
                raise errors.LeaderNotAvailableError(
                    partition.topic
                )  # a new leader has yet to catch up
            return found

        while start < end:
            for batch in await self._patiently(ask):
                if batch.start < end:
                    yield batch
                start = batch.end

    async def read(self, partition: TopicPartition, start: int, end: int) -> list[Any]:
        """Those batches' records, whether their transactions committed or not."""
        batches = self.batches(partition, start, end)
        return [
            each
            async for batch in batches
            for each in batch.records()
            if start <= each.offset < end
        ]

    async def publish(
        self,
        partition: TopicPartition,
        records: Sequence[Keyed],
        headers: dict[str, str] | None = None,
    ) -> int:
        """Send in order, and give the last offset. A batch waits for the one before, so none can overtake."""
        topic, offset = partition.topic, -1
        for batch in in_batches(records, BATCH_BYTES):
            try:
                async with asyncio.timeout(self.kafka.timeout):
                    sent = await self.broker.publish_batch(
                        *(
                            KafkaPublishMessage(value, key=key) if key else value
                            for key, value in batch
                        ),
                        topic=topic,
                        partition=partition.partition,
                        headers=STRUCTURED | (headers or {}),
                    )
            except (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError):
                size = sum(len(each.value) for each in batch)
                raise Interrupted(
                    f"topic {topic} refuses {size:,} bytes at once; raise its max.message.bytes"
                ) from None
            except errors.UnknownError:  # aiokafka has no name for INVALID_RECORD
                raise Interrupted(
                    f"topic {topic} refuses the records; if it is compacted, set cleanup.policy=delete"
                ) from None
            if sent.offset < 0:
                raise Interrupted(
                    f"topic {topic} took a batch as a repeat, and did not say where it is"
                )
            offset = sent.offset + len(batch) - 1
        return offset


def in_batches(records: Iterable[Keyed], most_bytes: int) -> Iterator[list[Keyed]]:
    batch: list[Keyed] = []
    size = 0
    for record in records:
        cost = len(record.key or b"") + len(record.value) + 200  # with its headers
        if batch and size + cost > most_bytes:
            yield batch
            batch, size = [], 0
        batch.append(record)
        size += cost
    if batch:
        yield batch


async def _briefly(close: Callable[[], Awaitable[object]]) -> None:
    """Closing a client waits on the brokers, which may be gone, and can raise its own tasks' cancellation."""
    closing = asyncio.ensure_future(close())
    await asyncio.wait([closing], timeout=1)
    closing.cancel()


async def _first_to_answer(kafka: Kafka) -> str:
    """Ask every address at once. aiokafka would try one at a time, and wait out each that is silent."""
    if len(kafka.addresses) == 1:
        return kafka.servers
    attempts = [
        asyncio.create_task(internals.answers(each, kafka.options)) for each in kafka.addresses
    ]
    try:
        for attempt in asyncio.as_completed(attempts):
            with suppress(errors.KafkaError):
                return await attempt
        return attempts[0].result()  # which raises its error
    finally:
        for attempt in attempts:
            attempt.cancel()


@asynccontextmanager
async def connected(
    kafka: Kafka, names: Sequence[str], compression: Literal["gzip", "lz4"] | None = None
) -> AsyncIterator[Cluster]:
    """A connection to the named topics. Only one that publishes gives its compression."""
    async with AsyncExitStack() as closing:
        async with asyncio.timeout(kafka.timeout):
            broker = KafkaBroker(
                server := await _first_to_answer(kafka),
                security=kafka.sign_in.security,
                sasl_oauth_token_provider=kafka.sign_in.tokens,
                client_id="wesm-ledger",
                request_timeout_ms=kafka.timeout * 1000,
                enable_idempotence=compression is not None,
                compression_type=compression,
                max_batch_size=2 * BATCH_BYTES,
                graceful_timeout=None,
                logger=None,
                apply_types=False,
            )
            closing.push_async_callback(_briefly, broker.stop)
            await broker.connect()
        cluster = Cluster(kafka, broker, server, closing)
        if names:
            await cluster.open(names)
        yield cluster
