"""The last period, for comparison: as its latest run recorded it, or else read again."""

from collections import Counter
from contextlib import suppress
from functools import partial

from ledger.checks.figures import Figures, profile_of
from ledger.checks.observing import observe
from ledger.checks.records import reviews_of
from ledger.domain.review import PeriodProfile
from ledger.errors import Held
from ledger.messages.facts import SurplusComputed
from ledger.messages.rows import METER_DATA, READINGS, SCHEDULES
from ledger.rules.calendar import trading_dates
from ledger.rules.money import Quantity
from ledger.settlement.books.books import Books
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import Surplus
from ledger.store.blocks import row_stream

_WEEK = 7  # days, which is all that is read of a period that was never settled


def profile_known(market: Market, books: Books, period: str) -> PeriodProfile | None:
    facts, state = market.facts, books.period(period)
    for review in reviews_of(facts.log, period, facts.known.position) if state.final else ():
        if not review.held and review.run != "preliminary" and review.profile.surplus is not None:
            return review.profile
    last = state.adjustments[-1] if state.adjustments else state.final
    upstream = facts.one(SurplusComputed, period)
    if upstream and not (last and last.source == "intervals"):
        fact = upstream.fact
        return profile_of(
            period, None, Surplus("upstream", fact.amount, fact.lrcc, fact.energy_mwh)
        )
    with suppress(Held):
        if figures := _read(market, period, bool(last and last.run.allow_gaps), whole=bool(last)):
            if last is None:
                return profile_of(period, figures, None)
            amount = books.pool.surplus[period]
            return profile_of(
                period, figures, Surplus(last.source, amount, last.lrcc, _withdrawal(figures))
            )
    return None


def _read(market: Market, period: str, allow_gaps: bool, whole: bool) -> Figures | None:
    facts, kinds = market.facts, (READINGS, METER_DATA, *[SCHEDULES] * allow_gaps)
    streams = {row_stream(kind, day): day for kind in kinds for day in trading_dates(period)}
    if not (
        dates := sorted(
            {streams[name] for name in facts.log.ends(list(streams), facts.known.position)}
        )
    ):
        return None
    settings = facts.settings(period)
    work = partial(observe, tolerance=settings.price_parts_tolerance.units)
    days = market.map_days(period, allow_gaps, work, dates if whole else dates[-_WEEK:])
    return Figures(market.registry, days, settings.step)


def _withdrawal(figures: Figures) -> dict[str, Quantity]:
    by_owner: Counter[str] = Counter()
    for owner, mwh in zip(
        figures.owners, figures.resources.withdrawal.sum(axis=0).tolist(), strict=True
    ):
        by_owner[owner or ""] += mwh
    return {owner: Quantity(mwh) for owner, mwh in by_owner.items() if owner and mwh}
