"""What `status` says about claims and payments."""

from collections.abc import Iterator

from ledger.domain.installment_plan import InstallmentPlan
from ledger.messages.facts import PaymentReceived
from ledger.settlement.books.books import Books
from ledger.settlement.claims.review import date_problems
from ledger.settlement.facts.facts import Facts


def claim_notices(facts: Facts, books: Books) -> Iterator[str]:
    yield from (f"a payment waits: {facts.tie(t)}" for t in facts.best(PaymentReceived).values() if t.rivals)
    yield from date_problems(facts.log, facts.known.position)
    payments = facts.best(PaymentReceived).values()
    plans = (books.get(InstallmentPlan, claim) for claim in (books.obligations.turns if payments else ()))
    customers = {customer for plan in plans for customer in plan.billed_so_far()}
    for payment in payments:
        if (who := payment.fact.participant) not in customers:
            yield (
                f"{facts.senders[payment.receipt]} has no effect: {who} has been billed no installment;"
                " if it is for a member or mistyped, retract it"
            )
