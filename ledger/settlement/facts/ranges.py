"""Sets of receipt numbers as sorted, separate ranges with both ends included."""

from collections.abc import Iterable

import numpy as np

from ledger.rules.arrays import Ints, Mask
from ledger.store.log import LATEST

Ranges = list[tuple[int, int]]


def joined(ranges: Iterable[tuple[int, int]]) -> Ranges:
    result: Ranges = []
    for first, last in sorted(ranges):
        if first > last:
            continue
        if result and first <= result[-1][1] + 1:
            result[-1] = (result[-1][0], max(last, result[-1][1]))
        else:
            result.append((first, last))
    return result


def of(numbers: Iterable[int]) -> Ranges:
    return joined((number, number) for number in numbers)


def complement(ranges: Ranges) -> Ranges:
    starts, ends = (
        [1, *(last + 1 for _, last in ranges)],
        [*(first - 1 for first, _ in ranges), LATEST],
    )
    return joined(zip(starts, ends, strict=True))


def without(ranges: Ranges, others: Ranges) -> Ranges:
    return complement(joined([*complement(ranges), *others]))


def within(ranges: Ranges, numbers: Ints) -> Mask:
    low, high = (int(numbers.min()), int(numbers.max())) if ranges and len(numbers) else (0, -1)
    edges = [
        edge
        for first, last in ranges
        if first <= high and last >= low
        for edge in (first, last + 1)
    ]
    if not edges:
        return np.zeros(len(numbers), bool)
    inside: Mask = np.searchsorted(edges, numbers, "right") % 2 == 1
    return inside
