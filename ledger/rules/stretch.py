"""What the trading rules work on, and what they give back."""

from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ledger.rules.arrays import BigInts, Ints, Mask
from ledger.rules.calendar import Interval

OUTSIDE, REGIONS = 0, 1  # areas; each island has a number above these


@dataclass(frozen=True)
class Contracts:
    """A column for each pair of seller and buyer."""

    seller: Ints  # the resource's column
    buyer: Ints
    mwh: Ints
    seller_pays: Mask  # as declared

    def only(self, chosen: Mask) -> "Contracts":
        parts = (columns_of(self.mwh, chosen), columns_of(self.seller_pays, chosen))
        return Contracts(self.seller[chosen], self.buyer[chosen], *parts)


@dataclass(frozen=True)
class Stretch:
    """Intervals of one trading date over which no owner and no intervention changes.

    Tables have a row for each interval and a column for each resource, in millionths.
    """

    day: date
    slots: range
    region: Ints  # by resource, as are the next two
    area: Ints
    direct: Mask  # whether its owner is a direct member
    mwh: Ints
    price: Ints
    ex_ante: Ints  # the price, where no ex-ante price is given
    loss_and_congestion: Ints
    contracts: Contracts

    @cached_property
    def withdrawal(self) -> Ints:
        withdrawal: Ints = -np.minimum(self.mwh, 0)
        return withdrawal

    def interval(self, row: int) -> Interval:
        return Interval.at(self.day, self.slots[row])

    def per_resource(self, side: Ints) -> Ints:
        """The contract quantities, summed for the resource on one side of them."""
        totals = np.zeros_like(self.mwh)
        if len(side):
            order = np.argsort(side, kind="stable")
            resources, starts = np.unique(side[order], return_index=True)
            totals[:, resources] = np.add.reduceat(self.contracts.mwh[:, order], starts, axis=1)
        return totals


class Rule(NamedTuple):
    """One formula, as an explanation shows it."""

    kind: str  # of statement line, or `lrcc`
    clause: str
    formula: str
    assumption: str = ""


@dataclass(frozen=True)
class Term:
    """Price × MWh for some resources. Statements add terms up; explanations list them."""

    rule: Rule
    resource: Ints  # whose owner the amount goes to, by column
    price: BigInts
    mwh: Ints
    contracts: Contracts | None = None  # where each column is a contract
    workings: dict[str, BigInts] = field(default_factory=dict)  # behind a rate, in millionths by interval


def columns_of(table: BigInts, chosen: Mask) -> BigInts:
    return table if chosen.all() else np.compress(chosen, table, axis=1)
