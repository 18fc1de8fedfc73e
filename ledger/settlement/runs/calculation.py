"""Calculates a period's statement. Runs, checks, replays and explanations all use this."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Literal

from msgspec.structs import replace

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import PeriodAdjusted, Run, SurplusOrigin
from ledger.domain.documents import Allocation
from ledger.domain.obligations import Deferral
from ledger.errors import Held
from ledger.messages.facts import ParticipantRegistered, PoolOpened
from ledger.messages.lookalikes import lookalike_note
from ledger.messages.statement import TRANSFER_KINDS, Line, Statement
from ledger.rules.calendar import shift
from ledger.rules.lateness import operator_due_date
from ledger.rules.money import ZERO, Money, Quantity
from ledger.settlement.allocation.issuing import allocate
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.claims.installments import ClaimBilling, bill_claims
from ledger.settlement.facts.facts import Facts
from ledger.settlement.passing_on.deferral import DeferralResult, defer
from ledger.settlement.passing_on.dues import ChargeBilling, bill_cumulative_charges
from ledger.settlement.passing_on.late_returns import sum_returned
from ledger.settlement.runs.pool import (
    calculate_pool_interest,
    find_pool_opening,
    past_surplus,
    pool_movement,
    split_rebates,
)
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.problems import format_names
from ledger.settlement.trading.surplus import (
    CHOOSE_SOURCE,
    Surplus,
    has_readings,
    surplus_from_intervals,
    surplus_of,
)

# Returns a period's surplus, given the market, the period, `allow_gaps` and the source to use.
SurplusOf = Callable[[Market, str, bool, SurplusOrigin], Surplus]
# Looking for a similar registered name is slow, so a hold does it for this many names at most.
_MAX_NAMES_WITH_SUGGESTIONS = 5


@dataclass(frozen=True, kw_only=True)
class Calculation:
    """A statement without its seal, everything that a final run records with it, and the workings.

    Attributes:
        past_surplus: The surplus of the preceding periods, from which the target was calculated.
        interest_balance: The balance on which the pool's interest was calculated.
        adjustments: The corrections of earlier periods that the statement bills.
        deferrals: The periods whose rebates the statement defers or releases.
        billing: The claims that the statement starts and bills.
        charge_billing: The prior surplus, lump sums and late interest that the statement bills.
        allocation: The documents for invoicing, or None if `allocation` is off.
    """

    run: Run
    statement: Statement
    surplus: Surplus
    past_surplus: dict[str, Money]
    interest_balance: Money
    adjustments: list[PeriodAdjusted]
    deferrals: list[Deferral]
    billing: ClaimBilling
    charge_billing: ChargeBilling
    allocation: Allocation | None


@contextmanager
def collect_holds(reasons: list[Diagnostic], period: str | None = None) -> Iterator[None]:
    """Catch Held and add its diagnostics to `reasons`, so that a run can list all that it lacks.

    With `period`, each diagnostic names that period. A restatement needs this, as it has several.
    """
    try:
        yield
    except Held as held:
        for reason in held.diagnostics:
            reasons.append(reason.located(f"in {period}", period=period) if period else reason)


def calculate(
    market: Market,
    books: Books,
    run: Run,
    kind: Literal["preliminary", "final"] = "final",
    surplus_of: SurplusOf = surplus_of,
) -> Calculation:
    """Calculate the statement of the run's period. It writes nothing.

    Raises Held, with all the reasons that can be found, if an input is missing.
    """
    facts = market.facts
    period = run.period
    _check_period_is_next(facts, books, period)

    reasons: list[Diagnostic] = []
    opening = books.pool.balance or ZERO
    with collect_holds(reasons):
        first_opening = find_pool_opening(facts).balance
        if not books.pool.closed:
            opening = first_opening
    interest_balance = opening if books.pool.restated is None else books.pool.restated
    with collect_holds(reasons):
        interest = calculate_pool_interest(facts, period, interest_balance)
    with collect_holds(reasons):
        surplus = surplus_of(market, period, run.allow_gaps, CHOOSE_SOURCE)
    if reasons:
        raise Held(reasons)

    past = past_surplus(facts, period, books.pool.surplus)
    pool = pool_movement(
        facts,
        period,
        surplus,
        opening=opening,
        corrections=Money.total(books.pool.corrections.values()),
        interest=interest,
        past=past,
    )
    adjustments = unbilled_adjustments(books)
    corrections = Amounts.from_lines(
        line for adjustment in adjustments for line in adjustment.differences
    )
    shares = split_rebates(pool.distributed, pool.interest, surplus.lrcc, period)
    deferring = defer(facts, books, run, Amounts(surplus.lines).plus(shares, corrections))
    find_withdrawal = cache(partial(_withdrawal_for_rate_impact, market, run, surplus))
    billing = bill_claims(market, books, run, find_withdrawal)
    charge_billing = bill_cumulative_charges(facts, books, run, deferring.changes)

    billed_before = _participants_billed_before(adjustments, charge_billing)
    amounts = deferring.billed.plus(billing.amounts, charge_billing.amounts)
    statement = Statement(
        period=period,
        run=kind,
        date=run.issued,
        surplus=surplus.amount,
        pool=pool,
        lines=address_lines(market, period, amounts, billed_before),
        deferred=address_lines(market, period, deferring.deferred, billed_before),
        notes=[
            *surplus.notes,
            *billing.notes,
            *charge_billing.notes,
            *_rebate_notes(run, deferring),
            *_restatement_notes(adjustments),
        ],
    )
    return Calculation(
        run=run,
        statement=statement,
        surplus=surplus,
        past_surplus=past,
        interest_balance=interest_balance,
        adjustments=adjustments,
        deferrals=deferring.changes,
        billing=billing,
        charge_billing=charge_billing,
        allocation=allocate(statement, facts, books, billing.started),
    )


def _check_period_is_next(facts: Facts, books: Books, period: str) -> None:
    """Raise Held if an earlier period must be settled first.

    If the pool's opening is missing or in conflict, the calculation reports that instead.
    """
    opened = facts.one(PoolOpened)
    if opened is None or opened.conflicting:
        return
    next_period = books.next_period or opened.fact.period
    if period != next_period:
        reason = Diagnostic(
            "previous_period_not_final",
            f"{shift(period, -1)} has no final run yet",
            f"Periods are settled in order, and {next_period} is next.",
            f"wesm-ledger settle {next_period} --run final",
            {"next_period": next_period},
        )
        raise Held([reason])


def unbilled_adjustments(books: Books) -> list[PeriodAdjusted]:
    """Return the corrections that adjustments and restatements left for the next statement."""
    last_final_period = books.pool.closed or ""
    return [
        adjustment
        for period in books.pool.corrections
        for adjustment in books.period(period).adjustments
        if adjustment.bill_in > last_final_period
    ]


def _withdrawal_for_rate_impact(
    market: Market, run: Run, surplus: Surplus
) -> Mapping[str, Quantity] | None:
    """Return each participant's withdrawal in the run's period, or None if it is unknown.

    If an upstream surplus gives no energy, the period's readings are used instead.
    """
    if surplus.withdrawal is None and has_readings(market, run.period, run.allow_gaps):
        with suppress(Held):
            return surplus_from_intervals(market, run.period, run.allow_gaps).withdrawal
    return surplus.withdrawal


def _participants_billed_before(
    adjustments: list[PeriodAdjusted], charge_billing: ChargeBilling
) -> set[str]:
    """Return the participants that had lines on earlier statements which this one may correct.

    They are those in an adjustment's differences, and those already billed for a cumulative charge.
    """
    corrected = {line.participant for adjustment in adjustments for line in adjustment.differences}
    charged = {key.participant for charge in charge_billing.charges for key in charge.billed}
    return corrected | charged


def address_lines(
    market: Market, period: str, amounts: Amounts, billed_before: Collection[str]
) -> list[Line]:
    """Turn amounts into the lines of `period`'s statement, each billed to the right direct member.

    Raises Held if a participant or a member is not registered. Those in `billed_before` need no
    registration, so that a line can be taken back from a participant that never existed.
    """
    lines = [_address_line(market, period, line) for line in amounts.lines()]
    names = {name for line in lines for name in (line.participant, line.billed_to)}
    unregistered = [
        name for name in names if name not in market.members and name not in billed_before
    ]
    if unregistered:
        raise Held([_describe_unregistered(market.facts, sorted(unregistered))])
    return lines


def _address_line(market: Market, period: str, line: Line) -> Line:
    """Bill a line to its participant's direct member in `period` (NSS 3.1.2, DC 10.4.6)."""
    if line.kind in TRANSFER_KINDS:
        # A transfer corrects the member's own bill, whoever serves that member now.
        return line
    original_member = None
    if line.kind == "installment":
        original_member = market.members.billed_to(line.participant, line.for_period)
    member = market.members.billed_to(line.participant, period)
    return replace(line, billed_to=member, original_member=original_member)


