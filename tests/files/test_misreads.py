"""Tables whose plainest reading would put energy at the wrong time, in the wrong size or the wrong
way.
"""

import pytest

from ledger import Ledger
from tests.files.reading import place, refusal, saved, taken
from tests.raising import raising
from tests.support import codes

DAY = "2025-03-13"
DECLARATION = "Interval,Hourly|Selling MTN,Billing ID,Reference MTN,Date,BCQ"


@pytest.fixture
def table(tmp_path):
    return lambda text: saved(tmp_path / "a.csv", text.replace("|", "\n"))


def rows(path, notices=None, **options):
    (found,) = taken(path, notices, **options).values()
    return [(row["interval_end"][8:16], row.get("minutes"), row["mwh"]) for row in found]


@pytest.mark.parametrize(
    ("headers", "cells", "expected"),
    [
        ("01:00,02:00,MWh", "1,2,3", [("13T01:00", 60, "1"), ("13T02:00", 60, "2")]),
        ("Peak,MW,01:00,02:00", "x,2,1,2", [("13T01:00", 60, "1"), ("13T02:00", 60, "2")]),
        ("0900,1000", "1,2", [("13T09:00", 60, "1"), ("13T10:00", 60, "2")]),
        ("23:45,1", "1,2", [("13T23:45", 15, "1"), ("14T00:00", 15, "2")]),
        ("23:30,23:45,1", ",1,2", [("13T23:45", 15, "1"), ("14T00:00", 15, "2")]),
        ("11:00 AM,12:00 NN", "1,2", [("13T11:00", 60, "1"), ("13T12:00", 60, "2")]),
        ("11:00 PM,12:00 MN", "1,2", [("13T23:00", 60, "1"), ("14T00:00", 60, "2")]),
        ("00:15,00:30,00:45,01:00", ",1,,2", [("13T00:30", 15, "1"), ("13T01:00", 15, "2")]),
        (",".join(map(str, range(1, 97))), "," * 47 + "1", [("13T12:00", 15, "1")]),
    ],
)
def test_the_headers_of_a_column_for_each_interval_place_its_figures(
    table, headers, cells, expected
):
    found = rows(table(f"resource,date,{headers}|A,{DAY},{cells}"), unit="mwh")
    assert found == expected


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (f"resource,date,start,end,mwh|A,{DAY},23:00,00:00,1", {}, [("14T00:00", 60, "1")]),
        (
            f"resource,date,hour,interval,mwh|A,{DAY},7,25,1",
            {"minutes": 15},
            [("13T06:15", 15, "1")],
        ),
        (f"resource,date,interval,mwh|A,{DAY},100,1", {"minutes": 5}, [("13T08:20", 5, "1")]),
        (
            f"resource,date,HE1,HE2|A,{DAY},1,",
            {"unit": "mwh", "times": "start"},
            [("13T01:00", 60, "1")],
        ),
        (
            f"resource,interval_end,mwh,via|A,{DAY} 10:05,1,export",
            {"loads": ["A"]},
            [("13T10:05", None, "-1")],
        ),
        (
            f"resource,interval_end,mwh,flow|A,{DAY} 10:05,1,import",
            {"columns": ["flow=direction"]},
            [("13T10:05", None, "-1")],
        ),
        (f"resource,date,hour beginning,mwh|A,{DAY},6,1", {}, [("13T07:00", 60, "1")]),
        (f"resource,date,hour,mwh|A,{DAY},6,1", {"times": "start"}, [("13T07:00", 60, "1")]),
        (f"resource,date,hour,mwh|A,{DAY},24,1", {"times": "start"}, [("14T00:00", 60, "1")]),
        (
            f"resource,interval_start,interval_end,mwh|A,{DAY} 10:55,{DAY} 11:00,1",
            {"minutes": 60},
            [("13T11:00", 5, "1")],
        ),
        (
            f"resource,date,time,mwh|A,{DAY},45,1|A,{DAY},100,2",
            {},
            [("13T00:45", 15, "1"), ("13T01:00", 15, "2")],
        ),
        (
            f"seller,buyer,date,time,mwh|G,A,{DAY},01:00,1|G,A,{DAY},02:00,2",
            {},
            [("13T01:00", 60, "1"), ("13T02:00", 60, "2")],
        ),
        (
            f"{DECLARATION}|G,DU,G,{DAY} 23:00,1|G,DU,G,{DAY} 00:00,2",
            {},
            [("13T23:00", 60, "1"), ("14T00:00", 60, "2")],
        ),
        (
            f"resource,interval_end,mwh,source|A,{DAY} 10:05,1,import|B,{DAY} 10:05,-2,import",
            {},
            [("13T10:05", None, "1"), ("13T10:05", None, "-2")],
        ),
        (
            f"resource,interval_end,mwh,type|A,{DAY} 10:05,1,load",
            {"loads": ["A"]},
            [("13T10:05", None, "-1")],
        ),
        (
            f"seller,buyer,interval_end,mwh,Reference No|G,A,{DAY} 10:05,1,77",
            {},
            [("13T10:05", None, "1")],
        ),
    ],
)
def test_a_row_keeps_its_own_time_length_and_sign(table, text, options, expected):
    assert rows(table(text), **options) == expected


