"""The data of one trading date, each kind read when first needed."""

from datetime import date

import numpy as np

from ledger.messages.rows import PRICES, READINGS, SCHEDULES, RowKind
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS, period_of
from ledger.rules.lazy import lazy
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import NOBODY, Registry
from ledger.settlement.trading.contracts import DayContracts
from ledger.settlement.trading.grids import Grid
from ledger.settlement.trading.readings import Readings


class DayGrids:
    def __init__(
        self, facts: Facts, registry: Registry, day: date, allow_gaps: bool, is_empty: bool = False
    ) -> None:
        self.is_empty = is_empty  # known to have no row that trading reads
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

    @lazy
    def readings(self) -> Readings:
        return Readings(self.facts, self.registry, self.day, self.step)

    @lazy
    def contracts(self) -> DayContracts:
        return DayContracts(self.facts, self.registry, self.day, self.step, self.mwh)

    @lazy
    def price_columns(self) -> Ints:
        """For each name in the contracts, its column among the prices, or NOBODY. A node needs no registration."""
        columns = {node: n for n, node in enumerate(self.prices.keys)}
        return np.array(
            [*(columns.get(name, NOBODY) for name in self.contracts.parties.names), NOBODY]
        )

    @property
    def metered(self) -> Mask:
        return np.zeros((SLOTS, self.width), bool) if self.is_empty else self.readings.metered

    @lazy
    def scheduled(self) -> Mask:
        """Where there is a schedule and no reading."""
        if self.is_empty or self.metered.all():
            return np.zeros((SLOTS, self.width), bool)
        return self.grid(SCHEDULES).present[:, : self.width] & ~self.metered

    @lazy
    def with_data(self) -> Mask:
        """By resource: whether it has a reading, part of one, or a schedule."""
        found: Mask = np.asarray(self.metered.any(axis=0))
        if self.is_empty or found.all():
            return found
        readings = self.readings
        some = self.scheduled | readings.own.present[:, : self.width] | readings.meters.any_data
        return np.asarray(some.any(axis=0))

    @lazy
    def mwh(self) -> Ints:
        """The readings. Where gaps are allowed, a schedule stands in for a missing one."""
        if self.allow_gaps and self.scheduled.any():
            return np.where(
                self.scheduled, self.grid(SCHEDULES)["mwh"][:, : self.width], self.readings.mwh
            )
        return self.readings.mwh
