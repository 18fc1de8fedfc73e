"""Count the problems in a period's interval data, and describe them as holds or as notes."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from enum import Enum
from typing import NamedTuple

import numpy as np

from ledger.diagnostics import Diagnostic, Value, plural
from ledger.messages.codec import MAX_FIGURE
from ledger.messages.lookalikes import lookalike_note
from ledger.messages.rows import KEY_SEPARATOR
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOT_MINUTES, SLOTS, Interval
from ledger.settlement.facts.registry import Registry
from ledger.settlement.trading.grids import Grid

ALLOW_GAPS_HINT = "or request the run again with --allow-gaps"
_MAX_HOLD_REASONS = 20
_MAX_NAMES_SHOWN = 5
# A hold reason is stored with the run, so its values list no more names than this.
_MAX_NAMES_IN_VALUES = 100


class _Wording(NamedTuple):
    """The texts for one kind of problem.

    A problem with only a hint always holds a run, and one with only a consequence never does. One
    with both is a gap, which holds a run unless gaps are allowed.

    Attributes:
        hint: What would release the run.
        consequence: What the run did instead, for the statement's notes.
        suggests_allow_gaps: Whether a hold for this gap offers `--allow-gaps` as a way out.
    """

    code: str
    summary: str
    hint: str = ""
    consequence: str = ""
    suggests_allow_gaps: bool = True


class DataProblem(Enum):
    """The kinds of problem in interval data, in the order in which they are reported."""

    NO_READING = _Wording(
        "missing_reading",
        "gap: no reading",
        hint="send the readings",
        consequence="zero was taken",
    )
    ONLY_SCHEDULE = _Wording(
        "only_schedule",
        "gap: only a schedule",
        hint="send the readings",
        consequence="the schedule was taken",
    )
    PARTIAL_HOUR = _Wording(
        "partial_hour",
        "gap: a reading for only part of the hour",
        hint="send the other rows",
        consequence="zero was taken for the rest",
    )
    NO_METER_DATA = _Wording(
        "missing_meter_data",
        "gap: a meter in service sent no data",
        hint="send the data (wesm.meter_data.recorded), or set `estimation` to `auto`; if the "
        "meter was removed, revise its registration with `until` (wesm.meter.registered)",
        consequence="its resource had no reading then, whatever its other meters sent",
        suggests_allow_gaps=False,
    )
    NO_ESTIMATE = _Wording(
        "missing_meter_data",
        "gap: a meter in service has no data and no estimate",
        hint="send the data (wesm.meter_data.recorded)",
        consequence="that meter counted as zero",
    )
    NO_FLOW = _Wording(
        "missing_flow",
        "gap: no flow",
        hint="send the flows (wesm.flows.recorded)",
        consequence="zero was taken",
    )
    NO_PRICE = _Wording("missing_price", "no price", hint="send the prices (wesm.prices.published)")
    UNREGISTERED_RESOURCE = _Wording(
        "unregistered_resource",
        "energy or a contract with no registration in force",
        hint="register the resource (wesm.resource.registered), or retract the rows",
    )
    UNREGISTERED_METER = _Wording(
        "unregistered_meter",
        "data from a meter with no registration in force",
        hint="register the meter (wesm.meter.registered), or retract the rows",
    )
    ENERGY_TOO_LARGE = _Wording(
        "energy_too_large",
        f"energy of {MAX_FIGURE:,} MWh or more after the multiplier",
        hint="revise the meter's `multiplier` (wesm.meter.registered), or its rows",
    )
    BUYER_WITHOUT_RESOURCE = _Wording(
        "buyer_without_resource",
        "a contract to a participant with no resource in service",
        hint="register a resource for the buyer (wesm.resource.registered), or retract the rows",
    )
    OFF_THE_HOUR = _Wording(
        "rows_off_the_hour",
        "rows off the hour in an hourly market",
        hint="send the rows again with their `minutes` and a higher revision, or retract them, "
        "or correct the setting `interval_minutes`",
    )
    NO_PRICE_HISTORY = _Wording(
        "missing_price_history",
        "no price history for an administered price",
        hint="send past weeks' prices and readings, or supply the price "
        "(wesm.administered_price.supplied)",
    )
    NO_REFERENCE_NODE = _Wording(
        "missing_reference_node",
        "a flow but no reference node",
        hint="revise the intervention with `reference_nodes` (wesm.intervention.declared)",
    )
    NO_REFERENCE_PRICE = _Wording(
        "missing_reference_price",
        "no price at the reference node",
        hint="send the node's prices (wesm.prices.published)",
    )
    SUPPLIED_PRICE = _Wording(
        "supplied_price_used",
        "no price history",
        consequence="the administered price that the operator supplied was used",
    )
    PUBLISHED_AP = _Wording(
        "published_administered_price",
        "a price flagged AP outside any declared intervention",
        consequence="it was used as published",
    )
    NO_WITHDRAWAL = _Wording(
        "no_withdrawal_to_charge",
        "no withdrawal to which an intervention's cost or credit can be charged",
        consequence="it falls on the surplus",
    )


class _Occurrences(NamedTuple):
    """The first interval in which one resource or meter has a problem, and their number."""

    first_interval: int
    interval_count: int


@dataclass
class DataVerdict:
    """The reasons to hold a run, the notes for its statement, and the gaps that were allowed."""

    hold_reasons: list[Diagnostic] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    allowed_gaps: list[Diagnostic] = field(default_factory=list)


class DataProblems:
    """Collects the problems of one day, or of a period, by kind and by resource or meter.

    Attributes:
        hold_reasons: Problems that are already described, such as conflicts.
        reading_spacings: For each day with gaps, the minutes between the readings that it has.
    """

    def __init__(self) -> None:
        self.hold_reasons: list[Diagnostic] = []
        self.reading_spacings: set[int] = set()
        self._found: dict[DataProblem, dict[str, _Occurrences]] = {}

    def add_table(
        self,
        problem: DataProblem,
        where: Mask,
        names: Sequence[str],
        day: date,
        slots: range = range(SLOTS),
    ) -> None:
        """Count a problem in the marked cells of a (slots, names) table."""
        if not where.any():
            return
        counts = where.sum(axis=0)
        columns = np.flatnonzero(counts)
        first_rows = where[:, columns].argmax(axis=0)
        first_intervals = Interval.at(day, slots[0]) + first_rows * slots.step
        for column, first_interval in zip(columns.tolist(), first_intervals.tolist(), strict=True):
            self._record(problem, names[column], _Occurrences(first_interval, int(counts[column])))

    def add_list(
        self,
        problem: DataProblem,
        slots: Ints,
        subjects: Ints,
        name_of: Callable[[int], str],
        day: date,
    ) -> None:
        """Count a problem at each distinct pair of a slot and a subject, given as two lists.

        `name_of` gives the name of a subject's number.
        """
        subject, slot = np.divmod(np.unique(subjects * SLOTS + slots), SLOTS)
        distinct, firsts, counts = np.unique(subject, return_index=True, return_counts=True)
        for number, first, count in zip(distinct.tolist(), firsts, counts.tolist(), strict=True):
            occurrences = _Occurrences(Interval.at(day, slot[first]), count)
            self._record(problem, name_of(number), occurrences)

    def add_rows_off_the_hour(self, grid: Grid, step: int) -> None:
        """In an hourly market, count the rows that give no length and do not end on the hour."""
        if step > 1:
            self.add_table(DataProblem.OFF_THE_HOUR, grid.off_the_hour(step), grid.keys, grid.day)

    def _record(self, problem: DataProblem, name: str, new: _Occurrences) -> None:
        """Add occurrences of a problem to those already counted for a resource or meter."""
        by_name = self._found.setdefault(problem, {})
        earlier = by_name.get(name, _Occurrences(new.first_interval, 0))
        by_name[name] = _Occurrences(
            min(earlier.first_interval, new.first_interval),
            earlier.interval_count + new.interval_count,
        )

    def merge(self, other: "DataProblems") -> None:
        """Add all of another collection's problems to this one."""
        self.hold_reasons += other.hold_reasons
        self.reading_spacings |= other.reading_spacings
        for problem, by_name in other._found.items():
            for name, occurrences in by_name.items():
                self._record(problem, name, occurrences)

    def discard(self, problem: DataProblem, names: Collection[str]) -> None:
        """Forget one kind of problem for these resources or meters."""
        for name in names:
            self._found.get(problem, {}).pop(name, None)

    def decide(self, allow_gaps: bool, registry: Registry) -> DataVerdict:
        """Divide the problems into the reasons to hold the run and the notes for its statement."""
        verdict = DataVerdict(_limit_hold_reasons(self.hold_reasons))
        for problem in DataProblem:
            if not self._found.get(problem):
                continue
            wording = problem.value
            diagnostic = self._describe(problem, registry)
            is_gap = bool(wording.hint and wording.consequence)
            if wording.hint and not (is_gap and allow_gaps):
                if is_gap and wording.suggests_allow_gaps:
                    diagnostic = replace(diagnostic, hint=f"{wording.hint}, {ALLOW_GAPS_HINT}")
                verdict.hold_reasons.append(diagnostic)
                continue
            verdict.notes.append(f"{diagnostic.message}; {wording.consequence}")
            if is_gap:
                verdict.allowed_gaps.append(replace(diagnostic, detail=""))
        return verdict

    def _describe(self, problem: DataProblem, registry: Registry) -> Diagnostic:
        """Describe all occurrences of one kind of problem: how many, where, and from when."""
        by_name = self._found[problem]
        count = sum(found.interval_count for found in by_name.values())
        first = Interval(min(found.first_interval for found in by_name.values()))
        names = format_names(by_name, registered=_list_registered_names(problem, registry))
        wording = problem.value
        values: dict[str, Value] = {
            "names": sorted(by_name)[:_MAX_NAMES_IN_VALUES],
            "intervals": count,
            "first_interval": str(first),
        }
        detail = ""
        spacing = min(self.reading_spacings, default=SLOT_MINUTES)
        # Allowing gaps would bill a long row at one interval's price, so this cause is named first.
        if problem is DataProblem.NO_READING and spacing > SLOT_MINUTES:
            values["minutes"] = spacing
            detail = (
                f"All readings end on the {spacing}-minute grid. If that is their length, send "
                f"them again with `minutes` and a higher revision "
                f"(import --minutes {spacing} --revision 1)."
            )
        message = f"{wording.summary} in {plural(count, 'interval')} of {names}, from {first}"
        return Diagnostic(wording.code, message, detail, wording.hint, values)


