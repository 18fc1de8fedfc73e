"""The checks of single loads on real metering: how often they raise an alarm, and what they find.

The data is not in this repository. `WESM_MARKET_DATA` names the folder that has `real-months`.
docs/reference/checks.md explains the method.
"""

import os
import random
import shutil
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

import polars as pl

from benchmarks.harness import Figure
from ledger import Ledger
from ledger.rules.calendar import DAYS_PER_WEEK, last_day, trading_dates

MARKET_DATA = Path(
    os.environ.get("WESM_MARKET_DATA", Path(__file__).parents[2] / "shared" / "data")
)
# Rates are measured once a load can have a whole year of history.
WARM_UP_PERIODS = 12
# Errors are planted only in loads that draw this much on every day of the period.
MIN_DAILY_MWH = 12
# Each period is checked this many times, each time with errors in a random third of those loads.
ROUNDS = 5
MAX_FLAGGED_PERCENT = 5
MIN_FOUND_PERCENT = 95


@dataclass(frozen=True)
class PlantedError:
    name: str
    factor: Decimal
    lasts_a_week: bool


ERRORS = (
    PlantedError("a tenth for a month", Decimal("0.1"), lasts_a_week=False),
    PlantedError("double for a month", Decimal(2), lasts_a_week=False),
    PlantedError("ten times for a month", Decimal(10), lasts_a_week=False),
    PlantedError("a tenth for a week", Decimal("0.1"), lasts_a_week=True),
    PlantedError("zero for a week", Decimal(0), lasts_a_week=True),
)


@dataclass
class Tally:
    """The counts for some loads. A load counts once for each period in which it has readings."""

    loads: set[str]
    load_periods: int = 0
    flagged: int = 0
    planted: Counter[str] = field(default_factory=Counter)
    found: Counter[str] = field(default_factory=Counter)

    def count_alarms(self, present: set[str], flagged: set[str]) -> None:
        self.load_periods += len(self.loads & present)
        self.flagged += len(self.loads & flagged)

    def count_detections(self, errors: dict[str, PlantedError], flagged: set[str]) -> None:
        for load in self.loads & errors.keys():
            self.planted[errors[load].name] += 1
            self.found[errors[load].name] += int(load in flagged)

    def figures(self, label: str) -> Iterator[Figure]:
        yield Figure(
            f"loads flagged in a month of real metering: {label}",
            100 * self.flagged / self.load_periods,
            "%",
            f"{self.flagged} of {self.load_periods:,}",
            at_most=MAX_FLAGGED_PERCENT,
        )
        by_error = [
            f"{error.name}: {self.found[error.name]} of {self.planted[error.name]}"
            for error in ERRORS
        ]
        yield Figure(
            f"planted errors found: {label}",
            100 * self.found.total() / self.planted.total(),
            "%",
            "; ".join(by_error),
            at_least=MIN_FOUND_PERCENT,
        )


def measure(folder: Path) -> Iterator[Figure]:
    market = MARKET_DATA / "real-months" / "new-zealand"
    if not market.is_dir():
        print("false_alarms is skipped: WESM_MARKET_DATA has no real-months", file=sys.stderr)
        return
    periods = sorted(path.name for path in market.glob("20*"))
    readings = {period: read_readings(market / period) for period in periods}
    every_reading = pl.concat(readings.values())
    (generator,) = every_reading.filter(pl.col("mwh") > 0)["resource"].unique()
    loads = sorted(set(every_reading["resource"]) - {generator})
    tallies = {
        "the half that the limits were tuned on": Tally(set(loads[0::2])),
        "the other half": Tally(set(loads[1::2])),
    }
    store = folder / "ledger.db"
    with Ledger(store, create=True) as ledger:
        ledger.import_files(market / "reference")
    for number, period in enumerate(periods):
        with Ledger(store) as ledger:
            ledger.import_files(market / period)
        if number >= WARM_UP_PERIODS:
            measure_period(store, period, readings[period], generator, list(tallies.values()))
        with Ledger(store) as ledger:
            issued = last_day(period) + timedelta(days=15)
            ledger.settle(period, run="final", date=issued, allow_gaps=True)
    for label, tally in tallies.items():
        yield from tally.figures(label)


