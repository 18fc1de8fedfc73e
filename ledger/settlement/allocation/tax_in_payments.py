"""Detect payments toward claims that include their invoices' tax. A payment must be before tax."""

from collections.abc import Iterator, Mapping
from itertools import accumulate

from ledger.diagnostics import Diagnostic
from ledger.domain.receivables import CustomerAccount
from ledger.rules.calendar import shift
from ledger.rules.money import ZERO, Money
from ledger.settlement.allocation.history import InvoicingHistory
from ledger.settlement.allocation.pairs import DocumentPairs
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts

# An excess is compared with the taxes of this many statements, up to the last that was paid.
_STATEMENTS_COMPARED = 12


def find_payments_with_tax(
    facts: Facts, books: Books, accounts: Mapping[str, CustomerAccount]
) -> Iterator[Diagnostic]:
    """Warn of each customer that has paid too much by exactly the tax on its installments."""
    history = InvoicingHistory(facts, books)
    for customer, account in accounts.items():
        excess = account.paid - account.billed
        if excess <= ZERO or not account.paid_through:
            continue
        if excess in _list_possible_taxes(history, customer, account.paid_through):
            yield Diagnostic(
                "payment_includes_tax",
                f"{customer} has paid {excess} too much, which equals the tax on its installments",
                "A payment's `amount` must be before tax.",
                "send the payments again without VAT and EWT, and with a higher revision",
                {"participant": customer, "excess": str(excess)},
            )


def _list_possible_taxes(history: InvoicingHistory, customer: str, last_period: str) -> set[Money]:
    """Return each excess that would result from paying the tax on one or more recent statements.

    That is the tax of any one statement, or of the latest statements together. The customer may
    have paid the VAT in full, or withheld the EWT from it.
    """
    periods = [shift(last_period, -back) for back in range(_STATEMENTS_COMPARED)]
    taxes = [_sum_claim_taxes(history, customer, period) for period in periods]
    in_full = [vat for vat, _ in taxes]
    after_withholding = [vat - ewt for vat, ewt in taxes]
    return {*in_full, *accumulate(in_full), *after_withholding, *accumulate(after_withholding)}


def _sum_claim_taxes(history: InvoicingHistory, customer: str, period: str) -> tuple[Money, Money]:
    """Return the VAT and the EWT on a customer's installments in one statement's documents."""
    allocation = history.find_allocation(period)
    if allocation is None:
        return ZERO, ZERO
    purchases = [
        DocumentPairs(document, allocation.terms).select(customer).purchases
        for document in allocation.documents
        if document.claim and document.has(customer)
    ]
    vat = Money.total(totals.vat for totals in purchases)
    ewt = Money.total(totals.ewt for totals in purchases)
    return vat, ewt
