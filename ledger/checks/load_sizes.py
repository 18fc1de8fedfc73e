"""Checks of each load's size against its own history, which a large market's balance hides."""

from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from itertools import combinations

import numpy as np

from ledger.checks.context import CheckContext
from ledger.checks.figures.energy import UNKNOWN
from ledger.checks.figures.loads import RECENT_DAYS, Loads
from ledger.checks.figures.tables import (
    column_medians,
    flagged_days_by_column,
    on_any_day,
    true_indexes,
)
from ledger.checks.findings import REVISE_ROWS, DraftFinding, SourceRows
from ledger.checks.formatting import (
    consecutive_runs,
    format_daily_energy,
    format_dates,
    format_ratio,
)
from ledger.checks.load_anomalies import Anomaly, AnomalyCode, find_anomalies, find_stoppages
from ledger.checks.load_series import MIN_LASTING_DAYS, LoadSeries
from ledger.diagnostics import Diagnostic
from ledger.rules.arrays import Mask
from ledger.rules.calendar import is_weekday
from ledger.rules.money import Money

_EXPLANATIONS: dict[AnomalyCode, str] = {
    "load_outside_range": "That is outside the range of its other days.",
    "load_stepped": "It changed overnight, by more than it has done before.",
    "load_collapsed": "It seldom falls that far for that long.",
    "load_spiked": "That is far outside the range of its other days.",
}
# Two changes of energy account for each other if they differ by less than a third.
_MATCH_TOLERANCE = Fraction(1, 3)
# An error smaller than this share of the market's demand cannot be seen in the market's losses.
_MIN_VISIBLE_SHARE = Fraction(1, 100)
# A market with more than this many loads that have never drawn keeps idle nodes as a rule.
_MAX_IDLE_LOADS = 2
# A load's day is unusual if it differs from the usual withdrawal by more than a tenth, and by more
# than five times the load's median deviation.
_TOLERANCE_DIVISOR = 10
_TOLERATED_DEVIATIONS = 5
# Swapped loads each come within a quarter of the other's size, and of the difference between them.
_SWAP_TOLERANCE = Fraction(1, 4)
# Swapped loads are both unusual on at least two thirds of the days on which either one is.
_MIN_SWAP_OVERLAP = Fraction(2, 3)


def check_load_sizes(context: CheckContext, loads: Loads) -> Iterator[DraftFinding]:
    """Verify that each load's daily withdrawal fits its own history, by the tests of size.

    A wrong unit or multiplier changes one load while the others stay as they were.
    """
    factor = context.limits.load_change_factor.exact
    for column in _find_changed_loads(loads, factor):
        for anomaly, days in _find_reportable_anomalies(context, loads, column):
            yield _describe_anomaly(loads, column, anomaly, days)


def _find_reportable_anomalies(
    context: CheckContext, loads: Loads, column: int
) -> Iterator[tuple[Anomaly, list[int]]]:
    """Yield each anomaly of a load's size, with the days to report, numbered within the period."""
    series = _make_series(loads, column)
    is_confirmed = partial(_shows_in_market_losses, loads, column)
    for anomaly in find_anomalies(series, context.limits.load_change_factor.exact, is_confirmed):
        days = [day - series.start for day in anomaly.days]
        days = _without_stoppages(context, loads, column, days)
        if days and not _moved_to_another_meter(loads, column, days):
            yield anomaly, days


def _find_changed_loads(loads: Loads, factor: Fraction) -> list[int]:
    """Return the columns of the loads that have a day at least `factor` from their usual day.

    No other load can fail a test of size, so this spares most loads the tests. A load that was idle
    throughout its history is left out too, since its first days of use have no size to keep.
    """
    daily = loads.daily
    was_idle = on_any_day(daily.zero[: daily.start]) & ~daily.has_history
    period = loads.adjusted[daily.start :]
    highest = period.max(axis=0).tolist()
    lowest = np.where(period == UNKNOWN, loads.usual, period).min(axis=0).tolist()
    usual = loads.usual.tolist()
    return [
        column
        for column in true_indexes(loads.is_load & (loads.usual > 0) & ~was_idle)
        if highest[column] >= usual[column] * factor or lowest[column] * factor <= usual[column]
    ]


def _make_series(loads: Loads, column: int) -> LoadSeries:
    """Extract one load's daily withdrawal, for its history and the period, as plain lists."""
    return LoadSeries(
        kwh=[None if kwh == UNKNOWN else kwh for kwh in loads.adjusted[:, column].tolist()],
        is_weekday=[is_weekday(day) for day in loads.daily.dates],
        start=loads.daily.start,
        usual=int(loads.usual[column]),
        has_history=bool(loads.daily.has_history[column]),
    )


