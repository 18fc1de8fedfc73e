"""Finds the approvals that can still release a run. Each approval message is used only once."""

from ledger.checks.records import reviews_of
from ledger.domain.run_queue import RunEnded, RunQueue
from ledger.messages.facts import SettlementApproved
from ledger.settlement.facts.fact_resolution import RecordedFact, highest_revisions
from ledger.settlement.facts.facts import Facts
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST


def find_unused_approvals(facts: Facts, period: str) -> list[RecordedFact[SettlementApproved]]:
    """Return a period's approvals that are not retracted, replaced or used, oldest first.

    A posted run uses every approval of its digest that it could see. To approve the same digest for
    another run, an officer must send a new message.
    """
    approvals = facts.unretracted(SettlementApproved, period)
    if not approvals:
        return []
    approved_runs = _find_approved_runs(facts, period)
    unused = [
        approval
        for approval in approvals
        if not any(
            digest == approval.fact.digest.lower() and ending.could_see(approval.receipt)
            for digest, ending in approved_runs
        )
    ]
    winners = highest_revisions(unused)
    return [
        approval
        for approval in unused
        if approval.fact.revision == winners[approval.fact.key].fact.revision
    ]


def _find_approved_runs(facts: Facts, period: str) -> list[tuple[str, RunEnded]]:
    """Return the digest and the last event of each posted run of a period that had an approval."""
    position = facts.known.position
    digests_by_request = {
        review.request: review.digest
        for review in reviews_of(facts.log, period, position)
        if review.approvals and not review.held and review.run != "preliminary"
    }
    if not digests_by_request:
        return []
    entries = facts.log.latest(RunQueue.stream(), [TOPICS[RunEnded]], LATEST, position)
    endings: list[RunEnded] = [entry.body for entry in entries]
    return [
        (digests_by_request[ending.receipt], ending)
        for ending in endings
        if ending.receipt in digests_by_request
    ]
