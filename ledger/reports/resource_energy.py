"""Measures each resource's metered, estimated and contracted energy in a run, for the bills."""

from collections import defaultdict

import numpy as np

from ledger.domain.billing_period import Run
from ledger.errors import Held
from ledger.reports.bill import ResourceEnergy
from ledger.rules.arrays import BigInts, sums_by
from ledger.rules.estimation import EnergySource
from ledger.rules.money import Quantity
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registration_periods import NOBODY
from ledger.settlement.facts.registry import OwnershipLayout
from ledger.settlement.trading.energy_sources import DaySources
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.trading_day import TradingDay
from ledger.store.log import Log

# A table of totals has a column for each resource, in millionths of a MWh. Each kind of estimate
# has the row that is its `EnergySource`, and the row MISSING counts intervals. These rows follow.
_SETTLED_ROW = len(EnergySource)
_CONTRACTED_ROW = _SETTLED_ROW + 1
_ROW_COUNT = _CONTRACTED_ROW + 1
_ESTIMATES = [
    source for source in EnergySource if source not in (EnergySource.ACTUAL, EnergySource.MISSING)
]


def measure_resources(log: Log, run: Run) -> list[ResourceEnergy]:
    """Return the energy of each resource and owner, from the interval data that a run used.

    The result is empty if the current rules cannot read the data of an earlier release's run.
    """
    market = Market(Facts.of_run(log, run))
    try:
        days = market.map_days(run.period, run.allow_gaps, _add_up_day)
    except Held:
        return []
    registry = market.registry
    # Owners rarely change, so the tables are first added up for each distinct list of owners.
    by_owners: dict[tuple[int, ...], BigInts] = defaultdict(_no_totals)
    for day in days:
        for layout, table in day:
            owners = tuple(layout.owner.tolist())
            by_owners[owners] = by_owners[owners] + table.astype(object)
    totals: dict[tuple[str, str], BigInts] = defaultdict(_no_totals)
    for owners, table in by_owners.items():
        for resource, owner, figures in zip(registry.resources, owners, table.T, strict=True):
            if owner != NOBODY and figures.any():
                key = (registry.owners[owner], resource)
                totals[key] = totals[key] + figures
    return [
        _read_totals(owner, resource, totals[owner, resource]) for owner, resource in sorted(totals)
    ]


def _no_totals() -> BigInts:
    """Return a zero that can be added to an array of any shape."""
    return np.zeros((), object)


def _add_up_day(day: TradingDay) -> list[tuple[OwnershipLayout, BigInts]]:
    """Return a table of totals for each range of a day's intervals in which no owner changes."""
    sources = day.sources
    return [
        (layout, _add_up_intervals(day, sources, slots, layout))
        for slots, layout in day.registry.layouts(day.day, day.step)
    ]


def _add_up_intervals(
    day: TradingDay, sources: DaySources, slots: range, layout: OwnershipLayout
) -> BigInts:
    """Return the table of totals for the intervals of a day that end in `slots`."""
    rows = slice(slots.start, slots.stop, slots.step)
    table = np.zeros((_ROW_COUNT, day.width), np.int64)
    table[EnergySource.MISSING] = sources.is_missing[rows].sum(axis=0)
    if day.is_empty:
        return table
    table[_SETTLED_ROW] = day.mwh[rows].sum(axis=0)
    contracts = day.contracts.between_resources(slots, layout)
    table[_CONTRACTED_ROW] += sums_by(contracts.seller, contracts.mwh, day.width)
    table[_CONTRACTED_ROW] -= sums_by(contracts.buyer, contracts.mwh, day.width)
    # An estimate is for five minutes, even where an interval is an hour.
    first_slot = slots[0] - slots.step + 1
    for source, (estimated, mwh) in sources.estimates.items():
        in_range = (estimated.slot >= first_slot) & (estimated.slot <= slots[-1])
        table[source] = sums_by(estimated.resource[in_range], mwh[in_range], day.width)
    return table


def _read_totals(participant: str, resource: str, figures: BigInts) -> ResourceEnergy:
    """Convert one column of a table of totals."""
    estimates = {
        source.label: Quantity(figures[source]) for source in _ESTIMATES if figures[source]
    }
    estimated = Quantity.total(estimates.values())
    settled = Quantity(figures[_SETTLED_ROW])
    contracted = Quantity(figures[_CONTRACTED_ROW])
    return ResourceEnergy(
        participant=participant,
        resource=resource,
        metered_mwh=settled - estimated,
        estimated_mwh=estimated,
        settled_mwh=settled,
        contracted_mwh=contracted,
        spot_mwh=settled - contracted,
        estimates=estimates,
        missing_intervals=figures[EnergySource.MISSING],
    )
