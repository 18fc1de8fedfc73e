"""The input of the trading rules, which is a range of intervals, and their output: terms."""

from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

import numpy as np

from ledger.rules.arrays import BigInts, Ints, Mask, sum_products, sum_products_by, sums_by
from ledger.rules.calendar import Interval
from ledger.rules.contracts import Contracts
from ledger.rules.lazy import lazy

# The areas of an intervention. A resource is outside any, or in the one area that all administered
# regions form together, or in an island. Each island has its own number above these.
OUTSIDE = 0
REGIONS = 1


@dataclass(frozen=True)
class IntervalRange:
    """Intervals of one trading date over which no owner and no intervention changes.

    `region`, `area` and `direct` have an item for each resource. The other arrays are tables with
    a row for each interval and a column for each resource, in millionths.

    Attributes:
        slots: The five-minute slot in which each row's interval ends.
        direct: Whether the resource's owner is a direct member.
        mwh: The reading, which is negative for a withdrawal.
        ex_ante: The ex-ante price, or the price where none is given. The formulas call it X.
    """

    day: date
    slots: range
    region: Ints
    area: Ints
    direct: Mask
    mwh: Ints
    price: Ints
    ex_ante: Ints
    loss_and_congestion: Ints
    contracts: Contracts

    @lazy
    def withdrawal(self) -> Ints:
        """The size of each negative reading, and zero for the others."""
        withdrawal: Ints = np.minimum(self.mwh, 0)
        return np.negative(withdrawal, out=withdrawal)

    def interval(self, row: int) -> Interval:
        """Return the interval that a row of the tables stands for."""
        return Interval.at(self.day, self.slots[row])

    def sum_bought(self) -> Ints:
        """Return a table of what each resource bought by contract in each interval."""
        cells = self.contracts.row * self.mwh.shape[1] + self.contracts.buyer
        return sums_by(cells, self.contracts.mwh, self.mwh.size).reshape(self.mwh.shape)


class Rule(NamedTuple):
    """One formula, as an explanation shows it. `kind` is a statement line's kind, or `lrcc`."""

    kind: str
    clause: str
    formula: str
    assumption: str = ""


class TermItems(NamedTuple):
    """A term's single products of price × MWh, as parallel arrays in millionths.

    Attributes:
        row: The item's interval, as a row of the tables of its `IntervalRange`.
        resource: The resource whose owner gets the item's amount.
        contracts: Each item's contract, or None if the term is for resources' readings.
    """

    row: Ints
    resource: Ints
    price: BigInts
    mwh: Ints
    contracts: Contracts | None = None


@dataclass(frozen=True)
class Term:
    """One rule's price × MWh for some resources. Statements add terms up; explanations list them.

    Attributes:
        resource: For each column of `price` and `mwh`, the resource whose owner gets the amount.
        price: A table by interval and resource, or one column that applies to all resources.
        workings: The named figures behind a calculated price, in millionths by interval.
    """

    rule: Rule
    resource: Ints
    price: BigInts
    mwh: Ints
    workings: dict[str, BigInts] = field(default_factory=dict)

    def amounts(self) -> tuple[Ints, BigInts]:
        """Return the resources, and each one's exact amount in millionths of millionths."""
        return self.resource, sum_products(self.price, self.mwh)

    def list_items(self, is_wanted: Mask) -> TermItems:
        """List the cells that have energy, for the resources that a mask of all resources marks."""
        wanted_columns = np.flatnonzero(is_wanted[self.resource])
        rows, positions = np.nonzero(self.mwh[:, wanted_columns])
        columns = wanted_columns[positions]
        prices = np.broadcast_to(self.price, self.mwh.shape)
        return TermItems(
            rows, self.resource[columns], prices[rows, columns], self.mwh[rows, columns]
        )


@dataclass(frozen=True)
class ContractTerm:
    """One rule's price × MWh for some contracts. Each array has an item for each contract item.

    Attributes:
        resource: The resource whose owner gets the item's amount.
        opposite_of: A term with the same amounts but the other sign, whose sums can be reused.
    """

    rule: Rule
    resource: Ints
    price: Ints
    mwh: Ints
    contracts: Contracts
    opposite_of: "ContractTerm | None" = None

    def amounts(self) -> tuple[Ints, BigInts]:
        """Return the resources, and each one's exact amount in millionths of millionths."""
        sums = -self.opposite_of._sums_by_resource if self.opposite_of else self._sums_by_resource
        resources = np.flatnonzero(sums)
        return resources, sums[resources]

    def list_items(self, is_wanted: Mask) -> TermItems:
        """List the items that fall on the resources that a mask of all resources marks."""
        items = np.flatnonzero(is_wanted[self.resource])
        contracts = self.contracts.take(items)
        return TermItems(
            contracts.row, self.resource[items], self.price[items], self.mwh[items], contracts
        )

    @lazy
    def _sums_by_resource(self) -> BigInts:
        """The exact sum of price × MWh for each resource, indexed by the resource's column."""
        resource_count = int(self.resource.max(initial=-1)) + 1
        return sum_products_by(self.resource, self.price, self.mwh, resource_count)

    def negate(self, rule: Rule) -> "ContractTerm":
        """Return a term with the opposite amounts under another rule, as a charge becomes LRCC."""
        return ContractTerm(
            rule, self.resource, self.price, -self.mwh, self.contracts, opposite_of=self
        )


AnyTerm = Term | ContractTerm


def select_columns(table: BigInts, chosen: Mask) -> BigInts:
    """Return the chosen columns of a table, without a copy if all are chosen."""
    return table if chosen.all() else np.compress(chosen, table, axis=1)
