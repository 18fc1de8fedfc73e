"""Issue a statement's documents, and issue them again when a tax status or rate is corrected."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

from msgspec.structs import replace

from ledger.domain.billing_period import Run
from ledger.domain.documents import Allocation, CumulativeBasis, Document, TaxTerms
from ledger.domain.obligations import StartedClaim
from ledger.errors import Held
from ledger.messages.statement import Statement
from ledger.rules.allocation import due_date
from ledger.rules.calendar import shift
from ledger.settlement.allocation.credit_notes import CreditNoteIssuer
from ledger.settlement.allocation.history import InvoicingHistory, RecordedTerms
from ledger.settlement.allocation.lines import group_into_documents
from ledger.settlement.allocation.terms import TaxDeclarations, uses_credit_notes
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts


def allocate(
    statement: Statement, facts: Facts, books: Books, started: Iterable[StartedClaim]
) -> Allocation | None:
    """Return a new statement's documents, or None if `allocation` is off.

    `started` are the claims that the statement's run fixes. A party with no tax status raises Held
    in a final run, but not in a preliminary one.
    """
    if facts.settings(statement.period).allocation == "off":
        return None
    documents = group_into_documents(statement, books, started)
    issuer = CreditNoteIssuer(facts, books, statement.period, hold=statement.run == "final")
    return _build_first_issue(statement, facts, issuer.convert(documents))


def _build_first_issue(statement: Statement, facts: Facts, documents: list[Document]) -> Allocation:
    """Add the statement's dates and tax terms to its documents."""
    assert statement.date
    is_final = statement.run == "final"
    ordinary = [document for document in documents if not document.cumulative]
    parties = {party for document in ordinary for party in document.participants}
    return Allocation(
        period=statement.period,
        issue=1 if is_final else 0,
        date=statement.date,
        due_date=due_date(statement.date),
        terms=TaxDeclarations(facts).find_terms(statement.period, parties, hold=is_final),
        documents=documents,
    )


def reissue(period: str, facts: Facts, books: Books, run: Run) -> Allocation | None:
    """Return the documents that an adjustment or restatement issues for a final period, if any.

    It issues them again if their tax terms have changed. It issues them for the first time if
    `allocation` was turned on after the final run, unless a credit note has already covered any of
    them. While corrections use credit notes, it issues none. Raise Held if a party has no tax
    status.
    """
    if facts.settings(period).allocation == "off":
        return None
    if _next_statement_uses_credit_notes(facts, books):
        return None
    history = InvoicingHistory(facts, books)
    if allocation := history.find_allocation(period):
        return _build_next_issue(allocation, history, run)
    if _was_covered_by_credit_note(history, period):
        return None
    first = _build_first_issue(books.statement(period), facts, history.list_documents(period))
    return replace(first, date=run.issued)


def find_corrected_terms(period: str, facts: Facts, books: Books) -> list[TaxTerms]:
    """Return the corrected tax terms that an adjustment or restatement of a period picks up.

    Tax terms are the period's rates and its parties' statuses. There is an item for each set of
    terms that an issued document used and that has since been corrected. The run issues no document
    on them, but the next final statement issues credit notes.
    """
    history = InvoicingHistory(facts, books)
    used_by_credit_notes = history.cumulative_terms.values()
    issued = [recorded for recorded in used_by_credit_notes if recorded.tax_period == period]
    used_by_statement = history.find_statement_terms(period)
    if used_by_statement and _next_statement_uses_credit_notes(facts, books):
        issued.append(used_by_statement)
    corrected_terms = []
    for recorded in issued:
        if _was_corrected(history, recorded):
            parties = recorded.terms.statuses.keys()
            corrected_terms.append(history.declarations.find_terms(period, parties, hold=False))
    return corrected_terms


def _next_statement_uses_credit_notes(facts: Facts, books: Books) -> bool:
    """Return whether the next final statement uses credit notes. A correction follows its mode."""
    assert books.pool.closed
    return uses_credit_notes(facts, shift(books.pool.closed, 1))


def _was_covered_by_credit_note(history: InvoicingHistory, period: str) -> bool:
    """Return whether a final statement bills a period or claim that has had a credit note.

    A subject is the period or claim that a document bills. A credit note is cumulative: it counts
    all that earlier statements billed for its subject as invoiced, even by a statement that had no
    documents. Issuing that statement's documents afterwards would invoice those amounts twice.
    `list_documents` gives the documents that it would have had.
    """
    cumulative = history.cumulative_terms
    return bool(cumulative) and any(
        document.key in cumulative for document in history.list_documents(period)
    )


def _build_next_issue(
    allocation: Allocation, history: InvoicingHistory, run: Run
) -> Allocation | None:
    """Return a statement's documents on the current tax terms, or None if those are unchanged.

    The document of a period or claim that has had a credit note keeps its old terms, because only
    a later credit note may correct it. Raise Held if a party to another document has no tax status.
    """
    documents = [
        _freeze_tax_terms(document, allocation)
        if document.key in history.cumulative_terms
        else document
        for document in allocation.documents
    ]
    # Freezing makes a document cumulative, and a cumulative document has tax terms of its own.
    on_statement_terms = [document for document in documents if not document.cumulative]
    if documents and not on_statement_terms:
        return None
    parties = {party for document in on_statement_terms for party in document.participants}
    terms = history.declarations.find_terms(allocation.period, parties, hold=True)
    if terms == allocation.terms.of_parties(parties):
        return None
    issue = allocation.issue + 1
    return replace(allocation, issue=issue, date=run.issued, terms=terms, documents=documents)


def _freeze_tax_terms(document: Document, allocation: Allocation) -> Document:
    """Return a copy of a document that keeps its present taxes when the statement is reissued.

    An ordinary document is taxed on its statement's terms, which a new issue changes. Only a
    cumulative document has terms of its own, so the copy is made cumulative. It has nothing already
    invoiced to subtract, so its amounts stay the same.
    """
    if document.cumulative:
        return document
    totals = document.totals_to_date(allocation.terms).without_other_statuses()
    return replace(document, cumulative=CumulativeBasis(allocation.period, totals, invoiced=[]))


def find_outdated_documents(facts: Facts, books: Books) -> list[str]:
    """Return the final periods whose adjustment would issue documents or correct their taxes."""
    history = InvoicingHistory(facts, books)
    cumulative_terms: dict[str, list[RecordedTerms]] = defaultdict(list)
    for recorded in history.cumulative_terms.values():
        cumulative_terms[recorded.tax_period].append(recorded)
    periods = []
    for period in books.periods:
        # Conflicting settings do not undo what was issued.
        with suppress(Held):
            was_corrected = any(_was_corrected(history, used) for used in cumulative_terms[period])
            if was_corrected or _is_statement_outdated(facts, books, history, period):
                periods.append(period)
    return periods


def _is_statement_outdated(
    facts: Facts, books: Books, history: InvoicingHistory, period: str
) -> bool:
    """Return whether a statement's tax terms were corrected, or it can get its first documents."""
    if facts.settings(period).allocation == "off":
        return False
    if recorded := history.find_statement_terms(period):
        return _was_corrected(history, recorded)
    if _next_statement_uses_credit_notes(facts, books):
        return False
    return not _was_covered_by_credit_note(history, period)


def _was_corrected(history: InvoicingHistory, recorded: RecordedTerms) -> bool:
    """Return whether current data changes the terms, in a way that no run has picked up yet."""
    parties = recorded.terms.statuses
    current = history.declarations.find_terms(recorded.tax_period, parties, hold=False)
    return current != history.update_terms(recorded, parties, hold=False)
