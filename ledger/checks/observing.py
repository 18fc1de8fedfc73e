"""Takes from each trading day, as it is settled, the few figures that the checks need."""

from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np

from ledger.checks.row_lengths import contract_minutes, price_minutes, reading_minutes
from ledger.messages.rows import FLAGS, FLOWS, KEY_SEPARATOR
from ledger.rules.arrays import Ints, Mask, sum_products, sums_by
from ledger.rules.calendar import SLOTS
from ledger.rules.interval_range import OUTSIDE
from ledger.rules.money import MILLION
from ledger.settlement.facts.registry import NOBODY
from ledger.settlement.trading.trading_day import TradingDay

Pair = tuple[str, str]  # a contract's seller, and its buyer: a resource or a participant
MOST_PAIRS = 5000  # a day with more has pairs that keep changing, which are not followed one by one
_OFFER_FLOOR, OFFER_CAP = -10_000 * MILLION, 32_000 * MILLION
_WEIGHTS = np.array([pow(3, slot + 40, 2**61 - 1) for slot in range(SLOTS)])


@dataclass(frozen=True)
class Energy:
    """A day's readings, with an item for each resource or meter. Energy is in millionths of a MWh."""

    injection: Ints
    withdrawal: Ints
    reported: Ints  # intervals with a reading
    active: Ints  # those of them that are not zero
    constant: Mask
    fingerprint: Ints  # equal where the readings are


@dataclass(frozen=True)
class Prices:
    """A day's prices, with an item for each resource, in millionths."""

    priced: Ints  # intervals
    mean: Ints
    mean_size: Ints  # whatever the signs
    largest: Ints
    charge: Ints  # the mean of loss and congestion
    misfits: Ints  # intervals whose parts do not fit the region's
    misfit_size: Ints  # the largest
    lack_parts: bool  # some are flagged OK, and none of those has a loss or congestion


@dataclass(frozen=True)
class RegionBalance:
    """Over the intervals that have flows."""

    supply: int  # injection and imports
    demand: int  # withdrawal and exports


@dataclass(frozen=True)
class ObservedDay:
    date: date
    owner: Ints  # by resource: the day's last
    region: Ints
    energy: Energy
    prices: Prices
    sold: Ints  # by contract
    bought: Ints
    reading_minutes: Ints  # how long the rows look, where that is longer than an interval
    price_minutes: Ints
    missing: Mask | None  # by interval and resource, if there is a gap
    scheduled: Mask | None = None  # those of them that have a schedule
    withdrawn_value: int = 0  # Σ price × withdrawal
    regions: dict[str, RegionBalance] = field(default_factory=dict)
    contracts: dict[Pair, int] = field(default_factory=dict)
    contract_minutes: dict[Pair, int] = field(default_factory=dict)
    meters: Energy | None = None  # counted in five-minute slots
    meter_resource: Ints | None = None


def observe(day: TradingDay, tolerance: int) -> ObservedDay:
    rows, zeros = slice(day.step - 1, None, day.step), np.zeros(day.width, np.int64)
    layouts = [layout for _, layout in day.registry.layouts(day.day, day.step)]
    owner, region = layouts[0].owner, layouts[-1].region
    for layout in layouts[1:]:
        owner = np.where(layout.owner == NOBODY, owner, layout.owner)
    missing = None if day.metered[rows].all() or not day.gaps.any() else day.gaps[rows]
    if day.is_empty:
        no_prices = Prices(zeros, zeros, zeros, zeros, zeros, zeros, zeros, lack_parts=False)
        return ObservedDay(
            day.day,
            owner,
            region,
            no_energy(day.width),
            no_prices,
            zeros,
            zeros,
            zeros,
            zeros,
            missing,
        )

    withdrawal = _joined([part.stretch.withdrawal for part in day.parts])
    reported = day.metered[rows] | day.scheduled[rows] if day.allow_gaps else day.metered[rows]
    energy, prices = energy_of(day.mwh[rows], withdrawal, reported), _prices(day, rows, tolerance)
    contracts = [part.stretch.contracts for part in day.parts]
    follows_pairs = len(day.contracts.declared.keys) <= MOST_PAIRS
    meters, meter_resource = _meters(day) if day.readings.meters.grid else (None, None)
    return ObservedDay(
        date=day.day,
        owner=owner,
        region=region,
        energy=energy,
        prices=prices,
        sold=sum((sums_by(each.seller, each.mwh, day.width) for each in contracts), zeros),
        bought=sum((sums_by(each.buyer, each.mwh, day.width) for each in contracts), zeros),
        reading_minutes=reading_minutes(day, energy.active, prices.priced),
        price_minutes=price_minutes(day, energy.active, prices.priced),
        missing=missing,
        scheduled=None if missing is None else day.scheduled[rows] & missing,
        withdrawn_value=sum(
            sum_products(day.prices["price"][rows, : day.width], withdrawal).tolist()
        ),
        regions=_region_balances(day, rows, withdrawal, energy),
        contracts=day.contracts.by_pair() if follows_pairs else {},
        contract_minutes=contract_minutes(day) if follows_pairs else {},
        meters=meters,
        meter_resource=meter_resource,
    )


def no_energy(width: int) -> Energy:
    zeros = np.zeros(width, np.int64)
    return Energy(zeros, zeros, zeros, zeros, zeros > 0, zeros)


