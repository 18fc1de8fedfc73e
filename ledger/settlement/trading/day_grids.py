"""The grids of one trading date, each read when first needed."""

from datetime import date
from functools import cached_property

import numpy as np

from ledger.messages.rows import PRICES, READINGS, SCHEDULES, RowKind
from ledger.rules.arrays import Ints, Mask
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import Registry
from ledger.settlement.trading.grids import Grid


class DayGrids:
    def __init__(self, facts: Facts, registry: Registry, day: date, allow_gaps: bool) -> None:
        self.facts, self.registry, self.day, self.allow_gaps = facts, registry, day, allow_gaps
        self.width = len(registry.resources)  # columns past this are resources with no registration
        self._grids: dict[RowKind, Grid] = {}

    def grid(self, kind: RowKind) -> Grid:
        if kind not in self._grids:
            axis = self.registry.column if kind.key == ("resource",) else {}
            self._grids[kind] = Grid(self.facts, kind, self.day, axis)
        return self._grids[kind]

    @property
    def prices(self) -> Grid:
        return self.grid(PRICES)

    @cached_property
    def metered(self) -> Mask:
        return self.grid(READINGS).present[:, : self.width]

    @cached_property
    def scheduled(self) -> Mask:
        """Where there is a schedule and no reading."""
        if self.metered.all():
            return ~self.metered
        return self.grid(SCHEDULES).present[:, : self.width] & ~self.metered

    @cached_property
    def mwh(self) -> Ints:
        """The readings. Where gaps are allowed, a schedule stands in for a missing one."""
        readings = self.grid(READINGS)["mwh"][:, : self.width]
        if self.allow_gaps and self.scheduled.any():
            return np.where(self.scheduled, self.grid(SCHEDULES)["mwh"][:, : self.width], readings)
        return readings
