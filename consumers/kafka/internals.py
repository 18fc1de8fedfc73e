"""Changes to the behaviour of aiokafka and FastStream, each of which supports a guarantee.

This module and `protocol` hold every use of undocumented names in those libraries. Check both
modules when either library is upgraded.
"""

from collections.abc import Awaitable, Callable, Iterator
from typing import Any, Self

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition, conn, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.consumer import fetcher
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.record.default_records import _DefaultRecordBatchPy
from aiokafka.record.memory_records import _MemoryRecordsPy
from faststream.kafka import KafkaBroker

from consumers.kafka.protocol import FetchReply, read_fetch_reply


def get_admin_client(broker: KafkaBroker) -> AIOKafkaAdminClient:
    return broker.config.broker_config.admin_client


def set_consumer_factory(broker: KafkaBroker, factory: Callable[..., AIOKafkaConsumer]) -> None:
    """Make FastStream build its consumers with `factory`, and stop it from creating topics."""
    config = broker.config.broker_config
    connection_options = config.builder.keywords  # type: ignore[attr-defined]
    config.builder = lambda **options: factory(**connection_options | options)
    config.allow_auto_create_topics = False


async def take_buffered_records(
    consumer: AIOKafkaConsumer, max_records: int
) -> dict[TopicPartition, list[ConsumerRecord]]:
    """Return records that are already fetched. Unlike `getmany`, this never awaits a rebalance."""
    records = await consumer._fetcher.fetched_records((), timeout=0, max_records=max_records)
    return dict(records)


def leave_group_on_stop(consumer: AIOKafkaConsumer) -> None:
    """Make a static member give up its partitions when it stops, not when its session expires."""
    if coordinator := consumer._coordinator:
        coordinator._group_instance_id = None


def intercept_fetches(
    consumer: AIOKafkaConsumer,
    get_wait_ms: Callable[[int], int],
    inspect_reply: Callable[[FetchReply], Awaitable[None]],
) -> None:
    """Set the maximum wait of each of a consumer's fetches, and inspect each response first.

    `get_wait_ms` receives the broker's id. If `inspect_reply` raises a KafkaError, the consumer
    discards the response.
    """
    send = consumer._client.send

    async def send_and_inspect(broker: int, request: Any, **options: Any) -> Any:
        if not isinstance(request, FetchRequest):
            return await send(broker, request, **options)
        request._max_wait_ms = get_wait_ms(broker)
        response = await send(broker, request, **options)
        await inspect_reply(read_fetch_reply(broker, request, response))
        return response

    consumer._client.send = send_and_inspect


async def probe_broker(address: str, client_options: dict[str, Any]) -> str:
    """Connect and authenticate to one broker, disconnect, and return its address.

    This raises the real cause of a failure. aiokafka's clients raise only "Unable to bootstrap".
    """
    ((host, port, _),) = conn.collect_hosts(address)
    connection = await conn.create_conn(host, port, **client_options)
    connection.close()
    return address


def decode_batch(batch: bytes) -> Iterator[Any]:
    """Return the records of one stored batch. Each has an offset, timestamp, value and headers."""
    return iter(fetcher.MemoryRecords(batch).next_batch())


class _LenientBytes(bytearray):
    """Bytes that decode invalid UTF-8 to replacement characters. So do all slices of them."""

    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        return _LenientBytes(part) if isinstance(index, slice) else part

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)


class _LenientBatch(_DefaultRecordBatchPy):  # type: ignore[misc]
    """A record batch whose header names may be invalid UTF-8."""

    _buffer: bytearray

    def __iter__(self) -> Self:
        self._maybe_uncompress()
        self._buffer = _LenientBytes(self._buffer)
        return self


class LenientRecords(_MemoryRecordsPy):  # type: ignore[misc]
    """Reads header names that are not UTF-8. Brokers accept them, and aiokafka fails on them."""

    def next_batch(self) -> _LenientBatch:
        batch = _LenientBatch(self._next_slice)
        self._cache_next()
        return batch


def switch_to_lenient_reader() -> bool:
    """Make aiokafka use the slower `LenientRecords`. Return False if it already does."""
    if fetcher.MemoryRecords is LenientRecords:
        return False
    fetcher.MemoryRecords = LenientRecords
    return True


class _StrictOAuthAuthenticator(conn.OAuthAuthenticator):  # type: ignore[misc]
    """Raises an error when the broker refuses a token. aiokafka would ignore that, and hang."""

    async def step(self, payload: bytes | None) -> Any:
        """Handle the broker's reply. Under RFC 7628, any reply with content is a refusal."""
        if payload:
            reason = payload.decode(errors="replace")
            raise errors.AuthenticationFailedError(f"the token was refused: {reason}")
        return await super().step(payload)


conn.OAuthAuthenticator = _StrictOAuthAuthenticator
