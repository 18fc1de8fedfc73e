"""Who sent each message of a batch, packed so that a numbered message costs little more than its digest."""

import struct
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

    def all_ids(self) -> list[str]:
        letters, count = self.ids, len(self.steps)
        ids = [letters[n::count] for n in range(count)]
        return [id.rstrip(_PADDING) for id in ids] if _PADDING in letters else ids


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
    return Senders(_spread(packed.sources), packed.all_ids(), _spread(packed.topics), digests, offsets)


def ids_by_source(content: bytes) -> dict[str, list[str]]:
    """Quicker than `unpack`, for whoever needs no more."""
    packed = _decoded(content)
    if isinstance(packed, Senders):
        runs, ids = _runs(packed.sources), packed.ids
    else:
        runs, ids = packed.sources, packed.all_ids()
    if len(runs) == 1:
        return {runs[0][0]: ids}
    found: dict[str, list[str]] = {}
    for source, id in zip(_spread(runs), ids, strict=True):
        found.setdefault(source, []).append(id)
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
