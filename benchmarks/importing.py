"""Import a national month of prices, against Polars reading the same CSV files into Parquet.

The month is imported twice: as IEMOP's hourly result files, and as one plain table of prices.
"""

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
from ledger.store.blocks import row_stream, unpack_column
from ledger.store.log import Log

PERIOD = "2025-01"
HOURS = 744
RESOURCES = 1200

_START = datetime(2024, 12, 26, tzinfo=MANILA)
_INTERVALS_PER_HOUR = 12
_REGIONS = ("LUZON", "VISAYAS", "MINDANAO")
_ZONES = 14
_CONGESTED_SHARE = 0.1
_SCHEDULED_SHARE = 0.7
_FIGURES = ("LMP", "SCHED_MW", "LMP_SMP", "LMP_LOSS", "LMP_CONGESTION")
# The plain table's header for each of IEMOP's.
_PRICE_COLUMNS = {"LMP": "price", "LMP_LOSS": "loss", "LMP_CONGESTION": "congestion"}
_IEMOP_BASELINE = f"""
import sys
import polars as pl
figures = dict.fromkeys({_FIGURES}, pl.Float64)
files = pl.scan_csv(sys.argv[1] + "/*.csv", comment_prefix="EOF", schema_overrides=figures)
files.sink_parquet(sys.argv[2])
"""
_PLAIN_BASELINE = f"""
import sys
import polars as pl
figures = dict.fromkeys({tuple(_PRICE_COLUMNS.values())}, pl.Float64)
pl.scan_csv(sys.argv[1], schema_overrides=figures).sink_parquet(sys.argv[2])
"""


