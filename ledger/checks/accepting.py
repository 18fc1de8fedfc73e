"""Compares a new acceptance with the findings that exist, and records the amount at stake."""

from collections.abc import Iterator, Sequence
from datetime import date

from msgspec.structs import replace

from ledger.checks.report import check_request, new_request
from ledger.diagnostics import Diagnostic
from ledger.domain.acceptances import AcceptanceDecided, AcceptanceQueued
from ledger.domain.review import Finding
from ledger.domain.run_queue import OpenRun
from ledger.errors import Held
from ledger.messages.facts import SettlementRequested
from ledger.rules.money import Money
from ledger.settlement.books.books import Books
from ledger.settlement.facts import acceptance_queue
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.market import Progress
from ledger.store.log import Log

_FindingsById = dict[str, list[Finding]]


class CurrentFindings:
    """The findings that an officer can accept for one period, given some facts.

    They are the findings of the period's held runs. If none is held, they are those that `check`
    would list. Each run is calculated only once, and only if a finding is not in an earlier one.
    """

    def __init__(
        self, facts: Facts, period: str, today: date, progress: Progress | None = None
    ) -> None:
        self._facts = facts
        self._books = Books(facts.log, facts.known.position)
        self._period = period
        self._today = today
        self._progress = progress
        self._unchecked_runs = self._list_runs()
        self._checked_runs: list[_FindingsById] = []

    def find_amounts(self, finding_id: str) -> dict[str, Money | None]:
        """Return a finding's amount at stake by period, or nothing if it does not exist."""
        for findings_by_id in self._iterate_runs():
            if finding_id in findings_by_id:
                return {finding.period: finding.pesos for finding in findings_by_id[finding_id]}
        return {}

    def could_release_a_run(self, accepted_ids: set[str]) -> bool:
        """Return whether accepting these ids takes away the last new finding of a checked run."""
        for findings_by_id in self._checked_runs:
            new_ids = {
                finding_id
                for finding_id, findings in findings_by_id.items()
                if not all(finding.accepted for finding in findings)
            }
            if new_ids and new_ids <= accepted_ids:
                return True
        return False

    def _iterate_runs(self) -> Iterator[_FindingsById]:
        """Yield each run's findings, and calculate a run when it is first reached."""
        yield from self._checked_runs
        for request, held_run in self._unchecked_runs:
            self._checked_runs.append(self._check_run(request, held_run))
            yield self._checked_runs[-1]

    def _list_runs(self) -> Iterator[tuple[SettlementRequested, OpenRun | None]]:
        """Yield the request of each run whose findings count, with its entry if it is held."""
        books = self._books
        held_runs = [run for run in reversed(books.open_runs) if run.is_held]
        own_runs = [
            run
            for run in held_runs
            if run.request.period == self._period and run.request.run != "preliminary"
        ]
        for run in own_runs:
            yield run.request, run
        for run in held_runs:
            restates_from_earlier = (
                run.request.run == "restatement" and run.request.period < self._period
            )
            if restates_from_earlier and self._period in books.periods:
                yield run.request, run
        request = new_request(books, self._period, None, self._today)
        if not own_runs:
            yield request, None
        # Some findings need a result, and a period with gaps has one only if gaps are allowed.
        if not any(run.digest for run in own_runs):
            yield replace(request, allow_gaps=True), None

    def _check_run(self, request: SettlementRequested, held_run: OpenRun | None) -> _FindingsById:
        """Calculate a run, and group by id those of its findings that this period can accept."""
        try:
            report = check_request(
                self._facts,
                request,
                held_run,
                today=self._today,
                checks_date=held_run is not None,
                progress=self._progress,
            )
        except Held:
            # The facts conflict so much that nothing can be checked.
            return {}
        findings_by_id: _FindingsById = {}
        for finding in report.findings:
            if self._period in (request.period, finding.period):
                findings_by_id.setdefault(finding.id, []).append(finding)
        return findings_by_id


def decide_acceptances(
    log: Log, series: Sequence[AcceptanceQueued], findings: CurrentFindings
) -> None:
    """Record or refuse acceptances of one period, which no other message separates.

    This stops after an acceptance that may release a run, because that run changes what the next
    acceptance means. The others stay in the queue.
    """
    accepted_ids: set[str] = set()
    for queued in series:
        finding_id = queued.acceptance.finding
        pesos_by_period = findings.find_amounts(finding_id)
        if not pesos_by_period:
            problem = describe_unknown_findings(queued.acceptance.period, [finding_id])
            acceptance_queue.refuse(log, queued, problem)
            continue
        acceptance_queue.record_decisions(log, [AcceptanceDecided(queued.receipt, pesos_by_period)])
        accepted_ids.add(finding_id)
        if findings.could_release_a_run(accepted_ids):
            return


def describe_unknown_findings(period: str, finding_ids: list[str]) -> Diagnostic:
    """Describe the refusal to accept findings that a period does not have."""
    return Diagnostic(
        "unknown_finding",
        f"{period} has no finding with the id {' or '.join(finding_ids)}",
        "A finding can be accepted only after the data behind it has arrived. A finding about the"
        " date of issue exists only while its run is held.",
        f"copy the id from `wesm-ledger check {period}`, and accept the finding again",
        {"period": period, "findings": finding_ids},
    )