def read_readings(period_folder: Path) -> pl.DataFrame:
    """Read a period's hourly readings, and add each one's trading date as `day`."""
    trading_date = (pl.col("interval_end") - timedelta(minutes=1)).dt.date()
    return pl.read_parquet(period_folder / "readings.parquet").with_columns(day=trading_date)


def measure_period(
    store: Path, period: str, readings: pl.DataFrame, generator: str, tallies: list[Tally]
) -> None:
    """Count the alarms in a period as it is, and the detections in copies of it with errors."""
    with Ledger(store) as ledger:
        flagged = flagged_loads(ledger.check(period, allow_gaps=True))
    for tally in tallies:
        tally.count_alarms(set(readings["resource"]), flagged)

    chance = random.Random(period)
    eligible = find_eligible_loads(period, readings)
    trial_store = store.with_name("trial.db")
    revised_file = store.with_name("readings.parquet")
    for _ in range(ROUNDS):
        chosen = chance.sample(eligible, len(eligible) // 3)
        errors = {load: ERRORS[index % len(ERRORS)] for index, load in enumerate(chosen)}
        plant_errors(period, readings, generator, errors, chance).write_parquet(revised_file)
        shutil.copy(store, trial_store)
        with Ledger(trial_store) as ledger:
            ledger.import_files(revised_file, revision=1)
            flagged = flagged_loads(ledger.check(period, allow_gaps=True))
        for tally in tallies:
            tally.count_detections(errors, flagged)


def flagged_loads(report: dict[str, Any]) -> set[str]:
    """Return the subjects of the findings that the checks of single loads made."""
    return {
        subject
        for finding in report["findings"]
        if finding["check"].startswith(("meter", "load_"))
        for subject in finding["subjects"]
    }


def find_eligible_loads(period: str, readings: pl.DataFrame) -> list[str]:
    """Return the loads that withdraw at least MIN_DAILY_MWH on every day of the period."""
    daily = readings.group_by("resource", "day").agg(pl.col("mwh").sum())
    large_days = Counter(daily.filter(pl.col("mwh") <= -MIN_DAILY_MWH)["resource"])
    return sorted(load for load, days in large_days.items() if days == len(trading_dates(period)))


def plant_errors(
    period: str,
    readings: pl.DataFrame,
    generator: str,
    errors: dict[str, PlantedError],
    chance: random.Random,
) -> pl.DataFrame:
    """Return revised readings for the loads with errors, and for the generator.

    The generator makes up every difference, so that the market's balance gives nothing away.
    """
    revised = []
    for load, error in errors.items():
        days = choose_days(period, error, chance)
        rows = readings.filter(pl.col("resource") == load, pl.col("day").is_in(days))
        wrong_mwh = (pl.col("mwh") * error.factor).cast(readings["mwh"].dtype)
        revised.append(rows.with_columns(mwh=wrong_mwh, error=wrong_mwh - pl.col("mwh")))
    wrong_loads = pl.concat(revised)
    error_by_hour = wrong_loads.group_by("interval_end").agg(pl.col("error").sum())
    generation = readings.filter(pl.col("resource") == generator).join(
        error_by_hour, "interval_end"
    )
    balancing = generation.with_columns(mwh=pl.col("mwh") - pl.col("error"))
    columns = ["resource", "interval_end", "mwh", "minutes"]
    return pl.concat([wrong_loads[columns], balancing[columns]], how="vertical_relaxed")


def choose_days(period: str, error: PlantedError, chance: random.Random) -> list[date]:
    """Return the whole period, or a random seven days in a row if the error lasts a week."""
    days = trading_dates(period)
    if not error.lasts_a_week:
        return days
    first = chance.randrange(len(days) - DAYS_PER_WEEK + 1)
    return days[first : first + DAYS_PER_WEEK]
