"""Checks of the few figures that move the whole pool: its rate, its opening and the surplus."""

from collections.abc import Iterator
from datetime import timedelta
from fractions import Fraction
from statistics import median_low

from ledger.checks.context import CheckContext
from ledger.checks.figures.prices import OFFER_CAP
from ledger.checks.findings import DraftFinding
from ledger.checks.formatting import format_millionths, format_number, format_ratio
from ledger.diagnostics import Diagnostic
from ledger.errors import Held
from ledger.messages.facts import PoolOpened, TbillPublished
from ledger.rules import retention
from ledger.rules.calendar import last_day, trading_dates
from ledger.rules.money import ZERO, Money, Quantity, pesos
from ledger.settlement.trading.surplus import Surplus

# A T-bill rate that is older than about a quarter says little about the next one.
_MAX_AGE_OF_COMPARABLE_RATE = timedelta(days=100)
# LRCC that comes to less than this is a set of weights, and not an amount in pesos.
_MIN_REAL_LRCC = Money.parse("10000")
# The surplus arises from the loss and congestion charges, so it is within this factor of the LRCC.
_MAX_SURPLUS_TO_LRCC = 50
# However wide the limits, a surplus is ordinary within this factor of the past year's extremes.
_PAST_EXTREMES_FACTOR = 2
_REVISE_UPSTREAM = (
    "check its unit, sign and period, and send it again with a higher revision"
    " (wesm.surplus.computed)"
)


def check_period_is_not_empty(context: CheckContext) -> Iterator[DraftFinding]:
    """Verify that the period has energy or a surplus. An empty one is usually the wrong period."""
    if not _is_empty(context):
        return
    diagnostic = Diagnostic(
        "period_empty",
        f"{context.period} has no energy and no surplus",
        hint="check that this is the right period, and send its readings or its upstream surplus",
    )
    previous_surplus = context.previous.surplus if context.previous else None
    yield DraftFinding(
        diagnostic,
        dates=context.dates,
        pesos=abs(previous_surplus or ZERO),
        sources=context.upstream_receipts,
    )


def _is_empty(context: CheckContext) -> bool:
    """Return whether the period has no energy, or an upstream surplus with only zeros.

    A period that has only schedules is not empty, since they would be used if gaps were allowed.
    """
    figures = context.figures
    if not figures:
        surplus = context.surplus
        return surplus is not None and not surplus.amount and not any(surplus.lrcc.values())
    if figures.total_balance.supply or figures.total_balance.demand:
        return False
    has_schedules = any(day.scheduled is not None and day.scheduled.any() for day in figures.days)
    return context.run.allow_gaps or not has_schedules


def check_tbill_rate(context: CheckContext) -> Iterator[DraftFinding]:
    """Verify that the period's T-bill rate is within the limits, and near the rate before it.

    This finds a fraction or basis points given for a percentage. At stake is the pool's interest.
    """
    try:
        recorded = context.facts.tbill(last_day(context.period))
    except Held:
        # If the run needs a rate, it is held with its own explanation.
        return
    limits = context.limits
    lowest = limits.least_tbill_percent.exact
    highest = limits.most_tbill_percent.exact
    rate = recorded.fact
    percent = rate.percent.exact
    earlier = _find_comparable_rate(context, rate)
    expected = earlier.percent.exact if earlier else (lowest + highest) / 2
    if not lowest <= percent <= highest:
        code = "tbill_rate_implausible"
        detail = f"{format_number(lowest, 2)} to {format_number(highest, 2)} % is plausible."
    elif earlier and abs(percent - expected) > limits.tbill_change_percent.exact:
        code = "tbill_rate_changed"
        detail = f"The rate of {earlier.effective} was {format_number(expected, 3)} %."
    else:
        return
    diagnostic = Diagnostic(
        code,
        f"the T-bill rate of {rate.effective} is {format_number(percent, 3)} %",
        detail,
        "give the rate in percent a year, such as 5.25, with a higher revision"
        " (wesm.tbill.published)",
    )
    opening = max(ZERO, context.statement.pool.opening) if context.statement else ZERO
    years = Fraction(len(trading_dates(context.period)), limits.day_count)
    interest_error = Money.rounded(opening.exact * abs(percent - expected) / 100 * years)
    yield DraftFinding(
        diagnostic, dates=[rate.effective], pesos=interest_error, sources=[recorded.receipt]
    )


