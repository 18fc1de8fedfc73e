"""Recomputes final periods. Each gets what is owed to date less what was billed to date (NSS 6.1)."""

from collections import defaultdict
from collections.abc import Iterator

from msgspec.structs import replace

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import PeriodAdjusted, Run
from ledger.errors import Held
from ledger.messages.statement import (
    MEMBER_TRANSFER,
    REBATE_KINDS,
    TRADING_KINDS,
    Line,
    LineKey,
    Statement,
)
from ledger.rules.calendar import shift
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.registry import Members
from ledger.settlement.runs.calculation import SurplusOf, gathering
from ledger.settlement.runs.lines import billed_lines
from ledger.settlement.runs.pool import (
    interest_on,
    opening_of,
    past_surplus,
    pool_movement,
    rebates,
)
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import Surplus, surplus_of


def adjust(
    market: Market, books: Books, run: Run, surplus_of: SurplusOf = surplus_of
) -> PeriodAdjusted:
    """The period's rebates and interest keep their totals, and the pool takes the change in its surplus."""
    period, state = run.period, books.period(run.period)
    assert state.final
    latest = state.adjustments[-1] if state.adjustments else None
    source = (latest or state.final).source
    surplus = surplus_of(market, period, run.allow_gaps, source)

    billed = Amounts.of(state.billed())
    shares = billed.of_kinds(*REBATE_KINDS)
    if any(surplus.lrcc.values()):
        shares = rebates(
            shares.of_kinds("rebate").total, shares.of_kinds("interest").total, surplus.lrcc, period
        )
    lines = _differences(
        market, books, period, shares.plus(surplus.lines), *TRADING_KINDS, *REBATE_KINDS
    )

    booked = (latest or state.pool).opening
    opening = opening_of(market.facts).balance if period == books.periods[0] else booked
    correction = surplus.amount - books.pool.surplus[period] + opening - booked
    source = surplus.source if source == "none" else source
    return PeriodAdjusted(
        run, source, surplus.amount, surplus.lrcc, opening, correction, lines, _next_period(books)
    )


def restate(
    market: Market, books: Books, run: Run, reason: str, surplus_of: SurplusOf = surplus_of
) -> list[PeriodAdjusted]:
    """Settle the run's period and every later final one again, in order."""
    facts = market.facts
    runs = [
        replace(run, period=period, allow_gaps=run.allow_gaps or books.final_run(period).allow_gaps)
        for period in books.periods
        if period >= run.period
    ]
    first = run.period == books.periods[0]
    balance = (
        opening_of(facts).balance if first else books.period(shift(run.period, -1)).pool.closing
    )
    surpluses = dict(_surpluses(market, runs, surplus_of))
    settled = books.pool.surplus | {period: surplus.amount for period, surplus in surpluses.items()}
    staying, restated = _corrections_that_stay(books, run.period), []
    for own, (period, surplus) in zip(runs, surpluses.items(), strict=True):
        pool = pool_movement(
            facts,
            period,
            surplus,
            opening=balance,
            corrections=staying[period],
            interest=interest_on(facts, period, balance),
            past=past_surplus(facts, period, settled),
        )
        owed = rebates(pool.distributed, pool.interest, surplus.lrcc, period).plus(
            surplus.lines, member_transfers(market.members, books.statement(period))
        )
        lines = _differences(
            market, books, period, owed, *TRADING_KINDS, *REBATE_KINDS, MEMBER_TRANSFER
        )
        # What waited to enter the pool for this period is dropped. The last carries the balance's whole change.
        correction = -books.pool.corrections.get(period, ZERO)
        if period == books.pool.closed:
            correction += pool.closing - (books.pool.balance or ZERO)
        figures = (surplus.source, surplus.amount, surplus.lrcc, balance, correction)
        restated.append(PeriodAdjusted(own, *figures, lines, _next_period(books), pool, reason))
        balance = pool.closing
    return restated


def _surpluses(
    market: Market, runs: list[Run], surplus_of: SurplusOf
) -> Iterator[tuple[str, Surplus]]:
    """Each period takes its source afresh."""
    reasons: list[Diagnostic] = []
    for run in runs:
        with gathering(reasons, f"in {run.period}"):
            yield run.period, surplus_of(market, run.period, run.allow_gaps, "none")
    if reasons:
        raise Held(reasons)


def _corrections_that_stay(books: Books, first: str) -> dict[str, Money]:
    """Those from adjusting earlier periods, by the period in which they entered the pool."""
    staying: dict[str, Money] = defaultdict(Money)
    for period in books.periods[: books.periods.index(first)]:
        for adjusted in reversed(books.period(period).adjustments):
            if adjusted.restated:
                break  # the period has had its true surplus since
            staying[adjusted.bill_in] += adjusted.correction
    return staying


def member_transfers(members: Members, statement: Statement) -> Amounts:
    """Moves each line of a statement from the member that was billed to the one that should have been."""
    transfers, period = Amounts(), statement.period
    for line, member in misbilled(members, statement):
        transfers.add(LineKey(line.billed_to, MEMBER_TRANSFER, period), -line.amount)
        transfers.add(LineKey(member, MEMBER_TRANSFER, period), line.amount)
    return transfers


def misbilled(members: Members, statement: Statement) -> Iterator[tuple[Line, str]]:
    for line in statement.lines:
        member = members.billed_to(line.participant, statement.period)
        if member != line.billed_to and line.kind != MEMBER_TRANSFER:
            yield line, member


def _differences(
    market: Market, books: Books, period: str, owed: Amounts, *kinds: str
) -> list[Line]:
    state = books.period(period)
    billed, issued = state.billed(), books.statement(period).lines
    names = {name for line in (*billed, *issued) for name in (line.participant, line.billed_to)}
    differences = owed.minus(Amounts.of(billed).of_kinds(*kinds))
    return billed_lines(market, _next_period(books), differences, names)


def _next_period(books: Books) -> str:
    assert books.pool.closed
    return shift(books.pool.closed, 1)
