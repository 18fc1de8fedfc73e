"""Who sent each message of a batch, packed so that a numbered message costs little more than its digest."""

import struct
from collections import defaultdict
from itertools import accumulate, groupby
from operator import sub
from typing import TypeVar

import msgspec
from msgspec import Struct

from ledger.store.compression import compress, decompress

T = TypeVar("T")
SMALL = 4096  # bytes, up to which the event is compressed as a whole, and not its senders
_ZSTD, _PADDING = b"(", "\0"  # how a compressed form begins; what no id holds


class Senders(Struct, frozen=True):
    """One item for each message of a batch. Format 1 stored this as it is."""

    sources: list[str]
    ids: list[str]
    topics: list[int]
    digests: list[int]
    offsets: list[int]


class _Packed(Struct, frozen=True, array_like=True, gc=False):
    sources: list[tuple[str, int]]  # each with how many messages in a row have it
    topics: list[tuple[int, int]]
    steps: list[int]  # from each offset to the next
    ids: str  # every id's first character, then every id's second, and so on; those seldom change
    digests: bytes  # 8 for each


_FORMAT_1, _FORMAT_2 = msgspec.msgpack.Decoder(Senders), msgspec.msgpack.Decoder(_Packed)


def pack(senders: Senders) -> bytes:
    ids, width = senders.ids, max(map(len, senders.ids))
    padded = "".join([id.ljust(width, _PADDING) for id in ids])
    packed = _Packed(
        _runs(senders.sources),
        _runs(senders.topics),
        list(map(sub, senders.offsets, [0, *senders.offsets])),
        "".join([padded[n::width] for n in range(width)]),
        struct.pack(f"<{len(ids)}q", *senders.digests),
    )
    content = msgspec.msgpack.encode(packed)
    return content if len(content) <= SMALL else compress(content)


def unpack(content: bytes) -> Senders:
    packed = _decoded(content)
    if isinstance(packed, Senders):
        return packed
    digests = list(struct.unpack(f"<{len(packed.digests) // 8}q", packed.digests))
    offsets = list(accumulate(packed.steps))
    letters, count = packed.ids, len(offsets)
    ids = [letters[n::count].rstrip(_PADDING) for n in range(count)]
    return Senders(_spread(packed.sources), ids, _spread(packed.topics), digests, offsets)


def stems_by_source(content: bytes) -> dict[str, set[str]]:
    """Each source's ids, less their last character. The usual batch gives them without being unpacked."""
    packed = _decoded(content)
    if isinstance(packed, _Packed) and len(packed.sources) == 1:
        (source, count), letters = packed.sources[0], packed.ids
        if _PADDING in letters:
            return {source: {letters[n::count].rstrip(_PADDING)[:-1] for n in range(count)}}
        letters = letters[:-count]
        return {source: {letters[n::count] for n in range(count)}}
    senders, found = unpack(content), defaultdict(set)
    for source, id in zip(senders.sources, senders.ids, strict=True):
        found[source].add(id[:-1])
    return found


def _decoded(content: bytes) -> Senders | _Packed:
    if content.startswith(_ZSTD):
        content = decompress(content)
    is_map = content[0] >> 4 == 8  # as MessagePack marks one
    return _FORMAT_1.decode(content) if is_map else _FORMAT_2.decode(content)


def _runs(values: list[T]) -> list[tuple[T, int]]:
    return [(value, len(list(run))) for value, run in groupby(values)]


def _spread(runs: list[tuple[T, int]]) -> list[T]:
    values: list[T] = []
    for value, count in runs:
        values += [value] * count
    return values
