"""The report of `check`: what a run would find if it were made now. Nothing is posted."""

from datetime import date

from msgspec import Struct
from msgspec.structs import replace

from ledger.checks.checker import CheckedPeriod, Checker
from ledger.checks.gaps import Gap, list_gaps
from ledger.checks.review import Reviewer, ReviewVerdict
from ledger.checks.review_mode import review_for
from ledger.checks.summary import Summary, summarize
from ledger.clock import manila_today
from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Cutoff, Run
from ledger.domain.review import Approval, Finding
from ledger.domain.run_queue import OpenRun, RunQueue
from ledger.messages.codec import Date
from ledger.messages.facts import RunKind, SettlementRequested
from ledger.rules.settings import ReviewMode
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.calculation import collect_holds
from ledger.settlement.runs.requests import find_open_run, find_refusal, run_for_request
from ledger.settlement.trading.market import Market, Progress
from ledger.store.log import Log


class CheckReport(Struct, frozen=True, kw_only=True):
    """What a run of a period would find.

    Attributes:
        date: The requested date.
        issue_date: The date of issue for which the result was calculated.
        keep_date: Whether the digest is for an approval that keeps the requested date.
        notes: The notes that the statement would carry.
        new_findings: The number of findings that no acceptance covers.
        accepted_findings: The number of the other findings.
        held: Why the run would be held or refused, apart from review.
        diagnostics: The same reasons as `held`, with their codes and values.
        digest: Identifies the result for an approval. It is None while an input is missing.
    """

    period: str
    run: RunKind
    date: Date
    issue_date: Date
    keep_date: bool = False
    allow_gaps: bool
    summary: Summary
    gaps: list[Gap]
    notes: list[str] = []
    findings: list[Finding]
    new_findings: int
    accepted_findings: int
    held: list[str]
    diagnostics: list[Diagnostic] = []
    digest: str | None = None
    review: ReviewMode
    approvals: list[Approval] = []
    awaits_approval: bool = False

    @property
    def is_clean(self) -> bool:
        return not (self.new_findings or self.held or self.awaits_approval)


def check(
    log: Log,
    period: str,
    issued: date | None = None,
    allow_gaps: bool = False,
    run: RunKind | None = None,
    *,
    keep_date: bool = False,
    today: date | None = None,
    progress: Progress | None = None,
    position: int | None = None,
) -> CheckReport:
    """Calculate and check a run of the period, as of a log position or of now.

    By default this is the period's held run. With none, it is the final run, or an adjustment if
    the period is final. If neither `issued` nor a held run gives a date, the run is dated today
    and its date is not checked. A held run is calculated as of its release today or, with
    `keep_date`, as of its requested date.
    """
    log.require_facts()
    facts = Facts(log, None if position is None else Cutoff(position))
    books = Books(log, facts.known.position)
    today = today or manila_today()
    open_run = _find_run_to_check(books, period, run)
    request = open_run.request if open_run else new_request(books, period, run, today)
    request = replace(
        request, date=issued or request.date, allow_gaps=allow_gaps or request.allow_gaps
    )
    return check_request(
        facts,
        request,
        open_run,
        today=today,
        checks_date=bool(issued or open_run),
        keep_date=keep_date,
        progress=progress,
    )


def check_request(
    facts: Facts,
    request: SettlementRequested,
    open_run: OpenRun | None,
    *,
    today: date,
    checks_date: bool,
    keep_date: bool = False,
    progress: Progress | None = None,
) -> CheckReport:
    """Calculate and check a request's run. `open_run` is its entry in the queue, if it has one."""
    period = request.period
    books = Books(facts.log, facts.known.position)
    earlier_hold = books.get(RunQueue).review_hold_of(open_run.submission) if open_run else None
    market = Market(facts, progress)
    reviewer = Reviewer(market, books, request, earlier_hold)
    default_date = reviewer.release_date(today) if _is_held(open_run, request) else request.date
    checked_run = run_for_request(
        request, books, facts, request.date if keep_date else default_date
    )
    checker = Checker(market, books, checked_run, request.run, today if checks_date else None, None)

    refusal = find_refusal(books, facts, request)
    obstacles = [refusal] if refusal else []
    verdict = None
    # A final period cannot be settled again, so there is no result to review.
    if not (refusal and period in books.periods):
        with collect_holds(obstacles):
            verdict = reviewer.review(checker, checked_run, default_date)
    if verdict:
        checked = verdict.checked
    else:
        checked = reviewer.accepted_findings.mark(checker.check_what_there_is())
    review = review_for(facts, books, period, earlier_hold, kind=request.run)
    report = _report_checks(request.run, checked_run, checked, obstacles, review)
    return _add_verdict(replace(report, keep_date=keep_date), verdict)


def _find_run_to_check(books: Books, period: str, kind: RunKind | None) -> OpenRun | None:
    """Return the period's latest open run of a kind.

    With no kind, that is a final run, or also a correction if the period is final.
    """
    kinds: list[RunKind] = [kind or "final"]
    if kind is None and period in books.periods:
        kinds += ["adjustment", "restatement"]
    return find_open_run(books, period, kinds)


def _is_held(open_run: OpenRun | None, request: SettlementRequested) -> bool:
    """Return whether a request is that of a held run. With another date, it is a new request."""
    return bool(open_run and open_run.is_held and open_run.request.date == request.date)


def new_request(books: Books, period: str, kind: RunKind | None, on: date) -> SettlementRequested:
    """Return a request of a kind: by default a final run, or an adjustment of a final period."""
    kind = kind or ("adjustment" if period in books.periods else "final")
    reason = "to be given" if kind == "restatement" else None
    return SettlementRequested(period=period, run=kind, date=on, reason=reason)


def _report_checks(
    kind: RunKind,
    run: Run,
    checked: list[CheckedPeriod],
    obstacles: list[Diagnostic],
    review: ReviewMode,
) -> CheckReport:
    """Report a run's totals, gaps and findings, and what would hold or refuse it."""
    figures = checked[0].figures
    findings = [finding for period in checked for finding in period.findings]
    accepted_count = sum(finding.accepted for finding in findings)
    return CheckReport(
        period=run.period,
        run=kind,
        date=run.requested,
        issue_date=run.issued,
        allow_gaps=run.allow_gaps,
        summary=summarize(checked[0]),
        gaps=list_gaps(figures) if figures else [],
        findings=findings,
        new_findings=len(findings) - accepted_count,
        accepted_findings=accepted_count,
        held=[str(obstacle) for obstacle in obstacles],
        diagnostics=obstacles,
        review=review,
    )


def _add_verdict(report: CheckReport, verdict: ReviewVerdict | None) -> CheckReport:
    """Add the result's notes, digest and approvals to a report, if the run has a result."""
    if verdict is None:
        return report
    statement = verdict.result.statement
    return replace(
        report,
        notes=statement.notes if statement else [],
        digest=verdict.digest,
        approvals=verdict.approvals,
        awaits_approval=verdict.holds,
    )
