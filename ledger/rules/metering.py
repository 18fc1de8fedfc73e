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


def spread(mwh: Ints, parts: Ints | int, part: Ints | int) -> Ints:
    """One of a row's even parts, counted from zero. The odd millionths go to the earliest, so none is lost."""
    size: Ints = np.floor_divide(np.abs(mwh) + (parts - 1 - part), parts)
    size *= np.sign(mwh)
    return size


def added_up(table: BigInts, step: int) -> Ints:
    """Five-minute slots as a longer market's intervals. Each sum stands in its interval's last slot."""
    sums = np.zeros(table.shape, np.int64)
    sums[step - 1 :: step] = table.reshape(len(table) // step, step, -1 if table.size else 0).sum(axis=1)
    return sums