def _generate_hours(hours: int) -> Iterator[tuple[list[datetime], pl.DataFrame]]:
    """Yield each hour's interval ends, and its results under IEMOP's headers but without times.

    Every price differs, which is the costly case. In most real intervals, many nodes share one.
    """
    random = np.random.default_rng(1)
    row_count = _INTERVALS_PER_HOUR * RESOURCES
    numbers = list(range(RESOURCES)) * _INTERVALS_PER_HOUR
    names = pl.DataFrame(
        {
            "REGION_NAME": [_REGIONS[n * len(_REGIONS) // RESOURCES] for n in numbers],
            "RESOURCE_NAME": [f"{n * _ZONES // RESOURCES + 1:02}SITE{n}_G01" for n in numbers],
            "PRICING_FLAG": "OK",
        }
    )
    for hour in range(hours):
        steps = range(1, _INTERVALS_PER_HOUR + 1)
        ends = [_START + timedelta(hours=hour, minutes=5 * step) for step in steps]
        # The figures are drawn in ten-thousandths.
        marginal = np.repeat(random.integers(2000_0000, 9000_0000, len(ends)), RESOURCES)
        loss = random.integers(-200_0000, 300_0000, row_count)
        congestion = random.integers(0, 500_0000, row_count)
        congestion[random.random(row_count) >= _CONGESTED_SHARE] = 0
        mw = random.integers(-80_0000, 80_0000, row_count)
        mw[random.random(row_count) >= _SCHEDULED_SHARE] = 0
        columns = (marginal + loss + congestion, mw, marginal, loss, congestion)
        figures = {name: column / 10**4 for name, column in zip(_FIGURES, columns, strict=True)}
        yield ends, names.with_columns(**figures)


def _repeat_for_resources(times: list[str]) -> pl.Series:
    return pl.Series(times).gather(np.arange(len(times) * RESOURCES) // RESOURCES)


def _format_as_published(end: datetime) -> str:
    """Write a time as IEMOP does. Midnight is a bare date."""
    day = f"{end.month}/{end.day}/{end.year}"
    return day if end.hour == end.minute == 0 else f"{day} {end.hour % 12 or 12}:{end:%M:%S %p}"


def write_files(folder: Path, hours: int) -> None:
    """Write a result file in IEMOP's layout for each hour."""
    folder.mkdir()
    for ends, results in _generate_hours(hours):
        times = _repeat_for_resources([_format_as_published(end) for end in ends])
        frame = results.select(times.alias("TIME_INTERVAL"), pl.all())
        text = frame.write_csv(line_terminator=",\r\n", float_precision=4).replace(",0.0000", ",0")
        (folder / f"DIPCEF_{ends[-1]:%Y%m%d%H%M}.csv").write_bytes(f"{text}EOF\r\n".encode())


def write_plain_prices(path: Path, hours: int) -> None:
    """Write the same prices as one table, with the columns of `wesm-ledger template prices`."""
    with path.open("wb") as file:
        for ends, results in _generate_hours(hours):
            frame = results.select(
                pl.col("RESOURCE_NAME").alias("resource"),
                _repeat_for_resources([end.isoformat() for end in ends]).alias("interval_end"),
                *(pl.col(header).alias(name) for header, name in _PRICE_COLUMNS.items()),
            )
            text = frame.write_csv(include_header=not file.tell(), float_precision=4)
            file.write(text.replace(",0.0000", ",0").encode())


def _sum_stored(db: Path, kind: RowKind, name: str) -> int:
    """Return the sum of a figure over all stored rows of the period, in millionths."""
    with Log.open(str(db), read_only=True) as log:
        total = 0
        for day in trading_dates(PERIOD):
            blocks = [row.body for row in log.stream(row_stream(kind, day))]
            total += int(unpack_column(blocks, name).sum())
    return total


def _millionths(header: str) -> pl.Expr:
    """Return a column of the baseline's floats, which have four decimals, as millionths."""
    return (pl.col(header) * 10**4).round().cast(pl.Int64) * 100


def _check_sum(stored: int, parquet: Path, column: pl.Expr) -> None:
    """Exit unless the sum that the import stored equals that of a column of the baseline."""
    expected = pl.scan_parquet(parquet).select(column.sum()).collect().item()
    if stored != expected:
        sys.exit(f"the import's sum {stored} differs from the baseline's {expected}")


def _time_import(db: Path, *paths: Path) -> Timed:
    """Time an import into a new store."""
    for old_file in db.parent.glob(f"{db.name}*"):
        old_file.unlink()
    return timed(LEDGER, "import", *paths, "--db", db, "--format", "json")


def _measure_iemop_files(month: Path, db: Path, parquet: Path) -> Iterator[Figure]:
    write_files(month, HOURS)
    quarter = _time_import(db, *sorted(month.iterdir())[: HOURS // 4])
    whole, baseline = medians(
        lambda: _time_import(db, month),
        lambda: timed(sys.executable, "-c", _IEMOP_BASELINE, month, parquet),
    )
    for header, name in _PRICE_COLUMNS.items():
        _check_sum(_sum_stored(db, PRICES, name), parquet, _millionths(header))
    mw = _millionths("SCHED_MW")
    _check_sum(_sum_stored(db, SCHEDULES, "mwh"), parquet, (mw.abs() + 6) // 12 * mw.sign())
    # Each line gives a price and a schedule.
    lines = json.loads(whole.output)["rows"] // 2
    yield ratio(f"import of a month of IEMOP files, {lines:,} lines", whole, baseline, at_most=2)
    yield Figure(
        f"its memory with {HOURS} files against {HOURS // 4}",
        whole.gigabytes / quarter.gigabytes,
        "×",
        f"{whole.gigabytes:.2f} GB against {quarter.gigabytes:.2f} GB",
        at_most=1.25,
    )


def _measure_plain_prices(table: Path, db: Path, parquet: Path) -> Figure:
    write_plain_prices(table, HOURS)
    ours, baseline = medians(
        lambda: _time_import(db, table),
        lambda: timed(sys.executable, "-c", _PLAIN_BASELINE, table, parquet),
    )
    for name in _PRICE_COLUMNS.values():
        _check_sum(_sum_stored(db, PRICES, name), parquet, _millionths(name))
    lines = json.loads(ours.output)["rows"]
    return ratio(f"import of a plain CSV of prices, {lines:,} lines", ours, baseline, at_most=2.5)


def measure(folder: Path) -> Iterator[Figure]:
    db = folder / "ledger.db"
    parquet = folder / "month.parquet"
    yield from _measure_iemop_files(folder / "month", db, parquet)
    yield _measure_plain_prices(folder / "prices.csv", db, parquet)
