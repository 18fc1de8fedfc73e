"""What a run finds wrong with interval data, counted over a period and put in words."""

from collections.abc import Callable, Collection, Sequence
from datetime import date
from enum import Enum

import numpy as np

from ledger.messages.lookalikes import lookalike_note
from ledger.messages.rows import KEY_SEPARATOR
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS, Interval
from ledger.settlement.facts.facts import CONFLICT_HINT, Facts
from ledger.settlement.facts.registry import Registry
from ledger.settlement.trading.grids import Grid
from ledger.settlement.trading.stored_rows import RowConflict

_OR_ALLOW = "or request the run again with --allow-gaps"
_MOST_HOLDS = 20


class Problem(Enum):
    """What was found, what would release the run, and what the statement says if the run goes ahead."""

    NO_READING = ("gap: no reading", f"send the readings, {_OR_ALLOW}", "zero was taken")
    SCHEDULE = ("gap: only a schedule", f"send the readings, {_OR_ALLOW}", "the schedule was taken")
    PART_OF_THE_HOUR = (
        "gap: a reading for only part of the hour",
        f"send the other rows, {_OR_ALLOW}",
        "zero was taken for the rest",
    )
    NO_METER_DATA = (
        "gap: a meter in service sent no data",
        "send it (wesm.meter_data.recorded), or end the meter's spell (`until` in wesm.meter.registered)",
        "its resource had no reading then, whatever its other meters sent",
    )
    NO_FLOW = (
        "gap: no flow",
        f"send the flows (wesm.flows.recorded), {_OR_ALLOW}",
        "zero was taken",
    )
    NO_PRICE = ("no price", "publish the prices (wesm.prices.published)", "")
    UNREGISTERED = (
        "energy or a contract with no registration in force",
        "register the resource (wesm.resource.registered), or retract the rows",
        "",
    )
    UNREGISTERED_METER = (
        "data from a meter with no registration in force",
        "register the meter (wesm.meter.registered), or retract the rows",
        "",
    )
    BUYER_OWNS_NOTHING = (
        "a contract to a participant with no resource in service",
        "register one (wesm.resource.registered), or retract the rows",
        "",
    )
    OFF_THE_HOUR = (
        "rows off the hour in an hourly market",
        "retract them, or change `interval_minutes`, or send them again with their `minutes` and a higher revision",
        "",
    )
    NO_HISTORY = (
        "no price history for an administered price",
        "send past weeks' prices and readings, or supply the price (wesm.administered_price.supplied)",
        "",
    )
    NO_REFERENCE_NODE = (
        "a flow but no reference node",
        "revise the intervention with `reference_nodes`",
        "",
    )
    NO_REFERENCE_PRICE = (
        "no price at the reference node",
        "publish the prices (wesm.prices.published)",
        "",
    )
    SUPPLIED = (
        "no price history",
        "",
        "the administered price that the operator supplied was used",
    )
    PUBLISHED_AP = (
        "a price flagged AP outside any declared intervention",
        "",
        "it was used as published",
    )
    UNBORNE = ("no withdrawal to bear an amount", "", "it falls on the surplus")


