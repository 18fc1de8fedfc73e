"""Queries for a statement's invoicing documents and their pairs.

A market may have a million pairs, so they are calculated for one participant at a time.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from msgspec import Struct

from ledger.audit.explain_pairs import PairsExplained, explain_pairs
from ledger.domain.allocation import AllocationRegister
from ledger.errors import LedgerError
from ledger.messages.allocation import Totals
from ledger.messages.codec import Date
from ledger.reports.allocations import DocumentSelection, PairRow, select_documents
from ledger.rules.allocation import TaxStatus
from ledger.rules.money import Money, Quantity
from ledger.service.views.paging import Page, PageRequest
from ledger.service.views.statements import get_statement
from ledger.service.views.view import LedgerView, NotFound


class DocumentHeading(Struct, kw_only=True):
    """A document's identity and rates. A credit note has the rates of what it corrects."""

    number: str
    replaces: str | None
    corrects: str | None
    vat_percent: Quantity
    ewt_percent: Quantity
    subject: str
    for_period: str
    claim: str | None


class IssueView(Struct, kw_only=True):
    """One issue of a statement's documents. A preliminary run gives issue 0."""

    period: str
    run: str
    issue: int
    latest_issue: int
    date: Date
    due_date: Date
    vat_percent: Quantity
    ewt_percent: Quantity
    documents: list[DocumentHeading]


class DocumentParty(Struct):
    """A participant in a document. Only a preliminary run can lack its tax status."""

    document: str
    participant: str
    tax_status: dict[str, bool] | None
    net: Money


class DocumentsView(Struct):
    issue: IssueView
    parties: Page[DocumentParty]


class DocumentTotals(Struct, kw_only=True):
    """A participant's totals in a document. `net` is sales − purchases + unallocated, untaxed."""

    document: str
    net: Money
    sales: Totals
    purchases: Totals
    unallocated: Money


class PairsView(Struct, kw_only=True):
    """A participant's pairs. The totals cover all of them, whatever the page or the search."""

    issue: IssueView
    participant: str
    tax_status: dict[str, bool] | None
    totals: list[DocumentTotals]
    pairs: Page[PairRow]


def has_documents(view: LedgerView, period: str) -> bool:
    """Return whether a period's final or latest preliminary run produced invoicing documents."""
    state = view.books.period(period)
    if state.statement:
        return _count_issues(view, period) > 0
    return bool(state.preview and state.preview.allocation)


def get_documents(
    view: LedgerView,
    period: str,
    paging: PageRequest,
    *,
    participant: str | None,
    issue: int | None,
    search: str,
) -> DocumentsView:
    """Return a period's documents, and a page of the parties whose id contains `search`."""
    selection = _select_issue(view, period, participant, issue)
    allocation = selection.allocation
    search = search.strip().casefold()
    pairs_by_index = dict(selection.documents())
    matches = [
        (index, party)
        for index, pairs in pairs_by_index.items()
        for party in pairs.document.participants
        if participant in (None, party) and search in party.casefold()
    ]
    parties = [
        DocumentParty(
            document=allocation.number(index),
            participant=party,
            tax_status=_list_flags(pairs_by_index[index].find_status(party)),
            net=allocation.documents[index].net(party),
        )
        for index, party in paging.select(matches)
    ]
    page = paging.build_page(parties, len(matches), view.position)
    return DocumentsView(_describe_issue(view, selection), page)


def get_pairs(
    view: LedgerView,
    period: str,
    paging: PageRequest,
    *,
    participant: str,
    issue: int | None,
    search: str,
) -> PairsView:
    """Return a participant's totals, and a page of its pairs whose counterparty has `search`."""
    selection = _select_issue(view, period, participant, issue)
    allocation = selection.allocation
    search = search.strip().casefold()
    totals = []
    matches = []
    for index, document in selection.documents():
        share = document.select(participant)
        totals.append(
            DocumentTotals(
                document=allocation.number(index),
                net=share.net,
                sales=share.sales,
                purchases=share.purchases,
                unallocated=share.unallocated,
            )
        )
        for pair in share.pairs:
            counterparty = pair.buyer if pair.seller == participant else pair.seller
            if search in counterparty.casefold():
                matches.append((index, pair))
    rows = [selection.build_row(index, pair) for index, pair in paging.select(matches)]
    return PairsView(
        issue=_describe_issue(view, selection),
        participant=participant,
        tax_status=_list_flags(allocation.find_status(participant)),
        totals=totals,
        pairs=paging.build_page(rows, len(matches), view.position),
    )


def explain_pair(
    view: LedgerView,
    period: str,
    *,
    participant: str,
    counterparty: str,
    issue: int | None,
    for_auditor: bool,
) -> PairsExplained:
    """Explain what two participants invoice each other in each document of a period."""
    with reporting_not_found(view, period):
        return explain_pairs(
            view.log,
            period,
            participant,
            counterparty,
            issue=issue,
            for_auditor=for_auditor,
            position=view.position,
        )


@contextmanager
def reporting_not_found(view: LedgerView, period: str) -> Iterator[None]:
    """Require a statement with its data, and turn a plain LedgerError in the block into NotFound.

    The reports on documents raise a plain LedgerError only for something that does not exist, and
    name only the participants that were asked for. Subclasses, such as a database failure, may
    contain other details and pass through unchanged.
    """
    get_statement(view, period)
    view.require_facts()
    try:
        yield
    except LedgerError as error:
        if type(error) is not LedgerError:
            raise
        raise NotFound(error.diagnostic) from None


def _select_issue(
    view: LedgerView, period: str, participant: str | None, issue: int | None
) -> DocumentSelection:
    """Find an issue of a period's documents, by default the latest."""
    with reporting_not_found(view, period):
        return select_documents(view.books, period, participant, issue)


def _count_issues(view: LedgerView, period: str) -> int:
    """Return how many times a final period's documents have been issued."""
    return len(view.books.get(AllocationRegister).state.serials.get(period, []))


def _describe_issue(view: LedgerView, selection: DocumentSelection) -> IssueView:
    """Describe an issue, listing only the documents in which the selected participant appears."""
    allocation = selection.allocation
    headings = [
        DocumentHeading(
            number=allocation.number(index),
            replaces=allocation.replaces(index),
            corrects=pairs.document.corrects,
            vat_percent=pairs.terms.rates.vat_percent,
            ewt_percent=pairs.terms.rates.ewt_percent,
            subject=pairs.document.subject,
            for_period=pairs.document.for_period,
            claim=pairs.document.claim,
        )
        for index, pairs in selection.documents()
    ]
    vat_percent, ewt_percent = allocation.terms.rates
    return IssueView(
        period=allocation.period,
        run="final" if allocation.issue else "preliminary",
        issue=allocation.issue,
        latest_issue=_count_issues(view, allocation.period),
        date=allocation.date,
        due_date=allocation.due_date,
        vat_percent=vat_percent,
        ewt_percent=ewt_percent,
        documents=headings,
    )


def _list_flags(status: TaxStatus | None) -> dict[str, bool] | None:
    """Return a participant's tax flags by name, or None if it has declared none."""
    return status._asdict() if status else None
