"""A header's unit and time zone apply whatever the column is renamed to, or it is refused."""

import random
from decimal import Decimal

import pytest

from tests.files.reading import FAULTS, notices_of, place, refusal, saved, taken, with_flags
from tests.support import codes

AT = "2025-03-13 10:05"


@pytest.fixture
def table(tmp_path):
    return lambda text: saved(tmp_path / "a.csv", text.replace("|", "\n"))


def column(name, path, **options):
    (rows,) = taken(path, **options).values()
    return [row[name] for row in rows]


@pytest.mark.parametrize(
    ("file", "name", "expected"),
    [
        ("header-kwh.csv", "mwh", ["2.5"]),
        ("header-mw.csv", "mwh", ["2", "2"]),
        ("header-utc.csv", "interval_end", [f"2025-03-13T0{hour}:00:00+08:00" for hour in "123"]),
    ],
)
def test_the_advised_renaming_keeps_the_unit_or_the_zone(file, name, expected):
    (flags,) = refusal(FAULTS / file).values["flags"]
    assert column(name, FAULTS / file, **with_flags({}, flags)) == expected


@pytest.mark.parametrize(
    ("header", "mwh"),
    {
        "Output": "2400",
        "Output (net)": "2400",
        "Output [MWh]": "2400",
        "Qty kWh": "2.4",
        "qty_kwh": "2.4",
        "ActiveKWH": "2.4",
        "Qty in kilowatt-hours": "2.4",
        "Qty (kW-hr)": "2.4",
        "Unit 1 (kWh) (15 min)": "2.4",
        "50 MW plant (kWh)": "2.4",
        "GrossMW": "200",
        "Load, kW": "0.2",
    }.items(),
)
def test_a_renamed_column_is_read_in_the_unit_of_its_header(table, header, mwh):
    path = table(f'resource,interval_end,"{header}"|A,{AT},2400')
    assert column("mwh", path, columns=[f"{header}=mwh"]) == [mwh]


@pytest.mark.parametrize(
    "header",
    [
        *("Qty (Wh)", "qty_wh", "Qty GWh", "Qty (MJ)", "Qty kVArh", "Qty (W)", "Qty (PHP)"),
        *("Qty (kWh x1000)", "Qty ('000 kWh)", "Qty (thousand kWh)", "Qty (kWh/day)"),
        *("Qty (units)", "Qty [pulses]", "Qty in barrels", "kWh or MWh"),
    ],
)
def test_a_unit_that_is_not_understood_is_refused_renamed_or_not(table, header):
    path = table(f"resource,interval_end,{header}|A,{AT},2400")
    assert place(refusal(path, columns=[f"{header}=mwh"])) == ("unknown_unit", 1, header)
    assert refusal(path).code in ("unknown_unit", "missing_columns")


def test_a_remark_that_is_no_unit_can_be_overruled_in_the_new_name(table):
    path = table(f"resource,interval_end,Output (Unit 1)|A,{AT},24")
    assert refusal(path, columns=["Output (Unit 1)=mwh"], strict=True).code == "unknown_unit"
    assert column("mwh", path, columns=["Output (Unit 1)=mwh (MWh)"], strict=True) == ["24"]
    assert notices_of(path, columns=["Output (Unit 1)=mwh (MWh)"]) == []
    assert column("mwh", path, columns=["Output (Unit 1)=mwh (kWh)"]) == ["0.024"]


@pytest.mark.parametrize(
    "options",
    [{"columns": ["Qty (kWh)=Energy (MWh)"]}, {"columns": ["Qty (kWh)=mwh"], "unit": "mwh"}],
)
def test_a_flag_that_contradicts_the_headers_unit_is_refused(table, options):
    path = table(f"resource,interval_end,Qty (kWh)|A,{AT},24")
    assert place(refusal(path, **options)) == ("conflicting_units", 1, "Qty (kWh)")


def test_the_unit_flag_is_not_dropped_for_a_renamed_contract_quantity(table):
    path = table(f"seller,buyer,interval_end,Qty|A,B,{AT},2400")
    options = {"columns": ["Qty=mwh"], "unit": "kwh"}
    (flags,) = refusal(path, **options).values["flags"]
    assert column("mwh", path, **with_flags(options, flags)) == ["2.4"]


@pytest.mark.parametrize(
    ("text", "renaming", "name", "expected"),
    [
        (f"resource,interval_end,Rate (P/kWh)|A,{AT},4.5", "price", "price", "4500"),
        (f"resource,interval_end,Cost per kWh (PHP)|A,{AT},4.5", "price", "price", "4500"),
        (f"meter,interval_end,Import (MWh)|M,{AT},2", "delivered_kwh", "delivered_kwh", "2000"),
        (f"meter,interval_end,Export (kW)|M,{AT},24", "received_kwh", "received_kwh", "2"),
        (f"resource,interval_end,Plan (MW)|A,{AT},24", "scheduled_mwh", "mwh", "2"),
        (f"resource,interval_end,Goal (kW)|A,{AT},2400", "target", "target", "2.4"),
    ],
)
def test_every_kind_of_figure_keeps_its_unit(table, text, renaming, name, expected):
    header = text.partition("|")[0].rpartition(",")[2]
    assert column(name, table(text), columns=[f"{header}={renaming}"]) == [expected]


