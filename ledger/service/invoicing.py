"""Use cases for the documents that say who sold to whom, with VAT and withholding tax."""

from collections.abc import Iterator
from dataclasses import dataclass

from ledger.audit import explain_pairs as pair_explanations
from ledger.diagnostics import Diagnostic
from ledger.reports import allocations
from ledger.service.arguments import UsageError, parse_period
from ledger.service.store import Store
from ledger.settlement.books.books import Books


@dataclass(frozen=True)
class AllocationResult:
    """One issue of a period's documents.

    A market may have a million pairs, so they are calculated only when a method asks for them.
    """

    selection: allocations.DocumentSelection

    @property
    def is_preliminary(self) -> bool:
        return not self.selection.allocation.issue

    def build_view(self) -> allocations.AllocationView:
        """Return the documents with all of their pairs and totals."""
        return allocations.build_view(self.selection)

    def iter_rows(self) -> Iterator[allocations.PairRow]:
        """Yield one row for each pair of a seller and a buyer, without keeping them in memory."""
        return allocations.list_rows(self.selection)


def get_allocation(
    store: Store, period: str, *, participant: str | None = None, issue: int | None = None
) -> AllocationResult:
    """Return a period's documents, by default the latest issue and every participant's pairs."""
    period = parse_period(period)
    log = store.open_for_reading()
    books = Books(log, log.head().position)
    return AllocationResult(allocations.select_documents(books, period, participant, issue))


def explain_pairs(
    store: Store,
    period: str,
    participant: str | None,
    *,
    counterparty: str | None = None,
    issue: int | None = None,
) -> pair_explanations.PairsExplained:
    """Explain how each of a participant's pairs and its taxes were calculated."""
    period = parse_period(period)
    if participant is None:
        raise UsageError(
            Diagnostic(
                "missing_participant",
                "pairs are explained for one participant at a time",
                hint="add --participant ID",
            )
        )
    log = store.open_for_reading()
    return pair_explanations.explain_pairs(log, period, participant, counterparty, issue)
