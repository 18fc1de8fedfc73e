"""Sees that a resource's interval is paid for once, whoever claims it and under whichever category."""

from collections.abc import Iterable, Sequence

from ledger.domain.billing_period import Cutoff
from ledger.domain.obligations import StartedClaim
from ledger.rules.calendar import Interval
from ledger.rules.claims import ClaimVerdict, Coverage, paid_twice
from ledger.settlement.books.books import Books
from ledger.settlement.books.started_claims import history_of
from ledger.settlement.claims.claim import SUSPENDED, Claim
from ledger.settlement.claims.intervals import Request, assess
from ledger.settlement.claims.register import ClaimRegister
from ledger.settlement.trading.market import Market


def pay_each_interval_once(register: ClaimRegister, claims: Iterable[Claim]) -> None:
    """Of these priced claims, one that would be paid for an interval again waits for the other to give it up."""
    paying = [
        claim for claim in claims if claim.state == "approved" and claim.amount and claim.covers
    ]
    for period in sorted({claim.period for claim in paying}):
        waiting = [claim for claim in paying if claim.period == period]
        holders = _holders(register, period, waiting)
        waiting.sort(key=lambda claim: (claim.id not in holders, claim.place_in_queue))
        # A revised claim may give up what another one needs, so take the first that is clear until none is.
        while clear := next((claim for claim in waiting if not _clash(claim, holders)), None):
            holders[clear.id] = clear.covers
            waiting.remove(clear)
        for claim in waiting:
            claim.verdict = ClaimVerdict("waiting", _clash(claim, holders))


def _holders(register: ClaimRegister, period: str, wanting: Sequence[Claim]) -> dict[str, Coverage]:
    """What started claims are paid for in a period, less those that the next statement refunds in full."""
    holders = {}
    for name, started in register.started(register.filed_for(period)).items():
        if started.last_period and started.for_period == period:
            claim = register.claims([name]).get(name)
            if claim and (claim.basis == started.basis or claim.is_suspended or claim.shares):
                holders[name] = paid_for(register, started, wanting)
    return holders


def _clash(claim: Claim, holders: dict[str, Coverage]) -> str:
    for name, covered in holders.items():
        if name != claim.id and (both := paid_twice(claim.covers, covered)):
            return (
                f"claim {name} is paid for {both[0]} at {Interval(both[1])}, and no interval is paid for twice;"
                f" revise or retract {name}"
            )
    return ""


def paid_for(register: ClaimRegister, started: StartedClaim, wanting: Sequence[Claim]) -> Coverage:
    """A run of edition 1 did not record it, so it is read as that run found it, if the others could want any."""
    if started.covers is not None:
        return started.covers
    name = started.claim
    position = max(at for at, each in history_of(register.books, [name]) if each.basis != SUSPENDED)
    then = ClaimRegister(register.facts.at(Cutoff(position)), Books(register.books.log, position))
    filing = then.claims([name]).get(name, Claim(name)).filing
    resources = {
        resource for claim in wanting if claim.filing for resource in claim.filing.resources
    }
    if not filing or resources.isdisjoint(filing.resources):
        return {}
    (assessment,) = assess(
        Market(then.facts), filing.period, then.allowed_gaps(filing.period), [Request(filing)]
    )
    return assessment.covers
