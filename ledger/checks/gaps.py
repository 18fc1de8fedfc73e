"""The check for missing readings and flows, and the list of each resource's gaps."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from msgspec import Struct

from ledger.checks.context import CheckContext
from ledger.checks.figures.day import DayFigures
from ledger.checks.figures.energy import MILLIONTHS_PER_KWH
from ledger.checks.figures.period import PeriodFigures
from ledger.checks.figures.tables import exact_sum, on_any_day, true_indexes
from ledger.checks.findings import DraftFinding
from ledger.checks.formatting import format_dates
from ledger.diagnostics import Diagnostic, plural
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS, Interval
from ledger.rules.money import Money
from ledger.settlement.trading.problems import format_names


class Gap(Struct, frozen=True):
    """A range of intervals in which a resource has no reading.

    Attributes:
        intervals: How many are missing. That is fewer than the range has, if the resource's rows
            come only every hour or quarter hour.
        has: Whether there is a schedule for those intervals.
    """

    resource: str
    first_interval: Interval
    last_interval: Interval
    intervals: int
    has: Literal["nothing", "schedule"]


def check_data_is_complete(context: CheckContext, figures: PeriodFigures) -> Iterator[DraftFinding]:
    """Verify that every resource in service has all its readings, and that no flow is missing.

    `allow_gaps` lets a run go ahead without them, but somebody should see how much is missing.
    """
    missing = _count_missing_intervals(figures)
    if missing.any():
        names = figures.resources.names_where(missing)
        dates = figures.dates_where(missing > 0)
        intervals = exact_sum(missing)
        diagnostic = Diagnostic(
            "missing_readings",
            f"readings of {format_names(names)} are missing {format_dates(dates)}",
            f"There is no reading for {plural(intervals, 'interval')} in all.",
            f"send the readings; `wesm-ledger check {context.period}` lists every gap",
            {"intervals": intervals},
        )
        yield DraftFinding(diagnostic, names, dates, _estimate_value(context, figures, missing))
    if context.surplus:
        for gap in context.surplus.gaps:
            if gap.code == "missing_flow":
                yield DraftFinding(gap)


def _count_missing_intervals(figures: PeriodFigures) -> Ints:
    """Count the intervals that lack a reading, by day and resource."""
    counts = np.zeros_like(figures.resources.reported)
    for index, day in enumerate(figures.days):
        if day.missing is not None:
            counts[index] = day.missing.sum(axis=0)
    if not counts.any():
        return counts
    return np.where(_find_expected_resources(figures), counts, 0)


def _find_expected_resources(figures: PeriodFigures) -> Mask:
    """Mark the resources that should have readings in this period.

    One that is known only from the operator's files is expected only if it appears in the period.
    """
    appears = on_any_day(figures.resources.reported)
    for day in figures.days:
        if day.scheduled is not None:
            appears = appears | day.scheduled.any(axis=0)
    registry = figures.registry
    is_registered = ~np.isin(registry.resources, list(registry.provisional))
    return appears | is_registered


def _estimate_value(context: CheckContext, figures: PeriodFigures, missing: Ints) -> Money:
    """Value the missing intervals, counted by day and resource, at each resource's usual energy.

    The usual energy is the resource's mean in this period. If it has no whole day here, the mean
    of its latest weeks with readings is used.
    """
    resources = figures.resources
    energy = (resources.injection + resources.withdrawal).sum(axis=0)
    per_interval = energy // np.maximum(resources.reported.sum(axis=0), 1)

    past = context.loads[-1]
    past_kwh_per_day = past.recent_injection + past.recent_withdrawal
    past_per_interval = past_kwh_per_day * MILLIONTHS_PER_KWH * figures.step // SLOTS
    uses_past = past.has_past & ~on_any_day(resources.comparable)
    per_interval = np.where(uses_past, past_per_interval, per_interval)

    # Where rows cover a longer time than they say, no energy is missing between them.
    has_long_rows = np.array([day.reading_minutes > 0 for day in figures.days])
    return figures.value_of_table(np.where(has_long_rows, 0, missing * per_interval))


def list_gaps(figures: PeriodFigures) -> list[Gap]:
    """Return every range of missing readings, in order of resource and time."""
    columns = true_indexes(on_any_day(_count_missing_intervals(figures)))
    if not columns:
        return []
    daily_masks = [_mask_gaps(day, figures.step, columns) for day in figures.days]
    # Rearrange to one row for each resource, with all the period's intervals in it.
    missing, scheduled, long_rows = np.concatenate(daily_masks, axis=1).transpose(0, 2, 1).copy()
    gaps: list[Gap] = []
    for index, column in enumerate(columns):
        resource = figures.registry.resources[column]
        has_nothing = missing[index] & ~scheduled[index]
        # A long row does not end a gap, or there would be one gap for each hour.
        joined = has_nothing | (long_rows[index] & ~scheduled[index])
        gaps += _make_gaps(figures, resource, "nothing", joined, has_nothing)
        gaps += _make_gaps(figures, resource, "schedule", scheduled[index], scheduled[index])
    return sorted(gaps, key=lambda gap: (gap.resource, gap.first_interval))


def _mask_gaps(day: DayFigures, step: int, columns: list[int]) -> Mask:
    """Return three masks by interval and chosen resource, stacked in one array.

    They mark where a reading is missing, where a schedule stands in, and where rows seem long.
    """
    masks = np.zeros((3, SLOTS // step, len(columns)), bool)
    missing, scheduled, long_rows = masks
    if day.missing is not None:
        missing[:] = day.missing[:, columns]
        long_rows[:] = day.reading_minutes[columns] > 0
    if day.scheduled is not None:
        scheduled[:] = day.scheduled[:, columns]
    return masks


def _make_gaps(
    figures: PeriodFigures,
    resource: str,
    has: Literal["nothing", "schedule"],
    in_gap: Mask,
    is_missing: Mask,
) -> Iterator[Gap]:
    """Yield a gap for each unbroken range of `in_gap` that has a missing interval.

    Both masks have an item for each interval of the period.
    """
    step = figures.step
    first_of_period = Interval.at(figures.dates[0], step - 1)
    # The places where the mask changes are the ranges' starts and stops, alternately.
    edges = true_indexes(np.diff(in_gap, prepend=False, append=False))
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        if intervals := int(np.count_nonzero(is_missing[start:stop])):
            first = Interval(first_of_period + start * step)
            last = Interval(first_of_period + (stop - 1) * step)
            yield Gap(resource, first, last, intervals, has)