def test_words_in_another_column_do_not_overrule_a_channels_header(table):
    (row,) = taken(table(f"SEIL,BDATE,TIME,KWH_DEL,type|M,{DAY},10:05,12,generation"))[
        "meter_data.recorded"
    ]
    assert (row["delivered_kwh"], row["received_kwh"]) == ("12", "0")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            f"resource,interval_end,mwh,source|A,{DAY} 10:05,1,import",
            ("unclear_direction_column", 2, "source"),
        ),
        (
            f"resource,interval_end,mwh,type|G,{DAY} 10:05,1,generator|A,{DAY} 10:05,1,Load",
            ("unsigned_loads", 3, "type"),
        ),
        (
            f"resource,interval_end,mwh,flow|G,{DAY} 10:05,1,I|A,{DAY} 10:05,1,W",
            ("unsigned_loads", 3, "flow"),
        ),
        (
            f"resource,date,hour,interval,mwh|A,{DAY},1,1,5|A,{DAY},1,2,5",
            ("two_numberings", 1, "interval"),
        ),
        (
            f"resource,date,unit,01:00,02:OO,03:00|A,{DAY},MWh,1,2,3",
            ("invalid_interval_header", 1, "02:OO"),
        ),
        (
            f"resource,start,interval_end,minutes,mwh|A,10:55,{DAY} 11:00,60,1",
            ("conflicting_row_length", 2, "start"),
        ),
        (
            f"SEIL,BDATE,TIME,KWH_DEL,KWH_RCV|M,{DAY},10:05,4,8",
            ("significant_column", 2, "KWH_RCV"),
        ),
        (
            f"SEIL,BDATE,TIME,KWH_DEL|M,{DAY},2024-01-29T10:05:00,4",
            ("conflicting_dates", 1, "TIME"),
        ),
        (f"SEIL,BDATE,TIME,KWH_DEL,Export|M,{DAY},10:05,4,8", ("significant_column", 2, "Export")),
        (f"SEIL,BDATE,TIME,KWH_DEL,CT/PT|M,{DAY},10:05,4,8", ("significant_column", 2, "CT/PT")),
        (
            f"{DECLARATION},Buyer's MTN|G,DU,G,{DAY} 01:00,1,A",
            ("significant_column", 3, "Buyer's MTN"),
        ),
    ],
)
def test_what_could_be_read_two_ways_is_refused(table, text, cause):
    assert place(refusal(table(text))) == cause


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (
            f"seller,buyer,interval_end,mwh,reference|G,A,{DAY} 10:05,1,BC-7",
            "assumed_column_meaning",
        ),
        (f"seller,buyer,interval_end,mwh,duration|G,A,{DAY} 11:00,1,60", "assumed_column_meaning"),
        (f"SEIL,BDATE,TIME,KWH_DEL|M,{DAY},00:00,1|M,{DAY},00:15,1", "assumed_end_times"),
        (f"resource,start,interval_end,price|A,10:00,{DAY} 11:00,3000", "row_length_ignored"),
        (f"resource,interval_end,mwh,flow|A,{DAY} 10:05,1,withdrawal", "withdrawal_negated"),
    ],
)
def test_a_reading_that_the_user_may_not_expect_gets_a_notice(table, text, notice):
    taken(table(text), notices := [])
    assert notice in codes(notices)


def test_a_second_correction_under_the_first_id_is_not_billed_beside_the_first(table, tmp_path):
    def contract(buyer):
        return table(f"seller,buyer,interval_end,mwh|G,{buyer},{DAY} 10:05,1")

    with Ledger(tmp_path / "a.db", create=True) as ledger:
        first = ledger.import_files(contract("A"))["tables"][0]["id"]
        second = ledger.import_files(contract("B"), replace=first)["tables"][0]["id"]
        assert ledger.import_files(contract("B"), replace=first)["replaced"] == []
        with raising("already_replaced"):
            ledger.import_files(contract("C"), replace=first)
        assert ledger.import_files(contract("C"), replace=second)["replaced"] == [second]
