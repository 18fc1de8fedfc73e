"""Exact arithmetic on arrays of millionths.

A price times a reading needs up to 87 bits, and NumPy wraps silently at 64. So each factor is cut
into limbs: groups of bits so short that no sum of their products can overflow. The partial sums
are then shifted and added as Python integers.
"""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
# An array of Python integers of any size, or of 64-bit integers.
BigInts: TypeAlias = NDArray[Any]

# Stands for an optional figure that was not given.
MISSING = np.iinfo(np.int64).min
# A signed 64-bit integer has 63 bits for its size. One of them is left spare for a carry.
_SAFE_BITS = 62


def _bit_length(values: BigInts) -> int:
    """Return the number of bits in the largest absolute value of an array."""
    return max(int(values.max(initial=0)), -int(values.min(initial=0))).bit_length()


def _split_into_limbs(values: BigInts, bits: int, limb_bits: int) -> Iterator[tuple[int, Ints]]:
    """Yield pairs of a shift and a limb, lowest first, so that `values` is Σ limb << shift.

    `bits` is the bit length of the values. The highest limb keeps the sign, and the others are
    never negative.
    """
    for shift in range(0, bits, limb_bits):
        limb = values >> shift if shift else values
        is_highest = shift + limb_bits >= bits
        if not is_highest:
            limb = limb & ((1 << limb_bits) - 1)
        yield shift, limb.astype(np.int64, copy=False)


def _pair_limbs(left: BigInts, right: BigInts, terms: int) -> Iterator[tuple[int, Ints, Ints]]:
    """Yield a shift and a limb of each factor, so that the product is Σ (limb × limb) << shift.

    The limbs are so short that `terms` of their products can be added without an overflow.
    """
    product_bits = _SAFE_BITS - terms.bit_length()
    factors = [(_bit_length(left), left), (_bit_length(right), right)]
    (small_bits, small), (large_bits, large) = sorted(factors, key=lambda factor: factor[0])
    # The smaller factor stays whole if that leaves a third of the bits for the other one's limbs.
    stays_whole = small_bits <= product_bits * 2 // 3
    small_limb_bits = max(1, small_bits) if stays_whole else product_bits // 2
    large_limb_bits = product_bits - small_limb_bits
    for small_shift, small_limb in _split_into_limbs(small, small_bits, small_limb_bits):
        for large_shift, large_limb in _split_into_limbs(large, large_bits, large_limb_bits):
            yield small_shift + large_shift, small_limb, large_limb


def sum_products(left: BigInts, right: BigInts, axis: int = 0) -> BigInts:
    """Multiply two tables cell by cell and sum along an axis, exactly.

    Either table may be a single row or column. The result holds Python integers.
    """
    shape = np.broadcast_shapes(left.shape, right.shape)
    subscripts = "ij,ij->i" if axis else "ij,ij->j"
    sums = np.zeros(shape[1 - axis], object)
    for shift, left_limb, right_limb in _pair_limbs(left, right, terms=shape[axis]):
        sums += np.einsum(subscripts, left_limb, right_limb).astype(object) << shift
    return sums


def quotients(numerators: BigInts, denominators: BigInts) -> BigInts:
    """Divide item by item, rounding half away from zero. A zero denominator gives zero.

    No denominator may be negative.
    """
    numerators = numerators.astype(object)
    is_undefined = denominators == 0
    divisors = np.where(is_undefined, 1, denominators).astype(object)
    sizes = (2 * abs(numerators) + divisors) // (2 * divisors)
    signed = np.where(numerators < 0, -sizes, sizes)
    return np.where(is_undefined, 0, signed)


def weighted_means(values: Ints, weights: Ints) -> Ints:
    """Return each column's Σ value × weight / Σ weight, rounded half away from zero.

    No weight may be negative, and a column with no weight gives zero. This is long division, one
    limb at a time, so it needs no Python integers and suits a great many short columns.
    """
    total_weight = np.maximum(weights.sum(axis=0), 1)
    limb_bits = _SAFE_BITS - _bit_length(total_weight)
    limbs = [limb for _, limb in _split_into_limbs(values, _bit_length(values), limb_bits)]
    means: Ints = np.zeros_like(total_weight)
    remainders = np.zeros_like(total_weight)
    for limb in reversed(limbs):
        dividends = (remainders << limb_bits) + np.einsum("ij,ij->j", limb, weights)
        digits, remainders = np.divmod(dividends, total_weight)
        means = (means << limb_bits) + digits
    # The division rounded down. An exact half is rounded up only if the mean is not negative.
    rounds_up = np.where(means >= 0, 2 * remainders >= total_weight, 2 * remainders > total_weight)
    means += rounds_up
    return means


def sums_by(group: Ints, values: Ints, groups: int) -> Ints:
    """Add up the values by their group numbers. The caller must know that the sums fit 64 bits."""
    sums = np.zeros(groups, np.int64)
    np.add.at(sums, group, values)
    return sums


def sum_products_by(group: Ints, left: Ints, right: Ints, groups: int) -> BigInts:
    """Multiply two arrays item by item, and add up the products by their group numbers, exactly."""
    sums = np.zeros(groups, object)
    for shift, left_limb, right_limb in _pair_limbs(left, right, terms=len(group)):
        sums += sums_by(group, left_limb * right_limb, groups).astype(object) << shift
    return sums


def split_rows(totals: Ints, weights: Ints) -> Ints:
    """Share each total among the columns of its row of weights, so that the shares add up to it.

    Shares are rounded down, and the units left over go to the largest remainders, first column
    first. No value may be negative, and each row must have a weight that is not zero.
    """
    products_fit = _bit_length(totals) + _bit_length(weights) <= _SAFE_BITS
    exact_totals = totals if products_fit else totals.astype(object)
    products = exact_totals[:, None] * weights
    total_weight = weights.sum(axis=1, keepdims=True)
    shares: Ints = (products // total_weight).astype(np.int64, copy=False)
    remainders = (products % total_weight).astype(np.int64, copy=False)
    units_left = totals - shares.sum(axis=1)
    columns_by_remainder = np.argsort(-remainders, axis=1, kind="stable")
    rank_gets_a_unit = np.arange(weights.shape[1]) < units_left[:, None]
    rows = np.arange(len(totals))[:, None]
    shares[rows, columns_by_remainder] += rank_gets_a_unit
    return shares
