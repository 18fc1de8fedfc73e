"""Hands one trading date's data to the rules, and notes what is missing from it."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property

import numpy as np

from ledger.messages.facts import AdministeredPriceSupplied
from ledger.messages.rows import CONTRACTS, FLAGS, FLOWS, KEY_JOINT, READINGS, SCHEDULES
from ledger.rules.administered_price import (
    AdministeredPrices,
    Step,
    administered_prices,
    prices_to_administer,
)
from ledger.rules.arrays import MISSING, Ints, Mask
from ledger.rules.calendar import SLOTS, Interval
from ledger.rules.intervention import UNBORNE, Border, area_terms, contract_terms
from ledger.rules.stretch import OUTSIDE, Contracts, Stretch, Term, columns_of
from ledger.rules.trading import prices_needed, trading_terms
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import NOBODY, Layout, Registry
from ledger.settlement.trading.day_grids import DayGrids
from ledger.settlement.trading.history import History
from ledger.settlement.trading.problems import Problem, Problems


@dataclass(frozen=True)
class Part:
    """A stretch of the day, with its layout and its rows in the day's grids."""

    stretch: Stretch
    layout: Layout
    rows: slice


class TradingDay(DayGrids):
    def __init__(
        self,
        facts: Facts,
        registry: Registry,
        history: History,
        day: date,
        step: int,
        direct: Mask,
        allow_gaps: bool,
    ) -> None:
        super().__init__(facts, registry, day, allow_gaps)
        self.history, self.step, self._direct = history, step, direct
        self.problems = Problems()
        self.supplied: dict[int, int] = {}  # the receipt behind each cell with a supplied administered price

    @cached_property
    def parts(self) -> list[Part]:
        prices, contracts = self.prices, self.grid(CONTRACTS)
        price, ex_ante, loss, congestion = (
            prices[name][:, : self.width] for name in ("price", "ex_ante", "loss", "congestion")
        )
        ex_ante = (
            price if prices.all_are("ex_ante", MISSING) else np.where(ex_ante == MISSING, price, ex_ante)
        )
        seller, buyer = self._contract_sides
        known = (seller != NOBODY) & (buyer != NOBODY)
        parts = []
        for slots, layout in self.registry.layouts(self.day, self.step):
            rows = slice(slots.start, slots.stop, slots.step)
            declared = Contracts(seller, buyer, contracts["mwh"][rows], contracts["payer"][rows] == 1).only(
                known
            )
            tables = (self.mwh[rows], price[rows], ex_ante[rows], loss[rows] + congestion[rows])
            stretch = Stretch(
                self.day, slots, layout.region, layout.area, self._direct[layout.owner], *tables, declared
            )
            parts.append(Part(stretch, layout, rows))
        return parts

    @cached_property
    def _contract_names(self) -> list[list[str]]:
        pairs = [key.split(KEY_JOINT) for key in self.grid(CONTRACTS).keys]
        return [[pair[side] for pair in pairs] for side in (0, 1)]

    @cached_property
    def _contract_sides(self) -> list[Ints]:
        column = self.registry.column
        return [
            np.array([column.get(name, NOBODY) for name in side], np.int64) for side in self._contract_names
        ]

    def terms(self) -> Iterator[tuple[Part, Term]]:
        """Every amount of the day. Once they have all been taken, `problems` is complete."""
        self._check_rows()
        for part in self.parts if self.mwh.any() or self.grid(CONTRACTS) or self.grid(FLOWS) else ():
            stretch = part.stretch
            self._check_prices(part)
            terms = [*trading_terms(stretch)]
            if (stretch.area != OUTSIDE).any():
                ap = self.administered_table[part.rows]
                terms += [*area_terms(stretch, ap, self._borders(part)), *contract_terms(stretch, ap)]
            for term in terms:
                if UNBORNE in term.workings:
                    self._note(Problem.UNBORNE, term.workings[UNBORNE] != 0, term.rule.kind, part)
                if len(term.resource):
                    yield part, term

    def _note(self, problem: Problem, where: Mask, name: str, part: Part) -> None:
        self.problems.add(problem, where[:, None], [name], self.day, part.stretch.slots)

    def _check_rows(self) -> None:
        problems, names, contracts = self.problems, self.registry.resources, self.grid(CONTRACTS)
        energy = [self.grid(READINGS)]
        if self.allow_gaps:
            energy.append(schedules := self.grid(SCHEDULES))
            problems.add_ties(
                self.facts, schedules, np.pad(self.scheduled, ((0, 0), (0, len(schedules.keys) - self.width)))
            )
        for grid in (energy[0], self.prices, contracts):
            problems.add_ties(self.facts, grid)
        for grid in energy:
            if strangers := grid.keys[self.width :]:
                problems.add(Problem.UNREGISTERED, grid["mwh"][:, self.width :] != 0, strangers, self.day)
        if self.step > 1:
            off_the_hour = (np.arange(SLOTS) % self.step != self.step - 1)[:, None]
            for grid in (*energy, contracts, self.grid(FLOWS)):
                problems.add(Problem.OFF_THE_HOUR, grid.present & off_the_hour, grid.keys, self.day)
        for slots, layout in self.registry.layouts(self.day, self.step):
            rows, serving = slice(slots.start, slots.stop, slots.step), layout.owner != NOBODY
            problems.holds += layout.holds
            if not self.metered[rows].all():
                scheduled = self.scheduled[rows]
                problems.add(Problem.SCHEDULE, scheduled & serving, names, self.day, slots)
                problems.add(
                    Problem.NO_READING, ~(self.metered[rows] | scheduled) & serving, names, self.day, slots
                )
            if not serving.all():
                problems.add(Problem.UNREGISTERED, (self.mwh[rows] != 0) & ~serving, names, self.day, slots)
            for side, side_names in zip(self._contract_sides, self._contract_names, strict=True):
                if (unowned := ~np.append(serving, False)[side]).any():
                    problems.add(
                        Problem.UNREGISTERED,
                        (contracts["mwh"][rows] != 0) & unowned,
                        side_names,
                        self.day,
                        slots,
                    )

    def _check_prices(self, part: Part) -> None:
        priced, flagged = self.prices.present[part.rows, : self.width], not self.prices.all_are("flag", 0)
        if flagged or not priced.all():
            needed, names, slots = prices_needed(part.stretch), self.registry.resources, part.stretch.slots
            self.problems.add(Problem.NO_PRICE, needed & ~priced, names, self.day, slots)
            published = self.prices["flag"][part.rows, : self.width] == FLAGS.index("AP")
            self.problems.add(Problem.PUBLISHED_AP, needed & published, names, self.day, slots)

    @cached_property
    def administered(self) -> AdministeredPrices:
        needed = np.zeros((SLOTS, self.width), bool)
        for part in self.parts:
            if (part.layout.area != OUTSIDE).any():
                needed[part.rows] = prices_to_administer(part.stretch)
        found = administered_prices(
            np.flatnonzero(needed), lambda weeks: self.history.on(self.day - timedelta(7 * weeks))
        )
        self.problems.holds += self.history.holds
        if (found.step == Step.missing).any():
            self._supply(found)
            for step, problem in ((Step.missing, Problem.NO_HISTORY), (Step.supplied, Problem.SUPPLIED)):
                where = np.zeros((SLOTS, self.width), bool)
                where.put(found.cells[found.step == step], True)
                self.problems.add(problem, where, self.registry.resources, self.day)
        return found

    def _supply(self, found: AdministeredPrices) -> None:
        """Fill in the operator's prices. Where two spells cover an interval, the later one holds."""
        slot, column = np.divmod(found.cells, self.width)
        interval, missing = Interval.at(self.day, 0) + slot, found.step == Step.missing
        for recorded in sorted(
            self.facts.best(AdministeredPriceSupplied).values(), key=lambda t: t.fact.first_interval
        ):
            fact = recorded.fact
            covered = missing & (column == self.registry.column.get(fact.resource, NOBODY))
            covered &= (int(fact.first_interval) <= interval) & (interval <= int(fact.last_interval))
            if covered.any() and recorded.rivals:
                self.problems.holds.append(self.facts.tie(recorded))
            found.price[covered], found.step[covered] = fact.price.units, Step.supplied
            self.supplied |= dict.fromkeys(found.cells[covered].tolist(), recorded.receipt)

    @cached_property
    def administered_table(self) -> Ints:
        table = np.zeros((SLOTS, self.width), np.int64)
        table.put(self.administered.cells, self.administered.price)
        return table

    def _borders(self, part: Part) -> list[Border]:
        layout, flows, regions = part.layout, self.grid(FLOWS), self.registry.regions
        if not layout.administered:
            return []
        pairs = [key.split(KEY_JOINT) for key in flows.keys]
        crossing = np.array(
            [(a in layout.administered) != (b in layout.administered) for a, b in pairs], bool
        )
        used = np.zeros_like(flows.present)
        used[part.rows] = crossing
        self.problems.add_ties(self.facts, flows, used)
        if {regions[n] for n in np.unique(layout.region[layout.owner != NOBODY])} - layout.administered:
            unknown = ~np.asarray(columns_of(flows.present[part.rows], crossing).any(axis=1))
            self._note(Problem.NO_FLOW, unknown, " and ".join(sorted(layout.administered)), part)
        outward: dict[str, list[Ints]] = {}
        for column in np.flatnonzero(crossing):
            (a, b), mwh = pairs[column], flows["mwh"][part.rows, column]
            outward.setdefault(b if a in layout.administered else a, []).append(
                mwh if a in layout.administered else -mwh
            )
        return [self._border(part, region, np.array(each)) for region, each in sorted(outward.items())]

    def _border(self, part: Part, region: str, outward: Ints) -> Border:
        flowing, price = np.asarray(outward.any(axis=0)), np.zeros(len(part.stretch.slots), np.int64)
        if node := part.layout.reference_nodes.get(region):
            column = self.registry.column[node]
            price = part.stretch.price[:, column]
            self._note(
                Problem.NO_REFERENCE_PRICE, flowing & ~self.prices.present[part.rows, column], node, part
            )
        else:
            self._note(Problem.NO_REFERENCE_NODE, flowing, region, part)
        number = (
            self.registry.regions.index(region)
            if region in self.registry.regions
            else len(self.registry.regions)
        )
        return Border(number, np.maximum(outward, 0).sum(axis=0), np.maximum(-outward, 0).sum(axis=0), price)
