"""The report of `check`: what a run would find if it were made now. Nothing is posted."""

from datetime import date

from msgspec import Struct

from ledger.checks.checker import Checker
from ledger.checks.gaps import Gap, list_gaps
from ledger.checks.review import review_for, verdict_on, verdict_on_date
from ledger.checks.summary import Summary, summarize
from ledger.clock import manila_today
from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Cutoff
from ledger.domain.review import Approval, Finding
from ledger.errors import Held
from ledger.messages.codec import Date
from ledger.messages.facts import RunKind, SettlementRequested
from ledger.rules.settings import ReviewMode
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.requests import find_open_run, find_refusal, run_for_request
from ledger.settlement.trading.market import Market, Progress
from ledger.store.log import Log


class CheckReport(Struct, frozen=True, kw_only=True):
    """What a run of a period would find.

    Attributes:
        notes: The notes that the statement would carry.
        held: Why the run would be held or refused, apart from review.
        diagnostics: The same reasons as `held`, with their codes and values.
        digest: Identifies the result for an approval. It is None while an input is missing.
    """

    period: str
    run: RunKind
    date: Date
    allow_gaps: bool
    summary: Summary
    gaps: list[Gap]
    notes: list[str] = []
    findings: list[Finding]
    held: list[str]
    diagnostics: list[Diagnostic] = []
    digest: str | None = None
    review: ReviewMode
    approvals: list[Approval] = []
    awaits_approval: bool = False

    @property
    def is_clean(self) -> bool:
        return not (self.findings or self.held or self.awaits_approval)


def check(
    log: Log,
    period: str,
    issued: date | None = None,
    allow_gaps: bool = False,
    run: RunKind | None = None,
    *,
    today: date | None = None,
    progress: Progress | None = None,
    position: int | None = None,
) -> CheckReport:
    """Calculate and check a run of the period, as of a log position or of now.

    By default this is the period's held run. With none, it is the final run, or an adjustment if
    the period is final. If neither `issued` nor a held run gives a date, the run is dated today
    and its date is not checked.
    """
    log.require_facts()
    facts = Facts(log, None if position is None else Cutoff(position))
    books = Books(log, facts.known.position)
    today = today or manila_today()
    held = _find_held_request(books, period, run)
    default_kind: RunKind = "adjustment" if period in books.periods else "final"
    kind = held.run if held else run or default_kind
    request = SettlementRequested(
        period=period,
        run=kind,
        date=issued or (held.date if held else today),
        allow_gaps=allow_gaps or bool(held and held.allow_gaps),
        reason="to be given" if kind == "restatement" else None,
        revision=held.revision if held else 0,
    )
    checks_date = bool(issued or held)
    return _make_report(Market(facts, progress), books, request, today if checks_date else None)


def _find_held_request(
    books: Books, period: str, kind: RunKind | None
) -> SettlementRequested | None:
    """Return the period's latest open request of a kind.

    With no kind, that is a request for a final run, or for a correction if the period is final.
    """
    kinds: list[RunKind] = [kind or "final"]
    if kind is None and period in books.periods:
        kinds += ["adjustment", "restatement"]
    open_run = find_open_run(books, period, kinds)
    return open_run.asked.request if open_run else None


def _make_report(
    market: Market, books: Books, request: SettlementRequested, today: date | None
) -> CheckReport:
    """Check the requested run. If an input is missing, report that and check what there is."""
    facts = market.facts
    run = run_for_request(request, books, facts, request.date)
    checker = Checker(market, books, run, request.run, today, None)
    refusal = find_refusal(books, facts, request)
    obstacles = [refusal] if refusal else []
    only_corrects_date = request.run == "final" and run.period in books.periods and not refusal
    statement = None
    verdict = None
    try:
        if only_corrects_date:
            checked = [checker.check_the_date()]
            verdict = verdict_on_date(facts, books, run, checked[0])
        else:
            result, checked = checker.calculate(request.reason)
            statement = result.statement
            verdict = verdict_on(market, books, result, checked)
    except Held as held:
        obstacles += held.diagnostics
        checked = checker.check_what_there_is()
    figures = checked[0].figures
    return CheckReport(
        period=run.period,
        run=request.run,
        date=run.requested,
        allow_gaps=run.allow_gaps,
        summary=summarize(checked[0]),
        gaps=list_gaps(figures) if figures else [],
        notes=statement.notes if statement else [],
        findings=[finding for period in checked for finding in period.findings],
        held=[str(obstacle) for obstacle in obstacles],
        diagnostics=obstacles,
        digest=verdict.digest if verdict else None,
        review=review_for(facts, books, run.period),
        approvals=verdict.approvals if verdict else [],
        awaits_approval=bool(verdict and verdict.holds),
    )
