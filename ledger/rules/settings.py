"""The figures that a regulator or the operator may change.

Each change applies from a period on, so earlier periods keep the rules that they were settled by.
"""

# ruff: noqa: RUF009 (a Quantity is never changed, so a default can be shared)

from dataclasses import dataclass
from typing import Literal

from ledger.rules.calendar import SLOT_MINUTES
from ledger.rules.money import Quantity

Deficit = Literal["carry", "charge"]
SurplusSource = Literal["auto", "upstream", "intervals"]
BusinessDays = Literal["all", "working"]
ReviewMode = Literal["none", "findings", "always"]
AllocationMode = Literal["off", "pro_rata"]
CorrectionDocuments = Literal["reverse_sale", "credit_note"]
EstimationMode = Literal["off", "auto"]
IntervalMinutes = Literal[5, 60]

# A revision that omits one of these keeps its value from a lower revision. Otherwise, correcting
# a rate could silently turn off review or invoicing.
INHERITED_SETTINGS = ("review", "allocation", "correction_documents", "estimation", "strict_import")


@dataclass(frozen=True)
class Settings:
    """The settings of one period. docs/reference/settings.md describes each of them."""

    interval_minutes: IntervalMinutes = 5
    business_days: BusinessDays = "all"
    surplus_source: SurplusSource = "auto"
    retention_percent: Quantity = Quantity.parse("10")  # NSS 6.1
    spread_percent: Quantity = Quantity.parse("3")  # NSS 6.5
    day_count: int = 360
    deficit: Deficit = "carry"  # NSS 6.2
    tolerance_mwh: Quantity = Quantity.parse("1")  # DC 10.3.2
    rate_impact_limit: Quantity = Quantity.parse("0.005")  # PHP/kWh, DC 10.4.3
    review: ReviewMode = "none"
    allocation: AllocationMode = "off"
    correction_documents: CorrectionDocuments = "reverse_sale"
    vat_percent: Quantity = Quantity.parse("12")
    ewt_percent: Quantity = Quantity.parse("2")
    estimation: EstimationMode = "off"
    strict_import: bool = False

    # The limits of the checks. They change no amount.
    dead_days: int = 2
    least_loss_percent: Quantity = Quantity.parse("0")  # of a day's withdrawal
    most_loss_percent: Quantity = Quantity.parse("5")
    loss_change_percent: Quantity = Quantity.parse("2")  # points, from the usual day
    load_change_factor: Quantity = Quantity.parse("1.5")
    market_change_factor: Quantity = Quantity.parse("2")
    least_demand_mw: Quantity = Quantity.parse("1")
    most_demand_mw: Quantity = Quantity.parse("50000")
    most_resource_mw: Quantity = Quantity.parse("5000")
    least_price: Quantity = Quantity.parse("200")  # PHP/MWh: a day's mean, whatever the signs
    most_price: Quantity = Quantity.parse("100000")
    price_parts_tolerance: Quantity = Quantity.parse("1")
    price_change_factor: Quantity = Quantity.parse("6")
    share_change_factor: Quantity = Quantity.parse("2")
    contract_load_factor: Quantity = Quantity.parse("1.5")
    least_tbill_percent: Quantity = Quantity.parse("0.5")
    most_tbill_percent: Quantity = Quantity.parse("12")
    tbill_change_percent: Quantity = Quantity.parse("3")  # points
    surplus_change_factor: Quantity = Quantity.parse("5")
    most_surplus: Quantity = Quantity.parse("10000000000")  # PHP
    preliminary_change_percent: Quantity = Quantity.parse("10")
    backup_difference_percent: Quantity = Quantity.parse("2")  # of a day's energy

    @property
    def step(self) -> int:
        """The number of five-minute slots in one of the market's intervals."""
        return self.interval_minutes // SLOT_MINUTES
