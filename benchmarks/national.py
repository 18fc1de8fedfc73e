"""A national month: its final run, the same month administered, the auditor's tools, and
its size.
"""

import json
import shutil
import sys
from collections.abc import Iterator
from datetime import timedelta
from decimal import ROUND_HALF_UP, Decimal
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import duckdb_month
from benchmarks.harness import LEDGER, Figure, Timed, clocked, medians, ratio, timed
from benchmarks.months import DAYS, ISSUED, amounts, final_run, settled, stored
from benchmarks.web import measure_pages
from ledger.checks.checker import Checker
from ledger.checks.digest import digest_of
from ledger.messages.facts import ClaimDecided, ClaimDocumented, ClaimFiled, InterventionDeclared
from ledger.messages.inbound import Message
from ledger.messages.rows import CONDITIONS, KEY_SEPARATOR, Rows
from ledger.messages.statement import TRADING_KINDS
from ledger.rules.calendar import SLOTS, Interval
from ledger.rules.money import Quantity
from ledger.sample.loading import PERIOD, days_before, load, metering_batches
from ledger.sample.market import (
    NATIONAL,
    REGIONS,
    SyntheticMarket,
    rows_from_tables,
    simulate_corrections,
)
from ledger.sample.messages import Publisher
from ledger.service.runs import build_request
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.requests import run_for_request
from ledger.settlement.runs.results import calculate_run
from ledger.settlement.trading.market import Market
from ledger.store.log import Log


def measure(folder: Path) -> Iterator[Figure]:
    market, publisher = SyntheticMarket(NATIONAL), Publisher()
    normal = stored(
        folder / "normal.db", market, publisher, metering_batches(market, publisher, DAYS)
    )
    rows, size = write_parquet(market, folder), normal.stat().st_size
    administered = shutil.copy(normal, folder / "administered.db")
    with Log.open(str(administered)) as log:
        load(log, metering_batches(market, publisher, days_before(DAYS[0], 28)))
        first, last = Interval.at(DAYS[0], 0), Interval.at(DAYS[-1], SLOTS - 1)
        suspension = InterventionDeclared(
            regions=list(REGIONS), first_interval=first, last_interval=last
        )
        load(log, [publisher.facts([suspension])])

    ours, query, spot, suspended, verified, suspension_verified = medians(
        partial(final_run, normal),
        partial(timed, sys.executable, duckdb_month.__file__, folder),
        partial(timed, sys.executable, duckdb_month.__file__, folder, "spot"),
        partial(final_run, administered),
        partial(timed, LEDGER, "verify", "--db", settled(normal)),
        partial(timed, LEDGER, "verify", "--db", settled(administered)),
        rounds=5,
    )
    energy = {name: amount for (name, kind), amount in amounts(ours).items() if kind == "energy"}
    assert energy == {name: in_pesos(exact) for name, exact in json.loads(query.output).items()}
    yield ratio("final run of a national month, against DuckDB", ours, query, 0.6)
    yield cost_of_the_checks(normal, ours)
    yield ratio("the same, against a query that leaves out the contracts", ours, spot)
    yield Figure("its peak memory", ours.gigabytes, "GB", f"DuckDB: {query.gigabytes:.2f} GB", 3)
    yield ratio("the month administered, against the normal month", suspended, ours, 3)
    yield Figure("its peak memory", suspended.gigabytes, "GB", "", 3)
    yield ratio("`verify`, against the final run", verified, ours, 1.5)
    yield ratio(
        "`verify` of the administered month, against its final run",
        suspension_verified,
        suspended,
        1.5,
    )
    yield Figure(
        "store size", size / rows, "bytes a row", f"{size / 1e6:.0f} MB for {rows:,} rows", 10
    )

    yield from measure_detail(normal, ours)

    explain = partial(timed, LEDGER, "explain", PERIOD, "DU-01", "--day", DAYS[9], "--db")
    explained, suspension_explained, helped = medians(
        partial(explain, settled(normal)),
        partial(explain, settled(administered)),
        partial(timed, LEDGER, "--help"),
        rounds=5,
    )
    yield Figure("`explain`, with a day's intervals", explained.seconds, "s", "", 2)
    yield Figure("the same, administered", suspension_explained.seconds, "s", "", 2)
    with Log.open(str(settled(normal))) as log:
        load(log, (must_run_claim(publisher, f"{n:02}") for n in range(1, 6)))
    yield from measure_pages(settled(normal), PERIOD, "DU-01", "C-01")
    yield Figure("`wesm-ledger --help`", helped.seconds, "s", "", 0.3)


