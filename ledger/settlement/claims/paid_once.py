"""Make sure that a resource's interval is paid for once, whatever the claimant and category."""

from collections.abc import Iterable, Mapping, Sequence

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Cutoff
from ledger.domain.obligations import StartedClaim
from ledger.rules.calendar import Interval
from ledger.rules.claims import ClaimVerdict, Coverage, find_overlap
from ledger.settlement.books.books import Books
from ledger.settlement.claims.claim import SUSPENDED, Claim
from ledger.settlement.claims.intervals import AssessmentRequest, assess
from ledger.settlement.claims.register import ClaimRegister
from ledger.settlement.trading.market import Market


def hold_overlapping_claims(register: ClaimRegister, claims: Iterable[Claim]) -> None:
    """Make each priced claim wait if it would be paid for an interval that another claim has."""
    payable = [claim for claim in claims if claim.covers and claim.shares]
    for period in sorted({claim.period for claim in payable}):
        waiting = [claim for claim in payable if claim.period == period]
        paid = _find_paid_intervals(register, period, waiting)
        waiting.sort(key=lambda claim: (claim.id not in paid, claim.place_in_queue))
        # A revised claim may give up an interval that another needs, so start again after each.
        while accepted := next(
            (claim for claim in waiting if not _check_overlap(claim, paid)), None
        ):
            paid[accepted.id] = accepted.covers
            waiting.remove(accepted)
        for claim in waiting:
            claim.verdict = ClaimVerdict("waiting", _check_overlap(claim, paid))


def _find_paid_intervals(
    register: ClaimRegister, period: str, new_claims: Sequence[Claim]
) -> dict[str, Coverage]:
    """Return the intervals that each started claim on the period is paid for, by claim id.

    A claim that the next statement refunds in full is left out.
    """
    paid = {}
    for claim_id, started in register.started(register.find_filed_for(period)).items():
        if not started.last_period or started.for_period != period:
            continue
        claim = register.find_claim(claim_id)
        if claim and (register.is_fixed(claim) or claim.is_suspended or claim.shares):
            paid[claim_id] = read_coverage(register, started, new_claims)
    return paid


def _check_overlap(claim: Claim, paid: Mapping[str, Coverage]) -> Diagnostic | None:
    """Report an interval of the claim that another claim is already paid for."""
    for other, covered in paid.items():
        if other == claim.id:
            continue
        if overlap := find_overlap(claim.covers, covered):
            resource = overlap[0]
            interval = str(Interval(overlap[1]))
            return Diagnostic(
                "interval_already_paid",
                f"claim {other} is already paid for {resource} at {interval}",
                "A resource's interval is paid for only once.",
                f"revise or retract claim {other}",
                {"other_claim": other, "resource": resource, "interval": interval},
            )
    return None


def read_coverage(
    register: ClaimRegister, started: StartedClaim, new_claims: Sequence[Claim]
) -> Coverage:
    """Return the intervals that a started claim is paid for, to compare with `new_claims`.

    A run of edition 1 did not record them, so they are assessed again from the data that it had.
    That is slow, and is skipped if the new claims are for other resources.
    """
    if started.covers is not None:
        return started.covers
    history = register.books.claim_history([started.claim])
    priced_at = max(position for position, record in history if record.basis != SUSPENDED)
    facts_then = register.facts.at(Cutoff(priced_at))
    register_then = ClaimRegister(facts_then, Books(register.books.log, priced_at))
    claim_then = register_then.find_claim(started.claim)
    filing = claim_then.filing if claim_then else None
    wanted = {resource for new in new_claims if new.filing for resource in new.filing.resources}
    if not filing or wanted.isdisjoint(filing.resources):
        return {}
    allow_gaps = register_then.allowed_gaps(filing.period)
    (assessment,) = assess(
        Market(facts_then), filing.period, allow_gaps, [AssessmentRequest(filing)]
    )
    return assessment.covers
