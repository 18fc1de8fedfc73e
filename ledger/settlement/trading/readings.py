"""Each resource's readings on one trading date: its own rows, or else the sum over its meters."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from ledger.messages.rows import READINGS
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS
from ledger.rules.lazy import lazy
from ledger.rules.metering import added_up
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import Registry
from ledger.settlement.trading.grids import Grid
from ledger.settlement.trading.meter_sums import MeterSums
from ledger.settlement.trading.problems import Problem, Problems, describe_grid_conflict


class Contribution(NamedTuple):
    """A cell of a grid that went into a reading."""

    grid: Grid
    slot: int
    column: int
    sign: int = 1
    registration: int | None = None  # a meter's receipt

    def __call__(self, name: str) -> int:
        return int(self.grid[name][self.slot, self.column])


class Readings:
    """Tables have a row for each slot and a column for each resource. An hour's figures are in its last slot."""

    def __init__(self, facts: Facts, registry: Registry, day: date, step: int) -> None:
        self._facts, self._registry, self._day, self._step = facts, registry, day, step
        self._width = len(registry.resources)
        self.meters = MeterSums(facts, registry, day, step)
        self.own = Grid(
            facts, READINGS, day, registry.column, step, always_spread=bool(self.meters.grid)
        )
        self._span = self.own.span  # the slots that add up to a reading
        self._has_own = self.own.present[:, : self._width]

    @lazy
    def _from_meters(self) -> Mask:
        """By five minutes. A reading sent for the resource itself outranks its meters."""
        return (
            self.meters.complete & ~self._has_own
            if self.meters.grid
            else np.zeros_like(self._has_own)
        )

    def _own(self, name: str) -> Ints:
        return self.own[name][:, : self._width]

    def _added_up(self, table: Ints) -> Ints:
        return table if self._span == 1 else added_up(table, self._span)

    def _anywhere(self, marked: Mask) -> Mask:
        return marked if self._span == 1 else added_up(marked, self._span) > 0

    @lazy
    def _covered(self) -> Mask:
        return self._has_own | self._from_meters if self.meters.grid else self._has_own

    @lazy
    def metered(self) -> Mask:
        """Where a reading covers the whole interval."""
        return (
            self._covered if self._span == 1 else added_up(self._covered, self._span) == self._span
        )

    @lazy
    def partial(self) -> Mask:
        """Where shorter rows cover only some of an hourly market's interval."""
        return self._anywhere(self._covered) & ~self.metered

    @lazy
    def mwh(self) -> Ints:
        if not self.meters.grid:
            return self._added_up(self._own("mwh"))
        mwh = self.meters.mwh()
        if not self._from_meters.all():
            mwh = np.where(self._from_meters, mwh, self._own("mwh"))
        return self._added_up(mwh)

    @lazy
    def estimated(self) -> Ints:
        """The size of the energy that meters' rows call estimated."""
        if not self.any_estimated:
            return np.broadcast_to(np.int64(0), self._has_own.shape)
        return self._added_up(self.meters.estimated() * self._from_meters)

    @property
    def any_estimated(self) -> bool:
        return not self.meters.grid.all_are("estimated", 0)

    @lazy
    def minutes(self) -> Ints:
        """The longest length that the rows behind each reading give, or zero if they give none."""
        minutes = self._own("minutes")
        if self.meters.grid:
            minutes = np.where(self._from_meters, self.meters.longest_minutes(), minutes)
        if self._span == 1:
            return minutes
        longest = minutes.reshape(SLOTS // self._span, self._span, self._width).max(axis=1)
        return np.repeat(longest, self._span, axis=0) * self._anywhere(self._covered)

    @property
    def any_tied(self) -> bool:
        return self.own.conflicting or self.meters.grid.conflicting

    @lazy
    def tied(self) -> Mask:
        tied = self.own.tied[:, : self._width]
        return self._anywhere(
            tied | (self.meters.tied & self._from_meters) if self.meters.grid.conflicting else tied
        )

    def contributions(
        self, column: int, slots: Sequence[int] = range(SLOTS)
    ) -> Iterator[Contribution]:
        for last in slots:
            for slot in (
                range(last + 1 - self._span, last + 1) if (last + 1) % self._span == 0 else ()
            ):
                if self._has_own[slot, column]:
                    yield Contribution(self.own, slot, column)
                elif self._from_meters[slot, column]:
                    wiring = self.meters.wiring_at(slot)
                    for meter in wiring.meters_of(column):
                        sign, registration = int(wiring.sign[meter]), int(wiring.receipt[meter])
                        yield Contribution(self.meters.grid, slot, meter, sign, registration)

    def receipts(self, column: int, slots: Sequence[int] = range(SLOTS)) -> list[int]:
        """Of the messages whose rows are behind a resource's readings."""
        return sorted({each("receipt") for each in self.contributions(column, slots)})

    def ties(self, column: int, slots: Sequence[int] = range(SLOTS)) -> list[str]:
        """The first tie in a resource's readings, in words, if there is one."""
        for each in (
            self.contributions(column, slots)
            if self.any_tied and self.tied[:, column].any()
            else ()
        ):
            if each.grid.tied[each.slot, each.column]:
                return [
                    describe_grid_conflict(
                        self._facts, each.grid, each.slot * len(each.grid.keys) + each.column
                    )
                ]
        return []

    def holds(self) -> list[str]:
        """Why the readings may lack energy that was metered."""
        problems = Problems()
        self._check_meters(problems)
        return problems.verdict(False, self._registry)[0]

    def check(self, problems: Problems) -> None:
        """Notes all that is wrong with the rows, but for gaps."""
        problems.add_ties(self._facts, self.own)
        if strangers := self.own.keys[self._width :]:
            problems.add(
                Problem.UNREGISTERED, self.own["mwh"][:, self._width :] != 0, strangers, self._day
            )
        if self._step > 1:
            problems.add(
                Problem.OFF_THE_HOUR, self.own.off_the_hour(self._step), self.own.keys, self._day
            )
        if self.meters.grid.conflicting:
            problems.add_ties(
                self._facts, self.meters.grid, self.meters.of_their_resources(self._from_meters)
            )
        self._check_meters(problems)

    def _check_meters(self, problems: Problems) -> None:
        if grid := self.meters.grid:
            problems.add(
                Problem.UNREGISTERED_METER,
                self._anywhere(self.meters.unregistered()),
                grid.keys,
                self._day,
            )
            if self._step > 1:
                problems.add(
                    Problem.OFF_THE_HOUR, grid.off_the_hour(self._step), grid.keys, self._day
                )

    def name_missing_meters(self, problems: Problems, gaps: Mask) -> None:
        """For each gap in a resource's readings, the meters in service that sent nothing."""
        step, grid = self._step, self.meters.grid
        uncovered = np.repeat(gaps[step - 1 :: step], step, axis=0) & ~self._covered
        missing = self.meters.of_their_resources(uncovered) & ~grid.present
        problems.add(
            Problem.NO_METER_DATA,
            missing if step == 1 else added_up(missing, step) > 0,
            grid.keys,
            self._day,
        )
