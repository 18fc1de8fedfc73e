"""IEMOP's layouts, with invented figures."""

from datetime import datetime

import pytest

from tests.files.reading import RESULTS, place, published, refusal, saved, taken, workbook
from tests.support import values_of

HOUR = published(
    RESULTS,
    "3/4/2025 11:55:00 PM,LUZON,01SUN_G01,PSM,-100.50,100,-90.50,-4,-6",
    "3/5/2025,MINDANAO,13TOWN_L01,OK,4000.1234,-0.00003,4000.1234,0,0",
)
FIRST = {"resource": "01SUN_G01", "interval_end": "2025-03-04T23:55:00+08:00"}
SECOND = {"resource": "13TOWN_L01", "interval_end": "2025-03-05T00:00:00+08:00"}
MEANT = {
    "resources.observed": [{"regions": {"01SUN_G01": "LUZON", "13TOWN_L01": "MINDANAO"}}],
    "prices.published": [
        FIRST | {"price": "-100.5", "loss": "-4", "congestion": "-6", "flag": "PSM"},
        SECOND | {"price": "4000.1234", "loss": "0", "congestion": "0", "flag": "OK"},
    ],
    "schedules.published": [FIRST | {"mwh": "8.333333"}, SECOND | {"mwh": "-0.000003"}],
}
RESAVED = (
    HOUR.replace("11:55:00 PM", "23:55").replace("3/5/2025", "3/5/2025 0:00").replace(",\r", "\r")
)
RESAVED = RESAVED.replace("EOF", "EOF,,,,,,,,").replace("-0.00003", "-3.00E-05")


def test_results_give_prices_and_a_twelfth_of_the_scheduled_power(tmp_path):
    assert taken(saved(tmp_path / "DIPCEF_202503050000.csv", HOUR)) == MEANT


@pytest.mark.parametrize(
    "text", [RESAVED, RESAVED.replace(",", ";").replace(".", ","), "\ufeff" + RESAVED]
)
def test_results_saved_again_by_excel_read_the_same(tmp_path, text):
    assert taken(saved(tmp_path / "a.csv", text)) == MEANT


def test_results_saved_as_a_workbook_read_the_same(tmp_path):
    at = datetime.fromisoformat
    rows = [
        RESULTS.split(","),
        [at("2025-03-04 23:55"), "LUZON", "01SUN_G01", "PSM", -100.5, 100, -90.5, -4, -6],
        [at("2025-03-05"), "MINDANAO", "13TOWN_L01", "OK", 4000.1234, -0.00003, 4000.1234, 0, 0],
        ["EOF"],
    ]
    assert taken(workbook(tmp_path / "a.xlsx", Sheet1=rows)) == MEANT


def test_the_older_layout_is_read_and_its_participant_is_no_registration(tmp_path):
    text = (
        "TIME_INTERVAL,RUN_TIME,RESOURCE_NAME,REGION_NAME,PARTICIPANT_ID,MW,LMP,LMP_LOSS,LMP_CONGESTION\n"
        "2020-10-05 14:05,2020-10-05 14:00,05A,CVIS,.WESM,"
        "-12,3000.12345650001,-4.5E-13,1.5E+2\n,EOF"
    )
    result = taken(saved(tmp_path / "a.csv", text))
    row = {"resource": "05A", "interval_end": "2020-10-05T14:05:00+08:00"}
    assert result == {
        "resources.observed": [{"regions": {"05A": "VISAYAS"}}],
        "prices.published": [
            row | {"price": "3000.123457", "loss": "0", "congestion": "150", "flag": "OK"}
        ],
        "schedules.published": [row | {"mwh": "-1"}],
    }


def test_a_file_cut_short_anywhere_is_refused(tmp_path):
    for size in range(len(RESULTS), len(HOUR) - len("\r\n"), 7):
        assert refusal(saved(tmp_path / "a.csv", HOUR[:size])).code == "truncated_report"


def test_files_joined_end_to_end_must_still_end_in_eof(tmp_path):
    later = HOUR.replace("/2025", "/2026")
    assert len(taken(saved(tmp_path / "a.csv", HOUR + later))["prices.published"]) == 4
    cut_short = saved(tmp_path / "a.csv", HOUR + later.removesuffix("EOF\r\n"))
    assert refusal(cut_short).code == "truncated_report"


def test_the_flag_for_peoples_dates_does_not_swap_the_operators(tmp_path):
    assert taken(saved(tmp_path / "a.csv", HOUR), dates="day-first") == MEANT


def test_dates_that_a_day_first_spreadsheet_has_rewritten_are_not_misread(tmp_path):
    swapped = HOUR.replace("3/4/", "04/03/").replace("3/5/", "05/03/")
    assert place(refusal(saved(tmp_path / "DIPCEF_202503050000.csv", swapped))) == (
        "swapped_day_and_month",
        3,
        "TIME_INTERVAL",
    )
    dotted = saved(tmp_path / "a.csv", swapped.replace("/", "."))
    assert refusal(dotted).code == "ambiguous_date"
    assert taken(dotted, dates="day-first") == MEANT


