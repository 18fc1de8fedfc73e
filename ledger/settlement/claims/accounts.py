"""Each customer's and each claimant's running totals, brought up to the latest payments and statements."""

from collections import defaultdict
from copy import copy

from msgspec import Struct

from ledger.domain.billing_period import BillingPeriod, Cutoff, StatementRecorded
from ledger.domain.installment_plan import InstallmentPlan
from ledger.domain.receivables import (
    ClaimantAccount,
    CustomerAccount,
    Receivables,
    ReceivablesState,
)
from ledger.messages.outbound import InstallmentCollected
from ledger.rules.calendar import shift
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.books import Books
from ledger.settlement.claims.payments import Change, Payments
from ledger.settlement.facts.facts import Facts
from ledger.store.bodies import TOPICS


class _Line(Struct, gc=False):
    participant: str
    kind: str
    amount: str  # parsed only where it is needed
    claim: str = ""


class _Statement(Struct):
    lines: list[_Line]


class _Issued(Struct):
    statement: _Statement


def recorded_totals(books: Books) -> ReceivablesState:
    """Blank at a position among collections, since the totals before them count them all."""
    following = books.log.starting_at(books.position + 1)
    is_among = following and following[0].topic == InstallmentCollected.TYPE
    return ReceivablesState() if is_among else books.get(Receivables).state


class ClaimAccounts:
    """It starts from the totals last recorded, or from `state`, and records nothing."""

    def __init__(
        self,
        facts: Facts,
        books: Books,
        state: ReceivablesState | None = None,
        ties_count: bool = True,
    ) -> None:
        self.facts, self.books, self.payments = facts, books, Payments(facts, ties_count)
        self.before = recorded_totals(books) if state is None else state
        self.customers, self.claimants = dict(self.before.customers), dict(self.before.claimants)
        self.uncollected: dict[str, Money] = defaultdict(Money, self.before.uncollected)
        self.changed: set[str] = set()  # the customers whose accounts are copies
        self.payers: set[str] = set()  # those whose payments changed
        self._lines: dict[str, list[_Line]] = {}
        may_have_billed = (
            books.obligations.claims or books.obligations.reviewed or books.log.is_mirror
        )
        if may_have_billed:
            self._add_billing()
        for change in self.payments.changes(
            facts.at(Cutoff(self.before.position)), self.before.customers
        ):
            self._add_payment(change)

    def customer(self, name: str) -> CustomerAccount:
        """The account, to be changed."""
        if name not in self.changed:
            self.changed.add(name)
            self.customers[name] = copy(self.customers.get(name, CustomerAccount()))
        return self.customers[name]

    def lines(self, period: str) -> list[_Line]:
        """A final statement's lines for claims."""
        if period not in self._lines:
            (row,) = self.books.log.latest(
                BillingPeriod.stream(period), [TOPICS[StatementRecorded]]
            )
            self._lines[period] = [line for line in row.part(_Issued).statement.lines if line.claim]
        return self._lines[period]

    def add_collection(self, claim: str, claimant: str, amount: Money) -> None:
        account = self.claimants.get(claimant, ClaimantAccount())
        self.claimants[claimant] = ClaimantAccount(account.accrued, account.collected + amount)
        self.uncollected[claim] -= amount

    def _add_billing(self) -> None:
        if not self.before.position:
            self._add_past_collections()
        for period in self.books.periods:
            if period > self.before.period:
                self._add_statement(period)

    def _add_past_collections(self) -> None:
        """Those of release 0.1.0, which kept no totals."""
        for claim in self.books.log.streams(InstallmentPlan.stream(), self.books.position):
            for claimant, amounts in self.books.get(InstallmentPlan, claim).state.collected.items():
                self.add_collection(claim, claimant, Money.total(amounts.values()))

    def _add_statement(self, period: str) -> None:
        for line in self.lines(period):
            if line.kind == "installment":
                is_first = line.participant not in self.changed
                customer, amount = self.customer(line.participant), Money.parse(line.amount)
                if is_first and customer.settled == customer.billed:
                    customer.paid_through = shift(period, -1)
                customer.billed -= amount
                self.uncollected[line.claim] -= amount
            elif line.kind == "compensation":
                claimant = self.claimants.get(line.participant, ClaimantAccount())
                accrued = claimant.accrued + Money.parse(line.amount)
                self.claimants[line.participant] = ClaimantAccount(accrued, claimant.collected)

    def _add_payment(self, change: Change) -> None:
        account, before, now = self.customer(change.participant), change.before, change.now
        self.payers.add(change.participant)
        account.disputed = {
            name: n for name, n in account.disputed.items() if name != change.payment
        }
        if now and change.tied:
            account.disputed[change.payment] = now.receipt
        account.paid += (now.fact.amount if now else ZERO) - (
            before.fact.amount if before else ZERO
        )
        account.payments += bool(now) - bool(before)
        # Only a new payment after all the others extends `recent`. After any other change it is read afresh.
        recent, account.recent = account.recent, []
        if now and (not account.latest or (now.fact.date, now.fact.payment) > account.latest):
            account.latest = now.fact.date, now.fact.payment
            if not before and now.fact.amount >= ZERO:
                account.recent = [*recent, now.fact.amount]
