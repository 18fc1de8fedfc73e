"""Checks that the market and its resources have a plausible size, which finds a wrong unit."""

from collections.abc import Iterator, Mapping
from statistics import median_low

import numpy as np

from ledger.checks.context import CheckContext
from ledger.checks.figures.period import PeriodFigures
from ledger.checks.figures.tables import exact_sum
from ledger.checks.findings import REVISE_ROWS, DraftFinding, SourceRows
from ledger.checks.formatting import format_dates, format_megawatts, format_millionths, format_ratio
from ledger.diagnostics import Diagnostic, Value
from ledger.rules.calendar import SLOTS_PER_HOUR
from ledger.rules.money import Money
from ledger.settlement.trading.problems import format_names

_CHECK_THE_UNIT = f"readings must be in MWh for each interval, not in kWh or MW; {REVISE_ROWS}"


def check_market_size(context: CheckContext, figures: PeriodFigures) -> Iterator[DraftFinding]:
    """Verify that each day's demand is within the limits, and near the market's usual demand.

    A whole market in the wrong unit still balances, so no other check would find it.
    """
    demand = _measure_demand(figures)
    lowest = context.limits.least_demand_mw.units
    highest = context.limits.most_demand_mw.units
    usual, compared_with = _find_usual_demand(context, figures, demand)
    factor = context.limits.market_change_factor.exact
    implausible = [day for day in demand if not lowest <= SLOTS_PER_HOUR * demand[day] <= highest]
    changed = [
        day
        for day in figures.comparable_days
        if usual and day in demand and not usual / factor <= demand[day] <= usual * factor
    ]
    days = implausible or changed
    if not days:
        return
    level = median_low(demand[day] for day in days)
    dates = figures.dates_of(days)
    values: dict[str, Value] = {}
    if changed:
        code = "market_size_changed"
        detail = f"That is {format_ratio(level, usual)} the usual demand in {compared_with}."
        values["compared_with"] = compared_with
    else:
        code = "market_size_implausible"
        detail = f"{format_millionths(lowest)} to {format_millionths(highest)} MW is plausible."
    message = f"the whole market averages {format_megawatts(level)} {format_dates(dates)}"
    yield DraftFinding(
        Diagnostic(code, message, detail, _CHECK_THE_UNIT, values),
        dates=dates,
        pesos=Money.total(figures.value_on_day(day, figures.balances[day].demand) for day in days),
        sources=SourceRows(),
    )


def _measure_demand(figures: PeriodFigures) -> dict[int, int]:
    """Return the market's mean energy in five minutes, for each day that has any.

    It is the smaller of injection and withdrawal, since one wrong meter inflates only one of them.
    """
    resources = figures.resources
    injection = resources.five_minute_mean(resources.injection)
    withdrawal = resources.five_minute_mean(resources.withdrawal)
    demand = {}
    for day in range(len(figures.days)):
        if level := min(exact_sum(injection[day]), exact_sum(withdrawal[day])):
            demand[day] = level
    return demand


def _find_usual_demand(
    context: CheckContext, figures: PeriodFigures, demand_by_day: Mapping[int, int]
) -> tuple[int, str]:
    """Return the market's usual energy in five minutes, and the period that it is taken from.

    That is the mean of the previous period if it is known, or else the median day of this one.
    """
    if context.previous and context.previous.resources:
        levels = context.previous.resources.values()
        injection = sum(level.injection for level in levels)
        withdrawal = sum(level.withdrawal for level in levels)
        return min(injection, withdrawal), context.previous.period
    comparable = [demand_by_day[day] for day in figures.comparable_days if day in demand_by_day]
    return median_low(comparable or [0]), context.period


def check_resource_sizes(context: CheckContext, figures: PeriodFigures) -> Iterator[DraftFinding]:
    """Verify that no resource's mean power on a day exceeds that of the largest real ones.

    A reading in kWh that is taken for MWh is a thousand times too large.
    """
    resources = figures.resources
    highest = context.limits.most_resource_mw.units
    energy = np.maximum(resources.injection, resources.withdrawal)
    level = resources.five_minute_mean(energy)
    too_large = level > highest // SLOTS_PER_HOUR
    names = resources.names_where(too_large)
    if not names:
        return
    dates = figures.dates_where(too_large)
    diagnostic = Diagnostic(
        "resource_too_large",
        f"the readings of {format_names(names)} are implausibly large {format_dates(dates)}",
        f"A day's mean reaches {format_megawatts(int(level.max()))}, and the limit for one"
        f" resource is {format_millionths(highest)} MW.",
        _CHECK_THE_UNIT,
    )
    pesos = figures.value_of_table(np.where(too_large, energy, 0))
    yield DraftFinding(diagnostic, names, dates, pesos, SourceRows(ids=names))
