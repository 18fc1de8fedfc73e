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
        yield low, (limb & ((1 << width) - 1) if low + width < bits else limb).astype(np.int64, copy=False)


def sum_products(a: BigInts, b: BigInts, axis: int = 0) -> BigInts:
    """Σ a × b along one axis of two tables, exactly. Either may be a single row or column."""
    shape = np.broadcast_shapes(a.shape, b.shape)
    room = 62 - shape[axis].bit_length()
    (bits_a, a), (bits_b, b) = sorted(((_bits(a), a), (_bits(b), b)), key=lambda factor: factor[0])
    width_a = max(1, bits_a if bits_a <= room * 2 // 3 else room // 2)
    total = np.zeros(shape[1 - axis], object)
    for low_a, limb_a in _limbs(a, bits_a, width_a):
        for low_b, limb_b in _limbs(b, bits_b, room - width_a):
            part = np.einsum("ij,ij->i" if axis else "ij,ij->j", limb_a, limb_b)
            total += part.astype(object) << (low_a + low_b)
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
