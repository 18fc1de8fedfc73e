"""One trading date's meter data, added up for the resources that the meters are registered to."""

from collections.abc import Iterator
from datetime import date

import numpy as np

from ledger.messages.rows import METER_DATA
from ledger.rules.arrays import BigInts, Ints, Mask
from ledger.rules.calendar import SLOTS
from ledger.rules.lazy import lazy
from ledger.rules.metering import even_parts, odd_millionth, spread
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.meters import MeterAssignment
from ledger.settlement.facts.registry import NOBODY, Registry
from ledger.settlement.trading.grids import Grid


class MeterSums:
    """Tables have a row for each five-minute slot, and a column for each resource unless they say otherwise."""

    def __init__(self, facts: Facts, registry: Registry, day: date, step: int) -> None:
        self.grid = Grid(facts, METER_DATA, day, registry.meters.column, step, always_spread=True)
        self.registered = len(
            registry.meters.column
        )  # the grid's further columns are unregistered meters
        self._wirings = registry.meters.wirings(day)
        self._shape = (SLOTS, len(registry.resources))

    def wiring_at(self, slot: int) -> MeterAssignment:
        return next(wiring for slots, wiring in self._wirings if slot < slots.stop)

    def _in_stretches(
        self, coarse: BigInts
    ) -> Iterator[tuple[slice, MeterAssignment, BigInts, slice]]:
        """For each wiring: its slots, the rows of a coarse table that cover them, and where they lie in those."""
        grain = self.grid.grain
        for slots, wiring in self._wirings:
            first, skipped = divmod(slots.start, grain)
            rows = coarse[first : -(-slots.stop // grain)]
            yield slice(slots.start, slots.stop), wiring, rows, slice(skipped, skipped + len(slots))

    def _counted(self, coarse: Mask) -> Mask:
        """Where any of a resource's meters in service is marked."""
        found = np.zeros(self._shape, bool)
        for slots, wiring, rows, within in self._in_stretches(coarse) if coarse.any() else ():
            counts = wiring.by_resource(wiring.in_service(rows))
            found[slots] = np.repeat(counts > 0, self.grid.grain, axis=0)[within]
        return found

    @lazy
    def complete(self) -> Mask:
        """Where a resource has meters in service, and data from all of them."""
        complete = ~self._counted(~self.grid.coarse_present)
        for slots, wiring in self._wirings:
            complete[slots.start : slots.stop] &= wiring.has_meters
        return complete

    @lazy
    def any_data(self) -> Mask:
        return self._counted(self.grid.coarse_present)

    @lazy
    def tied(self) -> Mask:
        return self._counted(self.grid.tied[:: self.grid.grain])

    def mwh(self) -> Ints:
        """Each row is spread before it is added to its resource's, since the odd millionths are its own."""
        sums, grain = np.empty(self._shape, np.int64), self.grid.grain
        for slots, wiring, rows, within in self._in_stretches(self.grid.coarse("mwh")):
            energy = wiring.in_service(rows)
            if wiring.any_reversed:
                energy *= wiring.sign[wiring.meters]
            each, odd = even_parts(energy, grain)
            parts = np.repeat(wiring.by_resource(each), grain, axis=0)
            for part in range(grain - 1):  # the last part never gets one
                parts[part::grain] += wiring.by_resource(odd_millionth(odd, part))
            sums[slots] = parts[within]
        return sums

    def estimated(self) -> Ints:
        """The size of the estimated energy. Few rows are estimates, so they are taken as a list."""
        grain, sums = self.grid.grain, np.zeros(self._shape, np.int64)
        cells = np.flatnonzero(self.grid.coarse("estimated") != 0)
        row, meter = np.divmod(np.repeat(cells, grain), len(self.grid.keys))
        part = np.tile(np.arange(grain), len(cells))
        slot, size = (
            row * grain + part,
            spread(np.abs(self.grid.coarse("mwh")[row, meter]), grain, part),
        )
        for slots, wiring in self._wirings:
            counts = (slots.start <= slot) & (slot < slots.stop) & np.isin(meter, wiring.meters)
            np.add.at(sums, (slot[counts], wiring.resource[meter[counts]]), size[counts])
        return sums

    def longest_minutes(self) -> Ints:
        longest, minutes = np.zeros(self._shape, np.int64), self.grid.coarse("minutes")
        for length in np.flatnonzero(np.bincount(minutes.reshape(-1))).tolist():
            longest[self._counted(minutes == length)] = length
        return longest

    def of_their_resources(self, marked: Mask) -> Mask:
        """By meter: where its resource is marked. A meter that is out of service has none."""
        found = np.zeros((SLOTS, len(self.grid.keys)), bool)
        for slots, wiring in self._wirings:
            rows = slice(slots.start, slots.stop)
            found[rows, wiring.meters] = marked[rows].take(wiring.resource[wiring.meters], axis=1)
        return found

    def unregistered(self) -> Mask:
        """By meter: any row of one that was never registered, and energy outside another's spells."""
        found = np.zeros((SLOTS, len(self.grid.keys)), bool)
        found[:, self.registered :] = self.grid.present[:, self.registered :]
        for slots, wiring in self._wirings:
            rows, idle = slice(slots.start, slots.stop), np.flatnonzero(wiring.resource == NOBODY)
            if self.grid.present[rows, idle].any():
                found[rows, idle] = self.grid["mwh"][rows, idle] != 0
        return found
