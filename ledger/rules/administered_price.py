"""A resource's administered price, from the same weekday and interval in past weeks (APDM 9 to 12).

A cell is one resource in one interval of the day, given as an index into a flattened table. A
candidate is the same cell in a past week, if it had a market price then.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np

from ledger.rules.arrays import Ints, Mask, weighted_means
from ledger.rules.interval_range import OUTSIDE, IntervalRange

# The search for candidates goes back one year (APDM 4.2.1.4.1).
WEEKS_BACK = 52
# The price is a weighted mean of the four latest candidates (APDM 9).
CANDIDATES = 4


class Step(IntEnum):
    """The step of the methodology that gave an administered price."""

    missing = 0
    weighted = 1
    last_generation = 2
    simple_average = 3
    supplied = 4


STEP_CLAUSES = {
    Step.weighted: "APDM 9",
    Step.last_generation: "APDM 4.2.1.4.1",
    Step.simple_average: "APDM 4.2.1.4.2",
    Step.supplied: "supplied by the operator",
}


class PastDay(Protocol):
    """Gives access to the data of one trading date in a past week."""

    def administered(self, cells: Ints) -> Mask:
        """Return whether each cell was inside a declared intervention."""

    def readings(self, cells: Ints) -> Ints:
        """Return each cell's reading, or zero if it has none."""

    def prices(self, cells: Ints) -> tuple[Mask, Ints]:
        """Return whether each cell has a price that is not flagged AP, and that price."""


@dataclass(frozen=True)
class AdministeredPrices:
    """The administered price of each cell, and how it was found.

    Attributes:
        cells: The cells, in ascending order.
        step: A `Step` for each cell.
        weeks: How many weeks back each candidate that was used lies. It has four rows and a
            column for each cell, with zero for an unused place.
    """

    cells: Ints
    price: Ints
    step: Ints
    weeks: Ints

    def select(self, cells: Ints) -> "AdministeredPrices":
        """Return the prices of some of these cells, which must be in ascending order too."""
        indexes = np.searchsorted(self.cells, cells)
        return AdministeredPrices(
            cells, self.price[indexes], self.step[indexes], self.weeks[:, indexes]
        )


def prices_to_administer(intervals: IntervalRange) -> Mask:
    """Mark the cells that need an administered price: generators and sellers inside an area."""
    needed = intervals.mwh > 0
    needed[intervals.contracts.row, intervals.contracts.seller] = True
    needed &= intervals.area != OUTSIDE
    return needed


def administered_prices(
    cells: Ints, weeks_back: Callable[[int], PastDay | None]
) -> AdministeredPrices:
    """Find each cell's administered price, going back a week at a time until all are found.

    `weeks_back(n)` returns the same weekday n weeks earlier, or None if that day has no data.
    """
    search = _CandidateSearch(cells)
    for week in range(1, WEEKS_BACK + 1):
        if not len(search.pending):
            break
        past_day = weeks_back(week)
        if past_day is not None:
            search.add_candidates(past_day, week)
    return search.calculate_prices()


class _CandidateSearch:
    """The candidates found so far for some cells.

    Attributes:
        pending: The positions in `cells` that lack four candidates, or lack one with generation.
    """

    def __init__(self, cells: Ints) -> None:
        """Start with no past price for any cell. A cell is one resource in one interval."""
        self._cells = cells
        self.pending: Ints = np.arange(len(cells))
        self._prices = np.zeros((CANDIDATES, len(cells)), np.int64)
        self._weights = np.zeros_like(self._prices)
        self._weeks_back = np.zeros_like(self._prices)
        self._candidate_counts = np.zeros(len(cells), np.int64)
        self._has_generation = np.zeros(len(cells), bool)
        self._step = np.full(len(cells), Step.weighted.value)

    def add_candidates(self, past_day: PastDay, week: int) -> None:
        """Offer the prices of the same weekday `week` weeks ago to the unfinished cells.

        A cell is one resource in one interval. Its administered price is the mean of four past
        prices, called candidates, weighted by generation. A past price is skipped if it was
        administered itself. `positions` are indexes into the cells, and each table is (CANDIDATES,
        cells).

        A cell whose four candidates all lack generation accepts only a day with generation (APDM
        4.2.1.4.1). That day takes the last place, and alone sets the price, since the other three
        have zero weight.
        """
        was_administered = past_day.administered(self._cells[self.pending])
        (positions,) = _select(~was_administered, self.pending)
        generation = np.maximum(past_day.readings(self._cells[positions]), 0)
        counts = self._candidate_counts[positions]
        is_useful = (counts < CANDIDATES) | (generation > 0)
        positions, generation, counts = _select(is_useful, positions, generation, counts)
        has_price, price = past_day.prices(self._cells[positions])
        positions, generation, counts, price = _select(
            has_price, positions, generation, counts, price
        )

        # `_step` and `_weeks_back` record which rule and which weeks gave each price.
        replacing_all = positions[counts == CANDIDATES]
        self._step[replacing_all] = Step.last_generation
        self._weeks_back[:, replacing_all] = 0

        # An index into the flattened tables is faster than a row and a column.
        places = np.minimum(counts, CANDIDATES - 1) * len(self._cells) + positions
        self._prices.ravel()[places] = price
        self._weights.ravel()[places] = generation
        self._weeks_back.ravel()[places] = week
        self._candidate_counts[positions] = np.minimum(counts + 1, CANDIDATES)
        self._has_generation[positions[generation > 0]] = True
        is_unfinished = (self._candidate_counts < CANDIDATES) | ~self._has_generation
        (self.pending,) = _select(is_unfinished[self.pending], self.pending)

    def calculate_prices(self) -> AdministeredPrices:
        """Return each resource's administered price in each interval: the mean of its past prices.

        The past prices are weighted by generation, or equally if none of those weeks had any (APDM
        4.2.1.4.2). With no past price at all, the result is marked as missing.
        """
        idle_cells = np.flatnonzero(~self._has_generation)
        has_past_price = self._candidate_counts[idle_cells] > 0
        self._step[idle_cells] = np.where(has_past_price, Step.simple_average, Step.missing)
        # The tables are (CANDIDATES, cells). A row with no candidate has 0 in `_weeks_back`.
        is_candidate = self._weeks_back[:, idle_cells] > 0
        self._weights[:, idle_cells] = np.where(is_candidate, 1, 0)
        price = weighted_means(self._prices, self._weights)
        return AdministeredPrices(self._cells, price, self._step, self._weeks_back)


def _select(chosen: Mask, *arrays: Ints) -> tuple[Ints, ...]:
    """Return the chosen items of each array, without a copy if all are chosen."""
    return arrays if chosen.all() else tuple(array[chosen] for array in arrays)
