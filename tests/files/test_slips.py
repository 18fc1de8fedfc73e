"""Slips that would change an amount if they went unnoticed."""

import pytest

from tests.files.reading import place, refusal, saved, taken
from tests.support import codes

AT = "2025-03-03 10:05"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            f"resource,interval_end,Price (PHP/kWh),loss\nA,{AT},4.3,0.3",
            ("missing_unit", 1, "loss"),
        ),
        (
            f"resource,interval_end,target (kW),instruction\nA,{AT},4,3",
            ("missing_unit", 1, "instruction"),
        ),
        (
            f"resource,interval_end,Price (USD/MWh)\nA,{AT},4",
            ("unknown_unit", 1, "Price (USD/MWh)"),
        ),
        (f"resource,Interval End (UTC),mwh\nA,{AT},4", ("missing_columns", 1, None)),
        (
            f"seller,buyer,interval_end,mwh,payor\nA,B,{AT},4,seller",
            ("misspelt_column", 1, "payor"),
        ),
        (
            f"resource,interval_end,mwh,remarks\nA,{AT},-1,234.5",
            ("split_number", 2, "mwh"),
        ),
        (
            f"resource,interval_end,mwh,by\nA,{AT},2,clerk\nB,{AT},1,234",
            ("split_number", 3, "mwh"),
        ),
    ],
)
def test_a_slip_is_refused(tmp_path, text, cause):
    assert place(refusal(saved(tmp_path / "table.csv", text))) == cause


def test_a_split_number_before_an_empty_last_cell_is_named(tmp_path):
    text = f"resource,interval_end,mwh,by\nA,{AT},2,clerk\nB,{AT},1,234,"
    problem = refusal(saved(tmp_path / "table.csv", text))
    assert problem.values["codes"] == ["too_many_cells", "split_number"]


def test_a_price_and_its_parts_may_each_have_their_own_unit(tmp_path):
    text = "resource,interval_end,Price (PHP/kWh),Loss (PHP/kWh),Congestion (PHP/MWh)"
    text += f"\nA,{AT},4.3,0.3,20"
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
    assert codes(notices) == ["rates_look_like_fractions"]


def test_a_row_of_units_is_not_skipped_as_a_total(tmp_path):
    path = saved(tmp_path / "table.csv", f"resource,interval_end,price\n,,PHP/kWh\nA,{AT},4.3")
    assert "invalid_number" in refusal(path, totals="skip").values["codes"]