def _find_comparable_rate(context: CheckContext, rate: TbillPublished) -> TbillPublished | None:
    """Return the T-bill rate before the given one, if it is recent and is itself plausible."""
    try:
        earlier = context.facts.tbill(rate.effective - timedelta(days=1)).fact
    except Held:
        return None
    limits = context.limits
    is_plausible = limits.least_tbill_percent <= earlier.percent <= limits.most_tbill_percent
    is_recent = rate.effective - earlier.effective <= _MAX_AGE_OF_COMPARABLE_RATE
    return earlier if is_plausible and is_recent else None


def check_opening_balance(context: CheckContext) -> Iterator[DraftFinding]:
    """Verify, in the pool's first period, that its opening balance fits the known surpluses.

    The pool keeps a tenth of a mean surplus (NSS 6.1), and is negative only after a deficit.
    """
    recorded = context.facts.one(PoolOpened)
    if not recorded or recorded.fact.period != context.period:
        return
    opened = recorded.fact
    objection = _object_to_opening(context, opened)
    if not objection:
        return
    diagnostic = Diagnostic(
        "opening_implausible",
        f"the pool's opening balance of PHP {opened.balance:,} is implausible",
        objection,
        f"correct it with `wesm-ledger open-pool {context.period} --balance PESOS"
        f" --revision {opened.revision + 1}`",
    )
    yield DraftFinding(
        diagnostic,
        dates=trading_dates(context.period)[:1],
        pesos=abs(opened.balance),
        sources=[recorded.receipt],
    )


def _object_to_opening(context: CheckContext, opened: PoolOpened) -> str | None:
    """Return a sentence that says why the opening balance is implausible, or None if it is not."""
    limits = context.limits
    factor = limits.surplus_change_factor.exact
    size = abs(opened.balance).exact
    past_surpluses = list((opened.past_surplus or {}).values())
    largest_past = max((abs(surplus) for surplus in past_surpluses), default=ZERO).exact
    # This period's surplus can be near zero by chance, but the charges behind it cannot.
    profile = context.profile
    this_period = max(abs(profile.surplus or ZERO), Money.total(profile.lrcc.values())).exact
    largest_known = max(largest_past, this_period)

    if max(size, largest_past) > limits.most_surplus.exact:
        limit = format_number(limits.most_surplus.exact)
        return f"Neither the balance nor a past surplus should be above PHP {limit}."
    if largest_past and size > factor * largest_known:
        return f"It is {format_number(size / largest_known)} times the largest surplus known."
    # A single period is a rougher guide, so the factor is applied twice.
    if this_period and not largest_past and size > factor**2 * this_period:
        return f"It is {format_number(size / this_period)} times the period's surplus or LRCC."
    if opened.balance < ZERO and all(surplus >= ZERO for surplus in past_surpluses):
        return "It is negative, but no past surplus is a deficit."
    return None


def check_upstream_surplus(context: CheckContext) -> Iterator[DraftFinding]:
    """Verify that a surplus from upstream is like the past year's, or else fits its own parts.

    Nothing else confirms that figure, and a wrong unit or sign would be paid out as rebates.
    """
    surplus = context.surplus
    if not surplus or not surplus.receipt or not surplus.amount:
        return
    limits = context.limits
    past = _list_past_surpluses(context)
    objection: str | None
    if abs(surplus.amount).exact > limits.most_surplus.exact:
        objection = f"The limit is PHP {format_number(limits.most_surplus.exact)}."
    elif past:
        objection = _compare_with_past(surplus.amount, past, limits.surplus_change_factor.exact)
    else:
        objection = _compare_with_parts(surplus)
    if not objection:
        return
    diagnostic = Diagnostic(
        "upstream_surplus_implausible",
        f"the upstream surplus of PHP {surplus.amount:,} for {context.period} is implausible",
        objection,
        _REVISE_UPSTREAM,
    )
    at_stake = abs(surplus.amount - Money(median_low([amount.units for amount in past] or [0])))
    yield DraftFinding(diagnostic, dates=context.dates, pesos=at_stake, sources=[surplus.receipt])


