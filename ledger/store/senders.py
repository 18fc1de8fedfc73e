"""Packs the senders of a batch, so that a numbered message costs little more than its digest."""

import struct
from collections import defaultdict
from itertools import accumulate, groupby
from operator import sub
from typing import TypeVar

import msgspec
from msgspec import Struct

from ledger.store.compression import compress, decompress

T = TypeVar("T")
# Up to this size an event is compressed as a whole, so its senders are not compressed apart.
SMALL_EVENT_BYTES = 4096
_ZSTD_MAGIC = b"("  # the first byte of a zstd frame
_MSGPACK_MAP_BYTES = range(0x80, 0x90)  # the first byte of a small map
_PADDING = "\0"  # no id contains it
_DIGEST_BYTES = 8


class Senders(Struct, frozen=True):
    """Lists with one item for each message of a batch. Format 1 stored this struct as it is."""

    sources: list[str]
    ids: list[str]
    topics: list[int]
    digests: list[int]
    offsets: list[int]


class _PackedSenders(Struct, frozen=True, array_like=True, gc=False):
    """The form in which senders are stored from format 2 on.

    Attributes:
        sources: Each source, with the number of consecutive messages that have it.
        topics: Each topic's index, with the number of consecutive messages that have it.
        steps: The difference between each offset and the one before.
        ids: The first character of every id, then the second of every id, and so on. Most of these
            runs repeat one character, so they compress well.
        digests: Each digest as 8 bytes.
    """

    sources: list[tuple[str, int]]
    topics: list[tuple[int, int]]
    steps: list[int]
    ids: str
    digests: bytes


_FORMAT_1_DECODER = msgspec.msgpack.Decoder(Senders)
_PACKED_DECODER = msgspec.msgpack.Decoder(_PackedSenders)


def pack(senders: Senders) -> bytes:
    """Encode a batch's senders compactly, and compress them if the batch is large."""
    id_width = max(map(len, senders.ids))
    padded_ids = "".join([id.ljust(id_width, _PADDING) for id in senders.ids])
    packed = _PackedSenders(
        sources=_run_length_encode(senders.sources),
        topics=_run_length_encode(senders.topics),
        steps=list(map(sub, senders.offsets, [0, *senders.offsets])),
        ids="".join([padded_ids[column::id_width] for column in range(id_width)]),
        digests=struct.pack(f"<{len(senders.ids)}q", *senders.digests),
    )
    content = msgspec.msgpack.encode(packed)
    return content if len(content) <= SMALL_EVENT_BYTES else compress(content)


def unpack(content: bytes) -> Senders:
    """Decode a batch's senders, whichever format stored them."""
    packed = _decode(content)
    if isinstance(packed, Senders):
        return packed
    count = len(packed.steps)
    return Senders(
        sources=_run_length_decode(packed.sources),
        ids=[packed.ids[index::count].rstrip(_PADDING) for index in range(count)],
        topics=_run_length_decode(packed.topics),
        digests=list(struct.unpack(f"<{len(packed.digests) // _DIGEST_BYTES}q", packed.digests)),
        offsets=list(accumulate(packed.steps)),
    )


def stems_by_source(content: bytes) -> dict[str, set[str]]:
    """Return each source's ids in a packed batch, each without its last character."""
    packed = _decode(content)
    if isinstance(packed, _PackedSenders) and len(packed.sources) == 1:
        # This is the usual batch, and its ids can be read without unpacking the rest.
        ((source, count),) = packed.sources
        ids = (packed.ids[index::count].rstrip(_PADDING) for index in range(count))
        return {source: {id[:-1] for id in ids}}
    senders = unpack(content)
    stems = defaultdict(set)
    for source, id in zip(senders.sources, senders.ids, strict=True):
        stems[source].add(id[:-1])
    return stems


def _decode(content: bytes) -> Senders | _PackedSenders:
    """Decompress stored senders if necessary, and decode them. Format 1 stored them as a map."""
    if content.startswith(_ZSTD_MAGIC):
        content = decompress(content)
    if content[0] in _MSGPACK_MAP_BYTES:
        return _FORMAT_1_DECODER.decode(content)
    return _PACKED_DECODER.decode(content)


def _run_length_encode(values: list[T]) -> list[tuple[T, int]]:
    """Replace each run of equal values with the value and the length of the run."""
    return [(value, len(list(run))) for value, run in groupby(values)]


def _run_length_decode(runs: list[tuple[T, int]]) -> list[T]:
    """Repeat each value as often as its count says."""
    values: list[T] = []
    for value, count in runs:
        values += [value] * count
    return values
