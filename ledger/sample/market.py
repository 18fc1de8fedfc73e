"""Participants, resources and seeded interval data for a market of any size."""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np

from ledger.messages.facts import Fact, ParticipantRegistered, ResourceRegistered
from ledger.messages.rows import CONTRACTS, FLOWS, KEY_SEPARATOR, PRICES, READINGS, RowKind, Rows
from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOTS, Interval
from ledger.rules.money import MILLION

REGIONS = ("LUZON", "VISAYAS", "MINDANAO")
SUPPLIER = "DWS-01"
# Demand at each hour of the day, in percent of the peak.
_DEMAND_PERCENT = (
    70, 66, 63, 61, 62, 66, 71, 78, 86, 92, 96, 97,
    95, 98, 100, 99, 95, 92, 95, 96, 93, 88, 81, 75,
)  # fmt: skip
_SLOTS_PER_HOUR = 12
_REGION_CYCLE = (0, 1, 2, 0, 1, 0)  # Luzon has half of the resources, and the Visayas a third
_VISAYAS = REGIONS.index("VISAYAS")
_PEAKING_DEMAND_PERCENT = 90  # above this, the peaking plants run
_CONGESTED_DEMAND_PERCENT = 96  # above this, the Visayas are congested
_GENERATION_PERCENT = 102  # of the load; the rest is lost in transmission
_CORRECTED_PERCENT = 102  # of the reading that a correction replaces
_BASIS_POINTS = 10**4
_INDIRECT_EVERY = 3  # utilities


class Size(NamedTuple):
    resources: int
    participants: int
    contracts: int  # pairs of seller and buyer, each with a row in every interval


NATIONAL = Size(1200, 300, 337)  # 3 million contract rows in a month of 31 days


