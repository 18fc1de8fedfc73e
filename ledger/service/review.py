"""Use cases for checking a period before it is settled, and for approving a result."""

import re
from dataclasses import dataclass

import msgspec

from ledger.checks import report
from ledger.checks.digest import DIGEST
from ledger.checks.report import CheckReport
from ledger.checks.review_mode import review_for
from ledger.diagnostics import Diagnostic
from ledger.domain.run_queue import OpenRun
from ledger.errors import LedgerError
from ledger.messages.codec import describe_error
from ledger.messages.facts import RunKind, SettlementApproved, SettlementRequested
from ledger.runner import RunOutcome, process_requests
from ledger.service.arguments import (
    DateArgument,
    Progress,
    UsageError,
    parse_date,
    parse_period,
    require_choice,
)
from ledger.service.recording import record_command
from ledger.service.store import Store
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.store.log import Log


@dataclass(frozen=True)
class ApproveResult:
    """An approval and its effect.

    Attributes:
        approval: The approval that was recorded.
        runs: The outcomes of the held runs that the approval affected.
        still_held: Explains why the period's run is still held for review, if it is.
        issue_notice: States the date on which the approved run is or will be issued.
    """

    approval: SettlementApproved
    runs: list[RunOutcome]
    still_held: Diagnostic | None
    issue_notice: Diagnostic


def check(
    store: Store,
    period: str,
    *,
    date: DateArgument | None = None,
    allow_gaps: bool = False,
    run: RunKind | None = None,
    keep_date: bool = False,
    progress: Progress | None = None,
) -> CheckReport:
    """Report what a run would find if it were made now. Nothing is posted.

    A held run is calculated as of its release today or, with `keep_date`, as of its requested date.
    """
    period = parse_period(period)
    issue_date = None if date is None else parse_date(date)
    kind = require_choice(run, RunKind, "--run") if run else None
    log = store.open_for_reading()
    return report.check(
        log, period, issue_date, allow_gaps, kind, keep_date=keep_date, progress=progress
    )


def check_before_settling(
    store: Store, request: SettlementRequested, progress: Progress | None = None
) -> CheckReport | None:
    """Return the report that a person should confirm before a request is made, if there is one.

    Only a period's first final run needs confirmation, and only while review is on.
    """
    if request.run != "final":
        return None
    # Opened for writing, because the run that follows uses the same connection.
    log = store.open()
    books = Books(log)
    if request.period in books.periods or review_for(Facts(log), books, request.period) == "none":
        return None
    return report.check(
        log,
        request.period,
        request.date,
        request.allow_gaps,
        "final",
        keep_date=True,
        progress=progress,
    )


def approve(
    store: Store,
    period: str,
    by: str,
    *,
    reason: str | None = None,
    digest: str | None = None,
    keep_date: bool = False,
    progress: Progress | None = None,
) -> ApproveResult:
    """Approve the result that has a digest, or by default the one that is held for review.

    A held run is issued on the day of its release or, with `keep_date`, on its requested date.
    """
    period = parse_period(period)
    if not by.strip():
        raise UsageError(
            Diagnostic(
                "missing_approver",
                "an approval needs the name of the person who approves",
                hint="give the name with --by",
            )
        )
    log = store.open()
    with log.transaction():
        if digest is None:
            digest = _find_held_digest(log, period, keep_date)
        approval = _build_approval(period, digest, by, reason, keep_date)
        record_command(log, approval, "approve")
    outcomes = process_requests(log, progress=progress)
    posted = [run for run in outcomes if run.state == "done" and run.request.period == period]
    if posted:
        return ApproveResult(approval, outcomes, None, describe_issue_date(posted[0]))
    still_held = _describe_remaining_hold(log, period, keep_date)
    return ApproveResult(approval, outcomes, still_held, _describe_future_issue_date(keep_date))


