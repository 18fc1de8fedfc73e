"""The figures of one interval of a claim: its schedule, eligible quantity and price paid (DC 10.3)."""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np
from msgspec import Struct

from ledger.messages.facts import ClaimFiled
from ledger.messages.rows import DISPATCH, PRICES
from ledger.rules import compensation
from ledger.rules.administered_price import Step
from ledger.rules.arrays import MISSING
from ledger.rules.calendar import SLOTS, Interval
from ledger.rules.interval_range import OUTSIDE
from ledger.rules.money import Quantity
from ledger.rules.settings import Settings
from ledger.settlement.facts.registry import OwnershipLayout
from ledger.settlement.trading.grids import Grid
from ledger.settlement.trading.problems import describe_grid_conflict
from ledger.settlement.trading.trading_day import TradingDay


class ClaimInterval(Struct, kw_only=True):
    interval_end: Interval
    resource: str
    conditions: list[str]
    excluded: str | None = None  # why the interval does not count
    lacks: list[str] = []  # what the amount would need
    reading: Quantity | None = None
    scheduled: Quantity | None = None
    sold: Quantity | None = None
    ancillary: Quantity | None = None
    eligible: Quantity | None = None
    price_paid: Quantity | None = None
    receipts: list[int] = []


class Figures:
    def __init__(self, day: TradingDay, settings: Settings) -> None:
        self.day, self.settings, self.dispatch = day, settings, day.grid(DISPATCH)
        self._before: Grid | None = None  # the dispatch of the day before

    def ties(self, grid: Grid, column: int, slots: list[int] | slice) -> Iterator[str]:
        for slot in (
            np.arange(SLOTS)[slots][grid.tied[slots, column]][:1].tolist()
            if grid.conflicting
            else ()
        ):
            yield "a tie-break: " + describe_grid_conflict(
                self.day.facts, grid, slot * len(grid.keys) + column
            )

    def _figure(
        self, name: str, slot: int, column: int, interval: ClaimInterval
    ) -> Quantity | None:
        grid = self.dispatch
        if name == "previous_target":
            name, slot = "target", slot - self.day.step
            if slot < 0:
                if self._before is None:
                    self._before = Grid(
                        self.day.facts,
                        DISPATCH,
                        self.day.day - timedelta(1),
                        self.day.registry.column,
                    )
                grid, slot = self._before, slot + SLOTS
                interval.lacks += self.ties(grid, column, [slot])
        units = int(grid[name][slot, column])
        if units == MISSING:
            return None
        interval.receipts.append(int(grid["receipt"][slot, column]))
        return Quantity(units)

    def fill_in(
        self,
        claim: ClaimFiled,
        interval: ClaimInterval,
        layout: OwnershipLayout,
        slot: int,
        column: int,
    ) -> None:
        day = self.day
        if claim.category in compensation.SCHEDULE_FIGURES:
            interval.scheduled = self._scheduled(claim, interval, slot, column)
        if day.metered[slot, column]:
            interval.receipts += day.readings.receipts(column, [slot])
        elif not day.allow_gaps:
            interval.lacks.append("a reading")
        interval.lacks += [f"a tie-break: {tie}" for tie in day.contracts.ties(column, [slot])]
        if interval.lacks:
            return
        interval.reading = Quantity(int(day.mwh[slot, column]))
        interval.sold = Quantity(int(day.contracts.sold[slot, column]))
        if interval.sold:
            interval.receipts += day.contracts.receipts(column, [slot], "seller")
        interval.ancillary = self._figure("asie", slot, column, interval) or Quantity()
        interval.eligible = compensation.eligible_quantity(
            interval.reading, interval.scheduled, interval.sold, interval.ancillary, self.settings
        )
        interval.price_paid = self._price_paid(interval, layout, slot, column)
        if interval.eligible and interval.price_paid is None:
            interval.lacks.append("a price")
        interval.receipts = sorted(set(interval.receipts))

    def _scheduled(
        self, claim: ClaimFiled, interval: ClaimInterval, slot: int, column: int
    ) -> Quantity | None:
        names = [*compensation.SCHEDULE_FIGURES[claim.category], "node_snapshot", "point_snapshot"]
        start, end, node, point = figures = [
            self._figure(name, slot, column, interval) for name in names
        ]
        needed = 4 if point or (point is None and node is not None) else 2
        interval.lacks += [
            f"the dispatch figure `{n}`"
            for n, f in zip(names[:needed], figures, strict=False)
            if f is None
        ]
        if start is None or end is None:
            return None
        scheduled = compensation.scheduled_generation(start, end, self.settings)
        return (
            scheduled
            if node is None or point is None
            else compensation.at_trading_node(scheduled, node, point)
        )

    def _price_paid(
        self, interval: ClaimInterval, layout: OwnershipLayout, slot: int, column: int
    ) -> Quantity | None:
        if layout.area[column] != OUTSIDE:
            found, cell = self.day.administered, slot * self.day.width + column
            n = int(np.searchsorted(found.cells, cell))
            interval.lacks += [f"a tie-break: {hold}" for hold in self.day.history.holds[:1]]
            known = (
                n < len(found.cells) and found.cells[n] == cell and found.step[n] != Step.missing
            )
            return Quantity(int(found.price[n])) if known else None
        prices = self.day.grid(PRICES)
        if not prices.present[slot, column]:
            return None
        interval.lacks += self.ties(prices, column, [slot])
        interval.receipts.append(int(prices["receipt"][slot, column]))
        return Quantity(int(prices["price"][slot, column]))
