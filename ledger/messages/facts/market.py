"""Facts about the whole market: the pool, rates, holidays, interventions and upstream surpluses."""

from collections.abc import Hashable

from ledger.messages.codec import MAX_FIGURE, Date, Id, Period, Text
from ledger.messages.facts.base import (
    Fact,
    invalid_field,
    require_below_limit,
    require_not_negative,
    require_percentage,
)
from ledger.rules.calendar import Interval
from ledger.rules.money import Money, Quantity


class PoolOpened(Fact, kw_only=True, frozen=True):
    """The retention pool's balance before the first period to be settled.

    The pool is opened once. A higher revision replaces the earlier message, even if `period`
    differs.
    """

    TYPE = "wesm.pool.opened"
    TOPIC = "reference"

    period: Period
    balance: Money
    past_surplus: dict[Period, Money] | None = None

    def check(self) -> None:
        late = [period for period in self.past_surplus or () if period >= self.period]
        if late:
            raise invalid_field(
                "past_surplus_not_past",
                "past_surplus",
                f"`past_surplus` names {', '.join(late)}",
                hint=f"give only periods before {self.period}",
            )


class TbillPublished(Fact, kw_only=True, frozen=True):
    """The 91-day Treasury bill rate, in percent a year."""

    TYPE = "wesm.tbill.published"
    TOPIC = "reference"
    KEY = ("effective",)

    effective: Date
    percent: Quantity

    def check(self) -> None:
        require_percentage("percent", self.percent)


class HolidayDeclared(Fact, kw_only=True, frozen=True):
    """A proclaimed holiday, or a listed holiday that has become a working day."""

    TYPE = "wesm.holiday.declared"
    TOPIC = "reference"
    KEY = ("date",)

    date: Date
    name: Text | None = None
    working: bool = False


class _IntervalRangeFact(Fact, kw_only=True, frozen=True):
    """A fact about the intervals from `first_interval` to `last_interval`, both included."""

    first_interval: Interval
    last_interval: Interval

    def check(self) -> None:
        if self.last_interval < self.first_interval:
            raise invalid_field(
                "ends_before_start",
                "last_interval",
                "`last_interval` is before `first_interval`",
                hint="correct one of the two times",
            )


class InterventionDeclared(_IntervalRangeFact, kw_only=True, frozen=True):
    """A market intervention or suspension, in whole regions or in an island of resources.

    Its key is `first_interval` together with the regions or the resources.
    """

    TYPE = "wesm.intervention.declared"
    TOPIC = "reference"

    regions: list[Id] | None = None
    resources: list[Id] | None = None
    reference_nodes: dict[Id, Id] | None = None

    def check(self) -> None:
        super().check()
        if bool(self.regions) == bool(self.resources):
            raise invalid_field(
                "unclear_intervention_area",
                "regions",
                "an intervention needs exactly one of `regions` and `resources`",
                hint="give `regions`, or give `resources` for an island",
            )

    @property
    def key(self) -> tuple[Hashable, ...]:
        """Return the intervention's start and area. The order of the names does not count."""
        regions = ", ".join(sorted(set(self.regions or ())))
        resources = ", ".join(sorted(set(self.resources or ())))
        return self.first_interval, regions, resources


class AdministeredPriceSupplied(_IntervalRangeFact, kw_only=True, frozen=True):
    """The administered price that the operator sets for a plant with no history of prices."""

    TYPE = "wesm.administered_price.supplied"
    TOPIC = "reference"
    KEY = ("resource", "first_interval")

    resource: Id
    price: Quantity

    def check(self) -> None:
        super().check()
        require_below_limit("price", self.price, MAX_FIGURE)


class SurplusComputed(Fact, kw_only=True, frozen=True):
    """A period's Net Settlement Surplus, with each participant's LRCC and withdrawal."""

    TYPE = "wesm.surplus.computed"
    TOPIC = "metering"
    KEY = ("period",)
    STREAM_BY = "period"

    period: Period
    amount: Money
    lrcc: dict[Id, Money]
    energy_mwh: dict[Id, Quantity] | None = None

    def check(self) -> None:
        require_not_negative("lrcc", self.lrcc.values())
        require_not_negative("energy_mwh", (self.energy_mwh or {}).values())
