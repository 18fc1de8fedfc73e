"""Decides which of a run's findings are covered by the acceptances that officers have made."""

import dataclasses
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction

from msgspec.structs import replace

from ledger.checks.checker import CheckedPeriod
from ledger.checks.records import latest_posted_position
from ledger.domain.review import Acceptance, Finding
from ledger.messages.facts import FindingAccepted
from ledger.rules.money import ZERO, Money
from ledger.settlement.facts.acceptance_queue import DECIDED_STREAM
from ledger.settlement.facts.fact_resolution import RecordedFact, highest_revisions
from ledger.settlement.facts.facts import Facts

# An acceptance does not cover a run with more than this many times its recorded amount at stake.
MAX_GROWTH = Fraction(3, 2)


@dataclass(frozen=True)
class RecordedAcceptance:
    """An acceptance of a finding that existed.

    Attributes:
        receipt: The receipt of its message.
        position: The log position at which the amounts were recorded.
        pesos_by_period: The amount then at stake, in each period that had the finding.
    """

    fact: FindingAccepted
    receipt: int
    position: int
    pesos_by_period: dict[str, Money | None]

    def recorded_pesos(self, period: str) -> Money | None:
        """Return the amount recorded for a period, or else for the first period that has one."""
        first_period = min(self.pesos_by_period)
        return self.pesos_by_period.get(period, self.pesos_by_period[first_period])

    def keeps_date_of(self, request_receipt: int) -> bool:
        """Return whether this has `keep_date` and came after a request, so may release its run."""
        return self.fact.keep_date and self.receipt > request_receipt


class AcceptedFindings:
    """The acceptances that apply to a run of one period: not refused, retracted or replaced."""

    def __init__(self, facts: Facts, run_period: str) -> None:
        self._facts = facts
        self._run_period = run_period
        self._by_finding_id: dict[str, list[RecordedAcceptance]] = defaultdict(list)
        for acceptance in _read_acceptances(facts):
            self._by_finding_id[acceptance.fact.finding].append(acceptance)

    def mark(self, checked: list[CheckedPeriod]) -> list[CheckedPeriod]:
        """Return the checked periods, with each covered finding marked as accepted."""
        return [
            dataclasses.replace(period, findings=list(map(self._mark_finding, period.findings)))
            for period in checked
        ]

    def any_keeps_date(self, request_receipt: int) -> bool:
        """Return whether any acceptance could release a request's run as of its requested date."""
        return any(
            acceptance.keeps_date_of(request_receipt)
            for acceptances in self._by_finding_id.values()
            for acceptance in acceptances
        )

    def find_last_needed(self, findings: list[Finding]) -> RecordedAcceptance | None:
        """Return the acceptance after which none of these findings was left, if there is one."""
        needed = []
        for finding in findings:
            acceptance = self._find_earliest_covering(finding)
            if acceptance is None:
                return None
            needed.append(acceptance)
        return max(needed, key=lambda acceptance: acceptance.position, default=None)

    def _mark_finding(self, finding: Finding) -> Finding:
        """Return the finding with the acceptance that covers it, or unchanged if none does."""
        recorded = self._find_earliest_covering(finding)
        if recorded is None:
            return finding
        acceptance = Acceptance(
            by=recorded.fact.by,
            reason=recorded.fact.reason,
            period=recorded.fact.period,
            until_period=recorded.fact.until_period,
            pesos=recorded.recorded_pesos(finding.period),
            message=str(self._facts.senders[recorded.receipt]),
        )
        return replace(finding, accepted=True, acceptance=acceptance)

    def _find_earliest_covering(self, finding: Finding) -> RecordedAcceptance | None:
        candidates = self._by_finding_id.get(finding.id, [])
        return next((known for known in candidates if self._covers(known, finding)), None)

    def _covers(self, acceptance: RecordedAcceptance, finding: Finding) -> bool:
        """Return whether an acceptance covers a finding with the same id in this run."""
        recorded_pesos = acceptance.recorded_pesos(finding.period)
        if (finding.pesos or ZERO).exact > MAX_GROWTH * (recorded_pesos or ZERO).exact:
            return False
        first_period = acceptance.fact.period
        # A restatement is a run of its first period, and also has the findings of later periods.
        was_seen_in_restatement = (
            self._run_period == first_period and finding.period in acceptance.pesos_by_period
        )
        is_own_period = finding.period == first_period or was_seen_in_restatement
        if not (finding.pesos and finding.subjects):
            # Such a finding's id and amount cannot show that a later run has the same problem.
            return is_own_period and not self._has_been_used(acceptance)
        last_period = acceptance.fact.until_period or first_period
        return is_own_period or first_period <= finding.period <= last_period

    def _has_been_used(self, acceptance: RecordedAcceptance) -> bool:
        """Return whether a run has posted the acceptance's period since it was recorded."""
        facts = self._facts
        period = acceptance.fact.period
        posted_at = facts.remember(
            (latest_posted_position, period),
            lambda: latest_posted_position(facts.log, period, facts.known.position),
        )
        return posted_at >= acceptance.position


def _read_acceptances(facts: Facts) -> list[RecordedAcceptance]:
    """Return the acceptances in effect, in the order in which their amounts were recorded.

    Acceptances of equal revision never conflict, so an officer can accept a finding again.
    """
    unretracted = {known.receipt: known.fact for known in facts.unretracted(FindingAccepted)}
    if not unretracted:
        return []
    acceptances = []
    for entry in facts.log.stream(DECIDED_STREAM, facts.known.position):
        decision = entry.body
        fact = unretracted.get(decision.receipt)
        if fact and not decision.refusal:
            acceptances.append(
                RecordedAcceptance(fact, decision.receipt, entry.position, decision.pesos_by_period)
            )
    winners = highest_revisions(RecordedFact(known.fact, known.receipt) for known in acceptances)
    return [
        acceptance
        for acceptance in acceptances
        if acceptance.fact.revision == winners[acceptance.fact.key].fact.revision
    ]
