"""Decides whether a request for a run can ever be performed."""

from ledger.domain.run_queue import RunQueue
from ledger.messages.facts import PoolOpened, SettlementRequested
from ledger.rules.calendar import last_day
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts


def refusal_reason(books: Books, facts: Facts, request: SettlementRequested) -> str:
    """Why a request can never be performed, if it cannot."""
    period = request.period
    if request.run in ("adjustment", "restatement"):
        requests = [run.asked.request for run in books.get(RunQueue).state.open.values()]
        if period in books.periods or any(
            (other.period, other.run) == (period, "final") for other in requests
        ):
            return ""
        verb = "adjust" if request.run == "adjustment" else "restate"
        return f"{period} is not final, so there is nothing to {verb}; request its final run first"
    if period in books.periods:
        revision = books.final_run(period).revision
        if request.run != "final" or request.revision <= revision:
            return (
                f"{period} is final, and never changes; see `wesm-ledger statement`, or request an adjustment run"
                f" or a restatement; to correct its date alone, request the final run with revision {revision + 1}"
            )
    if request.run == "final" and request.date <= last_day(period):
        return (
            f"{period} has not ended by {request.date}; date its final run after {last_day(period)}"
        )
    opened = facts.one(PoolOpened)
    first = (
        books.periods[0]
        if books.periods
        else opened.fact.period
        if opened and not opened.conflicting
        else period
    )
    return (
        f"{period} is before the pool was opened; the first period is {first}"
        if period < first
        else ""
    )
