"""The interval data of one trading date. Each kind of row is read when it is first needed."""

from datetime import date

import numpy as np

from ledger.messages.rows import PRICES, READINGS, SCHEDULES, RowKind
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS, period_of
from ledger.rules.lazy import lazy
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registration_periods import NOBODY
from ledger.settlement.facts.registry import Registry
from ledger.settlement.trading.contracts import DayContracts
from ledger.settlement.trading.grids import Grid
from ledger.settlement.trading.readings import Readings


class DayGrids:
    """A day's readings, prices and contracts. Tables are (SLOTS, resources), in millionths.

    In an hourly market, an hour's figures are in its last slot.

    Attributes:
        width: The number of resources in the registry. A grid's further columns are unregistered.
        step: The number of five-minute slots in one of the market's intervals.
        is_empty: Whether the day is known to have no rows, so that reading them can be skipped.
    """

    def __init__(
        self, facts: Facts, registry: Registry, day: date, allow_gaps: bool, is_empty: bool = False
    ) -> None:
        self.facts = facts
        self.registry = registry
        self.day = day
        self.allow_gaps = allow_gaps
        self.is_empty = is_empty
        self.width = len(registry.resources)
        self.step = facts.settings(period_of(day)).step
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
        return Readings(self.facts, self.registry, self.day, self.step)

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
        """Where a resource has a reading for the whole interval."""
        if self.is_empty:
            return np.zeros((SLOTS, self.width), bool)
        return self.readings.metered

    @lazy
    def scheduled(self) -> Mask:
        """Where a resource has a schedule and no reading."""
        if self.is_empty or self.metered.all():
            return np.zeros((SLOTS, self.width), bool)
        return self.grid(SCHEDULES).present[:, : self.width] & ~self.metered

    @lazy
    def with_data(self) -> Mask:
        """For each resource, whether the day has any reading, meter data or schedule for it."""
        has_reading: Mask = np.asarray(self.metered.any(axis=0))
        if self.is_empty or has_reading.all():
            return has_reading
        has_own_row = self.readings.own.present[:, : self.width]
        has_data = self.scheduled | has_own_row | self.readings.meters.any_data
        return np.asarray(has_data.any(axis=0))

    @lazy
    def mwh(self) -> Ints:
        """The energy to settle. Where gaps are allowed, a schedule replaces a missing reading."""
        if self.allow_gaps and self.scheduled.any():
            schedule = self.grid(SCHEDULES)["mwh"][:, : self.width]
            return np.where(self.scheduled, schedule, self.readings.mwh)
        return self.readings.mwh
