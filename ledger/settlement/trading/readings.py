"""Each resource's readings on one trading date: its own rows, or else the sum of its meters."""

from collections.abc import Iterator, Sequence
from datetime import date

import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.messages.codec import MAX_FIGURE
from ledger.messages.rows import READINGS
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS, period_of
from ledger.rules.lazy import lazy
from ledger.rules.metering import sum_into_last_slots
from ledger.rules.money import MILLION
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import Registry
from ledger.settlement.trading.grids import Contribution, Grid
from ledger.settlement.trading.meter_sums import MeterSums
from ledger.settlement.trading.problems import DataProblem, DataProblems


class Readings:
    """A day's readings, as (SLOTS, resources) tables in millionths of a MWh.

    In an hourly market, an hour's figures are in its last slot.

    Attributes:
        own: The rows that were sent for the resources themselves. They outrank the meters.
        meters: The meters' rows.
    """

    def __init__(self, facts: Facts, registry: Registry, day: date) -> None:
        """Read a day's meter data, and the readings that were sent for the resources themselves."""
        settings = facts.settings(period_of(day))
        step = settings.step
        self._registry = registry
        self.day = day
        self.step = step
        self._resource_count = len(registry.resources)
        self.meters = MeterSums(facts, registry, day, step)
        self._has_meter_data = bool(self.meters.grid)
        # Meter data and estimates are by five minutes, so an hour's own row must be too.
        always_spread = self._has_meter_data or settings.estimation == "auto"
        self.own = Grid(facts, READINGS, day, registry.column, step, always_spread)
        # The number of slots that add up to one reading.
        self._span = self.own.span
        self._has_own = self.own.present[:, : self._resource_count]

    def _resource_row_field(self, name: str) -> Ints:
        """Return a field of the resources' own rows, without unregistered resources' columns."""
        return self.own[name][:, : self._resource_count]

    def sum_by_interval(self, by_slot: Ints) -> Ints:
        """Add up a table's five-minute slots into the last slot of each interval."""
        return by_slot if self._span == 1 else sum_into_last_slots(by_slot, self._span)

    def any_by_interval(self, by_slot: Mask) -> Mask:
        """Mark the last slot of each interval in which any five-minute slot is marked."""
        return by_slot if self._span == 1 else sum_into_last_slots(by_slot, self._span) > 0

    @lazy
    def uses_meter_sum(self) -> Mask:
        """The five-minute slots in which a resource's reading is the sum of its meters."""
        if not self._has_meter_data:
            return np.zeros_like(self._has_own)
        return self.meters.complete & ~self._has_own

    @lazy
    def covered(self) -> Mask:
        """The five-minute slots in which a resource has its own row or all its meters' rows."""
        if not self._has_meter_data:
            return self._has_own
        return self._has_own | self.uses_meter_sum

    @lazy
    def metered(self) -> Mask:
        """A mask, by slot and resource, of where readings cover a whole market interval.

        `covered` marks the five-minute slots that have a reading, and `_span` is the number of
        slots in an interval. A longer interval is marked in its last slot.
        """
        if self._span == 1:
            return self.covered
        is_whole: Mask = sum_into_last_slots(self.covered, self._span) == self._span
        return is_whole

    @lazy
    def partial(self) -> Mask:
        """Where shorter rows cover only part of an hourly market's interval."""
        return self.any_by_interval(self.covered) & ~self.metered

    @lazy
    def mwh(self) -> Ints:
        """Each resource's net injection in each interval, in millionths of a MWh.

        In each slot, a reading that was sent for the resource itself comes first. Without one, the
        sum of the resource's meters is used if all of them have data. Otherwise the slot is zero.
        """
        if not self._has_meter_data:
            return self.sum_by_interval(self._resource_row_field("mwh"))
        mwh = self.meters.energy
        if not self.uses_meter_sum.all():
            mwh = np.where(self.uses_meter_sum, mwh, self._resource_row_field("mwh"))
        return self.sum_by_interval(mwh)

    @property
    def any_estimated(self) -> bool:
        """Whether any meter row of the day may be marked `estimated`."""
        return not self.meters.grid.all_are("estimated", 0)

    @lazy
    def minutes(self) -> Ints:
        """The greatest `minutes` among the rows behind each reading, or zero if none gives it."""
        minutes = self._resource_row_field("minutes")
        if self._has_meter_data:
            minutes = np.where(self.uses_meter_sum, self.meters.find_longest_minutes(), minutes)
        if self._span == 1:
            return minutes
        by_interval = minutes.reshape(SLOTS // self._span, self._span, self._resource_count)
        longest = np.repeat(by_interval.max(axis=1), self._span, axis=0)
        return np.where(self.any_by_interval(self.covered), longest, 0)

    @property
    def has_conflicts(self) -> bool:
        return self.own.has_conflicts or self.meters.grid.has_conflicts

    @lazy
    def in_conflict(self) -> Mask:
        """Where a reading depends on conflicting rows."""
        in_conflict = self.own.in_conflict[:, : self._resource_count]
        if self.meters.grid.has_conflicts:
            in_conflict = in_conflict | (self.meters.in_conflict & self.uses_meter_sum)
        return self.any_by_interval(in_conflict)

    def contributions(
        self, column: int, slots: Sequence[int] = range(SLOTS), *, include_incomplete: bool = False
    ) -> Iterator[Contribution]:
        """Yield the cells that make up a resource's readings in the intervals ending at `slots`.

        With `include_incomplete`, its meters' cells are yielded even while one meter lacks data.
        """
        for last_slot in slots:
            if (last_slot + 1) % self._span:
                continue
            for slot in range(last_slot + 1 - self._span, last_slot + 1):
                if self._has_own[slot, column]:
                    yield Contribution(self.own, slot, column)
                elif include_incomplete or self.uses_meter_sum[slot, column]:
                    yield from self._meter_cells(column, slot)

    def _meter_cells(self, column: int, slot: int) -> Iterator[Contribution]:
        """Yield the cell of each meter that is in service at a resource and has data in a slot."""
        assignment = self.meters.assignment_at(slot)
        for meter in assignment.meters_of(column):
            if self.meters.grid.present[slot, meter]:
                yield Contribution.of_meter(self.meters.grid, slot, meter, assignment)

    def receipts(self, column: int, slots: Sequence[int] = range(SLOTS)) -> list[int]:
        """Return the receipts of the messages behind a resource's readings in some intervals."""
        return sorted({cell.field("receipt") for cell in self.contributions(column, slots)})

    def find_conflicts(self, column: int, slots: Sequence[int] = range(SLOTS)) -> list[Diagnostic]:
        """Describe the first conflict behind a resource's readings. The list may be empty."""
        if not (self.has_conflicts and self.in_conflict[:, column].any()):
            return []
        for cell in self.contributions(column, slots):
            if cell.grid.in_conflict[cell.slot, cell.column]:
                return [cell.grid.describe_conflict(cell.slot, cell.column)]
        return []

    def meter_hold_reasons(self) -> list[Diagnostic]:
        """Describe the meter rows that could not be assigned, whose energy the readings lack."""
        problems = DataProblems()
        self._check_meter_rows(problems)
        return problems.decide(allow_gaps=False, registry=self._registry).hold_reasons

    def check(self, problems: DataProblems) -> None:
        """Record conflicts, rows off the hour and unregistered ids. Gaps are recorded elsewhere."""
        problems.hold_reasons += self.own.summarize_conflicts()
        unregistered = self.own.keys[self._resource_count :]
        if unregistered:
            has_energy = self.own["mwh"][:, self._resource_count :] != 0
            problems.add_table(
                DataProblem.UNREGISTERED_RESOURCE, has_energy, unregistered, self.day
            )
        problems.add_rows_off_the_hour(self.own, self.step)
        if self.meters.grid.has_conflicts:
            used = self.meters.mark_meters_of(self.uses_meter_sum)
            problems.hold_reasons += self.meters.grid.summarize_conflicts(used)
        self._check_meter_rows(problems)

    def _check_meter_rows(self, problems: DataProblems) -> None:
        """Record the meter rows that cannot be used, and problems in backups' registrations."""
        if self._has_meter_data:
            grid = self.meters.grid
            unregistered = self.any_by_interval(self.meters.mark_unregistered())
            problems.add_table(DataProblem.UNREGISTERED_METER, unregistered, grid.keys, self.day)
            problems.add_rows_off_the_hour(grid, self.step)
            if grid.has_multipliers:
                is_too_large = np.abs(grid.coarse("mwh")) >= MAX_FIGURE * MILLION
                by_interval = self.any_by_interval(grid.repeat_for_each_slot(is_too_large))
                problems.add_table(DataProblem.ENERGY_TOO_LARGE, by_interval, grid.keys, self.day)
        for _, assignment in self.meters.assignments.ranges:
            problems.hold_reasons += assignment.hold_reasons

    def mark_missing_meters(self, gaps: Mask) -> Mask:
        """Return a (SLOTS, meters) table of the five-minute slots behind the resources' gaps.

        A meter is marked where it is in service at a resource with a gap, and has no data.
        """
        step = self.step
        is_in_a_gap = np.repeat(gaps[step - 1 :: step], step, axis=0)
        return self.meters.mark_meters_of(is_in_a_gap & ~self.covered) & ~self.meters.grid.present
