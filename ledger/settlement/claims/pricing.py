"""An approved claim's amount and weights, from its decision and its intervals (DC 10.3, 10.4.1)."""

from ledger.messages.facts import ClaimDecided
from ledger.rules.claims import ClaimVerdict
from ledger.rules.compensation import claim_amount
from ledger.rules.money import ZERO, Money, Quantity
from ledger.settlement.claims.claim import Claim
from ledger.settlement.claims.intervals import OUTRANKED, Assessment


def price(claim: Claim, decision: ClaimDecided, assessment: Assessment) -> ClaimVerdict:
    if lacks := _lacks(decision, assessment):
        more = f" (and {len(lacks) - 1:,} more)" if len(lacks) > 1 else ""
        return ClaimVerdict("waiting", f"it lacks {lacks[0]}{more}")
    if not assessment.counted:
        return _nothing_counts(claim, assessment)
    claim.amount = _amount(decision, assessment)
    claim.weights = {
        customer: Quantity(mwh) for customer, mwh in sorted(assessment.withdrawal.items())
    }
    return shared(claim)


def shared(claim: Claim) -> ClaimVerdict:
    if claim.amount and not any(claim.weights.values()):
        return ClaimVerdict(
            "waiting", "there is nobody to share it; send the shares, or the customers' readings"
        )
    return ClaimVerdict("approved")


def _lacks(decision: ClaimDecided, assessment: Assessment) -> list[str]:
    """An approved amount needs only what its shares do."""
    intervals = assessment.counted if decision.amount is None else []
    own = [
        f"{what} for {each.resource} at {each.interval_end}"
        for each in intervals
        for what in each.lacks
    ]
    return [*assessment.lacks, *own, *assessment.unread]


def _amount(decision: ClaimDecided, assessment: Assessment) -> Money:
    if decision.amount is not None:
        return decision.amount
    paid = [
        (i.eligible, i.price_paid)
        for i in assessment.counted
        if i.eligible and i.price_paid is not None
    ]
    return claim_amount(paid, decision.cost_per_mwh or Quantity(), decision.start_stop_cost or ZERO)


def _nothing_counts(claim: Claim, assessment: Assessment) -> ClaimVerdict:
    """Only an outranked claim is settled. A report or a registration may yet come for the others."""
    if not assessment.has_dispatch:
        return ClaimVerdict(
            "waiting", "it lacks dispatch data, conditions or an intervention for its resources"
        )
    assert claim.terms
    causes = {
        i.excluded or "" for i in assessment.intervals if claim.terms.category in i.conditions
    }
    settled = causes and all(cause.startswith(OUTRANKED) for cause in causes)
    why = "; ".join(sorted(causes)) or f"none has the {claim.terms.category} condition"
    claim.amount = ZERO
    return ClaimVerdict(
        "approved" if settled else "waiting", f"no interval counts, so it bills nothing: {why}"
    )
