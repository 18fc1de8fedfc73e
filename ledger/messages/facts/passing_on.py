"""Facts about holding a surplus back and passing it on (NSS 4.3, 4.4, 5.2, 7)."""

from typing import Annotated

from msgspec import Meta, Struct, field

from ledger.messages.codec import MAX_KWH, MAX_ROWS, Date, Id, Period, Text
from ledger.messages.facts.base import Fact, Sum, not_negative, require
from ledger.rules.money import Money, Quantity


class DistributionDeferred(Fact, kw_only=True, frozen=True):
    """An order to hold back a period's rebates and interest. It must precede the period's final run."""

    TYPE, TOPIC, KEY = "wesm.distribution.deferred", "runs", ("period",)
    period: Period
    reason: Text | None = None


class DistributionReleased(Fact, kw_only=True, frozen=True):
    """The end of a deferral."""

    TYPE, TOPIC, KEY = "wesm.distribution.released", "runs", ("period",)
    period: Period
    date: Date


class PriorSurplusDeclared(Sum, kw_only=True, frozen=True):
    """Surplus that accumulated up to a period before the ledger opened, and when it was due (NSS 4.3)."""

    TYPE, TOPIC, KEY = "wesm.prior_surplus.declared", "reference", ("period",)
    period: Period
    due: Date
    lrcc: dict[Id, Money]

    def check(self) -> None:
        super().check()
        not_negative("lrcc", self.lrcc.values())
        require(any(self.lrcc.values()), "`lrcc` names nobody to receive the amount")


class LumpSumReceived(Sum, kw_only=True, frozen=True):
    """Surplus to pass on (NSS 4.4), named by who received it and when.

    A supplier's gives its indirect members' `lrcc`; a utility's gives `consumption_rows`, and is split
    among end-users once that many rows have come.
    """

    TYPE, TOPIC, KEY = "wesm.lump_sum.received", "reference", ("participant", "received")
    participant: Id
    received: Date
    lrcc: dict[Id, Money] | None = None
    consumption_rows: Annotated[int, Meta(ge=1, le=2**62)] | None = None

    def check(self) -> None:
        super().check()
        not_negative("lrcc", (self.lrcc or {}).values())
        problem = "give `lrcc` above zero for a supplier's members, or `consumption_rows` for a utility's end-users"
        require(any((self.lrcc or {}).values()) != bool(self.consumption_rows), problem)


class ConsumptionRow(Struct, frozen=True, forbid_unknown_fields=True):
    customer: Id
    period: Period
    kwh: Quantity

    def __post_init__(self) -> None:
        not_negative("kwh", [self.kwh])
        require(
            self.kwh.exact < MAX_KWH, f"`kwh` is beyond the limit of {MAX_KWH:,}; check the unit"
        )


class ConsumptionRecorded(Fact, kw_only=True, frozen=True):
    """End-users' kWh by month, for the lump sum that a utility received on a date.

    A higher revision replaces all rows of the lower ones. `filed_rows` is for the ledger's own use.
    """

    TYPE, TOPIC, STREAM_BY = "wesm.consumption.recorded", "metering", "participant"
    participant: Id
    received: Date
    rows: Annotated[list[ConsumptionRow], Meta(max_length=MAX_ROWS)] = field(default_factory=list)
    filed_rows: Annotated[int, Meta(ge=0, le=2**62)] = 0  # kept as blocks by `redistribute`


class PassOnReported(Sum, kw_only=True, frozen=True):
    """How much of a lump sum a utility or supplier passed on, and when."""

    TYPE, TOPIC, KEY = "wesm.pass_on.reported", "reference", ("participant", "received", "date")
    participant: Id
    received: Date
    date: Date

    def check(self) -> None:
        super().check()
        require(
            self.date >= self.received, "`date` is before the lump sum was `received`; check both"
        )
