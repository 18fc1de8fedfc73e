"""Facts about who trades in the market, with which resources and meters, and how they are taxed."""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct, field, structs

from ledger.messages.codec import MAX_FIGURE, Date, Id, Period, Text
from ledger.messages.facts.base import Fact, invalid_field, require_below_limit
from ledger.rules.allocation import TaxStatus
from ledger.rules.money import Quantity

Instant = Annotated[datetime, Meta(tz=True)]


class ParticipantRegistered(Fact, kw_only=True, frozen=True):
    """A market participant. To change its direct member, register it again from a later period."""

    TYPE = "wesm.participant.registered"
    TOPIC = "reference"
    KEY = ("participant", "from_period")

    participant: Id
    role: Literal["du", "dws", "generator", "other"]
    name: Text | None = None
    direct_member: Id | None = None
    from_period: Period | None = None
    tin: Text | None = None
    address: Text | None = None


class IssuerDeclared(Fact, kw_only=True, frozen=True):
    """The organization that sends the bills. Its details are printed on them."""

    TYPE = "wesm.issuer.declared"
    TOPIC = "reference"
    KEY = ("from_period",)

    name: Text
    from_period: Period | None = None
    tin: Text | None = None
    address: Text | None = None
    contact: Text | None = None
    payment_instructions: Text | None = None


class ResourceRegistered(Fact, kw_only=True, frozen=True):
    """A resource's owner and region, for one registration period.

    A change of owner starts a new registration period.
    """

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
    """A meter, and the resource that it measures.

    A backup meter's energy is never added to the resource.
    """

    TYPE = "wesm.meter.registered"
    TOPIC = "reference"
    KEY = ("meter", "since")

    meter: Id
    resource: Id
    delivered: Literal["withdrawal", "injection"] = "withdrawal"
    since: Instant | None = field(default=None, name="from")
    until: Instant | None = None
    multiplier: Quantity | None = None
    backup_for: Id | None = None

    def __post_init__(self) -> None:
        # A registration that states the default must not conflict with one that omits it.
        if self.multiplier is not None and self.multiplier.exact == 1:
            structs.force_setattr(self, "multiplier", None)
        super().__post_init__()

    def check(self) -> None:
        _require_end_after_start(self.since, self.until)
        if self.multiplier is not None:
            _require_valid_multiplier(self.multiplier)
        if self.backup_for == self.meter:
            raise invalid_field(
                "backup_for_itself",
                "backup_for",
                f"meter {self.meter} cannot be its own backup",
                hint="give the id of the main meter, or leave `backup_for` out",
            )


def _require_valid_multiplier(multiplier: Quantity) -> None:
    if multiplier.units <= 0:
        raise invalid_field(
            "multiplier_not_positive",
            "multiplier",
            f"`multiplier` is {multiplier}",
            hint="give a number above zero; to reverse the meter's direction, use `delivered`",
        )
    require_below_limit("multiplier", multiplier, MAX_FIGURE)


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
    """The operator's list of who owns each generator. A resource's registration overrides it."""

    TYPE = "wesm.generators.listed"
    TOPIC = "reference"
    KEY = ("date",)

    date: Date
    generators: dict[Id, ListedGenerator]


class ResourcesObserved(Fact, kw_only=True, frozen=True):
    """The resources in the operator's result files, with their regions.

    Each resource counts as its own participant until it is listed or registered.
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
