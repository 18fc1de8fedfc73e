"""Facts about claims for additional compensation, and the payments toward them (DC 10)."""

from typing import Annotated

from msgspec import Meta, structs

from ledger.messages.codec import Date, Id, Period
from ledger.messages.facts.base import Fact, Sum, not_negative, require
from ledger.rules.categories import Category
from ledger.rules.money import Money, Quantity

_NOT_ITSELF = "`supplements` names this claim itself; name the earlier claim, or leave it out"


class ClaimFact(Fact, kw_only=True, frozen=True):
    TOPIC, KEY = "claims", ("claim",)
    claim: Id
    date: Date


class CompensationApproved(ClaimFact, kw_only=True, frozen=True):
    """A claim decided upstream, with the weights that share it among customers."""

    TYPE = "wesm.compensation.approved"
    claimant: Id
    category: Category
    period: Period
    amount: Money
    shares: dict[Id, Quantity]
    supplements: Id | None = None

    def check(self) -> None:
        require(self.supplements != self.claim, _NOT_ITSELF)
        not_negative("amount", [self.amount])
        not_negative("shares", self.shares.values())
        structs.force_setattr(
            self, "shares", dict(sorted(self.shares.items()))
        )  # equal shares, equal bytes


class ClaimFiled(ClaimFact, kw_only=True, frozen=True):
    """A written claim. `statement_date` is for a period whose final statement this ledger did not issue."""

    TYPE = "wesm.claim.filed"
    claimant: Id
    category: Category
    period: Period
    resources: Annotated[list[Id], Meta(min_length=1)]
    statement_date: Date | None = None
    file_by: Date | None = None
    document_by: Date | None = None
    decide_by: Date | None = None
    supplements: Id | None = None

    def check(self) -> None:
        require(self.supplements != self.claim, _NOT_ITSELF)
        ordered = self.file_by or self.document_by or self.decide_by
        problem = "only a price-mitigation order sets other deadlines; leave them out"
        require(not ordered or self.category == "price_mitigation", problem)


class ClaimDocumented(ClaimFact, kw_only=True, frozen=True):
    """The day on which a claim's documents were complete."""

    TYPE = "wesm.claim.documented"


class ClaimDecided(ClaimFact, kw_only=True, frozen=True):
    """The operator's decision. An approval gives the amount, or the costs from which to compute it."""

    TYPE = "wesm.claim.decided"
    approved: bool
    amount: Money | None = None
    cost_per_mwh: Quantity | None = None
    start_stop_cost: Money | None = None

    def check(self) -> None:
        not_negative("amount", [self.amount])
        not_negative("cost_per_mwh", [self.cost_per_mwh])
        not_negative("start_stop_cost", [self.start_stop_cost])
        priced = self.amount is not None or self.cost_per_mwh is not None
        require(priced or not self.approved, "an approval needs `amount` or `cost_per_mwh`")


class PaymentReceived(Sum, kw_only=True, frozen=True):
    """What a customer, or its member for it, paid toward its installments. If negative, it was paid back."""

    TYPE, TOPIC, KEY = "wesm.payment.received", "claims", ("participant", "payment")
    payment: Id
    participant: Id
    date: Date

    def check(self) -> None:
        """It may have either sign."""
