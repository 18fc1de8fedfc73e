"""What a settlement officer reads first: a period's totals, and its largest changes."""

from collections.abc import Iterator

import numpy as np
from msgspec import Struct

from ledger.checks.checker import CheckedPeriod
from ledger.checks.figures.day import EnergyBalance
from ledger.checks.figures.period import PeriodFigures
from ledger.checks.figures.tables import exact_sum
from ledger.domain.review import DayTotals, PeriodProfile
from ledger.rules.calendar import HOURS_PER_DAY, SLOTS_PER_HOUR, trading_dates
from ledger.rules.money import Money, Quantity, divide

_MAX_CHANGES_SHOWN = 5


class PeriodTotals(Struct, frozen=True):
    """A period's totals. A figure is None if the source of the surplus does not give it."""

    period: str
    injection_mwh: Quantity | None = None
    withdrawal_mwh: Quantity | None = None
    loss_mwh: Quantity | None = None
    loss_percent: Quantity | None = None
    load_weighted_price: Quantity | None = None
    surplus: Money | None = None
    lrcc: Money | None = None


class RegionTotals(Struct, frozen=True):
    """A region's energy in a period, and the plain mean of all its nodes' prices."""

    region: str
    injection_mwh: Quantity
    withdrawal_mwh: Quantity
    mean_price: Quantity | None


class PowerChange(Struct, frozen=True):
    """A resource's or participant's mean power in two periods. A withdrawal is negative."""

    name: str
    previous_mw: Quantity
    mw: Quantity
    change_mw: Quantity


class Summary(Struct, frozen=True):
    totals: PeriodTotals
    previous: PeriodTotals | None
    regions: list[RegionTotals]
    changes: list[PowerChange]
    days: list[DayTotals]


def summarize(checked: CheckedPeriod) -> Summary:
    """Sum up a checked period, beside the previous period if that one has a surplus."""
    profile = checked.profile
    previous = checked.previous
    return Summary(
        totals=_sum_period(profile),
        previous=_sum_period(previous) if previous and previous.surplus is not None else None,
        regions=list(_sum_regions(checked.figures)) if checked.figures else [],
        changes=_find_largest_changes(profile, previous) if previous else [],
        days=profile.days,
    )


def _sum_period(profile: PeriodProfile) -> PeriodTotals:
    """Add up a period's days. An upstream surplus has no days, and gives only the withdrawal."""
    lrcc = None if profile.surplus is None else Money.total(profile.lrcc.values())
    if not profile.days:
        withdrawn = Quantity.total(profile.withdrawal.values()) or None
        return PeriodTotals(
            profile.period, withdrawal_mwh=withdrawn, surplus=profile.surplus, lrcc=lrcc
        )
    injection = Quantity.total(day.injection_mwh for day in profile.days)
    withdrawal = Quantity.total(day.withdrawal_mwh for day in profile.days)
    loss_percent = EnergyBalance(injection.units, withdrawal.units).loss_percent
    value = sum(
        day.withdrawal_mwh.units * day.load_weighted_price.units
        for day in profile.days
        if day.load_weighted_price
    )
    return PeriodTotals(
        period=profile.period,
        injection_mwh=injection,
        withdrawal_mwh=withdrawal,
        loss_mwh=injection - withdrawal,
        loss_percent=None if loss_percent is None else Quantity.rounded(loss_percent),
        load_weighted_price=Quantity(divide(value, withdrawal.units)) if withdrawal else None,
        surplus=profile.surplus,
        lrcc=lrcc,
    )


def _sum_regions(figures: PeriodFigures) -> Iterator[RegionTotals]:
    """Yield each region's energy in the period, with the simple mean of its nodal prices."""
    region_by_day = np.array([day.region for day in figures.days])
    for number, region in enumerate(figures.registry.regions):
        inside = region_by_day == number
        price_count = exact_sum(figures.priced[inside])
        price_sum = exact_sum(figures.mean_price[inside] * figures.priced[inside])
        yield RegionTotals(
            region=region,
            injection_mwh=Quantity(exact_sum(figures.resources.injection[inside])),
            withdrawal_mwh=Quantity(exact_sum(figures.resources.withdrawal[inside])),
            mean_price=Quantity(divide(price_sum, price_count)) if price_count else None,
        )


def _find_largest_changes(profile: PeriodProfile, previous: PeriodProfile) -> list[PowerChange]:
    """Return the few resources whose mean power changed most since the previous period.

    If either period has no figures by resource, participants are compared instead.
    """
    by_resource = profile.resources and previous.resources
    measure_power = _power_by_resource if by_resource else _power_by_participant
    power = measure_power(profile)
    previous_power = measure_power(previous)
    if not power or not previous_power:
        return []
    changes = []
    for name in sorted({*power, *previous_power}):
        mw = power.get(name, Quantity())
        previous_mw = previous_power.get(name, Quantity())
        if mw != previous_mw:
            changes.append(PowerChange(name, previous_mw, mw, mw - previous_mw))
    changes.sort(key=lambda change: -abs(change.change_mw))
    return changes[:_MAX_CHANGES_SHOWN]


def _power_by_resource(profile: PeriodProfile) -> dict[str, Quantity]:
    """Return each resource's mean power in MW, which is negative for a withdrawal."""
    return {
        name: Quantity(SLOTS_PER_HOUR * (level.injection - level.withdrawal))
        for name, level in profile.resources.items()
    }


def _power_by_participant(profile: PeriodProfile) -> dict[str, Quantity]:
    """Return each participant's mean withdrawal in MW, as a negative number."""
    hours = HOURS_PER_DAY * len(trading_dates(profile.period))
    return {name: Quantity(-divide(mwh.units, hours)) for name, mwh in profile.withdrawal.items()}
