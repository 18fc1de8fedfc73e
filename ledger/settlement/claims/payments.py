"""The payments that count, read a customer or a payment at a time."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from ledger.domain.receivables import CustomerAccount
from ledger.messages.facts import PaymentReceived
from ledger.rules.collection import net_of_reversals
from ledger.rules.money import Money
from ledger.settlement.facts.facts import Facts, RecordedFact, decode_recorded_fact
from ledger.store.log import LogEntry
from ledger.store.names import lookup_name

Payment = RecordedFact[PaymentReceived]


class Change(NamedTuple):
    """A payment as it counted before, and as it counts now."""

    participant: str
    payment: str
    before: Payment | None
    now: Payment | None
    tied: bool


class Payments:
    """In a tie, the payment that counted before goes on counting, or else the first to come.

    Release 0.1.0 counted none of them, and its collections are repeated with `ties_count` off.
    """

    def __init__(self, facts: Facts, ties_count: bool = True) -> None:
        self.facts, self._ties_count = facts, ties_count

    def changes(self, earlier: Facts, accounts: Mapping[str, CustomerAccount]) -> Iterator[Change]:
        """In order of date, given the accounts as they were at the earlier cutoff."""
        changed = [
            decode_recorded_fact(PaymentReceived, row).fact
            for row in self.facts.changes(PaymentReceived, earlier)
        ]
        rows = self._revisions(named := {(fact.participant, fact.payment) for fact in changed})
        was, best = (facts.current_among(PaymentReceived, rows) for facts in (earlier, self.facts))
        for name in sorted(
            named, key=lambda name: (name in best and best[name].fact.date.toordinal(), name)
        ):
            participant, payment = name
            account = accounts.get(participant, CustomerAccount())
            before, now = self.counted(was.get(name), account), best.get(name)
            tied = bool(now and now.conflicting)
            if tied and not self._ties_count:
                now = None
            elif tied and before and before.receipt not in self.facts.retracted:
                now = before
            yield Change(participant, payment, before, now, tied)

    def _revisions(self, keys: Iterable[tuple[str, str]]) -> list[LogEntry]:
        return self.facts.named(
            PaymentReceived, [lookup_name(PaymentReceived.TYPE, *key) for key in keys]
        )

    def of(self, customer: str) -> list[Payment]:
        """The highest revision of each of its payments."""
        rows = self.facts.named(PaymentReceived, [lookup_name("payer", customer)])
        best = self.facts.current_among(PaymentReceived, rows).values()
        return [each for each in best if each.fact.participant == customer]

    def amounts(self, customer: str, account: CustomerAccount) -> list[Money]:
        """All of a customer's payments in order of date, less what was paid back."""
        counted = [self.counted(best, account) for best in self.of(customer)]
        facts = sorted(
            (each.fact for each in counted if each), key=lambda fact: (fact.date, fact.payment)
        )
        return net_of_reversals(fact.amount for fact in facts)

    def counted(self, best: Payment | None, account: CustomerAccount) -> Payment | None:
        if not best or not best.conflicting:
            return best
        receipt = account.disputed.get(best.fact.payment)
        rows = self._revisions([(best.fact.participant, best.fact.payment)])
        return next(
            (
                decode_recorded_fact(PaymentReceived, row)
                for row in rows
                if row.body.receipt == receipt
            ),
            None,
        )
