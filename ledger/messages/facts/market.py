"""Facts about the market: who trades, the pool, the settings, interventions and upstream surpluses."""

from collections.abc import Hashable
from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from ledger.messages.codec import MAX_FIGURE, Date, Id, Period, Text
from ledger.messages.facts.base import Fact, not_negative, require
from ledger.rules.calendar import Interval
from ledger.rules.money import Money, Quantity

Instant = Annotated[datetime, Meta(tz=True)]


class ParticipantRegistered(Fact, kw_only=True, frozen=True):
    """A market participant. Registering it again from a later period switches its direct member."""

    TYPE, TOPIC, KEY = "wesm.participant.registered", "reference", ("participant", "from_period")
    participant: Id
    role: Literal["du", "dws", "generator", "other"]
    name: Text | None = None
    direct_member: Id | None = None
    from_period: Period | None = None


class ResourceRegistered(Fact, kw_only=True, frozen=True):
    """A spell of service and ownership: the intervals that end after `from`, up to `until`."""

    TYPE, TOPIC, KEY = "wesm.resource.registered", "reference", ("resource", "since")
    resource: Id
    participant: Id
    region: Id
    since: Instant | None = field(default=None, name="from")
    until: Instant | None = None

    def check(self) -> None:
        require(
            not (self.since and self.until) or self.since < self.until, "`until` must follow `from`"
        )


class ListedGenerator(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    participant: Id
    region: Id | None = None


class GeneratorsListed(Fact, kw_only=True, frozen=True):
    """The operator's list of who owns each generator on a date. `resource.registered` overrides it."""

    TYPE, TOPIC, KEY = "wesm.generators.listed", "reference", ("date",)
    date: Date
    generators: dict[Id, ListedGenerator]


class ResourcesObserved(Fact, kw_only=True, frozen=True):
    """Resources seen in the operator's results, with regions. Each is its own participant until registered."""

    TYPE, TOPIC = "wesm.resources.observed", "reference"
    regions: dict[Id, Id]


class PoolOpened(Fact, kw_only=True, frozen=True):
    """The retention pool's balance before the first period to be settled."""

    TYPE, TOPIC = "wesm.pool.opened", "reference"
    period: Period
    balance: Money
    past_surplus: dict[Period, Money] | None = None

    def check(self) -> None:
        late = [period for period in self.past_surplus or () if period >= self.period]
        require(
            not late,
            f"`past_surplus` names {', '.join(late)}; give only periods before {self.period}",
        )


class TbillPublished(Fact, kw_only=True, frozen=True):
    """The 91-day Treasury bill rate, in percent a year."""

    TYPE, TOPIC, KEY = "wesm.tbill.published", "reference", ("effective",)
    effective: Date
    percent: Quantity

    def check(self) -> None:
        require(0 <= self.percent.exact <= 100, f"`percent` is {self.percent}; give 0 to 100")


class HolidayDeclared(Fact, kw_only=True, frozen=True):
    """A holiday by proclamation, or with `working`, a listed holiday that was moved."""

    TYPE, TOPIC, KEY = "wesm.holiday.declared", "reference", ("date",)
    date: Date
    name: Text | None = None
    working: bool = False


class _Spell(Fact, kw_only=True, frozen=True):
    first_interval: Interval
    last_interval: Interval

    def check(self) -> None:
        require(
            self.first_interval <= self.last_interval, "`last_interval` is before `first_interval`"
        )


class InterventionDeclared(_Spell, kw_only=True, frozen=True):
    """A market intervention or suspension, in whole regions or in an island of resources."""

    TYPE, TOPIC = "wesm.intervention.declared", "reference"
    regions: list[Id] | None = None
    resources: list[Id] | None = None
    reference_nodes: dict[Id, Id] | None = None

    def check(self) -> None:
        super().check()
        require(
            bool(self.regions) != bool(self.resources),
            "give `regions`, or `resources` for an island",
        )

    @property
    def key(self) -> tuple[Hashable, ...]:
        return (
            self.first_interval,
            *(", ".join(sorted({*(n or ())})) for n in (self.regions, self.resources)),
        )


class AdministeredPriceSupplied(_Spell, kw_only=True, frozen=True):
    """The operator's administered price for a plant with no history. Used only where there is none."""

    TYPE, TOPIC, KEY = (
        "wesm.administered_price.supplied",
        "reference",
        ("resource", "first_interval"),
    )
    resource: Id
    price: Quantity

    def check(self) -> None:
        super().check()
        require(
            abs(self.price.exact) < MAX_FIGURE, f"`price` is beyond the limit of {MAX_FIGURE:,}"
        )


class SurplusComputed(Fact, kw_only=True, frozen=True):
    """A period's Net Settlement Surplus, with each participant's LRCC and withdrawal."""

    TYPE, TOPIC, KEY, STREAM_BY = "wesm.surplus.computed", "metering", ("period",), "period"
    period: Period
    amount: Money
    lrcc: dict[Id, Money]
    energy_mwh: dict[Id, Quantity] | None = None

    def check(self) -> None:
        not_negative("lrcc", self.lrcc.values())
        not_negative("energy_mwh", (self.energy_mwh or {}).values())
