"""The operator's meter files and contract declarations, with invented figures."""

import random
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

from ledger.api import Ledger
from ledger.files.importing.importer import import_files
from ledger.files.importing.reader import read_parts
from ledger.files.options import ImportOptions
from ledger.files.parsing.series import infer_row_length
from ledger.rules.calendar import MANILA
from ledger.store.log import Log
from tests.files.reading import place, refusal, saved, taken, zipped
from tests.support import codes, values_of

HERE = Path(__file__).parent
HEADER = "SEIL,BDATE,TIME,KW_DEL,KWH_DEL,KVARH_DEL,KW_REC,KWH_REC,KVARH_REC,ESTIMATION_FLAG"
DECLARATION = "Selling MTN,Billing ID,Reference MTN,Date,BCQ\xa0,Buyer MTN"


@pytest.fixture
def meter(tmp_path):
    """Rows of one meter, each given by its date and time."""
    return lambda *times: saved(
        tmp_path / "m.csv", "\r".join([HEADER, *(f"M,{at},4,1,9,0,0,0," for at in times)])
    )


def ends(path, **options):
    return [row["interval_end"][5:16] for row in taken(path, **options)["meter_data.recorded"]]


def test_only_the_kwh_columns_are_energy_and_e_marks_an_estimate(tmp_path):
    text = f"{HEADER}\rM,2025-03-13,00:15,491.6,122.9,75.8,4,1,3,\rM,2025-03-13,00:30,8,2,7,0,0,0,E"
    rows = taken(saved(tmp_path / "m.csv", text), notices := [])["meter_data.recorded"]
    assert [
        (r["delivered_kwh"], r["received_kwh"], r["estimated"], r["minutes"]) for r in rows
    ] == [
        ("122.9", "1", False, 15),
        ("2", "0", True, 15),
    ]
    assert notices == []


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("date", ["2025-03-13", "2025-03-14"])
@pytest.mark.parametrize(
    "time", ["00:00", "24:00", "24:00:00", "1", "1/1/1900 0:00", "12:00:00 AM"]
)
def test_a_midnight_ends_the_evening_that_it_follows(meter, date, time, backwards):
    times = ["2025-03-13,23:30", "2025-03-13,23:45", f"{date},{time}"]
    assert sorted(ends(meter(*times[:: -1 if backwards else 1]))) == [
        "03-13T23:30",
        "03-13T23:45",
        "03-14T00:00",
    ]


def test_a_midnight_before_a_morning_starts_its_date(meter):
    assert ends(meter("2025-03-13,00:00", "2025-03-13,00:15")) == ["03-13T00:00", "03-13T00:15"]


@pytest.mark.parametrize("seed", range(20))
def test_a_length_is_inferred_from_the_times_even_with_some_rows_missing(seed):
    chance = random.Random(seed)
    length = chance.choice([5, 15, 30, 60])
    missing = {chance.randrange(200) for _ in range(2)}
    assert (
        infer_row_length(
            np.array([1440 * 20_000 + length * n for n in range(200) if n not in missing])
        )
        == length
    )


@pytest.mark.parametrize(
    "times",
    [
        ["10:15"],
        ["10:10", "10:20", "10:30"],
        ["10:05", "10:20", "10:35"],
        ["10:15", "10:45", "11:30"],
        ["06:00", "07:00", "08:00", "09:00", "09:15", "09:30", "09:45", "10:00", "10:15"],
    ],
)
def test_a_length_that_the_times_leave_unclear_is_refused(meter, times):
    assert place(refusal(meter(*(f"2025-03-13,{time}" for time in times)))) == (
        "unclear_row_length",
        2,
        "TIME",
    )


def test_the_flag_gives_a_length_which_must_fit_the_times(meter):
    path = meter("2025-03-13,10:15")
    assert taken(path, minutes=15)["meter_data.recorded"][0]["minutes"] == 15
    assert place(refusal(path, minutes=60)) == ("off_grid", 2, "TIME")


def test_each_meter_of_a_file_has_its_own_length(tmp_path):
    rows = [
        "A,2025-03-13 10:00,1",
        "B,2025-03-13 10:00,1",
        "A,2025-03-13 10:15,1",
        "B,2025-03-13 11:00,1",
    ]
    path = saved(tmp_path / "m.csv", "\n".join(["meter,interval_end,delivered_kwh", *rows]))
    assert [row["minutes"] for row in taken(path)["meter_data.recorded"]] == [15, 60, 15, 60]


