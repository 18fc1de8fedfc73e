"""Decides whether a run's result may be posted, and as of which date."""

from dataclasses import dataclass
from datetime import date

from msgspec.structs import replace

from ledger.checks.acceptances import AcceptedFindings
from ledger.checks.approvals import find_unused_approvals
from ledger.checks.checker import CheckedPeriod, Checker
from ledger.checks.digest import digest_of
from ledger.checks.review_mode import determine_review_mode
from ledger.diagnostics import Diagnostic, Value, plural
from ledger.domain.billing_period import Run
from ledger.domain.review import Approval, Finding, RunReviewed
from ledger.domain.run_queue import ReviewHold
from ledger.errors import Held
from ledger.messages.facts import SettlementRequested
from ledger.rules.settings import ReviewMode
from ledger.settlement.books.books import Books
from ledger.settlement.runs.requests import run_for_request
from ledger.settlement.runs.results import RunResult, calculate_run
from ledger.settlement.trading.market import Market
from ledger.store import receipts

# A held run repeats this many findings among its reasons. `check` lists all of them.
_MAX_FINDINGS_IN_REASONS = 20


@dataclass(frozen=True)
class ReviewVerdict:
    """A run's result for one date of issue, with its findings and the approvals that cover it."""

    result: RunResult
    digest: str
    checked: list[CheckedPeriod]
    mode: ReviewMode
    approvals: list[Approval]

    @property
    def findings(self) -> list[Finding]:
        return [finding for period in self.checked for finding in period.findings]

    @property
    def new_findings(self) -> list[Finding]:
        """The findings that no acceptance covers."""
        return [finding for finding in self.findings if not finding.accepted]

    @property
    def holds(self) -> bool:
        """Whether the run must wait for an officer. A preliminary run never waits."""
        if self.result.kind == "preliminary" or self.approvals:
            return False
        if self.mode == "findings":
            return bool(self.new_findings)
        return self.mode == "always"

    def records(self, request: int) -> list[RunReviewed]:
        """Return the events that record this review, one for each period that was checked.

        `request` is the receipt of the run's request.
        """
        return [
            RunReviewed(
                request=request,
                run=self.result.kind,
                known=self.result.run.known.position,
                digest=self.digest,
                held=self.holds,
                findings=period.findings,
                approvals=self.approvals,
                profile=period.profile,
            )
            for period in self.checked
        ]


class HeldForReview(Held):
    """A run lacks only an approval. `verdict` has the result that would be released today."""

    def __init__(self, verdict: ReviewVerdict, hold: ReviewHold) -> None:
        """Give as reasons the approval that the run needs, and then its first few new findings."""
        findings = verdict.new_findings[:_MAX_FINDINGS_IN_REASONS]
        reasons = [finding.as_diagnostic() for finding in findings]
        super().__init__([_describe_needed_approval(verdict, hold), *reasons])
        self.verdict = verdict
        self.hold = hold


