"""A participant's rebates and interest (NSS 4.2, 6.4)."""

from msgspec import Struct

from ledger.domain.base import Aggregate
from ledger.messages.outbound import InterestAccrued, RebateDeducted, RebateDeferred
from ledger.messages.statement import REBATE_KINDS
from ledger.rules.money import ZERO, Money


class AccountState(Struct):
    rebates: Money = ZERO  # deducted from its bills so far
    interest: Money = ZERO
    deferred: dict[str, Money] = {}  # credited and not yet deducted, by "for_period kind"
    period: str = ""  # of the latest statement
    posted: list[str] = []  # the lines of that statement


class RebateAccount(Aggregate[AccountState]):
    STREAM = "account"
    SNAPSHOT_EVERY = 12  # a run loads every account, and each is small

    @classmethod
    def blank(cls) -> AccountState:
        return AccountState()

    def apply(self, body: RebateDeducted | InterestAccrued | RebateDeferred) -> None:
        account, entry = self.state, f"{body.for_period} {body.kind}"
        kinds = {
            RebateDeducted: ("rebate",),
            InterestAccrued: ("interest",),
            RebateDeferred: REBATE_KINDS,
        }
        self.require(body.kind in kinds[type(body)], f"{body.TYPE} cannot be of kind {body.kind}")
        self.require(
            body.for_period <= body.period, f"{entry} is on the earlier statement {body.period}"
        )
        self.require(account.period <= body.period, f"{body.period} comes after {account.period}")
        posted = account.posted if account.period == body.period else []
        self.require(entry not in posted, f"{entry} is on the statement of {body.period} twice")
        own_interest = body.kind == "interest" and body.for_period == body.period
        self.require(
            body.amount > ZERO or not own_interest, f"interest of {body.amount} is not positive"
        )
        account.period, account.posted = body.period, [*posted, entry]
        if isinstance(body, RebateDeferred):
            account.deferred[entry] = account.deferred.get(entry, ZERO) + body.amount
            if not account.deferred[entry]:
                del account.deferred[entry]
            return
        account.deferred.pop(entry, None)
        if isinstance(body, RebateDeducted):
            account.rebates += body.amount
        else:
            account.interest += body.amount
