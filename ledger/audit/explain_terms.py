"""Records one participant's terms as a run adds them up, and shows them down to the intervals.

A term is one formula's price × MWh. Prices and energies are in millionths.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cache, cached_property
from itertools import pairwise
from operator import mul

import numpy as np

from ledger.audit.explain_rows import RowFinder
from ledger.audit.explanation import Citation, Node, cite, format_product
from ledger.rules import intervention, trading
from ledger.rules.administered_price import STEP_CLAUSES, AdministeredPrices, Step
from ledger.rules.arrays import BigInts, Ints, Mask
from ledger.rules.calendar import Interval
from ledger.rules.interval_range import AnyTerm, Rule, Term
from ledger.rules.money import Quantity
from ledger.settlement.trading.trading_day import DayPart, TradingDay

FEW_INTERVALS = 600  # a line with no more than this shows them all without being asked

_WORKING_FORMULAS = {
    "Σ AP × MWh": "over the area's generators; `wesm-ledger administered-prices` lists the prices",
    "W": "Σ AP × MWh / the area's generation",
}
_RULES_AT_ADMINISTERED_PRICE = {
    intervention.GENERATED,
    intervention.SOLD_INSIDE,
    intervention.BOUGHT_INSIDE,
    intervention.PRICE_DIFFERENTIAL,
}
_RULES_AT_REFERENCE_NODE = {
    trading.SELLERS_RENTAL,
    trading.SELLERS_RENTAL_PAID,
    trading.BUYERS_RENTAL,
    trading.BUYERS_RENTAL_PAID,
}


@dataclass
class _TermShare:
    """One resource's or one contract's share of a term on one trading date.

    Each array has an item for every interval in which the share has energy.

    Attributes:
        amount: The sum of `price` × `mwh`.
        workings: Intermediate figures that the formula names.
        contract: The seller's and the buyer's resource, if this is a contract's share.
        keys: Each interval's index among the day's declared contracts.
        administered: Each interval's administered price, if the term uses one.
        supplied: For each of the day's cells with a supplied price, the receipt of that message.
        interventions: The receipts of the interventions that apply.
    """

    day: date
    slots: Ints
    resource: int
    price: BigInts
    mwh: Ints
    amount: int
    workings: dict[str, BigInts] = field(default_factory=dict)
    contract: tuple[int, int] | None = None
    keys: Ints | None = None
    administered: AdministeredPrices | None = None
    supplied: dict[int, int] = field(default_factory=dict)
    interventions: list[int] = field(default_factory=list)

    @property
    def seller(self) -> int:
        """Return the resource whose administered price would apply to this share."""
        return self.contract[0] if self.contract else self.resource


def _split_into_shares(part: DayPart, term: AnyTerm, is_wanted: Mask) -> Iterator[_TermShare]:
    """Group a term's items for the wanted resources by contract and resource, and yield each."""
    items = term.list_items(is_wanted)
    contracts = items.contracts
    slots = np.array(part.intervals.slots)
    workings = term.workings if isinstance(term, Term) else {}
    sides = [contracts.seller, contracts.buyer] if contracts else []
    parties = np.array([*sides, items.resource])
    # This sorts by seller, buyer, resource and then time, since lexsort's last key comes first.
    order = np.lexsort((items.row, *parties[::-1]))
    group_starts = np.flatnonzero(np.diff(parties[:, order], prepend=-1).any(axis=0)).tolist()
    for start, stop in pairwise([*group_starts, len(order)]):
        group = order[start:stop]
        rows = items.row[group]
        price = items.price[group]
        mwh = items.mwh[group]
        share = _TermShare(
            day=part.intervals.day,
            slots=slots[rows],
            resource=int(items.resource[group[0]]),
            price=price,
            mwh=mwh,
            amount=sum(map(mul, price.tolist(), mwh.tolist())),
            workings={name: values[rows] for name, values in workings.items()},
        )
        if contracts:
            share.contract = (int(contracts.seller[group[0]]), int(contracts.buyer[group[0]]))
            share.keys = contracts.key[group]
        yield share


def _format_total(shares: list[_TermShare]) -> str:
    """Format the unrounded sum of the shares' amounts as pesos."""
    return format_product(sum(share.amount for share in shares))


