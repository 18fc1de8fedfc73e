"""How one claim for additional compensation is billed and collected (DC 10.4)."""

from collections import defaultdict
from functools import cache

from msgspec import Struct

from ledger.domain.base import Aggregate
from ledger.messages.outbound import InstallmentBilled, InstallmentCollected, PlanScheduled
from ledger.rules.calendar import shift
from ledger.rules.compensation import INSTALLMENTS
from ledger.rules.money import ZERO, Money


class PlanState(Struct):
    terms: PlanScheduled | None = (
        None  # None in a mirror of a publisher that does not announce plans
    )
    billed: dict[
        str, dict[str, Money]
    ] = {}  # by period, then customer; positive where the customer pays
    collected: dict[str, dict[str, Money]] = {}  # by claimant, then customer
    collections: int = 0


class InstallmentPlan(Aggregate[PlanState]):
    STREAM = "plan"

    @classmethod
    def blank(cls) -> PlanState:
        return PlanState()

    def due(self, period: str) -> dict[str, Money]:
        """What the terms have each customer pay in a period."""
        terms = self.state.terms
        if terms is None:
            return {}
        n = _months_between(terms.period, period)
        return {
            c: some[n] for c, some in terms.installments.items() if 0 <= n < len(some) and some[n]
        }

    def still_to_bill(self, period: str) -> dict[str, list[Money]]:
        """What the terms have each customer pay in a period and those after it."""
        terms = self.state.terms
        assert terms
        n = _months_between(terms.period, period)
        return {customer: some[n:] for customer, some in terms.installments.items() if some[n:]}

    def billed_to(self, customer: str) -> dict[str, Money]:
        """What a customer was billed or refunded, by period."""
        return {
            period: some[customer] for period, some in self.state.billed.items() if customer in some
        }

    def billed_so_far(self) -> dict[str, Money]:
        totals: dict[str, Money] = defaultdict(Money)
        for amounts in self.state.billed.values():
            for customer, amount in amounts.items():
                totals[customer] += amount
        return dict(totals)

    def billed_by_the_end(self, period: str) -> dict[str, Money]:
        """What each customer will have been billed in all, if the terms are followed from a period on."""
        totals = self.billed_so_far()
        for n in range(INSTALLMENTS):
            for customer, amount in self.due(shift(period, n)).items():
                totals[customer] = totals.get(customer, ZERO) + amount
        return {customer: total for customer, total in totals.items() if total}

    def apply(self, body: PlanScheduled | InstallmentBilled | InstallmentCollected) -> None:
        plan = self.state
        match body:
            case PlanScheduled():
                to_come = Money.total(
                    amount for some in body.installments.values() for amount in some
                )
                total = Money.total(self.billed_so_far().values()) + to_come
                self.require(
                    total == body.amount, f"the installments give {total}, not {body.amount}"
                )
                plan.terms = body
            case InstallmentBilled():
                self._bill(body)
            case InstallmentCollected():
                self._collect(body)

    def _collect(self, collection: InstallmentCollected) -> None:
        plan, customer = self.state, collection.participant
        if collection.collection != plan.collections + 1:
            self.refuse(f"collection {collection.collection} is out of turn")
        before = plan.collected.get(collection.claimant, {}).get(customer)
        total = before + collection.amount if before else collection.amount
        billed = sum([some.get(customer, ZERO).units for some in plan.billed.values()])
        if total.units < 0 or (billed < total.units and collection.amount.units >= 0):
            self.refuse(f"{total} is collected from {customer}, who was billed {Money(billed)}")
        plan.collected.setdefault(collection.claimant, {})[customer] = total
        plan.collections = collection.collection

    def _bill(self, line: InstallmentBilled) -> None:
        plan, customer, amount = self.state, line.participant, -line.amount
        if line.kind != "installment":
            self.refuse(f"{line.TYPE} cannot be of kind {line.kind}")
        if customer in plan.billed.get(line.period, ()):
            self.refuse(f"{customer} is billed twice in {line.period}")
        if terms := plan.terms:
            amounts, n = (
                terms.installments.get(customer, ()),
                _months_between(terms.period, line.period),
            )
            if amount != (due := amounts[n] if 0 <= n < len(amounts) else ZERO):
                self.refuse(f"{customer} is billed {amount} in {line.period}, not {due}")
        plan.billed.setdefault(line.period, {})[customer] = amount

    def refuse(self, problem: str) -> None:
        """As `require`, but the text is made only on failure: a statement has thousands of installments."""
        self.require(False, problem)


@cache
def _months_between(first: str, last: str) -> int:
    return (int(last[:4]) - int(first[:4])) * 12 + int(last[5:]) - int(first[5:])