def _shows_in_market_losses(loads: Loads, column: int, anomaly: Anomaly) -> bool:
    """Return whether the market's losses move by a load's anomaly: generation did not follow."""
    days = [day - loads.daily.start for day in anomaly.days]
    error = sum(loads.errors_by_day(column, days, anomaly.expected_kwh).values())
    balance = loads.figures.balance_over(days)
    missing_supply = balance.demand * loads.figures.usual_loss_percent / 100 - balance.losses
    is_visible = abs(error) > _MIN_VISIBLE_SHARE * balance.demand
    return is_visible and abs(missing_supply - error) < _MATCH_TOLERANCE * abs(error)


def _without_stoppages(
    context: CheckContext, loads: Loads, column: int, days: list[int]
) -> list[int]:
    """Return the days of an anomaly that are not part of a stoppage, which `meter_dead` reports.

    If only the part-days before and after the stoppage remain, no day is returned.
    """
    is_zero = loads.daily.zero[loads.daily.start :, column]
    zero_runs = consecutive_runs(day for day in days if is_zero[day])
    stopped = {day for run in zero_runs if len(run) >= context.limits.dead_days for day in run}
    remaining = [day for day in days if day not in stopped]
    return [] if stopped and len(remaining) < MIN_LASTING_DAYS else remaining


def _moved_to_another_meter(loads: Loads, column: int, days: list[int]) -> bool:
    """Return whether the other meters of the same resource make up for a meter's change."""

    def change_of(meter: int) -> int:
        return sum(loads.errors_by_day(meter, days, int(loads.usual[meter])).values())

    resource = loads.energy.resource[column]
    meters = [meter for meter, other in enumerate(loads.energy.resource) if other == resource]
    resource_change = sum(change_of(meter) for meter in meters)
    return abs(resource_change) < _MATCH_TOLERANCE * abs(change_of(column))


def _describe_anomaly(loads: Loads, column: int, anomaly: Anomaly, days: list[int]) -> DraftFinding:
    dates = loads.figures.dates_of(days)
    actual = loads.mean_withdrawal(column, days)
    expected = max(1, _mean_expected(loads, anomaly.expected_kwh, days))
    direction = "more" if actual > expected else "less"
    diagnostic = Diagnostic(
        anomaly.code,
        f"{loads.label(column)} withdraws far {direction} than usual {format_dates(dates)}",
        f"It withdraws {format_daily_energy(actual)}, {format_ratio(actual, expected)} the expected"
        f" {format_daily_energy(expected)}. {_EXPLANATIONS[anomaly.code]}",
        f"check the meter's unit and multiplier, and that it is counted once; {REVISE_ROWS}",
        {"daily_kwh": actual, "expected_daily_kwh": expected},
    )
    pesos = loads.value(column, loads.errors_by_day(column, days, anomaly.expected_kwh))
    sources = SourceRows(loads.energy.kind, [loads.names[column]])
    return DraftFinding(diagnostic, loads.subjects(column), dates, pesos, sources)


def _mean_expected(loads: Loads, adjusted_kwh: int, days: list[int]) -> int:
    """Return the mean daily kWh on some days of a load that follows the market's ups and downs."""
    return sum(loads.with_market_swings(adjusted_kwh, day) for day in days) // len(days)


def check_loads_do_not_read_zero(context: CheckContext, loads: Loads) -> Iterator[DraftFinding]:
    """Verify that no load reads zero in every interval for days, unless it often does.

    A dead meter often sends zeros instead of nothing, so that no gap shows.
    """
    daily = loads.daily
    watched = loads.is_load | _find_silent_new_loads(loads)
    changed_loads = set(_find_changed_loads(loads, context.limits.load_change_factor.exact))
    for column in true_indexes(watched & on_any_day(daily.zero[daily.start :])):
        anomaly_days = []
        if column in changed_loads:
            for _, days in _find_reportable_anomalies(context, loads, column):
                anomaly_days += [day + daily.start for day in days]
        series = _make_series(loads, column)
        zero_days = true_indexes(daily.zero[:, column])
        for stoppage in find_stoppages(series, zero_days, context.limits.dead_days, anomaly_days):
            days = [day - daily.start for day in stoppage.days]
            if not _moved_to_another_meter(loads, column, days):
                yield _describe_stoppage(loads, column, days, stoppage.expected_kwh)


def _find_silent_new_loads(loads: Loads) -> Mask:
    """Mark the buyers' resources that are new in this period and have read only zero.

    None is marked in a market that has many such nodes, since there they are spare connections.
    """
    daily = loads.daily
    never_active = on_any_day(daily.zero) & ~on_any_day(daily.known & ~daily.zero)
    idle: Mask = loads.is_owned_by_buyer & never_active
    idle_resources = {loads.energy.resource[column] for column in true_indexes(idle)}
    if len(idle_resources) > _MAX_IDLE_LOADS:
        return np.zeros_like(idle)
    return idle & ~loads.has_past


