"""Calculate an approved claim's amount and its customers' weights (DC 10.3, 10.4.1)."""

from dataclasses import replace

from ledger.diagnostics import Diagnostic, plural
from ledger.messages.facts import ClaimDecided
from ledger.rules.claims import ClaimVerdict
from ledger.rules.compensation import claim_amount
from ledger.rules.money import ZERO, Money, Quantity
from ledger.settlement.claims.claim import Claim
from ledger.settlement.claims.intervals import OUTRANKED, Assessment

_NOBODY_TO_SHARE = Diagnostic(
    "claim_has_no_customers",
    "there is nobody to share the claim's cost",
    hint="send the customers' readings for its intervals, or an approval with `shares`",
)
_NO_DISPATCH = Diagnostic(
    "claim_has_no_dispatch",
    "the claim's resources have no dispatch data, conditions or intervention in its period",
    hint="send wesm.dispatch.recorded or wesm.intervention.declared, or disapprove the claim",
)


def price_claim(claim: Claim, decision: ClaimDecided, assessment: Assessment) -> ClaimVerdict:
    """Set the claim's amount and weights, and return its verdict. It waits if data is missing."""
    if problems := _list_problems(decision, assessment):
        return ClaimVerdict("waiting", _summarize(problems))
    if not assessment.counted:
        return _judge_without_intervals(claim, assessment)
    claim.amount = _calculate_amount(decision, assessment)
    claim.weights = {
        customer: Quantity(millionths)
        for customer, millionths in sorted(assessment.withdrawal.items())
    }
    return approve_if_shareable(claim)


def approve_if_shareable(claim: Claim) -> ClaimVerdict:
    """Approve a priced claim, unless it has an amount and no customer has a weight."""
    if claim.amount and not any(claim.weights.values()):
        return ClaimVerdict("waiting", _NOBODY_TO_SHARE)
    return ClaimVerdict("approved")


def _list_problems(decision: ClaimDecided, assessment: Assessment) -> list[Diagnostic]:
    """Return the missing or conflicting data that prevents pricing.

    If the decision gives the amount, only the data for the shares is needed.
    """
    problems = list(assessment.problems)
    if decision.amount is None:
        for interval in assessment.counted:
            problems += interval.diagnostics
    return problems + assessment.missing_customer_readings


def _summarize(problems: list[Diagnostic]) -> Diagnostic:
    """Return the first problem, with a count of the others added to its detail."""
    first, *others = problems
    if not others:
        return first
    count = f"The claim has {plural(len(others), 'more problem')}."
    return replace(first, detail=f"{first.detail} {count}".strip())


def _calculate_amount(decision: ClaimDecided, assessment: Assessment) -> Money:
    """Return the approved amount or, without one, the costs that the prices paid did not cover."""
    if decision.amount is not None:
        return decision.amount
    quantities_and_prices = [
        (interval.eligible, interval.price_paid)
        for interval in assessment.counted
        if interval.eligible and interval.price_paid is not None
    ]
    cost_per_mwh = decision.cost_per_mwh or Quantity()
    return claim_amount(quantities_and_prices, cost_per_mwh, decision.start_stop_cost or ZERO)


def _judge_without_intervals(claim: Claim, assessment: Assessment) -> ClaimVerdict:
    """Return the verdict of a claim none of whose intervals counts.

    The claim closes at zero if a higher category took all of its intervals. Otherwise it waits,
    because a dispatch report or a registration may still arrive.
    """
    if not assessment.has_dispatch:
        return ClaimVerdict("waiting", _NO_DISPATCH)
    assert claim.terms
    category = claim.terms.category
    exclusions = {
        exclusion
        for interval in assessment.intervals
        if category in interval.conditions
        for exclusion in interval.diagnostics
    }
    causes = sorted(exclusion.message for exclusion in exclusions)
    codes = sorted({exclusion.code for exclusion in exclusions})
    is_outranked = codes == [OUTRANKED]
    reason = Diagnostic(
        "claim_has_no_intervals",
        "no interval counts for the claim, so it bills nothing",
        f"Cause: {'; '.join(causes) or f'no interval has the {category} condition'}.",
        "" if is_outranked else "correct the dispatch data or the claim, or disapprove the claim",
        {"category": category, "exclusions": codes},
    )
    claim.amount = ZERO
    return ClaimVerdict("approved" if is_outranked else "waiting", reason)
