"""Missing readings, as ranges by resource."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from msgspec import Struct

from ledger.checks.case import Case, Doubt
from ledger.checks.figures import Figures, total
from ledger.checks.observing import ObservedDay
from ledger.checks.wording import on_dates
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS, Interval
from ledger.rules.money import Money
from ledger.settlement.trading.problems import format_names


class Gap(Struct, frozen=True):
    resource: str
    first_interval: Interval
    last_interval: Interval
    intervals: int  # fewer than the range has, where rows come only every hour or quarter
    has: Literal["nothing", "schedule"]


def _expected(figures: Figures) -> Mask:
    """A resource known only from the operator's files is in service in the periods in which it appears."""
    seen = np.asarray(figures.resources.reported.any(axis=0))
    for day in figures.days:
        if day.scheduled is not None:
            seen = seen | day.scheduled.any(axis=0)
    return seen | ~np.isin(figures.registry.resources, list(figures.registry.provisional))


def missing_counts(figures: Figures) -> Ints:
    """The intervals that lack a reading, by day and resource."""
    none = np.zeros(len(figures.registry.resources), np.int64)
    if all(day.missing is None for day in figures.days):
        return np.array([none] * len(figures.days))
    counts: Ints = np.array(
        [none if day.missing is None else day.missing.sum(axis=0) for day in figures.days]
    )
    return counts * _expected(figures)


def gaps_in(figures: Figures) -> list[Gap]:
    columns = np.flatnonzero(missing_counts(figures).any(axis=0))
    if not len(columns):
        return []
    missing, scheduled, long_rows = (
        np.concatenate(tables).T.copy()
        for tables in zip(*(_masks(d, figures.step, columns) for d in figures.days), strict=True)
    )
    start, gaps = Interval.at(figures.dates[0], figures.step - 1), []
    for n, column in enumerate(columns.tolist()):
        name, bare = figures.registry.resources[column], missing[n] & ~scheduled[n]
        for where, counted in (
            (bare | (long_rows[n] & ~scheduled[n]), bare),
            (scheduled[n], scheduled[n]),
        ):
            edges = np.flatnonzero(np.diff(where, prepend=False, append=False)).tolist()
            for first, stop in zip(edges[::2], edges[1::2], strict=True):
                if count := int(np.count_nonzero(counted[first:stop])):
                    ends = (Interval(start + row * figures.step) for row in (first, stop - 1))
                    gaps.append(
                        Gap(
                            name,
                            next(ends),
                            next(ends),
                            count,
                            "nothing" if counted is bare else "schedule",
                        )
                    )
    return sorted(gaps, key=lambda gap: (gap.resource, gap.first_interval))


def _masks(day: ObservedDay, step: int, columns: Ints) -> tuple[Mask, Mask, Mask]:
    none = np.zeros((SLOTS // step, len(columns)), bool)
    if day.missing is None:
        return none, none, none
    scheduled = none if day.scheduled is None else day.scheduled[:, columns]
    return day.missing[:, columns], scheduled, none | (day.reading_minutes[columns] > 0)


def readings_are_complete(case: Case, figures: Figures) -> Iterator[Doubt]:
    """Leave for gaps lets a run go ahead, but someone should see how much it covers."""
    counts, readings = missing_counts(figures), figures.resources
    if counts.any():
        rows = np.flatnonzero(counts.any(axis=1)).tolist()
        names = readings.named(counts)
        dates = [figures.dates[row] for row in rows]
        yield Doubt(
            f"there are gaps: no reading in {total(counts):,} intervals of {format_names(names)} {on_dates(dates)}",
            f"send the readings; `wesm-ledger check {case.period}` lists every gap",
            names,
            dates,
            _unbilled(figures, counts),
        )
    for note in case.surplus.notes if case.surplus else ():
        if note.startswith("gap: no flow"):
            yield Doubt(note, "send the flows (wesm.flows.recorded)")


def _unbilled(figures: Figures, counts: Ints) -> Money:
    """The missing intervals at each resource's mean energy, and at the mean price. A longer row leaves none out."""
    readings, counts = (
        figures.resources,
        counts * np.array([day.reading_minutes == 0 for day in figures.days]),
    )
    energy, reported = (
        (readings.injection + readings.withdrawal).sum(axis=0),
        readings.reported.sum(axis=0),
    )
    return figures.at_the_mean_price(total(energy // np.maximum(reported, 1) * counts.sum(axis=0)))
