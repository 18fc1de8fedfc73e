"""The use case that requests a settlement run and waits for its outcome."""

from collections.abc import Callable
from dataclasses import dataclass

from ledger.checks.records import reviews_of
from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import PeriodAdjusted
from ledger.domain.review import Finding
from ledger.domain.run_queue import RunQueue
from ledger.errors import Held, LedgerError
from ledger.messages.facts import RunKind, SettlementRequested
from ledger.reports.runs import describe_reissued_documents, restated_periods, summary
from ledger.runner import RunOutcome, process_requests
from ledger.service.arguments import (
    DateArgument,
    Progress,
    UsageError,
    parse_date_or_today,
    parse_period,
    require_choice,
)
from ledger.service.recording import record_command
from ledger.service.store import Store
from ledger.settlement.books.books import Books
from ledger.settlement.runs.posting import Posted, Restatement, latest_posted
from ledger.store.log import Log

__all__ = [
    "Restatement",
    "SettleResult",
    "build_request",
    "ignore_outcome",
    "restated_periods",
    "settle",
]

# How far back to look for the end of a run that another worker performed a moment ago.
_RECENT_ENDINGS = 50


@dataclass(frozen=True)
class SettleResult:
    """What a run posted, what its checks found, and which documents it issued again."""

    posted: Posted
    findings: list[Finding]
    notices: list[Diagnostic]

    def summary(self) -> object:
        """Return the result in its public JSON shape, which depends on the kind of run."""
        return summary(self.posted)

    @property
    def adjustment(self) -> PeriodAdjusted | None:
        """The event that an adjustment run recorded, or None for any other kind of run."""
        return self.posted if isinstance(self.posted, PeriodAdjusted) else None


def ignore_outcome(outcome: RunOutcome) -> None:
    """Do nothing. This is the default for callers that do not report other runs."""


def build_request(
    period: str,
    run: RunKind = "preliminary",
    *,
    date: DateArgument | None = None,
    allow_gaps: bool = False,
    reason: str | None = None,
    revision: int = 0,
) -> SettlementRequested:
    """Validate the arguments of a run, and return the request. The default date is today."""
    if run == "restatement" and not (reason or "").strip():
        raise UsageError(
            Diagnostic(
                "missing_reason",
                "a restatement needs a reason",
                hint="add --reason, and state what the restatement corrects",
            )
        )
    if run == "final" and revision and not date:
        raise UsageError(
            Diagnostic(
                "missing_date",
                "--revision corrects the date of a final run, but no date is given",
                hint="add --date with the correct date of issue",
            )
        )
    try:
        return SettlementRequested(
            period=parse_period(period),
            run=require_choice(run, RunKind, "--run"),
            date=parse_date_or_today(date),
            allow_gaps=allow_gaps,
            reason=reason,
            revision=revision,
        )
    except ValueError as error:
        raise LedgerError(
            Diagnostic(
                "invalid_request",
                f"the {run} run of {period} cannot be requested with these options",
                detail=str(error),
                hint="correct the option that is named, and request the run again",
            )
        ) from None


def settle(
    store: Store,
    request: SettlementRequested,
    *,
    requested_by: str | None = None,
    progress: Progress | None = None,
    on_other_run: Callable[[RunOutcome], None] = ignore_outcome,
) -> SettleResult:
    """Record a request and perform its run. Raise Held if it is held, or LedgerError if refused.

    The request may release held runs. `on_other_run` receives the outcome of each of those.
    """
    log = store.open()
    receipt = record_command(log, request, "settle", requested_by).receipt
    own_outcome = None
    for outcome in process_requests(log, progress=progress):
        if outcome.receipt == receipt:
            own_outcome = outcome
        else:
            on_other_run(outcome)
    if own_outcome is None:
        own_outcome = _read_outcome(log, receipt, request)
    if own_outcome.state == "held":
        raise Held(own_outcome.diagnostics)
    if own_outcome.result is None:
        refused_run = f"the {request.run} run of {request.period} is refused"
        raise LedgerError(own_outcome.diagnostics[0].located(refused_run))
    notices = describe_reissued_documents(Books(log), own_outcome.result)
    return SettleResult(own_outcome.result, own_outcome.findings, list(notices))


def _read_outcome(log: Log, receipt: int, request: SettlementRequested) -> RunOutcome:
    """Read from the log the outcome of a request that a running Kafka worker performed first."""
    books = Books(log, log.head().position)
    if held_run := books.get(RunQueue).state.open.get(receipt):
        return RunOutcome(receipt, request, "held", held_run.diagnostics)
    endings = log.latest(RunQueue.stream(), ["run.ended"], _RECENT_ENDINGS)
    ending = next((entry for entry in endings if entry.body.receipt == receipt), None)
    if ending is None or ending.body.ending != "done":
        refusal = Diagnostic(
            "run_refused",
            "another worker refused the run",
            hint="run `wesm-ledger refusals` to see the reason",
        )
        return RunOutcome(receipt, request, "refused", [refusal])
    reviews = (review for review in reviews_of(log, request.period) if review.request == receipt)
    review = next(reviews, None)
    # The worker may have performed later requests since.
    books_after_run = Books(log, ending.position)
    return RunOutcome(
        receipt,
        request,
        "done",
        result=latest_posted(books_after_run, request),
        findings=review.findings if review else [],
    )
