"""Performs the queued requests in order, and tries held ones again. Each run is one transaction."""

from dataclasses import dataclass, field
from datetime import date
from typing import Literal

from ledger.checks.checker import Checker
from ledger.checks.records import record_reviews
from ledger.checks.review import HeldForReview, ReviewVerdict, verdict_on, verdict_on_date
from ledger.clock import manila_today
from ledger.diagnostics import Diagnostic, as_diagnostic
from ledger.domain.retention_pool import StatementRedated
from ledger.domain.review import Finding
from ledger.domain.run_queue import OpenRun, RunEnded, RunHeld, RunQueue, RunRequested
from ledger.errors import BrokenInvariant, Held
from ledger.messages.facts import SettlementRequested
from ledger.messages.inbound import record_of, refusal_of
from ledger.settlement.books.books import Books
from ledger.settlement.facts import cuts
from ledger.settlement.facts.facts import Facts, holiday_stream
from ledger.settlement.facts.refusals import record_refusals
from ledger.settlement.runs.automatic_postings import post_automatic_events
from ledger.settlement.runs.posting import Posted, post
from ledger.settlement.runs.requests import refusal_reason
from ledger.settlement.runs.results import run_for_request
from ledger.settlement.trading.market import Market, Progress
from ledger.store import receipts
from ledger.store.log import Log


@dataclass(frozen=True)
class RunOutcome:
    receipt: int
    request: SettlementRequested
    state: Literal["done", "held", "refused"]
    diagnostics: list[Diagnostic] = field(default_factory=list)
    result: Posted | None = None
    findings: list[Finding] = field(
        default_factory=list
    )  # of a run that is done, or held for review

    @property
    def reasons(self) -> list[str]:
        return [str(diagnostic) for diagnostic in self.diagnostics]

    def __str__(self) -> str:
        text = f"the {self.request.run} run of {self.request.period} is {self.state}"
        return f"{text}: {' | '.join(self.reasons)}" if self.reasons else text

    @property
    def warnings(self) -> list[str]:
        """The findings of a run that went ahead. A held run has them among its reasons."""
        return [f"finding: {finding}" for finding in self.findings if self.state == "done"]

    def describe(self) -> str:
        """For a terminal, with a line for each reason and finding."""
        head = f"the {self.request.run} run of {self.request.period} is {self.state}"
        details = [*self.reasons, *self.warnings]
        return "\n  - ".join([f"{head}:", *details]) if self.findings else str(self)


def process_requests(
    log: Log, *, retry: bool = True, today: date | None = None, progress: Progress | None = None
) -> list[RunOutcome]:
    """Perform every request that can start. With `retry`, also act on the facts that came after them.

    Any number of workers may call this: a run is performed by the first to take the store's lock.
    """
    assert not log.db.writing, "a held run must be able to roll back alone"
    runner = _Runner(log, today or manila_today(), progress)
    while True:
        offsets = log.tracked(
            cuts.OFFSETS
        )  # read first, so that the queue has every request up to them
        waiting = [run.asked for run in _open_runs(log) if not run.reasons]
        if not (ready := cuts.ready(waiting, offsets)):
            break
        post_automatic_events(log)  # as if each message had come in a batch of its own
        runner.retry_held(ready[0].cut)
        runner.attempt(ready[0], ready[0].cut, first=True)
    if retry and not waiting:
        post_automatic_events(log)
        runner.retry_held(None)
        if runner.outcomes:
            post_automatic_events(log)
    return runner.outcomes


def _open_runs(log: Log) -> list[OpenRun]:
    return list(Books(log).get(RunQueue).state.open.values())


