"""Checks of the few figures that move the whole pool."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from fractions import Fraction
from statistics import median_low

from ledger.checks.case import Case, Doubt
from ledger.checks.observing import OFFER_CAP
from ledger.checks.wording import figure, millionths, times
from ledger.errors import Held
from ledger.messages.facts import PoolOpened
from ledger.rules import retention
from ledger.rules.calendar import last_day, trading_dates
from ledger.rules.money import ZERO, Money, Quantity, pesos

_RECENT = timedelta(100)  # an older rate says little about today's
_LEAST_REAL_LRCC = 10_000  # pesos in all; less than this is a set of weights
_ORDER = 50  # times
_UPSTREAM = (
    "check its unit, sign and period; send it again with a higher revision (wesm.surplus.computed)"
)


def tbill_rate_is_plausible(case: Case) -> Iterator[Doubt]:
    limits = case.limits
    least, most = limits.least_tbill_percent.exact, limits.most_tbill_percent.exact
    try:
        recorded = case.facts.tbill(last_day(case.period))
    except Held:  # the run says so, if it needs one
        return
    rate, usual, why = recorded.fact, (least + most) / 2, ""
    with suppress(Held):
        before = case.facts.tbill(rate.effective - timedelta(1)).fact
        if least <= before.percent.exact <= most and rate.effective - before.effective <= _RECENT:
            usual = before.percent.exact
            if abs(rate.percent.exact - usual) > limits.tbill_change_percent.exact:
                why = f"and that of {before.effective} was {figure(usual, 3)} %"
    if not least <= rate.percent.exact <= most:
        why = f"where {figure(least, 2)} to {figure(most, 2)} % is plausible"
    if why:
        opening = max(ZERO, case.statement.pool.opening) if case.statement else ZERO
        error = (
            abs(rate.percent.exact - usual)
            / 100
            * len(trading_dates(case.period))
            / limits.day_count
        )
        yield Doubt(
            f"the T-bill rate of {rate.effective} is {figure(rate.percent.exact, 3)} %, {why}",
            "give it in percent a year, such as 5.25, with a higher revision (wesm.tbill.published)",
            dates=[rate.effective],
            pesos=Money.rounded(opening.exact * error),
            behind=[recorded.receipt],
        )


def opening_is_plausible(case: Case) -> Iterator[Doubt]:
    """The pool keeps a tenth of a mean surplus, and is negative only after a deficit."""
    recorded = case.facts.one(PoolOpened)
    if not recorded or recorded.fact.period != case.period:
        return
    balance, past = recorded.fact.balance, list((recorded.fact.past_surplus or {}).values())
    factor, most = case.limits.surplus_change_factor.exact, case.limits.most_surplus.exact
    size = abs(balance.exact)
    largest = max((abs(amount.exact) for amount in past), default=Fraction(0))
    # A surplus can be near zero by chance, and the charges behind it cannot.
    own = max(
        abs((case.profile.surplus or ZERO).exact), Money.total(case.profile.lrcc.values()).exact
    )
    why = ""
    if size > most or largest > most:
        why = f"and neither that nor a past surplus should be above {figure(most)}"
    elif largest and size > factor * max(largest, own):
        why = f"{figure(size / max(largest, own))} times the largest surplus known"
    elif own and not largest and size > factor**2 * own:  # one period is a rougher guide
        why = f"{figure(size / own)} times the period's surplus or LRCC"
    elif balance < ZERO and min(past, default=ZERO) >= ZERO:
        why = "and no past surplus is a deficit"
    if why:
        yield Doubt(
            f"the pool's opening balance for {case.period} is PHP {balance:,}, {why}",
            f"correct it with `wesm-ledger open-pool {case.period} --balance PESOS --revision"
            f" {recorded.fact.revision + 1}`",
            dates=trading_dates(case.period)[:1],
            pesos=Money(abs(balance.units)),
            behind=[recorded.receipt],
        )


def upstream_surplus_is_plausible(case: Case) -> Iterator[Doubt]:
    if not (surplus := case.surplus) or not surplus.receipt or not surplus.amount:
        return
    opened = case.facts.one(PoolOpened)
    known = {**((opened and opened.fact.past_surplus) or {}), **case.books.pool.surplus}
    if case.previous and case.previous.surplus is not None:
        known[case.previous.period] = case.previous.surplus
    past = [
        known[period].units
        for period in retention.preceding_periods(case.period)
        if known.get(period)
    ]
    if abs(surplus.amount.exact) > case.limits.most_surplus.exact:
        why = f"and over {figure(case.limits.most_surplus.exact)} is implausible"
    elif past:
        why = _unlike_the_past(surplus.amount.units, past, case.limits.surplus_change_factor.exact)
    else:
        why = _unlike_its_parts(
            surplus.amount, Money.total(surplus.lrcc.values()), _energy(surplus.withdrawal)
        )
    if why:
        yield Doubt(
            f"the upstream surplus of {case.period} is PHP {surplus.amount:,}, {why}",
            _UPSTREAM,
            dates=case.dates,
            pesos=Money(abs(surplus.amount.units - median_low(past or [0]))),
            behind=[surplus.receipt],
        )


def _unlike_the_past(amount: int, past: list[int], factor: Fraction) -> str:
    sizes, size = [abs(each) for each in past], abs(amount)
    usual = median_low(sizes)
    # A small deficit is ordinary, and may be as near zero as it likes.
    too_small = amount > 0 and size < min(usual / factor, Fraction(min(sizes), 2))
    if too_small or size > max(factor * usual, Fraction(2 * max(sizes))):
        return f"{times(size, usual)} the usual {Money(usual):,}"
    if amount < 0 < min(past) and 2 * size > usual:
        return f"a deficit about as large as the usual surplus of {Money(usual):,}"
    return ""


def _unlike_its_parts(amount: Money, lrcc: Money, energy: int) -> str:
    """The surplus arises from the loss and congestion charges, so it is of their order."""
    size = abs(amount.units)
    if (
        lrcc.exact >= _LEAST_REAL_LRCC
        and not Fraction(1, _ORDER) <= Fraction(size, lrcc.units) <= _ORDER
    ):
        return f"{times(size, lrcc.units)} all the LRCC"
    if energy and size > pesos(OFFER_CAP * energy).units:
        return f"more than all its {millionths(energy)} MWh could have cost"
    return ""


def _energy(withdrawal: dict[str, Quantity] | None) -> int:
    return Quantity.total((withdrawal or {}).values()).units


def upstream_energy_is_plausible(case: Case) -> Iterator[Doubt]:
    """It decides who pays a claim in installments."""
    if case.surplus and case.surplus.receipt and case.previous:
        now, before = _energy(case.profile.withdrawal), _energy(case.previous.withdrawal)
        factor = case.limits.market_change_factor.exact
        if now and before and not before / factor <= now <= before * factor:
            yield Doubt(
                f"the upstream energy of {case.period} is {millionths(now)} MWh, {times(now, before)} that of"
                f" {case.previous.period}",
                _UPSTREAM,
                dates=case.dates,
                behind=[case.surplus.receipt],
            )


def period_is_not_empty(case: Case) -> Iterator[Doubt]:
    if figures := case.figures:
        scheduled = any(day.scheduled is not None and day.scheduled.any() for day in figures.days)
        empty = not (
            any(figures.injection)
            or any(figures.withdrawal)
            or (scheduled and not case.run.allow_gaps)
        )
    else:
        empty = (
            case.surplus is not None
            and not case.surplus.amount
            and not any(case.surplus.lrcc.values())
        )
    if empty:
        yield Doubt(
            f"{case.period} is empty: it has no energy and no surplus",
            "check the period, and send its readings or its upstream surplus",
            dates=case.dates,
            pesos=Money(abs((case.previous.surplus or ZERO).units)) if case.previous else None,
            behind=[case.surplus.receipt] if case.surplus and case.surplus.receipt else [],
        )
