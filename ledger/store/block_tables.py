"""Recognises rows that form a regular table: the same keys in the same order in every interval.

Most feeds send just that. Such rows can be placed in a day's grid without unpacking each row's key
and slot.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOTS
from ledger.store.blocks import number_keys, unpack_column, unpack_keys
from ledger.store.records import Block, PackedColumn

_MAX_PACKED_BYTES = 2**14  # the keys and slots of a regular table repeat, so they pack smaller


class WholeDay(NamedTuple):
    """A day's rows that begin with a regular table of the whole day.

    Attributes:
        keys: Every key, in the order of its number.
        columns: The number of the key in each column of the table.
        later_key: The number of the key of each row after the table. These are mostly corrections.
        later_slot: The five-minute slot of each of those rows.
    """

    keys: list[str]
    columns: Ints
    later_key: Ints
    later_slot: Ints


class _TableShape(NamedTuple):
    """The slots that a regular block covers, and its order of keys as bytes of 64-bit indexes."""

    slots: list[int]
    key_order: bytes


def recognise_whole_day(
    blocks: Sequence[Block], axis: Mapping[str, int], grain: int
) -> WholeDay | None:
    """Describe the table that the first blocks form, or return None if they do not fill a day.

    This is a fast path: a day of regular blocks can be placed in its grid without decompressing the
    key and slot of every row.

    A block is a stored batch of rows. It is regular if it lists the same keys in the same order for
    each of its slots, and its shape is those slots and that order. The leading blocks all have the
    same keys, so the first one gives the table's columns.

    Args:
        blocks: One trading date's blocks of one kind, in order of arrival.
        axis: The numbers that keys must keep. Other keys are numbered after them.
        grain: How many five-minute slots each row covers.
    """
    shapes = _leading_shapes(blocks, rows_per_key=SLOTS // grain)
    slots = [slot for shape in shapes for slot in shape.slots]
    if slots != list(range(grain - 1, SLOTS, grain)):
        return None
    number_of_key = dict(axis)
    listed_key_numbers = [
        number_of_key.setdefault(key, len(number_of_key)) for key in unpack_keys(blocks[0])
    ]
    key_order = np.frombuffer(shapes[0].key_order, np.int64)
    key_of_column = np.array(listed_key_numbers, np.int64)[key_order]
    if np.bincount(key_of_column).max() > 1:  # a key has two rows in each interval
        return None
    later_blocks = blocks[len(shapes) :]
    number_of_key, later_key = number_keys(later_blocks, number_of_key)
    return WholeDay(
        list(number_of_key), key_of_column, later_key, unpack_column(later_blocks, "slot")
    )


def _leading_shapes(blocks: Sequence[Block], rows_per_key: int) -> list[_TableShape]:
    """Return the shapes of the first blocks that are regular and share their keys, up to a day."""
    shapes: list[_TableShape] = []
    slot_count = 0
    for block in blocks:
        shape = _shape_of(block)
        if shape is None or block.keys != blocks[0].keys:
            break
        if shapes and shape.key_order != shapes[0].key_order:
            break
        shapes.append(shape)
        slot_count += len(shape.slots)
        if slot_count >= rows_per_key:
            break
    return shapes


def _shape_of(block: Block) -> _TableShape | None:
    """Return a block's shape if its rows form a regular table."""
    key = block.columns.get("key")
    slot = block.columns.get("slot")
    if key is None or slot is None:
        return None
    if sum(map(len, (*key.planes, *slot.planes))) > _MAX_PACKED_BYTES:
        return None
    return _unpack_shape(block.count, key, slot)


@lru_cache(2 * SLOTS)  # one day's blocks mostly have the same shapes as another's
def _unpack_shape(row_count: int, key: PackedColumn, slot: PackedColumn) -> _TableShape | None:
    """Unpack a block's keys and slots, and return their shape if every slot has the same keys."""
    block = Block(row_count, b"", {"key": key, "slot": slot})
    keys = unpack_column([block], "key")
    slots = unpack_column([block], "slot")
    keys_per_slot = np.count_nonzero(slots == slots[:1])
    if not keys_per_slot or row_count % keys_per_slot:
        return None
    keys = keys.reshape(-1, keys_per_slot)
    slots = slots.reshape(-1, keys_per_slot)
    if (keys != keys[0]).any() or (slots != slots[:, :1]).any():
        return None
    return _TableShape(slots[:, 0].tolist(), keys[0].tobytes())
