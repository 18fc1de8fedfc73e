"""Queries that read a period's current data: meter coverage, daily totals and the checks.

Each of them reads the whole period, so the latest results are cached until the log grows.
"""

from collections.abc import Callable
from datetime import date
from typing import Literal

from msgspec import Struct

from ledger.checks import report
from ledger.checks.coverage import MeterCoverage, Reported, measure_coverage
from ledger.clock import manila_today
from ledger.diagnostics import Diagnostic
from ledger.domain.review import DayTotals
from ledger.messages.rows import METER_DATA, READINGS, SCHEDULES
from ledger.reports.gaps import MissingRange as MissingRange
from ledger.reports.gaps import list_missing_ranges
from ledger.rules.calendar import MANILA, SLOTS, Interval, period_of, shift, trading_dates
from ledger.rules.money import Quantity
from ledger.service.views.cache import calculate_once
from ledger.service.views.paging import Page, PageRequest
from ledger.service.views.view import LedgerView, NotFound
from ledger.settlement.facts.registration_periods import in_force
from ledger.settlement.trading.market import Market
from ledger.store.blocks import row_stream

RowKind = Literal["meter", "resource"]

_ENERGY_KINDS = (READINGS, METER_DATA, SCHEDULES)


class CoverageRow(Struct, kw_only=True):
    """How much one meter or resource has reported. All counts are of five-minute intervals.

    Attributes:
        reported: The intervals with data, for each trading date.
        expected: The intervals in which it was in service, for each trading date.
        unfilled: The intervals with neither data nor an estimate, for each trading date.
        missing: The expected intervals without data, on the dates that are already due.
        estimated: For each source of estimates, the intervals that have one on each trading date.
            A sender's estimates count as reported. A run's estimates stand in for missing data.
        estimated_mwh: For each source of estimates, the period's absolute energy.
    """

    kind: RowKind
    name: str
    resource: str
    reported: list[int]
    expected: list[int]
    unfilled: list[int]
    missing: int
    estimated: dict[str, list[int]]
    estimated_mwh: dict[str, Quantity]


class MeteringView(Struct, kw_only=True):
    """A period's meter coverage and daily totals, by current data.

    Attributes:
        through: The last date that should have been reported by now.
        days: The whole market's totals. A schedule stands in for a missing reading.
        incomplete: The number of rows that miss any interval.
        with_estimates: The number of rows that have any estimate.
        rows: Those that miss the most intervals come first, and then those that have estimates.
    """

    period: str
    dates: list[date]
    through: date | None
    days: list[DayTotals]
    incomplete: int
    with_estimates: int
    rows: Page[CoverageRow]


def has_readings(view: LedgerView, period: str) -> bool:
    """Return whether any reading, meter data or schedule falls in a period."""
    days = trading_dates(period)
    return any(
        view.log.any_stream_from(
            row_stream(kind, days[0]), row_stream(kind, days[-1]), view.position
        )
        for kind in _ENERGY_KINDS
    )


def list_open_periods_with_readings(view: LedgerView) -> list[str]:
    """Return the periods after the latest final one that have any energy data, in order."""
    latest_final = view.books.pool.closed
    first_day = trading_dates(shift(latest_final, 1))[0] if latest_final else date.min
    periods = set()
    for kind in _ENERGY_KINDS:
        streams = view.log.streams_from(row_stream(kind, first_day), row_stream(kind, date.max))
        for stream in streams:
            # The name of a stream of rows ends in its trading date.
            periods.add(period_of(date.fromisoformat(stream.rpartition("/")[2])))
    # The streams may have begun after the view's position.
    return sorted(period for period in periods if has_readings(view, period))


def count_resources_and_meters(view: LedgerView) -> int:
    """Return the size of the market, which determines how long it takes to read a period."""
    return len(view.registry.resources) + len(view.registry.meters.registration_periods)


