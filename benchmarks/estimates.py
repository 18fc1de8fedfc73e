"""The cost of estimating missing meters in a national month, and the error of the estimates."""

import os
from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import LEDGER, Figure, medians, ratio, timed
from benchmarks.meters import METERS, RESOURCE, by_meter, meter_data
from benchmarks.months import DAYS, final_run, stored
from ledger.messages.facts import MeterRegistered, SettingsChanged
from ledger.messages.inbound import Message
from ledger.rules.arrays import Ints, Mask, sums_by
from ledger.rules.calendar import trading_dates
from ledger.rules.estimation import WEEKS_AVERAGED, WEEKS_SEARCHED
from ledger.sample.market import NATIONAL, SyntheticMarket
from ledger.sample.messages import Publisher
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registration_periods import NOBODY
from ledger.settlement.facts.registry import Registry
from ledger.settlement.trading.day_grids import DayGrids
from ledger.settlement.trading.meter_history import MeterHistory, MeterSlots
from ledger.store.log import Log

# One meter in this many is missing. The odd offset chooses meters of loads.
MISSING_EVERY = 50
FIRST_MISSING = 1
DAYS_IN_WEEK = 7
MARKET_DATA = Path(os.environ.get("WESM_MARKET_DATA", Path(__file__).parents[1] / "shared/data"))


def measure(folder: Path) -> Iterator[Figure]:
    yield from measure_speed(folder)
    for market in ("new-zealand", "wesm"):
        source = MARKET_DATA / "real-months" / market
        if source.is_dir():
            yield from measure_error(source, folder / f"{market}.db")
        else:
            print(f"| error of estimates in {market} | not measured | | set WESM_MARKET_DATA |")


def measure_speed(folder: Path) -> Iterator[Figure]:
    """Compare a final run in which 2 % of the meters sent nothing with one in which all did."""
    market = SyntheticMarket(NATIONAL)
    runs = []
    for name, missing in (("missing", METERS[FIRST_MISSING::MISSING_EVERY]), ("complete", [])):
        publisher = Publisher()
        batches = make_batches(market, publisher, np.isin(METERS, missing))
        runs.append(partial(final_run, stored(folder / f"{name}.db", market, publisher, batches)))
    estimated, complete = medians(*runs)
    assert "estimated from history" in estimated.output
    yield ratio(
        "final run with 2 % of 3,000 meters estimated, against none", estimated, complete, 2
    )
    yield Figure(
        "its peak memory", estimated.gigabytes, "GB", f"none estimated: {complete.gigabytes:.2f} GB"
    )


def make_batches(
    market: SyntheticMarket, publisher: Publisher, is_missing: Mask
) -> Iterator[list[Message]]:
    """Yield eight weeks of every meter's data, and then a month without the missing meters."""
    registrations = [
        MeterRegistered(meter=meter, resource=market.resources[resource])
        for meter, resource in zip(METERS, RESOURCE, strict=True)
    ]
    yield publisher.facts(
        [*registrations, SettingsChanged(from_period="2026-01", estimation="auto")]
    )
    for days_back in range(WEEKS_SEARCHED * DAYS_IN_WEEK, 0, -1):
        day = DAYS[0] - timedelta(days_back)
        yield publisher.rows(meter_data(day, by_meter(market.day(day)[0])))
    for day in DAYS:
        readings, *others = market.day(day)
        energy = meter_data(day, by_meter(readings))
        reported = energy.take(np.flatnonzero(~is_missing[energy.key]))
        yield [message for rows in (reported, *others) for message in publisher.rows(rows)]


def measure_error(source: Path, store: Path) -> Iterator[Figure]:
    """Estimate each load's every week from the weeks before it, and compare with its readings."""
    periods = sorted(path.name for path in source.glob("20*"))
    readings = [source / period / "readings.parquet" for period in periods]
    timed(LEDGER, "import", source / "reference", *readings, "--db", store)
    days = [day for period in periods for day in trading_dates(period)]
    errors: list[float] = []
    with Log.open(str(store)) as log:
        facts = Facts(log)
        registry = Registry(facts)
        history = MeterHistory(facts, registry)
        first_start = WEEKS_AVERAGED * DAYS_IN_WEEK
        for start in range(first_start, len(days) - DAYS_IN_WEEK + 1, DAYS_IN_WEEK):
            week = days[start : start + DAYS_IN_WEEK]
            actual, estimated = total_week(facts, registry, history, week)
            is_load = actual < 0
            errors += (100 * np.abs(estimated[is_load] / actual[is_load] - 1)).tolist()
    median, high = np.percentile(errors, [50, 90])
    detail = f"{len(errors):,} weeks of loads; 90th percentile {high:.1f} %"
    yield Figure(
        f"median error of a week estimated from history, {source.name}", median, "%", detail
    )


def total_week(
    facts: Facts, registry: Registry, history: MeterHistory, days: Iterable[date]
) -> tuple[Ints, Ints]:
    """Return each resource's actual and estimated energy, over the slots that have readings.

    A slot with no usable history is estimated as zero, as in a run that allows gaps.
    """
    width = len(registry.resources)
    actual = np.zeros(width, np.int64)
    estimated = np.zeros(width, np.int64)
    for day in days:
        grids = DayGrids(facts, registry, day, allow_gaps=False)
        is_metered = np.repeat(grids.metered[grids.step - 1 :: grids.step], grids.step, axis=0)
        slot, resource = np.nonzero(is_metered)
        means = history.calculate_means(day, MeterSlots(slot, resource, np.full_like(slot, NOBODY)))
        actual += grids.mwh.sum(axis=0, where=grids.metered)
        estimated += sums_by(resource, np.minimum(means.mwh, 0), width)
    return actual, estimated
