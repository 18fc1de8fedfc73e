"""Every use of what aiokafka and FastStream do not document. Check this module when either is upgraded."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, Self

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition, conn, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.client import AIOKafkaClient
from aiokafka.consumer import fetcher
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.offset import OffsetRequest
from aiokafka.protocol.types import Array, Boolean, Int16, Int32, Schema, String
from aiokafka.record.default_records import _DefaultRecordBatchPy
from aiokafka.record.memory_records import _MemoryRecordsPy
from faststream.kafka import KafkaBroker

_AS_CONSUMER, _AS_DEBUGGER = (
    -1,
    -2,
)  # in place of a replica's id; the second sees past the high watermark
_UNCOMMITTED = 0


def admin_of(broker: KafkaBroker) -> AIOKafkaAdminClient:
    return broker.config.broker_config.admin_client


def build_consumers_with(broker: KafkaBroker, build: Callable[..., AIOKafkaConsumer]) -> None:
    """Have FastStream call `build` with all of a consumer's options, and leave the topics to us."""
    config = broker.config.broker_config
    connection = config.builder.keywords  # type: ignore[attr-defined]
    config.builder = lambda **options: build(**connection | options)
    config.allow_auto_create_topics = False


async def buffered(
    consumer: AIOKafkaConsumer, most: int
) -> dict[TopicPartition, list[ConsumerRecord]]:
    """Records that have been fetched already. Unlike getmany(), this lets no rebalance come in between."""
    return dict(await consumer._fetcher.fetched_records((), 0, most))


def leave_on_stop(consumer: AIOKafkaConsumer) -> None:
    """aiokafka would keep a named member's partitions from the others until its session ended."""
    if coordinator := consumer._coordinator:
        coordinator._group_instance_id = None


def follow_leaders(consumer: AIOKafkaConsumer, leaders: dict[TopicPartition, int]) -> None:
    """A deposed leader goes on serving fetches, so aiokafka would stay with it, however far it fell behind."""
    client = consumer._client
    if any(client.cluster.leader_for_partition(each) != leader for each, leader in leaders.items()):
        client.force_metadata_update()


def pause_after_empty_fetches(consumer: AIOKafkaConsumer, seconds: float) -> None:
    fetch = consumer._fetcher._proc_fetch_request

    async def paced(*request: object) -> object:
        if not (brought := await fetch(*request)):
            with suppress(
                asyncio.CancelledError
            ):  # as the fetch itself does, or stop() is cut short
                await asyncio.sleep(seconds)
        return brought

    consumer._fetcher._proc_fetch_request = paced


async def answers(server: str, options: dict[str, Any]) -> str:
    """Sign in at one address, and give it back."""
    client = AIOKafkaClient(bootstrap_servers=server, **options)
    try:
        await client.bootstrap()
    finally:
        await client.close()
    return server


class Requests:
    """Single requests to a broker of our choice, for what the public clients do not show."""

    def __init__(self, admin: AIOKafkaAdminClient) -> None:
        self._client = admin._client

    def brokers(self) -> dict[str, int]:
        return {f"{each.host}:{each.port}": each.nodeId for each in self._client.cluster.brokers()}

    async def metadata(self, broker: int, topics: list[str]) -> dict[str, Any]:
        """The public describe_topics() would have the broker make a missing topic, with its own defaults."""
        return dict((await self._client.send(broker, MetadataRequest(topics, False))).to_object())

    async def rights(self, broker: int, topics: list[str]) -> dict[str, int]:
        """For each topic, a bit for every operation that we may do. Empty if the broker cannot say."""
        try:
            answer = (await self._client.send(broker, _Rights(topics))).to_object()
        except NotImplementedError:
            return {}
        return {each["topic"]: each["rights"] for each in answer["topics"] if each["rights"] > 0}

    async def offsets(
        self, broker: int, partitions: Iterable[TopicPartition], time: int, unreplicated: bool
    ) -> dict[TopicPartition, int]:
        asked = defaultdict(list)
        for topic, number in partitions:
            asked[topic].append((number, time))
        request = OffsetRequest(
            _AS_DEBUGGER if unreplicated else _AS_CONSUMER, _UNCOMMITTED, [*asked.items()]
        )
        found = {}
        for topic, rows in (await self._client.send(broker, request)).topics:
            for number, code, _, offset in rows:
                _raise_for(code, topic)
                found[TopicPartition(topic, number)] = offset
        return found

    async def fetch(self, broker: int, partition: TopicPartition, offset: int, size: int) -> bytes:
        """Record batches as the broker stores them, from the one that has the offset. The first is whole."""
        asked = [(partition.topic, [(partition.partition, offset, size)])]
        answer = await self._client.send(broker, FetchRequest(0, 0, 2**31 - 1, _UNCOMMITTED, asked))
        if not answer.topics:  # as when a quota is used up
            return b""
        _, code, *_, batches = answer.topics[0][1][0]
        _raise_for(code, partition.topic)
        return bytes(batches or b"")


