"""The other shapes in which people keep meter data, and the columns that change a
number's meaning.
"""

import polars as pl
import pytest

from tests.files.reading import place, refusal, saved, taken
from tests.support import codes

DAY, AT = "2025-03-13", "2025-03-13 10:05"
QUARTERS = [("A", "13T00:15", "1", 15), ("A", "13T00:30", "2", 15)]


@pytest.fixture
def table(tmp_path):
    return lambda text: saved(tmp_path / "a.csv", text.replace("|", "\n"))


def readings(path, **options):
    rows = taken(path, **options)["readings.recorded"]
    return [
        (row["resource"], row["interval_end"][8:16], row["mwh"], row.get("minutes")) for row in rows
    ]


@pytest.mark.parametrize(
    "text",
    [
        f"resource,date,time,mwh|A,{DAY},00:15,1|A,{DAY},00:30,2",
        f"resource,Trading Date,Interval End,kWh|A,{DAY},12:15 AM,1000|A,{DAY},12:30 AM,2000",
        f"resource,date,time,mwh|A,{DAY},0015,1|A,{DAY},0030,2",
        f"resource,date,interval,time,mwh|A,{DAY},1,00:15,1|A,{DAY},2,00:30,2",
        f"resource,timestamp,MQ (MWh)|A,{DAY} 00:15,1|A,{DAY} 00:30,2",
        f"resource,interval_start,mwh|A,{DAY} 00:00,1|A,{DAY} 00:15,2",
        f"resource,interval_start,interval_end,mwh|A,{DAY} 00:00,{DAY} 00:15,1"
        f"|A,{DAY} 00:15,{DAY} 00:30,2",
        f"resource,date,from,to,mwh|A,{DAY},00:00,00:15,1|A,{DAY},00:15,00:30,2",
        f"resource,interval_end,MW|A,{DAY} 00:15,4|A,{DAY} 00:30,8",
        f"resource,interval_end,value,uom|A,{DAY} 00:15,4000,kW|A,{DAY} 00:30,8000,kW",
        f"resource,interval_end,mwh,minutes|A,{DAY} 00:15,1,15|A,{DAY} 00:30,2,15",
        f"resource,date,unit,00:15,00:30,00:45|A,{DAY},MWh,1,2,",
        f"timestamp,A (kWh),B (kWh),note|{DAY} 00:15,1000,,read|{DAY} 00:30,2000,,",
        f"timestamp,A (kWh)|{DAY} 00:15,1000|{DAY} 00:30,2000",
    ],
)
def test_a_shape_that_says_what_it_means_needs_no_flag(table, text):
    assert readings(table(text)) == QUARTERS


@pytest.mark.parametrize(
    ("text", "flag", "options"),
    [
        (f"resource,date,00:15,00:30|A,{DAY},1,2", "--unit", {"unit": "mwh"}),
        (f"resource,{DAY} 00:15,{DAY} 00:30|A,4,8", "--unit", {"unit": "mw"}),
        (f"resource,date,1,2|A,{DAY},1,2", "--unit", {"unit": "mwh", "minutes": 15}),
        (f"date,time,A|{DAY},00:15,1000|{DAY},00:30,2000", "--unit", {"unit": "kwh"}),
        (
            f"interval_end,A,Total|{DAY} 00:15,1,1|{DAY} 00:30,2,2",
            "--totals",
            {"unit": "mwh", "totals": "skip"},
        ),
        (f"resource,date,interval,mwh|A,{DAY},1,1|A,{DAY},2,2", "--minutes", {"minutes": 15}),
        (
            f"resource,date,interval,mwh|A,{DAY},0,1|A,{DAY},1,2",
            "--times",
            {"minutes": 15, "times": "start"},
        ),
        (f"resource,date,time,mwh|A,{DAY},00:00,1|A,{DAY},00:15,2", "--times", {"times": "start"}),
        (
            f"Plant,interval_end,Output|A,{DAY} 00:15,1|A,{DAY} 00:30,2",
            "--column",
            {"columns": ["Plant=resource", "Output=mwh"], "minutes": 15},
        ),
    ],
)
def test_a_shape_that_does_not_is_refused_with_the_flag_that_reads_it(table, text, flag, options):
    assert flag in refusal(table(text)).hint
    assert readings(table(text), **options) == QUARTERS


