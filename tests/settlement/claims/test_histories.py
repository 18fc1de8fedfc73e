"""Random histories of claims and payments, against the rules applied to all of history at once."""

from collections import Counter, defaultdict
from decimal import Decimal
from random import Random

import pytest

from ledger.rules.money import Money, split
from ledger.settlement.books.books import Books
from ledger.store.log import Log
from tests.settlement.scenario import months


def centavos(amount):
    return int(Decimal(amount) * 100)


def collected_from(billed, payments):
    """Split one customer's payments by claim.

    `billed` is by period and then by claim, and its refunds are negative.
    """
    due, refunds = {period: dict(billed[period]) for period in sorted(billed)}, Counter()
    for amounts in reversed(due.values()):
        for claim, amount in amounts.items():
            net = amount + refunds[claim]
            amounts[claim], refunds[claim] = max(net, 0), min(net, 0)
    # A centavo counts with the last payment that brought the customer's total up to it.
    totals = [sum(payments[: n + 1]) for n in range(len(payments))]
    kept = [max(0, min(totals[n:])) for n in range(len(totals))]
    result = Counter()
    for left in (after - before for before, after in zip([0, *kept], kept, strict=False)):
        for amounts in due.values():
            if paid := min(left, sum(amounts.values())):
                for claim, part in split(
                    Money(paid), {c: Money(a) for c, a in amounts.items()}
                ).items():
                    result[claim] += part.units
                    amounts[claim] -= part.units
                left -= paid
    return result


class History:
    def __init__(self, story, seed):
        self.story, self.random = story.open(), Random(seed)
        self.sent, self.billed = {}, defaultdict(lambda: defaultdict(dict))

    def standing(self, kind):
        """The messages are in order of revision."""
        return {name: data for sent, name, data in self.sent.values() if sent == kind}

    def step(self, revision):
        random, story = self.random, self.story
        if (choice := random.random()) < 0.4:
            name = random.choice("KLMN")
            data = {"amount": str(Money(random.choice([7, 10_001, 900_001, 1_500_003])))}
            data |= {
                "shares": {
                    c: str(random.randint(1, 2)) for c in random.sample("AB", random.randint(1, 2))
                }
            }
            data |= {
                "claimant": random.choice(["GEN", "GEN2"]),
                "period": f"2024-0{'KLMN'.index(name) + 1}",
            }
            self.sent[story.approve(name, revision=revision, **data)] = "claim", name, data
        elif choice < 0.9 or not self.sent:
            name = random.choice("AB"), f"p{random.randrange(8)}"
            amount = Money(random.choice([1, 3, 5_000, 100_001, 700_000, -4_000]))
            data = {
                "amount": str(amount),
                "date": f"2025-02-{random.randint(10, 13)}",
                "revision": revision,
            }
            sent = story.send("payment.received", participant=name[0], payment=name[1], **data)
            self.sent[sent] = "payment", name, data
        else:
            story.retract(id := random.choice([*self.sent]))
            del self.sent[id]

    def close(self, period):
        for name, amount in self.story.close(period).items():
            if name.split()[1] == "installment":
                self.billed[name.split()[0]][period][name.split()[2]] = -centavos(amount)

    def check_collections(self):
        passed = Counter()
        for event in self.story.published("installment.collected"):
            passed[event["participant"], event["claim"]] += centavos(event["amount"])
        payments = sorted(
            (data["date"], name, data["amount"]) for name, data in self.standing("payment").items()
        )
        for customer in "AB":
            own = [centavos(amount) for _, name, amount in payments if name[0] == customer]
            found = Counter(
                {claim: amount for (who, claim), amount in passed.items() if who == customer}
            )
            assert found == collected_from(self.billed[customer], own)


@pytest.mark.parametrize("seed", range(2))
def test_in_the_end_each_customer_is_billed_its_share_and_claimants_are_passed_what_was_paid(
    story, seed
):
    history, periods = History(story, seed), iter(months("2025-01", "2027-12"))
    for revision in range(36):
        history.step(revision)
        if revision % 6 == 5:
            history.close(next(periods))
        history.check_collections()
    while Books(story.log).obligations.reviewed.open or revision:
        history.close(next(periods))
        revision = 0
    history.check_collections()
    for customer in "AB":
        shares, billed = Counter(), Counter()
        for name, data in history.standing("claim").items():
            weights = {c: Money(int(weight)) for c, weight in data["shares"].items()}
            shares[name] = split(Money.parse(data["amount"]), weights).get(customer, Money()).units
        for amounts in history.billed[customer].values():
            billed.update(amounts)
        assert billed == shares


def test_nothing_of_a_settled_claim_or_an_old_payment_is_read_again(story, monkeypatch):
    story.open()
    for period in months("2025-01", "2025-03"):
        story.approve(f"K{period}", "10.00", period=period.replace("2025", "2024"))
        story.close(period)
        story.send(
            "payment.received", payment=period, participant="A", date=f"{period}-28", amount="10.00"
        )
    story.close("2025-04")
    read, select = [], Log.select

    def watched(*arguments):
        read.extend(rows := select(*arguments))
        return rows

    with monkeypatch.context() as patch:
        patch.setattr(Log, "select", watched)
        story.approve("NEW", "10.00")
        story.close("2025-05")
        story.send(
            "payment.received", payment="new", participant="A", date="2025-05-28", amount="4.00"
        )
        assert [row["claim"] for row in story.view("claims", "--open", "--on", "2030-01-01")] == [
            "NEW"
        ]
        assert story.view("balances")[0]["owes"] == "6.00"
        assert story.status("2025-05-28")["notices"] == []
    about_claims = [
        row for row in read if row.stream.startswith(("plan/", "fact/compensation", "fact/payment"))
    ]
    assert about_claims and all("new" in repr(row.body).lower() for row in about_claims)
    assert not Books(story.log).obligations.claims