@pytest.mark.parametrize("header", ["Paid (USD)", "Paid (PHP '000)", "Paid (centavos)", "Paid ($)"])
def test_money_must_be_in_pesos(table, header):
    path = table(f"payment,participant,date,{header}|OR-1,A,2025-03-13,5")
    assert refusal(path, columns=[f"{header}=amount"]).code == "unknown_unit"


def test_a_wide_tables_renamed_resource_keeps_its_unit(table):
    path = table(f"interval_end,Plant A (kWh)|{AT},2400")
    assert column("mwh", path, columns=["Plant A (kWh)=GEN-1"], unit="kwh") == ["2.4"]
    assert refusal(path, columns=["Plant A (kWh)=GEN-1"], unit="mwh").code == "conflicting_units"
    assert refusal(table(f"interval_end,A (Wh)|{AT},2400"), unit="mwh").code == "unknown_unit"


@pytest.mark.parametrize(
    ("headers", "cells", "renamings"),
    [
        ("Stamp (UTC)", "2025-03-12 17:05", ["Stamp (UTC)=interval_end"]),
        ("EndUTCTime", "2025-03-12 17:05", ["EndUTCTime=interval_end"]),
        ("Outcome mgmt time", "2025-03-13 01:05", ["Outcome mgmt time=interval_end"]),
        ("date,Interval (No.)", "2025-03-13,13", []),
        ("stamp_gmt", "2025-03-12 17:05", ["stamp_gmt=interval_end"]),
        ("Stamp (UTC+9)", "2025-03-13 02:05", ["Stamp (UTC+9)=interval_end"]),
        ("Stamp (-05:00)", "2025-03-12 12:05", ["Stamp (-05:00)=interval_end"]),
        ("Stamp (PHT)", "2025-03-13 01:05", ["Stamp (PHT)=interval_end"]),
        ("Stamp (yyyy-mm-dd hh:mm)", "2025-03-13 01:05", ["Stamp (yyyy-mm-dd hh:mm)=interval_end"]),
        ("Stamp (UTC)", "2025-03-13T01:05+08:00", ["Stamp (UTC)=interval_end"]),
        ("Stamp (CET)", "2025-03-12 18:05", ["Stamp (CET)=interval_end (UTC+1)"]),
        ("Begin UTC", "2025-03-12 17:00", ["Begin UTC=interval_start"]),
        ("date,Time (UTC)", "2025-03-12,17:05", ["Time (UTC)=time"]),
        ("Date (UTC),time", "2025-03-12,17:05", ["Date (UTC)=date"]),
        ("Date (UTC),interval", "2025-03-12,205", ["Date (UTC)=date"]),
        ("date,from,To UTC", "2025-03-12,17:00,17:05", ["To UTC=to"]),
    ],
)
def test_a_renamed_column_is_read_in_the_zone_of_its_header(table, headers, cells, renamings):
    path = table(f"resource,{headers},mwh|A,{cells},1")
    ends = column("interval_end", path, columns=renamings, minutes=5)
    assert ends == ["2025-03-13T01:05:00+08:00"]


@pytest.mark.parametrize(
    ("headers", "cells"),
    [
        ("date,Time (UTC)", "2025-03-12,17:05"),
        ("Date (UTC),time", "2025-03-12,17:05"),
        ("Interval Start (UTC)", "2025-03-12 17:00"),
        ("Begins (UTC),Ended (UTC)", "2025-03-12 17:00,2025-03-12 17:05"),
        ("Date (UTC),Start (UTC),End (UTC)", "2025-03-12,17:00,17:05"),
    ],
)
def test_the_advice_gives_each_column_of_dates_or_times_its_role(table, headers, cells):
    path = table(f"resource,{headers},mwh|A,{cells},1")
    (flags,) = refusal(path, minutes=5).values["flags"]
    ends = column("interval_end", path, **with_flags({"minutes": 5}, flags))
    assert ends == ["2025-03-13T01:05:00+08:00"]


@pytest.mark.parametrize(
    "header",
    ["Stamp (CET)", "Stamp EST", "Stamp Asia/Tokyo", "Stamp GMT8", "Stamp UTC+5.5"],
)
def test_a_zone_that_is_not_understood_is_refused(table, header):
    path = table(f"resource,{header},mwh|A,{AT},1")
    problem = refusal(path, columns=[f"{header}=interval_end"])
    assert place(problem) == ("unknown_time_zone", 1, header)
    assert refusal(path).code == "unknown_time_zone"


