"""Encodes events as bytes and decodes them, and calculates the hash chain that links them.

A stored state has four parts: the chain's hash (32 bytes), the time of recording (8 bytes, in
microseconds since 1970 UTC), the kind of compression (1 byte), and the body as MessagePack.
"""

from datetime import UTC, datetime, timedelta
from functools import cache
from hashlib import sha256
from typing import Any

import msgspec
import zstandard
from eventsourcing.persistence import Mapper, StoredEvent
from msgspec import Struct

from ledger.diagnostics import Diagnostic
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
from ledger.store.senders import SMALL_EVENT_BYTES

HASH_BYTES = 32
HEADER_BYTES = 41
GENESIS = bytes(HASH_BYTES)  # the chain's hash before the first event
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_PLAIN = b"\0"
_ZSTD = b"\1"
_ZSTD_SMALL = b"\2"
_MAX_UNCOMPRESSED_BYTES = 512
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
# Reading a damaged body, or a part that is packed inside it, can raise any of these.
DAMAGE = (Undecodable, *_UNREADABLE)
_pack = msgspec.msgpack.Encoder(enc_hook=codec.to_wire).encode


def damaged_data(subject: str) -> Undecodable:
    """Return the error to raise when some stored data, which `subject` names, cannot be read."""
    hint = "run `wesm-ledger verify` to find the extent of the damage"
    return Undecodable(Diagnostic("damaged_store", f"{subject} is damaged", hint=hint))


def hash_content(state: bytes) -> bytes:
    """Hash an event's own content. An audit bundle has this for each event that it leaves out."""
    return sha256(state[HASH_BYTES:]).digest()


def chain_hash(
    previous: bytes, position: int, stream: str, version: int, topic: str, digest: bytes
) -> bytes:
    """Return the chain's hash at an event, given the previous hash and the event's digest."""
    return sha256(previous + _pack((position, stream, version, topic)) + digest).digest()


def recorded_at(state: bytes) -> datetime:
    """Read the time of recording from a stored event's header."""
    return _EPOCH + _MICROSECOND * int.from_bytes(state[HASH_BYTES : HEADER_BYTES - 1])


def encode_time(moment: datetime) -> bytes:
    """Encode a time of recording for a stored event's header."""
    return ((moment - _EPOCH) // _MICROSECOND).to_bytes(8)


@cache
def _decoder(kind: type) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind, dec_hook=codec.from_store)


def decode_body(
    stream: str, version: int, topic: str, state: bytes, part: type | None = None
) -> Any:
    """Decode a stored event's body as its topic's struct, or as `part` if that is given."""
    try:
        compression = state[HEADER_BYTES - 1 : HEADER_BYTES]
        payload: bytes | memoryview = memoryview(state)[HEADER_BYTES:]
        if compression == _ZSTD_SMALL:
            payload = decompress_small(payload)
        elif compression != _PLAIN:
            payload = decompress(payload)
        return _decoder(part or BODIES[topic]).decode(payload)
    except _UNREADABLE:
        raise damaged_data(f"event {version} of {stream}") from None


def has_same_bytes(topic: str, state: bytes, body: Struct) -> bool:
    """Return whether an uncompressed event encodes this body. That is quicker than decoding it."""
    return state[HEADER_BYTES - 1 :] == _PLAIN + _pack(body) and topic == TOPICS[type(body)]


def decode(stream: str, version: int, topic: str, state: bytes) -> Event:
    """Decode a stored event, with its time of recording."""
    body = decode_body(stream, version, topic, state)
    try:
        return Event(stream, version, recorded_at(state), body)
    except OverflowError:
        raise damaged_data(f"event {version} of {stream}") from None


def encode_content(body: Struct, time: bytes) -> bytes:
    """Encode the part of an event's state that follows the hash: time, compression and body."""
    payload = _pack_and_read_back(body)
    if len(payload) <= SMALL_EVENT_BYTES and isinstance(body, Block | MessagesReceived):
        return time + _ZSTD_SMALL + compress_small(payload)
    if len(payload) > _MAX_UNCOMPRESSED_BYTES and not isinstance(body, _PACKED_ALREADY):
        return time + _ZSTD + compress(payload)
    return time + _PLAIN + payload


def _pack_and_read_back(body: Struct) -> bytes:
    """Encode a body, or raise Unstorable if it cannot be decoded. A stored event stays for good."""
    try:
        payload = _pack(body)
        decoded = _decoder(type(body)).decode(payload)
        if isinstance(decoded, FactRecorded) and names.is_keyed(decoded):
            _ = decoded.fact  # the fact inside it is decoded separately
    except _UNREADABLE as error:
        topic = TOPICS[type(body)]
        raise Unstorable(
            Diagnostic(
                "unstorable_event",
                f"{topic} was not stored, because it could not be read back",
                detail=f"{codec.describe_error(error)}.",
                hint="find the message that supplied the field named here, and send it again with"
                " a valid value and a higher revision, or retract it",
                values={"topic": topic},
            )
        ) from None
    return payload


class StructMapper(Mapper[str]):
    """Decodes stored rows for eventsourcing's event store. `Log.append` does the encoding."""

    def __init__(self) -> None:
        # The base class wants a transcoder, but msgspec encodes the bodies here.
        pass

    def to_domain_event(self, stored_event: StoredEvent) -> Event:
        return decode(
            str(stored_event.originator_id),
            stored_event.originator_version,
            stored_event.topic,
            stored_event.state,
        )
