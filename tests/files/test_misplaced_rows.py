"""Rows and cells that are not what the header says: what is skipped, and how a refusal names it."""

import pytest

from tests.files.reading import FAULTS, place, refusal, saved, taken, with_flags
from tests.support import values_of

DAY = "2025-03-13"
METER = f"SEIN,DATE,TIME,KWH D,KWH R|M1,{DAY},00:15,100,|M1,{DAY},00:30,110,"


@pytest.fixture
def table(tmp_path):
    return lambda text: saved(tmp_path / "a.csv", text.replace("|", "\n"))


def delivered(path, notices=None, **options):
    rows = taken(path, notices, **options)["meter_data.recorded"]
    return [int(row["delivered_kwh"]) for row in rows]


def test_a_stray_cell_below_the_totals_is_skipped_with_a_notice():
    notices = []
    assert sum(delivered(FAULTS / "stray-cell.csv", notices)) == 330
    notice = values_of(notices, "stray_cells")
    assert (notice["row"], notice["column"]) == (7, "TIME")


def test_figures_with_no_meter_or_time_among_the_data_are_skipped_with_a_notice(table):
    notices = []
    assert delivered(table(f"{METER}|,,,55,|M1,{DAY},00:45,120,"), notices) == [100, 110, 120]
    assert values_of(notices, "unlabelled_totals")["row"] == 4


@pytest.mark.parametrize("stray", [",1,,,", "0,,,,", ",,`,,", ",x,,,", ",0,0,,", ",,0,210,"])
def test_other_stray_cells_below_the_data_are_skipped_too(table, stray):
    notices = []
    assert delivered(table(f"{METER}|,,,210,|{stray}"), notices) == [100, 110]
    assert values_of(notices, "stray_cells")["row"] == 5


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (f",,0,,|M1,{DAY},00:45,120,", ("incomplete_row", 4, "TIME")),
        (",,00:45,120,", ("missing_value", 4, "SEIN")),
        (",,0045,120,", ("missing_value", 4, "SEIN")),
        ("All in MWh,,,,", ("missing_value", 4, "DATE")),
    ],
)
def test_an_incomplete_row_that_may_be_data_is_refused(table, rows, cause):
    assert place(refusal(table(f"{METER}|{rows}"))) == cause


def test_the_rows_of_other_channels_are_skipped_with_a_notice():
    notices = []
    assert sum(delivered(FAULTS / "channel-rows.csv", notices, unit="kwh")) == 1620
    assert values_of(notices, "other_channels")["channels"] == ["KVARH D", "VAN"]


def test_a_kwh_channel_leaves_only_one_unit_to_advise():
    assert refusal(FAULTS / "channel-rows.csv").values["flags"] == ["--unit kwh"]


def test_other_channels_are_recognized_under_any_header_and_may_hold_anything(table):
    rows = [("kWh Del", 5), ("kWh Rec", 2), ("kVArh Rec", -3), ("PF", "n/a"), ("KW D", 60)]
    text = "".join(f"|M,{DAY} 10:05,{channel},{value}" for channel, value in rows)
    (row,) = taken(table(f"meter,interval_end,type,value{text}"), unit="kwh")["meter_data.recorded"]
    assert (row["delivered_kwh"], row["received_kwh"]) == ("5", "2")


@pytest.mark.parametrize(
    ("channel", "unit", "code"),
    [
        ("KVARH D", "kwh", "no_energy_channel"),
        ("KWH D", "mwh", "conflicting_units"),
        ("CH7", "kwh", "invalid_direction"),
    ],
)
def test_a_channel_that_is_not_known_to_be_harmless_is_refused(table, channel, unit, code):
    path = table(f"meter,interval_end,channel,value|M,{DAY} 10:05,{channel},5")
    assert refusal(path, unit=unit).code == code


def test_a_bad_cell_of_a_wide_table_is_named_by_its_own_column():
    problem = refusal(FAULTS / "wide-bad-cell.csv", unit="kwh", channel="delivered")
    assert place(problem) == ("invalid_number", 3, "10:30")


@pytest.mark.parametrize(
    ("text", "options", "rows", "columns"),
    [
        (f"interval_end,B,A|{DAY} 10:05,1,2|{DAY} 10:10,x,y", {}, "33", ["B", "A"]),
        (f"resource,date,10:15,10:31,10:45|A,{DAY},1,2,3", {}, "2", ["10:31"]),
        (f"seller,buyer,date,HE1,HE2|A,B,{DAY},1,-2|A,C,{DAY},-1,2", {}, "23", ["HE2", "HE1"]),
        (
            "Qty,Plant,interval_end|x,,soon",
            {"columns": ["Qty=mwh", "Plant=resource"]},
            "222",
            ["Qty", "Plant", "interval_end"],
        ),
        (
            f"resource,date,time,mwh|A,{DAY},25:00,1|A,{DAY},1:00,x|A,soon,2:00,1",
            {},
            "234",
            ["time", "mwh", "date"],
        ),
    ],
)
def test_errors_are_listed_in_file_order_under_the_files_headers(
    table, text, options, rows, columns
):
    problem = refusal(table(text), unit="mwh", **options)
    assert (problem.values["rows"], problem.values["columns"]) == (list(rows), columns)


def test_2359_is_named_and_its_advice_works(tmp_path):
    path = FAULTS / "midnight-2359.csv"
    for minutes in (None, 60):
        problem = refusal(path, minutes=minutes)
        assert place(problem) == ("off_grid", 25, "TIME")
        assert "24:00" in problem.hint
    corrected = saved(tmp_path / "a.csv", path.read_text().replace("23:59", "24:00"))
    assert len(delivered(corrected)) == 24


@pytest.mark.parametrize(
    ("written", "rewritten"), [("", ""), (":59,", ":59:59,"), ("meter,date,", "SEIL,BDATE,")]
)
def test_rows_with_inclusive_ends_are_read_from_their_starts_as_advised(
    tmp_path, written, rewritten
):
    text = (FAULTS / "inclusive-end.csv").read_text().replace(written, rewritten)
    path = saved(tmp_path / "a.csv", text)
    problem = refusal(path)
    assert place(problem) == ("off_grid", 2, "end time")
    (flags,) = problem.values["flags"]
    rows = taken(path, **with_flags({}, flags))["meter_data.recorded"]
    assert [(row["interval_end"][11:16], row["minutes"]) for row in rows] == [
        ("01:00", 60),
        ("02:00", 60),
        ("03:00", 60),
    ]


def test_inclusive_ends_of_rows_with_different_lengths_get_no_flag(table):
    text = f"meter,date,start,end,delivered_kwh|M,{DAY},00:00,00:59,1|M,{DAY},01:00,01:14,1"
    assert refusal(table(text)).values["flags"] == []
