"""Keeps one participant's terms as the calculation adds them up, and shows them down to the intervals."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cache, cached_property
from itertools import pairwise
from operator import mul

import numpy as np

from ledger.audit.explain_rows import RowFinder
from ledger.audit.explanation import Node, Source, exactly, sources
from ledger.rules import intervention, trading
from ledger.rules.administered_price import STEP_CLAUSES, Step
from ledger.rules.arrays import BigInts, Ints, Mask, sum_products
from ledger.rules.calendar import Interval
from ledger.rules.interval_range import AnyTerm, ContractTerm, Rule, Term
from ledger.rules.money import Quantity
from ledger.settlement.trading.trading_day import Part, TradingDay

FEW_INTERVALS = 600  # a line with no more than this shows them all unasked

_WORKINGS = {
    "Σ AP × MWh": "over the area's generators; `wesm-ledger administered-prices` lists their prices",
    "W": "Σ AP × MWh / the area's generation",
}
_AT_SELLERS_AP = {
    intervention.GENERATED,
    intervention.SOLD_INSIDE,
    intervention.BOUGHT_INSIDE,
    intervention.PRICE_DIFFERENTIAL,
}
_AT_THE_REFERENCE = {
    trading.SELLERS_RENTAL,
    trading.SELLERS_RENTAL_PAID,
    trading.BUYERS_RENTAL,
    trading.BUYERS_RENTAL_PAID,
}

_Administered = dict[
    int, tuple[int, int, list[int], int | None]
]  # by slot: price, step, weeks back, receipt


@dataclass(frozen=True)
class _Share:
    """One resource's or one contract's share of a term. Arrays have an item for each interval with energy."""

    day: date
    slots: Ints
    resource: int
    price: BigInts
    mwh: Ints
    amount: int
    workings: dict[str, BigInts] = field(default_factory=dict)
    contract: tuple[int, int] | None = None  # seller and buyer
    keys: Ints | None = None  # of the declared rows
    administered: _Administered = field(default_factory=dict)
    interventions: list[int] = field(default_factory=list)

    @property
    def seller(self) -> int:
        """Whose administered price it would take."""
        return self.contract[0] if self.contract else self.resource


def _resources_shares(part: Part, term: Term, mine: Mask) -> Iterator[_Share]:
    slots, prices = np.array(part.stretch.slots), np.broadcast_to(term.price, term.mwh.shape)
    for n in np.flatnonzero(mine).tolist():
        if len(rows := np.flatnonzero(term.mwh[:, n])):
            price, mwh = prices[rows, n], term.mwh[rows, n]
            workings = {name: values[rows] for name, values in term.workings.items()}
            amount = sum_products(price[:, None], mwh[:, None])[0]
            yield _Share(
                part.stretch.day, slots[rows], int(term.resource[n]), price, mwh, amount, workings
            )


def _contracts_shares(part: Part, term: ContractTerm, mine: Mask) -> Iterator[_Share]:
    contracts, slots, items = term.contracts, np.array(part.stretch.slots), np.flatnonzero(mine)
    sides = np.array([contracts.seller[items], contracts.buyer[items], term.resource[items]])
    order = np.lexsort((contracts.row[items], *sides[::-1]))
    items, sides = items[order], sides[:, order]
    starts = np.flatnonzero(np.diff(sides, prepend=-1).any(axis=0)).tolist()
    for start, stop in pairwise([*starts, len(items)]):
        some, (seller, buyer, resource) = items[start:stop], sides[:, start].tolist()
        price, mwh = term.price[some], term.mwh[some]
        amount = sum(map(mul, price.tolist(), mwh.tolist()))
        when, keys = slots[contracts.row[some]], contracts.key[some]
        yield _Share(
            part.stretch.day,
            when,
            resource,
            price,
            mwh,
            amount,
            contract=(seller, buyer),
            keys=keys,
        )


class Terms:
    """A watcher for the calculation."""

    def __init__(self, participant: str, days: Collection[date] | None, for_auditor: bool) -> None:
        """Intervals are shown for the given days, or for all if None, and for any line that has few."""
        self.participant, self.days, self.for_auditor = participant, days, for_auditor
        self._kept: dict[tuple[Rule, str], list[_Share]] = defaultdict(list)
        self.nodes = cache(self._nodes)  # the rebate and the interest share one LRCC

    def __call__(self, day: TradingDay, part: Part, term: AnyTerm) -> None:
        self._context = (day.facts, day.registry, day.allow_gaps)
        if self.participant not in day.registry.owners:
            return
        names = day.registry.resources
        mine = (part.layout.owner == day.registry.owners.index(self.participant))[term.resource]
        shares = (
            _resources_shares(part, term, mine)
            if isinstance(term, Term)
            else _contracts_shares(part, term, mine)
        )
        for share in shares:
            if term.rule in _AT_SELLERS_AP:
                share.administered.update(_administered(day, share.seller, share.slots))
            if term.rule.clause.startswith("APDM 1") or share.administered:
                share.interventions.extend(part.layout.interventions)
            label = names[share.resource]
            if share.contract:
                label = f"contract {names[share.contract[0]]} to {names[share.contract[1]]}"
            self._kept[term.rule, label].append(share)

    @cached_property
    def _rows(self) -> RowFinder:
        return RowFinder(*self._context)

    def total(self, kind: str) -> int:
        return sum(
            share.amount
            for (rule, _), some in self._kept.items()
            if rule.kind == kind
            for share in some
        )

    def _nodes(self, kind: str) -> list[Node]:
        """A node for each formula and resource or contract, with its trading dates as parts."""
        kept = {key: some for key, some in sorted(self._kept.items()) if key[0].kind == kind}
        few = sum(len(share.mwh) for some in kept.values() for share in some) <= FEW_INTERVALS
        by_day: dict[date, list[tuple[Rule, Node, list[_Share]]]] = defaultdict(list)
        nodes = []
        for (rule, label), shares in kept.items():
            exact = exactly(sum(share.amount for share in shares))
            node = Node(label=label, exact=exact, clause=rule.clause, formula=f"Σ {rule.formula}")
            node.assumption = rule.assumption or None
            nodes.append(node)
            for day in sorted({share.day for share in shares}):
                by_day[day].append((rule, node, [share for share in shares if share.day == day]))
        for day, groups in sorted(
            by_day.items()
        ):  # a date at a time, so that its grids are read once
            for rule, node, shares in groups:
                mwh = Quantity(sum(int(share.mwh.sum()) for share in shares))
                part = Node(
                    label=f"{day}: {mwh} MWh", exact=exactly(sum(share.amount for share in shares))
                )
                if few or self.days is None or day in self.days:
                    part.parts = [each for share in shares for each in self._intervals(rule, share)]
                else:
                    part.day = str(day)
                node.parts.append(part)
        return nodes

    def _sources(self, rule: Rule, share: _Share, n: int) -> Iterator[Source]:
        rows, day, slot = self._rows, share.day, int(share.slots[n])
        if share.contract and share.keys is not None:
            yield from rows.contract(day, slot, share.keys[n])
            for side in share.contract:
                yield from rows.price(day, slot, side)
            if rule in _AT_THE_REFERENCE:
                yield from rows.reference_price(day, slot, share.keys[n])
        else:
            yield from rows.reading(day, slot, share.resource)
        if rule in (trading.ENERGY, trading.SPOT_CHARGES):
            yield from rows.price(day, slot, share.resource)
        if rule is trading.SPOT_CHARGES:
            yield from rows.bought(day, slot, share.resource)
        if "exported" in share.workings:
            yield from rows.flows(day, slot)
        yield from sources(rows.facts, share.interventions)

    def _intervals(self, rule: Rule, share: _Share) -> Iterator[Node]:
        rows, day = self._rows, share.day
        for n, slot in enumerate(share.slots.tolist()):
            price, mwh = int(share.price[n]), int(share.mwh[n])
            node = Node(label=str(Interval.at(day, slot)), exact=exactly(price * mwh))
            node.formula = f"{Quantity(price)} × {Quantity(mwh)}"
            node.sources = list(dict.fromkeys(self._sources(rule, share, n)))
            node.inputs = [
                Node(label=f"{name} = {Quantity(int(values[n]))}", formula=_WORKINGS.get(name))
                for name, values in share.workings.items()
                if name != intervention.UNBORNE
            ]
            if slot in share.administered:
                node.inputs.append(self._administered_price(share, slot))
            if share.keys is not None:
                node.inputs += rows.contract_rows(day, slot, share.keys[n])
            elif rows.is_scheduled(day, slot, share.resource):
                node.assumption = "there is no reading, so the schedule stands in for it"
            else:
                node.inputs += rows.reading_rows(day, slot, share.resource)
            yield node

    def _administered_price(self, share: _Share, slot: int) -> Node:
        price, step, weeks, supplied = share.administered[slot]
        rows, seller = self._rows, share.seller
        node = Node(
            label=f"AP = {Quantity(price)}",
            clause=STEP_CLAUSES.get(Step(step)),
            formula=Step(step).name.replace("_", " "),
        )
        node.sources = sources(rows.facts, [supplied])
        for day in (share.day - timedelta(7 * back) for back in weeks if back):
            grids = rows.on(day)
            label = f"{Interval.at(day, slot)}: price {Quantity(int(grids.prices['price'][slot, seller]))}"
            found = [*rows.price(day, slot, seller), *rows.reading(day, slot, seller)]
            week = Node(label=label, sources=list(dict.fromkeys(found)))
            if (
                self.for_auditor or seller == share.resource
            ):  # a buyer is not shown its seller's meter
                week.label += f", reading {Quantity(int(grids.mwh[slot, seller]))}"
                week.inputs += rows.reading_rows(day, slot, seller)
            node.inputs.append(week)
        return node


def _administered(day: TradingDay, resource: int, slots: Ints) -> _Administered:
    found = day.administered
    mine = np.searchsorted(found.cells, slots * day.width + resource)
    table = (found.cells[mine], found.price[mine], found.step[mine], found.weeks[:, mine].T)
    return {
        cell // day.width: (price, step, weeks, day.supplied.get(cell))
        for cell, price, step, weeks in zip(*(each.tolist() for each in table), strict=True)
    }
