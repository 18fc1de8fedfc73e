"""Inbound messages other than interval rows: what the ledger is told."""

from collections.abc import Iterable

from ledger.messages.facts.approval import SettlementApproved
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
    GeneratorsListed,
    HolidayDeclared,
    InterventionDeclared,
    ListedGenerator,
    ParticipantRegistered,
    PoolOpened,
    ResourceRegistered,
    ResourcesObserved,
    SurplusComputed,
    TbillPublished,
)
from ledger.messages.facts.meters import MeterRegistered
from ledger.messages.facts.passing_on import (
    ConsumptionRecorded,
    ConsumptionRow,
    DistributionDeferred,
    DistributionReleased,
    LumpSumReceived,
    PassOnReported,
    PriorSurplusDeclared,
)
from ledger.messages.facts.requests import MessageRetracted, RunKind, SettlementRequested
from ledger.messages.facts.settings import SettingsChanged
from ledger.messages.facts.tax import TaxStatusDeclared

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
    "DistributionDeferred",
    "DistributionReleased",
    "Fact",
    "GeneratorsListed",
    "HolidayDeclared",
    "InterventionDeclared",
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
    "SettingsChanged",
    "SettlementApproved",
    "SettlementRequested",
    "SurplusComputed",
    "TaxStatusDeclared",
    "TbillPublished",
]


def _with_a_type(base: type[Fact]) -> Iterable[type[Fact]]:
    for kind in base.__subclasses__():
        yield from [kind] if "TYPE" in vars(kind) else _with_a_type(kind)


FACTS: dict[str, type[Fact]] = {kind.TYPE: kind for kind in _with_a_type(Fact)}
