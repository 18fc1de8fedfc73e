"""Convert meters' channels, and rows of any length, to energy by interval.

Energy is in millionths of a kWh or of a MWh, as the names say.
"""

import numpy as np

from ledger.rules.arrays import BigInts, Ints, quotients
from ledger.rules.money import KWH_IN_MWH, MILLION

_SIGN_SHIFT = 63
_MAX_SAFE_PRODUCT = 2**62


def net_received(delivered_kwh: Ints, received_kwh: Ints) -> Ints:
    """Return received less delivered energy in MWh, rounded once, half away from zero."""
    net = received_kwh - delivered_kwh
    # Floor division rounds a half upward, so a negative value first moves down by one unit.
    net -= net < 0
    net += KWH_IN_MWH // 2
    net //= KWH_IN_MWH
    return net


def multiplied_net_received(delivered_kwh: Ints, received_kwh: Ints, multiplier: Ints) -> Ints:
    """Return (received less delivered) × multiplier, rounded once, half away from zero.

    The channels are in millionths of a kWh, and the result is in millionths of a MWh. The
    multiplier is in millionths, and is positive.
    """
    divisor = KWH_IN_MWH * MILLION
    net = received_kwh - delivered_kwh
    size = np.abs(net)
    mwh: Ints = np.sign(net) * ((size * multiplier + divisor // 2) // divisor)
    # The few products that overflow 64 bits are calculated again with Python's integers.
    large = np.flatnonzero(size > _MAX_SAFE_PRODUCT // multiplier)
    products = net[large].astype(object) * multiplier[large].astype(object)
    mwh[large] = quotients(products, np.full(len(large), divisor))
    return mwh


def even_parts(mwh: Ints, parts: Ints | int) -> tuple[Ints, BigInts]:
    """Divide each row's energy by its number of parts, rounding toward zero.

    Return the quotient and the remainder in millionths. Both have the sign of the energy.
    """
    # Floor division rounds toward zero if `parts - 1` is first added to the negative values.
    # The shift gives all one bits for a negative value, and zero for any other.
    quotient = mwh >> _SIGN_SHIFT
    quotient &= parts - 1
    quotient += mwh
    quotient //= parts
    remainder = (mwh - quotient * parts).astype(np.int8)
    return quotient, remainder


def odd_millionth(remainder: BigInts, part: Ints | int) -> BigInts:
    """Return the millionth (1, -1 or 0) that a part gets from its row's remainder.

    Parts are numbered from zero, and the earliest parts get one each.
    """
    gets_positive = (remainder > part).view(np.int8)
    gets_negative = (remainder < -part).view(np.int8)
    millionth: BigInts = gets_positive - gets_negative
    return millionth


def spread(mwh: Ints, parts: Ints | int, part: Ints | int) -> Ints:
    """Return the energy of one part, numbered from zero, when a row is spread over equal parts."""
    quotient, remainder = even_parts(mwh, parts)
    share: Ints = quotient + odd_millionth(remainder, part)
    return share


def sum_into_last_slots(table: BigInts, step: int) -> Ints:
    """Add up every `step` rows of a (slots, columns) table into the last of those rows.

    The result has the same shape, with zero in the other rows.
    """
    slot_count, column_count = table.shape
    sums = np.zeros(table.shape, np.int64)
    sums[step - 1 :: step] = table.reshape(slot_count // step, step, column_count).sum(axis=1)
    return sums
