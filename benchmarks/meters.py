"""A national month from 3,000 meters at 15 minutes, against the same month from five-minute
readings.
"""

from collections.abc import Iterable, Iterator
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import Figure, medians, ratio
from benchmarks.months import DAYS, amounts, final_run, stored
from ledger.messages.facts import MeterRegistered
from ledger.messages.inbound import Message
from ledger.messages.rows import METER_DATA, READINGS, Rows
from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOTS, Interval
from ledger.sample.market import NATIONAL, SyntheticMarket, rows_from_tables
from ledger.sample.messages import Publisher

METERS = [f"METER-{n:04}" for n in range(3000)]
RESOURCE = np.arange(len(METERS)) % NATIONAL.resources  # each meter's: a resource has two or three
QUARTERS = SLOTS // 3


def measure(folder: Path) -> Iterator[Figure]:
    market, publisher = SyntheticMarket(NATIONAL), Publisher()
    meters, readings = (
        stored(
            folder / f"{name}.db",
            market,
            publisher,
            month(market, publisher, DAYS, name == "meters"),
        )
        for name in ("meters", "readings")
    )
    from_meters, from_readings = medians(
        partial(final_run, meters), partial(final_run, readings), rounds=5
    )
    assert amounts(from_meters) == amounts(from_readings)
    yield ratio(
        "final run of a national month from 3,000 meters, against readings",
        from_meters,
        from_readings,
        1.5,
    )
    yield Figure(
        "its peak memory",
        from_meters.gigabytes,
        "GB",
        f"readings: {from_readings.gigabytes:.2f} GB",
    )


def month(
    market: SyntheticMarket, publisher: Publisher, days: Iterable[date], metered: bool
) -> Iterator[list[Message]]:
    """Either way, 1 % of the rows are sent again with a higher revision."""
    if metered:
        yield publisher.facts(
            MeterRegistered(meter=meter, resource=market.resources[n])
            for meter, n in zip(METERS, RESOURCE, strict=True)
        )
    for day in days:
        readings, *others = market.day(day)
        net = by_meter(readings)
        energy = meter_data(day, net) if metered else added_up(day, net, market.resources)
        yield [
            message
            for rows in (energy, *others)
            for message in publisher.rows(rows, len(rows) // QUARTERS)
        ]
        yield publisher.rows(energy.take(np.arange(1, len(energy), 101)), revision=1)


def by_meter(readings: Rows) -> Ints:
    """Each meter's net by quarter of an hour, in millionths of a MWh: an uneven part of its
    resource's.
    """
    quarters = readings.values["mwh"].reshape(QUARTERS, 3, -1).sum(axis=1)
    weight = 1 + np.arange(len(METERS)) % 7
    whole = np.zeros(NATIONAL.resources, np.int64)
    np.add.at(whole, RESOURCE, weight)
    net: Ints = quarters[:, RESOURCE] * weight // whole[RESOURCE]
    return net


def meter_data(day: date, net: Ints) -> Rows:
    estimated = (np.arange(net.size) + day.toordinal()) % 199 == 0
    return rows_from_tables(
        METER_DATA,
        METERS,
        Interval.at(day, 2) + 3 * np.arange(QUARTERS),
        delivered_kwh=1000 * np.maximum(-net, 0),
        received_kwh=1000 * np.maximum(net, 0),
        estimated=estimated.astype(np.int64),
        minutes=np.full(net.size, 15),
    )


def added_up(day: date, net: Ints, resources: list[str]) -> Rows:
    """The readings that those meters should give, worked out apart from the ledger."""
    third, odd = np.divmod(np.abs(net), 3)
    mwh = np.zeros((SLOTS, len(resources)), np.int64)
    for part in range(3):
        np.add.at(mwh[part::3].T, RESOURCE, (np.sign(net) * (third + (part < odd))).T)
    return rows_from_tables(READINGS, resources, Interval.at(day, 0) + np.arange(SLOTS), mwh=mwh)
