"""Participants, resources and seeded interval data for a market of any size."""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np

from ledger.messages.facts import Fact, ParticipantRegistered, ResourceRegistered
from ledger.messages.rows import CONTRACTS, FLOWS, KEY_SEPARATOR, PRICES, READINGS, RowKind, Rows
from ledger.rules.arrays import MISSING, Ints
from ledger.rules.calendar import SLOTS, Interval
from ledger.rules.money import MILLION

REGIONS = ("LUZON", "VISAYAS", "MINDANAO")
SUPPLIER = "DWS-01"
# Demand at each hour of the day, in percent of the peak.
_DEMAND = (
    70,
    66,
    63,
    61,
    62,
    66,
    71,
    78,
    86,
    92,
    96,
    97,
    95,
    98,
    100,
    99,
    95,
    92,
    95,
    96,
    93,
    88,
    81,
    75,
)


class Size(NamedTuple):
    resources: int
    participants: int
    contracts: int  # pairs of seller and buyer, each with a row in every interval


NATIONAL = Size(1200, 300, 337)  # 3 million contract rows in a month of 31 days


class SyntheticMarket:
    """Every other resource is a plant. Loads pay for losses, and the Visayas are congested at the peak."""

    def __init__(self, size: Size) -> None:
        random, number = np.random.default_rng(list(size)), np.arange(size.resources)
        self.is_plant = number % 2 == 0
        self.region = np.array([0, 1, 2, 0, 1, 0])[number // 2 % 6]
        self.resources = [
            f"{'LOAD' if n % 2 else 'PLANT'}-{n // 2 + 1:02}" for n in number.tolist()
        ]
        self.owners = [
            f"{'DU' if n % 2 else 'GEN'}-{n // 2 % (size.participants // 2) + 1:02}"
            for n in number.tolist()
        ]
        self._peak = random.integers(
            MILLION // 2, 5 * MILLION, size.resources
        )  # MWh in five minutes
        self._loss = np.where(
            self.is_plant, *random.integers((-300, 200), (100, 700), (size.resources, 2)).T
        )
        self._contracts = [
            2 * random.permutation(size.resources // 2)[: size.contracts] + n for n in (0, 1)
        ]

    def registrations(self) -> Iterator[Fact]:
        """Every third utility is an indirect member."""
        yield ParticipantRegistered(participant=SUPPLIER, role="dws", name="Wholesale Supplier 1")
        for owner in dict.fromkeys(self.owners):
            kind, number = owner.split("-")
            yield ParticipantRegistered(
                participant=owner,
                role="du" if kind == "DU" else "generator",
                name=f"{'Utility' if kind == 'DU' else 'Generator'} {int(number)}",
                direct_member=SUPPLIER if kind == "DU" and int(number) % 3 == 0 else None,
            )
        for resource, owner, region in zip(
            self.resources, self.owners, self.region.tolist(), strict=True
        ):
            yield ResourceRegistered(resource=resource, participant=owner, region=REGIONS[region])

    def day(self, day: date, step: int = 1) -> list[Rows]:
        """Readings, prices, contracts and flows, interval by interval. A step of 12 is the hourly market."""
        random = np.random.default_rng([day.toordinal(), len(self.resources)])
        slots = np.arange(step - 1, SLOTS, step)
        shape, demand = (len(slots), len(self.resources)), np.array(_DEMAND)[slots // 12, None]
        mwh = step * self._peak * demand // 100 * random.integers(9000, 11000, shape) // 10000
        mwh[:, 14::20] *= demand > 90  # peaking plants
        load = np.where(self.is_plant, 0, mwh)
        visayas = load[:, self.region == 1].sum(axis=1)
        flows = np.stack([visayas // 10, visayas // 20], axis=1)
        for region, export in enumerate((flows[:, 0], -flows.sum(axis=1), flows[:, 1])):
            plants = self.is_plant & (self.region == region)
            needed = load[:, self.region == region].sum(axis=1) * 102 // 100 + export
            mwh[:, plants] = (
                mwh[:, plants] * (needed * 10**5 // mwh[:, plants].sum(axis=1))[:, None] // 10**5
            )

        # Prices have four decimals, as the operator publishes them.
        season = 14 - abs(day.month - 5) - day.month % 3
        marginal = demand**2 * season * random.integers(400, 600, (len(slots), 1))
        loss = marginal * self._loss // 10**4
        congested = (demand > 96) & (self.region == 1)
        congestion = congested * random.integers(10**6, 5 * 10**6, shape)
        prices = {"price": marginal + loss + congestion, "loss": loss, "congestion": congestion}

        seller, buyer = self._contracts
        pairs = [
            self.resources[s] + KEY_SEPARATOR + self.resources[b]
            for s, b in zip(seller, buyer, strict=True)
        ]
        links = [f"{region}{KEY_SEPARATOR}VISAYAS" for region in ("LUZON", "MINDANAO")]
        intervals = Interval.at(day, 0) + slots
        return [
            table(READINGS, self.resources, intervals, mwh=np.where(self.is_plant, mwh, -mwh)),
            table(
                PRICES,
                self.resources,
                intervals,
                **{name: 100 * part for name, part in prices.items()},
            ),
            table(
                CONTRACTS,
                pairs,
                intervals,
                mwh=np.minimum(mwh[:, seller], mwh[:, buyer]) * 6 // 10**4 * 1000,
            ),
            table(FLOWS, links, intervals, mwh=flows),
        ]


def table(kind: RowKind, keys: list[str], intervals: Ints, **given: Ints) -> Rows:
    """Rows from tables that have a row for each interval and a column for each key."""
    count = len(keys) * len(intervals)
    values = {
        name: given[name].reshape(-1)
        if name in given
        else np.full(count, MISSING * (kind.figures.get(name) == MISSING))
        for name in kind.values
    }
    key = np.tile(np.arange(len(keys)), len(intervals))
    return Rows(kind, keys, key, np.repeat(intervals, len(keys)), values)


def reread(readings: Rows, every: int) -> Rows:
    """Some of the readings, 2 % higher: a meter's correction."""
    some = readings.take(np.arange(1, len(readings), every))
    some.values["mwh"] = some.values["mwh"] * 102 // 100
    return some