@pytest.mark.parametrize("tail", ["RESOURCE_INACTIVE,,,", '"RESOURCE_INACTIVE","","",""'])
def test_the_generator_list_names_owners_and_leaves_out_the_inactive(tmp_path, tail):
    header = "TRADING_DAY_ID,TP_NAME,RESOURCE_NAME,MAXIMUM_CAPACITY"
    text = published(header, "20250304,SUNCO,01SUN_G01,3.2", tail, "03OLD_G01,168,,")
    owners = {"01SUN_G01": {"participant": "SUNCO", "region": "LUZON"}}
    assert taken(saved(tmp_path / "a.csv", text)) == {
        "generators.listed": [{"date": "2025-03-04", "generators": owners}]
    }


def test_a_positive_flow_leaves_the_region_that_the_link_names_first(tmp_path):
    text = published(
        "RUN_TIME,MKT_TYPE,TIME_INTERVAL,HVDC_NAME,CONGESTION_FLAG,FLOW_FROM,FLOW_TO,OVERLOAD_MW",
        "3/4/2025,RTD,3/4/2025 12:05:00 AM,MINVIS1,N,240,-240,",
        "3/4/2025,RTD,3/4/2025 12:05:00 AM,VISLUZ1,N,-120,120,",
    )
    rows = taken(saved(tmp_path / "a.csv", text))["flows.recorded"]
    assert [(row["from_region"], row["to_region"], row["mwh"]) for row in rows] == [
        ("MINDANAO", "VISAYAS", "20"),
        ("LUZON", "VISAYAS", "10"),
    ]


@pytest.mark.parametrize(
    ("header", "condition"),
    [
        ("TIME_INTERVAL,REGION,RESOURCE_NAME,SO_MW_INSTRUCTION,CATEGORY", "must_run"),
        (
            "TIME_INTERVAL,REGION_NAME,RESOURCE_NAME,CLEARED_PRICE,RESOURCE_TYPE",
            "price_substitution",
        ),
    ],
)
def test_the_reports_give_conditions(tmp_path, header, condition):
    text = published(
        header,
        "03/04/2025 23:55,CLUZ,01SUN_G01,6.2,THERMAL LIMITS",
        "03/05/2025,CMIN,13TOWN_L01,,THERMAL LIMITS",
    )
    assert taken(saved(tmp_path / "a.csv", text)) == {
        "conditions.reported": [FIRST | {"condition": condition}, SECOND | {"condition": condition}]
    }


def test_an_instructions_category_gives_its_condition(tmp_path):
    categories = ("MOT RAISE", "THERMAL LIMITS", "MOT LOWER", "SOMETHING NEW")
    lines = (
        f"03/04/2025 23:55,CLUZ,R{n},6.2,{each},SO INSTRUCTION" for n, each in enumerate(categories)
    )
    text = published(
        "TIME_INTERVAL,REGION,RESOURCE_NAME,SO_MW_INSTRUCTION,CATEGORY,MO_REMARKS", *lines
    )
    rows = taken(saved(tmp_path / "a.csv", text), notices := [])["conditions.reported"]
    assert [(row["resource"], row["condition"]) for row in rows] == [
        ("R0", "constrain_on"),
        ("R1", "must_run"),
    ]
    assert [notice.values["category"] for notice in notices] == ["MOT LOWER", "SOMETHING NEW"]
    assert taken(saved(tmp_path / "mru_a.csv", text))["conditions.reported"][-1]["resource"] == "R3"


@pytest.mark.parametrize(
    ("header", "row", "named"),
    [
        (
            "TRADING_DAY_ID,TP_NAME,RESOURCE_NAME,PRODUCT_TYPE,MAX_CAPACITY",
            "20250304,A,B,FR,3",
            "reserve capacities",
        ),
        ("Trading Day Id,Tp Name,Resource Name,Product Type", "20250304,A,B,FR", "reserves"),
        ("TRADING_DAY_ID,TP_NAME,RESOURCE_NAME,OUTAGE_MW", "20250304,A,B,3", "OUTAGE_MW"),
        (
            "TIME_INTERVAL,RESOURCE_NAME,COMMODITY_TYPE,SCHED_MW,PRICE",
            "3/4/2025,A,Fr,1,2",
            "reserves",
        ),
        ("TIME_INTERVAL,RESOURCE_NAME,OFFER_BLOCK,PRICE", "3/4/2025,A,1,2", "OFFER_BLOCK"),
        (f"MKT_TYPE,{RESULTS}", "DAP,3/4/2025,LUZON,A,OK,1,1,1,0,0", "the projection DAP"),
    ],
)
def test_a_report_that_is_not_used_is_named_and_gives_nothing(tmp_path, header, row, named):
    assert taken(saved(tmp_path / "a.csv", published(header, row)), notices := []) == {}
    assert named in values_of(notices, "unused_report")["contents"]


def test_results_with_a_column_added_are_read_and_with_one_lost_refused(tmp_path):
    assert (
        taken(saved(tmp_path / "a.csv", HOUR.replace("CONGESTION,", "CONGESTION,ZONE,"))) == MEANT
    )
    lacking = published("TIME_INTERVAL,REGION_NAME,RESOURCE_NAME,LMP,MW", "3/4/2025,LUZON,A,1,1")
    assert refusal(saved(tmp_path / "a.csv", lacking)).values["missing"] == [
        "LMP_LOSS",
        "LMP_CONGESTION",
    ]
