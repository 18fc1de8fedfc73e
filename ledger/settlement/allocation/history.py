"""Read what earlier statements invoiced, and the tax terms that apply to it now."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from msgspec import Struct

from ledger.domain.allocation import AllocationRecorded, AllocationRegister
from ledger.domain.billing_period import BillingPeriod, PeriodAdjusted, Run
from ledger.domain.documents import Allocation, Document, DocumentSubject, TaxedTotals, TaxTerms
from ledger.domain.installment_plan import InstallmentPlan
from ledger.messages.allocation import TaxTransfer
from ledger.rules.money import Money
from ledger.settlement.allocation.lines import group_into_documents
from ledger.settlement.allocation.terms import TaxDeclarations
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.store.bodies import TOPICS
from ledger.store.log import LogEntry


def find_issue(books: Books, period: str, issue: int | None = None) -> AllocationRecorded | None:
    """Return one issue of a final statement's documents: by default, the latest."""
    entry = _find_issue_entry(books, period, issue)
    return entry.body if entry else None


def _find_issue_entry(books: Books, period: str, issue: int | None = None) -> LogEntry | None:
    """Return the stored event of one issue of a statement's documents: by default, the latest."""
    versions = books.get(AllocationRegister).state.serials.get(period, [])
    if issue is None:
        issue = len(versions)
    if not 1 <= issue <= len(versions):
        return None
    (entry,) = books.log.after_version(AllocationRegister.stream(), versions[issue - 1] - 1, 1)
    return entry


class RecordedTerms(NamedTuple):
    """The rates and statuses of `tax_period`, as the statement of `used_in` applied them."""

    tax_period: str
    used_in: str
    terms: TaxTerms


class AdjustmentHeading(Struct):
    """The run of a `PeriodAdjusted` event, and the period whose statement bills its result."""

    run: Run
    bill_in: str


# The next five decode only the tax terms of an `AllocationRecorded` event, and skip its amounts.
class _TotalsTerms(Struct):
    terms: TaxTerms


class _BasisTerms(Struct):
    tax_period: str
    to_date: _TotalsTerms


class _DocumentTerms(Struct):
    for_period: str
    claim: str | None = None
    cumulative: _BasisTerms | None = None


class _AllocationTerms(Struct):
    terms: TaxTerms
    documents: list[_DocumentTerms]


class _IssueTerms(Struct):
    allocation: _AllocationTerms


class BilledTotals(NamedTuple):
    """Each participant's total of a period's lines, or each customer's installments of a claim."""

    amounts: dict[str, Money]
    claimant: str | None


@dataclass
class SubjectHistory:
    """What the final statements so far have billed and invoiced for one period or claim.

    Attributes:
        tax_period: The period of the statement that first billed it, whose taxes apply.
        amounts: The totals to date, in the form of `BilledTotals.amounts`.
        latest: The latest document, even if its statement had `allocation` off.
        last_number: The number of the latest document that was issued.
        invoiced_elsewhere: The totals up to the last statement that had `allocation` off.
        invoiced: The totals behind the documents since then. Their pairs have been invoiced.
        recorded_terms: The terms on which the pairs to date were last calculated.
        tax_transfers: The taxes that its documents have moved between direct members.
    """

    tax_period: str
    amounts: dict[str, Money] = field(default_factory=lambda: defaultdict(Money))
    latest: Document | None = None
    last_number: str | None = None
    invoiced_elsewhere: BilledTotals | None = None
    invoiced: list[TaxedTotals] = field(default_factory=list)
    recorded_terms: RecordedTerms | None = None
    tax_transfers: list[TaxTransfer] = field(default_factory=list)

    def add_lines(self, document: Document) -> None:
        """Add a document's statement lines to the totals to date of its period or claim.

        A claim's total is kept by customer, as installments. A period's is each participant's net
        amount. No participant is counted twice, because it has either net sales or net purchases.
        """
        self.latest = document
        if document.claim:
            for customer, installment in document.purchases.items():
                self.amounts[customer] += installment
        else:
            for party in (*document.sales, *document.purchases):
                self.amounts[party] += document.net(party)

    def add_unissued(self, document: Document) -> None:
        """Add the lines of a statement that issued no documents, as its `allocation` was off.

        Some other system invoiced that statement, so all lines up to it count as invoiced there.
        """
        self.add_lines(document)
        self.invoiced_elsewhere = BilledTotals(dict(self.amounts), document.claimant)
        self.invoiced = []

    def add_issued(self, allocation: Allocation, index: int) -> None:
        """Add the document at `index` of a statement's documents."""
        document = allocation.documents[index]
        self.add_lines(document)
        self.last_number = allocation.number(index)
        if basis := document.cumulative:
            # With this document, exactly its pairs to date have been invoiced.
            self.invoiced_elsewhere = None
            self.invoiced = [basis.to_date]
            terms = basis.to_date.terms
            self.recorded_terms = RecordedTerms(basis.tax_period, allocation.period, terms)
            self.tax_transfers += basis.tax_transfers
        else:
            totals = document.totals_to_date(allocation.terms)
            self.invoiced.append(totals.without_other_statuses())


