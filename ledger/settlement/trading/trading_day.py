"""Apply the trading rules to one trading date's data, and record what that data lacks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np

from ledger.messages.facts import AdministeredPriceSupplied
from ledger.messages.rows import FLAGS, FLOWS, LENGTHS, SCHEDULES
from ledger.rules.administered_price import (
    AdministeredPrices,
    Step,
    administered_prices,
    prices_to_administer,
)
from ledger.rules.arrays import MISSING, BigInts, Ints, Mask
from ledger.rules.calendar import SLOT_MINUTES, SLOTS, Interval
from ledger.rules.contracts import Contracts
from ledger.rules.estimation import EnergySource
from ledger.rules.interval_range import OUTSIDE, AnyTerm, IntervalRange, Term
from ledger.rules.intervention import UNBORNE, area_terms, contract_terms
from ledger.rules.lazy import lazy
from ledger.rules.metering import sum_into_last_slots
from ledger.rules.trading import prices_needed, reference_prices_needed, trading_terms
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registration_periods import NOBODY
from ledger.settlement.facts.registry import OwnershipLayout, Registry
from ledger.settlement.trading.borders import BorderFlows
from ledger.settlement.trading.day_grids import DayGrids
from ledger.settlement.trading.energy_sources import DaySources
from ledger.settlement.trading.estimates import DayEstimates
from ledger.settlement.trading.meter_history import MeterHistory
from ledger.settlement.trading.price_history import PriceHistory
from ledger.settlement.trading.problems import DataProblem, DataProblems


@dataclass(frozen=True)
class DayPart:
    """A range of a day's intervals in which no owner and no intervention changes.

    Attributes:
        intervals: The data for the trading rules.
        rows: Selects these intervals from the day's (SLOTS, resources) tables.
    """

    intervals: IntervalRange
    layout: OwnershipLayout
    rows: slice

    @property
    def has_intervention(self) -> bool:
        return bool((self.layout.area != OUTSIDE).any())


@dataclass(frozen=True)
class TradingContext:
    """What the trading dates that one thread processes have in common.

    Attributes:
        is_direct: For each owner, whether it is a direct member. The last item is for NOBODY.
    """

    facts: Facts
    registry: Registry
    allow_gaps: bool
    is_direct: Mask
    price_history: PriceHistory
    meter_history: MeterHistory


class TradingDay(DayGrids):
    """One trading date of the period that is being settled.

    Attributes:
        history: Past weeks, for administered prices.
        problems: What is wrong with the day's data. It is complete once `terms` is exhausted.
        supplied: For each cell with a supplied administered price, the receipt of that message.
    """

    def __init__(self, context: TradingContext, day: date, is_empty: bool) -> None:
        super().__init__(
            context.facts,
            context.registry,
            day,
            context.allow_gaps,
            is_empty=is_empty,
            meter_history=context.meter_history,
        )
        self.history = context.price_history
        self.problems = DataProblems()
        self.supplied: dict[int, int] = {}
        self._is_direct = context.is_direct

    @lazy
    def parts(self) -> list[DayPart]:
        """The day, split wherever an owner or an intervention changes."""
        layouts = self.registry.layouts(self.day, self.step)
        return [self._build_part(slots, layout) for slots, layout in layouts]

    def _build_part(self, slots: range, layout: OwnershipLayout) -> DayPart:
        """Select the readings, prices and contracts of one range of intervals."""
        rows = slice(slots.start, slots.stop, slots.step)
        cells = (rows, slice(self.width))
        contracts = self.contracts.between_resources(slots, layout)
        if self.contracts.have_references:
            reference_price = self._look_up_reference_nodes(self._ex_ante[rows], contracts)
            contracts = replace(contracts, at_reference=reference_price)
        intervals = IntervalRange(
            day=self.day,
            slots=slots,
            region=layout.region,
            area=layout.area,
            direct=self._is_direct[layout.owner],
            mwh=self.mwh[rows],
            price=self.prices["price"][cells],
            ex_ante=self._ex_ante[cells],
            loss_and_congestion=self.prices["loss"][cells] + self.prices["congestion"][cells],
            contracts=contracts,
        )
        return DayPart(intervals, layout, rows)

    @lazy
    def _ex_ante(self) -> Ints:
        """A (SLOTS, price nodes) table of the ex-ante price, or the price where none is given."""
        price = self.prices["price"]
        if self.prices.all_are("ex_ante", MISSING):
            return price
        return np.where(self.prices["ex_ante"] == MISSING, price, self.prices["ex_ante"])

    def _look_up_reference_nodes(self, by_node: BigInts, contracts: Contracts) -> BigInts:
        """Return each contract's value at its reference node in an (intervals, price nodes) table.

        The value is zero for a contract that has no reference node, or whose node has no prices.
        """
        column = self.price_columns[contracts.reference]
        has_column = column != NOBODY
        values = np.zeros(len(contracts), by_node.dtype)
        values[has_column] = by_node[contracts.row[has_column], column[has_column]]
        return values

    def terms(self) -> Iterator[tuple[DayPart, AnyTerm]]:
        """Yield every price × MWh term of the day, and record the data's problems on the way."""
        for _, layout in self.registry.layouts(self.day, self.step):
            self.problems.hold_reasons += layout.hold_reasons
        if self.estimates:
            self._check_estimates(self.estimates)
        elif self.gaps.any():
            self._check_gaps()
        if self.is_empty:
            return
        self._check_rows()
        if self.mwh.any() or self.contracts or self.grid(FLOWS):
            for part in self.parts:
                self._check_prices(part)
                for term in self._calculate_terms(part):
                    yield part, term

    def _calculate_terms(self, part: DayPart) -> list[AnyTerm]:
        """Return the trading amounts of a range of intervals, leaving out the empty terms.

        During an intervention, generators are paid administered prices and the loads in the same
        area share the cost. If they withdrew nothing, that is recorded as a problem with the data.
        """
        intervals = part.intervals
        terms = list(trading_terms(intervals))
        if part.has_intervention:
            prices = self.administered_table[part.rows]
            flows = BorderFlows(self, intervals.slots, part.layout, self.problems)
            terms += area_terms(intervals, prices, flows.list_borders())
            terms += contract_terms(intervals, prices)
        for term in terms:
            if isinstance(term, Term) and UNBORNE in term.workings:
                cost_without_payer = term.workings[UNBORNE]
                # Problems are counted in a table, which here has one column, named after the term.
                has_no_payer = cost_without_payer[:, None] != 0
                names = [f"the {term.rule.kind} lines"]
                self.problems.add_table(
                    DataProblem.NO_WITHDRAWAL, has_no_payer, names, self.day, intervals.slots
                )
        return [term for term in terms if len(term.resource)]

    def _record(self, problem: DataProblem, where: Mask, slots: range = range(SLOTS)) -> None:
        """Count a problem in the marked cells of a (slots, resources) table."""
        self.problems.add_table(problem, where, self.registry.resources, self.day, slots)

    @property
    def sources(self) -> DaySources:
        """Which of the day's settled energy is actual, estimated or missing.

        Keep the result to use it twice. The day does not, since that reference cycle would keep
        all its tables in memory.
        """
        return DaySources(self)

    def _check_estimates(self, estimates: DayEstimates) -> None:
        """Record the conflicts behind estimates, and each gap that no estimate could fill."""
        self.problems.hold_reasons += estimates.hold_reasons
        if estimates.schedules:
            self.problems.add_rows_off_the_hour(estimates.schedules, self.step)
        unresolved = estimates.missing.take(estimates.source == EnergySource.MISSING)
        last_slot = unresolved.slot // self.step * self.step + self.step - 1
        has_meter = unresolved.meter != NOBODY
        self.problems.add_list(
            DataProblem.NO_ESTIMATE,
            last_slot[has_meter],
            unresolved.meter[has_meter],
            self.readings.meters.grid.keys.__getitem__,
            self.day,
        )
        cells = last_slot * self.width + unresolved.resource
        self._record_cells(DataProblem.NO_READING, cells[~has_meter])
        if len(cells):
            self._record_reading_spacing()

    def _check_gaps(self) -> None:
        """Record each gap under its resource, by its cause, and under any meter that lacks data."""
        if self.registry.meters.column:
            missing = self.readings.mark_missing_meters(self.gaps)
            if self.step > 1:
                missing = sum_into_last_slots(missing, self.step) > 0
            meters = self.readings.meters.grid.keys
            self.problems.add_table(DataProblem.NO_METER_DATA, missing, meters, self.day)
        if self.is_empty:
            self._record(DataProblem.NO_READING, self.gaps)
            return
        unscheduled = self.gaps & ~self.scheduled
        self._record(DataProblem.ONLY_SCHEDULE, self.gaps & self.scheduled)
        self._record(DataProblem.PARTIAL_HOUR, unscheduled & self.readings.partial)
        self._record(DataProblem.NO_READING, unscheduled & ~self.readings.partial)
        self._record_reading_spacing()

    def _record_reading_spacing(self) -> None:
        """Record the longest row length on whose grid all of the day's readings end.

        Hourly readings that were sent without `minutes` look like gaps, and this reveals them.
        """
        if self.allow_gaps or self.step > 1:
            return
        slots_with_readings = np.flatnonzero(self.metered.any(axis=1))
        end_minutes = (slots_with_readings + 1) * SLOT_MINUTES
        if len(end_minutes):
            spacing = max(length for length in LENGTHS if not (end_minutes % length).any())
            self.problems.reading_spacings.add(spacing)

    def _check_rows(self) -> None:
        """Record conflicts, rows off the hour, and energy that has no registration."""
        self.readings.check(self.problems)
        self.contracts.check(self.problems)
        self.problems.hold_reasons += self.prices.summarize_conflicts()
        if self.allow_gaps and not self.is_estimating:
            self._check_schedules()
        if self.step > 1:
            self.problems.add_rows_off_the_hour(self.grid(FLOWS), self.step)
        for slots, layout in self.registry.layouts(self.day, self.step):
            is_out_of_service = layout.owner == NOBODY
            if is_out_of_service.any():
                has_energy = self.mwh[slots.start : slots.stop : slots.step] != 0
                unregistered = has_energy & is_out_of_service
                self._record(DataProblem.UNREGISTERED_RESOURCE, unregistered, slots)

    def _check_schedules(self) -> None:
        """Record conflicts in the schedules that are used, and schedules that cannot be placed."""
        schedules = self.grid(SCHEDULES)
        self.problems.hold_reasons += schedules.summarize_conflicts(self.scheduled)
        self.problems.add_rows_off_the_hour(schedules, self.step)
        unregistered = schedules.keys[self.width :]
        if unregistered:
            has_energy = schedules["mwh"][:, self.width :] != 0
            self.problems.add_table(
                DataProblem.UNREGISTERED_RESOURCE, has_energy, unregistered, self.day
            )

    def _check_prices(self, part: DayPart) -> None:
        """Record the prices that a part needs and that are missing or flagged AP."""
        slots = part.intervals.slots
        has_price = self.prices.present[part.rows, : self.width]
        if not (has_price.all() and self.prices.all_are("flag", FLAGS.index("OK"))):
            is_needed = prices_needed(part.intervals)
            is_flagged = self.prices["flag"][part.rows, : self.width] == FLAGS.index("AP")
            self._record(DataProblem.NO_PRICE, is_needed & ~has_price, slots)
            self._record(DataProblem.PUBLISHED_AP, is_needed & is_flagged, slots)
        if self.contracts.have_references:
            contracts = reference_prices_needed(part.intervals)
            is_priced = self._look_up_reference_nodes(self.prices.present[part.rows], contracts)
            unpriced = contracts.only(~is_priced)
            self.problems.add_list(
                DataProblem.NO_REFERENCE_PRICE,
                slots.start + unpriced.row * slots.step,
                unpriced.reference,
                self.contracts.parties.names.__getitem__,
                self.day,
            )

    @lazy
    def administered(self) -> AdministeredPrices:
        """The administered price of each generator and contract seller inside an intervention."""
        is_needed = np.zeros((SLOTS, self.width), bool)
        for part in self.parts:
            if part.has_intervention:
                is_needed[part.rows] = prices_to_administer(part.intervals)
        prices = administered_prices(
            np.flatnonzero(is_needed),
            lambda weeks: self.history.read_day(self.day - timedelta(weeks=weeks)),
        )
        self.problems.hold_reasons += self.history.hold_reasons
        if (prices.step == Step.missing).any():
            self._fill_in_supplied_prices(prices)
            self._record_cells(
                DataProblem.NO_PRICE_HISTORY, prices.cells[prices.step == Step.missing]
            )
            self._record_cells(
                DataProblem.SUPPLIED_PRICE, prices.cells[prices.step == Step.supplied]
            )
        return prices

    def _record_cells(self, problem: DataProblem, cells: Ints) -> None:
        """Count a problem at these flat indexes of a (SLOTS, resources) table."""
        slots, columns = np.divmod(cells, self.width)
        name_of = self.registry.resources.__getitem__
        self.problems.add_list(problem, slots, columns, name_of, self.day)

    def _fill_in_supplied_prices(self, prices: AdministeredPrices) -> None:
        """Put the operator's supplied prices into the cells that have no price history.

        Where two supplied ranges cover an interval, the one that starts later applies.
        """
        slot, column = np.divmod(prices.cells, self.width)
        interval = Interval.at(self.day, 0) + slot
        lacks_history = prices.step == Step.missing
        supplied = self.facts.current(AdministeredPriceSupplied).values()
        for recorded in sorted(supplied, key=lambda recorded: recorded.fact.first_interval):
            fact = recorded.fact
            is_resource = column == self.registry.column.get(fact.resource, NOBODY)
            has_started = lacks_history & is_resource & (interval >= int(fact.first_interval))
            latest_end = max(version.last_interval for version in recorded.versions)
            if recorded.conflicting and (has_started & (interval <= int(latest_end))).any():
                self.problems.hold_reasons.append(self.facts.describe_conflict(recorded))
            is_covered = has_started & (interval <= int(fact.last_interval))
            prices.price[is_covered] = fact.price.units
            prices.step[is_covered] = Step.supplied
            self.supplied |= dict.fromkeys(prices.cells[is_covered].tolist(), recorded.receipt)

    @lazy
    def administered_table(self) -> Ints:
        """The administered prices as a (SLOTS, resources) table, with zero where none is needed."""
        table = np.zeros((SLOTS, self.width), np.int64)
        table.put(self.administered.cells, self.administered.price)
        return table
