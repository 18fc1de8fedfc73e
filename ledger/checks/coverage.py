"""Which resources and meters have reported on which day. It needs no run of the period."""

from dataclasses import dataclass
from datetime import date

import numpy as np
from msgspec import Struct

from ledger.checks.figures.day import EnergyBalance
from ledger.checks.figures.period import make_day_totals
from ledger.checks.figures.tables import exact_sum
from ledger.domain.review import DayTotals
from ledger.rules.arrays import Ints, sum_products, sums_by
from ledger.rules.calendar import SLOTS, trading_dates
from ledger.rules.estimation import ESTIMATION_METHODS, EnergySource
from ledger.rules.money import Quantity
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import NOBODY
from ledger.settlement.trading.energy_sources import EstimatedSlots
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.trading_day import TradingDay


class Reported(Struct, frozen=True):
    """The coverage of one resource or meter. Each list has an item for each trading date.

    Attributes:
        reported: The number of five-minute slots that have a reading.
        expected: The number of five-minute slots in which it was in service.
        unfilled: The number of those slots in which some energy has neither data nor an estimate.
        estimated: For each source of estimates, the number of slots that have one. A sender's
            estimates also count as reported, and a run's estimates do not.
        estimated_mwh: For each source of estimates, the period's absolute energy.
    """

    name: str
    resource: str
    reported: list[int]
    expected: list[int]
    unfilled: list[int]
    estimated: dict[str, list[int]]
    estimated_mwh: dict[str, Quantity]


class MeterCoverage(Struct, frozen=True):
    """A period's coverage. In the totals of `days`, a schedule stands in for a missing reading."""

    dates: list[date]
    days: list[DayTotals]
    resources: list[Reported]
    meters: list[Reported]


@dataclass(frozen=True)
class _SlotCounts:
    """One day's slots, in arrays with an item for each resource or each meter.

    Attributes:
        estimated: For each source of estimates, a row of slots and a row of millionths of a MWh.
    """

    reported: Ints
    expected: Ints
    unfilled: Ints
    estimated: dict[EnergySource, Ints]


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
    estimates = day.sources.estimates
    if not day.is_estimating:
        # Without estimation, an interval that has only a schedule is a gap.
        estimates.pop(EnergySource.SCHEDULE, None)
    return _sum_day(day), _count_resource_slots(day, estimates), _count_meter_slots(day, estimates)


def _sum_day(day: TradingDay) -> DayTotals:
    """Total a day's injection and withdrawal, and value the withdrawal at its nodal prices."""
    withdrawal = -np.minimum(day.mwh, 0)
    withdrawn = exact_sum(withdrawal.sum(axis=0))
    injected = exact_sum(day.mwh.sum(axis=0)) + withdrawn
    value = 0
    if withdrawn:
        value = exact_sum(sum_products(day.prices["price"][:, : day.width], withdrawal))
    return make_day_totals(day.day, EnergyBalance(injected, withdrawn), value)


def _count_resource_slots(
    day: TradingDay, estimates: dict[EnergySource, EstimatedSlots]
) -> _SlotCounts:
    """Count each resource's slots. A slot counts once, even if several meters are estimated."""
    reported = day.metered.sum(axis=0) * day.step
    unreported = day.unmetered.sum(axis=0) * day.step
    estimated = {}
    for source, (slots, mwh) in estimates.items():
        has_estimate = np.zeros((SLOTS, day.width), bool)
        has_estimate[slots.slot, slots.resource] = True
        energy = sums_by(slots.resource, np.abs(mwh), day.width)
        estimated[source] = np.array([has_estimate.sum(axis=0), energy])
    return _SlotCounts(reported, reported + unreported, day.gaps.sum(axis=0) * day.step, estimated)


def _count_meter_slots(
    day: TradingDay, estimates: dict[EnergySource, EstimatedSlots]
) -> _SlotCounts:
    """Count each meter's slots. A sender's estimates count even if the run does not use them."""
    meters = day.readings.meters
    expected = np.zeros(meters.registered, np.int64)
    for slot_range, assignment in meters.assignments.ranges:
        expected[assignment.resource != NOBODY] += len(slot_range)
    rows = meters.grid.coarse_present[:, : meters.registered].sum(axis=0)
    if day.readings.any_estimated:
        from_senders = EstimatedSlots(*meters.list_sender_estimates())
        estimates = estimates | {EnergySource.SENDER_ESTIMATE: from_senders}
    estimated = {}
    for source, (slots, mwh) in estimates.items():
        has_meter = slots.meter != NOBODY
        meter = slots.meter[has_meter]
        energy = sums_by(meter, np.abs(mwh[has_meter]), meters.registered)
        estimated[source] = np.array([np.bincount(meter, minlength=meters.registered), energy])
    reported = rows * meters.grid.grain
    filled = sum(estimated[method][0] for method in ESTIMATION_METHODS if method in estimated)
    return _SlotCounts(reported, expected, np.maximum(expected - reported - filled, 0), estimated)


def _list_by_name(resource_of: dict[str, str], days: tuple[_SlotCounts, ...]) -> list[Reported]:
    """Rearrange daily counts by name, leaving out names that never reported and were never due.

    `resource_of` has the names in the order of the counts, each with the resource it belongs to.
    """
    reported = np.array([day.reported for day in days]).T.tolist()
    expected = np.array([day.expected for day in days]).T.tolist()
    unfilled = np.array([day.unfilled for day in days]).T.tolist()
    rows = [
        Reported(name, resource, reported[column], expected[column], unfilled[column], {}, {})
        for column, (name, resource) in enumerate(resource_of.items())
    ]
    none = np.zeros((2, len(rows)), np.int64)
    for source in sorted({source for day in days for source in day.estimated}):
        slots, energy = np.stack([day.estimated.get(source, none) for day in days], axis=1)
        for column in np.flatnonzero(slots.any(axis=0)).tolist():
            rows[column].estimated[source.label] = slots[:, column].tolist()
            rows[column].estimated_mwh[source.label] = Quantity(exact_sum(energy[:, column]))
    return [row for row in rows if any(row.reported) or any(row.expected)]
