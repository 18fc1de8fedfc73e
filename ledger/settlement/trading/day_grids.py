"""The data of one trading date, each kind read when first needed."""

from datetime import date
from functools import cached_property

import numpy as np

from ledger.messages.rows import PRICES, READINGS, SCHEDULES, RowKind
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import period_of
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import NOBODY, Registry
from ledger.settlement.trading.contracts import DayContracts
from ledger.settlement.trading.grids import Grid
from ledger.settlement.trading.readings import Readings


class DayGrids:
    def __init__(self, facts: Facts, registry: Registry, day: date, allow_gaps: bool) -> None:
        self.facts, self.registry, self.day, self.allow_gaps = facts, registry, day, allow_gaps
        self.width = len(registry.resources)  # columns past this are resources with no registration
        self.step = facts.settings(period_of(day)).step
        self._grids: dict[RowKind, Grid] = {}

    def grid(self, kind: RowKind) -> Grid:
        if kind is READINGS:
            return self.readings.own
        if kind not in self._grids:
            axis = self.registry.column if kind.key == ("resource",) else {}
            self._grids[kind] = Grid(self.facts, kind, self.day, axis)
        return self._grids[kind]

    @property
    def prices(self) -> Grid:
        return self.grid(PRICES)

    @cached_property
    def readings(self) -> Readings:
        return Readings(self.facts, self.registry, self.day, self.step)

    @cached_property
    def contracts(self) -> DayContracts:
        return DayContracts(self.facts, self.registry, self.day, self.step, self.mwh)

    @cached_property
    def price_columns(self) -> Ints:
        """For each name in the contracts, its column among the prices, or NOBODY. A node needs no registration."""
        columns = {node: n for n, node in enumerate(self.prices.keys)}
        return np.array([*(columns.get(name, NOBODY) for name in self.contracts.parties.names), NOBODY])

    @property
    def metered(self) -> Mask:
        return self.readings.metered

    @cached_property
    def scheduled(self) -> Mask:
        """Where there is a schedule and no reading."""
        if self.metered.all():
            return ~self.metered
        return self.grid(SCHEDULES).present[:, : self.width] & ~self.metered

    @cached_property
    def with_data(self) -> Mask:
        """By resource: whether it has a reading, part of one, or a schedule."""
        found: Mask = np.asarray(self.metered.any(axis=0))
        if found.all():
            return found
        readings = self.readings
        some = self.scheduled | readings.own.present[:, : self.width] | readings.meters.any_data
        return np.asarray(some.any(axis=0))

    @cached_property
    def mwh(self) -> Ints:
        """The readings. Where gaps are allowed, a schedule stands in for a missing one."""
        if self.allow_gaps and self.scheduled.any():
            return np.where(self.scheduled, self.grid(SCHEDULES)["mwh"][:, : self.width], self.readings.mwh)
        return self.readings.mwh
