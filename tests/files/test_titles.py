"""A line above the header is not read, so it must not be one that changes what the table means."""

import pytest

from tests.files.reading import place, refusal, saved, taken, workbook

READINGS = "resource,interval_end,mwh\nA,2025-03-13 10:05,4"
PRICES = "resource,interval_end,price\nA,2025-03-13 10:05,4"
METER = "SEIL,BDATE,TIME,KW_DEL,KWH_DEL\nM,2025-03-13,10:05,48,4"


@pytest.mark.parametrize(
    ("title", "table", "cause"),
    [
        ("Multiplier: 1200", METER, "multiplier"),
        ("Meter,M,Multiplier,1.5", METER, "multiplier"),
        ("CT ratio 400:5", METER, "multiplier"),
        ("Readings (x1000)", READINGS, "multiplier"),
        ("In thousands of pesos", "period,balance\n2025-03,4", "multiplier"),
        ("All figures in kWh", READINGS, "unit"),
        ("Unit,MW", READINGS, "unit"),
        ("Unit: Wh", METER, "unit"),
        ("Prices in PHP/kWh", PRICES, "unit"),
        ("All times are UTC", READINGS, "time_zone"),
        ("Time zone,GMT+9", METER, "time_zone"),
    ],
)
def test_a_title_that_changes_the_figures_is_refused(tmp_path, title, table, cause):
    problem = refusal(saved(tmp_path / "a.csv", f"March\n{title}\n{table}"))
    assert place(problem) == ("significant_title", 2, None)
    assert problem.values["meaning"] == cause


@pytest.mark.parametrize(
    ("title", "table"),
    [
        ("Multiplier: 1.0", METER),
        ("Load profile (kW)", METER),
        ("The 2 x 50 MW plant, in MWh", READINGS),
        ("A 50 MW plant", READINGS),
        ("Converted from kWh to MWh", READINGS),
        ("Prices in PHP/MWh", PRICES),
        ("Times are UTC+08:00", READINGS),
        ("Printed on 2025-04-01 02:00 UTC", READINGS),
        ("All times are UTC", READINGS.replace("10:05", "02:05Z")),
    ],
)
def test_any_other_title_changes_nothing(tmp_path, title, table):
    assert taken(saved(tmp_path / "a.csv", f"{title}\n{table}")) == taken(
        saved(tmp_path / "b.csv", table)
    )


def test_a_workbooks_title_must_agree_with_the_unit_flag(tmp_path):
    rows = [["In kWh"], ["resource", "date", "01:00", "02:00"], ["A", "2025-03-13", 1000, 2000]]
    path = workbook(tmp_path / "a.xlsx", March=rows)
    assert refusal(path, unit="mwh").values["meaning"] == "unit"
    assert [row["mwh"] for row in taken(path, unit="kwh")["readings.recorded"]] == ["1", "2"]