class Problems:
    def __init__(self) -> None:
        self.holds: list[str] = []
        self.lengths_shown: set[int] = set()  # the minutes between readings, on days that have gaps
        self._found: dict[
            Problem, dict[str, tuple[int, int]]
        ] = {}  # by name: the first interval, and how many

    def add(
        self,
        problem: Problem,
        where: Mask,
        names: Sequence[str],
        day: date,
        slots: range = range(SLOTS),
    ) -> None:
        """`where` has a row for each of the slots, and a column for each name."""
        if where.any():
            counts, start = where.sum(axis=0), Interval.at(day, slots[0])
            columns = np.flatnonzero(counts)
            firsts = start + where[:, columns].argmax(axis=0) * slots.step
            for column, first, count in zip(
                columns.tolist(), firsts.tolist(), counts[columns].tolist(), strict=True
            ):
                self._count(problem, names[column], first, count)

    def add_each(
        self, problem: Problem, slots: Ints, numbers: Ints, name: Callable[[int], str], day: date
    ) -> None:
        """The same for a list of slots, each with the number of a name."""
        number, slot = np.divmod(np.unique(numbers * SLOTS + slots), SLOTS)
        distinct, firsts, counts = np.unique(number, return_index=True, return_counts=True)
        for each, first, count in zip(
            distinct.tolist(), slot[firsts].tolist(), counts.tolist(), strict=True
        ):
            self._count(problem, name(each), Interval.at(day, first), count)

    def _count(self, problem: Problem, name: str, first: int, count: int) -> None:
        found = self._found.setdefault(problem, {})
        earlier, so_far = found.get(name, (first, 0))
        found[name] = (min(first, earlier), so_far + count)

    def add_ties(self, facts: Facts, grid: Grid, used: Mask | None = None) -> None:
        """Hold the run for the grid's tied cells, or for those of them that are used."""
        if grid.conflicting and len(
            cells := np.flatnonzero(grid.tied if used is None else grid.tied & used)
        ):
            self.holds.append(describe_grid_conflict(facts, grid, int(cells[0]), len(cells)))

    def merge(self, other: "Problems") -> None:
        self.holds += other.holds
        self.lengths_shown |= other.lengths_shown
        for problem, found in other._found.items():
            for name, (first, count) in found.items():
                self._count(problem, name, first, count)

    def excuse(self, problem: Problem, names: Collection[str]) -> None:
        for name in names:
            self._found.get(problem, {}).pop(name, None)

    def verdict(self, allow_gaps: bool, registry: Registry) -> tuple[list[str], list[str]]:
        """The reasons to hold the run, and the notes for its statement."""
        registered: dict[Problem, Collection[str]] = {
            Problem.UNREGISTERED: registry.registration_periods,
            Problem.UNREGISTERED_METER: registry.meters.registration_periods,
            Problem.BUYER_OWNS_NOTHING: registry.owners,
        }
        holds, notes = sorted(set(self.holds)), []
        if len(holds) > _MOST_HOLDS:
            holds[_MOST_HOLDS:] = [f"and {len(holds) - _MOST_HOLDS:,} more like these"]
        for problem in Problem:
            if found := self._found.get(problem):
                what, remedy, note = problem.value
                count, first = (
                    sum(count for _, count in found.values()),
                    min(first for first, _ in found.values()),
                )
                names = format_names(found, registered=registered.get(problem, ()))
                text = f"{what} in {count:,} interval{'s' * (count > 1)} of {names}, from {Interval(first)}"
                if note and (allow_gaps or not remedy):
                    notes.append(f"{text}; {note}")
                else:
                    holds.append(
                        f"{text}; {self._longer_rows() if problem is Problem.NO_READING else ''}{remedy}"
                    )
        return holds, notes

    def _longer_rows(self) -> str:
        """Allowing gaps would bill a long row at one interval's price, so the better remedy comes first."""
        if (minutes := min(self.lengths_shown, default=5)) == 5:
            return ""
        return (
            f"the rows all end on the {minutes}-minute grid, so if that is their length, send them again with"
            f" `minutes` and a higher revision (import --minutes {minutes} --revision 1); otherwise "
        )


def format_names(names: Collection[str], most: int = 5, registered: Collection[str] = ()) -> str:
    """A name that only looks like one of the `registered` is followed by how it differs."""
    shown = ", ".join(
        name.replace(KEY_SEPARATOR, " to ") + lookalike_note(name, registered)
        for name in sorted(names)[:most]
    )
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def describe_grid_conflict(facts: Facts, grid: Grid, cell: int, count: int = 1) -> str:
    slot, column = divmod(cell, len(grid.keys))
    what = f"{grid.kind.name.replace('_', ' ')} of {format_names([grid.keys[column]])}"
    return tie_text(facts, grid.tie(slot, column), what, grid.day, slot, count)


def tie_text(facts: Facts, tie: RowConflict, what: str, day: date, slot: int, count: int) -> str:
    more = f" (and {count - 1:,} more that day)" if count > 1 else ""
    return (
        f"{facts.senders[tie.holder]} and {facts.senders[tie.rival]} disagree on the {what} at"
        f" {Interval.at(day, slot)}, revision {tie.revision}{more}; {CONFLICT_HINT}"
    )
