"""Running totals of additional compensation: what each customer owes, and each claimant awaits (DC 10.4.5)."""

from datetime import date

from msgspec import Struct

from ledger.domain.base import Aggregate
from ledger.rules.money import ZERO, Money


class CustomerAccount(Struct, omit_defaults=True):
    billed: Money = ZERO
    paid: Money = ZERO
    payments: int = 0  # how many stand
    paid_through: str = (
        ""  # the statements up to this period are paid in full; empty until it is billed
    )
    settled: Money = ZERO  # what those statements billed, less refunds of it
    latest: tuple[date, str] | None = None  # no payment has a later date and id
    recent: list[
        Money
    ] = []  # the latest payments, as far as they go toward a statement paid in part
    disputed: dict[
        str, int
    ] = {}  # for each payment in a tie, the receipt of the message that counts


class ClaimantAccount(Struct, omit_defaults=True):
    accrued: Money = ZERO
    collected: Money = ZERO


class PaymentsApplied(Struct, frozen=True):
    """The accounts that new payments and statements changed. The collections that result follow it in the log."""

    position: int  # up to which the log was read
    period: str  # of the latest statement by then
    customers: dict[str, CustomerAccount]
    claimants: dict[str, ClaimantAccount]
    uncollected: dict[str, Money]  # by claim


class ReceivablesState(Struct):
    position: int = 0
    period: str = ""
    customers: dict[str, CustomerAccount] = {}
    claimants: dict[str, ClaimantAccount] = {}
    uncollected: dict[str, Money] = {}  # only the claims that have any


class Receivables(Aggregate[ReceivablesState]):
    STREAM = "receivables"
    SNAPSHOT_EVERY = 4  # an event may list every customer

    @classmethod
    def blank(cls) -> ReceivablesState:
        return ReceivablesState()

    def apply(self, body: PaymentsApplied) -> None:
        state = self.state
        self.require(
            body.position > state.position, f"the payments up to {body.position} are applied twice"
        )
        state.position, state.period = body.position, body.period
        state.customers |= body.customers
        state.claimants |= body.claimants
        uncollected = state.uncollected | body.uncollected
        state.uncollected = {claim: amount for claim, amount in uncollected.items() if amount}
