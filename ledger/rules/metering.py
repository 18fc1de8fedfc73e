"""From rows of any length, and from meters' channels, to energy by interval."""

import numpy as np

from ledger.rules.arrays import BigInts, Ints

KWH_IN_MWH = 1000


def net_received(delivered_kwh: Ints, received_kwh: Ints) -> Ints:
    """A meter's net in MWh, rounded once, half away from zero."""
    net = received_kwh - delivered_kwh
    net -= net < 0  # so that the floor takes a negative half downward
    net += KWH_IN_MWH // 2
    net //= KWH_IN_MWH
    return net


def even_parts(mwh: Ints, parts: Ints | int) -> tuple[Ints, BigInts]:
    """What each of a row's parts gets, and the odd millionths that are left. Both have the row's sign."""
    each = mwh >> 63  # −1 for a negative row, which is then rounded up, toward zero
    each &= parts - 1
    each += mwh
    each //= parts
    return each, (mwh - each * parts).astype(np.int8)


def odd_millionth(odd: BigInts, part: Ints | int) -> BigInts:
    """They go to the earliest parts, counted from zero, so that none is lost."""
    millionth: BigInts = (odd > part).view(np.int8) - (odd < -part).view(np.int8)
    return millionth


def spread(mwh: Ints, parts: Ints | int, part: Ints | int) -> Ints:
    """One five-minute part of a longer row."""
    each, odd = even_parts(mwh, parts)
    share: Ints = each + odd_millionth(odd, part)
    return share


def added_up(table: BigInts, step: int) -> Ints:
    """Five-minute slots as a longer market's intervals. Each sum stands in its interval's last slot."""
    sums = np.zeros(table.shape, np.int64)
    sums[step - 1 :: step] = table.reshape(len(table) // step, step, -1 if table.size else 0).sum(
        axis=1
    )
    return sums
