"""Events to bytes and back, and the hash chain that links them.

A stored state is the chain's hash (32 bytes), the time of recording (8, microseconds since 1970 UTC),
a compression flag (1), and the body as MessagePack.
"""

from datetime import UTC, datetime, timedelta
from functools import cache
from hashlib import sha256
from typing import Any

import msgspec
import zstandard
from eventsourcing.domain import DomainEventProtocol
from eventsourcing.persistence import Mapper, StoredEvent

from ledger.domain.base import Event
from ledger.errors import LedgerError
from ledger.messages import codec
from ledger.store.bodies import BODIES, TOPICS
from ledger.store.records import (
    Block,
    ConsumptionBlock,
    MergedBlocks,
    MessagesReceived,
)

HASH_BYTES, HEADER_BYTES = 32, 41
GENESIS = bytes(HASH_BYTES)
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_PACKED_ALREADY = (Block, ConsumptionBlock, MergedBlocks, MessagesReceived)


class Undecodable(LedgerError):
    """A stored event is damaged."""


def digest_of(state: bytes) -> bytes:
    """The hash of an event's own content. An audit bundle carries this for each event that it leaves out."""
    return sha256(memoryview(state)[HASH_BYTES:]).digest()


def link(previous: bytes, position: int, stream: str, version: int, topic: str, digest: bytes) -> bytes:
    """The chain's hash at an event."""
    return sha256(previous + msgspec.msgpack.encode((position, stream, version, topic)) + digest).digest()


def recorded_at(state: bytes) -> datetime:
    return _EPOCH + _MICROSECOND * int.from_bytes(state[HASH_BYTES : HEADER_BYTES - 1])


@cache
def _decoder(kind: type) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind, dec_hook=codec.from_store)


def body_of(stream: str, version: int, topic: str, state: bytes, part: type | None = None) -> Any:
    try:
        payload, decoder = memoryview(state)[HEADER_BYTES:], _decoder(part or BODIES[topic])
        return decoder.decode(zstandard.decompress(payload) if state[HEADER_BYTES - 1] else payload)
    except (msgspec.DecodeError, zstandard.ZstdError, LookupError, TypeError, ValueError):
        raise _damaged(stream, version) from None


def decode(stream: str, version: int, topic: str, state: bytes) -> Event:
    body = body_of(stream, version, topic, state)
    try:
        return Event(stream, version, recorded_at(state), body)
    except OverflowError:
        raise _damaged(stream, version) from None


def _damaged(stream: str, version: int) -> Undecodable:
    return Undecodable(f"event {version} of {stream} is damaged; run `wesm-ledger verify`")


class StructMapper(Mapper[str]):
    def __init__(self) -> None:
        self._encode = msgspec.msgpack.Encoder(enc_hook=codec.to_wire).encode

    def to_stored_event(self, domain_event: DomainEventProtocol[str]) -> StoredEvent:
        """The event with a blank hash, which the log fills in."""
        assert isinstance(domain_event, Event)
        payload = self._encode(domain_event.body)
        compress = len(payload) > 512 and not isinstance(domain_event.body, _PACKED_ALREADY)
        time = ((domain_event.timestamp - _EPOCH) // _MICROSECOND).to_bytes(8)
        state = GENESIS + time + bytes([compress]) + (zstandard.compress(payload, 1) if compress else payload)
        topic = TOPICS[type(domain_event.body)]
        return StoredEvent(domain_event.originator_id, domain_event.originator_version, topic, state)

    def to_domain_event(self, stored_event: StoredEvent) -> Event:
        return decode(
            str(stored_event.originator_id),
            stored_event.originator_version,
            stored_event.topic,
            stored_event.state,
        )
