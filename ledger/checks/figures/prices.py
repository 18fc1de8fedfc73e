"""Each resource's prices on one trading date, in brief."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ledger.checks.figures.energy import interval_rows
from ledger.checks.figures.tables import column_medians, count_by_column, join_rows
from ledger.messages.rows import FLAGS
from ledger.rules.arrays import Ints, Mask
from ledger.rules.interval_range import OUTSIDE
from ledger.rules.money import MILLION
from ledger.settlement.facts.registry import NOBODY
from ledger.settlement.trading.trading_day import TradingDay

# The market's limits on offers, in millionths of a PHP/MWh. A price may be cut off at either one,
# and then no longer equals the sum of its parts.
OFFER_CAP = 32_000 * MILLION
OFFER_FLOOR = -10_000 * MILLION


@dataclass(frozen=True)
class DayPrices:
    """Each array has an item for each resource. Prices are in millionths of a PHP/MWh.

    Attributes:
        priced: The number of intervals that have a price.
        mean_size: The mean of the prices' absolute values.
        largest: The largest absolute value.
        mean_charge: The mean of the loss and congestion parts together.
        misfits: The number of intervals in which the price less its parts is unlike the region's.
        largest_misfit: The largest such difference.
        lack_parts: Whether the day has ordinary prices, and no loss or congestion part at all.
    """

    priced: Ints
    mean: Ints
    mean_size: Ints
    largest: Ints
    mean_charge: Ints
    misfits: Ints
    largest_misfit: Ints
    lack_parts: bool

    @classmethod
    def empty(cls, width: int) -> Self:
        zeros = np.zeros(width, np.int64)
        return cls(zeros, zeros, zeros, zeros, zeros, zeros, zeros, lack_parts=False)


def measure_prices(day: TradingDay, tolerance: int) -> DayPrices:
    """Sum up each resource's prices on a day.

    A price less its loss and congestion should be the same throughout a region. It counts as a
    misfit if it differs from the region's median by more than `tolerance`.
    """
    rows = interval_rows(day)
    price = day.prices["price"][rows, : day.width]
    priced = count_by_column(day.prices.present[rows, : day.width])
    charges = join_rows([part.intervals.loss_and_congestion for part in day.parts])

    # Most days have no negative price, and so need no table of absolute values.
    has_negative = price.min(initial=0) < 0
    size = np.abs(price) if has_negative else price
    largest = size.max(axis=0)
    price_sum = price.sum(axis=0)
    size_sum = size.sum(axis=0) if has_negative else price_sum
    charge_sum = charges.sum(axis=0)

    ordinary = _find_ordinary_prices(day)
    if largest.max(initial=0) >= abs(OFFER_FLOOR):
        ordinary = ordinary & (price != OFFER_CAP) & (price != OFFER_FLOOR)
    region = day.parts[-1].layout.region
    misfits, largest_misfit = _find_misfits(price - charges, ordinary, region, tolerance)
    has_charges = charge_sum.any() or charges.any()

    intervals = np.maximum(priced, 1)
    return DayPrices(
        priced=priced,
        mean=price_sum // intervals,
        mean_size=size_sum // intervals,
        largest=largest,
        mean_charge=charge_sum // intervals,
        misfits=misfits,
        largest_misfit=largest_misfit,
        lack_parts=not has_charges and bool((ordinary & (price != 0)).any()),
    )


def _find_ordinary_prices(day: TradingDay) -> Mask:
    """Mark, by interval and resource, the prices flagged OK outside any intervention."""
    rows = interval_rows(day)
    ordinary: Mask = day.prices.present[rows, : day.width]
    ok = FLAGS.index("OK")
    if not day.prices.all_are("flag", ok):
        ordinary = ordinary & (day.prices["flag"][rows, : day.width] == ok)
    if any((part.layout.area != OUTSIDE).any() for part in day.parts):
        outside = [
            np.broadcast_to(part.layout.area == OUTSIDE, part.intervals.mwh.shape)
            for part in day.parts
        ]
        ordinary = ordinary & np.concatenate(outside)
    return ordinary


def _find_misfits(
    marginal: Ints, ordinary: Mask, region: Ints, tolerance: int
) -> tuple[Ints, Ints]:
    """Find the nodes whose marginal price differs from the median of their region's nodes.

    `marginal` is the price less loss and congestion, by interval and resource. Only its `ordinary`
    cells count. Returns each resource's number of such intervals, and its largest difference.
    """
    counts = np.zeros_like(region)
    largest = np.zeros_like(region)
    if _regions_are_uniform(marginal, region, tolerance):
        return counts, largest
    for number in np.unique(region[region != NOBODY]):
        columns = np.flatnonzero(region == number)
        distance = _distance_from_median(
            marginal.take(columns, axis=1), ordinary.take(columns, axis=1), tolerance
        )
        counts[columns] = count_by_column(distance > tolerance)
        largest[columns] = distance.max(axis=0, initial=0)
    return counts, largest


def _regions_are_uniform(marginal: Ints, region: Ints, tolerance: int) -> bool:
    """Return whether every node is within half the tolerance of its region's first node.

    This is the usual case. It is quick to tell, and proves that there is no misfit.
    """
    _, first_node, region_index = np.unique(region, return_index=True, return_inverse=True)
    difference = marginal.take(first_node[region_index], axis=1)
    difference -= marginal
    largest_difference = max(difference.max(initial=0), -difference.min(initial=0))
    return bool(2 * largest_difference <= tolerance)


def _distance_from_median(marginal: Ints, counted: Mask, tolerance: int) -> Ints:
    """Return how far each counted node is from the median node, by interval and node.

    Intervals in which all counted nodes agree within the tolerance are left out of the result.
    """
    if not counted.all():
        # Give uncounted nodes the value of a counted one, so that they do not widen the spread.
        first_counted = marginal[np.arange(len(marginal)), counted.argmax(axis=1)]
        marginal = np.where(counted, marginal, first_counted[:, None])
    uneven = marginal.max(axis=1) - marginal.min(axis=1) > tolerance
    marginal = marginal[uneven]
    counted = counted[uneven]
    median = column_medians(marginal.T, counted.T)
    return np.where(counted, np.abs(marginal - median[:, None]), 0)
