"""Estimate one trading date's missing meter data from backup meters, schedules and past weeks.

Estimates are calculated by each run and are never stored, so actual data replaces them as soon as
it arrives.
"""

from collections.abc import Iterator
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.messages.rows import METER_DATA, READINGS, SCHEDULES
from ledger.rules.arrays import Ints, Mask, sums_by
from ledger.rules.calendar import SLOTS, Interval, trading_dates
from ledger.rules.estimation import WEEKS_SEARCHED, EnergySource, share_equally
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registration_periods import NOBODY
from ledger.settlement.facts.registry import Registry
from ledger.settlement.facts.stored_rows import StoredRows
from ledger.settlement.trading.grids import Contribution, Grid
from ledger.settlement.trading.meter_history import MeterHistory, MeterSlots
from ledger.settlement.trading.readings import Readings


def list_missing_slots(readings: Readings, is_incomplete: Mask) -> MeterSlots:
    """List the meters that lack data, given the (SLOTS, resources) table of incomplete slots."""
    meters = readings.meters
    is_missing = meters.mark_meters_of(is_incomplete) & ~meters.grid.present
    meter_slot, meter = np.divmod(np.flatnonzero(is_missing), len(meters.grid.keys) or 1)
    unmetered_slot, unmetered_resource = np.nonzero(is_incomplete & ~meters.has_meters)
    return MeterSlots(
        slot=np.append(meter_slot, unmetered_slot),
        resource=np.append(meters.assignments.resource(meter_slot, meter), unmetered_resource),
        meter=np.append(meter, np.full(len(unmetered_slot), NOBODY)),
    )


class Estimate(NamedTuple):
    """One estimate for one five-minute slot, with the rows that it was made from.

    Attributes:
        meter: The meter's id, or None if the estimate is for the resource as a whole.
        mwh: The estimated injection, in millionths of a MWh.
    """

    source: EnergySource
    meter: str | None
    interval_end: Interval
    mwh: int
    rows: list[Contribution]


