"""Use cases for an officer who acts on a page, which may be out of date by the time of the act."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ledger.diagnostics import Diagnostic
from ledger.errors import Held, LedgerError
from ledger.messages.facts import FindingAccepted, SettlementRequested
from ledger.rules.money import Money
from ledger.runner import process_requests
from ledger.service import acceptances, review, runs
from ledger.service.store import Store
from ledger.service.views.view import CALCULATION_SLOTS
from ledger.store.log import Log


@contextmanager
def _open_for_writing(url: str) -> Iterator[Store]:
    """Open a store for one action. An action calculates a run, so it waits for a free slot."""
    with CALCULATION_SLOTS, Store(url) as store:
        store.open().require_facts()
        yield store


def accept_as_shown(url: str, acceptance: FindingAccepted, shown_pesos: Money | None) -> bool:
    """Accept a finding unless its amount at stake has changed. Return whether a run was issued."""
    with _open_for_writing(url) as store:
        try:
            result = acceptances.accept(
                store, [acceptance], shown_pesos={acceptance.finding: shown_pesos}
            )
        except LedgerError:
            # A retry records the held run's current findings, so that the next page shows them.
            process_requests(store.open())
            raise
    return any(outcome.state == "done" for outcome in result.runs)


def approve_as_shown(
    url: str, period: str, shown_digest: str, *, by: str, reason: str | None, keep_date: bool
) -> None:
    """Approve a held result. Raise LedgerError if it no longer has the digest that was shown."""
    with _open_for_writing(url) as store:
        log = store.open()
        # The data or the day may have changed since the run was last tried.
        process_requests(log)
        digest = _find_digest_to_approve(log, period, shown_digest, keep_date)
        result = review.approve(
            store, period, by, reason=reason, digest=digest, keep_date=keep_date
        )
    is_released = any(outcome.state == "done" for outcome in result.runs)
    if result.still_held and result.runs and not is_released:
        raise LedgerError(_describe_changed_result(period))


def _find_digest_to_approve(log: Log, period: str, shown_digest: str, keep_date: bool) -> str:
    """Return the digest that releases the held run whose result was shown, or raise LedgerError."""
    for held_run in review.list_held_for_review(log, period):
        if held_run.digest == shown_digest:
            return review.digest_to_approve(held_run, keep_date)
    raise LedgerError(_describe_changed_result(period))


def _describe_changed_result(period: str) -> Diagnostic:
    return Diagnostic(
        "result_changed",
        f"the result of {period} has changed since the page was loaded",
        "The result that you saw no longer awaits approval, so your approval released nothing.",
        "load the period's page again, and review the current result",
        {"period": period},
    )


def request_run(url: str, request: SettlementRequested, by: str) -> None:
    """Request a run in an officer's name. Raise LedgerError if it is refused, but not if held."""
    with _open_for_writing(url) as store, suppress(Held):
        runs.settle(store, request, requested_by=by)
