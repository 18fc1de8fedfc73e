"""Read customers' payments, and choose which message counts when two of them conflict."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from typing import NamedTuple

from ledger.domain.receivables import CustomerAccount
from ledger.messages.facts import PaymentReceived
from ledger.rules.collection import net_of_reversals
from ledger.rules.money import Money
from ledger.settlement.facts.fact_resolution import RecordedFact
from ledger.settlement.facts.facts import Facts, decode_recorded_fact
from ledger.store.log import LogEntry
from ledger.store.names import lookup_name

Payment = RecordedFact[PaymentReceived]
# A customer, and the id that it gave the payment.
PaymentKey = tuple[str, str]


class PaymentChange(NamedTuple):
    """The message that counted for a payment before, and the one that counts now."""

    customer: str
    payment_id: str
    before: Payment | None
    now: Payment | None
    is_conflicting: bool


class Payments:
    """Reads payments one customer or one payment at a time.

    When messages conflict, the one that counted before still counts, or else the first to arrive.
    Release 0.1.0 counted neither. `count_conflicts=False` replays its collections.
    """

    def __init__(self, facts: Facts, count_conflicts: bool = True) -> None:
        """Read payments from `facts`. Without `count_conflicts`, ignore those in conflict."""
        self._facts = facts
        self._count_conflicts = count_conflicts

    def find_changes(
        self, earlier: Facts, accounts: Mapping[str, CustomerAccount]
    ) -> Iterator[PaymentChange]:
        """Yield the payments received, revised or retracted since `earlier`, in order of date.

        `accounts` are the customers' accounts as they were at that earlier time.
        """
        keys = set()
        for entry in self._facts.changes(PaymentReceived, earlier):
            fact = decode_recorded_fact(PaymentReceived, entry).fact
            keys.add((fact.participant, fact.payment))
        entries = self._read_revisions(keys)
        previous = earlier.current_among(PaymentReceived, entries)
        current = self._facts.current_among(PaymentReceived, entries)

        def by_date(key: PaymentKey) -> tuple[date, PaymentKey]:
            """Sort retracted payments first, and then the others by date."""
            paid_on = current[key].fact.date if key in current else date.min
            return paid_on, key

        for key in sorted(keys, key=by_date):
            customer, payment_id = key
            account = accounts.get(customer, CustomerAccount())
            before = self.find_counted(previous.get(key), account)
            now = current.get(key)
            is_conflicting = bool(now and now.conflicting)
            if is_conflicting and not self._count_conflicts:
                # Release 0.1.0 counted neither of two conflicting messages.
                now = None
            elif is_conflicting and before and before.receipt not in self._facts.retracted:
                # A conflict never undoes a payment that has been counted.
                now = before
            yield PaymentChange(customer, payment_id, before, now, is_conflicting)

    def list_for(self, customer: str) -> list[Payment]:
        """Return the highest revision of each of a customer's payments."""
        entries = self._facts.look_up(PaymentReceived, [lookup_name("payer", customer)])
        payments = self._facts.current_among(PaymentReceived, entries).values()
        return [payment for payment in payments if payment.fact.participant == customer]

    def list_net_amounts(self, customer: str, account: CustomerAccount) -> list[Money]:
        """Return a customer's payments in order of date, each less any part that was paid back."""
        counted = [self.find_counted(payment, account) for payment in self.list_for(customer)]
        facts = [payment.fact for payment in counted if payment]
        facts.sort(key=lambda fact: (fact.date, fact.payment))
        return net_of_reversals(fact.amount for fact in facts)

    def find_counted(self, payment: Payment | None, account: CustomerAccount) -> Payment | None:
        """Return the payment itself or, if it conflicts, the message that the account counts."""
        if not payment or not payment.conflicting:
            return payment
        counted_receipt = account.disputed.get(payment.fact.payment)
        for entry in self._read_revisions([(payment.fact.participant, payment.fact.payment)]):
            if entry.body.receipt == counted_receipt:
                return decode_recorded_fact(PaymentReceived, entry)
        return None

    def _read_revisions(self, keys: Iterable[PaymentKey]) -> list[LogEntry]:
        """Return every stored message about the given payments."""
        names = [lookup_name(PaymentReceived.TYPE, *key) for key in keys]
        return self._facts.look_up(PaymentReceived, names)
