"""Each resource's readings on one trading date: its own rows, or else the sum of its meters."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.messages.rows import READINGS
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS
from ledger.rules.lazy import lazy
from ledger.rules.metering import added_up
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import Registry
from ledger.settlement.trading.grids import Grid
from ledger.settlement.trading.meter_sums import MeterSums
from ledger.settlement.trading.problems import DataProblem, DataProblems


class Contribution(NamedTuple):
    """One five-minute cell of a grid that is part of a reading.

    Attributes:
        sign: The factor, 1 or -1, that turns the cell's `mwh` into an injection.
        registration: For a meter's cell, the receipt of the meter's registration.
    """

    grid: Grid
    slot: int
    column: int
    sign: int = 1
    registration: int | None = None

    def field(self, name: str) -> int:
        """Return a field of the row in this cell."""
        return int(self.grid[name][self.slot, self.column])

    def __call__(self, name: str) -> int:  # transitional
        return self.field(name)


class Readings:
    """A day's readings, as (SLOTS, resources) tables in millionths of a MWh.

    In an hourly market, an hour's figures are in its last slot.

    Attributes:
        own: The rows that were sent for the resources themselves. They outrank the meters.
        meters: The meters' rows.
    """

    def __init__(self, facts: Facts, registry: Registry, day: date, step: int) -> None:
        self._registry = registry
        self._day = day
        self._step = step
        self._resource_count = len(registry.resources)
        self.meters = MeterSums(facts, registry, day, step)
        self._has_meter_data = bool(self.meters.grid)
        self.own = Grid(
            facts, READINGS, day, registry.column, step, always_spread=self._has_meter_data
        )
        # The number of slots that add up to one reading.
        self._span = self.own.span
        self._has_own = self.own.present[:, : self._resource_count]

    def _own_field(self, name: str) -> Ints:
        """Return a field of the resources' own rows, without unregistered resources' columns."""
        return self.own[name][:, : self._resource_count]

    def _sum_by_interval(self, by_slot: Ints) -> Ints:
        return by_slot if self._span == 1 else added_up(by_slot, self._span)

    def _any_by_interval(self, by_slot: Mask) -> Mask:
        return by_slot if self._span == 1 else added_up(by_slot, self._span) > 0

    @lazy
    def _from_meters(self) -> Mask:
        """The five-minute slots in which a resource's reading is the sum of its meters."""
        if not self._has_meter_data:
            return np.zeros_like(self._has_own)
        return self.meters.complete & ~self._has_own

    @lazy
    def _covered(self) -> Mask:
        """The five-minute slots in which a resource has its own row or all its meters' rows."""
        if not self._has_meter_data:
            return self._has_own
        return self._has_own | self._from_meters

    @lazy
    def metered(self) -> Mask:
        """Where a reading covers the whole interval."""
        if self._span == 1:
            return self._covered
        is_whole: Mask = added_up(self._covered, self._span) == self._span
        return is_whole

    @lazy
    def partial(self) -> Mask:
        """Where shorter rows cover only part of an hourly market's interval."""
        return self._any_by_interval(self._covered) & ~self.metered

    @lazy
    def mwh(self) -> Ints:
        """Each resource's net injection. A slot that lacks any of its meters counts as zero."""
        if not self._has_meter_data:
            return self._sum_by_interval(self._own_field("mwh"))
        mwh = self.meters.sum_energy()
        if not self._from_meters.all():
            mwh = np.where(self._from_meters, mwh, self._own_field("mwh"))
        return self._sum_by_interval(mwh)

    @property
    def any_estimated(self) -> bool:
        """Whether any meter row of the day may be marked `estimated`."""
        return not self.meters.grid.all_are("estimated", 0)

    @lazy
    def estimated(self) -> Ints:
        """The absolute energy, within each reading, of the meter rows marked `estimated`."""
        if not self.any_estimated:
            return np.broadcast_to(np.int64(0), self._has_own.shape)
        by_slot = np.where(self._from_meters, self.meters.sum_sender_estimates(), 0)
        return self._sum_by_interval(by_slot)

    @lazy
    def minutes(self) -> Ints:
        """The greatest `minutes` among the rows behind each reading, or zero if none gives it."""
        minutes = self._own_field("minutes")
        if self._has_meter_data:
            minutes = np.where(self._from_meters, self.meters.find_longest_minutes(), minutes)
        if self._span == 1:
            return minutes
        by_interval = minutes.reshape(SLOTS // self._span, self._span, self._resource_count)
        longest = np.repeat(by_interval.max(axis=1), self._span, axis=0)
        return np.where(self._any_by_interval(self._covered), longest, 0)

    @property
    def has_conflicts(self) -> bool:
        return self.own.has_conflicts or self.meters.grid.has_conflicts

    any_tied = has_conflicts  # transitional

    @lazy
    def in_conflict(self) -> Mask:
        """Where a reading depends on conflicting rows."""
        in_conflict = self.own.in_conflict[:, : self._resource_count]
        if self.meters.grid.has_conflicts:
            in_conflict = in_conflict | (self.meters.in_conflict & self._from_meters)
        return self._any_by_interval(in_conflict)

    def contributions(
        self, column: int, slots: Sequence[int] = range(SLOTS)
    ) -> Iterator[Contribution]:
        """Yield the cells that make up a resource's readings in the intervals ending at `slots`."""
        for last_slot in slots:
            if (last_slot + 1) % self._span == 0:
                for slot in range(last_slot + 1 - self._span, last_slot + 1):
                    yield from self._contributions_in_slot(column, slot)

    def _contributions_in_slot(self, column: int, slot: int) -> Iterator[Contribution]:
        """Yield a resource's own cell in one five-minute slot, or else its meters' cells."""
        if self._has_own[slot, column]:
            yield Contribution(self.own, slot, column)
        elif self._from_meters[slot, column]:
            assignment = self.meters.assignment_at(slot)
            for meter in assignment.meters_of(column):
                sign = int(assignment.sign[meter])
                registration = int(assignment.receipt[meter])
                yield Contribution(self.meters.grid, slot, meter, sign, registration)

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

    ties = find_conflicts  # transitional

    def meter_hold_reasons(self) -> list[Diagnostic]:
        """Describe the meter rows that could not be assigned, whose energy the readings lack."""
        problems = DataProblems()
        self._check_meter_rows(problems)
        return problems.decide(allow_gaps=False, registry=self._registry).hold_reasons

    holds = meter_hold_reasons  # transitional

    def check(self, problems: DataProblems) -> None:
        """Record conflicts, rows off the hour and unregistered ids. Gaps are recorded elsewhere."""
        problems.hold_reasons += self.own.summarize_conflicts()
        unregistered = self.own.keys[self._resource_count :]
        if unregistered:
            has_energy = self.own["mwh"][:, self._resource_count :] != 0
            problems.add_table(
                DataProblem.UNREGISTERED_RESOURCE, has_energy, unregistered, self._day
            )
        problems.add_rows_off_the_hour(self.own, self._step)
        if self.meters.grid.has_conflicts:
            used = self.meters.mark_meters_of(self._from_meters)
            problems.hold_reasons += self.meters.grid.summarize_conflicts(used)
        self._check_meter_rows(problems)

    def _check_meter_rows(self, problems: DataProblems) -> None:
        """Record the meter rows that have no registration or that end off the hour."""
        if self._has_meter_data:
            grid = self.meters.grid
            unregistered = self._any_by_interval(self.meters.mark_unregistered())
            problems.add_table(DataProblem.UNREGISTERED_METER, unregistered, grid.keys, self._day)
            problems.add_rows_off_the_hour(grid, self._step)

    def mark_missing_meters(self, gaps: Mask) -> Mask:
        """Return a (SLOTS, meters) table of the five-minute slots behind the resources' gaps.

        A meter is marked where it is in service at a resource with a gap, and has no data.
        """
        step = self._step
        is_in_a_gap = np.repeat(gaps[step - 1 :: step], step, axis=0)
        return self.meters.mark_meters_of(is_in_a_gap & ~self._covered) & ~self.meters.grid.present