def _describe_stoppage(
    loads: Loads, column: int, days: list[int], expected_kwh: int
) -> DraftFinding:
    dates = loads.figures.dates_of(days)
    expected = _mean_expected(loads, expected_kwh, days)
    detail = "It is new, and has not drawn any energy yet."
    if expected:
        detail = f"It would be expected to withdraw {format_daily_energy(expected)}."
    diagnostic = Diagnostic(
        "load_reads_zero",
        f"{loads.label(column)} reads zero {format_dates(dates)}",
        detail,
        f"if the meter was dead, {REVISE_ROWS}; if it is out of service, end its registration"
        " with `until`",
        {"expected_daily_kwh": expected},
    )
    pesos = loads.value(column, loads.errors_by_day(column, days, expected_kwh))
    sources = SourceRows(loads.energy.kind, [loads.names[column]])
    return DraftFinding(diagnostic, loads.subjects(column), dates, pesos, sources)


def check_loads_are_not_swapped(context: CheckContext, loads: Loads) -> Iterator[DraftFinding]:
    """Verify that no two loads in one region take each other's usual size on the same days.

    A swap leaves the balance intact, and bills each of the two owners for the other's energy.
    """
    unusual_days_by_region: dict[int, dict[int, set[int]]] = defaultdict(dict)
    for column, days in flagged_days_by_column(_find_unusual_days(loads)):
        if len(days) >= MIN_LASTING_DAYS:
            region = loads.figures.regions[loads.energy.resource[column]]
            unusual_days_by_region[region][column] = set(days)
    for unusual_days in unusual_days_by_region.values():
        for first, second in combinations(unusual_days, 2):
            days = sorted(unusual_days[first] & unusual_days[second])
            longest = max(len(unusual_days[first]), len(unusual_days[second]))
            coincide = len(days) >= MIN_LASTING_DAYS and len(days) >= _MIN_SWAP_OVERLAP * longest
            if coincide and _have_exchanged_sizes(loads, first, second, days):
                yield _describe_swap(loads, first, second, days)


def _find_unusual_days(loads: Loads) -> Mask:
    """Mark, by day of the period and load, where the withdrawal is far from the load's usual one.

    A load that was already unusual when the period began is left out.
    """
    daily = loads.daily
    without_market_swings = loads.adjusted
    deviation = np.abs(without_market_swings - loads.usual)
    median_deviation = column_medians(deviation, daily.reference_days(RECENT_DAYS))
    tolerance = np.maximum(
        loads.usual // _TOLERANCE_DIVISOR, _TOLERATED_DEVIATIONS * median_deviation
    )
    is_unusual = daily.drawing & (deviation > tolerance) & loads.is_load
    last_days_of_history = is_unusual[: daily.start][-MIN_LASTING_DAYS:]
    began_earlier = last_days_of_history.sum(axis=0) == MIN_LASTING_DAYS
    in_period: Mask = is_unusual[daily.start :] & ~began_earlier
    return in_period


def _have_exchanged_sizes(loads: Loads, first: int, second: int, days: list[int]) -> bool:
    """Return whether two loads each have the other's usual size on some days.

    Two meters of one resource do not count, since their exchange changes no amount.
    """
    if loads.energy.resource[first] == loads.energy.resource[second]:
        return False
    first_usual = _mean_expected(loads, int(loads.usual[first]), days)
    second_usual = _mean_expected(loads, int(loads.usual[second]), days)
    difference = abs(first_usual - second_usual)
    for column, others_usual in ((first, second_usual), (second, first_usual)):
        misfit = abs(loads.mean_withdrawal(column, days) - others_usual)
        if misfit >= _SWAP_TOLERANCE * min(others_usual, difference):
            return False
    return True


def _describe_swap(loads: Loads, first: int, second: int, days: list[int]) -> DraftFinding:
    """Build the finding that two loads seem to have each other's readings on some days.

    `first` and `second` are columns of `loads`, and `days` are indexes of the period's days.
    """
    dates = loads.figures.dates_of(days)
    sentences = []
    pesos = []
    for column in (first, second):
        usual_kwh = int(loads.usual[column])
        sentences.append(
            f"{loads.names[column]} withdraws"
            f" {format_daily_energy(loads.mean_withdrawal(column, days))}, and usually"
            f" {format_daily_energy(_mean_expected(loads, usual_kwh, days))}."
        )
        pesos.append(loads.value(column, loads.errors_by_day(column, days, usual_kwh)))
    diagnostic = Diagnostic(
        "loads_swapped",
        f"{loads.label(first)} and {loads.label(second)} seem swapped {format_dates(dates)}",
        " ".join(sentences),
        "check which meter belongs to which resource, and revise the registrations"
        f" (wesm.meter.registered) or {REVISE_ROWS}",
    )
    sources = SourceRows(loads.energy.kind, [loads.names[first], loads.names[second]])
    subjects = loads.subjects(first, second)
    return DraftFinding(diagnostic, subjects, dates, Money.total(pesos), sources)
