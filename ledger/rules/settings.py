"""The figures that a regulator may change. Each holds from a period on, so old periods keep their rules."""

from dataclasses import dataclass
from typing import Literal

from ledger.rules.money import Quantity

Deficit = Literal["carry", "charge"]
SurplusSource = Literal["auto", "upstream", "intervals"]
BusinessDays = Literal["all", "working"]
Review = Literal["none", "findings", "always"]
Allocation = Literal["off", "pro_rata"]
IntervalMinutes = Literal[5, 60]

_TEN, _THREE, _ONE, _HALF_A_CENTAVO = (Quantity.parse(text) for text in ("10", "3", "1", "0.005"))
_TWELVE, _TWO = Quantity.parse("12"), Quantity.parse("2")


@dataclass(frozen=True)
class Settings:
    interval_minutes: IntervalMinutes = 5
    business_days: BusinessDays = "all"
    surplus_source: SurplusSource = "auto"
    retention_percent: Quantity = _TEN  # NSS 6.1
    spread_percent: Quantity = _THREE  # NSS 6.5
    day_count: int = 360
    deficit: Deficit = "carry"  # NSS 6.2
    tolerance_mwh: Quantity = _ONE  # DC 10.3.2
    rate_impact_limit: Quantity = _HALF_A_CENTAVO  # PHP/kWh, DC 10.4.3
    review: Review = "none"
    allocation: Allocation = "off"
    vat_percent: Quantity = _TWELVE
    ewt_percent: Quantity = _TWO

    @property
    def step(self) -> int:
        """Five-minute slots in one interval."""
        return self.interval_minutes // 5
