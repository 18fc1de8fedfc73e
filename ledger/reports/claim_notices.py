"""What `status` says about claims and payments."""

from collections.abc import Iterator

from ledger.domain.receivables import CustomerAccount
from ledger.settlement.books.books import Books
from ledger.settlement.claims.accounts import ClaimAccounts
from ledger.settlement.claims.filing import dates_out_of_order
from ledger.settlement.claims.payments import Payments
from ledger.settlement.claims.register import ClaimRegister
from ledger.settlement.facts.facts import Facts


def claim_notices(facts: Facts, books: Books) -> Iterator[str]:
    if facts.log.is_mirror:
        return
    accounts, register = ClaimAccounts(facts, books), ClaimRegister(facts, books)
    claims = register.claims(register.open_names())
    for name, account in accounts.customers.items():
        yield from _disputed(accounts.payments, name, account)
    yield from dates_out_of_order(register, claims)
    for claim in claims.values():
        yield from (
            f"claim {claim.id} waits, and nothing is taken back: {facts.tie(each)}"
            for each in claim.ties
        )
    for name, account in accounts.customers.items():
        if account.payments and not account.paid_through:
            yield from _never_billed(accounts.payments, name)


def _disputed(payments: Payments, customer: str, account: CustomerAccount) -> Iterator[str]:
    for best in payments.of(customer) if account.disputed else ():
        if best.conflicting and (counted := payments.counted(best, account)):
            tie = payments.facts.tie(best)
            yield f"a payment waits for a tie-break, and counts as {counted.fact.amount} until then: {tie}"


def _never_billed(payments: Payments, customer: str) -> Iterator[str]:
    for payment in payments.of(customer):
        yield (
            f"{payments.facts.senders[payment.receipt]} has no effect: {customer} has been billed no installment;"
            " if it is for a member or mistyped, retract it"
        )
