"""Queries for what the checks found in each run, and for who approved it."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from ledger.checks.records import review_entries_of
from ledger.diagnostics import Diagnostic
from ledger.domain.review import Approval, Finding, RunReviewed
from ledger.domain.run_queue import OpenRun, RunQueue
from ledger.rules.calendar import MANILA
from ledger.rules.money import Money
from ledger.service.views.view import LedgerView, NotFound

ReviewState = Literal["posted", "awaits_approval", "not_posted"]


class RunAwaitingApproval(Struct):
    """A run that lacks only an approval. The digest identifies its result."""

    period: str
    run: str
    digest: str | None


class ReviewView(Struct, kw_only=True):
    """The checks of one run.

    Attributes:
        known: The time of the last event that the run could see.
        surplus: The period's surplus in this result.
        receipt: The receipt of the run's request.
        position: The log position at which the checks were recorded.
    """

    run: str
    state: ReviewState
    known: datetime
    digest: str | None
    findings: list[Finding] | None
    approvals: list[Approval]
    surplus: Money | None = None
    receipt: int | None = None
    position: int | None = None


class _ReviewIdentity(Struct):
    """The part of a `RunReviewed` that tells results apart.

    A held run is reviewed again after each acceptance, and decoding only this part is much faster.
    """

    request: int
    run: str
    digest: str


def list_awaiting_approval(view: LedgerView) -> list[RunAwaitingApproval]:
    return [
        RunAwaitingApproval(run.request.period, run.request.run, run.digest)
        for run in _find_held_for_review(view).values()
    ]


def list_reviews(view: LedgerView, period: str) -> list[ReviewView]:
    """Return a period's reviews, the latest first.

    A result that was held and then posted appears once. Only the last preliminary run appears.
    """
    awaiting = {(receipt, run.digest) for receipt, run in _find_held_for_review(view).items()}
    latest_reviews: dict[object, ReviewView] = {}
    for entry in review_entries_of(view.log, period, view.position):
        review = entry.part(_ReviewIdentity)
        key = "preliminary" if review.run == "preliminary" else (review.request, review.digest)
        if key not in latest_reviews:
            latest_reviews[key] = _describe_review(
                view, entry.body, entry.position, awaits_approval=key in awaiting
            )
    return list(latest_reviews.values())


def get_review(view: LedgerView, period: str, receipt: int, digest: str = "") -> ReviewView:
    """Return the latest review of the request with a receipt, or that of one of its results."""
    for review in list_reviews(view, period):
        if review.receipt == receipt and digest in ("", review.digest):
            return review
    hint = "the period's page lists its runs"
    raise NotFound(Diagnostic("unknown_run", f"{period} has no such run", hint=hint))


def _find_held_for_review(view: LedgerView) -> dict[int, OpenRun]:
    """Return the runs that lack only an approval, by the receipt number of their request."""
    open_runs = view.books.get(RunQueue).state.open
    return {receipt: run for receipt, run in open_runs.items() if run.digest}


def _describe_review(
    view: LedgerView, review: RunReviewed, position: int, *, awaits_approval: bool
) -> ReviewView:
    """Describe a recorded review. A held result that no longer awaits approval was not posted."""
    state: ReviewState = "posted"
    if review.held:
        state = "awaits_approval" if awaits_approval else "not_posted"
    return ReviewView(
        run=review.run,
        state=state,
        known=view.log.head(review.known).recorded.astimezone(MANILA),
        digest=review.digest,
        findings=review.findings,
        approvals=review.approvals,
        surplus=review.profile.surplus,
        receipt=review.request,
        position=position,
    )