def _limit_hold_reasons(reasons: list[Diagnostic]) -> list[Diagnostic]:
    """Sort the distinct reasons, and replace all but the first few with a count."""
    distinct = sorted(set(reasons), key=str)
    omitted_count = len(distinct) - _MAX_HOLD_REASONS
    if omitted_count <= 0:
        return distinct
    summary = Diagnostic(
        "more_hold_reasons",
        f"the run is held for {plural(omitted_count, 'more reason')} like these",
        hint="correct the problems above, and `wesm-ledger status` then shows the next ones",
        values={"count": omitted_count},
    )
    return [*distinct[:_MAX_HOLD_REASONS], summary]


def _list_registered_names(problem: DataProblem, registry: Registry) -> Collection[str]:
    """Return the registered ids that an unknown id in this kind of problem may be a typo of."""
    match problem:
        case DataProblem.UNREGISTERED_RESOURCE:
            return registry.registration_periods
        case DataProblem.UNREGISTERED_METER:
            return registry.meters.registration_periods
        case DataProblem.BUYER_WITHOUT_RESOURCE:
            return registry.owners
    return ()


def format_names(
    names: Collection[str], most: int = _MAX_NAMES_SHOWN, registered: Collection[str] = ()
) -> str:
    """List the first `most` names in order, and count the others.

    A name that looks like one of the `registered` names is followed by how the two differ.
    """
    text = ", ".join(
        name.replace(KEY_SEPARATOR, " to ") + lookalike_note(name, registered)
        for name in sorted(names)[:most]
    )
    if len(names) > most:
        text += f" and {len(names) - most:,} more"
    return text