class SyntheticMarket:
    """A market in which plants and loads alternate. The same size always gives the same data.

    Loads pay for losses, and the Visayas are congested at the peak. Tables have a row for each
    interval and a column for each resource, and energy is in millionths of a MWh.
    """

    def __init__(self, size: Size) -> None:
        """Make up the resources with their owners, regions, sizes, losses and contract partners."""
        random = np.random.default_rng(list(size))
        index = np.arange(size.resources)
        pair = index // 2  # each plant is followed by a load
        self.is_plant = index % 2 == 0
        self.region = np.array(_REGION_CYCLE)[pair % len(_REGION_CYCLE)]
        self.resources = []
        self.owners = []
        for is_plant, number in zip(self.is_plant.tolist(), pair.tolist(), strict=True):
            resource_prefix, owner_prefix = ("PLANT", "GEN") if is_plant else ("LOAD", "DU")
            self.resources.append(f"{resource_prefix}-{number + 1:02}")
            self.owners.append(f"{owner_prefix}-{number % (size.participants // 2) + 1:02}")
        self._peak_energy = random.integers(MILLION // 2, 5 * MILLION, size.resources)
        plant_loss, load_loss = random.integers((-300, 200), (100, 700), (size.resources, 2)).T
        self._loss_basis_points = np.where(self.is_plant, plant_loss, load_loss)
        self._sellers = 2 * random.permutation(size.resources // 2)[: size.contracts]
        self._buyers = 2 * random.permutation(size.resources // 2)[: size.contracts] + 1

    def registrations(self) -> Iterator[Fact]:
        """Register all participants and resources. Every third utility is an indirect member."""
        yield ParticipantRegistered(participant=SUPPLIER, role="dws", name="Wholesale Supplier 1")
        for owner in dict.fromkeys(self.owners):
            prefix, _, digits = owner.partition("-")
            number = int(digits)
            if prefix == "GEN":
                name = f"Generator {number}"
                yield ParticipantRegistered(participant=owner, role="generator", name=name)
            else:
                member = SUPPLIER if number % _INDIRECT_EVERY == 0 else None
                yield ParticipantRegistered(
                    participant=owner, role="du", name=f"Utility {number}", direct_member=member
                )
        for resource, owner, region in zip(
            self.resources, self.owners, self.region.tolist(), strict=True
        ):
            yield ResourceRegistered(resource=resource, participant=owner, region=REGIONS[region])

    def day(self, day: date, step: int = 1) -> list[Rows]:
        """Return a day's readings, prices, contracts and flows, in rows of `step` × 5 minutes."""
        random = np.random.default_rng([day.toordinal(), len(self.resources)])
        slots = np.arange(step - 1, SLOTS, step)
        intervals = Interval.at(day, 0) + slots
        demand = np.array(_DEMAND_PERCENT)[slots // _SLOTS_PER_HOUR, None]
        energy, flows = self._energy_and_flows(demand, step, random)
        prices = self._prices(day, demand, random)
        pairs = [
            self.resources[seller] + KEY_SEPARATOR + self.resources[buyer]
            for seller, buyer in zip(self._sellers, self._buyers, strict=True)
        ]
        # A contract covers 60 % of the smaller side's energy, in whole kWh.
        smaller_side = np.minimum(energy[:, self._sellers], energy[:, self._buyers])
        contracted = smaller_side * 6 // 10_000 * 1000
        links = [f"{region}{KEY_SEPARATOR}VISAYAS" for region in ("LUZON", "MINDANAO")]
        readings = np.where(self.is_plant, energy, -energy)
        return [
            rows_from_tables(READINGS, self.resources, intervals, mwh=readings),
            rows_from_tables(PRICES, self.resources, intervals, **prices),
            rows_from_tables(CONTRACTS, pairs, intervals, mwh=contracted),
            rows_from_tables(FLOWS, links, intervals, mwh=flows),
        ]

    def _energy_and_flows(
        self, demand: Ints, step: int, random: np.random.Generator
    ) -> tuple[Ints, Ints]:
        """Return each resource's unsigned energy, and the Visayas' imports from its two neighbours.

        `demand` is each interval's demand in percent of the peak. Each region's plants are scaled
        to cover its load, its losses and its exports.
        """
        noise = random.integers(9000, 11000, (len(demand), len(self.resources)))
        energy = step * self._peak_energy * demand // 100 * noise // _BASIS_POINTS
        peaking_plants = slice(14, None, 20)
        energy[:, peaking_plants] = np.where(
            demand > _PEAKING_DEMAND_PERCENT, energy[:, peaking_plants], 0
        )
        load = np.where(self.is_plant, 0, energy)
        visayas_load = load[:, self.region == _VISAYAS].sum(axis=1)
        from_luzon = visayas_load // 10
        from_mindanao = visayas_load // 20
        exports = (from_luzon, -from_luzon - from_mindanao, from_mindanao)
        for region, export in enumerate(exports):
            plants = self.is_plant & (self.region == region)
            regional_load = load[:, self.region == region].sum(axis=1)
            needed = regional_load * _GENERATION_PERCENT // 100 + export
            scale = needed * 10**5 // energy[:, plants].sum(axis=1)  # with 5 decimals
            energy[:, plants] = energy[:, plants] * scale[:, None] // 10**5
        return energy, np.stack([from_luzon, from_mindanao], axis=1)

    def _prices(self, day: date, demand: Ints, random: np.random.Generator) -> dict[str, Ints]:
        """Return tables of `price`, `loss` and `congestion`. Prices peak in May and with demand."""
        season = 14 - abs(day.month - 5) - day.month % 3
        marginal = demand**2 * season * random.integers(400, 600, (len(demand), 1))
        loss = marginal * self._loss_basis_points // _BASIS_POINTS
        is_congested = (demand > _CONGESTED_DEMAND_PERCENT) & (self.region == _VISAYAS)
        congestion = np.where(is_congested, random.integers(10**6, 5 * 10**6, loss.shape), 0)
        prices = {"price": marginal + loss + congestion, "loss": loss, "congestion": congestion}
        # These have four decimals, as the operator publishes them, and rows hold millionths.
        return {name: 100 * values for name, values in prices.items()}


def rows_from_tables(kind: RowKind, keys: list[str], intervals: Ints, **given: Ints) -> Rows:
    """Build rows from tables that have a row for each interval and a column for each key.

    A field that is not given gets its default.
    """
    count = len(keys) * len(intervals)
    values = {}
    for name in kind.values:
        if name in given:
            values[name] = given[name].reshape(-1)
        else:
            values[name] = np.full(count, kind.figures.get(name) or 0)
    key = np.tile(np.arange(len(keys)), len(intervals))
    return Rows(kind, keys, key, np.repeat(intervals, len(keys)), values)


def simulate_corrections(readings: Rows, every: int) -> Rows:
    """Make up corrected readings: take one row in each `every` rows, and raise it by 2 %."""
    corrected = readings.take(np.arange(1, len(readings), every))
    corrected.values["mwh"] = corrected.values["mwh"] * _CORRECTED_PERCENT // 100
    return corrected
