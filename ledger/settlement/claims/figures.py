"""Calculate the schedule, eligible quantity and price paid in a claim's interval (DC 10.3)."""

from datetime import timedelta
from functools import cached_property

import numpy as np
from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.messages.rows import DISPATCH, PRICES
from ledger.rules import compensation
from ledger.rules.administered_price import Step
from ledger.rules.arrays import MISSING
from ledger.rules.calendar import SLOTS, Interval
from ledger.rules.categories import Category
from ledger.rules.interval_range import OUTSIDE
from ledger.rules.money import Quantity
from ledger.rules.settings import Settings
from ledger.settlement.facts.registry import OwnershipLayout
from ledger.settlement.trading.grids import Grid
from ledger.settlement.trading.trading_day import TradingDay


class ClaimInterval(Struct, kw_only=True):
    """One resource in one interval of a claim. Energy is in MWh, and the price in PHP/MWh.

    Attributes:
        conditions: The categories whose condition the resource had, highest priority first.
        excluded: Why the interval does not count, if it does not.
        lacks: The missing or conflicting data that prevents pricing the interval.
        receipts: The messages that the figures come from.
        diagnostics: The reason for `excluded`, or the reasons in `lacks`, with their codes.
    """

    interval_end: Interval
    resource: str
    conditions: list[str]
    excluded: str | None = None
    lacks: list[str] = []
    reading: Quantity | None = None
    scheduled: Quantity | None = None
    sold: Quantity | None = None
    ancillary: Quantity | None = None
    eligible: Quantity | None = None
    price_paid: Quantity | None = None
    receipts: list[int] = []
    diagnostics: list[Diagnostic] = []

    def exclude(self, reason: Diagnostic) -> None:
        """Mark the interval as one that does not count for the claim."""
        self.excluded = reason.message
        self.diagnostics.append(reason)

    def add_problems(self, *problems: Diagnostic) -> None:
        """Record missing or conflicting data that prevents pricing the interval."""
        for problem in problems:
            self.lacks.append(problem.message)
            self.diagnostics.append(problem)

    def report_missing(self, code: str, what: str, hint: str, **values: str) -> None:
        """Record that the resource has no `what`, such as "reading", in this interval."""
        interval = str(self.interval_end)
        message = f"{self.resource} has no {what} at {interval}"
        all_values = {"resource": self.resource, "interval": interval, **values}
        self.add_problems(Diagnostic(code, message, hint=hint, values=dict(all_values)))


