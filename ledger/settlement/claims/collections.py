"""Passes customers' payments on to claimants (DC 10.4.5)."""

from collections import defaultdict
from collections.abc import Iterator

from ledger.domain.installment_plan import InstallmentPlan
from ledger.messages.facts import PaymentReceived
from ledger.messages.outbound import InstallmentCollected
from ledger.rules.compensation import collected
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts


def payments(facts: Facts) -> dict[str, list[Money]]:
    """Each customer's payments in order of date. One in a tie waits for its tie-break."""
    paid: dict[str, list[Money]] = defaultdict(list)
    for recorded in sorted(
        facts.best(PaymentReceived).values(), key=lambda recorded: (recorded.fact.date, recorded.fact.payment)
    ):
        if not recorded.rivals:
            paid[recorded.fact.participant].append(recorded.fact.amount)
    return paid


def excess(facts: Facts, books: Books) -> Money:
    """What has been paid and not passed on."""
    plans = (books.get(InstallmentPlan, claim).state for claim in books.obligations.turns)
    passed = Money.total(a for plan in plans for some in plan.collected.values() for a in some.values())
    return Money.total(amount for paid in payments(facts).values() for amount in paid) - passed


def collections_due(facts: Facts, books: Books) -> Iterator[InstallmentCollected]:
    """The events that bring what claimants were passed into line with what customers have paid."""
    plans = {claim: books.get(InstallmentPlan, claim).state for claim in sorted(books.obligations.turns)}
    billed: dict[str, dict[str, dict[str, Money]]] = defaultdict(lambda: defaultdict(dict))
    for claim, plan in plans.items():
        for period, amounts in plan.billed.items():
            for customer, amount in amounts.items():
                billed[customer][period][claim] = amount
    owed: dict[str, dict[str, Money]] = defaultdict(dict)
    for customer, paid in payments(facts).items():
        for claim, amount in collected(billed[customer], paid).items():
            owed[claim][customer] = amount
    for claim, plan in plans.items():
        assert plan.terms
        passed = {(to, by): amount for to, some in plan.collected.items() for by, amount in some.items()}
        due = {(plan.terms.claimant, customer): amount for customer, amount in owed[claim].items()}
        changes = [(key, due.get(key, ZERO) - passed.get(key, ZERO)) for key in sorted({*due, *passed})]
        numbered = enumerate((change for change in changes if change[1]), plan.collections + 1)
        for number, ((claimant, customer), amount) in numbered:
            yield InstallmentCollected(
                claim=claim, claimant=claimant, participant=customer, collection=number, amount=amount
            )
