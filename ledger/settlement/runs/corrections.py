"""Calculates final periods again, as an adjustment or as a restatement (NSS 6.1).

A correction bills what is owed to date, less what was billed to date.
"""

from collections import defaultdict
from collections.abc import Iterator

from msgspec.structs import replace

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import PeriodAdjusted, Run
from ledger.errors import Held
from ledger.messages.statement import (
    ACCRUAL_TRANSFER,
    MEMBER_TRANSFER,
    REBATE_KINDS,
    TRADING_KINDS,
    TRANSFER_KINDS,
    Line,
    LineKey,
    Statement,
)
from ledger.rules.calendar import shift
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.members import Members
from ledger.settlement.runs.calculation import SurplusOf, address_lines, collect_holds
from ledger.settlement.runs.pool import (
    calculate_pool_interest,
    find_pool_opening,
    past_surplus,
    pool_movement,
    split_rebates,
)
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import CHOOSE_SOURCE, Surplus, surplus_of

# The kinds of line that each kind of run corrects.
_ADJUSTED_KINDS = (*TRADING_KINDS, *REBATE_KINDS)
_RESTATED_KINDS = (*_ADJUSTED_KINDS, *TRANSFER_KINDS)


def adjust(
    market: Market, books: Books, run: Run, surplus_of: SurplusOf = surplus_of
) -> PeriodAdjusted:
    """Calculate an adjustment of the run's period, which must be final.

    The trading lines are calculated again. The rebates and the interest keep their totals and are
    split by the corrected LRCC. The change in the surplus enters the pool on the next statement.
    """
    period = run.period
    state = books.period(period)
    fixed_source = state.latest_run.source
    surplus = surplus_of(market, period, run.allow_gaps, fixed_source)

    shares = Amounts.from_lines(state.billed()).of_kinds(*REBATE_KINDS)
    if any(surplus.lrcc.values()):
        distributed = shares.of_kinds("rebate").total
        interest = shares.of_kinds("interest").total
        shares = split_rebates(distributed, interest, surplus.lrcc, period)
    owed = shares.plus(surplus.lines)
    differences = _owed_less_billed(market, books, period, owed, _ADJUSTED_KINDS)

    # Only the first period's opening is an input. Any other is the closing of the period before.
    is_first_period = period == books.periods[0]
    opening = find_pool_opening(market.facts).balance if is_first_period else state.booked_opening
    surplus_change = surplus.amount - books.pool.surplus[period]
    return PeriodAdjusted(
        run=run,
        source=surplus.source if fixed_source == CHOOSE_SOURCE else fixed_source,
        surplus=surplus.amount,
        lrcc=surplus.lrcc,
        opening=opening,
        correction=surplus_change + opening - state.booked_opening,
        differences=differences,
        bill_in=_billing_period(books),
    )


def restate(
    market: Market, books: Books, run: Run, reason: str, surplus_of: SurplusOf = surplus_of
) -> list[PeriodAdjusted]:
    """Settle the run's period and every later final period again, in order, from current data.

    Each period opens with the restated closing balance of the period before it.
    """
    facts = market.facts
    period_runs = [
        replace(run, period=period, allow_gaps=run.allow_gaps or books.final_run(period).allow_gaps)
        for period in books.periods
        if period >= run.period
    ]
    if run.period == books.periods[0]:
        balance = find_pool_opening(facts).balance
    else:
        balance = books.period(shift(run.period, -1)).pool.closing
    surpluses = _find_surpluses(market, period_runs, surplus_of)
    corrected_amounts = {period: surplus.amount for period, surplus in surpluses.items()}
    surplus_history = books.pool.surplus | corrected_amounts
    earlier_corrections = _corrections_of_periods_before(books, run.period)

    adjustments = []
    for period_run in period_runs:
        period = period_run.period
        surplus = surpluses[period]
        pool = pool_movement(
            facts,
            period,
            surplus,
            opening=balance,
            corrections=earlier_corrections[period],
            interest=calculate_pool_interest(facts, period, balance),
            past=past_surplus(facts, period, surplus_history),
        )
        shares = split_rebates(pool.distributed, pool.interest, surplus.lrcc, period)
        transfers = calculate_member_transfers(market.members, books.statement(period))
        owed = shares.plus(surplus.lines, transfers)
        adjustment = PeriodAdjusted(
            run=period_run,
            source=surplus.source,
            surplus=surplus.amount,
            lrcc=surplus.lrcc,
            opening=balance,
            correction=_restated_correction(books, period, pool.closing),
            differences=_owed_less_billed(market, books, period, owed, _RESTATED_KINDS),
            bill_in=_billing_period(books),
            restated=pool,
            reason=reason,
        )
        adjustments.append(adjustment)
        balance = pool.closing
    return adjustments


