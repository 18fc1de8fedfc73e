"""What a settlement officer reads first: a period's totals, and its largest changes from the last."""

from collections.abc import Iterator

import numpy as np
from msgspec import Struct

from ledger.checks.checker import CheckedPeriod
from ledger.checks.figures import Figures, loss_percent, total
from ledger.domain.review import DayTotals, PeriodProfile
from ledger.rules.calendar import trading_dates
from ledger.rules.money import Money, Quantity, divide

_MOST_CHANGES = 5


class Totals(Struct, frozen=True):
    """A figure is None where the period's source does not give it."""

    period: str
    injection_mwh: Quantity | None
    withdrawal_mwh: Quantity | None
    loss_mwh: Quantity | None
    loss_percent: Quantity | None
    load_weighted_price: Quantity | None
    surplus: Money | None
    lrcc: Money | None


class RegionTotals(Struct, frozen=True):
    region: str
    injection_mwh: Quantity
    withdrawal_mwh: Quantity
    mean_price: Quantity | None  # over its nodes and days


class Change(Struct, frozen=True):
    """A resource's or a participant's mean power, which is negative for a withdrawal."""

    name: str
    previous_mw: Quantity
    mw: Quantity
    change_mw: Quantity


class Summary(Struct, frozen=True):
    totals: Totals
    previous: Totals | None
    regions: list[RegionTotals]
    changes: list[Change]
    days: list[DayTotals]


def summary_of(checked: CheckedPeriod) -> Summary:
    profile, previous = checked.profile, checked.previous
    return Summary(
        _totals(profile),
        _totals(previous) if previous and previous.surplus is not None else None,
        list(_regions(checked.figures)) if checked.figures else [],
        _changes(profile, previous) if previous else [],
        profile.days,
    )


def _totals(profile: PeriodProfile) -> Totals:
    lrcc = None if profile.surplus is None else Money.total(profile.lrcc.values())
    if not profile.days:
        withdrawn = Quantity.total(profile.withdrawal.values()) or None
        return Totals(profile.period, None, withdrawn, None, None, None, profile.surplus, lrcc)
    injection = Quantity.total(day.injection_mwh for day in profile.days)
    withdrawal = Quantity.total(day.withdrawal_mwh for day in profile.days)
    losses = loss_percent(injection.units, withdrawal.units)
    value = sum(
        day.withdrawal_mwh.units * (day.load_weighted_price or Quantity()).units
        for day in profile.days
    )
    return Totals(
        profile.period,
        injection,
        withdrawal,
        injection - withdrawal,
        None if losses is None else Quantity.rounded(losses),
        Quantity(divide(value, withdrawal.units)) if withdrawal else None,
        profile.surplus,
        lrcc,
    )


def _regions(figures: Figures) -> Iterator[RegionTotals]:
    region = np.array([day.region for day in figures.days])
    priced = np.array([day.prices.priced for day in figures.days])
    for number, name in enumerate(figures.registry.regions):
        inside = region == number
        value, count = total(figures.mean_price[inside] * priced[inside]), total(priced[inside])
        yield RegionTotals(
            name,
            Quantity(total(figures.resources.injection[inside])),
            Quantity(total(figures.resources.withdrawal[inside])),
            Quantity(divide(value, count)) if count else None,
        )


def _changes(profile: PeriodProfile, previous: PeriodProfile) -> list[Change]:
    by_resource = bool(profile.resources and previous.resources)
    now, before = (_power(each, by_resource) for each in (profile, previous))
    if not (now and before):
        return []
    changes = [
        Change(name, was := before.get(name, Quantity()), mw := now.get(name, Quantity()), mw - was)
        for name in sorted({*now, *before})
    ]
    changes.sort(key=lambda change: -abs(change.change_mw.units))
    return [change for change in changes[:_MOST_CHANGES] if change.change_mw]


def _power(profile: PeriodProfile, by_resource: bool) -> dict[str, Quantity]:
    if by_resource:
        return {
            name: Quantity(12 * (each.injection - each.withdrawal))
            for name, each in profile.resources.items()
        }
    hours = 24 * len(trading_dates(profile.period))
    return {name: Quantity(-divide(mwh.units, hours)) for name, mwh in profile.withdrawal.items()}
