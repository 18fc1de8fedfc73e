"""Bring customers' and claimants' running totals up to the latest statements and payments."""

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
from ledger.settlement.claims.payments import PaymentChange, Payments
from ledger.settlement.facts.facts import Facts
from ledger.store.bodies import TOPICS


class ClaimLine(Struct, gc=False):
    """A statement's line, decoded only in part. The amount is parsed where it is needed."""

    participant: str
    kind: str
    amount: str
    claim: str = ""


class _StatementLines(Struct):
    lines: list[ClaimLine]


class _RecordedLines(Struct):
    """The part of a `StatementRecorded` event that holds the lines."""

    statement: _StatementLines


def read_recorded_totals(books: Books) -> ReceivablesState:
    """Return the running totals that were last recorded.

    Totals are recorded just before the collections that they include. At a position among those
    collections they would count too much, so blank totals are returned, to be calculated afresh.
    """
    following = books.log.starting_at(books.position + 1)
    if following and following[0].topic == InstallmentCollected.TYPE:
        return ReceivablesState()
    return books.get(Receivables).state


class ClaimAccounts:
    """The recorded totals, or `state`, plus the statements and payments that came after them.

    Nothing is written to the log.

    Attributes:
        before: The totals that it started from.
        uncollected: What was billed and not yet passed to the claimant, by claim.
        changed_customers: The customers whose accounts may differ from those in `before`.
        payers: The customers whose payments have changed.
    """

    def __init__(
        self,
        facts: Facts,
        books: Books,
        state: ReceivablesState | None = None,
        count_conflicts: bool = True,
    ) -> None:
        """Start from the recorded totals, and add the later statements and payments.

        `state` replaces the recorded totals. Without `count_conflicts`, a payment whose messages
        conflict is ignored, as release 0.1.0 did.
        """
        self.facts = facts
        self.books = books
        self.payments = Payments(facts, count_conflicts)
        self.before = read_recorded_totals(books) if state is None else state
        self.customers = dict(self.before.customers)
        self.claimants = dict(self.before.claimants)
        self.uncollected: dict[str, Money] = defaultdict(Money, self.before.uncollected)
        self.changed_customers: set[str] = set()
        self.payers: set[str] = set()
        self._lines_by_period: dict[str, list[ClaimLine]] = {}

        obligations = books.obligations
        if obligations.claims or obligations.reviewed or books.log.is_mirror:
            self._add_new_statements()
        earlier = facts.at(Cutoff(self.before.position))
        for change in self.payments.find_changes(earlier, self.before.customers):
            self._apply_payment_change(change)

    def edit_customer(self, customer: str) -> CustomerAccount:
        """Return a customer's account for changing. The account in `before` is left untouched."""
        if customer not in self.changed_customers:
            self.changed_customers.add(customer)
            self.customers[customer] = copy(self.customers.get(customer, CustomerAccount()))
        return self.customers[customer]

    def read_claim_lines(self, period: str) -> list[ClaimLine]:
        """Return the lines of a final statement that name a claim."""
        if period not in self._lines_by_period:
            stream = BillingPeriod.stream(period)
            (entry,) = self.books.log.latest(stream, [TOPICS[StatementRecorded]])
            lines = entry.part(_RecordedLines).statement.lines
            self._lines_by_period[period] = [line for line in lines if line.claim]
        return self._lines_by_period[period]

    def add_collection(self, claim: str, claimant: str, amount: Money) -> None:
        """Count an amount as collected for a claim and passed to its claimant."""
        account = self.claimants.get(claimant, ClaimantAccount())
        self.claimants[claimant] = ClaimantAccount(account.accrued, account.collected + amount)
        self.uncollected[claim] -= amount

    def _add_new_statements(self) -> None:
        """Add the installments and accruals of the statements issued since the starting totals."""
        if not self.before.position:
            self._add_past_collections()
        for period in self.books.periods:
            if period <= self.before.period:
                continue
            for line in self.read_claim_lines(period):
                if line.kind == "installment":
                    self._add_installment(line, period)
                elif line.kind == "compensation":
                    self._add_accrual(line)

    def _add_past_collections(self) -> None:
        """Add every collection in the log. A mirror and release 0.1.0 record no running totals."""
        for claim in self.books.log.streams(InstallmentPlan.stream(), self.books.position):
            collected = self.books.get(InstallmentPlan, claim).state.collected
            for claimant, by_customer in collected.items():
                self.add_collection(claim, claimant, Money.total(by_customer.values()))

    def _add_installment(self, line: ClaimLine, period: str) -> None:
        """Add an `installment` line of the period's statement to its customer's account."""
        is_first_new_line = line.participant not in self.changed_customers
        account = self.edit_customer(line.participant)
        if is_first_new_line and account.settled == account.billed:
            account.paid_through = shift(period, -1)
        # The line is negative when the customer owes.
        owed = -Money.parse(line.amount)
        account.billed += owed
        self.uncollected[line.claim] += owed

    def _add_accrual(self, line: ClaimLine) -> None:
        """Add a `compensation` line to its claimant's account."""
        account = self.claimants.get(line.participant, ClaimantAccount())
        accrued = account.accrued + Money.parse(line.amount)
        self.claimants[line.participant] = ClaimantAccount(accrued, account.collected)

    def _apply_payment_change(self, change: PaymentChange) -> None:
        """Replace a payment's earlier amount with its present one in the customer's account."""
        account = self.edit_customer(change.customer)
        self.payers.add(change.customer)
        account.disputed = dict(account.disputed)
        account.disputed.pop(change.payment_id, None)
        if change.before:
            account.paid -= change.before.fact.amount
            account.payments -= 1
        if change.now:
            account.paid += change.now.fact.amount
            account.payments += 1
            if change.is_conflicting:
                account.disputed[change.payment_id] = change.now.receipt
        _update_recent_payments(account, change)


def _update_recent_payments(account: CustomerAccount, change: PaymentChange) -> None:
    """Extend the account's list of recent payments, if the change is a new and latest payment.

    After any other change the list is cleared, and is read from the log when it is next needed.
    """
    recent = account.recent
    account.recent = []
    if not change.now:
        return
    payment = change.now.fact
    date_and_id = (payment.date, payment.payment)
    if account.latest and date_and_id <= account.latest:
        return
    account.latest = date_and_id
    if not change.before and payment.amount >= ZERO:
        account.recent = [*recent, payment.amount]