def _find_surpluses(market: Market, runs: list[Run], surplus_of: SurplusOf) -> dict[str, Surplus]:
    """Calculate the surplus of each run's period, choosing its source again from current data.

    Raises Held with the reasons of all the periods that lack an input.
    """
    surpluses = {}
    reasons: list[Diagnostic] = []
    for run in runs:
        with collect_holds(reasons, run.period):
            surpluses[run.period] = surplus_of(market, run.period, run.allow_gaps, CHOOSE_SOURCE)
    if reasons:
        raise Held(reasons)
    return surpluses


def _corrections_of_periods_before(books: Books, first_restated: str) -> dict[str, Money]:
    """Return the pool corrections that a restatement keeps, by the period in which they entered.

    They come from adjustments of the periods before `first_restated`. An adjustment does not count
    if its period was restated afterwards, because that period has had its true surplus since.
    """
    corrections: dict[str, Money] = defaultdict(Money)
    for period in books.periods:
        if period >= first_restated:
            break
        for adjustment in reversed(books.period(period).adjustments):
            if adjustment.restated:
                break
            corrections[adjustment.bill_in] += adjustment.correction
    return corrections


def _restated_correction(books: Books, period: str, restated_closing: Money) -> Money:
    """Return what one period of a restatement adds to the pool's pending corrections.

    Whatever was pending for the period is cancelled. The latest final period also carries the whole
    difference between the restated balance and the booked one.
    """
    correction = -books.pool.corrections.get(period, ZERO)
    if period == books.pool.closed:
        correction += restated_closing - (books.pool.balance or ZERO)
    return correction


def calculate_member_transfers(members: Members, statement: Statement) -> Amounts:
    """Return the amounts that move a statement's misbilled lines to the right direct members."""
    transfers = Amounts()
    for line, member in find_misbilled_lines(members, statement):
        transfers.add(transfer_key(line, line.billed_to, statement.period), -line.amount)
        transfers.add(transfer_key(line, member, statement.period), line.amount)
    return transfers


def transfer_key(line: Line, member: str, period: str) -> LineKey:
    """Return the key under which a line of the period's statement moves to or from a member.

    Compensation is paid only as it is collected, so it moves apart from the payable amounts.
    """
    if line.kind == "compensation":
        return LineKey(member, ACCRUAL_TRANSFER, period, line.claim or "")
    return LineKey(member, MEMBER_TRANSFER, period)


def find_misbilled_lines(members: Members, statement: Statement) -> Iterator[tuple[Line, str]]:
    """Yield each line that was billed to the wrong direct member, with the right member."""
    for line in statement.lines:
        member = members.billed_to(line.participant, statement.period)
        if member != line.billed_to and line.kind not in TRANSFER_KINDS:
            yield line, member


def _owed_less_billed(
    market: Market, books: Books, period: str, owed: Amounts, kinds: tuple[str, ...]
) -> list[Line]:
    """Return the lines that bring what was billed for a period, in some kinds, up to `owed`."""
    billed = books.period(period).billed()
    earlier_lines = [*billed, *books.statement(period).lines]
    billed_before = {name for line in earlier_lines for name in (line.participant, line.billed_to)}
    differences = owed.minus(Amounts.from_lines(billed).of_kinds(*kinds))
    return address_lines(market, _billing_period(books), differences, billed_before)


def _billing_period(books: Books) -> str:
    """Return the period whose final statement will bill a correction that is made now."""
    assert books.next_period
    return books.next_period
