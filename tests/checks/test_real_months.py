"""Two real months of the WESM. The test is skipped where the files are absent."""

from datetime import date, timedelta

import polars as pl

from ledger import Ledger

LAST_DAYS_OF_MAY = (date(2026, 5, 23), date(2026, 5, 25))


def read_daily_energy(market):
    """Return each resource's absolute energy on each trading date, straight from the files."""
    readings = pl.read_parquet(market / "20*" / "readings.parquet")
    day = (pl.col("interval_end") - timedelta(minutes=1)).dt.date().alias("day")
    return readings.group_by("resource", day).agg(pl.col("mwh").abs().sum())


def test_june_reports_only_what_is_new_and_true(market_data, sqlite):
    market = market_data / "real-months" / "wesm"
    with Ledger(sqlite, create=True) as ledger:
        ledger.import_files(market / "reference", market / "2026-05", market / "2026-06")
        found = ledger.check("2026-06", allow_gaps=True)["findings"]
    daily = read_daily_energy(market)
    in_may = daily.filter(pl.col("day") <= LAST_DAYS_OF_MAY[1])
    drew_in_may = set(in_may.filter(pl.col("mwh") > 0)["resource"])
    end_of_may = in_may.filter(pl.col("day").is_between(*LAST_DAYS_OF_MAY), pl.col("mwh") > 0)

    of_loads = [finding for finding in found if finding["check"].startswith(("meter", "load_"))]
    assert {subject for finding in of_loads for subject in finding["subjects"]} <= drew_in_may
    dead = {item["subjects"][0]: item for item in found if item["check"] == "meter_dead"}
    assert "01NSNMN_L02" in dead
    assert set(dead) <= set(end_of_may["resource"])
    for resource, finding in dead.items():
        ends = [date.fromisoformat(finding[name]) for name in ("first_date", "last_date")]
        energy = daily.filter(pl.col("resource") == resource, pl.col("day").is_in(ends))["mwh"]
        assert list(energy) == [0, 0]
    # The load of this node halved on 16 May, and fell again for some days from 29 May.
    (second_fall,) = (item for item in of_loads if item["subjects"] == ["11SME_T1L1"])
    assert second_fall["first_date"] == "2026-05-29"
