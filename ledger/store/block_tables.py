"""Recognises blocks that are tables: the same keys in the same order, interval after interval.

Most feeds send just that. A table's rows can be placed without unpacking their keys and slots.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOTS
from ledger.store.blocks import column_of, keys_in, keys_of
from ledger.store.records import Block, Column

_MOST_BYTES = 2**14  # a table's keys and slots repeat, so they pack smaller than this


class WholeDay(NamedTuple):
    """Rows that begin with a table of the whole day. Any later ones are mostly corrections."""

    keys: list[str]
    columns: Ints  # the table's, as numbers of keys
    later_key: Ints
    later_slot: Ints


def whole_day(blocks: Sequence[Block], axis: Mapping[str, int], grain: int) -> WholeDay | None:
    """If the first blocks have a row for every `grain` slots. Keys are numbered as `keys_in` numbers them."""
    count, slots, order = 0, list[int](), b""
    while len(slots) < SLOTS // grain and count < len(blocks):
        table = _table_of(blocks[count])
        if table is None or (count and (blocks[count].keys, table[1]) != (blocks[0].keys, order)):
            return None
        count, order = count + 1, table[1]
        slots += table[0]
    if slots != [*range(grain - 1, SLOTS, grain)]:
        return None
    numbers, names = dict(axis), keys_of(blocks[0])
    places = np.array([numbers.setdefault(name, len(numbers)) for name in names], np.int64)
    columns = places[np.frombuffer(order, np.int64)]
    if np.bincount(columns).max() > 1:
        return None
    numbers, later_key = keys_in(blocks[count:], numbers)
    return WholeDay(list(numbers), columns, later_key, column_of(blocks[count:], "slot"))


def _table_of(block: Block) -> tuple[list[int], bytes] | None:
    key, slot = block.columns.get("key"), block.columns.get("slot")
    if key is None or slot is None or sum(map(len, (*key.planes, *slot.planes))) > _MOST_BYTES:
        return None
    return _table(block.count, key, slot)


@lru_cache(2 * SLOTS)
def _table(count: int, key: Column, slot: Column) -> tuple[list[int], bytes] | None:
    """The slots of a table's rows, and the keys of each. One day's blocks are mostly like another's."""
    block = Block(count, b"", {"key": key, "slot": slot})
    keys, slots = column_of([block], "key"), column_of([block], "slot")
    width = np.count_nonzero(slots == slots[:1])
    if not width or count % width:
        return None
    keys, slots = keys.reshape(-1, width), slots.reshape(-1, width)
    if (keys != keys[0]).any() or (slots != slots[:, :1]).any():
        return None
    return slots[:, 0].tolist(), keys[0].tobytes()