def _raise_for(code: int, topic: str) -> None:
    if code:
        raise errors.for_code(code)(topic)


def unpacked(batch: bytes) -> Iterator[Any]:
    """The records of one stored batch."""
    return iter(fetcher.MemoryRecords(batch).next_batch())


_TEXT, _IDS = String("utf-8"), Array(Int32)


class _RightsAnswer(Response):  # type: ignore[misc]
    """Version 8 of Metadata, the first that says what a client may do. aiokafka stops at 5."""

    API_KEY, API_VERSION = 3, 8
    _PARTITIONS = Array(
        *(("error", Int16), ("partition", Int32), ("leader", Int32), ("epoch", Int32)),
        *(("replicas", _IDS), ("in_sync", _IDS), ("offline", _IDS)),
    )
    SCHEMA = Schema(
        ("throttle_ms", Int32),
        ("brokers", Array(("id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT))),
        ("cluster", _TEXT),
        ("controller", Int32),
        (
            "topics",
            Array(
                *(("error", Int16), ("topic", _TEXT), ("internal", Boolean)),
                *(("partitions", _PARTITIONS), ("rights", Int32)),
            ),
        ),
        ("cluster_rights", Int32),
    )


class _RightsQuestion(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, RESPONSE_TYPE = 3, 8, _RightsAnswer
    SCHEMA = Schema(
        ("topics", Array(_TEXT)),
        ("create", Boolean),
        ("cluster_rights", Boolean),
        ("topic_rights", Boolean),
    )


class _Rights(Request[_RightsQuestion]):  # type: ignore[misc]
    API_KEY = 3

    def __init__(self, topics: list[str]) -> None:
        self._topics = topics

    def build(self, question: type[_RightsQuestion]) -> _RightsQuestion:
        return question(self._topics, False, False, True)


class _Lenient(bytearray):
    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        return _Lenient(part) if isinstance(index, slice) else part

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)


class _LenientBatch(_DefaultRecordBatchPy):  # type: ignore[misc]
    _buffer: bytearray

    def __iter__(self) -> Self:
        self._maybe_uncompress()
        self._buffer = _Lenient(self._buffer)
        return self


class LenientRecords(_MemoryRecordsPy):  # type: ignore[misc]
    """Reads a header whose name is not UTF-8, which brokers accept and aiokafka cannot pass."""

    def next_batch(self) -> _LenientBatch:
        batch = _LenientBatch(self._next_slice)
        self._cache_next()
        return batch


def tolerate_odd_headers() -> bool:
    """Use that reader from now on, unless it is in use already. It is not the default because it is slower."""
    was, fetcher.MemoryRecords = fetcher.MemoryRecords, LenientRecords
    return was is not LenientRecords


class _CheckedOAuth(conn.OAuthAuthenticator):  # type: ignore[misc]
    """A broker refuses a token by answering it (RFC 7628). aiokafka takes that for consent, and then hangs."""

    async def step(self, payload: bytes | None) -> Any:
        if payload:
            raise errors.AuthenticationFailedError(
                f"the token was refused: {payload.decode(errors='replace')}"
            )
        return await super().step(payload)


conn.OAuthAuthenticator = _CheckedOAuth


def cause_in(message: object, arguments: object) -> str:
    """Why a connection failed, if this line of aiokafka's log says. Its exceptions do not."""
    if str(message).startswith("Unable connect") and isinstance(arguments, tuple):
        return str(arguments[-1]) or type(arguments[-1]).__name__
    return ""