def _describe_unregistered(facts: Facts, names: list[str]) -> Diagnostic:
    """Describe participants that have no registration, suggesting similar registered names."""
    registrations = facts.current(ParticipantRegistered).values()
    registered = {recorded.fact.participant for recorded in registrations}
    with_suggestions = [
        name + lookalike_note(name, registered) for name in names[:_MAX_NAMES_WITH_SUGGESTIONS]
    ]
    shown = with_suggestions + names[_MAX_NAMES_WITH_SUGGESTIONS:]
    return Diagnostic(
        "unregistered_participant",
        f"no registration for {format_names(shown)}",
        "Every participant on a statement, and its direct member, must be registered.",
        "import a table of participants, or send wesm.participant.registered for each",
        {"participants": names},
    )


def _rebate_notes(run: Run, deferring: DeferralResult) -> Iterator[str]:
    """Yield a note if the period's own rebates are deferred, or are returned late."""
    due_date = operator_due_date(run.period)
    if deferred := deferring.deferred.of_period(run.period):
        total = deferred.total
        yield f"rebates and interest of {total} are deferred by order, and are not in the lines"
    elif run.requested > due_date and sum_returned(deferring.billed, run.period):
        yield f"rebates were due on {due_date}; late interest follows (NSS 7.1)"


def _restatement_notes(adjustments: list[PeriodAdjusted]) -> Iterator[str]:
    """Yield a note for each restatement among the corrections, in the order they were posted."""
    # The periods of one restatement share the position of their run's cutoff.
    first_periods: dict[int, PeriodAdjusted] = {}
    for adjustment in sorted(adjustments, key=lambda adjustment: adjustment.run.period):
        if adjustment.restated:
            first_periods.setdefault(adjustment.run.known.position, adjustment)
    for position in sorted(first_periods):
        first = first_periods[position]
        run = first.run
        yield f"the periods from {run.period} on were restated on {run.requested}: {first.reason}"