@pytest.mark.parametrize("midnight", ["2025-04-10,00:00", "2025-03-10,00:00", "2025-03-10,24:00"])
def test_dates_that_jump_a_month_at_midnight_were_written_year_day_month(meter, midnight):
    path = meter("2025-03-10,23:30", "2025-03-10,23:45", midnight, "2025-04-10,00:15")
    problem = refusal(path)
    assert (problem.code, problem.values["column"]) == ("dates_jump_a_month", "BDATE")
    assert problem.values["flags"] == ["--dates year-day-month"]
    assert ends(path, dates="year-day-month") == [
        "10-03T23:30",
        "10-03T23:45",
        "10-04T00:00",
        "10-04T00:15",
    ]


def test_daytime_rows_on_one_day_of_each_month_may_be_written_year_day_month(meter):
    path = meter(*(f"2025-{day}-10,{time}" for day in ("03", "04") for time in ("10:00", "10:15")))
    assert place(refusal(path)) == ("one_day_a_month", 4, "BDATE")
    assert ends(path, dates="year-day-month")[::2] == ["10-03T10:00", "10-04T10:00"]
    assert ends(path, dates="month-first")[::2] == ["03-10T10:00", "04-10T10:00"]


@pytest.mark.parametrize("rest", ["0,0,0,", ",,,"])
@pytest.mark.parametrize("end", ["", ","])
def test_an_unquoted_thousand_is_refused_though_the_last_column_is_empty(tmp_path, rest, end):
    def file(kw):
        rows = (f"M,2025-03-13,{at},{rest}{end}" for at in ("10:00,80,20,5", f"10:15,{kw},300,75"))
        return saved(tmp_path / "m.csv", "\n".join([HEADER, *rows]))

    assert place(refusal(file("1,200"))) == ("too_many_cells", 3, None)
    for kw in ('"1,200"', "1200"):
        assert [row["delivered_kwh"] for row in taken(file(kw))["meter_data.recorded"]] == [
            "20",
            "300",
        ]


@pytest.mark.parametrize(("billed", "told"), [("CITY-POWER", False), ("HILL-COOP", True)])
def test_a_buyers_node_that_is_registered_to_another_gets_a_notice(tmp_path, billed, told):
    files = [
        saved(
            tmp_path / "a.csv",
            f"Interval,Hourly\n{DECLARATION}\nG,{billed},G,2025-03-13 01:00,1,CITY",
        ),
        saved(tmp_path / "b.csv", "resource,participant,region\nCITY,CITY-POWER,LUZON"),
    ]
    with Log.open(str(tmp_path / "a.db"), create=True) as log:
        import_files(log, files, ImportOptions(), (notices := []).append)
    assert [(notice.code, notice.values["owners"]) for notice in notices] == told * [
        ("buyer_has_other_owner", ["CITY-POWER"])
    ]


def test_a_month_over_twelve_is_called_year_day_month_too(meter):
    assert place(refusal(meter("2025-26-02,00:05"))) == ("year_day_month", 2, "BDATE")


def test_a_row_with_no_kwh_is_a_gap_and_not_a_zero(tmp_path):
    rows = (
        f"M,2025-03-13,10:{minute},,{kwh},,,,," for minute, kwh in (("00", 1), (15, ""), (30, 3))
    )
    notices = []
    assert ends(saved(tmp_path / "m.csv", "\n".join([HEADER, *rows])), notices=notices) == [
        "03-13T10:00",
        "03-13T10:30",
    ]
    assert values_of(notices, "rows_without_kwh")["row"] == 3


@pytest.mark.parametrize("name", ["meter.xls", "meter.ods"])
def test_no_binary_tail_of_a_workbook_reaches_a_figure(name):
    """The cells hold 0.1 + 0.2, 385.00000000000006, 1234567.891 and 2.0000005, with a
    total below.
    """
    rows = taken(HERE / "workbooks" / name)["meter_data.recorded"]
    assert [(row["interval_end"][8:16], row["delivered_kwh"]) for row in rows] == [
        ("13T23:30", "0.3"),
        ("13T23:45", "385"),
        ("14T00:00", "1234567.891"),
        ("14T00:15", "2.000001"),
    ]


def test_progress_counts_the_workbooks_inside_a_zip(tmp_path):
    content, steps = (HERE / "workbooks/meter.xls").read_bytes(), []
    path = zipped(tmp_path / "all.zip", {f"{n}.xls": content for n in range(3)})
    assert len([*read_parts([path], ImportOptions(), print, lambda *step: steps.append(step))]) == 3
    assert steps == [(1, 3), (2, 3), (3, 3)]


