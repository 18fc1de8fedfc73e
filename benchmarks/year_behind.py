"""A national final run whose checks have a year of history to compare with.

The twelve earlier periods are hourly, so that they are quick to load. Their daily totals, which are
all that the run reads of them, are as large as those of five-minute periods.
"""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks import duckdb_month
from benchmarks.harness import Figure, medians, ratio, timed
from benchmarks.months import DAYS, final_run
from benchmarks.national import cost_of_the_checks, write_parquet
from ledger.checks.records import recorded_daily_energy
from ledger.messages.facts import SettingsChanged, SettlementRequested
from ledger.rules.calendar import SLOTS_PER_HOUR, last_day, shift, trading_dates
from ledger.rules.retention import preceding_periods
from ledger.sample.loading import PERIOD, load, metering_batches, opening_messages
from ledger.sample.market import NATIONAL, SyntheticMarket
from ledger.sample.messages import Publisher
from ledger.store.log import LATEST, Log

MAX_RATIO_TO_DUCKDB = 0.6


def measure(folder: Path) -> Iterator[Figure]:
    market = SyntheticMarket(NATIONAL)
    store = folder / "year.db"
    with Log.open(str(store), create=True) as log:
        load_year_and_month(log, market)
        (totals,) = recorded_daily_energy(log, shift(PERIOD, -1), LATEST)
    write_parquet(market, folder)
    ours, query = medians(
        partial(final_run, store),
        partial(timed, sys.executable, duckdb_month.__file__, folder),
        rounds=5,
    )
    work = "final run of a national month with a year behind it, against DuckDB"
    yield ratio(work, ours, query, MAX_RATIO_TO_DUCKDB)
    yield cost_of_the_checks(store, ours)
    yield Figure("a national period's daily totals", len(totals.resources.kwh) / 1000, "kB")


def load_year_and_month(log: Log, market: SyntheticMarket) -> None:
    """Settle twelve hourly periods, and then load the five-minute data of the next one."""
    publisher = Publisher()
    past_periods = preceding_periods(PERIOD)
    settings = [
        SettingsChanged(from_period=past_periods[0], interval_minutes=60),
        SettingsChanged(from_period=PERIOD, interval_minutes=5),
    ]
    load(log, [opening_messages(market, publisher, past_periods[0]), publisher.facts(settings)])
    for period in past_periods:
        for day in trading_dates(period):
            tables = market.day(day, step=SLOTS_PER_HOUR)
            load(log, [[message for rows in tables for message in publisher.rows(rows)]])
        request = SettlementRequested(period=period, run="final", date=last_day(shift(period, 1)))
        load(log, [publisher.facts([request])])
    load(log, metering_batches(market, publisher, DAYS))
