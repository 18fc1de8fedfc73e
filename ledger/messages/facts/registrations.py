"""Facts about who trades in the market, with which resources and meters, and how they are taxed."""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from ledger.messages.codec import Date, Id, Period, Text
from ledger.messages.facts.base import Fact, invalid_field
from ledger.rules.allocation import TaxStatus

Instant = Annotated[datetime, Meta(tz=True)]


class ParticipantRegistered(Fact, kw_only=True, frozen=True):
    """A market participant. To switch its direct member, register it again from a later period."""

    TYPE = "wesm.participant.registered"
    TOPIC = "reference"
    KEY = ("participant", "from_period")

    participant: Id
    role: Literal["du", "dws", "generator", "other"]
    name: Text | None = None
    direct_member: Id | None = None
    from_period: Period | None = None


class ResourceRegistered(Fact, kw_only=True, frozen=True):
    """A resource's owner and region, for the intervals that end after `from` and up to `until`."""

    TYPE = "wesm.resource.registered"
    TOPIC = "reference"
    KEY = ("resource", "since")

    resource: Id
    participant: Id
    region: Id
    since: Instant | None = field(default=None, name="from")
    until: Instant | None = None

    def check(self) -> None:
        _require_end_after_start(self.since, self.until)


class MeterRegistered(Fact, kw_only=True, frozen=True):
    """The resource that a meter measures. `delivered` gives the direction of that channel."""

    TYPE = "wesm.meter.registered"
    TOPIC = "reference"
    KEY = ("meter", "since")

    meter: Id
    resource: Id
    delivered: Literal["withdrawal", "injection"] = "withdrawal"
    since: Instant | None = field(default=None, name="from")
    until: Instant | None = None

    def check(self) -> None:
        _require_end_after_start(self.since, self.until)


def _require_end_after_start(since: datetime | None, until: datetime | None) -> None:
    if since and until and until <= since:
        raise invalid_field(
            "ends_before_start",
            "until",
            "`until` is not later than `from`",
            hint="correct one of the two times",
        )


class ListedGenerator(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    participant: Id
    region: Id | None = None


class GeneratorsListed(Fact, kw_only=True, frozen=True):
    """The operator's list of who owns each generator. `resource.registered` overrides it."""

    TYPE = "wesm.generators.listed"
    TOPIC = "reference"
    KEY = ("date",)

    date: Date
    generators: dict[Id, ListedGenerator]


class ResourcesObserved(Fact, kw_only=True, frozen=True):
    """The resources in the operator's result files, with their regions.

    Each resource counts as its own participant until it is registered.
    """

    TYPE = "wesm.resources.observed"
    TOPIC = "reference"

    regions: dict[Id, Id]


class TaxStatusDeclared(Fact, kw_only=True, frozen=True):
    """The tax status that decides a participant's VAT and withholding tax, from a period on."""

    TYPE = "wesm.tax_status.declared"
    TOPIC = "reference"
    KEY = ("participant", "from_period")

    participant: Id
    from_period: Period | None = None
    withholding_agent: bool = False
    income_tax_holiday: bool = False
    non_vatable: bool = False
    zero_rated: bool = False

    @property
    def status(self) -> TaxStatus:
        return TaxStatus(
            self.withholding_agent, self.income_tax_holiday, self.non_vatable, self.zero_rated
        )
