"""A month of IEMOP's hourly result files, against Polars reading the same CSVs into Parquet."""

import json
import sys
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import LEDGER, Figure, Timed, medians, ratio, timed
from ledger.messages.rows import PRICES, SCHEDULES, RowKind
from ledger.rules.calendar import MANILA, trading_dates
from ledger.store.blocks import column_of, row_stream
from ledger.store.log import Log

PERIOD, HOURS, RESOURCES = "2025-01", 744, 1200
_START = datetime(2024, 12, 26, tzinfo=MANILA)
_FIGURES = ("LMP", "SCHED_MW", "LMP_SMP", "LMP_LOSS", "LMP_CONGESTION")
_BASELINE = f"""
import sys
import polars as pl
figures = dict.fromkeys({_FIGURES}, pl.Float64)
pl.scan_csv(sys.argv[1] + "/*.csv", comment_prefix="EOF", schema_overrides=figures).sink_parquet(sys.argv[2])
"""


def _as_published(end: datetime) -> str:
    day = f"{end.month}/{end.day}/{end.year}"
    return day if end.hour == end.minute == 0 else f"{day} {end.hour % 12 or 12}:{end:%M:%S %p}"


def write_files(folder: Path, hours: int) -> None:
    """Every price differs, which is the costly case: most real intervals share a few."""
    random, rows = np.random.default_rng(1), 12 * RESOURCES
    names = pl.DataFrame(
        {
            "REGION_NAME": [
                ("LUZON", "VISAYAS", "MINDANAO")[n * 3 // RESOURCES] for n in range(RESOURCES)
            ]
            * 12,
            "RESOURCE_NAME": [f"{n * 14 // RESOURCES + 1:02}SITE{n}_G01" for n in range(RESOURCES)]
            * 12,
            "PRICING_FLAG": "OK",
        }
    )
    folder.mkdir()
    for hour in range(hours):
        ends = [_START + timedelta(hours=hour, minutes=5 * step) for step in range(1, 13)]
        marginal = np.repeat(random.integers(2000_0000, 9000_0000, 12), RESOURCES)
        loss = random.integers(-200_0000, 300_0000, rows)
        congestion = random.integers(0, 500_0000, rows) * (random.random(rows) < 0.1)
        mw = random.integers(-80_0000, 80_0000, rows) * (random.random(rows) < 0.7)
        units = (marginal + loss + congestion, mw, marginal, loss, congestion)
        frame = names.select(
            pl.Series("TIME_INTERVAL", [*map(_as_published, ends)]).gather(
                np.arange(rows) // RESOURCES
            ),
            pl.all(),
            *(
                pl.Series(name, values / 10**4)
                for name, values in zip(_FIGURES, units, strict=True)
            ),
        )
        text = frame.write_csv(line_terminator=",\r\n", float_precision=4).replace(",0.0000", ",0")
        (folder / f"DIPCEF_{ends[-1]:%Y%m%d%H%M}.csv").write_bytes(f"{text}EOF\r\n".encode())


def _stored_sum(log: Log, kind: RowKind, name: str) -> int:
    days = (
        [row.body for row in log.stream(row_stream(kind, day))] for day in trading_dates(PERIOD)
    )
    return sum(int(column_of(blocks, name).sum()) for blocks in days)


def _check_sums(db: Path, parquet: Path) -> None:
    def millionths(name: str) -> pl.Expr:
        return (pl.col(name) * 10**4).round().cast(pl.Int64) * 100

    mwh = (millionths("SCHED_MW").abs() + 6) // 12 * millionths("SCHED_MW").sign()
    columns = (*map(millionths, ("LMP", "LMP_LOSS", "LMP_CONGESTION")), mwh)
    theirs = pl.scan_parquet(parquet).select(each.sum() for each in columns).collect().row(0)
    with Log.open(str(db), read_only=True) as log:
        prices = (_stored_sum(log, PRICES, name) for name in ("price", "loss", "congestion"))
        ours = (*prices, _stored_sum(log, SCHEDULES, "mwh"))
    if ours != theirs:
        sys.exit(f"the import's sums {ours} differ from the baseline's {theirs}")


def measure(folder: Path) -> Iterator[Figure]:
    month, db, parquet = folder / "month", folder / "ledger.db", folder / "month.parquet"
    write_files(month, HOURS)

    def imported(*paths: Path) -> Timed:
        for old in folder.glob("ledger.db*"):
            old.unlink()
        return timed(LEDGER, "import", *paths, "--db", db, "--format", "json")

    quarter = imported(*sorted(month.iterdir())[: HOURS // 4])
    whole, baseline = medians(
        lambda: imported(month), lambda: timed(sys.executable, "-c", _BASELINE, month, parquet)
    )
    _check_sums(db, parquet)
    rows = json.loads(whole.output)["rows"] // 2  # each line gives a price and a schedule
    yield ratio(f"import of a month of IEMOP files, {rows:,} lines", whole, baseline, at_most=2)
    detail = f"{whole.gigabytes:.2f} GB against {quarter.gigabytes:.2f} GB"
    growth = whole.gigabytes / quarter.gigabytes
    yield Figure(
        f"its memory with {HOURS} files against {HOURS // 4}", growth, "×", detail, at_most=1.25
    )
