"""The few figures that the checks keep from each trading date, taken while it is settled."""

from dataclasses import dataclass, field, replace
from datetime import date
from fractions import Fraction

import numpy as np

from ledger.checks.figures.energy import (
    DayEnergy,
    DayMeters,
    interval_rows,
    last_assigned,
    measure_meters,
    measure_resources,
    withdrawal_by_interval,
)
from ledger.checks.figures.estimates import (
    BackupComparison,
    MeterEstimate,
    compare_backups,
    measure_estimates,
)
from ledger.checks.figures.prices import DayPrices, measure_prices
from ledger.checks.figures.row_lengths import (
    detect_contract_minutes,
    detect_price_minutes,
    detect_reading_minutes,
)
from ledger.messages.rows import FLOWS, KEY_SEPARATOR
from ledger.rules.arrays import Ints, Mask, sum_products, sums_by
from ledger.settlement.trading.trading_day import TradingDay

# A contract's seller, and its buyer, which is a resource or a participant.
ContractPair = tuple[str, str]
# On a day with more contracts than this, the pairs keep changing, and are not followed one by one.
_MAX_FOLLOWED_CONTRACTS = 5000


@dataclass(frozen=True)
class EnergyBalance:
    """The energy that entered an area and the energy that left it, in millionths of a MWh."""

    supply: int
    demand: int

    @property
    def losses(self) -> int:
        return self.supply - self.demand

    @property
    def loss_percent(self) -> Fraction | None:
        """The losses as a percentage of the demand, or None if there is no demand."""
        return Fraction(100 * self.losses, self.demand) if self.demand else None


@dataclass(frozen=True)
class DayFigures:
    """One trading date in brief. Arrays are by resource, and energy is in millionths of a MWh.

    Attributes:
        owner: The number of the resource's last owner on that day.
        sold: The energy that the resource sold by contract.
        reading_minutes: How long the resource's readings seem to be, or zero if they seem right.
        missing: By interval and resource, where a reading is missing. None if none is.
        scheduled: Those of the missing readings for which there is a schedule.
        withdrawn_value: The sum of price times withdrawal, over all resources and intervals.
        regions: The balance of each region, over the intervals that have flows.
        contracts: The energy of each contract. It is empty if there are too many to follow.
    """

    date: date
    owner: Ints
    region: Ints
    energy: DayEnergy
    prices: DayPrices
    sold: Ints
    bought: Ints
    reading_minutes: Ints
    price_minutes: Ints
    missing: Mask | None
    scheduled: Mask | None = None
    withdrawn_value: int = 0
    regions: dict[str, EnergyBalance] = field(default_factory=dict)
    contracts: dict[ContractPair, int] = field(default_factory=dict)
    contract_minutes: dict[ContractPair, int] = field(default_factory=dict)
    meters: DayMeters | None = None
    estimates: list[MeterEstimate] = field(default_factory=list)
    backups: list[BackupComparison] = field(default_factory=list)


def measure_day(day: TradingDay, price_tolerance: int) -> DayFigures:
    """Reduce a trading date's intervals to the figures that the checks read."""
    figures = _measure_without_rows(day)
    if day.is_empty:
        return figures
    rows = interval_rows(day)
    withdrawal = withdrawal_by_interval(day)
    energy = measure_resources(day, withdrawal)
    prices = measure_prices(day, price_tolerance)
    contracts = [part.intervals.contracts for part in day.parts]
    follows_pairs = len(day.contracts.declared.keys) <= _MAX_FOLLOWED_CONTRACTS
    value_by_resource = sum_products(day.prices["price"][rows, : day.width], withdrawal)
    return replace(
        figures,
        energy=energy,
        prices=prices,
        sold=np.sum([sums_by(part.seller, part.mwh, day.width) for part in contracts], axis=0),
        bought=np.sum([sums_by(part.buyer, part.mwh, day.width) for part in contracts], axis=0),
        reading_minutes=detect_reading_minutes(day, energy.active, prices.priced),
        price_minutes=detect_price_minutes(day, energy.active, prices.priced),
        scheduled=None if figures.missing is None else day.scheduled[rows] & figures.missing,
        withdrawn_value=sum(value_by_resource.tolist()),
        regions=_balance_regions(day, withdrawal, energy),
        contracts=day.contracts.by_pair() if follows_pairs else {},
        contract_minutes=detect_contract_minutes(day) if follows_pairs else {},
        meters=measure_meters(day),
        estimates=list(measure_estimates(day)),
        backups=list(compare_backups(day)),
    )


def _measure_without_rows(day: TradingDay) -> DayFigures:
    """Return a day's owners, regions and gaps, with zero for all energy and prices."""
    rows = interval_rows(day)
    layouts = [layout for _, layout in day.registry.layouts(day.day, day.step)]
    has_gaps = not day.metered[rows].all() and day.gaps.any()
    zeros = np.zeros(day.width, np.int64)
    return DayFigures(
        date=day.day,
        owner=last_assigned([layout.owner for layout in layouts]),
        region=layouts[-1].region,
        energy=DayEnergy.empty(day.width),
        prices=DayPrices.empty(day.width),
        sold=zeros,
        bought=zeros,
        reading_minutes=zeros,
        price_minutes=zeros,
        missing=day.gaps[rows] if has_gaps else None,
    )


def _balance_regions(
    day: TradingDay, withdrawal: Ints, energy: DayEnergy
) -> dict[str, EnergyBalance]:
    """Balance each linked region, with its imports and exports, over the intervals with flows."""
    rows = interval_rows(day)
    flows = day.grid(FLOWS)
    links = [key.split(KEY_SEPARATOR) for key in flows.keys]
    complete = _find_intervals_with_all_flows(links, flows.present[rows])
    if not flows.present[rows][complete].any():
        return {}
    injected = energy.injection
    withdrawn = energy.withdrawal
    if not complete.all():
        withdrawn = withdrawal[complete].sum(axis=0)
        injected = day.mwh[rows][complete].sum(axis=0) + withdrawn
    flow_mwh = flows["mwh"][rows][complete]
    region_of_resource = day.parts[-1].layout.region

    balances = {}
    for number, region in enumerate(day.registry.regions):
        # 1 for a link into the region, -1 for a link out of it, and 0 for any other.
        direction = np.array([int(end == region) - int(start == region) for start, end in links])
        if not direction.any():
            continue
        inflow = flow_mwh * direction
        inside = region_of_resource == number
        balances[region] = EnergyBalance(
            supply=int(injected[inside].sum()) + int(np.maximum(inflow, 0).sum()),
            demand=int(withdrawn[inside].sum()) + int(np.maximum(-inflow, 0).sum()),
        )
    return balances


def _find_intervals_with_all_flows(links: list[list[str]], present: Mask) -> Mask:
    """Mark the intervals that have a flow for every pair of regions that has any on the day.

    `present` is by interval and link. A link may be reported in either direction.
    """
    complete = np.ones(len(present), bool)
    for ends in {frozenset(link) for link in links}:
        either_direction = [frozenset(link) == ends for link in links]
        reported = present[:, either_direction].any(axis=1)
        if reported.any():
            complete &= reported
    return complete