def _list_past_surpluses(context: CheckContext) -> list[Money]:
    """Return the surpluses of the twelve preceding periods that are known and not zero."""
    known: dict[str, Money] = {}
    if opened := context.facts.one(PoolOpened):
        known.update(opened.fact.past_surplus or {})
    known.update(context.books.pool.surplus)
    if context.previous and context.previous.surplus is not None:
        known[context.previous.period] = context.previous.surplus
    periods = retention.preceding_periods(context.period)
    return [known[period] for period in periods if known.get(period)]


def _compare_with_past(surplus: Money, past: list[Money], factor: Fraction) -> str | None:
    """Return a sentence that says how a surplus is unlike past ones, or None if it is like them."""
    size = abs(surplus.units)
    past_sizes = [abs(amount.units) for amount in past]
    usual = median_low(past_sizes)
    lowest = min(usual / factor, Fraction(min(past_sizes), _PAST_EXTREMES_FACTOR))
    highest = max(usual * factor, Fraction(max(past_sizes) * _PAST_EXTREMES_FACTOR))
    # A small deficit is ordinary, however near to zero it is.
    if size > highest or (surplus > ZERO and size < lowest):
        return f"It is {format_ratio(size, usual)} the usual PHP {Money(usual):,}."
    looks_reversed = surplus < ZERO < min(past) and 2 * size > usual
    if looks_reversed:
        return f"It is a deficit about as large as the usual surplus of PHP {Money(usual):,}."
    return None


def _compare_with_parts(surplus: Surplus) -> str | None:
    """Return a sentence that says how a surplus misfits its LRCC or energy, or None if it fits."""
    size = abs(surplus.amount)
    lrcc = Money.total(surplus.lrcc.values())
    if lrcc >= _MIN_REAL_LRCC:
        ratio = Fraction(size.units, lrcc.units)
        if not Fraction(1, _MAX_SURPLUS_TO_LRCC) <= ratio <= _MAX_SURPLUS_TO_LRCC:
            return f"It is {format_ratio(size.units, lrcc.units)} the sum of all LRCC."
    energy = Quantity.total((surplus.withdrawal or {}).values()).units
    if energy and size > pesos(OFFER_CAP * energy):
        return f"It is more than all its {format_millionths(energy)} MWh could have cost."
    return None


def check_upstream_energy(context: CheckContext) -> Iterator[DraftFinding]:
    """Verify that the energy sent with an upstream surplus is near the previous period's.

    That energy decides which customers pay a claim in installments (DC 10.4.3).
    """
    previous = context.previous
    if not previous or not context.upstream_receipts:
        return
    energy = Quantity.total(context.profile.withdrawal.values()).units
    previous_energy = Quantity.total(previous.withdrawal.values()).units
    if not energy or not previous_energy:
        return
    factor = context.limits.market_change_factor.exact
    if previous_energy / factor <= energy <= previous_energy * factor:
        return
    diagnostic = Diagnostic(
        "upstream_energy_changed",
        f"the upstream energy of {context.period} is {format_ratio(energy, previous_energy)} that"
        f" of {previous.period}",
        f"It is {format_millionths(energy)} MWh, and was {format_millionths(previous_energy)} MWh.",
        _REVISE_UPSTREAM,
    )
    yield DraftFinding(diagnostic, dates=context.dates, sources=context.upstream_receipts)
