"""One trading date's interval rows of one kind, as they were stored, with every revision."""

from collections.abc import Mapping
from datetime import date
from itertools import repeat

import numpy as np

from ledger.messages.rows import CONTRACTS, KEY_SEPARATOR, METER_DATA, ROW_KINDS, RowKind
from ledger.rules.arrays import Ints
from ledger.rules.calendar import Interval
from ledger.rules.lazy import lazy
from ledger.rules.metering import net_received
from ledger.settlement.facts import ranges
from ledger.settlement.facts.facts import Facts
from ledger.store.block_tables import WholeDay, recognise_whole_day
from ledger.store.blocks import is_constant, number_keys, row_stream, unpack_column
from ledger.store.merging import read_stream_blocks

_KINDS_BY_NAME = {kind.name: kind for kind in ROW_KINDS.values()}
# A contract's key has a seller, a buyer and a buying participant, and then its reference node.
_CONTRACT_PARTY_COUNT = CONTRACTS.ids.index("reference")


def parse_row_stream(stream: str) -> tuple[RowKind, date]:
    """Return the kind of row and the trading date in a name such as "readings/2025-03-03"."""
    kind_name, _, day = stream.partition("/")
    return _KINDS_BY_NAME[kind_name], date.fromisoformat(day)


class StoredRows:
    """The rows that are visible at a cutoff, in order of arrival, as columns of integers.

    A column is decompressed each time that it is requested, and not before.

    Attributes:
        blocks: The day's compressed blocks, including the rows that are hidden or retracted.
    """

    def __init__(
        self,
        facts: Facts,
        kind: RowKind,
        day: date,
        axis: Mapping[str, int] | None = None,
        *,
        include_retracted: bool = False,
    ) -> None:
        """Load a day's compressed blocks, and find which of their rows count at the cutoff.

        `axis` fixes the numbers of some keys. Other keys get the numbers that follow.
        """
        self.facts = facts
        self.kind = kind
        self.day = day
        self.blocks = read_stream_blocks(facts.log, row_stream(kind, day), facts.known.position)
        self._axis = axis or {}
        self._count = sum(block.count for block in self.blocks)
        self._visible: Ints | slice = slice(None)
        excluded = facts.known.hidden if include_retracted else facts.excluded
        if excluded:
            is_excluded = ranges.within(excluded, self["receipt"])
            if is_excluded.any():
                self._visible = np.flatnonzero(~is_excluded)
                self._count = len(self._visible)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, name: str) -> Ints:
        """Return a field of every row, or its `slot`, `receipt`, `revision` or `line`.

        Figures are in millionths. For meter data, `mwh` is the received energy less the delivered.
        """
        if name == "mwh" and self.kind is METER_DATA:
            return net_received(self["delivered_kwh"], self["received_kwh"])
        return unpack_column(self.blocks, name)[self._visible]

    def all_are(self, name: str, value: int) -> bool:
        """Return True if the blocks' headers show that a field has this value in every row.

        Nothing is decompressed, so False means only that the values may differ.
        """
        if name == "mwh" and self.kind is METER_DATA:
            return False
        return is_constant(self.blocks, name, value)

    @lazy
    def _numbered_keys(self) -> tuple[list[str], Ints]:
        """The distinct keys in order of their numbers, and each row's key number."""
        numbers, key = number_keys(self.blocks, self._axis)
        return list(numbers), key[self._visible]

    @property
    def keys(self) -> list[str]:
        """The distinct keys, such as resource ids, in order of their numbers."""
        return self._numbered_keys[0]

    @property
    def key(self) -> Ints:
        """For each row, an index into `keys`."""
        return self._numbered_keys[1]

    @property
    def slot(self) -> Ints:
        """For each row, the five-minute slot of the day with which it ends."""
        return self["slot"]

    @lazy
    def series_of_key(self) -> Ints:
        """For each key, a number that it shares with the keys whose rows it can replace.

        This is the key's own index, except for contracts. A contract's reference node is stored in
        its key, but a revision may change the node, so keys that differ only there share the index
        of the first of them.
        """
        if self.kind is CONTRACTS:
            most_separators = max(map(str.count, self.keys, repeat(KEY_SEPARATOR)), default=0)
            if most_separators >= _CONTRACT_PARTY_COUNT:
                return _number_contracts(self.keys)
        return np.arange(len(self.keys))

    def whole_day(self, grain: int) -> WholeDay | None:
        """Recognise rows that begin with a full table: every key in every interval, in order.

        Such rows can be placed in a grid without decompressing their keys and slots. `grain` is the
        number of five-minute slots in each row. Return None for rows in any other order, or if some
        rows are hidden or retracted.
        """
        all_are_visible = isinstance(self._visible, slice)
        if not all_are_visible:
            return None
        return recognise_whole_day(self.blocks, self._axis, grain)

    @property
    def give_lengths(self) -> bool:
        """Whether any row gives its length in `minutes`."""
        return not self.all_are("minutes", 0) and bool(self["minutes"].any())

    def describe(self, key: int, slot: int) -> str:
        """Name a key and a slot for people, as in "GEN to LOAD at 2025-03-03T10:05:00+08:00"."""
        return f"{describe_key(self.kind, self.keys[key])} at {Interval.at(self.day, slot)}"


def describe_key(kind: RowKind, key: str) -> str:
    """Return the ids in a row's key as text, without a contract's reference node."""
    ids = kind.ids_in(key)[:_CONTRACT_PARTY_COUNT]
    return " to ".join(id for id in ids if id)


def _number_contracts(keys: list[str]) -> Ints:
    """Return, for each contract key, the index of the first key with the same seller and buyer."""
    first_index: dict[tuple[str, ...], int] = {}
    numbers = [
        first_index.setdefault(tuple(CONTRACTS.ids_in(key)[:_CONTRACT_PARTY_COUNT]), index)
        for index, key in enumerate(keys)
    ]
    return np.array(numbers, np.int64)
