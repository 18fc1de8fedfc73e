"""A resource's administered price, from the same weekday and interval in past weeks (APDM 9 to 12).

A cell is one resource in one interval of the day.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np

from ledger.rules.arrays import Ints, Mask, weighted_means
from ledger.rules.interval_range import OUTSIDE, IntervalRange

WEEKS_BACK, CANDIDATES = 52, 4


class Step(IntEnum):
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
    def administered(self, cells: Ints) -> Mask:
        """Whether each cell was inside a declared intervention."""

    def readings(self, cells: Ints) -> Ints:
        """Each cell's reading, or zero."""

    def prices(self, cells: Ints) -> tuple[Mask, Ints]:
        """Whether each cell has a price that is not flagged AP, and that price."""


@dataclass(frozen=True)
class AdministeredPrices:
    cells: Ints
    price: Ints
    step: Ints
    weeks: Ints  # how far back each interval that was used lies: four rows, zero where unused


def prices_to_administer(stretch: IntervalRange) -> Mask:
    """Only generators and contract sellers inside an area need one."""
    needed = stretch.mwh > 0
    needed[stretch.contracts.row, stretch.contracts.seller] = True
    needed &= stretch.area != OUTSIDE
    return needed


def administered_prices(
    cells: Ints, weeks_back: Callable[[int], PastDay | None]
) -> AdministeredPrices:
    """Goes back a week at a time, and only while some cell still needs it."""
    size = len(cells)
    prices, weights, weeks = (np.zeros((CANDIDATES, size), np.int64) for _ in range(3))
    found, generated = np.zeros(size, np.int64), np.zeros(size, bool)
    step, pending = np.full(size, Step.weighted.value), np.arange(size)
    for week in range(1, WEEKS_BACK + 1):
        if not len(pending):
            break
        if (past := weeks_back(week)) is None:
            continue
        (looking,) = _kept(~past.administered(cells[pending]), pending)
        mwh = np.maximum(past.readings(cells[looking]), 0)
        rank = found[looking]
        looking, mwh, rank = _kept((rank < CANDIDATES) | (mwh > 0), looking, mwh, rank)
        candidate, price = past.prices(cells[looking])
        looking, mwh, rank, price = _kept(candidate, looking, mwh, rank, price)

        # Four candidates that all weigh zero give way to the latest one with generation.
        beyond = looking[rank == CANDIDATES]
        step[beyond], weeks[:, beyond] = Step.last_generation, 0

        place = np.minimum(rank, CANDIDATES - 1) * size + looking
        prices.ravel()[place], weights.ravel()[place], weeks.ravel()[place] = price, mwh, week
        found[looking] = np.minimum(rank + 1, CANDIDATES)
        generated[looking[mwh > 0]] = True
        (pending,) = _kept(((found < CANDIDATES) | ~generated)[pending], pending)

    idle = np.flatnonzero(~generated)
    step[idle] = np.where(found[idle] > 0, Step.simple_average, Step.missing)
    weights[:, idle] = weeks[:, idle] > 0
    return AdministeredPrices(cells, weighted_means(prices, weights), step, weeks)


def _kept(chosen: Mask, *columns: Ints) -> tuple[Ints, ...]:
    return columns if chosen.all() else tuple(column[chosen] for column in columns)
