"""A `--column` flag affects only the column that it names, and keeps what its header says."""

import pytest

from tests.files.reading import place, refusal, saved, taken

AT = "2025-03-13 10:05"
LATER = "2025-03-13 10:10"


@pytest.fixture
def table(tmp_path):
    return lambda *lines: saved(tmp_path / "a.csv", "\n".join(lines))


def first_row(path, *renamings):
    (rows,) = taken(path, columns=renamings).values()
    return rows[0]


def test_skipping_a_column_does_not_skip_one_with_a_similar_header(table):
    header = "meter,interval_end,delivered_kwh,received_kwh,received_kwh*"
    path = table(header, f"M,{AT},1,2,3", f"M,{LATER},1,2,3")
    assert first_row(path, "received_kwh*=")["received_kwh"] == "2"


def test_headers_that_differ_only_in_a_sign_are_renamed_separately(table):
    path = table("meter,interval_end,kWh+,kWh-", f"M,{AT},1,2", f"M,{LATER},1,2")
    row = first_row(path, "kWh+=delivered_kwh", "kWh-=received_kwh")
    assert (row["delivered_kwh"], row["received_kwh"]) == ("1", "2")


@pytest.mark.parametrize("name", ["metered_qty", "METERED QTY", "Column 3"])
def test_a_column_may_be_named_loosely_or_by_its_number(table, name):
    path = table("resource,interval_end,Metered Qty", f"A,{AT},7")
    assert first_row(path, f"{name}=mwh")["mwh"] == "7"


@pytest.mark.parametrize(
    ("other_headers", "other_cells", "name", "headers"),
    [
        ("resource,interval_end", f"A,{AT}", "mwh", ["Qty watts", "Qty MWe", "Qty (kWp)"]),
        (
            "resource,interval_end",
            f"A,{AT}",
            "price",
            ["Rate ctvs/kWh", "Rate (sen/kWh)", "Rate NZD/MWh", "RateUSD", "DollarsPerMWh"],
        ),
        ("period", "2025-03", "balance", ["Pool (M PHP)", "Pool mn"]),
    ],
)
def test_other_units_and_currencies_are_refused(table, other_headers, other_cells, name, headers):
    for header in headers:
        path = table(f"{other_headers},{header}", f"{other_cells},5")
        assert place(refusal(path, columns=[f"{header}={name}"])) == ("unknown_unit", 1, header)


def test_the_size_of_a_plant_is_not_the_unit_of_its_figures(table):
    path = table("resource,interval_end,50 MWp farm (kWh)", f"A,{AT},2400")
    assert first_row(path, "50 MWp farm (kWh)=mwh")["mwh"] == "2.4"


@pytest.mark.parametrize("header", ["Stamp +00:00", "Stamp +0000", "stamp_z", "Stamp U.T.C."])
def test_a_zone_outside_brackets_survives_a_renaming(table, header):
    path = table(f"resource,{header},mwh", "A,2025-03-12 17:05,1")
    assert first_row(path, f"{header}=interval_end")["interval_end"] == "2025-03-13T01:05:00+08:00"
