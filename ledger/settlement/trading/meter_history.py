"""Past weeks' actual energy, from which a run estimates missing meter data."""

from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.messages.rows import METER_DATA, READINGS, RowKind
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import period_of
from ledger.rules.estimation import WEEKS_AVERAGED, WEEKS_SEARCHED, rounded_means
from ledger.rules.metering import spread
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registration_periods import NOBODY
from ledger.settlement.facts.registry import Registry
from ledger.settlement.trading.grids import Contribution, Grid


class ActualEnergy:
    """The energy in a day's grid that is not marked `estimated`, without the grid's other data."""

    def __init__(self, grid: Grid) -> None:
        """Keep only a grid's energy, its actual cells and its conflicts, to save memory."""
        self._grain = grid.grain
        self._mwh = grid.coarse("mwh")
        self._is_actual = grid.coarse_present
        if not grid.all_are("estimated", 0):
            self._is_actual = self._is_actual & (grid.coarse("estimated") == 0)
        self._in_conflict = grid.in_conflict if grid.has_conflicts else None

    def is_present(self, slot: Ints, column: Ints) -> Mask:
        """Return whether each five-minute cell, given as two lists, has an actual row."""
        is_actual: Mask = self._is_actual[slot // self._grain, column]
        return is_actual

    def mwh(self, slot: Ints, column: Ints) -> Ints:
        """Return each five-minute cell's share of its row, in millionths of a MWh."""
        coarse_row, part = np.divmod(slot, self._grain)
        return spread(self._mwh[coarse_row, column], self._grain, part)

    def find_conflicts(self, slot: Ints, column: Ints) -> Ints:
        """Return the positions, in the two lists, of the cells whose rows conflict."""
        if self._in_conflict is None:
            return np.zeros(0, np.int64)
        return np.flatnonzero(self._in_conflict[slot, column])


class MeterSlots(NamedTuple):
    """Parallel lists, with an item for each meter and five-minute slot of one day.

    Attributes:
        resource: The column of the meter's resource.
        meter: The meter's column. It is NOBODY for a resource that has no meters, which is treated
            as one meter whose rows are the resource's readings.
    """

    slot: Ints
    resource: Ints
    meter: Ints

    def take(self, positions: Ints | Mask) -> "MeterSlots":
        return MeterSlots(self.slot[positions], self.resource[positions], self.meter[positions])


class HistoryMeans(NamedTuple):
    """The result of searching past weeks for a list of meter slots.

    Attributes:
        mwh: Each item's mean injection in millionths of a MWh, or zero if it has no history.
        weeks: For each item, a bit for each week in the mean. Bit 0 is one week back.
        hold_reasons: The conflicts in the rows that were used.
    """

    mwh: Ints
    weeks: Ints
    hold_reasons: list[Diagnostic]


class MeterHistory:
    """Reads past days for one thread, and keeps the last WEEKS_SEARCHED weeks of them."""

    def __init__(self, facts: Facts, registry: Registry) -> None:
        self._facts = facts
        self._registry = registry
        self._days: dict[tuple[RowKind, date], ActualEnergy] = {}
        self._grids: dict[tuple[RowKind, date], Grid] = {}

    def read_grid(self, kind: RowKind, day: date) -> Grid:
        """Read a day's meter data or readings, spread over five-minute slots, or its schedules."""
        axis = self._registry.meters.column if kind is METER_DATA else self._registry.column
        step = self._facts.settings(period_of(day)).step
        return Grid(self._facts, kind, day, axis, step, always_spread=kind.has_minutes)

    def _cached_grid(self, kind: RowKind, day: date) -> Grid:
        """Return a day's whole grid, and keep it. Explanations cite the same days many times."""
        if (kind, day) not in self._grids:
            self._grids[kind, day] = self.read_grid(kind, day)
        return self._grids[kind, day]

    def find_row(self, day: date, slot: int, resource: int, meter: int) -> Contribution:
        """Return a meter's cell on a past day, or its resource's if `meter` is NOBODY."""
        if meter == NOBODY:
            return Contribution(self._cached_grid(READINGS, day), slot, resource)
        assignment = self._registry.meters.on(day).at(slot)
        return Contribution.of_meter(self._cached_grid(METER_DATA, day), slot, meter, assignment)

    def remember(self, grid: Grid) -> ActualEnergy:
        """Keep a day's actual energy for later weeks, and forget the days that are too old."""
        oldest = grid.day - timedelta(weeks=WEEKS_SEARCHED)
        self._days = {
            (kind, day): kept for (kind, day), kept in self._days.items() if day >= oldest
        }
        actual = self._days[grid.kind, grid.day] = ActualEnergy(grid)
        return actual

    def _actual_energy(self, kind: RowKind, day: date) -> ActualEnergy:
        """Return a past day's energy that is not marked `estimated`, reading it only once."""
        if (kind, day) not in self._days:
            self._days[kind, day] = ActualEnergy(self.read_grid(kind, day))
        return self._days[kind, day]

    def calculate_means(self, day: date, missing: MeterSlots) -> HistoryMeans:
        """Average each item's actual energy at the same weekday and time in past weeks.

        Weeks are read from the latest back, and only while some item still needs more of them.
        """
        totals = np.zeros(len(missing.slot), np.int64)
        counts = np.zeros_like(totals)
        weeks = np.zeros_like(totals)
        hold_reasons: list[Diagnostic] = []
        has_meter = missing.meter != NOBODY
        for weeks_back in range(1, WEEKS_SEARCHED + 1):
            past_day = day - timedelta(weeks=weeks_back)
            for kind, is_of_kind in ((METER_DATA, has_meter), (READINGS, ~has_meter)):
                pending = np.flatnonzero(is_of_kind & (counts < WEEKS_AVERAGED))
                if not len(pending):
                    continue
                is_found, mwh, conflicts = self._look_up(kind, past_day, missing.take(pending))
                found = pending[is_found]
                totals[found] += mwh[is_found]
                counts[found] += 1
                weeks[found] |= 1 << (weeks_back - 1)
                hold_reasons += conflicts
        return HistoryMeans(rounded_means(totals, counts), weeks, hold_reasons)

    def _look_up(
        self, kind: RowKind, day: date, items: MeterSlots
    ) -> tuple[Mask, Ints, list[Diagnostic]]:
        """Look up meter slots on a past day. A meter's time at another resource does not count.

        Returns:
            Whether each item has actual energy, each item's injection in millionths of a MWh, and
            the first conflict among the rows that were found.
        """
        actual = self._actual_energy(kind, day)
        column = items.meter if kind is METER_DATA else items.resource
        is_found = actual.is_present(items.slot, column)
        mwh = actual.mwh(items.slot, column)
        if kind is METER_DATA:
            meters = self._registry.meters.on(day)
            is_found &= meters.registered_resource(items.slot, column) == items.resource
            mwh *= meters.sign(items.slot, column)
        found_slot = items.slot[is_found]
        found_column = column[is_found]
        conflicts = actual.find_conflicts(found_slot, found_column)
        if not len(conflicts):
            return is_found, mwh, []
        first = conflicts[0]
        grid = self.read_grid(kind, day)
        conflict = grid.describe_conflict(found_slot[first], found_column[first], len(conflicts))
        return is_found, mwh, [conflict]
