"""Pass customers' payments on to claimants (DC 10.4.5).

A customer's account records the last statement that it has paid in full, as `paid_through`. New
payments and statements move that point. Only the plans billed on the statements that it moves
across are read, so the work does not grow with the ledger's history.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from ledger.domain.installment_plan import InstallmentPlan
from ledger.domain.obligations import Obligations, StartedClaim
from ledger.domain.receivables import CustomerAccount, PaymentsApplied
from ledger.messages.outbound import InstallmentCollected, PlanScheduled
from ledger.rules.calendar import shift
from ledger.rules.collection import latest_payments, net_of_reversals, split_partial_payments
from ledger.rules.money import ZERO, Money
from ledger.settlement.claims.accounts import ClaimAccounts
from ledger.store.bodies import TOPICS

# One customer's installments of one claim, by the period of the statement.
InstallmentsByPeriod = Mapping[str, Money]


def collect(accounts: ClaimAccounts) -> tuple[PaymentsApplied, list[InstallmentCollected]]:
    """Apply customers' payments to their installments.

    Return the totals that changed, and the collections that pass the differences to claimants.
    """
    collections = _PaymentCollector(accounts).collect()
    before = accounts.before
    customers = {name: accounts.customers[name] for name in sorted(accounts.changed_customers)}
    claimants = {
        name: account
        for name, account in sorted(accounts.claimants.items())
        if account != before.claimants.get(name)
    }
    uncollected = {
        claim: amount
        for claim, amount in sorted(accounts.uncollected.items())
        if amount != before.uncollected.get(claim, ZERO)
    }
    applied = PaymentsApplied(
        position=accounts.facts.known.position,
        period=accounts.books.pool.closed or "",
        customers=customers,
        claimants=claimants,
        uncollected=uncollected,
    )
    return applied, collections


def _subtract_refunds(billed: InstallmentsByPeriod) -> InstallmentsByPeriod:
    """Return the installments with each refund taken off the latest installments before it."""
    if min([amount.units for amount in billed.values()], default=0) >= 0:
        return billed
    return dict(zip(billed, net_of_reversals(billed.values()), strict=True))


def _sum_centavos(installments: InstallmentsByPeriod, last_period: str) -> int:
    """Return the sum of the installments up to and including a period, in centavos."""
    return sum([amount.units for period, amount in installments.items() if period <= last_period])


class _PaymentCollector:
    """Applies changed payments to customers' installments, oldest statement first."""

    def __init__(self, accounts: ClaimAccounts) -> None:
        self.accounts = accounts
        self.books = accounts.books
        self.before = accounts.before
        self._plans: dict[str, InstallmentPlan] = {}
        # The claims that a statement billed, by period and then by customer.
        self._billed_claims: dict[str, dict[str, list[str]]] = {}
        # The installments whose collection may have changed, by claim and then by customer.
        self._affected: dict[str, dict[str, InstallmentsByPeriod]] = defaultdict(dict)
        # What was paid toward the statement that is paid in part, by customer and then by claim.
        self._partly_paid: dict[str, Mapping[str, Money]] = {}

    def collect(self) -> list[InstallmentCollected]:
        """Update the accounts that have changed, and return the collections that result."""
        customers = self.accounts.payers | self._find_customers_in_credit()
        for plan in self._find_revised_plans():
            customers |= self._apply_refunds(plan)
        for customer in customers:
            self._partly_paid[customer] = self._apply_payments(customer)
        return [event for claim in sorted(self._affected) for event in self._collect_claim(claim)]

    def _find_customers_in_credit(self) -> set[str]:
        """Return the customers with a changed account that had paid more than they were billed."""
        in_credit = set()
        for customer in self.accounts.changed_customers:
            account = self.before.customers.get(customer)
            if account and account.billed < account.paid:
                in_credit.add(customer)
        return in_credit

    def _load_plan(self, claim: str) -> InstallmentPlan:
        if claim not in self._plans:
            self._plans[claim] = self.books.get(InstallmentPlan, claim)
        return self._plans[claim]

    def _find_revised_plans(self) -> Iterator[InstallmentPlan]:
        """Yield the plans replaced since the recorded totals, or all plans if there are none."""
        log = self.books.log
        position = self.books.position
        entries = log.between(Obligations.stream(), self.before.position + 1, position)
        claims = {entry.body.claim for entry in entries if entry.topic == TOPICS[StartedClaim]}
        for claim in sorted(claims):
            schedules = log.latest(InstallmentPlan.stream(claim), [PlanScheduled.TYPE], 2, position)
            if len(schedules) > 1 or not self.before.position:
                yield self._load_plan(claim)

    def _apply_refunds(self, plan: InstallmentPlan) -> set[str]:
        """Take a plan's new refunds off the statements already paid, and return its customers."""
        customers = set(plan.billed_so_far())
        for customer in customers:
            account = self.accounts.edit_customer(customer)
            billed = plan.billed_to(customer)
            billed_before = {
                period: amount for period, amount in billed.items() if period <= self.before.period
            }
            net = _subtract_refunds(billed)
            settled_now = _sum_centavos(net, account.paid_through)
            settled_before = _sum_centavos(_subtract_refunds(billed_before), account.paid_through)
            account.settled += Money(settled_now - settled_before)
            self._affected[plan.key][customer] = net
        return customers

    def _revisit_statement(self, customer: str, period: str) -> dict[str, Money]:
        """Mark a statement's claims for recalculation, and return what a customer owes on each.

        The amounts are that statement's installments, by claim id, less any later refunds.
        """
        if period not in self._billed_claims:
            self._billed_claims[period] = defaultdict(list)
            for line in self.accounts.read_claim_lines(period):
                if line.kind == "installment":
                    self._billed_claims[period][line.participant].append(line.claim)
        due = {}
        for claim in self._billed_claims[period][customer]:
            installments = _subtract_refunds(self._load_plan(claim).billed_to(customer))
            self._affected[claim][customer] = installments
            due[claim] = installments[period]
        return due

    def _apply_payments(self, customer: str) -> dict[str, Money]:
        """Move a customer's `paid_through` back or forward until it matches the total paid.

        If the next statement is paid in part, return each claim's share of that part.
        """
        account = self.accounts.edit_customer(customer)
        paid = max(account.paid, ZERO)
        before = self.before.customers.get(customer, CustomerAccount())
        if before.settled < min(before.paid, before.billed):
            # That statement was paid in part, and the part may have changed.
            self._revisit_statement(customer, shift(before.paid_through, 1))
        while account.settled > paid:
            due = self._revisit_statement(customer, account.paid_through)
            account.settled -= Money.total(due.values())
            account.paid_through = shift(account.paid_through, -1)
        while account.settled < min(paid, account.billed):
            period = shift(account.paid_through, 1)
            due = self._revisit_statement(customer, period)
            settled = account.settled + Money.total(due.values())
            if settled > paid:
                payments = self._find_latest_payments(customer, paid - account.settled)
                return split_partial_payments(due, payments)
            account.settled = settled
            account.paid_through = period
        account.recent = []
        return {}

    def _find_latest_payments(self, customer: str, total: Money) -> list[Money]:
        """Return a customer's last payments that add up to `total`, and keep them as `recent`."""
        account = self.accounts.edit_customer(customer)
        if Money.total(account.recent) < total:
            account.recent = self.accounts.payments.list_net_amounts(customer, account)
        account.recent = latest_payments(account.recent, total)
        return account.recent

    def _collect_claim(self, claim: str) -> Iterator[InstallmentCollected]:
        """Yield the difference between what each customer has paid and what was passed on.

        If the claim's claimant has changed, what the earlier claimant was passed is taken back.
        """
        plan = self._load_plan(claim).state
        assert plan.terms
        number = plan.collections
        paid_centavos = self._sum_paid_centavos(claim)
        for claimant in sorted({plan.terms.claimant, *plan.collected}):
            passed_on = plan.collected.get(claimant, {})
            total = 0
            for customer, paid in paid_centavos.items():
                entitled = paid if claimant == plan.terms.claimant else 0
                difference = entitled - passed_on.get(customer, ZERO).units
                if not difference:
                    continue
                number += 1
                total += difference
                yield InstallmentCollected(
                    claim=claim,
                    claimant=claimant,
                    participant=customer,
                    collection=number,
                    amount=Money(difference),
                )
            if total:
                self.accounts.add_collection(claim, claimant, Money(total))

    def _sum_paid_centavos(self, claim: str) -> dict[str, int]:
        """Return the centavos that each affected customer has paid for a claim, in order of id."""
        paid = {}
        for customer, installments in sorted(self._affected[claim].items()):
            in_full = _sum_centavos(installments, self.accounts.customers[customer].paid_through)
            in_part = self._partly_paid[customer].get(claim, ZERO).units
            paid[customer] = in_full + in_part
        return paid
