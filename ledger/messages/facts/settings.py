"""The fact that changes the dated settings."""

from typing import Annotated

from msgspec import Meta, structs

from ledger.messages.codec import Period
from ledger.messages.facts.base import Fact, invalid_field, require_not_negative, require_percentage
from ledger.rules.money import Quantity
from ledger.rules.settings import (
    AllocationMode,
    BusinessDays,
    CorrectionDocuments,
    Deficit,
    EstimationMode,
    IntervalMinutes,
    ReviewMode,
    SurplusSource,
)


class SettingsChanged(Fact, kw_only=True, frozen=True):
    """Settings that apply from a period on."""

    TYPE = "wesm.settings.changed"
    TOPIC = "reference"
    KEY = ("from_period",)

    from_period: Period
    interval_minutes: IntervalMinutes | None = None
    business_days: BusinessDays | None = None
    surplus_source: SurplusSource | None = None
    retention_percent: Quantity | None = None
    spread_percent: Quantity | None = None
    day_count: Annotated[int, Meta(ge=1, le=366)] | None = None
    deficit: Deficit | None = None
    tolerance_mwh: Quantity | None = None
    rate_impact_limit: Quantity | None = None
    review: ReviewMode | None = None
    allocation: AllocationMode | None = None
    correction_documents: CorrectionDocuments | None = None
    vat_percent: Quantity | None = None
    ewt_percent: Quantity | None = None
    dead_days: Annotated[int, Meta(ge=1, le=366)] | None = None
    least_loss_percent: Quantity | None = None
    most_loss_percent: Quantity | None = None
    loss_change_percent: Quantity | None = None
    load_change_factor: Quantity | None = None
    market_change_factor: Quantity | None = None
    least_demand_mw: Quantity | None = None
    most_demand_mw: Quantity | None = None
    most_resource_mw: Quantity | None = None
    least_price: Quantity | None = None
    most_price: Quantity | None = None
    price_parts_tolerance: Quantity | None = None
    price_change_factor: Quantity | None = None
    share_change_factor: Quantity | None = None
    contract_load_factor: Quantity | None = None
    least_tbill_percent: Quantity | None = None
    most_tbill_percent: Quantity | None = None
    tbill_change_percent: Quantity | None = None
    surplus_change_factor: Quantity | None = None
    most_surplus: Quantity | None = None
    preliminary_change_percent: Quantity | None = None
    estimation: EstimationMode | None = None
    backup_difference_percent: Quantity | None = None
    strict_import: bool | None = None

    def check(self) -> None:
        for name, value in self.changes.items():
            if isinstance(value, Quantity):
                _require_within_range(name, value)

    @property
    def changes(self) -> dict[str, object]:
        """Return the settings that this message gives, by name."""
        return {
            name: value
            for name, value in structs.asdict(self).items()
            if value is not None and name not in ("revision", "from_period")
        }


def _require_within_range(name: str, value: Quantity) -> None:
    """Raise InvalidValue for a negative setting, a percentage over 100 or a factor up to 1."""
    require_not_negative(name, [value])
    if "percent" in name:
        require_percentage(name, value)
    if "factor" in name and value.exact <= 1:
        raise invalid_field(
            "factor_out_of_range", name, f"`{name}` is {value}", hint="give more than 1"
        )
