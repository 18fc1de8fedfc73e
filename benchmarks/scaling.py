"""How a final run grows with the market, and whether it matters how the month arrived."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import LEDGER, Figure, medians, ratio, timed
from benchmarks.months import DAYS, amounts, by_interval, final_run, settled, stored
from ledger.sample.loading import metering_batches
from ledger.sample.market import NATIONAL, Size, SyntheticMarket
from ledger.sample.messages import Publisher

TENTH, TENFOLD = Size(*(n // 10 for n in NATIONAL)), Size(*(n * 10 for n in NATIONAL))


def month(path: Path, size: Size, rows_each: int | None = None, commits: int = 0) -> Path:
    market, publisher = SyntheticMarket(size), Publisher()
    batches = metering_batches(market, publisher, DAYS, rows_each)
    return stored(path, market, publisher, by_interval(batches, commits) if commits else batches)


def measure(folder: Path) -> Iterator[Figure]:
    stores = [
        month(folder / "tenth.db", TENTH),
        month(folder / "rows.db", TENTH, rows_each=1),
        month(folder / "whole.db", NATIONAL),
        month(folder / "live.db", NATIONAL, commits=1),
        month(folder / "tenfold.db", TENFOLD),
    ]
    runs = medians(*(partial(final_run, store) for store in stores))
    tenth, one_row, whole, live, tenfold = runs
    assert amounts(one_row) == amounts(tenth) and amounts(live) == amounts(whole)
    for name, larger, smaller in (
        ("the whole market, against a tenth", whole, tenth),
        ("ten times the market, against the whole", tenfold, whole),
    ):
        yield ratio(f"time: {name}", larger, smaller, 10)
        detail = f"{larger.gigabytes:.2f} GB against {smaller.gigabytes:.2f} GB"
        yield Figure(f"memory: {name}", larger.gigabytes / smaller.gigabytes, "×", detail, 10)
    yield ratio(
        "a tenth of the market as 2.4 million one-row messages, against blocks", one_row, tenth, 1.5
    )
    yield ratio("the whole market committed interval by interval, against day by day", live, whole)
    verified = timed(LEDGER, "verify", "--db", settled(folder / "live.db"))
    yield ratio("`verify` with one commit an interval, against the final run", verified, live, 1.5)
