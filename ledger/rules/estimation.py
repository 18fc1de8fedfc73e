"""The sources of a resource's energy, and the arithmetic of estimates for missing meter data."""

from enum import IntEnum

import numpy as np

from ledger.rules.arrays import Ints

# An estimate from history is the mean of the latest WEEKS_AVERAGED weeks that have actual data,
# among the previous WEEKS_SEARCHED.
WEEKS_SEARCHED = 8
WEEKS_AVERAGED = 4


class EnergySource(IntEnum):
    """Where a quantity of energy came from. A higher value is a less reliable source."""

    ACTUAL = 0
    BACKUP = 1
    SENDER_ESTIMATE = 2
    SCHEDULE = 3
    HISTORY = 4
    MISSING = 5

    @property
    def label(self) -> str:
        """The source's name in JSON and CSV, such as `sender_estimate`."""
        return self.name.lower()


# The methods by which a run estimates, in the order in which it tries them.
ESTIMATION_METHODS = (EnergySource.BACKUP, EnergySource.SCHEDULE, EnergySource.HISTORY)


def rounded_means(totals: Ints, counts: Ints) -> Ints:
    """Divide each total by its count, rounding half away from zero. A count of zero gives zero."""
    divisors = np.maximum(counts, 1)
    magnitudes = (2 * np.abs(totals) + divisors) // (2 * divisors)
    means: Ints = np.sign(totals) * magnitudes
    return means


def share_equally(totals: Ints, groups: Ints) -> Ints:
    """Share each group's total equally among its items, with the odd millionths to the first ones.

    Args:
        totals: For each item, the total of its group.
        groups: For each item, a number that identifies its group.
    """
    order = np.argsort(groups, kind="stable")
    _, group_starts, group_sizes = np.unique(groups[order], return_index=True, return_counts=True)
    position = np.arange(len(order)) - np.repeat(group_starts, group_sizes)
    quotient, remainder = np.divmod(np.abs(totals[order]), np.repeat(group_sizes, group_sizes))
    shares = np.empty_like(totals)
    shares[order] = np.sign(totals[order]) * (quotient + (position < remainder))
    return shares
