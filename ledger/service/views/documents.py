"""Queries for a statement's invoicing documents, their pairs, and members' bills.

A market may have a million pairs, so they are calculated for one participant at a time.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from msgspec import Struct, structs

from ledger.audit.explain_pairs import PairsExplained, explain_pairs
from ledger.domain.allocation import AllocationRegister
from ledger.domain.documents import Allocation
from ledger.errors import LedgerError
from ledger.messages.allocation import Pair, Totals
from ledger.messages.codec import Date
from ledger.reports.allocations import Chosen, Row, choose
from ledger.reports.bill import Bill
from ledger.reports.bills import Bills
from ledger.rules.money import Money, Quantity
from ledger.service.views.paging import Page, PageRequest
from ledger.service.views.statements import get_statement
from ledger.service.views.view import LedgerView, NotFound


class DocumentHeading(Struct, kw_only=True):
    number: str
    replaces: str | None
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
    pairs: Page[Row]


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
    matches = [
        (index, party)
        for index, document in enumerate(allocation.documents)
        for party in document.participants
        if participant in (None, party) and search in party.casefold()
    ]
    parties = [
        DocumentParty(
            document=allocation.number(index),
            participant=party,
            tax_status=_find_tax_status(allocation, party),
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
        share = document.share(participant)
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
    rows = [_build_row(allocation, index, pair) for index, pair in paging.select(matches)]
    return PairsView(
        issue=_describe_issue(view, selection),
        participant=participant,
        tax_status=_find_tax_status(allocation, participant),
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
    with _reporting_not_found(view, period):
        return explain_pairs(
            view.log,
            period,
            participant,
            counterparty,
            issue=issue,
            for_auditor=for_auditor,
            position=view.position,
        )


def get_bill(view: LedgerView, period: str, member: str, *, members_pairs: bool) -> Bill:
    """Return a member's bill. Without `members_pairs`, its members' taxes are only totalled."""
    with _reporting_not_found(view, period):
        bills = Bills(view.log, period, position=view.position)
        return bills.of(member, members_pairs=members_pairs)


@contextmanager
def _reporting_not_found(view: LedgerView, period: str) -> Iterator[None]:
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
) -> Chosen:
    """Find an issue of a period's documents, by default the latest."""
    with _reporting_not_found(view, period):
        return choose(view.books, period, participant, issue)


def _count_issues(view: LedgerView, period: str) -> int:
    """Return how many times a final period's documents have been issued."""
    return len(view.books.get(AllocationRegister).state.serials.get(period, []))


def _describe_issue(view: LedgerView, selection: Chosen) -> IssueView:
    """Describe an issue, listing only the documents in which the selected participant appears."""
    allocation = selection.allocation
    headings = [
        DocumentHeading(
            number=allocation.number(index),
            replaces=allocation.replaces(index),
            subject=document.subject,
            for_period=document.for_period,
            claim=document.claim,
        )
        for index, document in enumerate(allocation.documents)
        if selection.participant is None or document.has(selection.participant)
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


def _find_tax_status(allocation: Allocation, participant: str) -> dict[str, bool] | None:
    """Return a participant's tax flags by name, or None if it has declared none."""
    status = allocation.terms.statuses.get(participant)
    return status._asdict() if status else None


def _build_row(allocation: Allocation, document_index: int, pair: Pair) -> Row:
    """Return a pair together with the number, period and claim of its document."""
    document = allocation.documents[document_index]
    return Row(
        document=allocation.number(document_index),
        for_period=document.for_period,
        claim=document.claim,
        **structs.asdict(pair),
    )
