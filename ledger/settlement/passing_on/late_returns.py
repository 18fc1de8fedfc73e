"""Return surplus from before the ledger opened, and add interest to late returns (NSS 4.3, 7.1)."""

from collections.abc import Mapping, Sequence
from datetime import date

from msgspec.structs import replace

from ledger.domain.billing_period import PeriodAdjusted, PeriodState, Run
from ledger.messages.facts import DistributionReleased, PriorSurplusDeclared
from ledger.messages.statement import REBATE_KINDS
from ledger.rules.lateness import end_of_deferral, operator_due_date, split_returns_into_tranches
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.fact_resolution import RecordedFact
from ledger.settlement.facts.facts import Facts
from ledger.settlement.passing_on.cumulative_charge import LATE_INTEREST, CumulativeCharge
from ledger.settlement.passing_on.deferral import find_release_date, has_rebates, is_deferred
from ledger.settlement.passing_on.timeline import Timeline

# Followed by a period, this names the charge of late interest on that period's rebates.
LATE_RETURN = "late return of "

PriorSurplus = RecordedFact[PriorSurplusDeclared]


def name_prior_surplus(declaration: PriorSurplus) -> str:
    """Return the name of the charge that returns a prior surplus."""
    return f"surplus up to {declaration.fact.period}"


def name_prior_surplus_interest(declaration: PriorSurplus) -> str:
    """Return the name of the charge of late interest on a prior surplus."""
    return f"late interest on the {name_prior_surplus(declaration)}"


def calculate_prior_surplus(facts: Facts, declaration: PriorSurplus) -> CumulativeCharge:
    """Split surplus from before the ledger opened by the LRCC that was declared with it."""
    prior = facts.require_no_conflict(declaration)
    charge = CumulativeCharge(name_prior_surplus(declaration), "NSS 4.3")
    charge.receipts.append(declaration.receipt)
    charge.workings.append(f"{prior.amount}, split by the LRCC that was declared with it")
    charge.split_by_lrcc(prior.amount, prior.lrcc, "prior_surplus", prior.period)
    return charge


def calculate_prior_surplus_interest(
    facts: Facts, timeline: Timeline, run: Run, declaration: PriorSurplus
) -> CumulativeCharge:
    """Calculate interest on each part of a prior surplus, up to the statement that returned it.

    The interest is a separate charge, so that a missing T-bill rate does not delay the surplus.
    """
    prior = facts.require_no_conflict(declaration)
    charge = CumulativeCharge(name_prior_surplus_interest(declaration), "NSS 7.1")
    charge.receipts.append(declaration.receipt)
    totals_by_date = [
        (earlier_run.requested, Amounts.from_lines(billed.lines).total)
        for earlier_run, billed in timeline.list_billings(name_prior_surplus(declaration))
    ]
    totals_by_date.append((run.requested, prior.amount))
    interest = ZERO
    for part in split_returns_into_tranches(prior.due, totals_by_date):
        if part.passed:
            interest += charge.calculate_interest(facts, part.amount, part.due, part.passed)
    charge.split_by_lrcc(interest, prior.lrcc, LATE_INTEREST, prior.period)
    return charge


def sum_returned(amounts: Amounts, period: str) -> Money:
    """Return the sum of a period's rebates and interest, on which late interest is paid.

    A deficit that is charged as negative rebates counts as zero.
    """
    of_period = amounts.of_period(period)
    return Money.total(max(ZERO, of_period.of_kinds(kind).total) for kind in REBATE_KINDS)


def calculate_late_rebate_interest(
    facts: Facts,
    books: Books,
    period: str,
    released_by: Run | None,
    unposted: Sequence[PeriodAdjusted] = (),
) -> CumulativeCharge:
    """Calculate interest on a final period's rebates, as corrected, for the original delay.

    `released_by` is the final run that deducted the rebates, if they were deferred. `unposted`
    has corrections of the period to count as if they had been posted.
    """
    state = books.period(period)
    state = replace(state, adjustments=[*state.adjustments, *unposted])
    charge = CumulativeCharge(LATE_RETURN + period, "NSS 7.1")
    paid: date | None
    if released_by:
        paid = _find_end_of_deferral(facts, period, released_by)
    else:
        paid = find_end_of_empty_deferral(facts, books, state)
    if paid is None:
        # The requested date counts, because days on hold are not the operator's delay.
        paid = books.final_run(period).requested
    elif release := facts.one(DistributionReleased, period):
        charge.receipts.append(release.receipt)
    rebates = sum_returned(Amounts.from_lines(state.billed()), period)
    interest = charge.calculate_interest(facts, rebates, operator_due_date(period), paid)
    charge.workings.append("split by the period's LRCC, as corrected so far")
    charge.split_by_lrcc(interest, _find_latest_lrcc(state), LATE_INTEREST, period)
    return charge


def _find_end_of_deferral(facts: Facts, period: str, released_by: Run) -> date:
    """Return the last day of interest on deferred rebates, which the run `released_by` deducted."""
    release_date = find_release_date(facts, period)
    return end_of_deferral(release_date, released_by.requested, released_by.issued)


def find_end_of_empty_deferral(facts: Facts, books: Books, state: PeriodState) -> date | None:
    """Return the last day of interest on rebates that were restated only after their release.

    An order covered the period's final run, but that run had no rebates, so no deferral was
    recorded. The rebates would have been deferred, and earn interest for the same days. Return None
    for any other period.
    """
    assert state.statement
    period = state.statement.period
    first_rebates = next(
        (past for past in state.adjustments if has_rebates(past.differences)), None
    )
    if first_rebates is None or has_rebates(state.billed(0)):
        return None
    billing_run = None
    if first_rebates.bill_in in books.periods:
        billing_run = books.final_run(first_rebates.bill_in)
    # An order or a release that came after the rebates were billed did not delay them.
    facts_then = facts.at(billing_run.known) if billing_run else facts
    if not is_deferred(facts_then, period, books.final_run(period).issued):
        return None
    if billing_run is None:
        return find_release_date(facts, period)
    if is_deferred(facts_then, period, billing_run.issued):
        return None
    return _find_end_of_deferral(facts, period, billing_run)


def _find_latest_lrcc(state: PeriodState) -> Mapping[str, Money]:
    """Return a final period's LRCC as last corrected, skipping corrections that made it zero."""
    for adjustment in reversed(state.adjustments):
        if any(adjustment.lrcc.values()):
            return adjustment.lrcc
    assert state.final
    return state.final.lrcc
