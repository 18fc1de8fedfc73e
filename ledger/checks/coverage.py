"""Which resources and meters have reported on which day. It needs no run of the period."""

from dataclasses import dataclass
from datetime import date

import numpy as np
from msgspec import Struct

from ledger.checks.figures.day import EnergyBalance
from ledger.checks.figures.period import make_day_totals
from ledger.checks.figures.tables import exact_sum
from ledger.domain.review import DayTotals
from ledger.rules.arrays import Ints, sum_products
from ledger.rules.calendar import trading_dates
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import NOBODY
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.trading_day import TradingDay


class Reported(Struct, frozen=True):
    """The coverage of one resource or meter. Each list has an item for each trading date.

    Attributes:
        reported: The number of five-minute slots that have a reading.
        expected: The number of five-minute slots in which it was in service.
    """

    name: str
    resource: str
    reported: list[int]
    expected: list[int]


class MeterCoverage(Struct, frozen=True):
    """A period's coverage. In the totals of `days`, a schedule stands in for a missing reading."""

    dates: list[date]
    days: list[DayTotals]
    resources: list[Reported]
    meters: list[Reported]


@dataclass(frozen=True)
class _SlotCounts:
    """One day's reported and expected slots, with an item for each resource or each meter."""

    reported: Ints
    expected: Ints


def measure_coverage(facts: Facts, period: str) -> MeterCoverage:
    """Count the period's readings. Raises Held if its settings or its members' facts conflict."""
    market = Market(facts)
    days = market.map_days(period, True, _measure_day)
    totals, resource_counts, meter_counts = zip(*days, strict=True)
    registry = market.registry
    resource_of_meter = {
        meter: registrations[-1].resource
        for meter, registrations in registry.meters.registration_periods.items()
    }
    return MeterCoverage(
        dates=trading_dates(period),
        days=list(totals),
        resources=_list_by_name({name: name for name in registry.resources}, resource_counts),
        meters=_list_by_name(resource_of_meter, meter_counts),
    )


def _measure_day(day: TradingDay) -> tuple[DayTotals, _SlotCounts, _SlotCounts]:
    """Return a day's totals, its resources' slot counts and its meters' slot counts."""
    return _sum_day(day), _count_resource_slots(day), _count_meter_slots(day)


def _sum_day(day: TradingDay) -> DayTotals:
    withdrawal = -np.minimum(day.mwh, 0)
    withdrawn = exact_sum(withdrawal.sum(axis=0))
    injected = exact_sum(day.mwh.sum(axis=0)) + withdrawn
    value = 0
    if withdrawn:
        value = exact_sum(sum_products(day.prices["price"][:, : day.width], withdrawal))
    return make_day_totals(day.day, EnergyBalance(injected, withdrawn), value)


def _count_resource_slots(day: TradingDay) -> _SlotCounts:
    reported = day.metered.sum(axis=0) * day.step
    missing = day.gaps.sum(axis=0) * day.step
    return _SlotCounts(reported, expected=reported + missing)


def _count_meter_slots(day: TradingDay) -> _SlotCounts:
    meters = day.readings.meters
    expected = np.zeros(meters.registered, np.int64)
    for slots, assignment in day.registry.meters.assignments(day.day):
        expected[assignment.resource != NOBODY] += len(slots)
    rows = meters.grid.coarse_present[:, : meters.registered].sum(axis=0)
    return _SlotCounts(reported=rows * meters.grid.grain, expected=expected)


def _list_by_name(resource_of: dict[str, str], days: tuple[_SlotCounts, ...]) -> list[Reported]:
    """Rearrange daily counts by name, leaving out names that never reported and were never due.

    `resource_of` has the names in the order of the counts, each with the resource it belongs to.
    """
    reported = np.array([day.reported for day in days]).T.tolist()
    expected = np.array([day.expected for day in days]).T.tolist()
    return [
        Reported(name, resource, reported[column], expected[column])
        for column, (name, resource) in enumerate(resource_of.items())
        if any(reported[column]) or any(expected[column])
    ]