@pytest.mark.parametrize("count", [24, 48, 96, 288])
def test_a_whole_days_interval_numbers_tell_their_length(table, count):
    rows = readings(
        table(
            "resource,date,interval no,mwh" + "".join(f"|A,{DAY},{n + 1},1" for n in range(count))
        )
    )
    assert (len(rows), rows[-1]) == (count, ("A", "14T00:00", "1", 1440 // count))


def test_a_last_column_headed_midnight_ends_its_day(table):
    rows = readings(table(f"resource,date,22:00,23:00,00:00|A,{DAY},1,2,3"), unit="mwh")
    assert rows[-1] == ("A", "14T00:00", "3", 60)


def test_parquet_may_have_another_shape_too(tmp_path):
    columns = {"resource": "A", "date": DAY, "time": ["00:15", "00:30"], "mwh": [1.0, 2.0]}
    pl.DataFrame(columns).with_columns(
        pl.col("date").str.to_date(), pl.col("time").str.to_time("%H:%M")
    ).write_parquet(tmp_path / "a.parquet")
    assert readings(tmp_path / "a.parquet") == QUARTERS


def test_power_becomes_energy_rounded_half_away_from_zero(table):
    assert [
        row[2] for row in readings(table(f"resource,interval_end,mw|A,{AT},100|B,{AT},-0.00003"))
    ] == [
        "8.333333",
        "-0.000003",
    ]


def test_loads_written_as_positive_are_named_by_a_flag(table):
    path = table(f"resource,interval_end,mwh|GEN,{AT},3|LOAD-A,{AT},2|LOAD-B,{AT},1")
    assert [row[2] for row in readings(path, loads=["LOAD-*"])] == ["3", "-2", "-1"]
    assert (
        refusal(table(f"resource,interval_end,mwh|L,{AT},-3"), loads=["*"]).code
        == "loads_already_negative"
    )


def test_a_unit_that_contradicts_the_header_is_refused(table):
    path = table(f"resource,interval_end,mwh|A,{AT},3")
    assert refusal(path, unit="kwh").values["flags"] == ["--column 'mwh=kwh'"]
    for unit in ("kwh", None):
        assert readings(path, columns=["mwh=kwh"], unit=unit)[0][2] == "0.003"


@pytest.mark.parametrize("header", ["direction", "Type"])
@pytest.mark.parametrize("sign", ["", "-"])
def test_a_direction_gives_the_sign_and_two_are_netted(table, header, sign):
    path = table(
        f"resource,interval_end,{header},mwh|A,{AT},Export,5|A,{AT},Import,{sign}2|B,{AT},withdrawal,{sign}1"
    )
    assert [row[2] for row in readings(path)] == ["3", "-1"]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (f"A,{AT},export,-5|B,{AT},import,2", ("sign_contradicts_direction", 2, "mwh")),
        (f"A,{AT},north,5", ("invalid_direction", 2, "direction")),
        (f"A,{AT},,5|B,{AT},import,2", ("invalid_direction", 2, "direction")),
        (f"A,{AT},import,5|A,{AT},import,2", ("conflicting_rows", 3, None)),
        (f"A,{AT},DEL,5", ("unclear_delivered", 2, "direction")),
    ],
)
def test_a_direction_that_is_unclear_is_refused(table, rows, cause):
    assert place(refusal(table(f"resource,interval_end,direction,mwh|{rows}"))) == cause


def test_a_meters_channel_comes_from_a_column_or_a_flag(table):
    def channels(path, **options):
        return [
            (r["delivered_kwh"], r["received_kwh"])
            for r in taken(path, **options)["meter_data.recorded"]
        ]

    assert channels(table(f"meter,interval_end,channel,kwh|M,{AT},DEL,5|M,{AT},REC,2")) == [
        ("5", "2")
    ]
    path = table(f"meter,interval_end,mwh|M,{AT},5")
    assert refusal(path).values["flags"] == ["--channel delivered", "--channel received"]
    assert channels(path, channel="received") == [("0", "5000")]
    wide = table(f"interval_end,M|{AT},12")
    assert channels(wide, kind="meter-data", unit="kw", channel="delivered") == [("1", "0")]


