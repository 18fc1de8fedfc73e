"""The profile of an earlier period: as its latest run recorded it, or else from its data."""

from functools import partial

from ledger.checks.figures.day import measure_day
from ledger.checks.figures.history import dates_with_energy
from ledger.checks.figures.period import PeriodFigures, make_profile
from ledger.checks.records import reviews_of
from ledger.domain.review import PeriodProfile
from ledger.errors import Held
from ledger.messages.facts import SurplusComputed
from ledger.rules.money import Quantity
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import Surplus

# A period that was never settled is represented by its last week, which is quicker to read.
_DAYS_READ_IF_UNSETTLED = 7


def find_profile(market: Market, books: Books, period: str) -> PeriodProfile | None:
    """Return what is known of a period, or None if it has no upstream surplus and no readings."""
    state = books.period(period)
    if state.final and (recorded := _find_recorded_profile(market.facts, period)):
        return recorded
    last_run = state.adjustments[-1] if state.adjustments else state.final
    upstream = market.facts.one(SurplusComputed, period)
    if upstream and not (last_run and last_run.source == "intervals"):
        fact = upstream.fact
        surplus = Surplus("upstream", fact.amount, fact.lrcc, fact.energy_mwh)
        return make_profile(period, None, surplus)

    allow_gaps = bool(last_run and last_run.run.allow_gaps)
    figures = _read_figures(market, period, allow_gaps, is_settled=bool(last_run))
    if figures is None:
        return None
    if last_run is None:
        return make_profile(period, figures, None)
    withdrawn = figures.sum_by_owner(figures.resources.withdrawal)
    withdrawal = {owner: Quantity(mwh) for owner, mwh in withdrawn.items() if mwh}
    surplus = Surplus(last_run.source, books.pool.surplus[period], last_run.lrcc, withdrawal)
    return make_profile(period, figures, surplus)


def _find_recorded_profile(facts: Facts, period: str) -> PeriodProfile | None:
    """Return the profile of the period's latest posted run. Release 0.1.0 recorded none.

    A profile is the summary figures that a review stores for later comparison. Reviews are read
    newest first.
    """
    for review in reviews_of(facts.log, period, facts.known.position):
        is_posted = not review.held and review.run != "preliminary"
        if is_posted and review.profile.surplus is not None:
            return review.profile
    return None


def _read_figures(
    market: Market, period: str, allow_gaps: bool, is_settled: bool
) -> PeriodFigures | None:
    """Read a period's interval data. Return None if it has none, or its facts conflict."""
    dates = dates_with_energy(market.facts, period, allow_gaps)
    if not dates:
        return None
    if not is_settled:
        dates = dates[-_DAYS_READ_IF_UNSETTLED:]
    try:
        settings = market.facts.settings(period)
        measure = partial(measure_day, price_tolerance=settings.price_parts_tolerance.units)
        days = market.map_days(period, allow_gaps, measure, dates)
    except Held:
        return None
    return PeriodFigures(market.registry, days, settings.step)
