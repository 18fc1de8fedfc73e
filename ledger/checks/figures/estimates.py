"""One trading date's estimated energy by meter, and the comparison of main and backup meters."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ledger.rules.arrays import Ints, sum_products_by, sums_by
from ledger.rules.calendar import SLOTS, SLOTS_PER_HOUR
from ledger.rules.estimation import ESTIMATION_METHODS, EnergySource
from ledger.settlement.facts.registration_periods import NOBODY
from ledger.settlement.trading.meter_history import ActualEnergy
from ledger.settlement.trading.trading_day import TradingDay


class MeterEstimate(NamedTuple):
    """What one method estimated for one meter on one day.

    Attributes:
        meter: None for a resource that has no meters.
        mwh: The absolute energy, in millionths of a MWh.
        value: The sum of that energy times the absolute price, with 12 decimals.
    """

    resource: str
    meter: str | None
    method: EnergySource
    mwh: int
    value: int


class BackupComparison(NamedTuple):
    """A main meter against its backup on one day, in the slots where both have actual data.

    Attributes:
        resource: The column of the main meter's resource.
        mwh: The larger of the two meters' absolute energy, in millionths of a MWh.
        difference: The sum of the absolute differences between their hourly totals.
    """

    resource: int
    meter: str
    backup: str
    mwh: int
    difference: int


def measure_estimates(day: TradingDay) -> Iterator[MeterEstimate]:
    """Total the run's estimates on a day, for each meter and method."""
    estimates = day.estimates
    if not estimates:
        return
    meter_ids = [*day.registry.meters.column, None]
    for method in ESTIMATION_METHODS:
        is_chosen = estimates.source == method
        slot, resource, meter = estimates.missing.take(is_chosen)
        mwh = np.abs(estimates.mwh[is_chosen])
        last_slot = slot // day.step * day.step + day.step - 1
        price = np.abs(day.prices["price"][last_slot, resource])
        # The remainder turns NOBODY (-1) into the index of the None that ends `meter_ids`.
        pair_number = resource * len(meter_ids) + meter % len(meter_ids)
        pairs, group = np.unique(pair_number, return_inverse=True)
        energy = sums_by(group, mwh, len(pairs)).tolist()
        value = sum_products_by(group, price, mwh, len(pairs))
        for index, pair in enumerate(pairs.tolist()):
            resource_column, meter_column = divmod(pair, len(meter_ids))
            resource_id = day.registry.resources[resource_column]
            meter_id = meter_ids[meter_column]
            yield MeterEstimate(resource_id, meter_id, method, energy[index], value[index])


def compare_backups(day: TradingDay) -> Iterator[BackupComparison]:
    """Compare each main meter in service with its backup, while their registrations stay the same.

    Totals are compared by the hour, because the two meters' rows may have different lengths.
    """
    meters = day.readings.meters
    for slots, assignment in meters.assignments.ranges:
        mains = assignment.meters[assignment.backup[assignment.meters] != NOBODY]
        if not len(mains):
            continue
        backups = assignment.backup[mains]
        actual = ActualEnergy(meters.grid)
        slot = np.array(slots)[:, None]
        both_have_data = actual.is_present(slot, mains) & actual.is_present(slot, backups)
        main_mwh = np.where(both_have_data, actual.mwh(slot, mains), 0) * assignment.sign[mains]
        backup_mwh = np.where(both_have_data, actual.mwh(slot, backups), 0)
        backup_mwh *= assignment.sign[backups]
        energy = np.maximum(np.abs(main_mwh).sum(axis=0), np.abs(backup_mwh).sum(axis=0))
        difference = np.abs(_sum_by_hour(main_mwh - backup_mwh, slots)).sum(axis=0)
        for index in np.flatnonzero(energy).tolist():
            yield BackupComparison(
                resource=int(assignment.resource[mains[index]]),
                meter=meters.grid.keys[mains[index]],
                backup=meters.grid.keys[backups[index]],
                mwh=int(energy[index]),
                difference=int(difference[index]),
            )


def _sum_by_hour(by_slot: Ints, slots: range) -> Ints:
    """Add up a table that has a row for each of these slots into a row for each hour of the day."""
    whole_day = np.zeros((SLOTS, by_slot.shape[1]), np.int64)
    whole_day[slots.start : slots.stop] = by_slot
    by_hour: Ints = whole_day.reshape(-1, SLOTS_PER_HOUR, by_slot.shape[1]).sum(axis=1)
    return by_hour
