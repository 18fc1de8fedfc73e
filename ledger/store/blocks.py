"""Packs interval rows into blocks, one for each kind and trading date, and unpacks them.

A column of whole numbers is stored as byte planes: the lowest byte of every value, then the next
byte of every value, and so on, each compressed with zstd. These open in microseconds. Parquet costs
most of a millisecond a file, and a live feed makes tens of thousands of small blocks a month.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date
from functools import lru_cache, partial
from itertools import accumulate, compress, pairwise
from typing import NamedTuple

import numpy as np
import zstandard

from ledger.messages.rows import RowKind, Rows
from ledger.rules.arrays import MISSING, BigInts, Ints
from ledger.rules.calendar import SLOTS, Interval
from ledger.store import compression
from ledger.store.mapper import damaged_data
from ledger.store.records import Block, PackedColumn
from ledger.threads import map_in_threads

_SCALES = (10**6, 10**4, 10**3, 10**2)  # most figures have fewer than 6 decimals
_SCALE_SAMPLE_ROWS = 64  # enough to rule out most scales without dividing the whole column
_MAX_BLOCKS_TO_LOOP_OVER = 4
# Up to this size, rows span too few trading dates for threads to be worth starting.
_MAX_ROWS_FOR_ONE_THREAD = 1_000_000
_ABSENT_COLUMN = PackedColumn(base=0, scale=1, gaps=False, planes=())
# The narrowest type that holds 1, 2, 3, 4 or more planes. Joining planes is most of the work.
_TYPE_FOR_PLANES = {1: np.uint8, 2: np.uint16, 3: np.uint32, 4: np.uint32}


def row_stream(kind: RowKind, day: date) -> str:
    """Return the name of the stream that holds one kind of row for a trading date."""
    return f"{kind.name}/{day}"


def pack_rows(rows: Rows, receipt: Ints, revision: Ints) -> list[tuple[str, Block]]:
    """Pack rows into one block for each trading date, and return each with its stream's name.

    `receipt` and `revision` give, for each row, those of the message that brought it.
    """
    columns = {"receipt": receipt, "revision": revision, **rows.values}
    if "minutes" in columns and not columns["minutes"].any():
        del columns["minutes"]  # an absent column reads as zeros
    if rows.line is not None:
        columns["line"] = rows.line
    pack_day = partial(_pack_day, rows, columns)
    days = _split_by_day(rows.interval)
    if len(rows) <= _MAX_ROWS_FOR_ONE_THREAD:
        return list(map(pack_day, days))
    return map_in_threads(pack_day, days)


class _DayRows(NamedTuple):
    """The positions of one trading date's rows, and that date's first interval."""

    first_interval: int
    positions: Ints | slice


def _pack_day(rows: Rows, columns: Mapping[str, Ints], day: _DayRows) -> tuple[str, Block]:
    """Pack one trading date's part of the rows and columns. Return its stream's name and block."""
    key = rows.key[day.positions]
    is_used = np.bincount(key, minlength=len(rows.keys)) > 0
    if not is_used.all():  # a block lists only its own keys, so renumber them
        key = (np.cumsum(is_used) - 1)[key]
    day_columns = {"key": key, "slot": rows.interval[day.positions] - day.first_interval}
    day_columns |= {name: values[day.positions] for name, values in columns.items()}
    keys = compress(rows.keys, is_used.tolist())
    trading_date = Interval(day.first_interval).trading_date
    return row_stream(rows.kind, trading_date), pack_block(keys, day_columns)


def _split_by_day(intervals: Ints) -> Iterator[_DayRows]:
    """Group rows by the trading date of their interval. Each date's rows keep their order."""
    days = intervals - 1
    days //= SLOTS
    order = None
    if (days[1:] < days[:-1]).any():
        # NumPy sorts 16-bit integers much faster than wider ones.
        days_after_first = days - days.min()
        narrow_type = np.min_scalar_type(days_after_first.max())
        order = np.argsort(days_after_first.astype(narrow_type), kind="stable")
        days = days[order]
    changes_of_day = (np.flatnonzero(days[1:] != days[:-1]) + 1).tolist()
    for start, stop in pairwise([0, *changes_of_day, len(days)]):
        positions = slice(start, stop) if order is None else order[start:stop]
        yield _DayRows(int(days[start]) * SLOTS + 1, positions)