class DayEstimates:
    """The estimates for every meter and five-minute slot that lacks data on one day.

    Attributes:
        missing: The meter slots that lack data. The next two arrays have an item for each.
        source: The method that gave the estimate, or MISSING if none applied.
        mwh: The estimated injection in millionths of a MWh. A schedule is for a whole resource and
            interval, and is shared equally among that interval's items.
        schedules: The day's schedules, if it has any and they were needed.
        hold_reasons: The conflicts in the rows that the estimates depend on.
    """

    def __init__(self, readings: Readings, is_incomplete: Mask, history: MeterHistory) -> None:
        """Estimate the missing data from backup meters, then schedules, then past weeks.

        `is_incomplete` is a (SLOTS, resources) table of the five-minute slots to complete.
        """
        self._readings = readings
        self._is_incomplete = is_incomplete
        self._history = history
        self._resource_count = is_incomplete.shape[1]
        self.missing = list_missing_slots(readings, is_incomplete)
        self.source: Ints = np.full(len(self.missing.slot), EnergySource.MISSING.value)
        self.mwh: Ints = np.zeros_like(self.source)
        self._weeks: Ints = np.zeros_like(self.source)
        self.hold_reasons: list[Diagnostic] = []
        self.schedules: Grid | None = None
        self._use_backup_meters()
        self._use_schedules()
        self._use_history()
        if readings.meters.grid.has_conflicts:
            other_meters = readings.meters.mark_meters_of(is_incomplete)
            self.hold_reasons += readings.meters.grid.summarize_conflicts(other_meters)

    def _unresolved(self) -> Ints:
        """Return the positions of the items that have no estimate yet."""
        return np.flatnonzero(self.source == EnergySource.MISSING)

    def _use_backup_meters(self) -> None:
        """Estimate each item whose meter has a backup with an actual row in that slot."""
        meters = self._readings.meters
        actual = self._history.remember(meters.grid)
        items = np.flatnonzero(self.missing.meter != NOBODY)
        slot = self.missing.slot[items]
        backup = meters.assignments.backup(slot, self.missing.meter[items])
        is_usable = (backup != NOBODY) & actual.is_present(slot, backup)
        items = items[is_usable]
        slot = slot[is_usable]
        backup = backup[is_usable]
        self.source[items] = EnergySource.BACKUP
        self.mwh[items] = actual.mwh(slot, backup) * meters.assignments.sign(slot, backup)
        self._report_conflicts(meters.grid, slot, backup)

    def _use_schedules(self) -> None:
        """Estimate from the schedule in each interval in which a resource has no data at all.

        The scheduled energy is shared equally among the interval's missing meter slots.
        """
        unresolved = self._unresolved()
        if not len(unresolved):
            return
        schedules = self._history.read_grid(SCHEDULES, self._readings.day)
        if not schedules:
            return
        self.schedules = schedules
        can_use_schedule = schedules.present[:, : self._resource_count] & ~self._mark_any_data()
        items = unresolved[can_use_schedule[self._locate(unresolved)]]
        last_slot, resource = self._locate(items)
        sharing_group = last_slot * self._resource_count + resource
        self.source[items] = EnergySource.SCHEDULE
        self.mwh[items] = share_equally(schedules["mwh"][last_slot, resource], sharing_group)
        self._report_conflicts(schedules, last_slot, resource)

    def _mark_any_data(self) -> Mask:
        """Mark the intervals in which a resource has any data, in a (SLOTS, resources) table.

        A reading for part of the interval counts as data, and so does a backup meter's row.
        """
        readings = self._readings
        has_data = readings.own.present[:, : self._resource_count] | readings.meters.any_data
        from_backup = self.missing.take(self.source == EnergySource.BACKUP)
        has_data[from_backup.slot, from_backup.resource] = True
        return readings.any_by_interval(has_data)

    def _locate(self, items: Ints) -> tuple[Ints, Ints]:
        """Return the last slot of the interval, and the resource, of some missing meter slots."""
        return self._last_slot_of_interval(self.missing.slot[items]), self.missing.resource[items]

    def _use_history(self) -> None:
        """Estimate from the mean of past weeks, unless that mean is an injection."""
        items = self._unresolved()
        means = self._history.calculate_means(self._readings.day, self.missing.take(items))
        # History never pays a generator.
        is_usable = (means.weeks != 0) & (means.mwh <= 0)
        items = items[is_usable]
        self.source[items] = EnergySource.HISTORY
        self.mwh[items] = means.mwh[is_usable]
        self._weeks[items] = means.weeks[is_usable]
        self.hold_reasons += means.hold_reasons

    def _report_conflicts(self, grid: Grid, slot: Ints, column: Ints) -> None:
        """Add a hold reason if any of these cells of the grid has conflicting rows."""
        if grid.has_conflicts:
            used = np.zeros_like(grid.present)
            used[slot, column] = True
            self.hold_reasons += grid.summarize_conflicts(used)

    def _last_slot_of_interval(self, slot: Ints) -> Ints:
        """Return, for each five-minute slot, the last slot of the market interval that has it."""
        step = self._readings.step
        return slot // step * step + step - 1

    def energy_to_add(self) -> Ints:
        """Return what completes the day's readings, as a (SLOTS, resources) table by interval.

        That is the estimates, and the energy of the other meters at the incomplete resources.
        """
        cells = self.missing.slot * self._resource_count + self.missing.resource
        by_slot = sums_by(cells, self.mwh, self._is_incomplete.size).reshape(SLOTS, -1)
        if self._readings.meters.grid:
            by_slot += np.where(self._is_incomplete, self._readings.meters.energy, 0)
        return self._readings.sum_by_interval(by_slot)

    def explain(self, resource: int, last_slot: int) -> Iterator[Estimate]:
        """Yield the estimates within a resource's reading for the interval that ends at a slot."""
        is_in_interval = self._last_slot_of_interval(self.missing.slot) == last_slot
        items = np.flatnonzero(is_in_interval & (self.missing.resource == resource))
        day = self._readings.day
        if self.schedules and (self.source[items] == EnergySource.SCHEDULE).any():
            row = Contribution(self.schedules, last_slot, resource)
            interval = Interval.at(day, last_slot)
            yield Estimate(EnergySource.SCHEDULE, None, interval, row.field("mwh"), [row])
            return
        for item in items[self.source[items] != EnergySource.MISSING].tolist():
            meter = int(self.missing.meter[item])
            yield Estimate(
                source=EnergySource(self.source[item]),
                meter=None if meter == NOBODY else self._readings.meters.grid.keys[meter],
                interval_end=Interval.at(day, self.missing.slot[item]),
                mwh=int(self.mwh[item]),
                rows=self._find_rows_behind(item),
            )

    def _find_rows_behind(self, item: int) -> list[Contribution]:
        """Return the backup meter's cell, or the past weeks' cells, behind one item's estimate."""
        slot = int(self.missing.slot[item])
        meter = int(self.missing.meter[item])
        meters = self._readings.meters
        if self.source[item] == EnergySource.BACKUP:
            assignment = meters.assignment_at(slot)
            backup = int(assignment.backup[meter])
            return [Contribution.of_meter(meters.grid, slot, backup, assignment)]
        rows = []
        for weeks_back in range(1, WEEKS_SEARCHED + 1):
            if self._weeks[item] >> (weeks_back - 1) & 1:
                past_day = self._readings.day - timedelta(weeks=weeks_back)
                resource = int(self.missing.resource[item])
                rows.append(self._history.find_row(past_day, slot, resource, meter))
        return rows


def mark_resources_with_rows(facts: Facts, registry: Registry, period: str) -> Mask:
    """Return, for each resource, whether a period has any reading, schedule or meter row for it."""
    has_rows = np.zeros(len(registry.resources), bool)
    for day in trading_dates(period):
        for kind in (READINGS, SCHEDULES):
            columns = StoredRows(facts, kind, day, registry.column).key
            has_rows[columns[columns < len(has_rows)]] = True
        meter_rows = StoredRows(facts, METER_DATA, day, registry.meters.column)
        is_registered = meter_rows.key < len(registry.meters.column)
        meters = registry.meters.on(day)
        columns = meters.resource(meter_rows.slot[is_registered], meter_rows.key[is_registered])
        has_rows[columns[columns != NOBODY]] = True
    return has_rows
