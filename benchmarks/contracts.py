"""A national day of 400 contracts an interval: with pairs that keep changing, against
fixed pairs.
"""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from decimal import ROUND_HALF_UP, Decimal
from functools import partial
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from benchmarks.harness import Figure, medians, ratio
from benchmarks.months import DAYS, amounts, final_run, stored
from ledger.messages.facts import ResourceRegistered
from ledger.messages.rows import CONTRACTS, Rows
from ledger.rules.calendar import MANILA, SLOTS, Interval
from ledger.sample.market import NATIONAL, SyntheticMarket
from ledger.sample.messages import Publisher

CONTRACTS_AN_INTERVAL = 400
DAY = DAYS[0]


def measure(folder: Path) -> Iterator[Figure]:
    market = SyntheticMarket(NATIONAL)
    days = {name: a_day(market, changing=name == "changing") for name in ("changing", "fixed")}
    stores = [store_of(folder / f"{name}.db", market, day) for name, day in days.items()]
    changing, fixed = runs = medians(*(partial(final_run, store) for store in stores), rounds=5)
    for run, day in zip(runs, days.values(), strict=True):
        billed = {name: amount for (name, kind), amount in amounts(run).items() if kind == "energy"}
        assert billed == energy_amounts(market, *day)
    yield ratio(
        "a day of contracts whose pairs keep changing, against fixed pairs", changing, fixed, 2
    )
    detail = f"{changing.gigabytes:.2f} GB against {fixed.gigabytes:.2f} GB"
    yield Figure("the same, in peak memory", changing.gigabytes / fixed.gigabytes, "×", detail, 2)


def a_day(market: SyntheticMarket, changing: bool) -> list[Rows]:
    """Readings, prices and contracts. Any plant may sell to any load."""
    random, plants = np.random.default_rng(0), NATIONAL.resources // 2
    drawn = [random.choice(plants**2, CONTRACTS_AN_INTERVAL, replace=False) for _ in range(SLOTS)]
    pairs, key = np.unique(
        np.concatenate(drawn if changing else drawn[:1] * SLOTS), return_inverse=True
    )
    names = market.resources
    keys = [
        CONTRACTS.key_of(names[pair // plants * 2], names[pair % plants * 2 + 1])
        for pair in pairs.tolist()
    ]
    intervals = np.repeat(Interval.at(DAY, 0) + np.arange(SLOTS), CONTRACTS_AN_INTERVAL)
    values = {name: np.zeros(len(key), np.int64) for name in CONTRACTS.values}
    values["mwh"] = 1000 * random.integers(1, 1000, len(key))
    return [*market.day(DAY)[:2], Rows(CONTRACTS, keys, key, intervals, values)]


def store_of(path: Path, market: SyntheticMarket, day: list[Rows]) -> Path:
    """The resources go out of service after the day, so that the rest of the month is no gap."""
    publisher, until = Publisher(), datetime.combine(DAY + timedelta(1), time(), MANILA)
    resources = [fact for fact in market.registrations() if isinstance(fact, ResourceRegistered)]
    ended = publisher.facts(replace(fact, until=until, revision=1) for fact in resources)
    rows = [message for each in day for message in publisher.rows(each, len(each) // SLOTS)]
    return stored(path, market, publisher, [ended, rows])


def energy_amounts(
    market: SyntheticMarket, readings: Rows, prices: Rows, contracts: Rows
) -> dict[str, str]:
    """Each participant's, a row at a time."""

    def listed(rows: Rows, name: str) -> Iterator[tuple[str, int, int]]:
        keys = [rows.keys[n] for n in rows.key.tolist()]
        return zip(keys, rows.interval.tolist(), rows.values[name].tolist(), strict=True)

    price = {(resource, end): units for resource, end, units in listed(prices, "price")}
    owner, exact = dict(zip(market.resources, market.owners, strict=True)), Counter[str]()
    for resource, end, mwh in listed(readings, "mwh"):
        exact[owner[resource]] += price[resource, end] * mwh
    for pair, end, mwh in listed(contracts, "mwh"):
        seller, buyer, *_ = CONTRACTS.ids_in(pair)
        exact[owner[seller]] -= price[seller, end] * mwh
        exact[owner[buyer]] += price[buyer, end] * mwh
    return {
        name: str(Decimal(n).scaleb(-12).quantize(Decimal("0.01"), ROUND_HALF_UP))
        for name, n in exact.items()
    }