def pack_block(keys: Iterable[str], columns: Mapping[str, Ints]) -> Block:
    """Compress a list of keys and some columns. The `key` column holds indexes into that list."""
    return Block(
        count=len(columns["key"]),
        keys=compression.compress("\n".join(keys).encode()),
        columns={name: _pack_column(values) for name, values in columns.items()},
    )


def _pack_column(values: Ints) -> PackedColumn:
    """Store whole numbers as `base + scale × step`, with the steps in as few byte planes as fit."""
    base = int(values.min())
    highest = int(values.max())
    if base == highest:
        return PackedColumn(base, scale=1, gaps=False, planes=())
    has_gaps = base == MISSING
    if has_gaps:
        is_given = values != MISSING
        base = int(values[is_given].min())
        values = np.where(is_given, values, base)
    steps, scale = _divide_by_largest_scale(values - base, highest - base)
    highest_step = (highest - base) // scale
    if has_gaps:  # zero stands for a missing value, so the others move up by one
        steps += is_given
        highest_step += 1
    plane_count = (highest_step.bit_length() + 7) // 8
    step_bytes = steps.astype("<i8", copy=False).view(np.uint8).reshape(-1, 8)
    planes = [compression.compress(step_bytes[:, byte].tobytes()) for byte in range(plane_count)]
    return PackedColumn(base, scale, has_gaps, tuple(planes))


def _divide_by_largest_scale(offsets: Ints, largest: int) -> tuple[Ints, int]:
    """Divide the offsets by the first of `_SCALES` that divides them all, and return that scale."""
    for scale in _SCALES:
        if largest % scale == 0 and not (offsets[:_SCALE_SAMPLE_ROWS] % scale).any():
            steps = offsets // scale
            if np.array_equal(steps * scale, offsets):
                return steps, scale
    return offsets, 1


@contextmanager
def _reporting_damage() -> Iterator[None]:
    """Turn any error from unpacking a damaged block into Undecodable."""
    try:
        yield
    except (zstandard.ZstdError, IndexError, ValueError, OverflowError):
        raise damaged_data("a block of interval rows") from None


@_reporting_damage()
def unpack_column(blocks: Sequence[Block], name: str) -> Ints:
    """Unpack one column of many blocks, end to end. A block that lacks the column gives zeros.

    A value is `base + scale × step`. Each row's step is stored in compressed byte planes.
    """
    columns = [block.columns.get(name, _ABSENT_COLUMN) for block in blocks]
    counts = [block.count for block in blocks]
    is_constant_in_each_block = not any(column.planes for column in columns)
    if is_constant_in_each_block:
        return np.repeat(np.array([column.base for column in columns], np.int64), counts)
    steps = _unpack_steps(columns, counts)
    values = steps.astype(np.int64)
    # In a column with gaps, step 0 means MISSING, so the steps of real values begin at 1.
    bases = [column.base - column.scale if column.gaps else column.base for column in columns]
    _apply_per_block(np.multiply, values, [column.scale for column in columns], counts)
    _apply_per_block(np.add, values, bases, counts)
    has_gaps = [column.gaps for column in columns]
    if any(has_gaps):
        values[(steps == 0) & np.repeat(has_gaps, counts)] = MISSING
    return values


