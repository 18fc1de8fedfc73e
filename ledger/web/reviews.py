"""What the checks found in each run, and who approved it, as one viewer may see it.

Findings and an approver's reason name participants and their figures, so only an auditor gets them.
"""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from ledger.checks.records import reviews_of
from ledger.domain.review import Approval, Finding, RunReviewed
from ledger.domain.run_queue import OpenRun, RunQueue
from ledger.rules.calendar import MANILA
from ledger.web.reader import Reader


class Awaiting(Struct):
    """A run that lacks only an approval."""

    period: str
    run: str
    digest: str | None


class ReviewView(Struct):
    run: str
    state: Literal["posted", "awaits_approval", "not_posted"]
    known: datetime  # when the last event that it could see was recorded
    digest: str | None
    findings: list[Finding] | None
    approvals: list[Approval]


def _held_for_review(reader: Reader) -> dict[int, OpenRun]:
    return {
        receipt: run for receipt, run in reader.books.get(RunQueue).state.open.items() if run.digest
    }


def awaiting_approval(reader: Reader) -> list[Awaiting]:
    return [
        Awaiting(
            run.asked.request.period,
            run.asked.request.run,
            run.digest if reader.viewer.is_auditor else None,
        )
        for run in _held_for_review(reader).values()
    ]


def of_period(reader: Reader, period: str) -> list[ReviewView]:
    """The latest first. Of the preliminary runs only the last is given, and a result only once."""
    waiting = {(receipt, run.digest) for receipt, run in _held_for_review(reader).items()}
    views, seen = [], set[object]()
    for review in reviews_of(reader.log, period, reader.position):
        result = (review.request, review.digest)
        if (key := review.run if review.run == "preliminary" else result) not in seen:
            seen.add(key)
            views.append(_view(reader, review, result in waiting))
    return [view for view in views if reader.viewer.is_auditor or view.approvals]


def _view(reader: Reader, review: RunReviewed, waits: bool) -> ReviewView:
    known = reader.log.head(review.known).recorded.astimezone(MANILA)
    view = ReviewView(review.run, "posted", known, review.digest, review.findings, review.approvals)
    if review.held:
        view.state = "awaits_approval" if waits else "not_posted"
    if not reader.viewer.is_auditor:
        view.digest = view.findings = None
        view.approvals = [Approval(each.by, None, "") for each in review.approvals]
    return view