class TermRecorder:
    """Watches a trading calculation, and keeps the terms that fall on one participant.

    Intervals are shown for the given `days`, or for all days if that is None, and always for a
    line that has few intervals.
    """

    def __init__(self, participant: str, days: Collection[date] | None, for_auditor: bool) -> None:
        """Prepare to collect a participant's part of each price × quantity term of its trading.

        `days` are the trading dates to show interval by interval. None means all of them.
        """
        self.participant = participant
        self.days = days
        self.for_auditor = for_auditor
        # The shares are grouped by rule, and by the label of their resource or contract.
        self._shares: dict[tuple[Rule, str], list[_TermShare]] = defaultdict(list)
        self.nodes = cache(self._build_nodes)  # the rebate and the interest show the same LRCC

    def __call__(self, day: TradingDay, part: DayPart, term: AnyTerm) -> None:
        """Keep the participant's shares of a term that the calculation has just added up."""
        self._row_finder_arguments = (day.facts, day.registry, day.allow_gaps)
        self._weights_use_schedules = day.history.use_schedules
        if self.participant not in day.registry.owners:
            return
        is_owned = part.layout.owner == day.registry.owners.index(self.participant)
        names = day.registry.resources
        for share in _split_into_shares(part, term, is_owned):
            if term.rule in _RULES_AT_ADMINISTERED_PRICE:
                cells = share.slots * day.width + share.seller
                share.administered = day.administered.select(cells)
                share.supplied = day.supplied
            if term.rule.clause.startswith("APDM 1") or share.administered:
                share.interventions = list(part.layout.interventions)
            label = names[share.resource]
            if share.contract:
                seller, buyer = share.contract
                label = f"contract {names[seller]} to {names[buyer]}"
            self._shares[term.rule, label].append(share)

    @cached_property
    def _rows(self) -> RowFinder:
        """Return a finder of the rows that the watched calculation used."""
        return RowFinder(*self._row_finder_arguments)

    @cached_property
    def _past_rows(self) -> RowFinder:
        """Finds the past readings that weight administered prices, which exclude estimates."""
        facts, registry, _ = self._row_finder_arguments
        return RowFinder(facts, registry, self._weights_use_schedules, with_estimates=False)

    def total(self, kind: str) -> int:
        """Return the exact sum of the recorded terms of one kind of line, before rounding."""
        return sum(
            share.amount
            for (rule, _), shares in self._shares.items()
            if rule.kind == kind
            for share in shares
        )

    def _build_nodes(self, kind: str) -> list[Node]:
        """Build a node for each formula and resource or contract, with its dates as parts."""
        groups = {key: self._shares[key] for key in sorted(self._shares) if key[0].kind == kind}
        all_shares = [share for shares in groups.values() for share in shares]
        has_few_intervals = sum(len(share.mwh) for share in all_shares) <= FEW_INTERVALS
        nodes = {
            (rule, label): Node(
                label=label,
                exact=_format_total(shares),
                clause=rule.clause,
                formula=f"Σ {rule.formula}",
                assumption=rule.assumption or None,
            )
            for (rule, label), shares in groups.items()
        }
        # Dates are the outer loop, so that each date's rows are read only once.
        for day in sorted({share.day for share in all_shares}):
            shows_intervals = has_few_intervals or self.days is None or day in self.days
            for (rule, label), shares in groups.items():
                if on_day := [share for share in shares if share.day == day]:
                    nodes[rule, label].parts.append(self._day_node(rule, on_day, shows_intervals))
        return list(nodes.values())

    def _day_node(self, rule: Rule, shares: list[_TermShare], shows_intervals: bool) -> Node:
        """Add up one trading date's shares, with or without a part for each interval."""
        day = shares[0].day
        mwh = Quantity(sum(int(share.mwh.sum()) for share in shares))
        node = Node(label=f"{day}: {mwh} MWh", exact=_format_total(shares))
        if not shows_intervals:
            node.day = str(day)
            return node
        for share in shares:
            node.parts += [self._interval_node(rule, share, n) for n in range(len(share.slots))]
        return node

    def _interval_node(self, rule: Rule, share: _TermShare, index: int) -> Node:
        """Explain the price × MWh of the share's interval at `index`, and the rows behind it.

        The share is one resource's or one contract's part of a trading formula on one day. The
        node's inputs show the formula's intermediate figures, any administered price, and the
        contract rows or readings that gave the MWh.
        """
        slot = int(share.slots[index])
        price = int(share.price[index])
        mwh = int(share.mwh[index])
        node = Node(
            label=str(Interval.at(share.day, slot)),
            exact=format_product(price * mwh),
            formula=f"{Quantity(price)} × {Quantity(mwh)}",
            sources=list(dict.fromkeys(self._citations(rule, share, index))),
        )
        for name, values in share.workings.items():
            # An amount that no withdrawal bears falls on the surplus, and not on this share.
            if name != intervention.UNBORNE:
                label = f"{name} = {Quantity(int(values[index]))}"
                node.inputs.append(Node(label=label, formula=_WORKING_FORMULAS.get(name)))
        if share.administered:
            node.inputs.append(self._administered_price_node(share, share.administered, index))
        if share.keys is not None:  # only a contract's share has contract keys
            node.inputs += self._rows.contract_nodes(share.day, slot, share.keys[index])
        elif self._rows.is_scheduled(share.day, slot, share.resource):
            node.assumption = "there is no reading, so the schedule stands in for it"
        else:
            node.inputs += self._rows.reading_nodes(share.day, slot, share.resource)
        return node

    def _citations(self, rule: Rule, share: _TermShare, index: int) -> Iterator[Citation]:
        """Cite every row and message that a rule used in the share's interval at `index`."""
        rows = self._rows
        day = share.day
        slot = int(share.slots[index])
        if share.contract and share.keys is not None:
            yield from rows.cite_contract(day, slot, share.keys[index])
            for resource in share.contract:
                yield from rows.cite_price(day, slot, resource)
            if rule in _RULES_AT_REFERENCE_NODE:
                yield from rows.cite_reference_price(day, slot, share.keys[index])
        else:
            yield from rows.cite_reading(day, slot, share.resource)
        if rule in (trading.ENERGY, trading.SPOT_CHARGES):
            yield from rows.cite_price(day, slot, share.resource)
        if rule is trading.SPOT_CHARGES:
            yield from rows.cite_purchases(day, slot, share.resource)
        if "exported" in share.workings:
            yield from rows.cite_flows(day, slot)
        yield from cite(rows.facts, share.interventions)

    def _administered_price_node(
        self, share: _TermShare, prices: AdministeredPrices, index: int
    ) -> Node:
        """Explain the administered price of the share's interval at `index` by its past weeks."""
        slot = int(share.slots[index])
        step = Step(int(prices.step[index]))
        supplied_by = share.supplied.get(int(prices.cells[index]))
        weeks_back = prices.weeks[:, index].tolist()  # zero fills an unused place
        past_days = [share.day - timedelta(weeks=weeks) for weeks in weeks_back if weeks]
        # A buyer is not shown its seller's meter.
        shows_reading = self.for_auditor or share.seller == share.resource
        return Node(
            label=f"AP = {Quantity(int(prices.price[index]))}",
            clause=STEP_CLAUSES.get(step),
            formula=step.name.replace("_", " "),
            sources=cite(self._rows.facts, [supplied_by]),
            inputs=[self._past_node(day, slot, share.seller, shows_reading) for day in past_days],
        )

    def _past_node(self, day: date, slot: int, resource: int, shows_reading: bool) -> Node:
        """Show a resource's price, and perhaps its reading, in one interval of a past week."""
        rows = self._past_rows
        grids = rows.grids(day)
        price = Quantity(int(grids.prices["price"][slot, resource]))
        citations = rows.cite_price(day, slot, resource) + rows.cite_reading(day, slot, resource)
        node = Node(
            label=f"{Interval.at(day, slot)}: price {price}", sources=list(dict.fromkeys(citations))
        )
        if shows_reading:
            node.label += f", reading {rows.energy(day, slot, resource)}"
            node.inputs += rows.reading_nodes(day, slot, resource)
        return node
