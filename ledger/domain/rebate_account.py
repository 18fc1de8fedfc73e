"""A participant's rebates and interest (NSS 4.2, 6.4)."""

from msgspec import Struct
from msgspec.structs import asdict

from ledger.domain.base import Aggregate
from ledger.messages.outbound import InterestAccrued, RebateDeducted, RebateDeferred
from ledger.messages.statement import REBATE_KINDS, Line
from ledger.rules.money import ZERO, Money

AccountEvent = RebateDeducted | InterestAccrued | RebateDeferred
_LINE_KINDS_BY_EVENT = {
    RebateDeducted: ("rebate",),
    InterestAccrued: ("interest",),
    RebateDeferred: REBATE_KINDS,
}


class AccountState(Struct):
    # The totals that have been deducted from the participant's bills.
    rebates: Money = ZERO
    interest: Money = ZERO
    # Amounts that are credited but not yet deducted, by entry name, such as "2025-01 rebate".
    deferred: dict[str, Money] = {}
    # The period of the account's latest statement, and the names of its entries there.
    period: str = ""
    posted: list[str] = []


class RebateAccount(Aggregate[AccountState]):
    """One participant's share of the surplus. The aggregate's key is the participant."""

    STREAM = "account"
    # A run loads every account, and a snapshot of one is small.
    SNAPSHOT_EVERY = 12

    @classmethod
    def blank(cls) -> AccountState:
        return AccountState()

    def deduct_rebate(self, period: str, line: Line) -> None:
        """Deduct a rebate from the participant's bill, on the statement of `period`."""
        self.record(RebateDeducted(period=period, **asdict(line)))

    def accrue_interest(self, period: str, line: Line) -> None:
        """Credit the participant's share of the pool's interest, on the statement of `period`."""
        self.record(InterestAccrued(period=period, **asdict(line)))

    def defer(self, period: str, line: Line) -> None:
        """Credit a rebate or interest that an order keeps off the statement of `period`."""
        self.record(RebateDeferred(period=period, **asdict(line)))

    def apply(self, body: AccountEvent) -> None:
        """Check a rebate, interest or deferral line, and add it to the account's totals.

        Billing a line also clears any amount that was deferred for it.
        """
        self.check_kind_matches_event(body)
        self.check_line_is_not_for_a_later_period(body)
        self.check_statements_are_in_order(body)
        self.check_line_is_posted_once(body)
        self.check_interest_is_positive(body)

        account = self.state
        entry = _entry_name(body)
        if account.period != body.period:
            account.period = body.period
            account.posted = []
        account.posted.append(entry)

        deferred_before = account.deferred.pop(entry, ZERO)
        match body:
            case RebateDeducted():
                account.rebates += body.amount
            case InterestAccrued():
                account.interest += body.amount
            case RebateDeferred() if deferred_before + body.amount:
                account.deferred[entry] = deferred_before + body.amount

    def check_kind_matches_event(self, line: AccountEvent) -> None:
        if line.kind not in _LINE_KINDS_BY_EVENT[type(line)]:
            problem = f"{line.TYPE} cannot have a line of kind {line.kind}"
            self.reject("wrong_line_kind", problem, kind=line.kind)

    def check_line_is_not_for_a_later_period(self, line: AccountEvent) -> None:
        if line.for_period > line.period:
            problem = f"a line for {line.for_period} is on the earlier statement of {line.period}"
            self.reject("line_for_later_period", problem, for_period=line.for_period)

    def check_statements_are_in_order(self, line: AccountEvent) -> None:
        latest = self.state.period
        if line.period < latest:
            problem = f"a line of the statement of {line.period} comes after that of {latest}"
            self.reject("statement_out_of_order", problem, period=line.period, latest=latest)

    def check_line_is_posted_once(self, line: AccountEvent) -> None:
        """Verify that the statement has no other line of this kind for the same period."""
        if line.period == self.state.period and _entry_name(line) in self.state.posted:
            problem = f"the {line.kind} for {line.for_period} is posted twice in {line.period}"
            self.reject("line_posted_twice", problem, period=line.period)

    def check_interest_is_positive(self, line: AccountEvent) -> None:
        """Verify that a period's own interest is positive. Only a correction may take some back."""
        is_own_interest = line.kind == "interest" and line.for_period == line.period
        if is_own_interest and line.amount <= ZERO:
            problem = f"interest of {line.amount} is not positive"
            self.reject("interest_not_positive", problem, amount=line.amount)


def _entry_name(line: Line) -> str:
    """Return the name under which an account keeps a line, such as "2025-01 rebate"."""
    return f"{line.for_period} {line.kind}"
