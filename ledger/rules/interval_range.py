"""What the trading rules work on, and what they give back."""

from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

import numpy as np

from ledger.rules.arrays import BigInts, Ints, Mask, sum_products, sum_products_by, sums_by
from ledger.rules.calendar import Interval
from ledger.rules.contracts import Contracts
from ledger.rules.lazy import lazy

OUTSIDE, REGIONS = 0, 1  # areas; each island has a number above these


@dataclass(frozen=True)
class IntervalRange:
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

    @lazy
    def withdrawal(self) -> Ints:
        withdrawal: Ints = np.minimum(self.mwh, 0)
        return np.negative(withdrawal, out=withdrawal)

    def interval(self, row: int) -> Interval:
        return Interval.at(self.day, self.slots[row])

    def per_resource(self, side: Ints) -> Ints:
        """The contract quantities, summed for the resource on one side of them."""
        cells = self.contracts.row * self.mwh.shape[1] + side
        return sums_by(cells, self.contracts.mwh, self.mwh.size).reshape(self.mwh.shape)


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
    workings: dict[str, BigInts] = field(
        default_factory=dict
    )  # behind a rate, in millionths by interval

    def amounts(self) -> tuple[Ints, BigInts]:
        """Resources, and the exact amount for each."""
        return self.resource, sum_products(self.price, self.mwh)


@dataclass(frozen=True)
class ContractTerm:
    """Price × MWh for some contracts. Each array has an item for each of them."""

    rule: Rule
    resource: Ints  # whose owner the amount goes to
    price: Ints
    mwh: Ints
    contracts: Contracts
    opposite_of: "ContractTerm | None" = None  # one with the same products and the other sign

    def amounts(self) -> tuple[Ints, BigInts]:
        """Resources, and the exact amount for each."""
        sums = -self.opposite_of._sums if self.opposite_of else self._sums
        resources = np.flatnonzero(sums)
        return resources, sums[resources]

    @lazy
    def _sums(self) -> BigInts:
        return sum_products_by(
            self.resource, self.price, self.mwh, int(self.resource.max(initial=-1)) + 1
        )

    def and_opposite(self, rule: Rule) -> tuple["ContractTerm", "ContractTerm"]:
        """Itself, and what it costs its payer as a positive amount."""
        return self, ContractTerm(rule, self.resource, self.price, -self.mwh, self.contracts, self)


AnyTerm = Term | ContractTerm


def columns_of(table: BigInts, chosen: Mask) -> BigInts:
    return table if chosen.all() else np.compress(chosen, table, axis=1)
