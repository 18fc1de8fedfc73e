"""Whether a run's result may be posted, and the digest by which an approval names it."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from hashlib import sha256

import msgspec
from msgspec.structs import replace

from ledger.checks.checker import Checked
from ledger.domain.allocation import AllocationRecorded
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
from ledger.settlement.runs.calculation import calculate
from ledger.settlement.runs.results import RunResult
from ledger.settlement.trading.market import Market

DIGEST = "[0-9a-f]{32}"
_STRICTNESS: tuple[ReviewMode, ...] = ("none", "findings", "always")
_MOST_REASONS = 20


class HeldForReview(Held):
    """A run that lacks only an approval."""

    def __init__(self, verdict: "ReviewVerdict") -> None:
        super().__init__(verdict.reasons)
        self.verdict = verdict


@dataclass(frozen=True)
class ReviewVerdict:
    kind: RunKind
    run: Run
    digest: str
    checked: list[Checked]
    review: ReviewMode
    approvals: list[Approval]

    @property
    def findings(self) -> list[Finding]:
        return [finding for each in self.checked for finding in each.findings]

    @property
    def holds(self) -> bool:
        needed = self.review == "always" or (self.review == "findings" and bool(self.findings))
        return needed and self.kind != "preliminary" and not self.approvals

    @property
    def reasons(self) -> list[str]:
        period, count = self.run.period, len(self.findings)
        why = (
            f"has {count} finding{'s' * (count > 1)}; mend the facts, or"
            if count
            else "needs approval;"
        )
        return [
            f"for review: the result {why} see `wesm-ledger check {period}` and approve it with"
            f" `wesm-ledger approve {period} --by NAME --digest {self.digest}`",
            *map(str, self.findings[:_MOST_REASONS]),
        ]

    def records(self, request: int) -> list[RunReviewed]:
        return [
            RunReviewed(
                request=request,
                run=self.kind,
                known=self.run.known.position,
                digest=self.digest,
                held=self.holds,
                findings=each.findings,
                approvals=self.approvals,
                profile=each.profile,
            )
            for each in self.checked
        ]


def verdict_on(
    market: Market, books: Books, result: RunResult, checked: list[Checked]
) -> ReviewVerdict:
    return _verdict(
        market.facts, books, result.kind, result.run, digest_of(market, books, result), checked
    )


def verdict_on_date(facts: Facts, books: Books, run: Run, checked: Checked) -> ReviewVerdict:
    """A final run's corrected date moves late interest and deadlines, so it is reviewed too."""
    digest = _digest("date", run.period, run.requested, run.revision)
    return _verdict(facts, books, "final", run, digest, [checked])


def _verdict(
    facts: Facts, books: Books, kind: RunKind, run: Run, digest: str, checked: list[Checked]
) -> ReviewVerdict:
    approvals = [
        Approval(each.fact.by, each.fact.reason, str(facts.senders[each.receipt]))
        for each in facts.current(SettlementApproved, run.period).values()
        if each.fact.digest.lower() == digest
    ]
    approvals.sort(key=lambda approval: approval.by)
    return ReviewVerdict(
        kind, run, digest, checked, review_for(facts, books, run.period), approvals
    )


def review_for(facts: Facts, books: Books, period: str) -> ReviewMode:
    """A final period's correction is billed on the next statement, so the stricter of the two settings holds."""
    billed_in = max(period, shift(books.pool.closed, 1)) if books.pool.closed else period
    reviews: list[ReviewMode] = ["none"]
    for each in (period, billed_in):
        with suppress(Held):  # settings that tie hold their own period's runs
            reviews.append(facts.settings(each).review)
    return max(reviews, key=_STRICTNESS.index)


def digest_of(market: Market, books: Books, result: RunResult) -> str:
    """Of the amounts and the requested date: not of positions, notes, findings or the day of a release."""
    run, calculation = result.run, result.calculation
    if calculation is None:
        periods = [
            (
                each.run.period,
                each.surplus,
                each.lrcc,
                each.correction,
                _in_order(each.differences),
                each.restated,
            )
            for each in result.adjustments
        ]
        reissued = [
            event.allocation.terms
            for event in result.events
            if isinstance(event, AllocationRecorded)
        ]
        return _digest(result.kind, run.period, run.requested, periods, reissued)
    if run.issued != run.requested:
        surplus = calculation.surplus
        calculation = calculate(
            market, books, replace(run, issued=run.requested), "final", lambda *_: surplus
        )
    statement, allocation = calculation.statement, calculation.allocation
    amounts = (
        statement.surplus,
        statement.pool,
        _in_order(statement.lines),
        _in_order(statement.deferred),
    )
    # The run fixes a claim's later installments too, which its lines do not show.
    plans = sorted(calculation.billing.plans, key=lambda plan: plan.claim)
    return _digest(
        "final", run.period, run.requested, amounts, plans, allocation and allocation.terms
    )


def _in_order(lines: list[Line]) -> list[Line]:
    return sorted(lines, key=lambda line: line.key)


def _digest(what: str, period: str, requested: date, *figures: object) -> str:
    content = msgspec.json.encode(
        [what, period, requested, *figures], enc_hook=codec.to_wire, order="sorted"
    )
    return sha256(content).hexdigest()[:32]
