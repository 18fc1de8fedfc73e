"""Decides whether a request can ever be performed, and with which parameters it runs."""

from collections.abc import Collection
from datetime import date

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Run
from ledger.domain.run_queue import OpenRun
from ledger.messages.facts import PoolOpened, RunKind, SettlementRequested
from ledger.rules.calendar import last_day
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.version import EDITION, VERSION


def run_for_request(request: SettlementRequested, books: Books, facts: Facts, issued: date) -> Run:
    """Return the parameters of the run that performs a request and is issued on a given date.

    An adjustment inherits `allow_gaps` from its period's final run.
    """
    allow_gaps = request.allow_gaps
    if request.run == "adjustment" and request.period in books.periods:
        allow_gaps = allow_gaps or books.final_run(request.period).allow_gaps
    return Run(
        period=request.period,
        requested=request.date,
        issued=issued,
        allow_gaps=allow_gaps,
        known=facts.known,
        version=VERSION,
        edition=EDITION,
        revision=request.revision,
    )


def find_open_run(books: Books, period: str, kinds: Collection[RunKind]) -> OpenRun | None:
    """Return the latest queued or held run of a period that is of one of these kinds."""
    for run in reversed(books.open_runs):
        if run.request.period == period and run.request.run in kinds:
            return run
    return None


def find_refusal(books: Books, facts: Facts, request: SettlementRequested) -> Diagnostic | None:
    """Return why a request can never be performed, or None if it can be performed now or later."""
    if request.run in ("adjustment", "restatement"):
        return _check_period_can_be_corrected(books, request)
    return (
        _check_period_is_not_final(books, request)
        or _check_period_has_ended(request)
        or _check_pool_was_open(books, facts, request.period)
    )


def _check_period_can_be_corrected(books: Books, request: SettlementRequested) -> Diagnostic | None:
    """Refuse a correction unless its period is final, or has a final run waiting."""
    period = request.period
    if period in books.periods or find_open_run(books, period, ["final"]):
        return None
    verb = "adjust" if request.run == "adjustment" else "restate"
    return Diagnostic(
        "nothing_to_correct",
        f"{period} is not final, so there is nothing to {verb}",
        hint=f"request its final run first: `wesm-ledger settle {period} --run final`",
        values={"period": period},
    )


def _check_period_is_not_final(books: Books, request: SettlementRequested) -> Diagnostic | None:
    """Refuse to settle a final period again, unless a higher revision only corrects the date."""
    period = request.period
    if period not in books.periods:
        return None
    next_revision = books.final_run(period).revision + 1
    if request.run == "final" and request.revision >= next_revision:
        return None
    return Diagnostic(
        "period_already_final",
        f"{period} is final, and its statement never changes",
        f"`wesm-ledger statement {period}` shows the statement.",
        f"to bill corrected data, run `wesm-ledger settle {period} --run adjustment`; to correct"
        f" only the date, run `wesm-ledger settle {period} --run final --date DATE"
        f" --revision {next_revision}`",
        {"period": period, "next_revision": next_revision},
    )


def _check_period_has_ended(request: SettlementRequested) -> Diagnostic | None:
    """Refuse a final run that is dated on or before the last day of its period."""
    period_end = last_day(request.period)
    if request.run != "final" or request.date > period_end:
        return None
    return Diagnostic(
        "period_not_ended",
        f"{request.period} has not ended by {request.date}",
        hint=f"give the final run a date after {period_end}",
        values={"period": request.period, "date": str(request.date), "last_day": str(period_end)},
    )


def _check_pool_was_open(books: Books, facts: Facts, period: str) -> Diagnostic | None:
    """Refuse a period that is earlier than the ledger's first, if the first is known."""
    opened = facts.one(PoolOpened)
    if books.periods:
        first_period = books.periods[0]
    elif opened and not opened.conflicting:
        first_period = opened.fact.period
    else:
        return None
    if period >= first_period:
        return None
    return Diagnostic(
        "period_before_opening",
        f"{period} is before the pool was opened",
        hint=f"check the period; the first period is {first_period}",
        values={"period": period, "first_period": first_period},
    )
