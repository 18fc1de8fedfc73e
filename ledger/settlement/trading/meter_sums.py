"""One trading date's meter data, added up for the resources that the meters are registered to."""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np

from ledger.messages.rows import METER_DATA
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS
from ledger.rules.lazy import lazy
from ledger.rules.metering import even_parts, odd_millionth, spread
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.meters import MeterAssignment
from ledger.settlement.facts.registration_periods import NOBODY
from ledger.settlement.facts.registry import Registry
from ledger.settlement.trading.grids import Grid
from ledger.settlement.trading.meter_history import MeterSlots


class _AssignedRange(NamedTuple):
    """A range of slots with one assignment of meters, located in the grid's coarse tables.

    Attributes:
        coarse_rows: The rows of a coarse table that overlap the slots.
        within_rows: Selects the slots from those rows, once they are expanded to five minutes.
    """

    slots: slice
    assignment: MeterAssignment
    coarse_rows: slice
    within_rows: slice


class MeterSums:
    """A day's meter data. Tables are (SLOTS, resources) unless stated, in millionths of a MWh.

    Attributes:
        grid: The meters' rows, with a column for each meter.
        registered: The number of registered meters. Further columns are unregistered meters.
        assignments: The day's assignments of meters to resources.
    """

    def __init__(self, facts: Facts, registry: Registry, day: date, step: int) -> None:
        self.grid = Grid(facts, METER_DATA, day, registry.meters.column, step)
        self.registered = len(registry.meters.column)
        self.assignments = registry.meters.on(day)
        self._shape = (SLOTS, len(registry.resources))

    def assignment_at(self, slot: int) -> MeterAssignment:
        """Return which resource each meter is registered to in a five-minute slot."""
        return self.assignments.at(slot)

    def _assigned_ranges(self) -> Iterator[_AssignedRange]:
        """Yield each range of slots that has one assignment, with its place in coarse tables."""
        grain = self.grid.grain
        for slots, assignment in self.assignments.ranges:
            first_row, slots_skipped = divmod(slots.start, grain)
            last_row = (slots.stop - 1) // grain
            yield _AssignedRange(
                slots=slice(slots.start, slots.stop),
                assignment=assignment,
                coarse_rows=slice(first_row, last_row + 1),
                within_rows=slice(slots_skipped, slots_skipped + len(slots)),
            )

    def _any_by_resource(self, coarse_by_meter: Mask) -> Mask:
        """Turn a mask of meters into a (SLOTS, resources) mask of resources with a marked meter.

        The given mask is coarse: each of its rows covers `grid.grain` slots. A meter counts only
        while it is in service.
        """
        marked = np.zeros(self._shape, bool)
        if not coarse_by_meter.any():
            return marked
        for slots, assignment, coarse_rows, within_rows in self._assigned_ranges():
            in_service = assignment.select_in_service(coarse_by_meter[coarse_rows])
            coarse_by_resource = assignment.sum_by_resource(in_service) > 0
            by_slot = self.grid.repeat_for_each_slot(coarse_by_resource)
            # An assignment may begin or end in the middle of a coarse row.
            marked[slots] = by_slot[within_rows]
        return marked

    @lazy
    def complete(self) -> Mask:
        """Where a resource has meters in service, and data from all of them."""
        return self.has_meters & ~self._any_by_resource(~self.grid.coarse_present)

    @lazy
    def has_meters(self) -> Mask:
        """Where a resource has meters in service."""
        has_meters = np.empty(self._shape, bool)
        for slots, assignment in self.assignments.ranges:
            has_meters[slots.start : slots.stop] = assignment.has_meters
        return has_meters

    @lazy
    def any_data(self) -> Mask:
        """Where at least one of a resource's meters in service has data."""
        return self._any_by_resource(self.grid.coarse_present)

    @lazy
    def in_conflict(self) -> Mask:
        """Where at least one of a resource's meters in service has conflicting rows."""
        return self._any_by_resource(self.grid.in_conflict[:: self.grid.grain])

    @lazy
    def energy(self) -> Ints:
        """Each resource's net injection, summed over those of its meters that have data.

        Each row is spread over five-minute slots before it is added, so it keeps its own odd
        millionths. For speed, the even parts and the odd millionths are added up separately.

        The result is a (SLOTS, resources) table in millionths of a MWh.
        """
        slots_per_row = self.grid.grain
        sums = np.empty(self._shape, np.int64)
        for slots, assignment, coarse_rows, within_rows in self._assigned_ranges():
            row_energy = assignment.select_in_service(self.grid.coarse("mwh")[coarse_rows])
            if assignment.any_reversed:
                row_energy *= assignment.sign[assignment.meters]
            even_part, remainder = even_parts(row_energy, slots_per_row)
            by_slot = np.repeat(assignment.sum_by_resource(even_part), slots_per_row, axis=0)
            # The remainder is less than the number of parts, so the last part never gets any.
            for part in range(slots_per_row - 1):
                this_slot_of_each_row = slice(part, None, slots_per_row)
                odd_millionths = odd_millionth(remainder, part)
                by_slot[this_slot_of_each_row] += assignment.sum_by_resource(odd_millionths)
            # An assignment may begin or end in the middle of a row.
            sums[slots] = by_slot[within_rows]
        return sums

    def list_sender_estimates(self) -> tuple[MeterSlots, Ints]:
        """List the slots that meters in service have marked `estimated`, with their injections."""
        grain = self.grid.grain
        is_marked = self.grid.coarse("estimated")[:, : self.registered] != 0
        coarse_cells = np.flatnonzero(is_marked)
        coarse_row, meter = np.divmod(np.repeat(coarse_cells, grain), self.registered or 1)
        part = np.tile(np.arange(grain), len(coarse_cells))
        slot = coarse_row * grain + part
        received = spread(self.grid.coarse("mwh")[coarse_row, meter], grain, part)
        injection = received * self.assignments.sign(slot, meter)
        slots = MeterSlots(slot, self.assignments.resource(slot, meter), meter)
        is_in_service = slots.resource != NOBODY
        return slots.take(is_in_service), injection[is_in_service]

    def find_longest_minutes(self) -> Ints:
        """Return the greatest `minutes` that each resource's meter rows give, or else zero."""
        minutes = self.grid.coarse("minutes")
        ascending_lengths = np.flatnonzero(np.bincount(minutes.reshape(-1)))
        longest = np.zeros(self._shape, np.int64)
        for length in ascending_lengths.tolist():
            longest[self._any_by_resource(minutes == length)] = length
        return longest

    def mark_meters_of(self, marked_resources: Mask) -> Mask:
        """Return a (SLOTS, meters) table of the meters in service at the marked resources."""
        marked = np.zeros((SLOTS, len(self.grid.keys)), bool)
        for slots, assignment in self.assignments.ranges:
            rows = slice(slots.start, slots.stop)
            their_resources = assignment.resource[assignment.meters]
            marked[rows, assignment.meters] = marked_resources[rows].take(their_resources, axis=1)
        return marked

    def mark_unregistered(self) -> Mask:
        """Return a (SLOTS, meters) table of the data that has no registration.

        That is any row of a meter that was never registered, and non-zero energy of any other
        meter outside its registration periods.
        """
        marked = np.zeros((SLOTS, len(self.grid.keys)), bool)
        marked[:, self.registered :] = self.grid.present[:, self.registered :]
        for slots, assignment in self.assignments.ranges:
            rows = slice(slots.start, slots.stop)
            out_of_service = np.flatnonzero(assignment.registered_resource == NOBODY)
            if self.grid.present[rows, out_of_service].any():
                marked[rows, out_of_service] = self.grid["mwh"][rows, out_of_service] != 0
        return marked
