"""Facts: the inbound messages other than interval rows."""

from collections.abc import Iterable

from ledger.messages.facts.base import Fact
from ledger.messages.facts.claims import (
    ClaimDecided,
    ClaimDocumented,
    ClaimFact,
    ClaimFiled,
    CompensationApproved,
    PaymentReceived,
)
from ledger.messages.facts.market import (
    AdministeredPriceSupplied,
    HolidayDeclared,
    InterventionDeclared,
    PoolOpened,
    SurplusComputed,
    TbillPublished,
)
from ledger.messages.facts.passing_on import (
    ConsumptionRecorded,
    ConsumptionRow,
    DistributionDeferred,
    DistributionReleased,
    LumpSumReceived,
    PassOnReported,
    PriorSurplusDeclared,
)
from ledger.messages.facts.registrations import (
    GeneratorsListed,
    IssuerDeclared,
    ListedGenerator,
    MeterRegistered,
    ParticipantRegistered,
    ResourceRegistered,
    ResourcesObserved,
    TaxStatusDeclared,
)
from ledger.messages.facts.requests import (
    DecidedLaterFact,
    FindingAccepted,
    MessageRetracted,
    RunKind,
    SequencedFact,
    SettlementApproved,
    SettlementRequested,
)
from ledger.messages.facts.settings import SettingsChanged

__all__ = [
    "FACTS",
    "AdministeredPriceSupplied",
    "ClaimDecided",
    "ClaimDocumented",
    "ClaimFact",
    "ClaimFiled",
    "CompensationApproved",
    "ConsumptionRecorded",
    "ConsumptionRow",
    "DecidedLaterFact",
    "DistributionDeferred",
    "DistributionReleased",
    "Fact",
    "FindingAccepted",
    "GeneratorsListed",
    "HolidayDeclared",
    "InterventionDeclared",
    "IssuerDeclared",
    "ListedGenerator",
    "LumpSumReceived",
    "MessageRetracted",
    "MeterRegistered",
    "ParticipantRegistered",
    "PassOnReported",
    "PaymentReceived",
    "PoolOpened",
    "PriorSurplusDeclared",
    "ResourceRegistered",
    "ResourcesObserved",
    "RunKind",
    "SequencedFact",
    "SettingsChanged",
    "SettlementApproved",
    "SettlementRequested",
    "SurplusComputed",
    "TaxStatusDeclared",
    "TbillPublished",
]


def _concrete_facts(base: type[Fact]) -> Iterable[type[Fact]]:
    """Yield every subclass of `base`, at any depth, that defines a message type."""
    for subclass in base.__subclasses__():
        if "TYPE" in vars(subclass):
            yield subclass
        else:
            yield from _concrete_facts(subclass)


FACTS: dict[str, type[Fact]] = {kind.TYPE: kind for kind in _concrete_facts(Fact)}