def _unpack_steps(columns: Sequence[PackedColumn], counts: Sequence[int]) -> BigInts:
    """Join the byte planes of some blocks' columns into one number for each row."""
    plane_count = max(len(column.planes) for column in columns)
    highest_byte = _unpack_plane(columns, counts, plane_count - 1)
    steps: BigInts = highest_byte.astype(_TYPE_FOR_PLANES.get(plane_count, np.int64), copy=False)
    for plane in reversed(range(plane_count - 1)):
        steps <<= 8
        steps |= _unpack_plane(columns, counts, plane)
    return steps


def _unpack_plane(columns: Sequence[PackedColumn], counts: Sequence[int], plane: int) -> BigInts:
    """Decompress one byte of every row, in one call for all blocks. `counts` are their rows."""
    frames = [
        column.planes[plane] if plane < len(column.planes) else _compressed_zeros(count)
        for column, count in zip(columns, counts, strict=True)
    ]
    unpacked = np.empty(sum(counts), np.uint8)
    with compression.open_frames(b"".join(frames)) as reader:
        if reader.readinto(unpacked) != len(unpacked):
            raise ValueError("a plane has too few bytes")
    return unpacked


@lru_cache(256)
def _compressed_zeros(count: int) -> bytes:
    """Return a zstd frame of zero bytes, which fills in for a plane that a block lacks."""
    return zstandard.compress(bytes(count))


def _apply_per_block(
    operation: np.ufunc, values: Ints, operands: list[int], counts: Sequence[int]
) -> None:
    """Add or multiply in place, applying `operands[n]` to the `counts[n]` rows of block n."""
    distinct = set(operands)
    if distinct <= {operation.identity}:
        return
    if len(distinct) == 1:
        operation(values, np.int64(operands[0]), out=values)
    elif len(operands) > _MAX_BLOCKS_TO_LOOP_OVER:
        operation(values, np.repeat(np.array(operands, np.int64), counts), out=values)
    else:
        bounds = pairwise(accumulate(counts, initial=0))
        for operand, (start, stop) in zip(operands, bounds, strict=True):
            if operand != operation.identity:
                operation(values[start:stop], np.int64(operand), out=values[start:stop])


def is_constant(blocks: Sequence[Block], name: str, value: int) -> bool:
    """Return whether every row has this value in a column. Nothing is unpacked."""
    columns = (block.columns.get(name, _ABSENT_COLUMN) for block in blocks)
    return all(column.base == value and not column.planes for column in columns)


@_reporting_damage()
def unpack_keys(block: Block) -> list[str]:
    """Unpack the list of keys into which a block's `key` column points."""
    return zstandard.decompress(block.keys).decode().split("\n")


@_reporting_damage()
def number_keys(blocks: Sequence[Block], axis: Mapping[str, int]) -> tuple[dict[str, int], Ints]:
    """Number the keys of some blocks, and return those numbers and the number of each row's key.

    Keys keep the numbers that `axis` gives them. Other keys are numbered after those.
    """
    numbers = dict(axis)
    # The key lists of all blocks are laid end to end here. Blocks of one feed mostly share a list.
    listed_numbers: list[int] = []
    list_start: dict[bytes, int] = {}
    for block in blocks:
        if block.keys not in list_start:
            list_start[block.keys] = len(listed_numbers)
            listed_numbers += [numbers.setdefault(key, len(numbers)) for key in unpack_keys(block)]
    indexes = unpack_column(blocks, "key")
    starts = [list_start[block.keys] for block in blocks]
    _apply_per_block(np.add, indexes, starts, [block.count for block in blocks])
    return numbers, np.array(listed_numbers, np.int64).take(indexes)


@_reporting_damage()
def decompressed_contents(block: Block) -> object:
    """Return a block's contents for comparison. Its compressed bytes vary with zstd's version."""
    decompress = partial(zstandard.ZstdDecompressor().decompress, allow_extra_data=False)
    columns = {
        name: (column.base, column.scale, column.gaps, list(map(decompress, column.planes)))
        for name, column in block.columns.items()
    }
    return block.count, decompress(block.keys), columns
