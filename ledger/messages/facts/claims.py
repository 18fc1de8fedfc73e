"""Facts about claims for additional compensation, and the payments toward them (DC 10)."""

from typing import Annotated

from msgspec import Meta, structs

from ledger.messages.codec import Date, Id, Period
from ledger.messages.facts.base import Fact, invalid_field, require_not_negative
from ledger.rules.categories import Category
from ledger.rules.money import Money, Quantity


def _require_other_claim(claim: str, supplements: str | None) -> None:
    """Raise InvalidValue if a claim says that it supplements itself."""
    if supplements == claim:
        raise invalid_field(
            "claim_supplements_itself",
            "supplements",
            "`supplements` names this claim itself",
            hint="name the earlier claim, or leave the field out",
        )


class ClaimFact(Fact, kw_only=True, frozen=True):
    """A step in the life of one claim."""

    TOPIC = "claims"
    KEY = ("claim",)

    claim: Id
    date: Date


class CompensationApproved(ClaimFact, kw_only=True, frozen=True):
    """A claim that another system approved, with the weights by which customers share it."""

    TYPE = "wesm.compensation.approved"

    claimant: Id
    category: Category
    period: Period
    amount: Money
    shares: dict[Id, Quantity]
    supplements: Id | None = None

    def check(self) -> None:
        _require_other_claim(self.claim, self.supplements)
        require_not_negative("amount", [self.amount])
        require_not_negative("shares", self.shares.values())
        # Sorting makes equal shares encode to equal bytes.
        structs.force_setattr(self, "shares", dict(sorted(self.shares.items())))


class ClaimFiled(ClaimFact, kw_only=True, frozen=True):
    """A claim for additional compensation, as the claimant filed it."""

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
        _require_other_claim(self.claim, self.supplements)
        has_own_deadlines = self.file_by or self.document_by or self.decide_by
        if has_own_deadlines and self.category != "price_mitigation":
            raise invalid_field(
                "deadlines_not_allowed",
                "category",
                "only a price-mitigation claim can have deadlines of its own",
                hint="leave out `file_by`, `document_by` and `decide_by`",
            )


class ClaimDocumented(ClaimFact, kw_only=True, frozen=True):
    """The day on which a claim's documents were complete."""

    TYPE = "wesm.claim.documented"


class ClaimDecided(ClaimFact, kw_only=True, frozen=True):
    """The operator's decision on a claim. An approval gives the amount, or the unit's costs."""

    TYPE = "wesm.claim.decided"

    approved: bool
    amount: Money | None = None
    cost_per_mwh: Quantity | None = None
    start_stop_cost: Money | None = None

    def check(self) -> None:
        require_not_negative("amount", [self.amount])
        require_not_negative("cost_per_mwh", [self.cost_per_mwh])
        require_not_negative("start_stop_cost", [self.start_stop_cost])
        if self.approved and self.amount is None and self.cost_per_mwh is None:
            raise invalid_field(
                "approval_without_amount",
                "amount",
                "the approval has no amount",
                hint="give `amount` or `cost_per_mwh`",
            )


class PaymentReceived(Fact, kw_only=True, frozen=True):
    """A payment toward a customer's installments, by the customer or by its direct member."""

    TYPE = "wesm.payment.received"
    TOPIC = "claims"
    KEY = ("participant", "payment")

    amount: Money
    payment: Id
    participant: Id
    date: Date
