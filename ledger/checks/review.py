"""Whether a run's result may be posted, and the digest by which an approval names that result."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from hashlib import sha256

import msgspec
from msgspec.structs import replace

from ledger.checks.checker import CheckedPeriod
from ledger.diagnostics import Diagnostic, plural
from ledger.domain.billing_period import Run
from ledger.domain.review import Approval, Finding, RunReviewed
from ledger.errors import Held
from ledger.messages import codec
from ledger.messages.facts import RunKind, SettlementApproved
from ledger.messages.statement import Line
from ledger.rules.calendar import shift
from ledger.rules.settings import ReviewMode
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.calculation import Calculation, calculate
from ledger.settlement.runs.results import RunResult
from ledger.settlement.trading.market import Market

_DIGEST_HEX_DIGITS = 32
DIGEST = f"[0-9a-f]{{{_DIGEST_HEX_DIGITS}}}"
_MODES_BY_STRICTNESS: tuple[ReviewMode, ...] = ("none", "findings", "always")
# A held run repeats this many findings among its reasons. `check` lists all of them.
_MAX_FINDINGS_IN_REASONS = 20


@dataclass(frozen=True)
class ReviewVerdict:
    """A calculated run with its findings, the review mode that applies and its approvals."""

    kind: RunKind
    run: Run
    digest: str
    checked: list[CheckedPeriod]
    review: ReviewMode
    approvals: list[Approval]

    @property
    def findings(self) -> list[Finding]:
        return [finding for period in self.checked for finding in period.findings]

    @property
    def holds(self) -> bool:
        """Whether the run must wait for an approval. A preliminary run never waits."""
        if self.kind == "preliminary" or self.approvals:
            return False
        if self.review == "findings":
            return bool(self.findings)
        return self.review == "always"

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """Return the reasons for holding the run: how to approve it, then its first findings."""
        findings = self.findings[:_MAX_FINDINGS_IN_REASONS]
        return [self._approval_needed(), *(finding.as_diagnostic() for finding in findings)]

    def _approval_needed(self) -> Diagnostic:
        period = self.run.period
        count = len(self.findings)
        hint = (
            f"review the result with `wesm-ledger check {period}`, and approve it with"
            f" `wesm-ledger approve {period} --by NAME --digest {self.digest}`"
        )
        if count:
            message = f"for review: the result has {plural(count, 'finding')}"
            detail = "The run goes ahead once the data is corrected or the result is approved."
        else:
            message = "for review: the result needs approval"
            detail = "The setting `review` is `always`."
        values = {"period": period, "digest": self.digest}
        return Diagnostic("approval_needed", message, detail, hint, {**values, "findings": count})

    def records(self, request: int) -> list[RunReviewed]:
        """Return the events that record this review, one for each period that was checked.

        `request` is the receipt of the run's request.
        """
        return [
            RunReviewed(
                request=request,
                run=self.kind,
                known=self.run.known.position,
                digest=self.digest,
                held=self.holds,
                findings=period.findings,
                approvals=self.approvals,
                profile=period.profile,
            )
            for period in self.checked
        ]


class HeldForReview(Held):
    """A run lacks only an approval."""

    def __init__(self, verdict: ReviewVerdict) -> None:
        super().__init__(verdict.diagnostics)
        self.verdict = verdict


def verdict_on(
    market: Market, books: Books, result: RunResult, checked: list[CheckedPeriod]
) -> ReviewVerdict:
    """Review a calculated run: find its digest, its review mode and the approvals that cover it."""
    digest = digest_of(market, books, result)
    return ReviewVerdict(
        kind=result.kind,
        run=result.run,
        digest=digest,
        checked=checked,
        review=review_for(market.facts, books, result.run.period),
        approvals=_find_approvals(market.facts, result.run.period, digest),
    )


def verdict_on_date(facts: Facts, books: Books, run: Run, checked: CheckedPeriod) -> ReviewVerdict:
    """Review a request that only corrects the date of a final run.

    The date moves late interest and the deadlines of claims, so it needs review as amounts do.
    """
    digest = _hash_figures("date", run.period, run.requested, run.revision)
    return ReviewVerdict(
        kind="final",
        run=run,
        digest=digest,
        checked=[checked],
        review=review_for(facts, books, run.period),
        approvals=_find_approvals(facts, run.period, digest),
    )


def _find_approvals(facts: Facts, period: str, digest: str) -> list[Approval]:
    """Return the period's approvals that name this digest, in order of the approver's name."""
    approvals = []
    for recorded in facts.current(SettlementApproved, period).values():
        approved = recorded.fact
        if approved.digest.lower() == digest:
            message = str(facts.senders[recorded.receipt])
            approvals.append(Approval(approved.by, approved.reason, message))
    return sorted(approvals, key=lambda approval: approval.by)


def review_for(facts: Facts, books: Books, period: str) -> ReviewMode:
    """Return the review mode for a run of the period.

    A correction of a final period is billed on the next statement, so the stricter of the two
    periods' settings applies.
    """
    billing_period = period
    if books.pool.closed:
        billing_period = max(period, shift(books.pool.closed, 1))
    modes: list[ReviewMode] = ["none"]
    for settings_period in (period, billing_period):
        # Conflicting settings already hold the runs of their own period.
        with suppress(Held):
            modes.append(facts.settings(settings_period).review)
    return max(modes, key=_MODES_BY_STRICTNESS.index)


def digest_of(market: Market, books: Books, result: RunResult) -> str:
    """Return the hash by which an approval names a run's result.

    It covers the amounts and the requested date. It does not cover log positions, notes, findings
    or the day on which a held run is released.
    """
    run = result.run
    calculation = result.calculation
    if calculation is None:
        return _digest_of_correction(result)
    if run.issued != run.requested:
        surplus = calculation.surplus
        as_requested = replace(run, issued=run.requested)
        calculation = calculate(market, books, as_requested, "final", lambda *_: surplus)
    return _digest_of_statement(run, calculation)


def _digest_of_correction(result: RunResult) -> str:
    """Hash what an adjustment or a restatement changes, and the documents that it issues again."""
    periods = [
        (
            adjustment.run.period,
            adjustment.surplus,
            adjustment.lrcc,
            adjustment.correction,
            _sort_lines(adjustment.differences),
            adjustment.restated,
        )
        for adjustment in result.adjustments
    ]
    reissued = [item.documents.terms for item in result.corrections if item.documents]
    return _hash_figures(result.kind, result.run.period, result.run.requested, periods, reissued)


def _digest_of_statement(run: Run, calculation: Calculation) -> str:
    """Hash a statement's amounts, its installment plans and its terms of invoicing."""
    statement = calculation.statement
    amounts = (
        statement.surplus,
        statement.pool,
        _sort_lines(statement.lines),
        _sort_lines(statement.deferred),
    )
    # The run fixes a claim's later installments too, which its lines do not show.
    plans = sorted(calculation.billing.plans, key=lambda plan: plan.claim)
    invoicing_terms = calculation.allocation.terms if calculation.allocation else None
    return _hash_figures("final", run.period, run.requested, amounts, plans, invoicing_terms)


def _sort_lines(lines: list[Line]) -> list[Line]:
    return sorted(lines, key=lambda line: line.key)


def _hash_figures(kind: str, period: str, requested: date, *figures: object) -> str:
    """Return the start of the SHA-256 of the arguments, written as JSON with sorted keys."""
    content = msgspec.json.encode(
        [kind, period, requested, *figures], enc_hook=codec.to_wire, order="sorted"
    )
    return sha256(content).hexdigest()[:_DIGEST_HEX_DIGITS]
