"""The interval data of one trading date. Each kind of row is read when it is first needed."""

from datetime import date

import numpy as np

from ledger.messages.rows import PRICES, READINGS, SCHEDULES, RowKind
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS, period_of
from ledger.rules.estimation import EnergySource
from ledger.rules.lazy import lazy
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registration_periods import NOBODY
from ledger.settlement.facts.registry import Registry
from ledger.settlement.trading.contracts import DayContracts
from ledger.settlement.trading.estimates import DayEstimates, mark_resources_with_rows
from ledger.settlement.trading.grids import Grid
from ledger.settlement.trading.meter_history import MeterHistory
from ledger.settlement.trading.readings import Readings


class DayGrids:
    """A day's readings, prices and contracts. Tables are (SLOTS, resources), in millionths.

    In an hourly market, an hour's figures are in its last slot.

    Attributes:
        width: The number of resources in the registry. A grid's further columns are unregistered.
        step: The number of five-minute slots in one of the market's intervals.
        is_estimating: Whether the period's setting `estimation` is `auto`.
        is_empty: Whether the day is known to have no rows, so that reading them can be skipped.
    """

    def __init__(
        self,
        facts: Facts,
        registry: Registry,
        day: date,
        allow_gaps: bool,
        *,
        is_empty: bool = False,
        meter_history: MeterHistory | None = None,
    ) -> None:
        """Prepare to read a day's rows. Nothing is read yet.

        Days that are given the same `meter_history` share the past weeks that it has read.
        """
        settings = facts.settings(period_of(day))
        self.facts = facts
        self.registry = registry
        self.day = day
        self.allow_gaps = allow_gaps
        self.is_estimating = settings.estimation == "auto"
        # Estimates can give energy to a day that has no rows.
        self.is_empty = is_empty and not self.is_estimating
        self.width = len(registry.resources)
        self.step = settings.step
        self._meter_history = meter_history or MeterHistory(facts, registry)
        self._grids: dict[RowKind, Grid] = {}

    def grid(self, kind: RowKind) -> Grid:
        """Return the day's rows of one kind. Rows by resource get the registry's columns."""
        if kind is READINGS:
            return self.readings.own
        if kind not in self._grids:
            axis = self.registry.column if kind.key == ("resource",) else {}
            self._grids[kind] = Grid(self.facts, kind, self.day, axis)
        return self._grids[kind]

    @property
    def prices(self) -> Grid:
        return self.grid(PRICES)

    @lazy
    def readings(self) -> Readings:
        return Readings(self.facts, self.registry, self.day)

    @lazy
    def contracts(self) -> DayContracts:
        return DayContracts(self.facts, self.registry, self.day, self.step, self.mwh)

    @lazy
    def price_columns(self) -> Ints:
        """For each name in the contracts, its column in the price grid, or NOBODY.

        A reference node needs no registration. The extra last item is selected by NOBODY (-1).
        """
        column_of_node = {node: column for column, node in enumerate(self.prices.keys)}
        columns = [column_of_node.get(name, NOBODY) for name in self.contracts.parties.names]
        return np.array([*columns, NOBODY])

    @property
    def metered(self) -> Mask:
        """Where a resource has a reading for the whole interval, without the run's estimates."""
        if self.is_empty:
            return np.zeros((SLOTS, self.width), bool)
        return self.readings.metered

    @lazy
    def unmetered(self) -> Mask:
        """Where a resource in service lacks a reading for the whole interval, before estimation."""
        unmetered = np.zeros((SLOTS, self.width), bool)
        for slots, layout in self.registry.layouts(self.day, self.step):
            rows = slice(slots.start, slots.stop, slots.step)
            unmetered[rows] = ~self.metered[rows] & (layout.owner != NOBODY)
        return unmetered

    @lazy
    def incomplete_slots(self) -> Mask:
        """The five-minute slots in which a resource in service lacks all or part of its data.

        A resource that is known only from the operator's files is in service only in the periods
        in which it appears.
        """
        by_interval = self.unmetered[self.step - 1 :: self.step]
        is_incomplete: Mask = np.repeat(by_interval, self.step, axis=0) & ~self.readings.covered
        provisional = [self.registry.column[name] for name in self.registry.provisional]
        if is_incomplete[:, provisional].any():
            period = period_of(self.day)
            has_rows = self.facts.remember(
                (mark_resources_with_rows, period),
                lambda: mark_resources_with_rows(self.facts, self.registry, period),
            )
            is_incomplete[:, provisional] &= has_rows[provisional]
        return is_incomplete

    @lazy
    def estimates(self) -> DayEstimates | None:
        """The run's estimates, or None if `estimation` is off or no data is missing."""
        if not (self.is_estimating and self.unmetered.any()):
            return None
        return DayEstimates(self.readings, self.incomplete_slots, self._meter_history)

    @lazy
    def gaps(self) -> Mask:
        """Where a resource in service lacks some data that no estimate replaces."""
        if not self.estimates:
            return self.unmetered
        unresolved = self.estimates.missing.take(self.estimates.source == EnergySource.MISSING)
        by_slot = np.zeros((SLOTS, self.width), bool)
        by_slot[unresolved.slot, unresolved.resource] = True
        return self.readings.any_by_interval(by_slot)

    @lazy
    def scheduled(self) -> Mask:
        """Where a gap has a schedule, which `allow_gaps` takes. With estimation there is none."""
        if self.is_empty or self.is_estimating or self.metered.all():
            return np.zeros((SLOTS, self.width), bool)
        return self.grid(SCHEDULES).present[:, : self.width] & ~self.metered

    @property
    def uses_schedules_for_gaps(self) -> bool:
        """Whether gaps are allowed, and a schedule replaces at least one missing reading."""
        return self.allow_gaps and bool(self.scheduled.any())

    @lazy
    def settled_from_meters(self) -> Mask:
        """Mark where meter rows count in the settled energy, in a (SLOTS, resources) table."""
        has_all_meters = self.readings.uses_meter_sum
        if self.estimates:
            # An estimate fills in for the missing meter, so the resource's other meters count too.
            return has_all_meters | self.incomplete_slots
        if self.uses_schedules_for_gaps:
            # A schedule replaces the whole interval, including the slots that have meter rows.
            is_scheduled = np.repeat(self.scheduled[self.step - 1 :: self.step], self.step, axis=0)
            return has_all_meters & ~is_scheduled
        return has_all_meters

    @lazy
    def with_data(self) -> Mask:
        """For each resource, whether the day has any reading, meter data, schedule or estimate."""
        has_reading: Mask = np.asarray(self.metered.any(axis=0))
        if self.is_empty or has_reading.all():
            return has_reading
        has_own_row = self.readings.own.present[:, : self.width]
        has_data = self.scheduled | has_own_row | self.readings.meters.any_data
        if self.estimates:
            estimated = self.estimates.missing.take(self.estimates.source != EnergySource.MISSING)
            has_data[estimated.slot, estimated.resource] = True
        return np.asarray(has_data.any(axis=0))

    @lazy
    def mwh(self) -> Ints:
        """The energy to settle: the readings, completed by the run's estimates if there are any."""
        if self.estimates:
            return self.readings.mwh + self.estimates.energy_to_add()
        return self.unestimated_mwh

    @lazy
    def unestimated_mwh(self) -> Ints:
        """The energy without the run's estimates, for claims and administered prices' weights.

        A resource that lacks any meter's data has zero. With `estimation` off and gaps allowed, it
        has its schedule if there is one.
        """
        if self.uses_schedules_for_gaps:
            schedule = self.grid(SCHEDULES)["mwh"][:, : self.width]
            return np.where(self.scheduled, schedule, self.readings.mwh)
        return self.readings.mwh
