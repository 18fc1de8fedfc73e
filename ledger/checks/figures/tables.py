"""Small operations on tables that have a row for each day and a column for each resource."""

from collections.abc import Iterator

import numpy as np

from ledger.rules.arrays import BigInts, Ints, Mask


def exact_sum(values: Ints) -> int:
    """Add up all values as Python integers, since a month in the wrong unit overflows NumPy's."""
    return sum(values.ravel().tolist())


def true_indexes(flags: BigInts) -> list[int]:
    """Return the positions of the items that are true or not zero."""
    indexes: list[int] = np.flatnonzero(flags).tolist()
    return indexes


def on_any_day(table: BigInts) -> Mask:
    """Return for each column whether any of its cells is true or not zero."""
    return np.asarray(table.any(axis=0))


def days_with_any(table: Mask) -> list[int]:
    """Return the rows that have a true cell."""
    return true_indexes(np.asarray(table.any(axis=1)))


def flagged_days_by_column(flags: Mask) -> Iterator[tuple[int, list[int]]]:
    """Yield each column that has a true cell, with the rows of its true cells."""
    for column in true_indexes(on_any_day(flags)):
        yield column, true_indexes(flags[:, column])


def count_by_column(flags: Mask) -> Ints:
    """Count each column's true cells. Adding bytes is several times faster than `flags.sum`."""
    counts: Ints = flags.view(np.uint8).sum(axis=0, dtype=np.uint16).astype(np.int64)
    return counts


def column_medians(table: Ints, counted: Mask) -> Ints:
    """Return each column's lower median over its counted cells, or zero if none is counted."""
    uncounted_last = np.where(counted, table, np.iinfo(np.int64).max)
    ranked = np.sort(uncounted_last, axis=0)
    counts = counted.sum(axis=0)
    medians = ranked[(counts - 1) // 2, np.arange(table.shape[1])]
    return np.where(counts > 0, medians, 0)


def column_means(table: Ints, counted: Mask) -> Ints:
    """Return each column's mean over its counted cells, rounded up, or zero if none is counted."""
    sums = (table * counted).sum(axis=0)
    means: Ints = -(-sums // np.maximum(counted.sum(axis=0), 1))
    return means


def join_rows(tables: list[Ints]) -> Ints:
    """Stack tables one below the other. A single table is returned without a copy."""
    return tables[0] if len(tables) == 1 else np.concatenate(tables)
