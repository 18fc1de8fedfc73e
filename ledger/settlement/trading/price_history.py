"""Past weeks' prices and readings, from which administered prices are calculated (APDM 9).

A cell is a flat index into a day's (SLOTS, resources) table.
"""

from datetime import date

import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.messages.rows import FLAGS, PRICES, READINGS, SCHEDULES, RowKind
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS
from ledger.rules.interval_range import OUTSIDE
from ledger.rules.lazy import lazy
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import Registry
from ledger.settlement.trading.day_grids import DayGrids
from ledger.settlement.trading.grids import Grid
from ledger.store.blocks import row_stream


class PriceHistory:
    """A cache of past trading dates, for one thread.

    Attributes:
        hold_reasons: The conflicts that were found in the past data that has been used so far.
    """

    def __init__(self, facts: Facts, registry: Registry, use_schedules: bool) -> None:
        """Start an empty cache.

        With `use_schedules`, a past schedule replaces a missing reading as a weight.
        """
        self.facts = facts
        self.registry = registry
        self.use_schedules = use_schedules
        self.hold_reasons: list[Diagnostic] = []
        self._days: dict[date, PriceHistoryDay | None] = {}

    def read_day(self, day: date) -> "PriceHistoryDay | None":
        """Return a past date's data, or None if it has no prices or was wholly administered."""
        if day not in self._days:
            past_day = PriceHistoryDay(self, day)
            has_prices = self.facts.log.version(row_stream(PRICES, day), self.facts.known.position)
            is_usable = has_prices and not past_day.is_wholly_administered()
            self._days[day] = past_day if is_usable else None
        return self._days[day]


class PriceHistoryDay:
    """One past trading date. It keeps only flat tables, since a year of them may be needed.

    Reading a cell whose rows conflict adds a reason to the history's `hold_reasons`.
    """

    def __init__(self, history: PriceHistory, day: date) -> None:
        self._history = history
        self._day = day
        self._resource_count = len(history.registry.resources)
        self._conflicts: dict[RowKind, Mask] = {}

    def _read_grids(self) -> DayGrids:
        """Open the day's rows again. They are not kept, because a year of days may be cached."""
        history = self._history
        return DayGrids(history.facts, history.registry, self._day, history.use_schedules)

    @lazy
    def _is_in_intervention(self) -> Mask:
        """For each cell, whether it is inside a declared intervention."""
        is_inside = np.zeros((SLOTS, self._resource_count), bool)
        for slots, layout in self._history.registry.layouts(self._day):
            is_inside[slots.start : slots.stop] = layout.area != OUTSIDE
        return is_inside.reshape(-1)

    @lazy
    def _disputes(self) -> list[tuple[range, list[Diagnostic]]]:
        """The slots for which declarations disagree on whether an intervention applied, and why."""
        layouts = self._history.registry.layouts(self._day)
        return [(slots, layout.disputes) for slots, layout in layouts if layout.disputes]

    def is_wholly_administered(self) -> bool:
        """Return whether every resource was certainly inside an intervention all day."""
        return not self._disputes and bool(self._is_in_intervention.all())

    @lazy
    def _mwh(self) -> Ints:
        """Each cell's reading. Loading it also records which of those cells have conflicts."""
        grids = self._read_grids()
        if grids.readings.has_conflicts:
            self._conflicts[READINGS] = grids.readings.in_conflict.reshape(-1)
        if grids.uses_schedules_for_gaps:
            self._record_conflicts(grids.grid(SCHEDULES), grids.scheduled)
        return grids.unestimated_mwh.reshape(-1)

    @lazy
    def _prices(self) -> tuple[Mask, Ints]:
        """For each cell, whether it has a price that is not flagged AP, and its price."""
        grid = self._read_grids().prices
        registered = slice(self._resource_count)
        has_price = grid.present[:, registered]
        self._record_conflicts(grid, has_price)
        is_market_price = has_price & (grid["flag"][:, registered] != FLAGS.index("AP"))
        return is_market_price.reshape(-1), grid["price"][:, registered].reshape(-1)

    def _record_conflicts(self, grid: Grid, used: Mask) -> None:
        """Remember which of a grid's used cells have conflicts, so that the grid can be freed."""
        if grid.has_conflicts:
            in_conflict = grid.in_conflict[:, : self._resource_count] & used
            self._conflicts[grid.kind] = in_conflict.reshape(-1)

    def _report_conflicts(self, kind: RowKind, cells: Ints) -> None:
        """Add a hold reason if any of these cells has conflicting rows of this kind."""
        if kind not in self._conflicts:
            return
        conflict_cells = cells[self._conflicts[kind][cells]]
        if not len(conflict_cells):
            return
        slot, column = divmod(int(conflict_cells[0]), self._resource_count)
        grids = self._read_grids()
        if kind is READINGS:
            self._history.hold_reasons += grids.readings.find_conflicts(column, [slot])
        else:
            conflict = grids.grid(kind).describe_conflict(slot, column, len(conflict_cells))
            self._history.hold_reasons.append(conflict)

    def administered(self, cells: Ints) -> Mask:
        """Return whether each cell was inside a declared intervention."""
        for slots, disputes in self._disputes:
            slot = cells // self._resource_count
            if ((slots.start <= slot) & (slot < slots.stop)).any():
                self._history.hold_reasons += disputes
        return self._is_in_intervention[cells]

    def readings(self, cells: Ints) -> Ints:
        """Return each cell's reading in millionths of a MWh, or zero where it has none.

        A cell is one resource in one interval. If a cell's readings or schedules conflict, this
        adds a reason to hold the run, and does not raise.
        """
        if not len(cells):
            return np.zeros(0, np.int64)
        mwh = self._mwh[cells]
        self._report_conflicts(READINGS, cells)
        self._report_conflicts(SCHEDULES, cells)
        return mwh

    def prices(self, cells: Ints) -> tuple[Mask, Ints]:
        """Return whether each cell has a price that is not flagged AP, and each cell's price."""
        if not len(cells):
            return np.zeros(0, bool), np.zeros(0, np.int64)
        is_market_price, price = self._prices
        self._report_conflicts(PRICES, cells)
        return is_market_price[cells], price[cells]