PAYMENT = ("payment,participant,amount,date", "OR-1,A,100.00,2025-03-13")
READING = ("resource,interval_end,mwh", f"A,{AT},1")
CONTRACT = ("seller,buyer,interval_end,mwh", f"A,B,{AT},1")
PRICE = ("resource,interval_end,price", f"A,{AT},4000")
METER = ("meter,resource", "M,A")


@pytest.mark.parametrize(
    ("kind", "header", "value"),
    [
        (PAYMENT, "Debit/Credit", "D"),
        (PAYMENT, "entry", "DR"),
        (PAYMENT, "currency", "USD"),
        (PAYMENT, "in", "USD"),
        (PAYMENT, "Reversal", "Y"),
        (PAYMENT, "status", "VOID"),
        (PRICE, "ccy", "usd"),
        (PRICE, "per", "PHP/kWh"),
        (READING, "Multiplier", "1200"),
        (READING, "CT ratio", "400:5"),
        (READING, "measured in", "kWh"),
        (READING, "kwh_received", "20"),
        (READING, "time zone", "UTC"),
        (READING, "granularity", "hourly"),
        (CONTRACT, "side", "sell"),
        (CONTRACT, "direction", "reverse"),
        (METER, "CT ratio", "80"),
    ],
)
def test_a_column_that_could_change_a_number_is_refused_unless_waived(table, kind, header, value):
    plain = taken(table("|".join(kind)))
    path = table(f"{kind[0]},{header}|{kind[1]},{value}")
    assert place(refusal(path)) == ("significant_column", 2, header)
    assert taken(path, columns=[f"{header}="]) == plain


@pytest.mark.parametrize(
    ("kind", "header", "value"),
    [
        (PAYMENT, "currency", "PHP"),
        (PAYMENT, "channel", "bank transfer"),
        (PAYMENT, "reversal", "no"),
        (PAYMENT, "status", "cleared"),
        (PRICE, "loss factor", "1.02"),
        (PRICE, "unit", "PHP/MWh"),
        (READING, "multiplier", "1"),
        (READING, "power factor", "0.95"),
        (READING, "unit", "MWh"),
        (READING, "date", "13 March"),
        (READING, "meter", "M-1"),
        (READING, "mw", "12"),
        (("resource,participant,region", "A,P,LUZON"), "meter", "M-1"),
        (("participant,role", "A,du"), "zero_rated", "yes"),
    ],
)
def test_a_harmless_column_passes_with_a_notice(table, kind, header, value):
    plain, notices = taken(table("|".join(kind))), []
    assert taken(table(f"{kind[0]},{header}|{kind[1]},{value}"), notices) == plain
    assert [(notice.code, notice.values["columns"]) for notice in notices] == [
        ("unread_columns", [header])
    ]


def test_a_column_is_checked_to_its_last_row(table):
    rows = "".join(f"|OR-{n},A,1.00,{DAY},PHP" for n in range(300))
    problem = refusal(table(f"{PAYMENT[0]},in{rows}|OR-X,A,1.00,{DAY},USD"))
    assert place(problem) == ("significant_column", 302, "in")


def test_two_identical_payments_count_once_with_a_notice(table):
    notices = []
    assert len(taken(table("|".join([*PAYMENT, PAYMENT[1]])), notices)["payment.received"]) == 1
    assert codes(notices) == ["repeated_rows"] and "`payment`" in notices[0].hint


def test_the_newer_fields_of_facts_have_columns(table):
    assert (
        taken(table("|".join(PAYMENT).replace("100.00", "(100.00)")))["payment.received"][0][
            "amount"
        ]
        == "-100.00"
    )
    claim = "claim,date,claimant,category,period,resources,supplements"
    claim += f"|C2,{DAY},G,must_run,2025-02,A,C1"
    assert taken(table(claim))["claim.filed"][0]["supplements"] == "C1"
    assert taken(table("from_period,most_loss_percent,review|2025-03,7%,always"))[
        "settings.changed"
    ] == [{"from_period": "2025-03", "most_loss_percent": "7.000000", "review": "always"}]
