"""The largest utility's lump sum: 8 million customers over 12 months."""

from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import LEDGER, Figure, timed
from ledger.rules.calendar import shift

CUSTOMERS, MONTHS, AMOUNT = 8_000_000, 12, "1770000000.00"


def write_consumption(folder: Path) -> None:
    """Month by month, with the accounts in no order, which is the harder case."""
    random = np.random.default_rng(2019)
    accounts = pl.Series(random.permutation(CUSTOMERS) * 97).cast(pl.String).str.zfill(10)
    for n in range(MONTHS):
        kwh = pl.Series(random.integers(0, 60_000, CUSTOMERS)).cast(pl.Decimal(18, 0)) * Decimal(
            "0.01"
        )
        month = pl.DataFrame({"customer": accounts, "kwh": kwh}).with_columns(
            period=pl.lit(shift("2025-01", n))
        )
        month.write_parquet(folder / f"month-{n:02}.parquet")
    months = pl.scan_parquet(folder / "month-*.parquet").select("customer", "period", "kwh")
    months.sink_parquet(folder / "kwh.parquet")
    months.sink_csv(folder / "kwh.csv")


def measure(folder: Path) -> Iterator[Figure]:
    write_consumption(folder)
    for name, suffix in (("Parquet", "parquet"), ("CSV", "csv")):
        credits, db = folder / f"credits.{suffix}", folder / f"{suffix}.db"
        options = ("--amount", AMOUNT, "--received", "2026-07-20", "--output", credits, "--db", db)
        run = timed(LEDGER, "redistribute", "DU-01", folder / f"kwh.{suffix}", *options)
        written = (
            pl.scan_parquet(credits)
            if suffix == "parquet"
            else pl.scan_csv(credits, schema_overrides={"amount": pl.Decimal(18, 2)})
        )
        rows, total = (
            written.select(pl.len(), pl.col("amount").sum()).collect(engine="streaming").row(0)
        )
        assert (rows, total) == (CUSTOMERS * MONTHS, Decimal(AMOUNT))
        detail = f"{rows:,} rows in {run.seconds:.0f} s"
        yield Figure(
            f"`redistribute`, {name} in and out",
            rows / run.seconds / 1e6,
            "million rows/s",
            detail,
            at_least=1,
        )
        yield Figure("its peak memory", run.gigabytes, "GB", "", 4)
