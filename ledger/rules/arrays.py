"""Exact arithmetic on columns of millionths.

A price times a reading needs up to 87 bits, and NumPy wraps silently at 64. So factors are cut into
limbs small enough that no sum can overflow, and the partial sums are joined as Python integers.
"""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
BigInts: TypeAlias = NDArray[Any]  # Python integers of any size, or Ints

MISSING = np.iinfo(np.int64).min  # an optional figure that was not given


def _bits(values: BigInts) -> int:
    return max(int(values.max(initial=0)), -int(values.min(initial=0))).bit_length()


def _limbs(values: BigInts, bits: int, width: int) -> Iterator[tuple[int, Ints]]:
    for low in range(0, bits, width):
        limb = values >> low if low else values
        # The top limb keeps the sign; the others are plain digits.
        yield (
            low,
            (limb & ((1 << width) - 1) if low + width < bits else limb).astype(
                np.int64, copy=False
            ),
        )


def _limb_pairs(a: BigInts, b: BigInts, count: int) -> Iterator[tuple[int, Ints, Ints]]:
    """Limbs of the two factors and their shift, so small that `count` of their products can be added up."""
    room = 62 - count.bit_length()
    (bits_a, a), (bits_b, b) = sorted(((_bits(a), a), (_bits(b), b)), key=lambda factor: factor[0])
    width_a = max(1, bits_a if bits_a <= room * 2 // 3 else room // 2)
    for low_a, limb_a in _limbs(a, bits_a, width_a):
        for low_b, limb_b in _limbs(b, bits_b, room - width_a):
            yield low_a + low_b, limb_a, limb_b


def sum_products(a: BigInts, b: BigInts, axis: int = 0) -> BigInts:
    """Σ a × b along one axis of two tables, exactly. Either may be a single row or column."""
    shape = np.broadcast_shapes(a.shape, b.shape)
    total = np.zeros(shape[1 - axis], object)
    for shift, limb_a, limb_b in _limb_pairs(a, b, shape[axis]):
        total += (
            np.einsum("ij,ij->i" if axis else "ij,ij->j", limb_a, limb_b).astype(object) << shift
        )
    return total


def quotients(numerators: BigInts, denominators: BigInts) -> BigInts:
    """Each quotient rounded half away from zero, and zero where there is nothing to divide by."""
    top, bottom = numerators.astype(object), denominators.astype(object)
    size = (2 * abs(top) + bottom) // (2 * np.where(bottom == 0, 1, bottom))
    return np.where(bottom == 0, 0, np.where(top < 0, -size, size))


def weighted_means(values: Ints, weights: Ints) -> Ints:
    """Σ value × weight / Σ weight down each of many short columns, rounded half away from zero."""
    total, bits = np.maximum(weights.sum(axis=0), 1), _bits(values)
    width = 62 - _bits(total)
    mean: Ints = np.zeros_like(total)
    rest = mean
    for _, limb in reversed(list(_limbs(values, bits, width))):  # long division, a limb at a time
        digits, rest = np.divmod((rest << width) + np.einsum("ij,ij->j", limb, weights), total)
        mean = (mean << width) + digits
    mean += 2 * rest + (mean >= 0) > total
    return mean


def sums_by(group: Ints, values: Ints, groups: int) -> Ints:
    """Σ values in each group. The caller knows that they fit."""
    sums = np.zeros(groups, np.int64)
    np.add.at(sums, group, values)
    return sums


def sum_products_by(group: Ints, a: Ints, b: Ints, groups: int) -> BigInts:
    """Σ a × b in each group of two lists, exactly."""
    total = np.zeros(groups, object)
    for shift, limb_a, limb_b in _limb_pairs(a, b, len(group)):
        total += sums_by(group, limb_a * limb_b, groups).astype(object) << shift
    return total


def split_rows(totals: Ints, weights: Ints) -> Ints:
    """Each total shared by its row of weights: rounded down, then one more each to the largest remainders.

    Ties go to the first column. Nothing is negative, and every row has some weight.
    """
    fits = _bits(totals) + _bits(weights) < 63
    products = (totals if fits else totals.astype(object))[:, None] * weights
    whole = weights.sum(axis=1, keepdims=True)
    shares: Ints = (products // whole).astype(np.int64, copy=False)
    remainders = (products % whole).astype(np.int64, copy=False)
    largest_first = np.argsort(-remainders, axis=1, kind="stable")
    favoured = np.arange(weights.shape[1]) < (totals - shares.sum(axis=1))[:, None]
    shares[np.arange(len(totals))[:, None], largest_first] += favoured
    return shares
