"""Bill a statement's cumulative charges: prior surplus, lump sums and late interest (NSS 4, 7)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from ledger.domain.billing_period import Run
from ledger.domain.obligations import ChargeBilled, Deferral
from ledger.errors import Held
from ledger.messages.facts import DistributionDeferred, LumpSumReceived, PriorSurplusDeclared
from ledger.rules.calendar import period_of
from ledger.rules.lateness import operator_due_date
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.passing_on import late_returns, lump_sums
from ledger.settlement.passing_on.cumulative_charge import CumulativeCharge
from ledger.settlement.passing_on.late_returns import LATE_RETURN
from ledger.settlement.passing_on.timeline import Timeline

# For each charge's name, a function that calculates the charge or raises Held.
ChargeCalculations = dict[str, Callable[[], CumulativeCharge]]


@dataclass
class ChargeBilling:
    """What one statement bills for cumulative charges.

    Attributes:
        amounts: The differences that go on the statement.
        charges: The charges behind them, for an explanation.
        new_totals: The events that record each charge's new total.
        notes: A note for each charge that has to wait.
    """

    amounts: Amounts = field(default_factory=Amounts)
    charges: list[CumulativeCharge] = field(default_factory=list)
    new_totals: list[ChargeBilled] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def bill_cumulative_charges(
    facts: Facts, books: Books, run: Run, deferrals: list[Deferral]
) -> ChargeBilling:
    """Bill each cumulative charge's total minus what earlier statements billed for it.

    `deferrals` are the deferrals and releases that this same run makes. A charge that lacks an
    input gets a note, and does not hold the run.
    """
    timeline = Timeline(books)
    # Every charge that was billed starts at zero. The later lists override those still in effect.
    calculations = (
        _list_retracted_charges(books)
        | _list_prior_surplus_charges(facts, timeline, run)
        | _list_lump_sum_charges(facts, books, run)
        | _list_late_rebate_charges(facts, books, timeline, run, deferrals)
    )
    result = ChargeBilling()
    for name in sorted(calculations):
        try:
            charge = calculations[name]()
        except Held as held:
            result.notes.append(f"the {name} waits: {held.diagnostics[0]}")
        else:
            _bill_difference(result, charge, books.obligations.charges.get(name), run)
    return result


def _bill_difference(
    result: ChargeBilling, charge: CumulativeCharge, before: ChargeBilled | None, run: Run
) -> None:
    """Bill a charge's total due minus what earlier statements billed, and record the new total.

    `before` is the last record of the charge, if any. Its amounts are copied to `charge.billed`.
    """
    first_billed = run.requested
    if before and before.lines:
        charge.billed = Amounts.from_lines(before.lines)
        first_billed = before.first_billed
    # Late interest on rebates is recorded even if unchanged, so that later runs can skip it.
    is_late_rebate_interest = charge.name.startswith(LATE_RETURN)
    if charge.amounts == charge.billed and not is_late_rebate_interest:
        return
    result.amounts = result.amounts.plus(charge.amounts.minus(charge.billed))
    result.charges.append(charge)
    result.new_totals.append(ChargeBilled(charge.name, first_billed, charge.amounts.lines()))


def _list_retracted_charges(books: Books) -> ChargeCalculations:
    """Give each charge that was ever billed a total of zero, which reverses it.

    The caller overrides this for every charge whose message is still in effect. Late interest on
    rebates is left out, because it comes from a statement and not from a message.
    """
    return {
        name: partial(CumulativeCharge, name, "a retraction")
        for name, billed in books.obligations.charges.items()
        if billed.lines and not name.startswith(LATE_RETURN)
    }


def _list_prior_surplus_charges(facts: Facts, timeline: Timeline, run: Run) -> ChargeCalculations:
    """List two charges for each prior surplus: the surplus itself, and late interest on it."""
    calculations: ChargeCalculations = {}
    for declaration in facts.current(PriorSurplusDeclared).values():
        calculations[late_returns.name_prior_surplus(declaration)] = partial(
            late_returns.calculate_prior_surplus, facts, declaration
        )
        calculations[late_returns.name_prior_surplus_interest(declaration)] = partial(
            late_returns.calculate_prior_surplus_interest, facts, timeline, run, declaration
        )
    return calculations


def _list_lump_sum_charges(facts: Facts, books: Books, run: Run) -> ChargeCalculations:
    """List suppliers' lump sums from earlier periods, and interest on any sum with a report."""
    # An earlier period's run may have been held, and so issued after this one.
    latest_issue = max([run.issued, *books.pool.issued.values()])
    calculations: ChargeCalculations = {}
    for recorded in facts.current(LumpSumReceived).values():
        lump_sum = recorded.fact
        if not lump_sum.consumption_rows and period_of(lump_sum.received) < run.period:
            calculations[lump_sums.name_lump_sum(lump_sum)] = partial(
                lump_sums.calculate_pass_on_to_members, facts, recorded
            )
        if lump_sums.list_reports(facts, lump_sum):
            calculations[lump_sums.name_lump_sum_interest(lump_sum)] = partial(
                lump_sums.calculate_lump_sum_interest, facts, books, recorded, latest_issue
            )
    return calculations


def _list_late_rebate_charges(
    facts: Facts, books: Books, timeline: Timeline, run: Run, deferrals: list[Deferral]
) -> ChargeCalculations:
    """List late interest for each final period whose delay has ended or has been corrected."""
    changed = {deferral.period: deferral.lines for deferral in deferrals}
    deferred_lines = books.obligations.deferred | changed
    calculations: ChargeCalculations = {}
    for period in books.pool.issued:
        if deferred_lines.get(period):
            continue
        if period in changed:
            released_by: Run | None = run
        elif _is_late_interest_due(facts, books, timeline, period):
            released_by = timeline.release_of(period)
        else:
            continue
        calculations[LATE_RETURN + period] = partial(
            late_returns.calculate_late_rebate_interest, facts, books, period, released_by
        )
    return calculations


def _is_late_interest_due(facts: Facts, books: Books, timeline: Timeline, period: str) -> bool:
    """Return whether late interest on a final period's rebates is unbilled or out of date."""
    charge_name = LATE_RETURN + period
    if charge_name in books.obligations.charges:
        return timeline.corrected_since(charge_name, period)
    was_issued_late = books.pool.issued[period] > operator_due_date(period)
    if was_issued_late or period in books.obligations.released:
        return True
    return _may_owe_interest_after_empty_deferral(facts, books, period)


def _may_owe_interest_after_empty_deferral(facts: Facts, books: Books, period: str) -> bool:
    """Return whether late interest may be due on rebates that only a correction gave a period.

    A deferral is empty if an order covered the final run, but that run had no rebates to defer.
    Rebates from a later correction would have been deferred too. They earn interest if the
    deferral ended after the due date.
    """
    # Loading a period is slow, and few periods have an order.
    if not facts.one(DistributionDeferred, period):
        return False
    state = books.period(period)
    try:
        deferral_end = late_returns.find_end_of_empty_deferral(facts, books, state)
    except Held:
        # The releases conflict. Calculating the charge puts that in the statement's notes.
        return True
    if deferral_end is None or deferral_end <= operator_due_date(period):
        return False
    rebates_now = late_returns.sum_returned(Amounts.from_lines(state.billed()), period)
    return bool(rebates_now)