@pytest.mark.parametrize(
    ("said", "minutes"), [("Hourly", 60), ("15mins", 15), ("5mins", 5), ("30 Minutes", 30)]
)
def test_a_declaration_gives_its_length_above_the_header_and_a_participant_as_buyer(
    tmp_path, said, minutes
):
    lines = [
        f"Interval,{said},,,,",
        DECLARATION,
        "G,DU,G,03-04-2025 01:00,10,,",
        "G,DU,L,03-04-2025 02:00,20,L",
    ]
    rows = taken(saved(tmp_path / "c.csv", "\n".join(lines)), notices := [], minutes=60)[
        "contracts.declared"
    ]
    wanted = ("buyer", "buyer_participant", "reference", "interval_end", "mwh", "minutes")
    assert [tuple(map(row.get, wanted)) for row in rows] == [
        (None, "DU", "G", "2025-03-04T01:00:00+08:00", "10", minutes),
        ("L", None, "L", "2025-03-04T02:00:00+08:00", "20", minutes),
    ]
    assert codes(notices) == ["assumed_month_first"]


@pytest.mark.parametrize(
    ("top", "cause"), [("Interval,Daily\n", "invalid_row_length"), ("", "unclear_row_length")]
)
def test_a_declaration_with_no_known_length_is_refused(tmp_path, top, cause):
    path = saved(tmp_path / "c.csv", f"{top}{DECLARATION}\nG,DU,G,2025-03-04 01:00,10,")
    assert refusal(path).code == cause


def test_the_example_month_settles_under_review_with_nothing_to_find(sqlite):
    with Ledger(sqlite, create=True) as ledger:
        report = ledger.import_files(HERE.parents[1] / "examples" / "meters")
        statement = ledger.settle("2025-03", run="final", date="2025-04-05")
    assert (report["refused"], report["notices"]) == ([], [])
    assert {line["participant"] for line in statement["lines"]} == {
        "GENCO",
        "CITY-POWER",
        "HILL-COOP",
    }


@pytest.mark.parametrize(
    ("name", "period", "delivered", "received"),
    [
        ("meter-1.csv", "2016-09", "532000.953", "0"),
        ("meter-2.xls", "2016-09", "1487720.424", "5496.624"),
        ("meter-3.xls", "2016-09", "827205.4", "0"),
        ("meter-4.xls", "2016-10", "187672", "0"),
    ],
)
def test_the_operators_own_files_are_billed_to_their_kwh(
    market_data, sqlite, tmp_path, name, period, delivered, received
):
    """At PHP 1,000 a kWh, each watt-hour is a peso.

    The three whole months settle with no gap allowed.
    """
    start = datetime(2016, *{"2016-09": (8, 26), "2016-10": (10, 3)}[period], tzinfo=MANILA)
    steps = range(1, 288 * (31 if period == "2016-09" else 1) + 1)
    tables = {
        "a": "participant,role\nDU,du",
        "b": "resource,participant,region\nLOAD,DU,LUZON",
        "c": f"meter,resource\n{name[:7].upper()},LOAD",
        "d": f"period,balance\n{period},0",
        "e": "resource,interval_end,price\n"
        + "".join(f"LOAD,{start + timedelta(minutes=5 * n)},1000000\n" for n in steps),
    }
    paths = [saved(tmp_path / f"{each}.csv", text) for each, text in tables.items()]
    with Ledger(sqlite, create=True) as ledger:
        report = ledger.import_files(*paths, market_data / "metering" / name)
        (line,) = ledger.settle(period, allow_gaps=period == "2016-10")["lines"]
    assert (report["refused"], report["notices"]) == ([], [])
    assert [*map(Decimal, report["tables"][-1]["totals"].values())] == [
        Decimal(delivered),
        Decimal(received),
    ]
    assert Decimal(line["amount"]) == (Decimal(received) - Decimal(delivered)) * 1000


@pytest.mark.parametrize(
    ("name", "rows", "minutes", "mwh"), [("15min", 3, 15, 6), ("hourly", 24, 60, 3000)]
)
def test_the_shared_declarations_are_read(market_data, name, rows, minutes, mwh):
    read = taken(market_data / f"metering/contracts-{name}.csv")["contracts.declared"]
    assert ([row["minutes"] for row in read], sum(int(row["mwh"]) for row in read)) == (
        [minutes] * rows,
        mwh,
    )
