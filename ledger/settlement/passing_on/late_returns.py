"""Surplus from before the ledger opened, and the operator's interest on what it returns late (NSS 4.3, 7.1)."""

from msgspec.structs import replace

from ledger.domain.billing_period import PeriodAdjusted, Run
from ledger.messages.facts import DistributionReleased, PriorSurplusDeclared
from ledger.messages.statement import REBATE_KINDS
from ledger.rules.lateness import end_of_deferral, operator_due_date, returned_in_parts
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts, RecordedFact
from ledger.settlement.passing_on.cumulative_charge import LATE, CumulativeCharge
from ledger.settlement.passing_on.timeline import Timeline

Prior = RecordedFact[PriorSurplusDeclared]


def name_of(prior: Prior) -> str:
    return f"surplus up to {prior.fact.period}"


def return_prior_surplus(facts: Facts, recorded: Prior, matter: CumulativeCharge) -> None:
    prior = facts.require_no_conflict(recorded)
    matter.clause, matter.receipts = "NSS 4.3", [recorded.receipt]
    matter.workings.append(f"{prior.amount}, split by the LRCC that was declared with it")
    matter.share(prior.amount, prior.lrcc, "prior_surplus", prior.period)


def interest_on_prior_surplus(
    facts: Facts, timeline: Timeline, run: Run, recorded: Prior, matter: CumulativeCharge
) -> None:
    """A matter of its own, so that the surplus does not wait for a missing rate."""
    prior = facts.require_no_conflict(recorded)
    matter.clause, matter.receipts = "NSS 7.1", [recorded.receipt]
    totals = [
        (by.requested, Amounts.of(due.lines).total)
        for by, due in timeline.billings(name_of(recorded))
    ]
    parts = returned_in_parts(prior.due, [*totals, (run.requested, prior.amount)])
    interest = Money.total(
        matter.interest(facts, amount, due, paid) for due, amount, paid in parts if paid
    )
    matter.share(interest, prior.lrcc, LATE, prior.period)


def returned(amounts: Amounts, period: str) -> Money:
    """What a period's own rebates and interest give back. A deficit that is charged earns no interest."""
    own = amounts.of_period(period)
    return Money.total(max(ZERO, own.of_kinds(kind).total) for kind in REBATE_KINDS)


def interest_on_rebates(
    facts: Facts,
    books: Books,
    period: str,
    released_by: Run | None,
    matter: CumulativeCharge,
    *unposted: PeriodAdjusted,
) -> None:
    """On the rebates as restated, for the days of the original delay. It can count corrections still to come."""
    state = books.period(period)
    state = replace(state, adjustments=[*state.adjustments, *unposted])
    assert state.final
    matter.clause = "NSS 7.1"
    paid = books.final_run(period).requested  # days on hold are not the operator's delay
    if released_by:
        release = facts.one(DistributionReleased, period)
        day = facts.require_no_conflict(release).date if release else None
        paid = end_of_deferral(day, released_by.requested, released_by.issued)
        matter.receipts += [release.receipt] if release else []
    owed = returned(Amounts.of(state.billed()), period)
    interest = matter.interest(facts, owed, operator_due_date(period), paid)
    lrcc = next(
        (a.lrcc for a in reversed(state.adjustments) if any(a.lrcc.values())), state.final.lrcc
    )
    matter.workings.append("split by the period's LRCC, as corrected so far")
    matter.share(interest, lrcc, LATE, period)
