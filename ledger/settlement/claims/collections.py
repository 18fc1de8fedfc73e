"""Passes customers' payments on to claimants (DC 10.4.5).

A customer's account says up to which statement it has paid. New payments and statements move that point, and only
the plans billed where it moves are read.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from ledger.domain.installment_plan import InstallmentPlan
from ledger.domain.obligations import Obligations, StartedClaim
from ledger.domain.receivables import CustomerAccount, PaymentsApplied
from ledger.messages.outbound import InstallmentCollected, PlanScheduled
from ledger.rules.calendar import shift
from ledger.rules.collection import latest_payments, net_of_reversals, paid_in_part
from ledger.rules.money import ZERO, Money
from ledger.settlement.claims.accounts import ClaimAccounts
from ledger.store.bodies import TOPICS


def collect(accounts: ClaimAccounts) -> tuple[PaymentsApplied, list[InstallmentCollected]]:
    """The new totals, and the events that bring what claimants were passed into line with what customers paid."""
    collections, before = _Collector(accounts).collections(), accounts.before
    applied = PaymentsApplied(
        position=accounts.facts.known.position,
        period=accounts.books.pool.closed or "",
        customers={name: accounts.customers[name] for name in sorted(accounts.changed)},
        claimants={
            n: a for n, a in sorted(accounts.claimants.items()) if a != before.claimants.get(n)
        },
        uncollected={
            claim: amount
            for claim, amount in sorted(accounts.uncollected.items())
            if amount != before.uncollected.get(claim, ZERO)
        },
    )
    return applied, collections


def _net(billed: Mapping[str, Money]) -> Mapping[str, Money]:
    """A customer's installments of one claim by period, less what was refunded of each."""
    if min([amount.units for amount in billed.values()], default=0) >= 0:
        return billed
    return dict(zip(billed, net_of_reversals(billed.values()), strict=True))


def _centavos_up_to(period: str, amounts: Mapping[str, Money]) -> int:
    return sum([amount.units for each, amount in amounts.items() if each <= period])


class _Collector:
    def __init__(self, accounts: ClaimAccounts) -> None:
        self.accounts, self.books, self.before = accounts, accounts.books, accounts.before
        self._claims: dict[str, dict[str, list[str]]] = {}  # by period, then customer
        self._plans: dict[str, InstallmentPlan] = {}
        # By claim, then customer: the installments whose collection may have changed.
        self._touched: dict[str, dict[str, Mapping[str, Money]]] = defaultdict(dict)

    def collections(self) -> list[InstallmentCollected]:
        moved = self.accounts.payers | self._with_an_excess()
        for plan in self._revised_plans():
            moved |= self._apply_revision(plan)
        in_part = {customer: self._apply_payments(customer) for customer in moved}
        return [
            event for claim in sorted(self._touched) for event in self._differences(claim, in_part)
        ]

    def _with_an_excess(self) -> set[str]:
        before = self.before.customers
        return {
            c for c in self.accounts.changed if c in before and before[c].billed < before[c].paid
        }

    def _plan(self, claim: str) -> InstallmentPlan:
        if claim not in self._plans:
            self._plans[claim] = self.books.get(InstallmentPlan, claim)
        return self._plans[claim]

    def _revised_plans(self) -> Iterator[InstallmentPlan]:
        """Those whose terms were replaced since last time. The first time, all of them."""
        log, position = self.books.log, self.books.position
        rows = log.between(Obligations.stream(), self.before.position + 1, position)
        for claim in sorted({row.body.claim for row in rows if row.topic == TOPICS[StartedClaim]}):
            terms = log.latest(InstallmentPlan.stream(claim), [PlanScheduled.TYPE], 2, position)
            if len(terms) > 1 or not self.before.position:
                yield self._plan(claim)

    def _apply_revision(self, plan: InstallmentPlan) -> set[str]:
        """A refund lowers statements that may already be paid. Gives the plan's customers."""
        for customer in (customers := set(plan.billed_so_far())):
            account, billed = self.accounts.customer(customer), plan.billed_to(customer)
            earlier = _net(
                {period: a for period, a in billed.items() if period <= self.before.period}
            )
            now = self._touched[plan.key][customer] = _net(billed)
            through = account.paid_through
            account.settled += Money(
                _centavos_up_to(through, now) - _centavos_up_to(through, earlier)
            )
        return customers

    def _due(self, customer: str, period: str) -> dict[str, Money]:
        """What a statement billed a customer for each claim, less later refunds."""
        if period not in self._claims:
            self._claims[period] = defaultdict(list)
            for line in self.accounts.lines(period):
                if line.kind == "installment":
                    self._claims[period][line.participant].append(line.claim)
        due = {}
        for claim in self._claims[period][customer]:
            installments = self._touched[claim][customer] = _net(
                self._plan(claim).billed_to(customer)
            )
            due[claim] = installments[period]
        return due

    def _apply_payments(self, customer: str) -> dict[str, Money]:
        """Move the point up to which it has paid. Gives each claim's part of what it paid beyond."""
        account = self.accounts.customer(customer)
        paid, before = (
            max(account.paid, ZERO),
            self.before.customers.get(customer, CustomerAccount()),
        )
        if before.settled < min(before.paid, before.billed):
            self._due(customer, shift(before.paid_through, 1))  # it was paid in part
        while account.settled > paid:
            account.settled -= Money.total(self._due(customer, account.paid_through).values())
            account.paid_through = shift(account.paid_through, -1)
        while account.settled < min(paid, account.billed):
            due = self._due(customer, period := shift(account.paid_through, 1))
            if (settled := account.settled + Money.total(due.values())) > paid:
                return paid_in_part(due, self._latest_payments(customer, paid - account.settled))
            account.settled, account.paid_through = settled, period
        account.recent = []
        return {}

    def _latest_payments(self, customer: str, total: Money) -> list[Money]:
        account = self.accounts.customer(customer)
        if Money.total(account.recent) < total:
            account.recent = self.accounts.payments.amounts(customer, account)
        account.recent = latest_payments(account.recent, total)
        return account.recent

    def _differences(
        self, claim: str, in_part: Mapping[str, Mapping[str, Money]]
    ) -> Iterator[InstallmentCollected]:
        """What was passed to an earlier claimant is taken back."""
        plan = self._plan(claim).state
        assert plan.terms
        number, customers = plan.collections, sorted(self._touched[claim].items())
        for claimant in sorted({plan.terms.claimant, *plan.collected}):
            passed, total = plan.collected.get(claimant, {}), 0
            for customer, installments in customers:
                centavos = -passed.get(customer, ZERO).units
                if claimant == plan.terms.claimant:
                    centavos += _centavos_up_to(
                        self.accounts.customers[customer].paid_through, installments
                    )
                    centavos += in_part[customer].get(claim, ZERO).units
                if centavos:
                    number, total = number + 1, total + centavos
                    yield InstallmentCollected(
                        claim=claim,
                        claimant=claimant,
                        participant=customer,
                        collection=number,
                        amount=Money(centavos),
                    )
            if total:
                self.accounts.add_collection(claim, claimant, Money(total))