def measure_detail(store: Path, run: Timed) -> Iterator[Figure]:
    """Time `detail` against a store's final run, and check the whole market's sums against it."""
    detail = partial(timed, LEDGER, "detail", PERIOD, "--db", settled(store), "--output")
    market_file = store.with_name("detail.parquet")
    as_csv, as_workbook, whole_market = medians(
        partial(detail, store.with_name("member.csv"), "--participant", "DU-01"),
        partial(detail, store.with_name("member.xlsx"), "--participant", "DU-01"),
        partial(detail, market_file),
    )
    sums = pl.scan_parquet(market_file).group_by("participant", "kind").agg(pl.sum("amount"))
    exact_sums = sums.with_columns(pl.col("amount").to_physical()).collect().rows()
    recomputed = {(participant, kind): in_pesos(exact) for participant, kind, exact in exact_sums}
    lines = {key: amount for key, amount in amounts(run).items() if key[1] in TRADING_KINDS}
    assert {key: amount for key, amount in recomputed.items() if Decimal(amount)} == lines
    yield ratio("`detail` for one participant as CSV, against the final run", as_csv, run, 2)
    yield ratio("the same as an Excel workbook", as_workbook, run, 2)
    yield ratio("`detail` for the whole market as Parquet", whole_market, run, 15)
    yield Figure("its peak memory", whole_market.gigabytes, "GB", "", 2)


def cost_of_the_checks(store: Path, whole: Timed) -> Figure:
    """No flag turns them off, so the calculation is timed with and without them, in
    this process.
    """
    with Log.open(str(store), read_only=True) as log:
        request = build_request(PERIOD, "final", date=ISSUED)
        run = run_for_request(request, Books(log), Facts(log), ISSUED)

        def plain() -> None:
            calculate_run(Market(Facts(log)), Books(log), run, "final")

        def checked() -> None:
            market, books = Market(Facts(log)), Books(log)
            result, checks = Checker(market, books, run, "final", ISSUED, None).calculate(None)
            assert digest_of(result) and not checks[0].findings

        without, with_them = medians(partial(clocked, plain), partial(clocked, checked), rounds=5)
    added = with_them.seconds - without.seconds
    return ratio(
        "that run, against the same less its checks",
        whole,
        Timed(whole.seconds - added, 0, ""),
        1.33,
    )


def must_run_claim(publisher: Publisher, number: str) -> list[Message]:
    """Approved and not yet billed, for four hours of every day."""
    claim, plant, day = f"C-{number}", f"PLANT-{number}", ISSUED + timedelta(5)
    evenings = np.array([Interval.at(each, slot) for each in DAYS for slot in range(204, 252)])
    terms = {
        "claimant": f"GEN-{number}",
        "category": "must_run",
        "period": PERIOD,
        "resources": [plant],
    }
    filings = [
        ClaimFiled(claim=claim, date=day, **terms),
        ClaimDocumented(claim=claim, date=day),
        ClaimDecided(claim=claim, date=day, approved=True, cost_per_mwh=Quantity.parse("9500")),
    ]
    conditions = rows_from_tables(CONDITIONS, [f"{plant}{KEY_SEPARATOR}must_run"], evenings)
    return [*publisher.rows(conditions), *publisher.facts(filings)]


def in_pesos(exact: int) -> str:
    return str(Decimal(exact).scaleb(-12).quantize(Decimal("0.01"), ROUND_HALF_UP))


def write_parquet(market: SyntheticMarket, folder: Path) -> int:
    """The month at its easiest for the baseline: revisions applied, and numbers for names.

    Gives the rows.
    """
    frames: dict[str, list[pl.DataFrame]] = {"readings": [], "prices": [], "contracts": []}
    numbers = {resource: n for n, resource in enumerate(market.resources)}
    for day in DAYS:
        readings, prices, contracts, _ = market.day(day)
        revised = simulate_corrections(readings, 101)
        cells = (revised.interval - readings.interval[0]) * len(readings.keys) + revised.key
        readings.values["mwh"][cells] = revised.values["mwh"]
        for rows in (readings, prices, contracts):
            frames[rows.kind.name].append(as_frame(rows, numbers))
    for name, days in frames.items():
        pl.concat(days).write_parquet(folder / f"{name}.parquet")
    pl.DataFrame(
        {"resource": pl.Series(numbers.values(), dtype=pl.Int16), "participant": market.owners}
    ).write_parquet(folder / "owners.parquet")
    return sum(len(day) for days in frames.values() for day in days)


def as_frame(rows: Rows, numbers: dict[str, int]) -> pl.DataFrame:
    sides = np.array(
        [[numbers[name] for name in key.split(KEY_SEPARATOR)] for key in rows.keys], np.int16
    ).T
    keys = {
        name: pl.Series(side).gather(rows.key)
        for name, side in zip(rows.kind.key, sides, strict=True)
    }
    return pl.DataFrame(
        {
            **keys,
            "interval_end": rows.interval.astype(np.int32),
            **{n: rows.values[n] for n in rows.kind.figures},
        }
    )
