"""Group a statement's lines into documents: one for each period traded, and one for each claim."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from ledger.domain.documents import Document, DocumentSubject
from ledger.domain.obligations import StartedClaim
from ledger.messages.statement import TRADING_KINDS, Line, Statement
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.books import Books

SALE_KINDS = (*TRADING_KINDS, "rebate")
CLAIM_KINDS = ("installment", "compensation")


def subject_of(line: Line) -> DocumentSubject | None:
    """Return the period or claim whose document covers a line, or None if it is not a sale."""
    if line.kind in SALE_KINDS:
        return DocumentSubject(period=line.for_period)
    if line.kind in CLAIM_KINDS and line.claim:
        return DocumentSubject(claim=line.claim)
    return None


def group_into_documents(
    statement: Statement, books: Books, newly_started: Iterable[StartedClaim] = ()
) -> list[Document]:
    """Return a statement's documents. `newly_started` are the claims that its own run fixes."""
    claims = {started.claim: started for started in newly_started}
    billed = {line.claim for line in statement.lines if line.claim and line.kind in CLAIM_KINDS}
    claims |= books.started_claims(billed - claims.keys())
    return group_lines(statement.period, statement.lines, claims)


def group_lines(
    period: str, lines: Iterable[Line], claims: Mapping[str, StartedClaim]
) -> list[Document]:
    """Return the documents of the lines on the period's statement, in order of number."""
    lines_by_subject: dict[DocumentSubject, list[Line]] = defaultdict(list)
    for line in lines:
        if subject := subject_of(line):
            lines_by_subject[subject].append(line)
    documents = []
    for subject, its_lines in lines_by_subject.items():
        if subject.claim:
            document = _build_claim_document(claims[subject.claim], its_lines)
        else:
            document = Document(subject.period, *split_by_sign(_sum_by_participant(its_lines)))
        # A document with no parties would have no event, and a consumer would wait for it for ever.
        if document.sales or document.purchases:
            documents.append(document)
    return sort_documents(documents, period)


def sort_documents(documents: Iterable[Document], period: str) -> list[Document]:
    """Put the document of the statement's own period first, then other periods', then claims'."""

    def position(document: Document) -> tuple[str, bool, str]:
        return document.claim or "", document.for_period != period, document.for_period

    return sorted(documents, key=position)


def split_by_sign(totals: Mapping[str, Money]) -> tuple[dict[str, Money], dict[str, Money]]:
    """Return the positive totals as sales, and the sizes of the negative ones as purchases."""
    ordered = sorted(totals.items())
    sales = {party: amount for party, amount in ordered if amount > ZERO}
    purchases = {party: -amount for party, amount in ordered if amount < ZERO}
    return sales, purchases


def _build_claim_document(started: StartedClaim, lines: list[Line]) -> Document:
    """Return a document in which each customer buys its installment from the claimant."""
    accrued = _sum_by_participant(line for line in lines if line.kind == "compensation")
    billed = _sum_by_participant(line for line in lines if line.kind == "installment")
    # If refunds and charges cancel out, the claimant has pairs even though it has no line.
    sales = {started.claimant: ZERO} | accrued
    purchases = {customer: -amount for customer, amount in billed.items()}
    return Document(started.for_period, sales, purchases, started.claim, started.claimant)


def _sum_by_participant(lines: Iterable[Line]) -> dict[str, Money]:
    """Return each participant's total in order of id, leaving out totals of zero."""
    totals: dict[str, Money] = defaultdict(Money)
    for line in lines:
        totals[line.participant] += line.amount
    return {party: totals[party] for party in sorted(totals) if totals[party]}
