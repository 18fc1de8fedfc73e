"""Events to bytes and back, and the hash chain that links them.

A stored state is the chain's hash (32 bytes), the time of recording (8, microseconds since 1970 UTC),
the kind of compression (1), and the body as MessagePack.
"""

from datetime import UTC, datetime, timedelta
from functools import cache
from hashlib import sha256
from typing import Any

import msgspec
import zstandard
from eventsourcing.domain import DomainEventProtocol
from eventsourcing.persistence import Mapper, StoredEvent
from msgspec import Struct

from ledger.domain.base import Event
from ledger.errors import BrokenInvariant, LedgerError
from ledger.messages import codec
from ledger.store import names
from ledger.store.bodies import BODIES, TOPICS
from ledger.store.compression import compress, compress_small, decompress, decompress_small
from ledger.store.records import (
    Block,
    ConsumptionBlock,
    FactRecorded,
    MergedBlocks,
    MessagesReceived,
)
from ledger.store.senders import SMALL

HASH_BYTES, HEADER_BYTES = 32, 41
GENESIS = bytes(HASH_BYTES)
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_PLAIN, _ZSTD, _ZSTD_SMALL = b"\0", b"\1", b"\2"
_PACKED_ALREADY = (Block, ConsumptionBlock, MergedBlocks, MessagesReceived)


class Undecodable(LedgerError):
    """A stored event is damaged."""


class Unstorable(BrokenInvariant):
    """An event could not be read back, so it was not stored."""


_UNREADABLE = (
    msgspec.MsgspecError,
    zstandard.ZstdError,
    LookupError,
    TypeError,
    ValueError,
    OverflowError,
)
DAMAGE = (
    Undecodable,
    *_UNREADABLE,
)  # what reading a damaged body, or a part packed in it, can raise
_pack = msgspec.msgpack.Encoder(enc_hook=codec.to_wire).encode


def digest_of(state: bytes) -> bytes:
    """The hash of an event's own content. An audit bundle carries this for each event that it leaves out."""
    return sha256(state[HASH_BYTES:]).digest()


def link(
    previous: bytes, position: int, stream: str, version: int, topic: str, digest: bytes
) -> bytes:
    """The chain's hash at an event."""
    return sha256(previous + _pack((position, stream, version, topic)) + digest).digest()


def recorded_at(state: bytes) -> datetime:
    return _EPOCH + _MICROSECOND * int.from_bytes(state[HASH_BYTES : HEADER_BYTES - 1])


@cache
def _decoder(kind: type) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind, dec_hook=codec.from_store)


def body_of(stream: str, version: int, topic: str, state: bytes, part: type | None = None) -> Any:
    try:
        how, payload = state[HEADER_BYTES - 1 : HEADER_BYTES], memoryview(state)[HEADER_BYTES:]
        decoder = _decoder(part or BODIES[topic])
        if how == _PLAIN:
            return decoder.decode(payload)
        return decoder.decode(
            decompress_small(payload) if how == _ZSTD_SMALL else decompress(payload)
        )
    except _UNREADABLE:
        raise _damaged(stream, version) from None


def is_plainly(topic: str, state: bytes, body: Struct) -> bool:
    """Whether an event is this very body, as far as that can be told without decoding it."""
    return state[HEADER_BYTES - 1 :] == _PLAIN + _pack(body) and topic == TOPICS[type(body)]


def decode(stream: str, version: int, topic: str, state: bytes) -> Event:
    body = body_of(stream, version, topic, state)
    try:
        return Event(stream, version, recorded_at(state), body)
    except OverflowError:
        raise _damaged(stream, version) from None


def _damaged(stream: str, version: int) -> Undecodable:
    return Undecodable(f"event {version} of {stream} is damaged; run `wesm-ledger verify`")


def time_bytes(moment: datetime) -> bytes:
    return ((moment - _EPOCH) // _MICROSECOND).to_bytes(8)


def content_of(body: Struct, time: bytes) -> bytes:
    """A state less its hash. Raises Unstorable unless it reads back, since nothing stored can be taken out."""
    try:
        payload = _pack(body)
        again = _decoder(type(body)).decode(payload)
        if isinstance(again, FactRecorded) and names.is_keyed(again):
            _ = again.fact
    except _UNREADABLE as error:
        raise Unstorable(
            f"{TOPICS[type(body)]} was not stored, as it could not be read back: {codec.describe_error(error)};"
            " revise or retract the fact behind it"
        ) from None
    if len(payload) <= SMALL and isinstance(body, Block | MessagesReceived):
        return time + _ZSTD_SMALL + compress_small(payload)
    if len(payload) > 512 and not isinstance(body, _PACKED_ALREADY):
        return time + _ZSTD + compress(payload)
    return time + _PLAIN + payload


class StructMapper(Mapper[str]):
    def __init__(self) -> None:
        """It needs no transcoder."""

    def to_stored_event(self, domain_event: DomainEventProtocol[str]) -> StoredEvent:
        """With a blank hash, as a snapshot has."""
        assert isinstance(domain_event, Event)
        state = GENESIS + content_of(domain_event.body, time_bytes(domain_event.timestamp))
        topic = TOPICS[type(domain_event.body)]
        return StoredEvent(
            domain_event.originator_id, domain_event.originator_version, topic, state
        )

    def to_domain_event(self, stored_event: StoredEvent) -> Event:
        return decode(
            str(stored_event.originator_id),
            stored_event.originator_version,
            stored_event.topic,
            stored_event.state,
        )
