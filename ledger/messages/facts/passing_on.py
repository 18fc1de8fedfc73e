"""Facts about holding a surplus back and passing it on (NSS 4.3, 4.4, 5.2, 7)."""

from typing import Annotated

from msgspec import Meta, Struct, field

from ledger.messages.codec import MAX_KWH, MAX_ROWS, Date, Id, Period, Text
from ledger.messages.facts.base import (
    Fact,
    invalid_field,
    require_below_limit,
    require_not_negative,
)
from ledger.rules.money import Money, Quantity


class DistributionDeferred(Fact, kw_only=True, frozen=True):
    """An order to defer a period's rebates and interest. It must precede the final run."""

    TYPE = "wesm.distribution.deferred"
    TOPIC = "runs"
    KEY = ("period",)

    period: Period
    reason: Text | None = None


class DistributionReleased(Fact, kw_only=True, frozen=True):
    """An order that ends the deferral of a period's rebates and interest."""

    TYPE = "wesm.distribution.released"
    TOPIC = "runs"
    KEY = ("period",)

    period: Period
    date: Date


class PriorSurplusDeclared(Fact, kw_only=True, frozen=True):
    """Surplus that accumulated before the ledger opened, and when it was due (NSS 4.3)."""

    TYPE = "wesm.prior_surplus.declared"
    TOPIC = "reference"
    KEY = ("period",)

    amount: Money
    period: Period
    due: Date
    lrcc: dict[Id, Money]

    def check(self) -> None:
        require_not_negative("amount", [self.amount])
        require_not_negative("lrcc", self.lrcc.values())
        if not any(self.lrcc.values()):
            raise invalid_field(
                "no_recipients",
                "lrcc",
                "`lrcc` names nobody to receive the amount",
                hint="give an LRCC above zero for at least one participant",
            )


class LumpSumReceived(Fact, kw_only=True, frozen=True):
    """Surplus that a supplier or a utility received and must pass on (NSS 4.4).

    A supplier gives its indirect members' `lrcc`. A utility gives `consumption_rows`, and its lump
    sum is split among end-users once that many rows have arrived.
    """

    TYPE = "wesm.lump_sum.received"
    TOPIC = "reference"
    KEY = ("participant", "received")

    amount: Money
    participant: Id
    received: Date
    lrcc: dict[Id, Money] | None = None
    consumption_rows: Annotated[int, Meta(ge=1, le=2**62)] | None = None

    def check(self) -> None:
        require_not_negative("amount", [self.amount])
        require_not_negative("lrcc", (self.lrcc or {}).values())
        has_members = any((self.lrcc or {}).values())
        if has_members == bool(self.consumption_rows):
            raise invalid_field(
                "unclear_recipients",
                "lrcc",
                "a lump sum needs exactly one of `lrcc` and `consumption_rows`",
                hint="give `lrcc` above zero for a supplier, or `consumption_rows` for a utility",
            )


class ConsumptionRow(Struct, frozen=True, forbid_unknown_fields=True):
    customer: Id
    period: Period
    kwh: Quantity

    def __post_init__(self) -> None:
        require_not_negative("kwh", [self.kwh])
        require_below_limit("kwh", self.kwh, MAX_KWH)


class ConsumptionRecorded(Fact, kw_only=True, frozen=True):
    """End-users' kWh by month, for the lump sum that a utility received on a date.

    For the same `participant` and `received`, a higher revision replaces all earlier rows.
    """

    TYPE = "wesm.consumption.recorded"
    TOPIC = "metering"
    STREAM_BY = "participant"

    participant: Id
    received: Date
    rows: Annotated[list[ConsumptionRow], Meta(max_length=MAX_ROWS)] = field(default_factory=list)
    filed_rows: Annotated[int, Meta(ge=0, le=2**62)] = 0  # kept as blocks by `redistribute`


class PassOnReported(Fact, kw_only=True, frozen=True):
    """How much of a lump sum a utility or supplier passed on, and when."""

    TYPE = "wesm.pass_on.reported"
    TOPIC = "reference"
    KEY = ("participant", "received", "date")

    amount: Money
    participant: Id
    received: Date
    date: Date

    def check(self) -> None:
        require_not_negative("amount", [self.amount])
        if self.date < self.received:
            raise invalid_field(
                "passed_on_before_receipt",
                "date",
                "`date` is before the lump sum was `received`",
                hint="correct one of the two dates",
            )
