"""Past weeks, as the administered price reads them."""

from datetime import date

import numpy as np

from ledger.messages.rows import FLAGS, PRICES, READINGS, SCHEDULES, RowKind
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS
from ledger.rules.interval_range import OUTSIDE
from ledger.rules.lazy import lazy
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import Registry
from ledger.settlement.trading.day_grids import DayGrids
from ledger.settlement.trading.grids import Grid
from ledger.settlement.trading.problems import describe_grid_conflict
from ledger.store.blocks import row_stream


class Past:
    """One past trading date. It keeps flat tables and lets go of the grids, since a year may be needed."""

    def __init__(self, history: "History", day: date) -> None:
        self._history, self.day = history, day
        self._tied: dict[RowKind, Mask] = {}

    def grids(self) -> DayGrids:
        history = self._history
        return DayGrids(history.facts, history.registry, self.day, history.allow_gaps)

    @lazy
    def declared(self) -> Mask:
        registry = self._history.registry
        inside = np.zeros((SLOTS, len(registry.resources)), bool)
        for slots, layout in registry.layouts(self.day):
            inside[slots.start : slots.stop] = layout.area != OUTSIDE
        return inside.reshape(-1)

    @lazy
    def disputes(self) -> list[tuple[range, list[str]]]:
        """Where equal revisions of an intervention disagree on whether it was in force."""
        return [
            (slots, each.disputed)
            for slots, each in self._history.registry.layouts(self.day)
            if each.disputed
        ]

    @lazy
    def _mwh(self) -> Ints:
        grids = self.grids()
        if grids.readings.any_tied:
            self._tied[READINGS] = grids.readings.tied.reshape(-1)
        if grids.allow_gaps and grids.scheduled.any():
            self._note_ties(grids.grid(SCHEDULES), grids.scheduled)
        return grids.mwh.reshape(-1)

    @lazy
    def _prices(self) -> tuple[Mask, Ints]:
        grids = self.grids()
        priced = grids.prices.present[:, : grids.width]
        flag, price = (grids.prices[name][:, : grids.width] for name in ("flag", "price"))
        self._note_ties(grids.prices, priced)
        return (priced & (flag != FLAGS.index("AP"))).reshape(-1), price.reshape(-1)

    def _note_ties(self, grid: Grid, used: Mask) -> None:
        if grid.conflicting:
            self._tied[grid.kind] = (grid.tied[:, : used.shape[1]] & used).reshape(-1)

    def _check_ties(self, cells: Ints, *kinds: RowKind) -> None:
        for kind in kinds:
            if kind in self._tied and len(tied := cells[self._tied[kind][cells]]):
                grids = self.grids()
                slot, column = divmod(int(tied[0]), grids.width)
                if kind is READINGS:
                    self._history.holds += grids.readings.ties(column, [slot])
                else:
                    grid = grids.grid(kind)
                    self._history.holds.append(
                        describe_grid_conflict(
                            grids.facts, grid, slot * len(grid.keys) + column, len(tied)
                        )
                    )

    def administered(self, cells: Ints) -> Mask:
        width = len(self._history.registry.resources)
        for slots, disputes in self.disputes:
            if ((slots.start * width <= cells) & (cells < slots.stop * width)).any():
                self._history.holds += disputes
        return self.declared[cells]

    def readings(self, cells: Ints) -> Ints:
        if not len(cells):
            return cells
        mwh = self._mwh[cells]
        self._check_ties(cells, READINGS, SCHEDULES)
        return mwh

    def prices(self, cells: Ints) -> tuple[Mask, Ints]:
        if not len(cells):
            return cells > 0, cells
        candidate, price = self._prices
        self._check_ties(cells, PRICES)
        return candidate[cells], price[cells]


class History:
    def __init__(self, facts: Facts, registry: Registry, allow_gaps: bool) -> None:
        self.facts, self.registry, self.allow_gaps = facts, registry, allow_gaps
        self.holds: list[str] = []
        self._days: dict[date, Past | None] = {}

    def on(self, day: date) -> Past | None:
        """None for a date that can have no candidate: one with no prices, or wholly administered."""
        if day not in self._days:
            priced = self.facts.log.version(row_stream(PRICES, day), self.facts.known.position)
            past = Past(self, day)
            self._days[day] = (
                past if priced and (past.disputes or not past.declared.all()) else None
            )
        return self._days[day]
