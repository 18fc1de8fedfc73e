"""Price started claims again, to see whether current data and rules give what was billed."""

from collections.abc import Iterable

from ledger.diagnostics import Diagnostic, Value
from ledger.domain.installment_plan import InstallmentPlan
from ledger.rules.money import Money
from ledger.settlement.books.books import Books
from ledger.settlement.claims.claim import Claim
from ledger.settlement.claims.paid_once import hold_overlapping_claims
from ledger.settlement.claims.register import ClaimRegister
from ledger.settlement.claims.review import Assessor, ClaimReview
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.market import Market


def reprice_claims(
    facts: Facts, books: Books, claim_ids: Iterable[str], assessor: Assessor
) -> dict[str, Diagnostic]:
    """Return a diagnostic for each of the claims whose shares would now be different, by id.

    A claim that was revised or retracted is skipped, because the next final run deals with it.
    """
    register = ClaimRegister(facts, books)
    claims = register.claims(claim_ids)
    # Reading their records together takes one query.
    register.started(claims)
    fixed = [claim for claim in claims.values() if register.is_fixed(claim)]
    if not fixed:
        return {}
    last_statement_date = max(books.pool.issued.values())
    ClaimReview(Market(facts), register, last_statement_date, assessor).review(fixed)
    hold_overlapping_claims(register, fixed)

    assert books.next_period
    outdated = {}
    for claim in fixed:
        scheduled = books.get(InstallmentPlan, claim.id).billed_by_the_end(books.next_period)
        if claim.shares != scheduled:
            outdated[claim.id] = _describe_difference(claim, Money.total(scheduled.values()))
    return outdated


def _describe_difference(claim: Claim, fixed_amount: Money) -> Diagnostic:
    """Say how a claim's present price differs from the amount that a run fixed, and what to do."""
    approval = claim.upstream or claim.decided
    assert approval
    revise = f"send {approval.fact.TYPE} again with a higher revision"
    values: dict[str, Value] = {"claim": claim.id, "fixed": str(fixed_amount)}
    reason = claim.verdict.reason
    if reason:
        values["reason"] = reason.code
    if reason and claim.is_suspended:
        detail = f"It was fixed at {fixed_amount}, but it would now wait: {reason.message}."
        hint = reason.hint or revise
    else:
        amount = Money.total(claim.shares.values())
        values["amount"] = str(amount)
        if amount == fixed_amount:
            detail = f"Its amount is still {amount}, but its customers' shares have changed."
        else:
            cause = f": {reason.message}" if reason else ""
            detail = f"It was fixed at {fixed_amount}, and would now be {amount}{cause}."
        hint = f"{revise}; the next final statement then settles the difference"
    message = f"current data or rules would price claim {claim.id} differently"
    return Diagnostic("claim_outdated", message, detail, hint, values)