def describe_issue_date(outcome: RunOutcome) -> Diagnostic:
    """State the date of issue of a run that an officer has released."""
    request = outcome.request
    detail = ""
    if outcome.issue_date != request.date:
        detail = (
            f"It was requested for {request.date}. A held run is issued on the day of its release,"
            " unless it is released with --keep-date."
        )
    return Diagnostic(
        "issue_date",
        f"the {request.run} run of {request.period} is issued on {outcome.issue_date}",
        detail,
        values={"issue_date": str(outcome.issue_date), "requested_date": str(request.date)},
    )


def _describe_future_issue_date(keep_date: bool) -> Diagnostic:
    """State the date of issue that an approval will give a run that it has not released yet."""
    message = "a run that uses this approval will be issued on its requested date"
    detail = "" if keep_date else "If it was held, it will be issued on the day of its release."
    return Diagnostic("future_issue_date", message, detail)


def list_held_for_review(log: Log, period: str) -> list[OpenRun]:
    """Return the period's runs that lack only an approval."""
    open_runs = Books(log).open_runs
    return [run for run in open_runs if run.digest and run.request.period == period]


def digest_to_approve(run: OpenRun, keep_date: bool) -> str:
    """Return the digest of a run that is held for review, as of its release or its own date."""
    hold = run.review_hold
    if keep_date and hold and hold.keep_date_digest:
        return hold.keep_date_digest
    return str(run.digest)


def _find_held_digest(log: Log, period: str, keep_date: bool) -> str:
    """Return the digest of the period's result that awaits approval. There must be only one."""
    held_runs = list_held_for_review(log, period)
    kind_by_digest = {digest_to_approve(run, keep_date): run.request.run for run in held_runs}
    if not kind_by_digest:
        raise LedgerError(
            Diagnostic(
                "nothing_to_approve",
                f"no run of {period} is held for review",
                detail="`wesm-ledger status` lists the runs that are held.",
                hint="to approve a result before its run, give the --digest that"
                f" `wesm-ledger check {period}` prints",
                values={"period": period},
            )
        )
    if len(kind_by_digest) > 1:
        lines = [f"The {kind} run has digest {digest}." for digest, kind in kind_by_digest.items()]
        raise LedgerError(
            Diagnostic(
                "several_results_held",
                f"more than one run of {period} is held for review",
                detail="\n".join(lines),
                hint="choose one with --digest",
                values={"period": period, "digests": list(kind_by_digest)},
            )
        )
    return next(iter(kind_by_digest))


def _build_approval(
    period: str, digest: str, by: str, reason: str | None, keep_date: bool
) -> SettlementApproved:
    """Validate an approval as if it had arrived as a message, and return it."""
    digest = digest.strip().lower()
    if not re.fullmatch(DIGEST, digest):
        raise LedgerError(
            Diagnostic(
                "invalid_digest",
                f"{digest!r:.80} is not a digest",
                hint=f"copy the whole digest from `wesm-ledger check {period}`",
            )
        )
    fields = {
        "period": period,
        "digest": digest,
        "by": by.strip(),
        "reason": reason,
        "keep_date": keep_date,
    }
    try:
        return msgspec.convert(fields, SettlementApproved)
    except msgspec.ValidationError as error:
        raise LedgerError(
            Diagnostic(
                "invalid_approval",
                "the approval is not valid",
                detail=str(describe_error(error)),
                hint="check --by and --reason",
            )
        ) from None


def _describe_remaining_hold(log: Log, period: str, keep_date: bool) -> Diagnostic | None:
    """Explain that a run of the period still awaits approval, or return None if none does."""
    held_runs = list_held_for_review(log, period)
    if not held_runs:
        return None
    digest = digest_to_approve(held_runs[0], keep_date)
    check_command = f"wesm-ledger check {period}" + (" --keep-date" if keep_date else "")
    return Diagnostic(
        "other_result_held",
        f"the run of {period} is still held for review",
        detail=f"Its result has digest {digest}, and that result is not approved.",
        hint=f"review it with `{check_command}`, and then approve again",
        values={"period": period, "digest": digest},
    )