@pytest.mark.parametrize(
    ("other_columns", "header", "name", "cells", "code"),
    [
        ("interval_end", "Output (Unit 1)", "mwh", f"{AT},24", "unknown_unit"),
        ("interval_end", "Energy (as billed)", "mwh", f"{AT},24", "unknown_unit"),
        ("mwh", "Stamp (end of interval)", "interval_end", f"24,{AT}", "unknown_time_zone"),
        ("mwh", "Stamp (Oslo)", "interval_end", f"24,{AT}", "unknown_time_zone"),
        ("mwh,date", "Clock (meter)", "time", "24,2025-03-13,10:05", "unknown_time_zone"),
    ],
)
def test_an_unexplained_remark_gives_a_warning_and_only_strict_import_refuses_it(
    table, other_columns, header, name, cells, code
):
    """Release 0.2.0 read such a renamed column, so a script that imports one must keep working."""
    path = table(f"resource,{other_columns},{header}|A,{cells}")
    renamings = [f"{header}={name}"]
    notices = []
    (row,) = taken(path, notices, columns=renamings)["readings.recorded"]
    assert (row["interval_end"], row["mwh"]) == ("2025-03-13T10:05:00+08:00", "24")
    assert (code, 1, header) in map(place, notices)
    assert place(refusal(path, columns=renamings, strict=True)) == (code, 1, header)


def test_a_renaming_that_would_drop_a_remark_is_not_advised(table):
    assert refusal(table(f"resource,Stamp (Oslo),mwh|A,{AT},1")).code == "unknown_time_zone"


@pytest.mark.parametrize("seed", range(10))
def test_random_renamed_headers_give_the_clean_tables_values(table, seed):
    chance = random.Random(seed)
    unit, per_mwh = chance.choice([("MWh", 1), ("kWh", 1000), ("MW", 12), ("kW", 12_000)])
    offset = chance.randint(-1, 10)
    style = chance.choice(["{} ({})", "{} [{}]", "{}_{}", "{} in {}"])
    energy_header = style.format(chance.choice(["Net", "Ch1", "Gen Output"]), unit)
    time_header = style.format("Stamp", f"UTC{offset:+}")
    energy = [Decimal(chance.randint(-9999, 9999)) / 100 for _ in range(5)]
    rows = [
        f"R{number},2025-03-13 {2 + offset}:05,{mwh * per_mwh}" for number, mwh in enumerate(energy)
    ]
    path = table("|".join([f"resource,{time_header},{energy_header}", *rows]))
    renamings = [f"{time_header}=interval_end", f"{energy_header}=mwh"]
    assert list(map(Decimal, column("mwh", path, columns=renamings))) == energy
    assert set(column("interval_end", path, columns=renamings)) == {"2025-03-13T10:05:00+08:00"}


def test_the_headings_of_the_ledgers_own_bills_are_read(table):
    statuses = taken(FAULTS / "tax-bill-headings.csv", strict=True)["tax_status.declared"]
    assert [status["withholding_agent"] for status in statuses] == [True] * 3
    (status,) = taken(table("Participant,ITH,Name|A,Y,Acme"))["tax_status.declared"]
    assert status["income_tax_holiday"] is True


@pytest.mark.parametrize("renamings", [[], ["Cumulative kWh=delivered_kwh"]])
def test_a_cumulative_register_is_refused(renamings):
    problem = refusal(FAULTS / "register.csv", columns=renamings)
    assert place(problem) == ("cumulative_register", 1, "Cumulative kWh")


def hourly(header, figures):
    rows = (f"M,2025-03-13,{hour}:00,{kwh}" for hour, kwh in enumerate(figures, start=1))
    return "|".join([f"meter,date,time,{header}", *rows])


@pytest.mark.parametrize(
    ("header", "figures"),
    [
        ("Register (kWh)", [1000, 2010, 3020]),
        ("Meter Reading (kWh)", [501_010, 502_030, 503_060]),
        ("Zaehlerstand", range(500_000, 524_000, 1000)),
    ],
)
def test_a_register_is_recognised_by_its_figures_where_the_header_does_not_say(
    table, header, figures
):
    problem = refusal(table(hourly(header, figures)), columns=[f"{header}=delivered_kwh"])
    assert place(problem) == ("cumulative_register", 2, header)


@pytest.mark.parametrize(
    ("header", "figures"),
    [
        ("Register 1 (kWh)", [1000, 1020, 990]),
        ("Meter Reading (kWh)", [100, 110, 120]),
        ("Qty (kWh)", [2500, 2501, 2502, 2503]),
    ],
)
def test_energy_that_only_resembles_a_register_is_read(table, header, figures):
    path = table(hourly(header, figures))
    read = column("delivered_kwh", path, columns=[f"{header}=delivered_kwh"])
    assert read == list(map(str, figures))


def test_a_register_under_the_fields_own_header_gets_a_warning(table):
    path = table(hourly("delivered_kwh", range(500_000, 524_000, 1000)))
    assert codes(notices_of(path)) == ["cumulative_register"]
    assert len(column("delivered_kwh", path)) == 24
