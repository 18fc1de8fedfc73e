"""Restating twelve national months, against their final runs."""

import json
import os
import shutil
from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from functools import partial
from pathlib import Path

from benchmarks.harness import LEDGER, Figure, Timed, medians, ratio, timed
from ledger.messages.facts import TbillPublished
from ledger.messages.inbound import Message
from ledger.rules.calendar import last_day, shift, trading_dates
from ledger.rules.money import Quantity
from ledger.sample.loading import PERIOD, load, metering_batches, opening_messages
from ledger.sample.market import NATIONAL, SyntheticMarket, simulate_corrections
from ledger.sample.messages import Publisher
from ledger.store.log import Log

PERIODS = [shift(PERIOD, n) for n in range(-11, 1)]
MAX_RATIO = 1.2


def settle(db: Path, period: str, *options: str) -> Timed:
    issued = last_day(shift(period, 1))
    return timed(
        LEDGER, "settle", period, *options, "--date", issued, "--db", db, "--format", "json"
    )


def restate(db: Path, corrections: list[list[Message]]) -> Timed:
    """Time a restatement of every period, on a copy of a store that has some corrections added."""
    copy = shutil.copy(db, db.with_suffix(".restated"))
    with Log.open(str(copy)) as log:
        load(log, corrections)
    os.sync()
    return settle(copy, PERIODS[0], "--run", "restatement", "--reason", "a benchmark")


def settle_year(unsettled: Path, db: Path) -> Timed:
    """Time the twelve final runs on a copy of a store. The output is a list of their statements."""
    shutil.copy(unsettled, db)
    os.sync()
    runs = [settle(db, period, "--run", "final") for period in PERIODS]
    return Timed(
        seconds=sum(run.seconds for run in runs),
        gigabytes=max(run.gigabytes for run in runs),
        output=json.dumps([json.loads(run.output) for run in runs]),
    )


def check_doubled_interest(restatement: Timed, finals: Timed) -> None:
    """Verify that a restatement bills the year's interest once more, and nothing else."""
    lines = json.loads(restatement.output)["lines"]
    earned = sum(Decimal(final["pool"]["interest"]) for final in json.loads(finals.output))
    assert {line["kind"] for line in lines} == {"interest"}
    assert abs(sum(Decimal(line["amount"]) for line in lines) - earned) <= Decimal("0.12")


def check_revised_energy(restatement: Timed, finals: Timed) -> None:
    """Verify that each period's surplus changes by the opposite of its corrected energy lines."""
    result = json.loads(restatement.output)
    for restated, final in zip(result["periods"], json.loads(finals.output), strict=True):
        amounts = [
            Decimal(line["amount"])
            for line in result["lines"]
            if (line["for_period"], line["kind"]) == (restated["period"], "energy")
        ]
        change = Decimal(restated["surplus"]) - Decimal(final["surplus"])
        assert amounts and change == -sum(amounts)


def measure(folder: Path) -> Iterator[Figure]:
    unsettled = folder / "unsettled.db"
    db = folder / "year.db"
    market = SyntheticMarket(NATIONAL)
    publisher = Publisher()
    with Log.open(str(unsettled), create=True) as log:
        load(log, [opening_messages(market, publisher, PERIODS[0])])
        for period in PERIODS:
            load(log, metering_batches(market, publisher, trading_dates(period)))

    # With the spread of 3 points, 12.5 % earns twice what the sample's 4.75 % did.
    rate = TbillPublished(effective=date(2000, 1, 3), percent=Quantity.parse("12.5"), revision=1)
    revised_days = [trading_dates(period)[10] for period in PERIODS]
    revisions = [
        publisher.rows(simulate_corrections(market.day(day)[0], 7), 100_000, revision=2)
        for day in revised_days
    ]
    finals, for_rate, for_readings = medians(
        partial(settle_year, unsettled, db),
        partial(restate, db, [publisher.facts([rate])]),
        partial(restate, db, revisions),
    )
    check_doubled_interest(for_rate, finals)
    check_revised_energy(for_readings, finals)

    work = "restating 12 national months for a wrong rate, against their final runs"
    yield ratio(work, for_rate, finals, MAX_RATIO)
    work = "the same with a day's readings revised in every month"
    yield ratio(work, for_readings, finals, MAX_RATIO)
    memory_ratio = for_readings.gigabytes / finals.gigabytes
    detail = f"{for_readings.gigabytes:.2f} GB against {finals.gigabytes:.2f} GB"
    yield Figure("its peak memory, against one final run", memory_ratio, "×", detail)
