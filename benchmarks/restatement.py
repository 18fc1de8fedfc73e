"""Restating twelve national months, against their final runs."""

import json
import os
import shutil
from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from pathlib import Path

from benchmarks.harness import LEDGER, Figure, Timed, ratio, timed
from ledger.messages.facts import TbillPublished
from ledger.messages.inbound import Message
from ledger.rules.calendar import last_day, shift, trading_dates
from ledger.rules.money import Quantity
from ledger.sample.loading import PERIOD, load, metering_batches, opening_messages
from ledger.sample.market import NATIONAL, SyntheticMarket, simulate_corrections
from ledger.sample.messages import Publisher
from ledger.store.log import Log

PERIODS = [shift(PERIOD, n) for n in range(-11, 1)]


def settle(db: Path, period: str, *options: str) -> Timed:
    issued = last_day(shift(period, 1))
    return timed(
        LEDGER, "settle", period, *options, "--date", issued, "--db", db, "--format", "json"
    )


def restated(db: Path, corrections: list[list[Message]]) -> Timed:
    copy = shutil.copy(db, db.with_suffix(".restated"))
    with Log.open(str(copy)) as log:
        load(log, corrections)
    os.sync()
    return settle(Path(copy), PERIODS[0], "--run", "restatement", "--reason", "a benchmark")


def measure(folder: Path) -> Iterator[Figure]:
    db, market, publisher = folder / "year.db", SyntheticMarket(NATIONAL), Publisher()
    with Log.open(str(db), create=True) as log:
        load(log, [opening_messages(market, publisher, PERIODS[0])])
        for period in PERIODS:
            load(log, metering_batches(market, publisher, trading_dates(period)))
    os.sync()
    runs = [settle(db, period, "--run", "final") for period in PERIODS]
    finals = Timed(sum(run.seconds for run in runs), max(run.gigabytes for run in runs), "")

    # With the spread of 3 points, 12.5 % earns twice what the sample's 4.75 % did.
    rate = TbillPublished(effective=date(2000, 1, 3), percent=Quantity.parse("12.5"), revision=1)
    run = restated(db, [publisher.facts([rate])])
    lines = json.loads(run.output)["lines"]
    earned = sum(Decimal(json.loads(final.output)["pool"]["interest"]) for final in runs)
    assert {line["kind"] for line in lines} == {"interest"}
    assert abs(sum(Decimal(line["amount"]) for line in lines) - earned) <= Decimal("0.12")
    yield ratio(
        "restating 12 national months for a wrong rate, against their final runs", run, finals, 1.2
    )

    days = (trading_dates(period)[10] for period in PERIODS)
    run = restated(
        db,
        [
            publisher.rows(simulate_corrections(market.day(day)[0], 7), 100_000, revision=2)
            for day in days
        ],
    )
    result = json.loads(run.output)
    for again, final in zip(result["periods"], runs, strict=True):
        traded = [
            x
            for x in result["lines"]
            if (x["for_period"], x["kind"]) == (again["period"], "energy")
        ]
        change = Decimal(again["surplus"]) - Decimal(json.loads(final.output)["surplus"])
        assert traded and change == -sum(Decimal(line["amount"]) for line in traded)
    yield ratio("the same with a day's readings revised in every month", run, finals, 1.2)
    detail = f"{run.gigabytes:.2f} GB against {finals.gigabytes:.2f} GB"
    yield Figure(
        "its peak memory, against one final run", run.gigabytes / finals.gigabytes, "×", detail
    )