class IntervalCalculator:
    """Fills in the figures of claim intervals from one trading day's data.

    A `slot` numbers the day's five-minute intervals, and a `column` is a resource's index.
    """

    def __init__(self, day: TradingDay, settings: Settings) -> None:
        self._day = day
        self._settings = settings
        self._dispatch = day.grid(DISPATCH)

    def fill_in(
        self, interval: ClaimInterval, category: Category, layout: OwnershipLayout, slot: int
    ) -> None:
        """Set the interval's quantities and price, or record which data is missing."""
        day = self._day
        column = day.registry.column[interval.resource]
        if category in compensation.SCHEDULE_FIGURES:
            interval.scheduled = self._calculate_schedule(interval, category, slot, column)
        if day.metered[slot, column]:
            interval.receipts += day.readings.receipts(column, [slot])
        elif not day.allow_gaps:
            hint = "send wesm.readings.recorded"
            if day.is_estimating:
                hint = "send the actual reading or meter data; an estimate does not count here"
            interval.report_missing("missing_reading", "reading", hint)
        interval.add_problems(*day.contracts.find_conflicts(column, [slot]))
        if interval.lacks:
            return

        interval.reading = Quantity(int(day.unestimated_mwh[slot, column]))
        interval.sold = Quantity(int(day.contracts.sold[slot, column]))
        if interval.sold:
            interval.receipts += day.contracts.receipts(column, [slot], "seller")
        ancillary = _read_figure(self._dispatch, "asie", slot, column, interval)
        interval.ancillary = ancillary or Quantity()
        interval.eligible = compensation.eligible_quantity(
            interval.reading, interval.scheduled, interval.sold, interval.ancillary, self._settings
        )
        if layout.area[column] == OUTSIDE:
            interval.price_paid = self._read_market_price(interval, slot, column)
        else:
            interval.price_paid = self._read_administered_price(interval, slot, column)
        if interval.eligible and interval.price_paid is None:
            hint = "send wesm.prices.published or, in an intervention, an administered price"
            interval.report_missing("missing_price", "price", hint)
        interval.receipts = sorted(set(interval.receipts))

    def _calculate_schedule(
        self, interval: ClaimInterval, category: Category, slot: int, column: int
    ) -> Quantity | None:
        """Return the scheduled generation in MWh, and report any dispatch figure that it lacks."""
        start_name, end_name = compensation.SCHEDULE_FIGURES[category]
        figures = {
            name: self._read_dispatch(name, slot, column, interval)
            for name in (start_name, end_name, "node_snapshot", "point_snapshot")
        }
        start, end, node, point = figures.values()
        required = [start_name, end_name]
        # The snapshots come as a pair, except that a point snapshot of zero turns the scaling off.
        if point:
            required.append("node_snapshot")
        elif point is None and node is not None:
            required.append("point_snapshot")
        for name in required:
            if figures[name] is None:
                interval.report_missing(
                    "missing_dispatch_figure",
                    f"dispatch figure `{name}`",
                    "send it in wesm.dispatch.recorded, with a higher revision if the row exists",
                    figure=name,
                )
        if start is None or end is None:
            return None
        scheduled = compensation.scheduled_generation(start, end, self._settings)
        if node is None or point is None:
            return scheduled
        return compensation.at_trading_node(scheduled, node, point)

    def _read_dispatch(
        self, name: str, slot: int, column: int, interval: ClaimInterval
    ) -> Quantity | None:
        """Return a dispatch figure. `previous_target` is the `target` of the interval before."""
        if name != "previous_target":
            return _read_figure(self._dispatch, name, slot, column, interval)
        previous_slot = slot - self._day.step
        if previous_slot >= 0:
            return _read_figure(self._dispatch, "target", previous_slot, column, interval)
        previous_slot += SLOTS
        grid = self._dispatch_of_previous_day
        interval.add_problems(*grid.find_conflicts(column, [previous_slot]))
        return _read_figure(grid, "target", previous_slot, column, interval)

    @cached_property
    def _dispatch_of_previous_day(self) -> Grid:
        day = self._day
        return Grid(day.facts, DISPATCH, day.day - timedelta(days=1), day.registry.column)

    def _read_market_price(
        self, interval: ClaimInterval, slot: int, column: int
    ) -> Quantity | None:
        """Return the published price, if any, and add its message to the interval's receipts."""
        prices = self._day.grid(PRICES)
        if not prices.present[slot, column]:
            return None
        interval.add_problems(*prices.find_conflicts(column, [slot]))
        return _read_figure(prices, "price", slot, column, interval)

    def _read_administered_price(
        self, interval: ClaimInterval, slot: int, column: int
    ) -> Quantity | None:
        """Return the resource's administered price, or None if it has none in this interval."""
        administered = self._day.administered
        interval.add_problems(*self._day.history.hold_reasons[:1])
        # The prices are sorted by cell, which numbers the day's slots and resources row by row.
        cell = slot * self._day.width + column
        index = int(np.searchsorted(administered.cells, cell))
        if index == len(administered.cells) or administered.cells[index] != cell:
            return None
        if administered.step[index] == Step.missing:
            return None
        return Quantity(int(administered.price[index]))


def _read_figure(
    grid: Grid, name: str, slot: int, column: int, interval: ClaimInterval
) -> Quantity | None:
    """Return one value of a grid, if present, and add its message to the interval's receipts."""
    millionths = int(grid[name][slot, column])
    if millionths == MISSING:
        return None
    interval.receipts.append(int(grid["receipt"][slot, column]))
    return Quantity(millionths)
