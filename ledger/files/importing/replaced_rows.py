"""Compares the stored facts and rows of a replaced table with those of its replacement."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from ledger.messages.facts import ResourcesObserved
from ledger.messages.inbound import Message
from ledger.messages.rows import ROW_KINDS, RowKind
from ledger.rules.arrays import Ints
from ledger.rules.calendar import Interval
from ledger.store import receipts
from ledger.store.blocks import number_keys, unpack_column
from ledger.store.bodies import TOPICS
from ledger.store.log import Log
from ledger.store.records import Block, FactRecorded

_KINDS_BY_NAME = {kind.name: kind for kind in ROW_KINDS.values()}
# A series number and an interval are packed into one integer. Every interval is below this.
_INTERVAL_LIMIT = 2**32


class TableComparison(NamedTuple):
    """The number of interval rows on each side, and whether any fact or row is on both.

    A fact is matched by its key. A row is matched by its ids, such as a seller and a buyer, and
    by its interval.
    """

    stored_rows: int
    new_rows: int
    shares_key: bool


class _StoredBlockRows(NamedTuple):
    """Rows of one kind. `key_indexes` and `intervals` have an entry for each row."""

    kind: RowKind
    keys: list[str]
    key_indexes: Ints
    intervals: Ints


def compare_with_stored(
    log: Log, receipt_numbers: set[int], new: Sequence[Message]
) -> TableComparison:
    """Count the rows of a replaced table and of its replacement, and find whether they overlap.

    `receipt_numbers` are those of the replaced table's stored messages. The two overlap if both
    have a fact with the same key, or a row for the same cell, which is one series in one interval.
    """
    series_numbers: dict[tuple[str, ...], int] = {}
    new_cells = _number_new_cells(new, series_numbers)
    shares_key = _shares_fact_key(log, receipt_numbers, new)
    stored_rows = 0
    for rows in _read_stored_rows(log, receipt_numbers):
        stored_rows += len(rows.intervals)
        if len(new_cells) and not shares_key:
            series = _number_series(rows.kind, rows.keys, series_numbers)
            cells = series[rows.key_indexes] * _INTERVAL_LIMIT + rows.intervals
            shares_key = _contains_any(new_cells, cells)
    return TableComparison(stored_rows, len(new_cells), shares_key)


def _contains_any(sorted_values: Ints, candidates: Ints) -> bool:
    """Return whether a sorted array, which must not be empty, has any of the candidates."""
    nearest = sorted_values.take(np.searchsorted(sorted_values, candidates), mode="clip")
    return bool((nearest == candidates).any())


def _number_series(kind: RowKind, keys: Sequence[str], numbers: dict[tuple[str, ...], int]) -> Ints:
    """Return a number for each key, adding the series that `numbers` does not have yet.

    A contract's reference node is stored in its key, but does not make it another series.
    """
    key_numbers = []
    for key in keys:
        ids = zip(kind.ids, kind.ids_in(key), strict=True)
        series = tuple(value for name, value in ids if name != "reference")
        key_numbers.append(numbers.setdefault(series, len(numbers)))
    return np.array(key_numbers, np.int64)


def _number_new_cells(new: Sequence[Message], series_numbers: dict[tuple[str, ...], int]) -> Ints:
    """Return a sorted array with a number for the series and the interval of each new row."""
    cells = [np.zeros(0, np.int64)]
    for message in new:
        if message.rows is not None:
            own_rows = slice(message.start, message.stop)
            series = _number_series(message.rows.kind, message.rows.keys, series_numbers)
            row_series = series[message.rows.key[own_rows]]
            cells.append(row_series * _INTERVAL_LIMIT + message.rows.interval[own_rows])
    return np.sort(np.concatenate(cells))


def _read_stored_rows(log: Log, receipt_numbers: set[int]) -> Iterator[_StoredBlockRows]:
    """Yield the interval rows of the messages with these receipt numbers, a block at a time."""
    start, end = receipts.positions_of(log, min(receipt_numbers), max(receipt_numbers))
    wanted = np.array(sorted(receipt_numbers))
    for entry in log.scan_topic(TOPICS[Block], start, end):
        blocks = [entry.body]
        is_wanted = np.isin(unpack_column(blocks, "receipt"), wanted)
        if not is_wanted.any():
            continue
        kind_name, _, day = entry.stream.partition("/")
        keys, key_indexes = number_keys(blocks, {})
        first_interval = int(Interval.at(date.fromisoformat(day), 0))
        intervals = unpack_column(blocks, "slot")[is_wanted].astype(np.int64) + first_interval
        yield _StoredBlockRows(
            _KINDS_BY_NAME[kind_name], list(keys), key_indexes[is_wanted], intervals
        )


def _shares_fact_key(log: Log, receipt_numbers: set[int], new: Sequence[Message]) -> bool:
    """Return whether a new fact has the type and key of a stored fact with one of the receipts."""
    new_keys = {
        (message.fact.TYPE, message.fact.key)
        for message in new
        if message.fact is not None and not isinstance(message.fact, ResourcesObserved)
    }
    if not new_keys:
        return False
    start, end = receipts.positions_of(log, min(receipt_numbers), max(receipt_numbers))
    records = (entry.body for entry in log.scan_topic(TOPICS[FactRecorded], start, end))
    stored_facts = (record.fact for record in records if record.receipt in receipt_numbers)
    return any((fact.TYPE, fact.key) in new_keys for fact in stored_facts)
