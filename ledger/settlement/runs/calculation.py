"""The one calculation behind a preliminary run, a final run, a replay and an explanation. It writes nothing."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Literal

from msgspec.structs import replace

from ledger.domain.billing_period import Adjusted, Run
from ledger.domain.obligations import Deferral
from ledger.errors import Held
from ledger.messages.facts import DistributionDeferred, DistributionReleased, PoolOpened, TbillPublished
from ledger.messages.statement import REBATE_KINDS, TRADING_KINDS, Line, PoolMovement, Statement
from ledger.rules import retention
from ledger.rules.calendar import last_day, shift, trading_dates
from ledger.rules.money import ZERO, Money, Quantity
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.claims.installments import Billing, bill_claims
from ledger.settlement.facts.facts import Facts, RecordedFact
from ledger.settlement.passing_on.dues import Passing, pass_on, returned
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.problems import listed
from ledger.settlement.trading.surplus import Surplus, Watcher, from_intervals, has_readings, surplus_of


@dataclass(frozen=True)
class Calculation:
    """A statement with no seal yet, what a final run would record with it, and the workings."""

    statement: Statement
    surplus: Surplus
    past_surplus: dict[str, Money]
    tbill: RecordedFact[TbillPublished] | None
    adjustments: list[Adjusted]
    deferrals: list[Deferral]
    billing: Billing
    passing: Passing


@contextmanager
def _gathering(reasons: list[str]) -> Iterator[None]:
    """Go on after a hold, so that the run names all that it lacks at once."""
    try:
        yield
    except Held as held:
        reasons += held.reasons


def opening_of(facts: Facts) -> PoolOpened:
    if recorded := facts.one(PoolOpened):
        return facts.undisputed(recorded)
    raise Held(["the pool has not been opened; run `wesm-ledger open-pool`, or send wesm.pool.opened"])


def calculate(
    market: Market,
    books: Books,
    run: Run,
    kind: Literal["preliminary", "final"] = "final",
    watcher: Watcher | None = None,
) -> Calculation:
    """Raises Held if an input is missing."""
    facts, period, reasons = market.facts, run.period, list[str]()
    opening, tbill = books.pool.balance, None
    with _gathering(reasons):
        opened = opening_of(facts)
        opening = opened.balance if opening is None else opening
    if not reasons and period != (due := shift(books.pool.closed, 1) if books.pool.closed else opened.period):
        raise Held([f"{shift(period, -1)} has no final run yet; settle the periods in order, from {due}"])
    with _gathering(reasons):
        if opening and opening > ZERO:
            tbill = facts.tbill(last_day(period))
    with _gathering(reasons):
        surplus = surplus_of(market, period, run.allow_gaps, watcher=watcher)
    if reasons:
        raise Held(reasons)
    assert opening is not None

    known = {**(opened.past_surplus or {}), **books.pool.surplus}
    past = {earlier: known[earlier] for earlier in retention.preceding_periods(period) if earlier in known}
    pool = _pool_movement(facts, books, period, opening, surplus, past, tbill)
    adjustments = [
        a for old in books.pool.corrections for a in books.period(old).adjustments if a.bill_in == period
    ]
    amounts = Amounts(surplus.lines).plus(
        _rebates(pool.distributed, pool.interest, surplus.lrcc, period),
        *(Amounts.of(adjusted.differences) for adjusted in adjustments),
    )
    amounts, deferred, deferrals = _defer(facts, books, run, amounts)
    releasing = [deferral.period for deferral in deferrals if not deferral.lines]
    billing = bill_claims(market, books, run, cache(partial(_withdrawal, market, run, surplus)))
    passing = pass_on(facts, books, run, releasing)
    notes = [*surplus.notes, *billing.notes, *passing.notes]
    due_date = retention.operator_due_date(period)
    if own := [amount for key, amount in deferred.items() if key.for_period == period]:
        notes.append(
            f"rebates and interest of {Money.total(own)} are deferred by order, and are not in the lines"
        )
    elif run.requested > due_date and returned(amounts, period):
        notes.append(f"rebates were due on {due_date}; late interest follows (NSS 7.1)")
    statement = Statement(
        period=period,
        run=kind,
        date=run.issued,
        surplus=surplus.amount,
        pool=pool,
        lines=_billed(market, period, amounts.plus(billing.amounts, passing.amounts)),
        deferred=_billed(market, period, deferred),
        notes=notes,
    )
    return Calculation(statement, surplus, past, tbill, adjustments, deferrals, billing, passing)


def _pool_movement(
    facts: Facts,
    books: Books,
    period: str,
    opening: Money,
    surplus: Surplus,
    past: dict[str, Money],
    tbill: RecordedFact[TbillPublished] | None,
) -> PoolMovement:
    settings, corrections = facts.settings(period), Money.total(books.pool.corrections.values())
    target = retention.retention_target(past.values(), settings)
    earned = (
        retention.interest(opening, tbill.fact.percent, len(trading_dates(period)), settings)
        if tbill
        else ZERO
    )
    available = opening + surplus.amount + corrections
    closing, distributed = retention.retain(available, target, earned, any(surplus.lrcc.values()), settings)
    return PoolMovement(opening, corrections, target, distributed, earned, closing)


def _rebates(distributed: Money, interest: Money, lrcc: Mapping[str, Money], period: str) -> Amounts:
    """Both are shared by LRCC (NSS 5.1, 6.3)."""
    if not any(lrcc.values()):
        return Amounts()
    return Amounts.shared(distributed, lrcc, "rebate", period).plus(
        Amounts.shared(interest, lrcc, "interest", period)
    )


def _defer(facts: Facts, books: Books, run: Run, amounts: Amounts) -> tuple[Amounts, Amounts, list[Deferral]]:
    """Take out the rebates that an order holds back, and add those that have been released."""
    waiting, deferred, changes = books.obligations.deferred, Amounts(), []
    for period in sorted({*waiting, run.period}):
        order, release = facts.one(DistributionDeferred, period), facts.one(DistributionReleased, period)
        so_far = Amounts.of(waiting.get(period, ()))
        if order and not (release and facts.undisputed(release).date <= run.issued):
            more = {key: a for key, a in amounts.of_kinds(*REBATE_KINDS).items() if key.for_period == period}
            amounts, deferred = amounts.minus(more), deferred.plus(more)
            changes += [Deferral(period, so_far.plus(more).lines())] if more else []
        elif so_far:
            amounts = amounts.plus(so_far)
            # An adjustment may leave someone no line to be deducted, and its account must still be cleared.
            deferred = deferred.minus({key: a for key, a in so_far.items() if key not in amounts})
            changes.append(Deferral(period, []))
    return amounts, deferred, changes


def _withdrawal(market: Market, run: Run, surplus: Surplus) -> Mapping[str, Quantity] | None:
    """For rate impacts. Readings serve where the upstream surplus gives no energy."""
    if surplus.withdrawal is None and has_readings(market, run.period, run.allow_gaps):
        with suppress(Held):
            return from_intervals(market, run.period, run.allow_gaps).withdrawal
    return surplus.withdrawal


def _billed(market: Market, period: str, amounts: Amounts) -> list[Line]:
    members = market.members
    lines = [
        replace(
            line,
            billed_to=members.billed_to(line.participant, period),
            original_member=members.billed_to(line.participant, line.for_period)
            if line.kind == "installment"
            else None,
        )
        for line in amounts.lines()
    ]
    if unknown := {
        name for line in lines for name in (line.participant, line.billed_to) if name not in members
    }:
        raise Held([f"no registration for {listed(unknown)}; register each (wesm.participant.registered)"])
    return lines


def adjust(market: Market, books: Books, run: Run, watcher: Watcher | None = None) -> Adjusted:
    """Recompute a final period, and give the differences from what has been billed for it."""
    period, state = run.period, books.period(run.period)
    statement, earlier = books.statement(period), state.adjustments
    assert state.final and books.pool.closed
    source = earlier[-1].source if earlier else state.final.source
    surplus = surplus_of(market, period, run.allow_gaps, source, watcher)
    issued = Amounts.of(line for line in (*statement.lines, *statement.deferred) if line.for_period == period)
    billed = issued.plus(*(Amounts.of(adjusted.differences) for adjusted in earlier))
    differences = Amounts(surplus.lines).minus(billed.of_kinds(*TRADING_KINDS))
    if any(surplus.lrcc.values()):
        again = _rebates(
            issued.of_kinds("rebate").total, issued.of_kinds("interest").total, surplus.lrcc, period
        )
        differences = differences.plus(again.minus(billed.of_kinds(*REBATE_KINDS)))
    booked = earlier[-1].opening if earlier else statement.pool.opening
    opening = opening_of(market.facts).balance if period == books.periods[0] else booked
    correction = surplus.amount - books.pool.surplus[period] + opening - booked
    bill_in = shift(books.pool.closed, 1)
    lines = _billed(market, bill_in, differences)
    source = surplus.source if source == "none" else source
    return Adjusted(run, source, surplus.amount, surplus.lrcc, opening, correction, lines, bill_in)
