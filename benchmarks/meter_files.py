"""Import a national month of meter files, against Polars reading them into Parquet."""

import json
import sys
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import LEDGER, Figure, Timed, medians, ratio, timed
from ledger.messages.rows import METER_DATA
from ledger.rules.calendar import trading_dates
from ledger.store.blocks import row_stream, unpack_column
from ledger.store.log import Log

PERIOD = "2025-01"
METERS = 3000

_ESTIMATED_SHARE = 0.01
_FIGURES = ("KW_DEL", "KWH_DEL", "KVARH_DEL", "KW_REC", "KWH_REC", "KVARH_REC")
_BASELINE = f"""
import sys
import polars as pl
types = dict.fromkeys({_FIGURES}, pl.Float64)
files = pl.scan_csv(sys.argv[1] + "/*.csv", infer_schema=False, schema_overrides=types)
files.sink_parquet(sys.argv[2])
"""


def write_files(folder: Path, meters: int) -> dict[str, int]:
    """Write a file of 15-minute rows for each meter, and return each channel's sum in millionths.

    The files have the operator's layout. One meter in five has both channels.
    """
    days = trading_dates(PERIOD)
    ends = [
        datetime.combine(days[0], time()) + timedelta(minutes=15 * n)
        for n in range(1, 96 * len(days) + 1)
    ]
    times = pl.DataFrame(
        {"BDATE": [f"{end:%Y-%m-%d}" for end in ends], "TIME": [f"{end:%H:%M}" for end in ends]}
    )
    random = np.random.default_rng(1)
    sums = dict.fromkeys(METER_DATA.figures, 0)
    folder.mkdir()
    for meter in range(meters):
        delivered = random.integers(100_000, 2_000_000, len(ends))
        received = random.integers(0, 500_000, len(ends)) * (meter % 5 == 0)
        # Each channel has its kW, kWh and kVArh, in thousandths.
        thousandths = [
            delivered * 4,
            delivered,
            delivered // 3,
            received * 4,
            received,
            received // 3,
        ]
        frame = times.select(
            pl.lit(f"METER-{meter:04}").alias("SEIL"),
            pl.all(),
            *(
                pl.Series(name, values / 1000)
                for name, values in zip(_FIGURES, thousandths, strict=True)
            ),
            pl.when(pl.Series(random.random(len(ends)) < _ESTIMATED_SHARE))
            .then(pl.lit("E"))
            .alias("ESTIMATION_FLAG"),
        )
        text = frame.write_csv(line_terminator="\r\n", float_precision=3).replace(",0.000", ",0")
        (folder / f"METER-{meter:04}.csv").write_bytes(text.encode())
        sums["delivered_kwh"] += int(delivered.sum()) * 1000
        sums["received_kwh"] += int(received.sum()) * 1000
    return sums


def _stored_sums(db: Path) -> dict[str, int]:
    with Log.open(str(db), read_only=True) as log:
        days = [
            [row.body for row in log.stream(row_stream(METER_DATA, day))]
            for day in trading_dates(PERIOD)
        ]
    return {
        name: sum(int(unpack_column(blocks, name).sum()) for blocks in days)
        for name in METER_DATA.figures
    }


def measure(folder: Path) -> Iterator[Figure]:
    month = folder / "meters"
    db = folder / "ledger.db"
    written = write_files(month, METERS)

    def imported() -> Timed:
        for old in folder.glob("ledger.db*"):
            old.unlink()
        return timed(LEDGER, "import", month, "--db", db, "--format", "json")

    ours, baseline = medians(
        imported, lambda: timed(sys.executable, "-c", _BASELINE, month, folder / "all.parquet")
    )
    if (stored := _stored_sums(db)) != written:
        sys.exit(f"the import's sums {stored} differ from the files' {written}")
    rows = json.loads(ours.output)["rows"]
    yield ratio(f"import of {METERS:,} meter files, {rows:,} lines", ours, baseline, at_most=3)
