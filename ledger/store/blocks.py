"""Packs interval rows into blocks, one for each kind and trading date.

Parquet costs most of a millisecond a file, and a live feed makes tens of thousands of small blocks a
month. Plain byte planes under zstd open in microseconds.
"""

import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date
from functools import lru_cache, partial
from itertools import accumulate, pairwise

import numpy as np
import zstandard

from ledger.messages.rows import RowKind, Rows
from ledger.rules.arrays import MISSING, BigInts, Ints
from ledger.rules.calendar import SLOTS, Interval
from ledger.store.mapper import Undecodable
from ledger.store.records import Block, Column

_SCALES = (10**6, 10**4, 10**3, 10**2)
_FEW_BLOCKS = 4
_THREAD = threading.local()
_ZEROS = Column(0, 1, False, ())


def row_stream(kind: RowKind, day: date) -> str:
    return f"{kind.name}/{day}"


def pack(values: Ints, compressor: zstandard.ZstdCompressor) -> Column:
    base, top = int(values.min()), int(values.max())
    if base == top:
        return Column(base, 1, False, ())
    given = values != MISSING if base == MISSING else None
    if given is not None:
        base = int(values[given].min())
        values = np.where(given, values, base)
    steps, scale = values - base, 1
    for candidate in _SCALES:  # most figures have fewer than 6 decimals
        if (top - base) % candidate == 0 and not (steps[:64] % candidate).any():
            scaled = steps // candidate
            if np.array_equal(scaled * candidate, steps):
                steps, scale = scaled, candidate
                break
    if given is not None:
        steps += given
    width = (((top - base) // scale + (given is not None)).bit_length() + 7) // 8
    planes = steps.astype("<i8", copy=False).view(np.uint8).reshape(-1, 8)
    return Column(
        base,
        scale,
        given is not None,
        tuple(compressor.compress(planes[:, n].tobytes()) for n in range(width)),
    )


@contextmanager
def _sound() -> Iterator[None]:
    try:
        yield
    except (zstandard.ZstdError, IndexError, ValueError, OverflowError):
        raise Undecodable("a block of interval rows is damaged; run `wesm-ledger verify`") from None


@_sound()
def column_of(blocks: Sequence[Block], name: str) -> Ints:
    """One column of many blocks, end to end, in a few calls however small they are. An absent one is zeros."""
    columns, counts = (
        [block.columns.get(name, _ZEROS) for block in blocks],
        [block.count for block in blocks],
    )
    width = max((len(column.planes) for column in columns), default=0)
    if not width:
        return np.repeat(np.array([column.base for column in columns], np.int64), counts)
    # The narrowest type that holds the planes, since joining them is most of the work.
    kind = (np.uint8, np.uint16, np.uint32, np.uint32, np.int64)[min(width, 5) - 1]
    steps: BigInts = _plane(columns, counts, width - 1).astype(kind, copy=False)
    for n in reversed(range(width - 1)):
        steps <<= 8
        steps |= _plane(columns, counts, n)
    values = steps.astype(np.int64)
    _apply(np.multiply, values, [column.scale for column in columns], counts)
    _apply(np.add, values, [column.base - column.gaps * column.scale for column in columns], counts)
    if any(gaps := [column.gaps for column in columns]):
        values[(steps == 0) & np.repeat(gaps, counts)] = MISSING
    return values


def _plane(columns: Sequence[Column], counts: Sequence[int], n: int) -> BigInts:
    """One byte of every row."""
    frames = [
        c.planes[n] if n < len(c.planes) else _zeros(k)
        for c, k in zip(columns, counts, strict=True)
    ]
    plane = np.empty(sum(counts), np.uint8)
    with _decompressor().stream_reader(b"".join(frames), read_across_frames=True) as reader:
        if reader.readinto(plane) != len(plane):
            raise ValueError("a plane is short")
    return plane


def _decompressor() -> zstandard.ZstdDecompressor:
    """One for each thread, since making one takes longer than reading a small block."""
    if not hasattr(_THREAD, "decompressor"):
        _THREAD.decompressor = zstandard.ZstdDecompressor()
    decompressor: zstandard.ZstdDecompressor = _THREAD.decompressor
    return decompressor


def _apply(operation: np.ufunc, values: Ints, figures: list[int], counts: Sequence[int]) -> None:
    """Each block's figure, on its own rows, in place."""
    if len(figures) > _FEW_BLOCKS:
        if {*figures} != {operation.identity}:
            each = np.array(figures, np.int64)
            operation(
                values, each[0] if len({*figures}) == 1 else np.repeat(each, counts), out=values
            )
        return
    for figure, (start, stop) in zip(figures, pairwise(accumulate(counts, initial=0)), strict=True):
        if figure != operation.identity:
            operation(values[start:stop], np.int64(figure), out=values[start:stop])


@lru_cache(256)
def _zeros(count: int) -> bytes:
    return zstandard.compress(bytes(count))


def is_constant(blocks: Sequence[Block], name: str, value: int) -> bool:
    """Whether every row is known, without unpacking, to have this value."""
    columns = (block.columns.get(name, _ZEROS) for block in blocks)
    return all(column.base == value and not column.planes for column in columns)


@_sound()
def keys_of(block: Block) -> list[str]:
    return zstandard.decompress(block.keys).decode().split("\n")


@_sound()
def contents(block: Block) -> object:
    """What to compare, since the compressed bytes can differ with the version of zstd."""
    whole = partial(zstandard.ZstdDecompressor().decompress, allow_extra_data=False)
    columns = {
        n: (c.base, c.scale, c.gaps, [*map(whole, c.planes)]) for n, c in block.columns.items()
    }
    return block.count, whole(block.keys), columns


@_sound()
def keys_in(blocks: Sequence[Block], axis: Mapping[str, int]) -> tuple[dict[str, int], Ints]:
    """A number for each key, and each row's. Keys keep the numbers that `axis` gives them; any others follow."""
    numbers, places = dict(axis), list[int]()
    starts: dict[bytes, int] = {}  # blocks of one feed mostly list the same keys
    for block in blocks:
        if block.keys not in starts:
            starts[block.keys] = len(places)
            places += [numbers.setdefault(name, len(numbers)) for name in keys_of(block)]
    key = column_of(blocks, "key")
    _apply(np.add, key, [starts[block.keys] for block in blocks], [block.count for block in blocks])
    return numbers, np.array(places, np.int64).take(key)


def packed(keys: Iterable[str], columns: Mapping[str, Ints]) -> Block:
    compressor = zstandard.ZstdCompressor(level=1)
    return Block(
        len(columns["key"]),
        compressor.compress("\n".join(keys).encode()),
        {name: pack(values, compressor) for name, values in columns.items()},
    )


def blocks_of(rows: Rows, receipt: Ints, revision: Ints) -> Iterator[tuple[str, Block]]:
    """The rows, each with its message's receipt and revision, as blocks with their streams."""
    day, slot = np.divmod(rows.interval - 1, SLOTS)
    columns = {
        "key": rows.key,
        "slot": slot,
        "receipt": receipt,
        "revision": revision,
        **rows.values,
    }
    if "minutes" in columns and not columns["minutes"].any():
        del columns["minutes"]  # an absent column reads as zeros
    if rows.line is not None:
        columns["line"] = rows.line
    if (day[1:] < day[:-1]).any():
        order = np.argsort(day, kind="stable")
        day, columns = day[order], {name: values[order] for name, values in columns.items()}
    starts = [0, *(np.flatnonzero(day[1:] != day[:-1]) + 1).tolist()]
    for start, stop in zip(starts, [*starts[1:], len(day)], strict=True):
        part = {name: values[start:stop] for name, values in columns.items()}
        used = np.bincount(part["key"], minlength=len(rows.keys)) > 0
        if not used.all():
            part["key"] = (np.cumsum(used) - 1)[part["key"]]
        keys = (key for key, in_use in zip(rows.keys, used.tolist(), strict=True) if in_use)
        trading_date = Interval(int(day[start]) * SLOTS + 1).trading_date
        yield row_stream(rows.kind, trading_date), packed(keys, part)