def get_metering(
    view: LedgerView,
    period: str,
    paging: PageRequest,
    *,
    search: str,
    include: Callable[[CoverageRow], bool],
) -> MeteringView:
    """Return a period's coverage, for the rows that contain `search` and that `include` accepts."""
    view.require_facts()
    if not has_readings(view, period):
        raise NotFound(
            Diagnostic(
                "no_readings", f"{period} has no readings", hint="the overview lists the periods"
            )
        )
    coverage = calculate_once(
        view.log, view.position, ("coverage", period), lambda: measure_coverage(view.facts, period)
    )
    days_due = _count_days_due(view, period, coverage)
    rows = [_build_row("meter", meter, days_due) for meter in coverage.meters]
    rows += [_build_row("resource", resource, days_due) for resource in coverage.resources]
    search = search.strip().casefold()
    rows = [row for row in rows if search in f"{row.name} {row.resource}".casefold()]
    rows = [row for row in rows if include(row)]
    rows.sort(
        key=lambda row: (
            -row.missing,
            not row.estimated,
            row.resource,
            row.kind == "meter",
            row.name,
        )
    )
    return MeteringView(
        period=period,
        dates=coverage.dates,
        through=coverage.dates[days_due - 1] if days_due else None,
        days=coverage.days,
        incomplete=sum(1 for row in rows if row.missing),
        with_estimates=sum(1 for row in rows if row.estimated),
        rows=paging.paginate(rows, view.position),
    )


def list_gaps(view: LedgerView, period: str, through: date | None) -> list[MissingRange]:
    """Return the ranges for which each meter or resource lacks data, up to a trading date."""
    view.require_facts()

    def find_ranges() -> list[MissingRange]:
        return list_missing_ranges(Market(view.facts), period, through)

    return calculate_once(view.log, view.position, ("gaps", period, through), find_ranges)


def check_period(view: LedgerView, period: str, *, allow_gaps: bool = False) -> report.CheckReport:
    """Report what a run of the period would find at the view's position. Nothing is posted."""
    view.require_facts()
    today = manila_today()

    def run_checks() -> report.CheckReport:
        return report.check(
            view.log, period, allow_gaps=allow_gaps, today=today, position=view.position
        )

    return calculate_once(view.log, view.position, ("check", period, allow_gaps, today), run_checks)


def _count_days_due(view: LedgerView, period: str, coverage: MeterCoverage) -> int:
    """Return how many of a period's dates should have been reported.

    A date is due once it is over, or once anyone has reported it or a later date.
    """
    if period in view.final_periods:
        return len(coverage.dates)
    if view.as_of:
        today = view.log.head(view.position).recorded.astimezone(MANILA).date()
    else:
        today = manila_today()
    days_due = sum(1 for day in coverage.dates if day < today)
    reporters = [*coverage.resources, *coverage.meters]
    for day_index in range(days_due, len(coverage.dates)):
        if any(reporter.reported[day_index] for reporter in reporters):
            days_due = day_index + 1
    return days_due


def _build_row(kind: RowKind, reporter: Reported, days_due: int) -> CoverageRow:
    """Return the row of a meter or resource, counting what it misses in the first `days_due`."""
    daily_counts = zip(reporter.reported[:days_due], reporter.expected[:days_due], strict=True)
    return CoverageRow(
        kind=kind,
        name=reporter.name,
        resource=reporter.resource,
        reported=reporter.reported,
        expected=reporter.expected,
        unfilled=reporter.unfilled,
        estimated=reporter.estimated,
        estimated_mwh=reporter.estimated_mwh,
        missing=sum(max(0, expected - reported) for reported, expected in daily_counts),
    )


def find_owners(view: LedgerView, row: CoverageRow, period: str) -> set[str]:
    """Return every participant that owned a row's meter or resource at any time in a period."""
    days = trading_dates(period)
    first_interval = int(Interval.at(days[0], 0))
    last_interval = int(Interval.at(days[-1], SLOTS - 1))
    resources = {row.resource}
    if row.kind == "meter":
        assignments = view.registry.meters.registration_periods[row.name]
        for *_, assignment in in_force(assignments, first_interval, last_interval):
            resources.add(assignment.resource)
    owners = set()
    for resource in resources:
        registrations = view.registry.registration_periods.get(resource, [])
        for *_, registration in in_force(registrations, first_interval, last_interval):
            owners.add(registration.participant)
    return owners
