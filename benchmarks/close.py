"""A whole national close, from files to verified bills, against Polars reading the same files."""

import json
import os
import shutil
import sys
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

from openpyxl import load_workbook

from benchmarks.close_market import (
    METER_FIGURES,
    PERIOD,
    CloseMarket,
    MarketSize,
    calculate_bill_totals,
)
from benchmarks.harness import LEDGER, Figure, Timed, ratio, timed

NATIONAL_SIZE = MarketSize(meters=3000, resources=1200, sellers=400, buyers=700)

_ISSUED = "2025-02-10"
_BASELINE = f"""
import sys
import polars as pl
folder = sys.argv[1]
types = dict.fromkeys({(*METER_FIGURES, "price", "loss")}, pl.Float64)
for name, files in (("meters", "meters/*.csv"), ("prices", "prices.csv")):
    columns = pl.scan_csv(f"{{folder}}/{{files}}", infer_schema=False).collect_schema()
    overrides = {{column: types[column] for column in columns if column in types}}
    rows = pl.scan_csv(f"{{folder}}/{{files}}", infer_schema=False, schema_overrides=overrides)
    rows.sink_parquet(f"{{folder}}/{{name}}.parquet")
"""


def measure(folder: Path, size: MarketSize = NATIONAL_SIZE, rounds: int = 3) -> Iterator[Figure]:
    market = CloseMarket(size)
    market.write_files(folder)
    closes = []
    baselines = []
    for _ in range(rounds):
        closes.append(run_close(folder))
        baselines.append(timed(sys.executable, "-c", _BASELINE, folder))
    steps = sorted(closes, key=_total_seconds)[rounds // 2]
    baseline = sorted(baselines)[rounds // 2]
    check_amounts(market, steps)

    # The measured peak is that of the largest process, and `bills` has a worker for each core.
    peaks = {name: step.gigabytes for name, step in steps.items()}
    peaks["bills"] *= 1 + (os.cpu_count() or 1)
    whole = Timed(_total_seconds(steps), max(peaks.values()), "")
    yield ratio(
        "a national close, from files to verified bills, against Polars", whole, baseline, 7
    )
    yield Figure("its peak memory", whole.gigabytes, "GB", "", 2)
    for name, step in steps.items():
        yield Figure(f"of which `{name}`", step.seconds, "s", f"at most {peaks[name]:.2f} GB")


def run_close(folder: Path) -> dict[str, Timed]:
    """Run each command of a close on a new store, and return its measurement by its name."""
    work = folder / "work"
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir()
    commands = {
        "import": [folder / "reference", folder / "meters", folder / "prices.csv"],
        "check": [PERIOD, "--date", _ISSUED],
        "settle": [PERIOD, "--run", "final", "--date", _ISSUED],
        "bills": [PERIOD, "--output", work / "bills"],
        "verify": [],
    }
    return {
        name: timed(LEDGER, name, *arguments, "--db", work / "ledger.db", "--format", "json")
        for name, arguments in commands.items()
    }


def check_amounts(market: CloseMarket, steps: dict[str, Timed]) -> None:
    """Compare the statement and the bills with amounts calculated from the market's own data."""
    lines: dict[str, dict[str, Decimal]] = defaultdict(dict)
    for line in json.loads(steps["settle"].output)["lines"]:
        lines[line["kind"]][line["participant"]] = Decimal(line["amount"])
    energy, lrcc = market.calculate_energy_and_lrcc()
    assert lines.keys() == {"energy", "rebate"}
    assert lines["energy"] == energy

    # With no past surplus the pool's target is zero, so the whole surplus is rebated by LRCC.
    surplus = -sum(energy.values())
    assert sum(lines["rebate"].values()) == surplus
    total_lrcc = sum(lrcc.values())
    for buyer, weight in lrcc.items():
        assert abs(lines["rebate"][buyer] - surplus * weight / total_lrcc) < Decimal("0.01")

    net = {name: amount + lines["rebate"].get(name, 0) for name, amount in energy.items()}
    expected = calculate_bill_totals(net)
    bills = json.loads(steps["bills"].output)
    assert {bill["member"]: Decimal(bill["total"]) for bill in bills} == expected
    for bill in (bills[0], bills[-1]):
        sheet = load_workbook(bill["file"])["Bill"]
        first_number = next(cell for row in sheet.values for cell in row if type(cell) is float)
        assert Decimal(str(first_number)) == abs(expected[bill["member"]])


def _total_seconds(steps: dict[str, Timed]) -> float:
    return sum(step.seconds for step in steps.values())