class _Runner:
    def __init__(self, log: Log, today: date, progress: Progress | None) -> None:
        self.log, self.today, self.progress = log, today, progress
        self.outcomes: list[RunOutcome] = []
        self._tried: dict[int, object] = {}  # what each held run knew when last tried

    def retry_held(self, cut: dict[str, int] | None) -> None:
        """One release may be all that another run lacks, so go round until nothing moves."""
        while held := [run.asked for run in _open_runs(self.log) if run.reasons]:
            if not [asked for asked in held if self.attempt(asked, cut, first=False)]:
                return

    def attempt(self, asked: RunRequested, cut: dict[str, int] | None, first: bool) -> bool:
        """Whether the request has ended."""
        try:
            with self.log.transaction():
                books = Books(self.log)
                queue = books.get(RunQueue)
                run = queue.state.open.get(asked.receipt)
                if run is None or (first and run.reasons):
                    return run is None  # another worker came first
                facts = Facts(self.log, cuts.cutoff_of(self.log, cut, queue.state))
                seen = self.log.version(receipts.STREAM)
                situation = (seen, facts.known.hidden, books.pool.closed, len(queue.state.open))
                if self._tried.get(asked.receipt) == situation:
                    return False
                self._tried[asked.receipt] = situation
                outcome = self._perform(books, facts, asked, first, seen)
                books.save()
        except (Held, BrokenInvariant) as error:
            self._hold(
                asked,
                error if isinstance(error, Held) else Held([f"the books refuse it: {error}"]),
                first,
            )
            return False
        self.outcomes += [outcome] if outcome else []
        return True

    def _perform(
        self, books: Books, facts: Facts, asked: RunRequested, first: bool, seen: int
    ) -> RunOutcome | None:
        queue, request = books.get(RunQueue), asked.request
        if asked.receipt in facts.retracted:
            books.record(queue, RunEnded(asked.receipt, "retracted"))
            return None
        if reason := refusal_reason(books, facts, request):
            record = record_of(request.TYPE, request, asked.source, asked.id, asked.origin)
            record_refusals(self.log, [refusal_of(record, reason)])
            books.record(queue, RunEnded(asked.receipt, "refused"))
            return RunOutcome(asked.receipt, request, "refused", [as_diagnostic(reason)])
        _supersede(books, asked)
        run = run_for_request(
            request, books, facts, request.date if first else max(request.date, self.today)
        )
        market = Market(facts, self.progress)
        checker = Checker(market, books, run, request.run, self.today, asked.receipt)
        result: Posted
        if request.run == "final" and request.period in books.periods:
            verdict = verdict_on_date(facts, books, run, checker.check_the_date())
            self._pass_review(verdict, asked)
            books.post(result := StatementRedated(request.period, request.date, request.revision))
        else:
            worked_out, checked = checker.calculate(request.reason)
            verdict = verdict_on(market, books, worked_out, checked)
            self._pass_review(verdict, asked)
            self.log.add([(holiday_stream(fixed.year), fixed) for fixed in facts.new_holidays])
            result = post(books, worked_out)
        books.record(
            queue,
            RunEnded(
                asked.receipt,
                "done",
                0 if request.run == "preliminary" else seen,
                facts.known.hidden,
            ),
        )
        return RunOutcome(asked.receipt, request, "done", result=result, findings=verdict.findings)

    def _pass_review(self, verdict: ReviewVerdict, asked: RunRequested) -> None:
        if verdict.holds:
            raise HeldForReview(verdict)
        record_reviews(self.log, verdict.records(asked.receipt))

    def _hold(self, asked: RunRequested, held: Held, first: bool) -> None:
        verdict = held.verdict if isinstance(held, HeldForReview) else None
        with self.log.transaction():
            books = Books(self.log)
            queue = books.get(RunQueue)
            if (run := queue.state.open.get(asked.receipt)) and run.reasons != held.reasons:
                if first:
                    _supersede(books, asked)
                record_reviews(self.log, verdict.records(asked.receipt) if verdict else [])
                books.record(
                    queue,
                    RunHeld(
                        asked.receipt,
                        held.reasons,
                        verdict.digest if verdict else None,
                        held.diagnostics,
                    ),
                )
                books.save()
                findings = verdict.findings if verdict else []
                self.outcomes.append(
                    RunOutcome(
                        asked.receipt, asked.request, "held", held.diagnostics, None, findings
                    )
                )


def _supersede(books: Books, asked: RunRequested) -> None:
    """A request replaces a held one of its kind, so that one can ask again with gaps allowed."""
    queue, request = books.get(RunQueue), asked.request
    kinds = ("final", "preliminary") if request.run == "final" else (request.run,)
    for receipt, run in list(queue.state.open.items()):
        other = run.asked.request
        if (
            receipt < asked.receipt
            and run.reasons
            and other.period == request.period
            and other.run in kinds
        ):
            books.record(queue, RunEnded(receipt, "superseded"))
