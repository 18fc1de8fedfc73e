"""Invoice corrections with credit notes, under the setting `correction_documents`.

A cumulative document holds a period's or a claim's pairs to date, minus everything that was already
invoiced for it. So the taxes do not depend on the order of the corrections. The document stores
only the participants' totals on both sides of that subtraction, and no pairs.
"""

from collections.abc import Iterator
from functools import cached_property

from msgspec.structs import replace

from ledger.domain.allocation import AllocationRegister
from ledger.domain.documents import (
    CumulativeBasis,
    Document,
    DocumentSubject,
    TaxedTotals,
    TaxTerms,
)
from ledger.rules.money import Money
from ledger.settlement.allocation.history import (
    AdjustmentHeading,
    BilledTotals,
    InvoicingHistory,
    SubjectHistory,
)
from ledger.settlement.allocation.lines import sort_documents, split_by_sign
from ledger.settlement.allocation.pairs import DocumentPairs
from ledger.settlement.allocation.tax_transfers import find_tax_transfers
from ledger.settlement.allocation.terms import uses_credit_notes
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts


class CreditNoteIssuer:
    """Makes the cumulative documents of the new statement of `period`.

    With `hold`, a party that has no tax status raises Held.
    """

    def __init__(self, facts: Facts, books: Books, period: str, hold: bool) -> None:
        """Prepare the documents of a period's new statement.

        With `hold`, as in a final run, a party that has no tax status holds the run.
        """
        self._facts = facts
        self._books = books
        self._period = period
        self._hold = hold
        self._history = InvoicingHistory(facts, books)
        self._credit_notes_on = uses_credit_notes(facts, period)

    def convert(self, documents: list[Document]) -> list[Document]:
        """Return the statement's documents, with each correction made cumulative where required.

        A period or claim with no lines gets a document too, if a run has corrected its taxes.

        A document's subject is the period or claim that it bills. A cumulative document is a credit
        note for the subject's total to date, minus what its history shows as already invoiced.
        """
        by_subject = {document.key: document for document in documents}
        for subject in sorted(by_subject.keys() | self._subjects_awaiting_credit_notes):
            if not self._is_cumulative(subject):
                continue
            history = self._history.trace(subject)
            if history and (document := self._build(subject, by_subject.get(subject), history)):
                by_subject[subject] = document
        return sort_documents(by_subject.values(), self._period)

    def _is_cumulative(self, subject: DocumentSubject) -> bool:
        """Return whether a period or claim is corrected with credit notes on this statement.

        Once it has been corrected that way, it stays in that mode.
        """
        if self._credit_notes_on or subject in self._subjects_awaiting_credit_notes:
            return True
        return subject in self._history.cumulative_terms

    @cached_property
    def _subjects_awaiting_credit_notes(self) -> set[DocumentSubject]:
        """Return the periods and claims whose taxes this statement must check for a credit note.

        They come from the adjustments since the last statement that had documents. An adjustment
        of a period can change the taxes of all that was invoiced on that period's tax terms.
        """
        subjects = set()
        for period, adjustment in self._list_uninvoiced_adjustments():
            facts_then = self._facts.at(adjustment.run.known)
            if self._credit_notes_on or uses_credit_notes(facts_then, adjustment.bill_in):
                subjects |= self._find_subjects_on_tax_terms_of(period)
            else:
                # The adjustment reissued the period's documents instead. A reissue cannot correct
                # a subject that has had a credit note, so those subjects still need another.
                cumulative = self._history.cumulative_terms.items()
                subjects |= {subject for subject, used in cumulative if used.tax_period == period}
        return subjects

    def _list_uninvoiced_adjustments(self) -> Iterator[tuple[str, AdjustmentHeading]]:
        """Yield each period adjusted since the last statement with documents, with its last run."""
        pool = self._books.pool
        # `serials` has a key for each period whose final statement has documents.
        last_documented = max(self._books.get(AllocationRegister).state.serials, default=None)
        if last_documented is None:
            return
        # `pool.corrections` lists only the periods adjusted since the latest final statement. If
        # that statement has no documents, every period must be searched.
        periods = pool.corrections if last_documented == pool.closed else self._books.periods
        for period in periods:
            adjustment = self._history.find_last_adjustment(period)
            if adjustment and adjustment.bill_in > last_documented:
                yield period, adjustment

    def _find_subjects_on_tax_terms_of(self, period: str) -> set[DocumentSubject]:
        """Return the period itself, and the claims that its statement was the first to bill.

        If the period's tax terms were corrected, add all else that its statement invoiced on them.
        """
        recorded = self._history.find_statement_terms(period)
        were_terms_corrected = False
        if recorded:
            terms = self._history.update_terms(recorded, recorded.terms.statuses, hold=False)
            were_terms_corrected = terms != recorded.terms
        subjects = {DocumentSubject(period=period)}
        for document in self._history.list_documents(period):
            if were_terms_corrected or self._history.find_first_billed(document.key) == period:
                subjects.add(document.key)
        return subjects

    def _build(
        self, subject: DocumentSubject, lines: Document | None, history: SubjectHistory
    ) -> Document | None:
        """Return the cumulative document of a period or claim, or None if it would be empty.

        `lines` is the ordinary document of its lines on this statement, if it has any.
        """
        transfers = []
        if subject.period and (allocation := self._history.find_allocation(subject.period)):
            transfers = find_tax_transfers(
                self._facts, self._books, allocation, history.tax_transfers
            )
        if lines:
            history.add_lines(lines)
        elif not history.last_number and not transfers:
            # All of it was invoiced elsewhere, on terms that are not known here.
            return None
        document = lines or _build_empty_document(subject, history)
        to_date, invoiced = self._tax_totals(
            BilledTotals(history.amounts, document.claimant), history
        )
        basis = CumulativeBasis(
            tax_period=history.tax_period,
            to_date=to_date,
            invoiced=invoiced,
            corrects=history.last_number,
            tax_transfers=transfers,
        )
        document = replace(document, cumulative=basis)
        if lines or transfers or DocumentPairs(document, to_date.terms).has_rows():
            return document
        return None

    def _tax_totals(
        self, to_date: BilledTotals, history: SubjectHistory
    ) -> tuple[TaxedTotals, list[TaxedTotals]]:
        """Add tax terms to the totals to date. Return them, and the totals already invoiced."""
        parties = _list_parties(to_date)
        elsewhere = history.invoiced_elsewhere
        if elsewhere:
            parties |= _list_parties(elsewhere)
        if recorded := history.recorded_terms:
            terms = self._history.update_terms(recorded, parties, hold=self._hold)
            earlier_terms = TaxTerms(recorded.terms.rates, terms.statuses | recorded.terms.statuses)
        else:
            declarations = self._history.declarations
            terms = declarations.find_terms(history.tax_period, parties, hold=self._hold)
            earlier_terms = terms
        invoiced = history.invoiced
        if elsewhere:
            invoiced = [_add_terms(elsewhere, earlier_terms), *invoiced]
        return _add_terms(to_date, terms), invoiced


def _build_empty_document(subject: DocumentSubject, history: SubjectHistory) -> Document:
    """Return a document with no statement lines, for a correction of taxes alone."""
    if history.latest is None:
        return Document(subject.period, sales={}, purchases={})
    latest = history.latest
    return Document(latest.for_period, {}, {}, latest.claim, latest.claimant)


def _list_parties(totals: BilledTotals) -> set[str]:
    """Return the participants whose total is not zero, and the claimant if there is one."""
    parties = {party for party, amount in totals.amounts.items() if amount}
    return parties | {totals.claimant} if totals.claimant else parties


def _add_terms(totals: BilledTotals, terms: TaxTerms) -> TaxedTotals:
    """Turn billed totals into sales and purchases, and attach the tax rates and statuses.

    For a claim, the claimant sells the sum that the customers buy. For a period, the sign of a
    party's total makes it a seller or a buyer. Only these parties' tax statuses are kept.
    """
    if totals.claimant:
        purchases = {party: amount for party, amount in sorted(totals.amounts.items()) if amount}
        sales = {totals.claimant: Money.total(purchases.values())}
    else:
        sales, purchases = split_by_sign(totals.amounts)
    return TaxedTotals(sales, purchases, terms, totals.claimant).without_other_statuses()
