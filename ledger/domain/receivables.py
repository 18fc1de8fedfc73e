"""What each customer owes for additional compensation, and each claimant awaits (DC 10.4.5)."""

from datetime import date

from msgspec import Struct

from ledger.domain.base import Aggregate
from ledger.rules.money import ZERO, Money


class CustomerAccount(Struct, omit_defaults=True):
    """One customer's running totals, with enough detail to apply its next payment.

    Attributes:
        payments: The number of its payments that are in effect.
        paid_through: The statements up to this period are paid in full. It is "" until the
            customer is first billed.
        settled: What those statements billed, less refunds of it.
        latest: A date and a payment id. No payment of this customer sorts after them.
        recent: The latest payments, as far as they go toward a statement that is paid in part.
        disputed: For each payment with conflicting messages, the receipt of the one that counts.
    """

    billed: Money = ZERO
    paid: Money = ZERO
    payments: int = 0
    paid_through: str = ""
    settled: Money = ZERO
    latest: tuple[date, str] | None = None
    recent: list[Money] = []
    disputed: dict[str, int] = {}


class ClaimantAccount(Struct, omit_defaults=True):
    """What was billed on a claimant's behalf, and how much of that has been collected."""

    accrued: Money = ZERO
    collected: Money = ZERO


class PaymentsApplied(Struct, frozen=True):
    """New payments or statements changed some accounts. The resulting collections follow.

    Attributes:
        position: The position up to which the log was read.
        period: The period of the latest statement at that position.
        uncollected: The amount that is billed but not collected, for each claim that changed.
    """

    position: int
    period: str
    customers: dict[str, CustomerAccount]
    claimants: dict[str, ClaimantAccount]
    uncollected: dict[str, Money]


class ReceivablesState(Struct):
    """The sum of all `PaymentsApplied` events. `uncollected` omits fully collected claims."""

    position: int = 0
    period: str = ""
    customers: dict[str, CustomerAccount] = {}
    claimants: dict[str, ClaimantAccount] = {}
    uncollected: dict[str, Money] = {}


class Receivables(Aggregate[ReceivablesState]):
    """Running totals of compensation, so that a new payment does not need the whole history."""

    STREAM = "receivables"
    # One event may list every customer.
    SNAPSHOT_EVERY = 4

    @classmethod
    def blank(cls) -> ReceivablesState:
        return ReceivablesState()

    def update_accounts(self, applied: PaymentsApplied) -> None:
        self.record(applied)

    def apply(self, body: PaymentsApplied) -> None:
        """Merge in the running totals that changed, and drop the fully collected claims."""
        self.check_position_advances(body)
        state = self.state
        state.position = body.position
        state.period = body.period
        state.customers |= body.customers
        state.claimants |= body.claimants
        uncollected = state.uncollected | body.uncollected
        state.uncollected = {claim: amount for claim, amount in uncollected.items() if amount}

    def check_position_advances(self, applied: PaymentsApplied) -> None:
        """Verify that no payment is applied a second time."""
        if applied.position <= self.state.position:
            problem = f"the payments up to position {applied.position} are applied twice"
            self.reject("payments_applied_twice", problem, position=applied.position)