class Reviewer:
    """Calculates, checks and reviews the run of one request.

    `earlier_hold` is given if the run, or one that it replaces, has been held for review before.
    """

    def __init__(
        self,
        market: Market,
        books: Books,
        request: SettlementRequested,
        earlier_hold: ReviewHold | None,
    ) -> None:
        self._market = market
        self._facts = market.facts
        self._books = books
        self._request = request
        self._earlier_hold = earlier_hold
        self._approvals = find_unused_approvals(market.facts, request.period)
        self.accepted_findings = AcceptedFindings(market.facts, request.period)
        self._results_by_date: dict[date, RunResult] = {}

    @property
    def _only_corrects_date(self) -> bool:
        return self._request.run == "final" and self._request.period in self._books.periods

    def release_date(self, today: date) -> date:
        """Return the run's date of issue if it was held and is released today."""
        if self._only_corrects_date:
            return self._request.date
        return max(self._request.date, today)

    def calculate_and_review(self, receipt: int, today: date, was_held: bool) -> ReviewVerdict:
        """Return the verdict with the result to post. Raises Held if the run cannot be posted.

        A run that was never held is issued on its requested date. A held run is issued on the day
        of its release, unless an approval or an acceptance with `keep_date` releases it. The
        amounts can depend on that date, so each approval is compared with the result for the date
        that it implies.
        """
        requested_date = self._request.date
        release_date = self.release_date(today)
        default_date = release_date if was_held else requested_date
        approval_keeps_date = any(approval.fact.keep_date for approval in self._approvals)
        may_keep_date = approval_keeps_date or self.accepted_findings.any_keeps_date(receipt)
        first_date = requested_date if may_keep_date else default_date

        run = run_for_request(self._request, self._books, self._facts, first_date)
        checker = Checker(self._market, self._books, run, self._request.run, today, receipt)
        verdict = self.review(checker, run, default_date)
        if not (verdict.approvals or self._acceptance_keeps_date(verdict, receipt)):
            verdict = self._review_for_date(verdict, default_date)
        if verdict.holds:
            verdict = self._review_for_date(verdict, release_date)
        if verdict.holds:
            raise HeldForReview(verdict, self._make_hold(verdict))
        return verdict

    def review(self, checker: Checker, run: Run, default_date: date) -> ReviewVerdict:
        """Calculate and check the run for its date of issue. Raises Held if an input is missing.

        `default_date` is the date of issue that an approval without `keep_date` implies.
        """
        request = self._request
        mode: ReviewMode = "none"
        if request.run != "preliminary":
            mode = determine_review_mode(
                self._facts, self._books, run.period, request.run, self._earlier_hold
            )
        if self._only_corrects_date:
            # The date moves late interest and deadlines, so it needs review as amounts do.
            result = RunResult("final", run)
            checked = [checker.check_the_date()]
        else:
            result, checked = checker.calculate(request.reason)
        checked = self.accepted_findings.mark(checked)
        self._results_by_date[run.issued] = result
        digest = digest_of(result)
        approvals = self._approvals_of(digest, run, default_date)
        return ReviewVerdict(result, digest, checked, mode, approvals)

    def _acceptance_keeps_date(self, verdict: ReviewVerdict, request_receipt: int) -> bool:
        """Return whether an acceptance with `keep_date` is what releases the run.

        It is not if the run was requested after it, or was still held for review after it.
        """
        acceptance = self.accepted_findings.find_last_needed(verdict.findings)
        if verdict.mode != "findings" or acceptance is None:
            return False
        if self._earlier_hold and self._earlier_hold.position >= acceptance.position:
            return False
        return acceptance.keeps_date_of(request_receipt)

    def _review_for_date(self, verdict: ReviewVerdict, issued: date) -> ReviewVerdict:
        """Return the verdict for another date of issue. Findings do not depend on that date."""
        result = self._result_for_date(verdict.result, issued)
        digest = digest_of(result)
        approvals = self._approvals_of(digest, result.run, issued)
        return ReviewVerdict(result, digest, verdict.checked, verdict.mode, approvals)

    def _result_for_date(self, result: RunResult, issued: date) -> RunResult:
        """Calculate a result again for another date of issue, reusing its trading amounts."""
        if issued not in self._results_by_date:
            run = replace(result.run, issued=issued)
            self._results_by_date[issued] = calculate_run(
                self._market,
                self._books,
                run,
                result.kind,
                self._request.reason,
                surplus_of=lambda market, period, *options: result.surpluses[period],
            )
        return self._results_by_date[issued]

    def _approvals_of(self, digest: str, run: Run, default_date: date) -> list[Approval]:
        """Return each officer's approval of this digest that implies the run's date of issue."""
        by_officer: dict[str, Approval] = {}
        for recorded in self._approvals:
            approved = recorded.fact
            implied_date = run.requested if approved.keep_date else default_date
            if approved.digest.lower() == digest and implied_date == run.issued:
                message = str(self._facts.senders[recorded.receipt])
                by_officer.setdefault(approved.by, Approval(approved.by, approved.reason, message))
        return [by_officer[officer] for officer in sorted(by_officer)]

    def _make_hold(self, verdict: ReviewVerdict) -> ReviewHold:
        """Return what the queue must remember about a run that is held for review."""
        try:
            keep_date_digest = digest_of(self._result_for_date(verdict.result, self._request.date))
        except Held:
            keep_date_digest = None
        known = self._facts.known
        last_receipt = receipts.last_receipt_at(self._facts.log, known.position)
        return ReviewHold(
            verdict.mode, last_receipt, known.hidden, keep_date_digest, known.position
        )


def _describe_needed_approval(verdict: ReviewVerdict, hold: ReviewHold) -> Diagnostic:
    """Say why a run is held for review, how to approve it, and when it would be issued."""
    run = verdict.result.run
    finding_count = len(verdict.new_findings)
    hint = (
        f"review the result with `wesm-ledger check {run.period}`, and approve it with"
        f" `wesm-ledger approve {run.period} --by NAME --digest {verdict.digest}`"
    )
    if verdict.mode == "findings":
        message = f"for review: the result has {plural(finding_count, 'new finding')}"
        detail = (
            "The run goes ahead once the data is corrected, the result is approved, or each finding"
            f" is accepted with `wesm-ledger accept {run.period} ID --by NAME --reason TEXT`."
        )
    else:
        message = "for review: the result needs approval"
        detail = "The run was held under `review: always`."
    values: dict[str, Value] = {
        "period": run.period,
        "digest": verdict.digest,
        "findings": finding_count,
    }
    if run.issued != run.requested and hold.keep_date_digest:
        detail += f" It will be issued on the day of its release, not on {run.requested}."
        hint += f"; to keep {run.requested}, add --keep-date to both commands"
        if hold.keep_date_digest != verdict.digest:
            hint += f", and give --digest {hold.keep_date_digest}"
        values["keep_date_digest"] = hold.keep_date_digest
    return Diagnostic("approval_needed", message, detail, hint, values)
