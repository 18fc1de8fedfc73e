"""Sets of receipt numbers, written as sorted, disjoint ranges that include both ends."""

from collections.abc import Iterable

import numpy as np

from ledger.rules.arrays import Ints, Mask
from ledger.store.log import LATEST

Ranges = list[tuple[int, int]]


def joined(ranges: Iterable[tuple[int, int]]) -> Ranges:
    """Sort the ranges, drop the empty ones, and merge those that overlap or touch."""
    merged: Ranges = []
    for first, last in sorted(ranges):
        if first > last:
            continue
        if merged and first <= merged[-1][1] + 1:
            previous_first, previous_last = merged[-1]
            merged[-1] = (previous_first, max(last, previous_last))
        else:
            merged.append((first, last))
    return merged


def from_numbers(numbers: Iterable[int]) -> Ranges:
    """Return the ranges that contain exactly these numbers."""
    return joined((number, number) for number in numbers)


def complement(ranges: Ranges) -> Ranges:
    """Return the ranges of all receipt numbers, from 1 on, that are not in `ranges`."""
    firsts = [1, *(last + 1 for _, last in ranges)]
    lasts = [*(first - 1 for first, _ in ranges), LATEST]
    return joined(zip(firsts, lasts, strict=True))


def without(ranges: Ranges, removed: Ranges) -> Ranges:
    """Return the ranges of the numbers that are in `ranges` and not in `removed`."""
    return complement(joined([*complement(ranges), *removed]))


def within(ranges: Ranges, numbers: Ints) -> Mask:
    """Return, for each number, whether it lies in one of the ranges."""
    boundaries: list[int] = []
    if ranges and len(numbers):
        lowest = int(numbers.min())
        highest = int(numbers.max())
        for first, last in ranges:
            if first <= highest and last >= lowest:
                boundaries += [first, last + 1]
    if not boundaries:
        return np.zeros(len(numbers), bool)
    # Boundaries alternate between opening and closing a range.
    boundaries_passed = np.searchsorted(boundaries, numbers, "right")
    is_inside: Mask = boundaries_passed % 2 == 1
    return is_inside
