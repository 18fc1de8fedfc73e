"""What a run gave, in the shape that `settle` prints and the API returns."""

from collections.abc import Iterator

from msgspec.structs import asdict

from ledger.domain.billing_period import PeriodAdjusted
from ledger.domain.retention_pool import StatementRedated
from ledger.rules.money import Money
from ledger.settlement.allocation.issuing import issued
from ledger.settlement.books.books import Books
from ledger.settlement.runs.posting import Posted, Restatement


def summary(posted: Posted) -> object:
    match posted:
        case PeriodAdjusted():
            figures = {
                "surplus": posted.surplus,
                "correction": posted.correction,
                "bill_in": posted.bill_in,
            }
            return {
                "period": posted.run.period,
                "run": "adjustment",
                **figures,
                "lines": posted.differences,
            }
        case Restatement(restated=restated, periods=periods):
            return {
                "period": restated.run.period,
                "run": "restatement",
                "reason": restated.reason,
                "correction": Money.total(each.correction for each in periods),
                "bill_in": periods[0].bill_in,
                "periods": restated_periods(periods),
                "errata": [
                    {
                        "period": e.run.period,
                        "run": e.kind,
                        "version": e.run.version,
                        "differences": e.differences,
                    }
                    for e in restated.errata
                ],
                "lines": [line for each in periods for line in each.differences],
            }
        case StatementRedated():
            return {
                "period": posted.period,
                "run": "final",
                "date": posted.date,
                "revision": posted.revision,
            }
    return posted


def restated_periods(periods: list[PeriodAdjusted]) -> list[dict[str, object]]:
    return [
        {"period": each.run.period, "surplus": each.surplus, **asdict(each.restated)}
        for each in periods
        if each.restated
    ]


def documents_issued(books: Books, posted: Posted) -> Iterator[str]:
    """A notice for each period whose documents a correction has issued again."""
    adjustments = posted.periods if isinstance(posted, Restatement) else [posted]
    for run in (each.run for each in adjustments if isinstance(each, PeriodAdjusted)):
        if (found := issued(books, run.period)) and found.run == run:
            yield (
                f"The documents of {run.period} are now issue {found.allocation.issue};"
                f" see `wesm-ledger allocation {run.period}`."
            )
