"""Slips that would change an amount if they went unnoticed."""

import pytest

from tests.files.reading import refusal, saved, taken

AT = "2025-03-03 10:05"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            f"resource,interval_end,Price (PHP/kWh),loss\nA,{AT},4.3,0.3",
            "`loss` none; give each its unit",
        ),
        (f"resource,interval_end,target (kW),instruction\nA,{AT},4,3", "`instruction` none"),
        (
            f"resource,interval_end,Price (USD/MWh)\nA,{AT},4",
            "names a unit or zone that is not known",
        ),
        (f"resource,Interval End (UTC),mwh\nA,{AT},4", "write an offset with each time"),
        (f"seller,buyer,interval_end,mwh,payor\nA,B,{AT},4,seller", "may be `payer` misspelt"),
        (
            f"resource,interval_end,mwh,remarks\nA,{AT},-1,234.5",
            "row 2, column `mwh`: a comma may have split it",
        ),
        (
            f"resource,interval_end,mwh,by\nA,{AT},2,clerk\nB,{AT},1,234,",
            "row 3, column `mwh`: a comma",
        ),
    ],
)
def test_a_slip_is_refused(tmp_path, text, cause):
    assert cause in refusal(saved(tmp_path / "table.csv", text))


def test_a_price_and_its_parts_may_each_have_their_own_unit(tmp_path):
    text = f"resource,interval_end,Price (PHP/kWh),Loss (PHP/kWh),Congestion (PHP/MWh)\nA,{AT},4.3,0.3,20"
    (row,) = taken(saved(tmp_path / "table.csv", text))["prices.published"]
    assert (row["price"], row["loss"], row["congestion"]) == ("4300", "300", "20")


def test_a_spare_column_of_numbers_is_no_sign_of_a_split(tmp_path):
    text = f"resource,interval_end,mwh,feeder\nA,{AT},-1,234\nB,{AT},2,7"
    assert [
        row["mwh"] for row in taken(saved(tmp_path / "table.csv", text))["readings.recorded"]
    ] == [
        "-1",
        "2",
    ]


def test_rates_that_look_like_fractions_get_a_notice(tmp_path):
    taken(saved(tmp_path / "table.csv", "effective,percent\n2025-01-01,0.055"), notices := [])
    assert [notice for notice in notices if "below 0.2 %" in notice]


def test_a_row_of_units_is_not_skipped_as_a_total(tmp_path):
    path = saved(tmp_path / "table.csv", f"resource,interval_end,price\n,,PHP/kWh\nA,{AT},4.3")
    assert "'PHP/kWh' is not a number" in refusal(path, totals="skip")
