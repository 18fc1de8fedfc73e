"""Acts on queued requests, acceptances and approvals in order, and retries held runs.

Each run is one transaction.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date
from typing import Literal, NamedTuple

from ledger.checks.accepting import CurrentFindings, decide_acceptances
from ledger.checks.records import record_reviews, reviews_of
from ledger.checks.review import HeldForReview, Reviewer, ReviewVerdict
from ledger.clock import manila_today
from ledger.diagnostics import Diagnostic
from ledger.domain.acceptances import AcceptanceQueued
from ledger.domain.approvals import ApprovalQueued
from ledger.domain.review import Finding
from ledger.domain.run_queue import RunQueue, RunRequested
from ledger.errors import BrokenInvariant, Held
from ledger.messages.facts import SettlementRequested
from ledger.messages.inbound import record_of, refusal_of
from ledger.settlement.books.books import Books
from ledger.settlement.facts import acceptance_queue, approval_queue, cuts
from ledger.settlement.facts.facts import Facts, holiday_stream
from ledger.settlement.facts.refusals import record_refusals
from ledger.settlement.replay.errata import find_new_errata
from ledger.settlement.runs.automatic_postings import post_automatic_events
from ledger.settlement.runs.posting import Posted, post
from ledger.settlement.runs.requests import find_refusal
from ledger.settlement.trading.market import Market, Progress
from ledger.store import receipts
from ledger.store.log import Log

# For each Kafka partition, the first offset that a run must not see. None hides nothing.
Cut = dict[str, int] | None


@dataclass(frozen=True)
class RunOutcome:
    """What became of one request.

    Attributes:
        receipt: The receipt of the request's message.
        diagnostics: Why the run is held or was refused.
        result: What the run posted, if it is done.
        findings: What the checks found, if the run is done or is held for review.
        issue_date: The date as of which the run was issued, if it is done.
    """

    receipt: int
    request: SettlementRequested
    state: Literal["done", "held", "refused"]
    diagnostics: list[Diagnostic] = field(default_factory=list)
    result: Posted | None = None
    findings: list[Finding] = field(default_factory=list)
    issue_date: date | None = None

    @property
    def reasons(self) -> list[str]:
        return [str(diagnostic) for diagnostic in self.diagnostics]

    def __str__(self) -> str:
        text = f"the {self.request.run} run of {self.request.period} is {self.state}"
        return f"{text}: {' | '.join(self.reasons)}" if self.reasons else text


def process_requests(
    log: Log, *, retry: bool = True, today: date | None = None, progress: Progress | None = None
) -> list[RunOutcome]:
    """Perform every request that can start, and return each outcome that is new.

    A request from Kafka can start once every partition has been read up to its cut, which is where
    that partition ended when the request was published. Automatic postings are the collections of
    payments and the splits of lump sums, which need no request.

    With `retry`, the facts that came after the last request also release held runs and lead to
    automatic postings. Any number of workers may call this at once: the first to take the store's
    lock performs the run.
    """
    assert not log.db.writing, "each run needs its own transaction, which a hold rolls back"
    runner = _Runner(log, today or manila_today(), progress)
    while True:
        # The offsets are read first, so that the queue has every request up to them.
        offsets = log.tracked(cuts.OFFSETS)
        waiting = cuts.list_waiting(log)
        ready = cuts.ready(waiting, offsets)
        if not ready:
            break
        # Earlier messages take effect first, as they would if each had come in a batch of its own.
        post_automatic_events(log)
        turn = _turn_of(log, ready[0])
        runner.retry_held_runs(turn)
        if isinstance(ready[0], ApprovalQueued):
            # The retry above saw the approval, so it has released any run that it covers.
            approval_queue.record_as_applied(log, ready[0])
        elif isinstance(ready[0], AcceptanceQueued):
            runner.apply_acceptances(ready[0])
        else:
            runner.attempt(ready[0], turn, is_retry=False)
    if retry and not waiting:
        post_automatic_events(log)
        runner.retry_held_runs(_Turn(None, is_current=lambda: not cuts.list_waiting(log)))
        if runner.outcomes:
            post_automatic_events(log)
    return runner.outcomes


class _Turn(NamedTuple):
    """A place in the order of the queued messages, at which runs are attempted.

    A worker chooses its turn without the store's lock, so another worker may move past it. A run
    attempted with that turn's cut could then miss messages that came before its own request.

    Attributes:
        cut: The messages that those runs may see.
        is_current: Whether it is still this turn. Call it while holding the store's lock.
    """

    cut: Cut
    is_current: Callable[[], bool]


def _turn_of(log: Log, queued: cuts.QueuedMessage) -> _Turn:
    """Return the turn of a queued message, which lasts until a worker has acted on the message."""
    return _Turn(queued.cut, is_current=lambda: queued in cuts.list_waiting(log))


def _turn_after_acceptances(log: Log, cut: Cut) -> _Turn:
    """Return the turn of acceptances that were just decided. It ends if another run is held."""

    def find_held_receipts() -> set[int]:
        return {requested.receipt for requested in _list_held_requests(log)}

    held_at_decision = find_held_receipts()
    return _Turn(cut, is_current=lambda: find_held_receipts() <= held_at_decision)


def _list_held_requests(log: Log) -> list[RunRequested]:
    return [run.submission for run in Books(log).open_runs if run.is_held]


def _find_series(
    first: AcceptanceQueued, waiting: list[AcceptanceQueued]
) -> list[AcceptanceQueued]:
    """Return an acceptance and those of its period that directly follow it.

    They all refer to the same findings, so one calculation is enough to decide on them.
    """
    series = [first]
    for queued in waiting[waiting.index(first) + 1 :]:
        has_same_period = queued.acceptance.period == first.acceptance.period
        if not (has_same_period and cuts.are_adjacent(series[-1], queued)):
            break
        series.append(queued)
    return series


class _AttemptInputs(NamedTuple):
    """A summary of all that an attempt depends on. With the same inputs, it would be held again."""

    last_receipt: int
    decided_acceptances: int
    hidden_receipts: list[tuple[int, int]]
    latest_final_period: str | None
    open_run_count: int


class _Runner:
    """Attempts runs, and collects their outcomes."""

    def __init__(self, log: Log, today: date, progress: Progress | None) -> None:
        self.outcomes: list[RunOutcome] = []
        self._log = log
        self._today = today
        self._progress = progress
        self._last_attempts: dict[int, _AttemptInputs] = {}

    def retry_held_runs(self, turn: _Turn) -> None:
        """Try the held runs again until none ends, because one release may allow another."""
        while True:
            held = _list_held_requests(self._log)
            has_ended = [self.attempt(requested, turn, is_retry=True) for requested in held]
            if not any(has_ended):
                return

    def apply_acceptances(self, first: AcceptanceQueued) -> None:
        """Record or refuse queued acceptances of findings, and then retry the held runs.

        This handles `first` and the acceptances of its period that directly follow it. They are
        compared with the findings in the data that was published before the last of them. The held
        runs are retried with that same data, since an acceptance may release one.
        """
        with self._log.transaction():
            waiting = acceptance_queue.list_waiting(self._log)
            # Another worker may have decided on it in the meantime.
            if first not in waiting:
                return
            series = _find_series(first, waiting)
            # A cut is a boundary in Kafka offsets, and a cutoff is the same boundary in the log.
            cut = series[-1].cut
            queue = Books(self._log).get(RunQueue).state
            cutoff = cuts.cutoff_of(self._log, cut, queue)
            facts = Facts(self._log, cutoff)
            findings = CurrentFindings(facts, first.acceptance.period, self._today, self._progress)
            decide_acceptances(self._log, series, findings)
            turn = _turn_after_acceptances(self._log, cut)
        self.retry_held_runs(turn)

    def attempt(self, requested: RunRequested, turn: _Turn, *, is_retry: bool) -> bool:
        """Try to perform a request, and return whether it has left the queue.

        If the run cannot go ahead, its transaction is rolled back and the reasons are recorded.
        """
        try:
            with self._log.transaction():
                books = Books(self._log)
                queue = books.get(RunQueue).state
                # Another worker may have ended or held the request in the meantime.
                if requested.receipt not in queue.open:
                    return True
                if not turn.is_current():
                    return False
                facts = Facts(self._log, cuts.cutoff_of(self._log, turn.cut, queue))
                if not self._register_attempt(books, facts, requested.receipt):
                    return False
                outcome = self._end_request(books, facts, requested, is_retry)
                books.save()
        except Held as held:
            self._record_hold(requested, held, turn, is_retry)
            return False
        except BrokenInvariant as error:
            self._record_hold(requested, Held([_describe_broken_invariant(error)]), turn, is_retry)
            return False
        if outcome:
            self.outcomes.append(outcome)
        return True

    def _register_attempt(self, books: Books, facts: Facts, receipt: int) -> bool:
        """Remember an attempt's inputs, and return whether they differ from the last attempt's."""
        inputs = _AttemptInputs(
            last_receipt=self._log.version(receipts.STREAM),
            decided_acceptances=acceptance_queue.count_decisions(self._log),
            hidden_receipts=facts.known.hidden,
            latest_final_period=books.pool.closed,
            open_run_count=len(books.open_runs),
        )
        is_new = self._last_attempts.get(receipt) != inputs
        self._last_attempts[receipt] = inputs
        return is_new

    def _end_request(
        self, books: Books, facts: Facts, requested: RunRequested, is_retry: bool
    ) -> RunOutcome | None:
        """Perform or refuse a request, and take it off the queue. Raises Held if it must wait.

        A request that was retracted has no outcome.
        """
        queue = books.get(RunQueue)
        receipt = requested.receipt
        request = requested.request
        if receipt in facts.retracted:
            queue.cancel(receipt, "retracted")
            return None
        if refusal := find_refusal(books, facts, request):
            record = record_of(
                request.TYPE, request, requested.source, requested.id, requested.origin
            )
            record_refusals(self._log, [refusal_of(record, refusal)])
            queue.cancel(receipt, "refused")
            return RunOutcome(receipt, request, "refused", [refusal])

        last_review_hold = queue.review_hold_of(requested)
        queue.cancel_runs_superseded_by(requested)
        reviewer = Reviewer(Market(facts, self._progress), books, request, last_review_hold)
        verdict = reviewer.calculate_and_review(receipt, self._today, was_held=is_retry)
        posted = self._post(books, facts, verdict, receipt)
        # Later runs must use every message that a posted run used. A preliminary run posts nothing.
        is_preliminary = request.run == "preliminary"
        last_receipt_seen = 0 if is_preliminary else self._log.version(receipts.STREAM)
        receipts_after_request = facts.known.hidden
        queue.complete(receipt, seen=last_receipt_seen, hidden=receipts_after_request)
        return RunOutcome(
            receipt,
            request,
            "done",
            result=posted,
            findings=verdict.findings,
            issue_date=verdict.result.run.issued,
        )

    def _post(self, books: Books, facts: Facts, verdict: ReviewVerdict, receipt: int) -> Posted:
        """Record a review and the holidays that its run used, and post the reviewed result."""
        result = verdict.result
        record_reviews(self._log, verdict.records(receipt))
        self._log.add([(holiday_stream(fixed.year), fixed) for fixed in facts.new_holidays])
        errata = find_new_errata(books, result) if result.kind == "restatement" else []
        return post(books, result, errata)

    def _record_hold(
        self, requested: RunRequested, held: Held, turn: _Turn, is_retry: bool
    ) -> None:
        """Record why a run is held, and add its outcome, unless nothing has changed.

        A first attempt also cancels the requests that this one replaces. A run that is now held for
        another reason keeps its last hold for review, so that it cannot avoid that review.
        """
        receipt = requested.receipt
        findings: list[Finding] = []
        with self._log.transaction():
            books = Books(self._log)
            queue = books.get(RunQueue)
            open_run = queue.state.open.get(receipt)
            # Another worker may have recorded a later result since the attempt was rolled back.
            if open_run is None or not turn.is_current():
                return
            if open_run.reasons == held.reasons and not self._have_findings_changed(held, receipt):
                return
            last_review_hold = queue.review_hold_of(requested)
            if not is_retry:
                queue.cancel_runs_superseded_by(requested)
            if isinstance(held, HeldForReview):
                findings = held.verdict.findings
                record_reviews(self._log, held.verdict.records(receipt))
                queue.hold(receipt, held.diagnostics, held.verdict.digest, review=held.hold)
            else:
                queue.hold(receipt, held.diagnostics, digest=None, review=last_review_hold)
            books.save()
        self.outcomes.append(
            RunOutcome(receipt, requested.request, "held", held.diagnostics, findings=findings)
        )

    def _have_findings_changed(self, held: Held, receipt: int) -> bool:
        """Return whether a held run's findings differ from those recorded for its request.

        A hold's reasons do not show this, because they repeat only the first findings.
        """
        if not isinstance(held, HeldForReview):
            return False
        for checked in held.verdict.checked:
            reviews = reviews_of(self._log, checked.profile.period)
            recorded = next((review for review in reviews if review.request == receipt), None)
            if recorded is None or recorded.findings != checked.findings:
                return True
        return False


def _describe_broken_invariant(error: BrokenInvariant) -> Diagnostic:
    """Describe a result that the books rejected, as a reason to hold its run."""
    cause = error.diagnostic
    return Diagnostic(
        "books_reject_run",
        f"the books reject the run's result: {cause.message}",
        cause.detail or "Nothing was posted.",
        cause.hint or "run `wesm-ledger verify`; if it finds no problem, report this as a bug",
        {**cause.values, "invariant": cause.code},
    )
