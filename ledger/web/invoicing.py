"""A statement's documents, their pairs, and members' bills, as one viewer may see them.

A market may have a million pairs, so they are worked out for one participant at a time.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from litestar.exceptions import NotFoundException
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
from ledger.web import statements
from ledger.web.paging import Page, Window
from ledger.web.reader import Reader


class DocumentHeading(Struct):
    number: str
    replaces: str | None
    subject: str
    for_period: str
    claim: str | None


class Issue(Struct):
    """One issue of a statement's documents."""

    period: str
    run: str
    issue: int  # 0 from a preliminary run
    latest_issue: int
    date: Date
    due_date: Date
    vat_percent: Quantity
    ewt_percent: Quantity
    documents: list[DocumentHeading]


class DocumentParty(Struct):
    document: str
    participant: str
    tax_status: dict[str, bool] | None  # None only in a preliminary run
    net: Money  # the sum of its lines


class Documents(Struct):
    issue: Issue
    parties: Page[DocumentParty]


class DocumentTotals(Struct):
    document: str
    net: Money  # sales − purchases + unallocated, before tax
    sales: Totals
    purchases: Totals
    unallocated: Money


class PairsView(Struct):
    issue: Issue
    participant: str
    tax_status: dict[str, bool] | None
    totals: list[DocumentTotals]  # of all its pairs, whatever the page or the search
    pairs: Page[Row]


def has_documents(reader: Reader, period: str) -> bool:
    state = reader.books.period(period)
    if state.statement:
        return _latest_issue(reader, period) > 0
    return bool(state.preview and state.preview.allocation)


def documents(
    reader: Reader, period: str, issue: int | None, window: Window, search: str = ""
) -> Documents:
    own = reader.viewer.participant
    chosen, search = _choose(reader, period, own, issue), search.strip().casefold()
    allocation = chosen.allocation
    parties = [
        (index, name)
        for index, document in enumerate(allocation.documents)
        for name in document.participants
        if own in (None, name) and search in name.casefold()
    ]
    shown = [
        DocumentParty(
            allocation.number(n), name, _flags(allocation, name), allocation.documents[n].net(name)
        )
        for n, name in window.of(parties)
    ]
    return Documents(_issue(reader, chosen), window.holding(shown, len(parties), reader.position))


def pairs(
    reader: Reader,
    period: str,
    participant: str,
    issue: int | None,
    window: Window,
    search: str = "",
) -> PairsView:
    """`search` is a part of a counterparty's id."""
    _must_be_own(reader, participant)
    chosen, search = _choose(reader, period, participant, issue), search.strip().casefold()
    allocation, totals, found = chosen.allocation, [], []
    for index, document in chosen.documents():
        share = document.share(participant)
        totals.append(
            DocumentTotals(
                allocation.number(index), share.net, share.sales, share.purchases, share.unallocated
            )
        )
        found += [
            (index, pair) for pair in share.pairs if search in _other(pair, participant).casefold()
        ]
    rows = [_row(allocation, index, pair) for index, pair in window.of(found)]
    page = window.holding(rows, len(found), reader.position)
    return PairsView(
        _issue(reader, chosen), participant, _flags(allocation, participant), totals, page
    )


def explanation(
    reader: Reader, period: str, participant: str, counterparty: str, issue: int | None
) -> PairsExplained:
    _must_be_own(reader, participant)
    with _or_not_found(reader, period):
        return explain_pairs(
            reader.log,
            period,
            participant,
            counterparty,
            issue,
            reader.viewer.is_auditor,
            reader.position,
        )


def bill(reader: Reader, period: str, member: str) -> Bill:
    """A member's token gets its members' lines and their taxes in total, and not their pairs."""
    _must_be_own(reader, member)
    with _or_not_found(reader, period):
        bills = Bills(reader.log, period, position=reader.position)
        return bills.of(member, members_pairs=reader.viewer.is_auditor)


def billed_to(reader: Reader, period: str, participant: str) -> str | None:
    """The member whose bill has the participant's lines."""
    lines = statements.statement(reader, period).lines
    return next((line.billed_to for line in lines if line.participant == participant), None)


def _must_be_own(reader: Reader, participant: str) -> None:
    if reader.viewer.participant not in (None, participant):
        raise reader.absent(
            f"participant {participant}", "this token opens only its participant's pairs and bill"
        )


@contextmanager
def _or_not_found(reader: Reader, period: str) -> Iterator[None]:
    """These reports refuse only what is not there, and name nobody but those asked for and their direct member."""
    statements.statement(reader, period)
    reader.require_facts()
    try:
        yield
    except LedgerError as error:
        if type(error) is not LedgerError:
            raise
        raise NotFoundException(str(error)) from None


def _choose(reader: Reader, period: str, participant: str | None, issue: int | None) -> Chosen:
    with _or_not_found(reader, period):
        return choose(reader.books, period, participant, issue)


def _latest_issue(reader: Reader, period: str) -> int:
    return len(reader.books.get(AllocationRegister).state.serials.get(period, []))


def _issue(reader: Reader, chosen: Chosen) -> Issue:
    allocation = chosen.allocation
    headings = [
        DocumentHeading(
            allocation.number(n), allocation.replaces(n), each.subject, each.for_period, each.claim
        )
        for n, each in enumerate(allocation.documents)
        if chosen.participant is None or each.has(chosen.participant)
    ]
    return Issue(
        allocation.period,
        "final" if allocation.issue else "preliminary",
        allocation.issue,
        _latest_issue(reader, allocation.period),
        allocation.date,
        allocation.due_date,
        *allocation.terms.rates,
        headings,
    )


def _flags(allocation: Allocation, participant: str) -> dict[str, bool] | None:
    status = allocation.terms.statuses.get(participant)
    return status._asdict() if status else None


def _other(pair: Pair, participant: str) -> str:
    return pair.buyer if pair.seller == participant else pair.seller


def _row(allocation: Allocation, index: int, pair: Pair) -> Row:
    document = allocation.documents[index]
    number = allocation.number(index)
    return Row(
        document=number,
        for_period=document.for_period,
        claim=document.claim,
        **structs.asdict(pair),
    )
