"""Checks of the prices' unit, and of their loss and congestion parts."""

from collections.abc import Iterator
from statistics import median_low

import numpy as np

from ledger.checks.context import CheckContext
from ledger.checks.figures.period import PeriodFigures
from ledger.checks.figures.tables import exact_sum
from ledger.checks.findings import REVISE_ROWS, DraftFinding, SourceRows
from ledger.checks.formatting import format_dates, format_millionths, format_ratio
from ledger.diagnostics import Diagnostic, plural
from ledger.domain.review import DayTotals
from ledger.messages.rows import PRICES
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import SLOTS
from ledger.rules.money import KWH_IN_MWH, Money, pesos
from ledger.settlement.trading.problems import format_names

_CHECK_THE_UNIT = f"prices must be in PHP/MWh, not in PHP/kWh or centavos; {REVISE_ROWS}"


def check_price_sizes(context: CheckContext, figures: PeriodFigures) -> Iterator[DraftFinding]:
    """Verify that no node's prices are as low as prices per kWh, or as high as centavos."""
    lowest = context.limits.least_price.units
    mean_size = np.array([day.prices.mean_size for day in figures.days])
    too_low = _find_low_prices(figures, mean_size < lowest)
    if too_low.any():
        mean = exact_sum(mean_size[too_low]) // int(too_low.sum())
        diagnostic = Diagnostic(
            "price_too_low",
            f"{_name_prices(figures, too_low)} are implausibly low",
            f"They average {format_millionths(mean, 2)} PHP/MWh, and the limit is"
            f" {format_millionths(lowest)}.",
            _CHECK_THE_UNIT,
        )
        error_if_per_kwh = (KWH_IN_MWH - 1) * figures.mean_price
        yield _draft_for_nodes(figures, diagnostic, too_low, error_if_per_kwh)

    highest = context.limits.most_price.units
    largest = np.array([day.prices.largest for day in figures.days])
    too_high = largest > highest
    if too_high.any():
        diagnostic = Diagnostic(
            "price_too_high",
            f"{_name_prices(figures, too_high)} are implausibly high",
            f"They reach {format_millionths(int(largest.max()))} PHP/MWh, and the limit is"
            f" {format_millionths(highest)}.",
            _CHECK_THE_UNIT,
        )
        yield _draft_for_nodes(figures, diagnostic, too_high, figures.mean_price)


def _find_low_prices(figures: PeriodFigures, is_below_limit: Mask) -> Mask:
    """Return, by day and node, the low mean prices that are suspicious.

    One node may be at zero for an hour, or be out of use. So a low price counts only if most nodes
    have one, or if the node has energy and is priced for at least half of the day.
    """
    is_priced = figures.priced > 0
    is_low = is_priced & is_below_limit
    most_nodes_are_low = 2 * is_low.sum(axis=1) > is_priced.sum(axis=1)
    is_priced_half_the_day = figures.priced * figures.step >= SLOTS // 2
    is_in_use = is_priced_half_the_day & (figures.resources.active > 0)
    suspicious: Mask = is_low & (most_nodes_are_low[:, None] | is_in_use)
    return suspicious


def check_price_level(context: CheckContext, figures: PeriodFigures) -> Iterator[DraftFinding]:
    """Verify that the price of the median day is of the same order as in the previous period.

    This finds a wrong unit that stays within the fixed limits. Price spikes do not move a median.
    """
    previous = context.previous
    if not previous:
        return
    price = _median_daily_price(figures.totals)
    previous_price = _median_daily_price(previous.days)
    if price <= 0 or previous_price <= 0:
        return
    factor = context.limits.price_change_factor.exact
    if previous_price / factor <= price <= previous_price * factor:
        return
    diagnostic = Diagnostic(
        "price_level_changed",
        f"prices are {format_ratio(price, previous_price)} those of {previous.period}",
        f"The median day's load-weighted price is {format_millionths(price, 2)} PHP/MWh, and it"
        f" was {format_millionths(previous_price, 2)}.",
        _CHECK_THE_UNIT,
        {"compared_with": previous.period},
    )
    yield DraftFinding(
        diagnostic,
        dates=[day.date for day in figures.totals if day.load_weighted_price],
        pesos=pesos(abs(price - previous_price) * figures.total_balance.demand),
        sources=SourceRows(PRICES),
    )


def _median_daily_price(days: list[DayTotals]) -> int:
    """Return the median of the days' load-weighted prices in millionths, or zero if none."""
    prices = [day.load_weighted_price.units for day in days if day.load_weighted_price]
    return median_low(prices or [0])


def check_prices_have_parts(
    context: CheckContext, figures: PeriodFigures
) -> Iterator[DraftFinding]:
    """Verify that each day has loss or congestion, by which the surplus is shared (NSS 5.1)."""
    dates = [day.date for day in figures.days if day.prices.lack_parts]
    if not dates:
        return
    surplus_of_those_days = None
    if context.surplus:
        priced_days = int(figures.priced.any(axis=1).sum())
        surplus_of_those_days = Money(abs(context.surplus.amount.units) * len(dates) // priced_days)
    diagnostic = Diagnostic(
        "price_parts_missing",
        f"no price has a loss or congestion part {format_dates(dates)}",
        "Purchases on those days earn no share of the rebates.",
        f"give `loss` and `congestion` with each price; {REVISE_ROWS}",
    )
    yield DraftFinding(
        diagnostic, dates=dates, pesos=surplus_of_those_days, sources=SourceRows(PRICES)
    )


def check_price_parts_fit(context: CheckContext, figures: PeriodFigures) -> Iterator[DraftFinding]:
    """Verify that the price less loss and congestion is the same at all nodes of a region.

    The market's pricing guarantees this for prices flagged OK, so a difference is a mistake.
    """
    misfits = np.array([day.prices.misfits for day in figures.days])
    if not misfits.any():
        return
    largest_misfit = np.array([day.prices.largest_misfit for day in figures.days])
    diagnostic = Diagnostic(
        "price_parts_misfit",
        f"{_name_prices(figures, misfits > 0)} do not fit their parts",
        f"In {plural(exact_sum(misfits), 'row')} flagged OK, the price less loss and congestion"
        " differs from that of the region's other nodes, by up to"
        f" {format_millionths(int(largest_misfit.max()), 2)} PHP/MWh.",
        "check the price, the signs and units of its parts, its flag and the resource's region;"
        f" {REVISE_ROWS}",
    )
    mean_error = largest_misfit * misfits // np.maximum(figures.priced, 1)
    yield _draft_for_nodes(figures, diagnostic, misfits > 0, mean_error)


def _name_prices(figures: PeriodFigures, flagged: Mask) -> str:
    """Write "the prices of NODES on DATES" for the true cells of a table by day and node."""
    names = format_names(figures.resources.names_where(flagged))
    return f"the prices of {names} {format_dates(figures.dates_where(flagged))}"


def _draft_for_nodes(
    figures: PeriodFigures, diagnostic: Diagnostic, flagged: Mask, price_error: Ints
) -> DraftFinding:
    """Draft a finding about the flagged days and nodes. At stake is their energy times the error.

    Both tables are by day and node. `price_error` is how far the day's mean price may be off.
    """
    resources = figures.resources
    names = resources.names_where(flagged)
    energy = (resources.injection + resources.withdrawal)[flagged].astype(object)
    at_stake = pesos(exact_sum(energy * np.abs(price_error[flagged])))
    dates = figures.dates_where(flagged)
    return DraftFinding(diagnostic, names, dates, at_stake, SourceRows(PRICES, names))