class InvoicingHistory:
    """The documents of the final statements, read on demand. Replaced issues are ignored."""

    def __init__(self, facts: Facts, books: Books) -> None:
        self._facts = facts
        self._books = books
        self._allocations: dict[str, Allocation | None] = {}
        self._unissued: dict[str, list[Document]] = {}
        self._past_declarations: dict[int, TaxDeclarations] = {}

    @cached_property
    def declarations(self) -> TaxDeclarations:
        """Return the tax statuses according to current data."""
        return TaxDeclarations(self._facts)

    @cached_property
    def cumulative_terms(self) -> dict[DocumentSubject, RecordedTerms]:
        """Return the latest terms of each period or claim that has had a cumulative document."""
        latest = {}
        for period in sorted(self._books.get(AllocationRegister).state.cumulative_periods):
            entry = _find_issue_entry(self._books, period)
            assert entry
            for document in entry.part(_IssueTerms).allocation.documents:
                if basis := document.cumulative:
                    subject = DocumentSubject.identify(document.for_period, document.claim)
                    latest[subject] = RecordedTerms(basis.tax_period, period, basis.to_date.terms)
        return latest

    def find_statement_terms(self, period: str) -> RecordedTerms | None:
        """Return the terms of a final statement's ordinary documents, if it has any issue."""
        entry = _find_issue_entry(self._books, period)
        if entry is None:
            return None
        return RecordedTerms(period, period, entry.part(_IssueTerms).allocation.terms)

    def find_allocation(self, period: str) -> Allocation | None:
        """Return the latest issue of a final statement's documents, if it has one."""
        if period not in self._allocations:
            recorded = find_issue(self._books, period)
            self._allocations[period] = recorded.allocation if recorded else None
        return self._allocations[period]

    def list_documents(self, period: str) -> list[Document]:
        """Return a final statement's documents or, if none were issued, those it would have had."""
        if allocation := self.find_allocation(period):
            return allocation.documents
        if period not in self._unissued:
            statement = self._books.statement(period)
            assert statement.seal
            books_then = Books(self._books.log, statement.seal.position)
            self._unissued[period] = group_into_documents(statement, books_then)
        return self._unissued[period]

    def find_first_billed(self, subject: DocumentSubject) -> str | None:
        """Return the period of the final statement that first billed a period or claim, if any."""
        if subject.claim:
            return min(self._books.get(InstallmentPlan, subject.claim).state.billed, default=None)
        return subject.period if subject.period in self._books.periods else None

    def trace(self, subject: DocumentSubject) -> SubjectHistory | None:
        """Follow a period or claim through the final statements. Return None if it is new."""
        first_period = self.find_first_billed(subject)
        if first_period is None:
            return None
        history = SubjectHistory(first_period)
        if first := self.find_allocation(first_period):
            history.recorded_terms = RecordedTerms(first_period, first_period, first.terms)
        for period in self._books.periods:
            if period < first_period:
                continue
            allocation = self.find_allocation(period)
            for index, document in enumerate(self.list_documents(period)):
                if document.key != subject:
                    continue
                if allocation:
                    history.add_issued(allocation, index)
                else:
                    history.add_unissued(document)
        return history

    def find_last_adjustment(self, period: str) -> AdjustmentHeading | None:
        """Return the latest adjustment or restatement of a period, if it has had one."""
        books = self._books
        topics = [TOPICS[PeriodAdjusted]]
        entries = books.log.latest(BillingPeriod.stream(period), topics, 1, books.position)
        return entries[0].part(AdjustmentHeading) if entries else None

    def update_terms(
        self, recorded: RecordedTerms, parties: Collection[str], *, hold: bool
    ) -> TaxTerms:
        """Return the terms on which the parties' pairs to date are to be taxed now.

        The recorded terms remain in effect until their period is adjusted or restated. That run
        picks up the statuses and rates known to it. A party that still has no status takes its
        status from current data. If there is none, Held is raised with `hold`.
        """
        period = recorded.tax_period
        terms = recorded.terms
        adjustment = self.find_last_adjustment(period)
        if adjustment and adjustment.bill_in > recorded.used_in:
            terms = self._declarations_known_to(adjustment.run).find_terms(
                period, parties, hold=False
            )
        statuses = terms.statuses
        if missing := [party for party in parties if party not in statuses]:
            statuses = statuses | self.declarations.find_terms(period, missing, hold=hold).statuses
        return TaxTerms(terms.rates, statuses).of_parties(parties)

    def _declarations_known_to(self, run: Run) -> TaxDeclarations:
        """Return the tax statuses according to the data that a past run had."""
        position = run.known.position
        if position not in self._past_declarations:
            self._past_declarations[position] = TaxDeclarations(self._facts.at(run.known))
        return self._past_declarations[position]
