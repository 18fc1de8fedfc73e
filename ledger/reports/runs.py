"""Summarize a posted run, in the shape that `settle` prints and the Python API returns."""

from collections.abc import Iterator

from msgspec.structs import asdict

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import PeriodAdjusted
from ledger.domain.retention_pool import StatementRedated
from ledger.rules.money import Money
from ledger.settlement.allocation.history import find_issue
from ledger.settlement.books.books import Books
from ledger.settlement.runs.posting import Posted, Restatement


def summary(posted: Posted) -> object:
    """Return a statement as it is, and any other result of a run as a dictionary."""
    match posted:
        case PeriodAdjusted():
            return _summarize_adjustment(posted)
        case Restatement():
            return _summarize_restatement(posted)
        case StatementRedated():
            return {
                "period": posted.period,
                "run": "final",
                "date": posted.date,
                "revision": posted.revision,
            }
    return posted


def _summarize_adjustment(adjustment: PeriodAdjusted) -> dict[str, object]:
    return {
        "period": adjustment.run.period,
        "run": "adjustment",
        "surplus": adjustment.surplus,
        "correction": adjustment.correction,
        "bill_in": adjustment.bill_in,
        "lines": adjustment.differences,
    }


def _summarize_restatement(restatement: Restatement) -> dict[str, object]:
    periods = restatement.periods
    errata = [
        {
            "period": erratum.run.period,
            "run": erratum.kind,
            "version": erratum.run.version,
            "differences": erratum.differences,
        }
        for erratum in restatement.restated.errata
    ]
    return {
        "period": restatement.restated.run.period,
        "run": "restatement",
        "reason": restatement.restated.reason,
        "correction": Money.total(period.correction for period in periods),
        "bill_in": periods[0].bill_in,
        "periods": restated_periods(periods),
        "errata": errata,
        "lines": [line for period in periods for line in period.differences],
    }


def restated_periods(periods: list[PeriodAdjusted]) -> list[dict[str, object]]:
    """Return a row for each restated period, with its surplus and its movement of the pool."""
    return [
        {"period": period.run.period, "surplus": period.surplus, **asdict(period.restated)}
        for period in periods
        if period.restated
    ]


def describe_reissued_documents(books: Books, posted: Posted) -> Iterator[Diagnostic]:
    """Yield a notice for each period whose documents an adjustment or restatement has issued."""
    results = posted.periods if isinstance(posted, Restatement) else [posted]
    for result in results:
        if not isinstance(result, PeriodAdjusted):
            continue
        period = result.run.period
        recorded = find_issue(books, period)
        if recorded and recorded.run == result.run:
            issue = recorded.allocation.issue
            yield Diagnostic(
                "documents_issued",
                f"the documents of {period} are now issue {issue}",
                hint=f"run `wesm-ledger allocation {period}` to see them",
                values={"period": period, "issue": issue},
            )
