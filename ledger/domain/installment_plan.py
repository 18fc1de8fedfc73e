"""The billing and collection of one claim for additional compensation (DC 10.4)."""

from collections import defaultdict
from functools import cache

from msgspec import Struct
from msgspec.structs import asdict

from ledger.domain.base import Aggregate
from ledger.messages.outbound import InstallmentBilled, InstallmentCollected, PlanScheduled
from ledger.messages.statement import Line
from ledger.rules.calendar import shift
from ledger.rules.compensation import INSTALLMENTS
from ledger.rules.money import ZERO, Money

_MONTHS_PER_YEAR = 12


class PlanState(Struct):
    # The current schedule. A mirror has none if its publisher does not announce schedules.
    terms: PlanScheduled | None = None
    # By period and then by customer. An amount is positive where the customer pays.
    billed: dict[str, dict[str, Money]] = {}
    # By claimant and then by customer.
    collected: dict[str, dict[str, Money]] = {}
    # The number of the latest collection.
    collections: int = 0


class InstallmentPlan(Aggregate[PlanState]):
    """One claim's schedule, billings and collections. The aggregate's key is the claim's id."""

    STREAM = "plan"

    @classmethod
    def blank(cls) -> PlanState:
        return PlanState()

    def schedule(self, terms: PlanScheduled) -> None:
        """Fix the claim's installments, in place of any that have not been billed yet."""
        self.record(terms)

    def bill_installment(self, period: str, line: Line) -> None:
        """Bill one customer's installment on the statement of `period`."""
        self.record(InstallmentBilled(period=period, **asdict(line)))

    def collect(self, collection: InstallmentCollected) -> None:
        """Pass a customer's payment on to the claimant, or take it back if it is negative."""
        self.record(collection)

    def due(self, period: str) -> dict[str, Money]:
        """Return what each customer is scheduled to pay in a period, omitting zero amounts."""
        terms = self.state.terms
        if terms is None:
            return {}
        index = _months_between(terms.period, period)
        return {
            customer: amounts[index]
            for customer, amounts in terms.installments.items()
            if 0 <= index < len(amounts) and amounts[index]
        }

    def still_to_bill(self, period: str) -> dict[str, list[Money]]:
        """Return each customer's scheduled installments for a period and the periods after it."""
        terms = self.state.terms
        assert terms
        index = _months_between(terms.period, period)
        return {
            customer: amounts[index:]
            for customer, amounts in terms.installments.items()
            if amounts[index:]
        }

    def billed_to(self, customer: str) -> dict[str, Money]:
        """Return what a customer was billed in each period. A refund is negative."""
        return {
            period: by_customer[customer]
            for period, by_customer in self.state.billed.items()
            if customer in by_customer
        }

    def billed_so_far(self) -> dict[str, Money]:
        """Return each customer's total over all statements so far."""
        totals: dict[str, Money] = defaultdict(Money)
        for by_customer in self.state.billed.values():
            for customer, amount in by_customer.items():
                totals[customer] += amount
        return dict(totals)

    def billed_by_the_end(self, period: str) -> dict[str, Money]:
        """Return each customer's eventual total, if the schedule is followed from `period` on."""
        totals = self.billed_so_far()
        for months_ahead in range(INSTALLMENTS):
            for customer, amount in self.due(shift(period, months_ahead)).items():
                totals[customer] = totals.get(customer, ZERO) + amount
        return {customer: total for customer, total in totals.items() if total}

    def apply(self, body: PlanScheduled | InstallmentBilled | InstallmentCollected) -> None:
        plan = self.state
        match body:
            case PlanScheduled():
                self.check_installments_add_up(body)
                plan.terms = body
            case InstallmentBilled():
                self.check_line_is_an_installment(body)
                self.check_customer_is_billed_once(body)
                self.check_amount_is_as_scheduled(body)
                plan.billed.setdefault(body.period, {})[body.participant] = -body.amount
            case InstallmentCollected():
                earlier = plan.collected.get(body.claimant, {}).get(body.participant, ZERO)
                total = earlier + body.amount
                self.check_collection_is_next(body)
                self.check_collected_total_was_billed(body, total)
                plan.collected.setdefault(body.claimant, {})[body.participant] = total
                plan.collections = body.collection

    def check_installments_add_up(self, terms: PlanScheduled) -> None:
        """Verify that what was billed so far and the new installments equal the claim's amount."""
        scheduled = Money.total(
            amount for amounts in terms.installments.values() for amount in amounts
        )
        total = Money.total(self.billed_so_far().values()) + scheduled
        if total != terms.amount:
            problem = f"the installments add up to {total}, not to the claim's {terms.amount}"
            self.reject("installments_do_not_add_up", problem, total=total, expected=terms.amount)

    def check_line_is_an_installment(self, line: InstallmentBilled) -> None:
        if line.kind != "installment":
            problem = f"{line.TYPE} cannot have a line of kind {line.kind}"
            self.reject("wrong_line_kind", problem, kind=line.kind)

    def check_customer_is_billed_once(self, line: InstallmentBilled) -> None:
        """Verify that the customer has no other installment of this claim on the statement."""
        if line.participant in self.state.billed.get(line.period, ()):
            problem = f"{line.participant} is billed twice in {line.period}"
            self.reject("line_posted_twice", problem, period=line.period)

    def check_amount_is_as_scheduled(self, line: InstallmentBilled) -> None:
        """Verify that the line bills what the schedule says, if the schedule is known."""
        terms = self.state.terms
        if terms is None:
            return
        amounts = terms.installments.get(line.participant, ())
        index = _months_between(terms.period, line.period)
        scheduled = amounts[index] if 0 <= index < len(amounts) else ZERO
        billed = -line.amount
        if billed != scheduled:
            problem = f"{line.participant} is billed {billed} in {line.period}, not {scheduled}"
            self.reject("installment_not_as_scheduled", problem, billed=billed, expected=scheduled)

    def check_collection_is_next(self, collection: InstallmentCollected) -> None:
        """Verify that the claim's collections are numbered 1, 2, 3 and so on."""
        number = collection.collection
        expected = self.state.collections + 1
        if number != expected:
            problem = f"collection {number} should be collection {expected}"
            self.reject("collection_out_of_order", problem, collection=number, expected=expected)

    def check_collected_total_was_billed(
        self, collection: InstallmentCollected, total: Money
    ) -> None:
        """Verify that a customer's new total collected is between zero and what it was billed.

        After a refund the total may exceed what was billed, but it may then only go down.
        """
        customer = collection.participant
        # Whole centavos are added directly, because a batch can have thousands of collections.
        billed = sum([amounts.get(customer, ZERO).units for amounts in self.state.billed.values()])
        exceeds_billed = total.units > billed and collection.amount.units >= 0
        if total.units < 0 or exceeds_billed:
            problem = f"{total} is collected from {customer}, who was billed {Money(billed)}"
            self.reject("collected_outside_billed", problem, collected=total, billed=Money(billed))


@cache
def _months_between(first_period: str, last_period: str) -> int:
    first_year, first_month = map(int, first_period.split("-"))
    last_year, last_month = map(int, last_period.split("-"))
    return (last_year - first_year) * _MONTHS_PER_YEAR + last_month - first_month
