"""Hands one trading date's data to the rules, and notes what is missing from it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np

from ledger.messages.facts import AdministeredPriceSupplied
from ledger.messages.rows import FLAGS, FLOWS, KEY_SEPARATOR, LENGTHS, SCHEDULES
from ledger.rules.administered_price import (
    AdministeredPrices,
    Step,
    administered_prices,
    prices_to_administer,
)
from ledger.rules.arrays import MISSING, BigInts, Ints, Mask
from ledger.rules.calendar import SLOTS, Interval
from ledger.rules.contracts import Contracts
from ledger.rules.interval_range import OUTSIDE, AnyTerm, IntervalRange, Term, columns_of
from ledger.rules.intervention import UNBORNE, Border, area_terms, contract_terms
from ledger.rules.lazy import lazy
from ledger.rules.trading import prices_needed, reference_prices_needed, trading_terms
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import NOBODY, OwnershipLayout, Registry
from ledger.settlement.trading.day_grids import DayGrids
from ledger.settlement.trading.history import History
from ledger.settlement.trading.problems import Problem, Problems


@dataclass(frozen=True)
class Part:
    """A stretch of the day, with its layout and its rows in the day's grids."""

    stretch: IntervalRange
    layout: OwnershipLayout
    rows: slice


class TradingDay(DayGrids):
    def __init__(
        self,
        facts: Facts,
        registry: Registry,
        history: History,
        day: date,
        direct: Mask,
        allow_gaps: bool,
        is_empty: bool,
    ) -> None:
        super().__init__(facts, registry, day, allow_gaps, is_empty)
        self.history, self._direct = history, direct
        self.problems = Problems()
        self.supplied: dict[
            int, int
        ] = {}  # the receipt behind each cell with a supplied administered price

    @lazy
    def parts(self) -> list[Part]:
        price, loss, congestion = (
            self.prices[name][:, : self.width] for name in ("price", "loss", "congestion")
        )
        ex_ante, parts = self._ex_ante[:, : self.width], []
        for slots, layout in self.registry.layouts(self.day, self.step):
            rows = slice(slots.start, slots.stop, slots.step)
            contracts = self._with_reference_prices(
                self.contracts.between_resources(slots, layout), rows
            )
            tables = (self.mwh[rows], price[rows], ex_ante[rows], loss[rows] + congestion[rows])
            stretch = IntervalRange(
                self.day,
                slots,
                layout.region,
                layout.area,
                self._direct[layout.owner],
                *tables,
                contracts,
            )
            parts.append(Part(stretch, layout, rows))
        return parts

    @lazy
    def _ex_ante(self) -> Ints:
        """X, at every node that has prices."""
        price = self.prices["price"]
        if self.prices.all_are("ex_ante", MISSING):
            return price
        return np.where(self.prices["ex_ante"] == MISSING, price, self.prices["ex_ante"])

    def _at_references(self, table: BigInts, contracts: Contracts) -> BigInts:
        """Each contract's figure in a table of the prices; zero where its reference is not among them."""
        column = self.price_columns[contracts.reference]
        found = np.zeros(len(contracts), table.dtype)
        found[column != NOBODY] = table[contracts.row[column != NOBODY], column[column != NOBODY]]
        return found

    def _with_reference_prices(self, contracts: Contracts, rows: slice) -> Contracts:
        if not self.contracts.have_references:
            return contracts
        return replace(contracts, at_reference=self._at_references(self._ex_ante[rows], contracts))

    def terms(self) -> Iterator[tuple[Part, AnyTerm]]:
        """Every amount of the day. Once they have all been taken, `problems` is complete."""
        for _, layout in self.registry.layouts(self.day, self.step):
            self.problems.holds += layout.holds
        if self.gaps.any():
            self._check_gaps()
        if self.is_empty:
            return
        self._check_rows()
        for part in self.parts if self.mwh.any() or self.contracts or self.grid(FLOWS) else ():
            stretch = part.stretch
            self._check_prices(part)
            terms = [*trading_terms(stretch)]
            if (stretch.area != OUTSIDE).any():
                ap = self.administered_table[part.rows]
                terms += [
                    *area_terms(stretch, ap, self._borders(part)),
                    *contract_terms(stretch, ap),
                ]
            for term in terms:
                if isinstance(term, Term) and UNBORNE in term.workings:
                    self._note(Problem.UNBORNE, term.workings[UNBORNE] != 0, term.rule.kind, part)
                if len(term.resource):
                    yield part, term

    def _note(self, problem: Problem, where: Mask, name: str, part: Part) -> None:
        self.problems.add(problem, where[:, None], [name], self.day, part.stretch.slots)

    @lazy
    def gaps(self) -> Mask:
        """Where a resource in service has no whole reading."""
        gaps = np.zeros((SLOTS, self.width), bool)
        for slots, layout in self.registry.layouts(self.day, self.step):
            rows = slice(slots.start, slots.stop, slots.step)
            gaps[rows] = ~self.metered[rows] & (layout.owner != NOBODY)
        return gaps

    def _check_rows(self) -> None:
        problems = self.problems
        self.readings.check(problems)
        self.contracts.check(problems)
        problems.add_ties(self.facts, self.prices)
        if self.allow_gaps:
            self._check_schedules()
        for kind in (*[SCHEDULES] * self.allow_gaps, FLOWS) if self.step > 1 else ():
            grid = self.grid(kind)
            problems.add(Problem.OFF_THE_HOUR, grid.off_the_hour(self.step), grid.keys, self.day)
        for slots, layout in self.registry.layouts(self.day, self.step):
            if (idle := layout.owner == NOBODY).any():
                energy = self.mwh[slots.start : slots.stop : slots.step] != 0
                problems.add(
                    Problem.UNREGISTERED, energy & idle, self.registry.resources, self.day, slots
                )

    def _check_schedules(self) -> None:
        schedules = self.grid(SCHEDULES)
        strangers = schedules.keys[self.width :]
        self.problems.add_ties(
            self.facts, schedules, np.pad(self.scheduled, ((0, 0), (0, len(strangers))))
        )
        if strangers:
            self.problems.add(
                Problem.UNREGISTERED, schedules["mwh"][:, self.width :] != 0, strangers, self.day
            )

    def _check_gaps(self) -> None:
        if self.registry.meters.column:
            self.readings.name_missing_meters(self.problems, self.gaps)
        if self.is_empty:
            self.problems.add(Problem.NO_READING, self.gaps, self.registry.resources, self.day)
            return
        unscheduled, partial = self.gaps & ~self.scheduled, self.readings.partial
        for problem, where in (
            (Problem.SCHEDULE, self.gaps & self.scheduled),
            (Problem.PART_OF_THE_HOUR, unscheduled & partial),
            (Problem.NO_READING, unscheduled & ~partial),
        ):
            self.problems.add(problem, where, self.registry.resources, self.day)
        if (
            not self.allow_gaps
            and self.step == 1
            and len(ends := np.flatnonzero(self.metered.any(axis=1)) + 1)
        ):
            self.problems.lengths_shown.add(max(n for n in LENGTHS if not (5 * ends % n).any()))

    def _check_prices(self, part: Part) -> None:
        priced, flagged = (
            self.prices.present[part.rows, : self.width],
            not self.prices.all_are("flag", 0),
        )
        if flagged or not priced.all():
            needed, names, slots = (
                prices_needed(part.stretch),
                self.registry.resources,
                part.stretch.slots,
            )
            self.problems.add(Problem.NO_PRICE, needed & ~priced, names, self.day, slots)
            published = self.prices["flag"][part.rows, : self.width] == FLAGS.index("AP")
            self.problems.add(Problem.PUBLISHED_AP, needed & published, names, self.day, slots)
        if self.contracts.have_references:
            divided, slots = reference_prices_needed(part.stretch), part.stretch.slots
            unpriced = divided.only(~self._at_references(self.prices.present[part.rows], divided))
            when, node = (
                slots.start + unpriced.row * slots.step,
                self.contracts.parties.names.__getitem__,
            )
            self.problems.add_each(
                Problem.NO_REFERENCE_PRICE, when, unpriced.reference, node, self.day
            )

    @lazy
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
            for step, problem in (
                (Step.missing, Problem.NO_HISTORY),
                (Step.supplied, Problem.SUPPLIED),
            ):
                where = np.zeros((SLOTS, self.width), bool)
                where.put(found.cells[found.step == step], True)
                self.problems.add(problem, where, self.registry.resources, self.day)
        return found

    def _supply(self, found: AdministeredPrices) -> None:
        """Fill in the operator's prices. Where two spells cover an interval, the later one holds."""
        slot, column = np.divmod(found.cells, self.width)
        interval, missing = Interval.at(self.day, 0) + slot, found.step == Step.missing
        for recorded in sorted(
            self.facts.current(AdministeredPriceSupplied).values(),
            key=lambda t: t.fact.first_interval,
        ):
            fact = recorded.fact
            begun = missing & (column == self.registry.column.get(fact.resource, NOBODY))
            begun &= int(fact.first_interval) <= interval
            covered = begun & (interval <= int(fact.last_interval))
            longest = max(each.fact.last_interval for each in (recorded, *recorded.conflicting))
            if recorded.conflicting and (begun & (interval <= int(longest))).any():
                self.problems.holds.append(self.facts.tie(recorded))
            found.price[covered], found.step[covered] = fact.price.units, Step.supplied
            self.supplied |= dict.fromkeys(found.cells[covered].tolist(), recorded.receipt)

    @lazy
    def administered_table(self) -> Ints:
        table = np.zeros((SLOTS, self.width), np.int64)
        table.put(self.administered.cells, self.administered.price)
        return table

    def _borders(self, part: Part) -> list[Border]:
        layout, flows, regions = part.layout, self.grid(FLOWS), self.registry.regions
        if not layout.administered:
            return []
        pairs = [key.split(KEY_SEPARATOR) for key in flows.keys]
        crossing = np.array(
            [(a in layout.administered) != (b in layout.administered) for a, b in pairs], bool
        )
        used = np.zeros_like(flows.present)
        used[part.rows] = crossing
        self.problems.add_ties(self.facts, flows, used)
        if {
            regions[n] for n in np.unique(layout.region[layout.owner != NOBODY])
        } - layout.administered:
            unknown = ~np.asarray(columns_of(flows.present[part.rows], crossing).any(axis=1))
            self._note(Problem.NO_FLOW, unknown, " and ".join(sorted(layout.administered)), part)
        outward: dict[str, list[Ints]] = {}
        for column in np.flatnonzero(crossing):
            (a, b), mwh = pairs[column], flows["mwh"][part.rows, column]
            outward.setdefault(b if a in layout.administered else a, []).append(
                mwh if a in layout.administered else -mwh
            )
        return [
            self._border(part, region, np.array(each)) for region, each in sorted(outward.items())
        ]

    def _border(self, part: Part, region: str, outward: Ints) -> Border:
        flowing, price = (
            np.asarray(outward.any(axis=0)),
            np.zeros(len(part.stretch.slots), np.int64),
        )
        if node := part.layout.reference_nodes.get(region):
            column = self.registry.column[node]
            price = part.stretch.price[:, column]
            self._note(
                Problem.NO_REFERENCE_PRICE,
                flowing & ~self.prices.present[part.rows, column],
                node,
                part,
            )
        else:
            self._note(Problem.NO_REFERENCE_NODE, flowing, region, part)
        number = (
            self.registry.regions.index(region)
            if region in self.registry.regions
            else len(self.registry.regions)
        )
        return Border(
            number, np.maximum(outward, 0).sum(axis=0), np.maximum(-outward, 0).sum(axis=0), price
        )