def _meters(day: TradingDay) -> tuple[Energy, Ints]:
    """Each meter's energy and resource, by its registration at noon."""
    sums = day.readings.meters
    grid, wiring = sums.grid, sums.wiring_at(SLOTS // 2)
    mwh, present = (
        grid.coarse("mwh")[:, : sums.registered],
        grid.coarse_present[:, : sums.registered],
    )
    in_service = wiring.resource != NOBODY
    if wiring.any_reversed or not in_service.all():
        mwh, present = mwh * (wiring.sign * in_service), present & in_service
    energy = energy_of(mwh, -np.minimum(mwh, 0), present)
    return replace(
        energy, reported=energy.reported * grid.grain, active=energy.active * grid.grain
    ), wiring.resource


def energy_of(mwh: Ints, withdrawal: Ints, reported: Mask) -> Energy:
    withdrawn = withdrawal.sum(axis=0)
    return Energy(
        injection=mwh.sum(axis=0) + withdrawn,
        withdrawal=withdrawn,
        reported=_count(reported),
        active=_count(mwh != 0),
        constant=np.asarray((mwh == mwh[0]).all(axis=0)),
        fingerprint=np.einsum("ij,i->j", mwh, _WEIGHTS[: len(mwh)]),  # free to overflow
    )


def _count(where: Mask) -> Ints:
    counts: Ints = where.view(np.uint8).sum(axis=0, dtype=np.uint16).astype(np.int64)
    return counts


def _joined(tables: list[Ints]) -> Ints:
    return tables[0] if len(tables) == 1 else np.concatenate(tables)


def _prices(day: TradingDay, rows: slice, tolerance: int) -> Prices:
    grid = day.prices
    price, present = grid["price"][rows, : day.width], grid.present[rows, : day.width]
    charges = _joined([part.stretch.loss_and_congestion for part in day.parts])
    ordinary = present
    if not grid.all_are("flag", FLAGS.index("OK")):
        ordinary = ordinary & (grid["flag"][rows, : day.width] == FLAGS.index("OK"))
    if any((part.layout.area != OUTSIDE).any() for part in day.parts):
        outside = [
            np.broadcast_to(p.layout.area == OUTSIDE, p.stretch.mwh.shape) for p in day.parts
        ]
        ordinary = ordinary & np.concatenate(outside)
    size = np.abs(price) if price.min(initial=0) < 0 else price
    priced, total = _count(present), price.sum(axis=0)
    if (largest := size.max(axis=0)).max(
        initial=0
    ) >= -_OFFER_FLOOR:  # one may have been cut off there
        ordinary = ordinary & (price != OFFER_CAP) & (price != _OFFER_FLOOR)
    misfits, misfit_size = _misfits(
        price - charges, ordinary, day.parts[-1].layout.region, tolerance
    )
    intervals, charged = np.maximum(priced, 1), charges.sum(axis=0)
    return Prices(
        priced=priced,
        mean=total // intervals,
        mean_size=(total if size is price else size.sum(axis=0)) // intervals,
        largest=largest,
        charge=charged // intervals,
        misfits=misfits,
        misfit_size=misfit_size,
        lack_parts=bool(
            not charged.any() and (ordinary & (price != 0)).any() and not charges.any()
        ),
    )


def _misfits(marginal: Ints, ordinary: Mask, region: Ints, tolerance: int) -> tuple[Ints, Ints]:
    """Price less loss and congestion is one figure in a region. Where it is not, the median is taken as right."""
    counts, sizes = np.zeros_like(region), np.zeros_like(region)
    _, first_of, place = np.unique(region, return_index=True, return_inverse=True)
    apart = marginal.take(first_of[place], axis=1)
    apart -= marginal
    if (
        2 * max(apart.max(initial=0), -apart.min(initial=0)) <= tolerance
    ):  # the usual case, and quick to tell
        return counts, sizes
    for number in np.unique(region[region != NOBODY]):
        columns = np.flatnonzero(region == number)
        figures, counted = marginal.take(columns, axis=1), ordinary.take(columns, axis=1)
        if not counted.all():
            first = figures[np.arange(len(figures)), counted.argmax(axis=1)]
            figures = np.where(counted, figures, first[:, None])
        if not (uneven := figures.max(axis=1) - figures.min(axis=1) > tolerance).any():
            continue
        figures, counted = figures[uneven], counted[uneven]
        ranked = np.sort(np.where(counted, figures, np.iinfo(np.int64).max), axis=1)
        median = ranked[np.arange(len(ranked)), (counted.sum(axis=1) - 1) // 2]
        distance = np.abs(figures - median[:, None]) * counted
        counts[columns], sizes[columns] = _count(distance > tolerance), distance.max(axis=0)
    return counts, sizes


def _region_balances(
    day: TradingDay, rows: slice, withdrawal: Ints, energy: Energy
) -> dict[str, RegionBalance]:
    flows, region = day.grid(FLOWS), day.parts[-1].layout.region
    links = [key.split(KEY_SEPARATOR) for key in flows.keys]
    present, balances = flows.present[rows], {}
    # A link may be reported one way round in one interval, and the other way in the next.
    known = np.ones(len(present), bool)
    for ends in {frozenset(link) for link in links}:
        if (reported := present[:, [frozenset(link) == ends for link in links]].any(axis=1)).any():
            known &= reported
    if not present[known].any():
        return {}
    injected, withdrawn, mwh = energy.injection, energy.withdrawal, flows["mwh"][rows][known]
    if not known.all():
        withdrawn = withdrawal[known].sum(axis=0)
        injected = day.mwh[rows][known].sum(axis=0) + withdrawn
    for number, name in enumerate(day.registry.regions):
        inward = np.array([(end == name) - (start == name) for start, end in links])
        if inward.any():
            arriving, inside = mwh * inward, region == number
            balances[name] = RegionBalance(
                supply=int(injected[inside].sum()) + int(np.maximum(arriving, 0).sum()),
                demand=int(withdrawn[inside].sum()) + int(np.maximum(-arriving, 0).sum()),
            )
    return balances
