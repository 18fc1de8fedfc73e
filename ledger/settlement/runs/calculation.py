"""The one calculation behind a preliminary run, a final run, a replay and an explanation. It writes nothing."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby
from typing import Literal

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import PeriodAdjusted, Run, SurplusOrigin
from ledger.domain.documents import Allocation
from ledger.domain.obligations import Deferral
from ledger.errors import Held
from ledger.messages.statement import Statement
from ledger.rules.calendar import shift
from ledger.rules.lateness import operator_due_date
from ledger.rules.money import ZERO, Money, Quantity
from ledger.settlement.allocation.issuing import allocate
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.claims.installments import ClaimBilling, bill_claims
from ledger.settlement.passing_on.deferral import DeferralResult, defer
from ledger.settlement.passing_on.dues import PassOnResult, pass_on
from ledger.settlement.passing_on.late_returns import returned
from ledger.settlement.runs.lines import billed_lines
from ledger.settlement.runs.pool import (
    interest_on,
    opening_of,
    past_surplus,
    pool_movement,
    rebates,
)
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import (
    Surplus,
    has_readings,
    surplus_from_intervals,
    surplus_of,
)

# Gives a period's surplus, from its leave for gaps and the source that is fixed for it.
SurplusOf = Callable[[Market, str, bool, SurplusOrigin], Surplus]


@dataclass(frozen=True)
class Calculation:
    """A statement with no seal yet, what a final run would record with it, and the workings."""

    run: Run
    statement: Statement
    surplus: Surplus
    past_surplus: dict[str, Money]
    earning: Money  # the balance that earned the pool's interest
    adjustments: list[PeriodAdjusted]
    deferrals: list[Deferral]
    billing: ClaimBilling
    passing: PassOnResult
    allocation: Allocation | None


@contextmanager
def gathering(reasons: list[Diagnostic], place: str = "") -> Iterator[None]:
    """Go on after a hold, so that the run names all that it lacks at once."""
    try:
        yield
    except Held as held:
        reasons += [reason.located(place) if place else reason for reason in held.diagnostics]


def calculate(
    market: Market,
    books: Books,
    run: Run,
    kind: Literal["preliminary", "final"] = "final",
    surplus_of: SurplusOf = surplus_of,
) -> Calculation:
    """Raises Held if an input is missing."""
    facts, period, reasons = market.facts, run.period, list[Diagnostic]()
    opening = books.pool.balance or ZERO
    with gathering(reasons):
        opened = opening_of(facts)
        opening = opening if books.pool.closed else opened.balance
    if not reasons and period != (
        due := shift(books.pool.closed, 1) if books.pool.closed else opened.period
    ):
        raise Held(
            [f"{shift(period, -1)} has no final run yet; settle the periods in order, from {due}"]
        )
    earning = opening if books.pool.restated is None else books.pool.restated
    with gathering(reasons):
        interest = interest_on(facts, period, earning)
    with gathering(reasons):
        surplus = surplus_of(market, period, run.allow_gaps, "none")
    if reasons:
        raise Held(reasons)

    past, corrections = (
        past_surplus(facts, period, books.pool.surplus),
        Money.total(books.pool.corrections.values()),
    )
    pool = pool_movement(
        facts,
        period,
        surplus,
        opening=opening,
        corrections=corrections,
        interest=interest,
        past=past,
    )
    adjustments = unbilled_adjustments(books)
    amounts = Amounts(surplus.lines).plus(
        rebates(pool.distributed, pool.interest, surplus.lrcc, period),
        *(Amounts.of(adjusted.differences) for adjusted in adjustments),
    )
    deferring = defer(facts, books, run, amounts)
    billing = bill_claims(market, books, run, cache(partial(_withdrawal, market, run, surplus)))
    passing = pass_on(facts, books, run, deferring.changes)

    billed_before = {line.participant for adjusted in adjustments for line in adjusted.differences}
    billed_before |= {key.participant for matter in passing.charges for key in matter.billed}
    address = partial(billed_lines, market, period, billed_before=billed_before)
    statement = Statement(
        period=period,
        run=kind,
        date=run.issued,
        surplus=surplus.amount,
        pool=pool,
        lines=address(deferring.billed.plus(billing.amounts, passing.amounts)),
        deferred=address(deferring.deferred),
        notes=[
            *surplus.notes,
            *billing.notes,
            *passing.notes,
            *_rebate_notes(run, deferring),
            *_restatement_notes(adjustments),
        ],
    )
    allocation = allocate(statement, facts, books, billing.started)
    return Calculation(
        run,
        statement,
        surplus,
        past,
        earning,
        adjustments,
        deferring.changes,
        billing,
        passing,
        allocation,
    )


def unbilled_adjustments(books: Books) -> list[PeriodAdjusted]:
    """What adjustment runs and restatements have left for the next final statement."""
    every = (
        adjusted for old in books.pool.corrections for adjusted in books.period(old).adjustments
    )
    return [adjusted for adjusted in every if adjusted.bill_in > (books.pool.closed or "")]


def _withdrawal(market: Market, run: Run, surplus: Surplus) -> Mapping[str, Quantity] | None:
    """For rate impacts. Readings serve where the upstream surplus gives no energy."""
    if surplus.withdrawal is None and has_readings(market, run.period, run.allow_gaps):
        with suppress(Held):
            return surplus_from_intervals(market, run.period, run.allow_gaps).withdrawal
    return surplus.withdrawal


def _rebate_notes(run: Run, deferring: DeferralResult) -> Iterator[str]:
    due_date = operator_due_date(run.period)
    if own := deferring.deferred.of_period(run.period):
        yield f"rebates and interest of {own.total} are deferred by order, and are not in the lines"
    elif run.requested > due_date and returned(deferring.billed, run.period):
        yield f"rebates were due on {due_date}; late interest follows (NSS 7.1)"


def _restatement_notes(adjustments: list[PeriodAdjusted]) -> Iterator[str]:
    parts = sorted(
        (a for a in adjustments if a.restated), key=lambda a: (a.run.known.position, a.run.period)
    )
    for _, group in groupby(parts, lambda part: part.run.known.position):
        first = next(group)
        yield f"the periods from {first.run.period} on were restated on {first.run.requested}: {first.reason}"
