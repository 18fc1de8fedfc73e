"""Keeps one participant's terms as the calculation adds them up, and shows them down to the intervals."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache, lru_cache

import numpy as np
from msgspec.structs import replace

from ledger.audit.explanation import Node, Source, exactly, sources
from ledger.messages.rows import CONTRACTS, FLOWS, KEY_JOINT, PRICES, READINGS, SCHEDULES, RowKind
from ledger.rules import intervention, trading
from ledger.rules.administered_price import STEP_CLAUSES, Step
from ledger.rules.arrays import BigInts, Ints
from ledger.rules.calendar import Interval
from ledger.rules.money import Quantity
from ledger.rules.stretch import Rule, Term
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import Registry
from ledger.settlement.trading.day_grids import DayGrids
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


@dataclass(frozen=True)
class _Column:
    """One column of a term."""

    day: date
    slots: range
    resource: int
    contract: tuple[int, int] | None
    amount: int
    price: BigInts
    mwh: Ints
    workings: dict[str, BigInts]
    administered: dict[
        int, tuple[int, int, list[int], int | None]
    ]  # by slot: price, step, weeks back, receipt
    interventions: list[int]


class Terms:
    """A watcher for the calculation."""

    def __init__(self, participant: str, days: Collection[date] | None, for_auditor: bool) -> None:
        """Intervals are shown for the given days, or for all if None, and for any line that has few."""
        self.participant, self.days, self.for_auditor = participant, days, for_auditor
        self._kept: dict[tuple[Rule, str], list[_Column]] = defaultdict(list)
        self._grids = lru_cache(8)(self._grids_of)
        self._source = lru_cache(2**14)(self._source_of)  # most formulas cite the same rows
        self.nodes = cache(self._nodes)  # the rebate and the interest share one LRCC

    def __call__(self, day: TradingDay, part: Part, term: Term, amounts: BigInts) -> None:
        self._context: tuple[Facts, Registry, bool] = (day.facts, day.registry, day.allow_gaps)
        if self.participant not in day.registry.owners:
            return
        names, slots = day.registry.resources, part.stretch.slots
        for n in np.flatnonzero(
            part.layout.owner[term.resource] == day.registry.owners.index(self.participant)
        ):
            if not term.mwh[:, n].any():
                continue
            resource, contracts = int(term.resource[n]), term.contracts
            contract = (int(contracts.seller[n]), int(contracts.buyer[n])) if contracts else None
            price = np.broadcast_to(term.price, term.mwh.shape)[:, n].copy()
            used = (
                _administered(day, contract[0] if contract else resource)
                if term.rule in _AT_SELLERS_AP
                else {}
            )
            declared = part.layout.interventions if term.rule.clause.startswith("APDM 1") or used else []
            column = _Column(
                day.day,
                slots,
                resource,
                contract,
                amounts[n],
                price,
                term.mwh[:, n].copy(),
                term.workings,
                used,
                declared,
            )
            label = f"contract {names[contract[0]]} to {names[contract[1]]}" if contract else names[resource]
            self._kept[term.rule, label].append(column)

    def total(self, kind: str) -> int:
        return sum(
            column.amount for (rule, _), some in self._kept.items() if rule.kind == kind for column in some
        )

    def _nodes(self, kind: str) -> list[Node]:
        """A node for each formula and resource or contract, with its trading dates as parts."""
        kept = {key: some for key, some in sorted(self._kept.items()) if key[0].kind == kind}
        few = sum(np.count_nonzero(column.mwh) for some in kept.values() for column in some) <= FEW_INTERVALS
        by_day: dict[date, list[tuple[Rule, Node, list[_Column]]]] = defaultdict(list)
        nodes = []
        for (rule, label), columns in kept.items():
            exact = exactly(sum(column.amount for column in columns))
            node = Node(label=label, exact=exact, clause=rule.clause, formula=f"Σ {rule.formula}")
            node.assumption = rule.assumption or None
            nodes.append(node)
            for day in sorted({column.day for column in columns}):
                by_day[day].append((rule, node, [column for column in columns if column.day == day]))
        for day, groups in sorted(by_day.items()):  # a date at a time, so that its grids are read once
            for rule, node, columns in groups:
                mwh = Quantity(sum(int(column.mwh.sum()) for column in columns))
                part = Node(
                    label=f"{day}: {mwh} MWh", exact=exactly(sum(column.amount for column in columns))
                )
                if few or self.days is None or day in self.days:
                    part.parts = [each for column in columns for each in self._intervals(rule, column)]
                else:
                    part.day = str(day)
                node.parts.append(part)
        return nodes

    def _grids_of(self, day: date) -> DayGrids:
        facts, registry, allow_gaps = self._context
        return DayGrids(facts, registry, day, allow_gaps)

    def _source_of(self, kind: RowKind, day: date, slot: int, column: int) -> list[Source]:
        grids = self._grids(day)
        if kind is READINGS and grids.allow_gaps and grids.scheduled[slot, column]:
            kind = SCHEDULES
        grid = grids.grid(kind)
        if not grid.present[slot, column]:
            return []
        sender, line = (
            grids.facts.senders[int(grid["receipt"][slot, column])],
            int(grid["line"][slot, column]),
        )
        return [
            Source(
                sender.source, sender.id, str(replace(sender.origin, offset=line) if line else sender.origin)
            )
        ]

    def _intervals(self, rule: Rule, column: _Column) -> Iterator[Node]:
        (facts, registry, _), day = self._context, column.day
        contracts = self._grids(day).grid(CONTRACTS)
        if column.contract:
            pair = KEY_JOINT.join(registry.resources[side] for side in column.contract)
            cells = [(CONTRACTS, contracts.keys.index(pair)), *((PRICES, side) for side in column.contract)]
        else:
            priced = rule in (trading.ENERGY, trading.SPOT_CHARGES)
            cells = [(READINGS, column.resource), *[(PRICES, column.resource)] * priced]
        if rule is trading.SPOT_CHARGES:
            bought = KEY_JOINT + registry.resources[column.resource]
            cells += [(CONTRACTS, n) for n, key in enumerate(contracts.keys) if key.endswith(bought)]
        if "exported" in column.workings:
            cells += [(FLOWS, n) for n in range(len(self._grids(day).grid(FLOWS).keys))]
        for row in np.flatnonzero(column.mwh).tolist():
            slot, price, mwh = column.slots[row], int(column.price[row]), int(column.mwh[row])
            found = [source for kind, n in cells for source in self._source(kind, day, slot, n)]
            node = Node(label=str(Interval.at(day, slot)), exact=exactly(price * mwh))
            node.formula = f"{Quantity(price)} × {Quantity(mwh)}"
            node.sources = list(dict.fromkeys([*found, *sources(facts, column.interventions)]))
            node.inputs = [
                Node(label=f"{name} = {Quantity(int(values[row]))}", formula=_WORKINGS.get(name))
                for name, values in column.workings.items()
                if name != intervention.UNBORNE
            ]
            if not column.contract and not self._grids(day).metered[slot, column.resource]:
                node.assumption = "there is no reading, so the schedule stands in for it"
            if slot in column.administered:
                node.inputs.append(self._administered_price(column, slot))
            yield node

    def _administered_price(self, column: _Column, slot: int) -> Node:
        price, step, weeks, supplied = column.administered[slot]
        resource = column.contract[0] if column.contract else column.resource
        node = Node(
            label=f"AP = {Quantity(price)}",
            clause=STEP_CLAUSES.get(Step(step)),
            formula=Step(step).name.replace("_", " "),
        )
        node.sources = sources(self._context[0], [supplied])
        for day in (column.day - timedelta(7 * back) for back in weeks if back):
            grids = self._grids(day)
            label = f"{Interval.at(day, slot)}: price {Quantity(int(grids.prices['price'][slot, resource]))}"
            if self.for_auditor or resource == column.resource:  # a buyer is not shown its seller's meter
                label += f", reading {Quantity(int(grids.mwh[slot, resource]))}"
            found = [*self._source(PRICES, day, slot, resource), *self._source(READINGS, day, slot, resource)]
            node.inputs.append(Node(label=label, sources=found))
        return node


def _administered(day: TradingDay, resource: int) -> dict[int, tuple[int, int, list[int], int | None]]:
    found = day.administered
    mine = np.flatnonzero(found.cells % day.width == resource)
    table = (found.cells[mine], found.price[mine], found.step[mine], found.weeks[:, mine].T)
    return {
        cell // day.width: (price, step, weeks, day.supplied.get(cell))
        for cell, price, step, weeks in zip(*(each.tolist() for each in table), strict=True)
    }
