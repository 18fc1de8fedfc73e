"""Report a statement's documents with their pairs, for everyone or for one participant."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Run
from ledger.domain.documents import Allocation
from ledger.errors import LedgerError
from ledger.messages.allocation import Pair, TaxTransfer, Totals
from ledger.messages.codec import Date
from ledger.messages.statement import Statement
from ledger.rules.allocation import TaxClass
from ledger.rules.money import Money, Quantity
from ledger.settlement.allocation.history import find_issue
from ledger.settlement.allocation.pairs import DocumentPairs
from ledger.settlement.books.books import Books


class PairRow(Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """A pair in a document. Its figures are positive in a sale, and negative in a credit note."""

    document: str
    for_period: str
    claim: str | None = None
    seller: str
    buyer: str
    amount: Money
    tax_class: TaxClass
    vat: Money
    ewt: Money


class PartyTotals(Struct, frozen=True):
    """A participant's totals in a document.

    Attributes:
        tax_status: Its flags, or None if it has declared none.
        net: The sum of its statement lines: sales − purchases + unallocated, before tax.
    """

    participant: str
    tax_status: dict[str, bool] | None
    net: Money
    sales: Totals
    purchases: Totals
    unallocated: Money


class DocumentView(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A document without its pairs. It has rates only if they are not those of its statement."""

    number: str
    replaces: str | None = None
    corrects: str | None = None
    for_period: str
    claim: str | None = None
    vat_percent: Quantity | None = None
    ewt_percent: Quantity | None = None
    participants: list[PartyTotals]
    tax_transfers: list[TaxTransfer] = []


class AllocationView(Struct, frozen=True):
    """One issue of a statement's documents, with the rows of all of them."""

    period: str
    run: str
    issue: int
    date: Date
    due_date: Date
    vat_percent: Quantity
    ewt_percent: Quantity
    documents: list[DocumentView]
    rows: list[PairRow]


@dataclass(frozen=True)
class DocumentSelection:
    """An issue of documents and the run that made it, limited to one participant if given."""

    run: Run
    allocation: Allocation
    participant: str | None = None

    def documents(self) -> Iterator[tuple[int, DocumentPairs]]:
        """Yield each document in which the participant is a party, with its index."""
        for index, document in enumerate(self.allocation.documents):
            if self.participant is None or document.has(self.participant):
                yield index, DocumentPairs(document, self.allocation.terms)

    def select_pairs(self, pairs: DocumentPairs) -> Iterable[Pair]:
        """Return the rows of a document in which the participant sells or buys."""
        return pairs if self.participant is None else pairs.select(self.participant).pairs

    def build_row(self, index: int, pair: Pair) -> PairRow:
        """Label a pair with the number and the subject of the document at `index`."""
        document = self.allocation.documents[index]
        return PairRow(
            document=self.allocation.number(index),
            for_period=document.for_period,
            claim=document.claim,
            seller=pair.seller,
            buyer=pair.buyer,
            amount=pair.amount,
            tax_class=pair.tax_class,
            vat=pair.vat,
            ewt=pair.ewt,
        )


def select_documents(
    books: Books, period: str, participant: str | None = None, issue: int | None = None
) -> DocumentSelection:
    """Return one issue of a period's documents: by default, the latest.

    Until the period is final, its latest preliminary run is used. Raise LedgerError if there are
    no such documents, or if the participant has no part in the statement.
    """
    books.log.require_facts()
    state = books.period(period)
    if state.preview and not state.statement and issue is None:
        statement = state.preview.statement
        if not state.preview.allocation:
            raise LedgerError(_describe_no_documents(period, "request the run again"))
        selection = DocumentSelection(state.preview.run, state.preview.allocation, participant)
    else:
        statement = books.statement(period)
        recorded = find_issue(books, period, issue)
        if not recorded:
            raise LedgerError(_describe_missing_issue(books, period, issue))
        selection = DocumentSelection(recorded.run, recorded.allocation, participant)
    if participant is not None and not _takes_part(participant, statement, selection.allocation):
        raise LedgerError(describe_absent_participant(participant, period))
    return selection


def _takes_part(participant: str, statement: Statement, allocation: Allocation) -> bool:
    """Return whether a participant is named by a statement's lines or by its documents."""
    for line in (*statement.lines, *statement.deferred):
        if participant in (line.participant, line.billed_to):
            return True
    return any(document.has(participant) for document in allocation.documents)


def describe_absent_participant(participant: str, period: str) -> Diagnostic:
    return Diagnostic(
        "participant_not_on_statement",
        f"the statement of {period} has no line for {participant}",
        hint="check the id, which is case-sensitive",
        values={"participant": participant, "period": period},
    )


def _describe_missing_issue(books: Books, period: str, issue: int | None) -> Diagnostic:
    """Say why a final period lacks an issue of documents: it has fewer, or none at all."""
    latest = find_issue(books, period)
    if latest is None:
        remedy = "request an adjustment run while `correction_documents` is `reverse_sale`"
        return _describe_no_documents(period, remedy)
    return Diagnostic(
        "unknown_issue",
        f"the documents of {period} have no issue {issue}",
        hint=f"ask for an issue from 1 to {latest.allocation.issue}",
        values={"period": period, "latest": latest.allocation.issue},
    )


def _describe_no_documents(period: str, remedy: str) -> Diagnostic:
    return Diagnostic(
        "allocation_off",
        f"{period} has no documents, because `allocation` was off",
        hint=f"set it to `pro_rata` with wesm.settings.changed, and {remedy}",
        values={"period": period},
    )


def list_rows(selection: DocumentSelection) -> Iterator[PairRow]:
    """Yield the selected pairs one at a time, since a whole market may have a million."""
    for index, pairs in selection.documents():
        for pair in selection.select_pairs(pairs):
            yield selection.build_row(index, pair)


def build_view(selection: DocumentSelection) -> AllocationView:
    """Return the selected documents with their parties' totals and all of their rows."""
    allocation = selection.allocation
    return AllocationView(
        period=allocation.period,
        run="final" if allocation.issue else "preliminary",
        issue=allocation.issue,
        date=allocation.date,
        due_date=allocation.due_date,
        vat_percent=allocation.terms.rates.vat_percent,
        ewt_percent=allocation.terms.rates.ewt_percent,
        documents=[
            _build_document_view(selection, index, pairs) for index, pairs in selection.documents()
        ],
        rows=list(list_rows(selection)),
    )


def _build_document_view(
    selection: DocumentSelection, index: int, pairs: DocumentPairs
) -> DocumentView:
    """Return the heading of the document at `index`, with the totals of the selected parties."""
    allocation = selection.allocation
    document = pairs.document
    only = selection.participant
    parties = document.participants if only is None else [only]
    rates = pairs.terms.rates
    has_own_rates = rates != allocation.terms.rates
    return DocumentView(
        number=allocation.number(index),
        replaces=allocation.replaces(index),
        corrects=document.corrects,
        for_period=document.for_period,
        claim=document.claim,
        vat_percent=rates.vat_percent if has_own_rates else None,
        ewt_percent=rates.ewt_percent if has_own_rates else None,
        participants=[_sum_party(pairs, party) for party in parties],
        tax_transfers=[
            moved for moved in document.tax_transfers if only in (None, moved.participant)
        ],
    )


def _sum_party(pairs: DocumentPairs, party: str) -> PartyTotals:
    own = pairs.select(party)
    status = pairs.find_status(party)
    return PartyTotals(
        participant=party,
        tax_status=status._asdict() if status else None,
        net=own.net,
        sales=own.sales,
        purchases=own.purchases,
        unallocated=own.unallocated,
    )
