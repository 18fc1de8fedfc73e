"""`check`: what a run would find if it were made now. It posts nothing."""

from datetime import date

from msgspec import Struct

from ledger.checks.checker import Checker
from ledger.checks.gaps import Gap, gaps_in
from ledger.checks.review import review_for, verdict_on, verdict_on_date
from ledger.checks.summary import Summary, summary_of
from ledger.clock import manila_today
from ledger.domain.billing_period import Cutoff
from ledger.domain.review import Approval, Finding
from ledger.domain.run_queue import RunQueue, RunRequested
from ledger.errors import Held
from ledger.messages.codec import Date
from ledger.messages.facts import RunKind, SettlementRequested
from ledger.rules.settings import ReviewMode
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.requests import refusal_reason
from ledger.settlement.runs.results import run_for_request
from ledger.settlement.trading.market import Market, Progress
from ledger.store.log import Log


class CheckReport(Struct, frozen=True, kw_only=True):
    period: str
    run: RunKind
    date: Date
    allow_gaps: bool
    summary: Summary
    gaps: list[Gap]
    notes: list[str] = []  # that the statement would carry
    findings: list[Finding]
    held: list[str]  # why the run would be held or refused, but for review
    digest: str | None = None  # None while an input is missing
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
    """By default it checks the period's held run; else its final run or, if it has had that, an adjustment.

    With no date of its own or of a held run, the run is dated today, and that date is not checked.
    """
    log.require_facts()
    facts, today = (
        Facts(log, None if position is None else Cutoff(position)),
        today or manila_today(),
    )
    books = Books(log, facts.known.position)
    asked = _held_request(books, period, run)
    kind = run or (
        asked.request.run if asked else "adjustment" if period in books.periods else "final"
    )
    dated = issued or (asked.request.date if asked else None)
    request = SettlementRequested(
        period=period,
        run=kind,
        date=dated or today,
        allow_gaps=allow_gaps or bool(asked and asked.request.allow_gaps),
        reason="to be given" if kind == "restatement" else None,
        revision=asked.request.revision if asked else 0,
    )
    return _report(Market(facts, progress), books, request, today if dated else None)


def _held_request(books: Books, period: str, kind: RunKind | None) -> RunRequested | None:
    kinds = (
        [kind] if kind else ["final", *["adjustment", "restatement"] * (period in books.periods)]
    )
    asked = (each.asked for each in reversed(books.get(RunQueue).state.open.values()))
    return next(
        (each for each in asked if each.request.period == period and each.request.run in kinds),
        None,
    )


def _report(
    market: Market, books: Books, request: SettlementRequested, today: date | None
) -> CheckReport:
    facts, kind = market.facts, request.run
    run = run_for_request(request, books, facts, request.date)
    checker = Checker(market, books, run, kind, today, None)
    held = [reason] if (reason := refusal_reason(books, facts, request)) else []
    result = verdict = None
    try:
        if kind == "final" and run.period in books.periods and not held:
            checked = [checker.check_the_date()]
            verdict = verdict_on_date(facts, books, run, checked[0])
        else:
            result, checked = checker.calculate(request.reason)
            verdict = verdict_on(market, books, result, checked)
    except Held as hold:
        held += hold.reasons
        checked = checker.check_what_there_is()
    return CheckReport(
        period=run.period,
        run=kind,
        date=run.requested,
        allow_gaps=run.allow_gaps,
        summary=summary_of(checked[0]),
        gaps=gaps_in(checked[0].figures) if checked[0].figures else [],
        notes=result.statement.notes if result and result.statement else [],
        findings=[finding for each in checked for finding in each.findings],
        held=held,
        digest=verdict.digest if verdict else None,
        review=review_for(facts, books, run.period),
        approvals=verdict.approvals if verdict else [],
        awaits_approval=bool(verdict and verdict.holds),
    )
