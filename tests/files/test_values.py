"""Numbers and times as people write them, and the cases that only a flag can settle."""

from decimal import ROUND_HALF_UP, Decimal
from itertools import product

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ledger.files.parsing.numbers import cast_millionths
from tests.files.reading import place, refusal, saved, taken
from tests.support import codes


@pytest.fixture
def table(tmp_path):
    return lambda *lines: saved(tmp_path / "a.csv", "".join(f"{line}\n" for line in lines))


def prices(table, *cells, joint=","):
    rows = (joint.join([f"R{n}", "2025-03-03 10:05", f'"{cell}"']) for n, cell in enumerate(cells))
    return table(joint.join(["resource", "interval_end", "price"]), *rows)


def times(table, *cells):
    return table("resource,interval_end,mwh", *(f'R{n},"{cell}",1' for n, cell in enumerate(cells)))


def column(name, path, notices=None, **options):
    (rows,) = taken(path, notices, **options).values()
    return [row[name] for row in rows]


@pytest.mark.parametrize(
    ("written", "meant"),
    {
        "1,234.50": "1234.5",
        "(1,234.50)": "-1234.5",
        "₱1,234.50": "1234.5",
        "PHP 1,234.50": "1234.5",
        "-₱1,234.50": "-1234.5",
        "₱ (1,234.50)": "-1234.5",
        "(₱1,234.50)": "-1234.5",
        "1234.50-": "-1234.5",
        "−1 234,50": "-1234.5",
        "1.234,50": "1234.5",
        "1,234,567": "1234567",
        "0,125": "0.125",
        "+.5": "0.5",
        "1.2345E+03": "1234.5",
        "-2.5e-6": "-0.000003",
        "0.0000005": "0.000001",
        "0.00000049999999": "0",
        "0.000000499999999999999999999999999999999999": "0",
        "-1234.5678905": "-1234.567891",
        "9999999.999999": "9999999.999999",
    }.items(),
)
def test_a_number_is_read_exactly(table, written, meant):
    assert column("price", prices(table, written)) == [meant]


@pytest.mark.parametrize(
    "written", ["NaN", "inf", "n/a", "1_000", "1,23,4", "$5", "(-5)", "5%", "-", "#REF!"]
)
def test_what_is_no_number_is_refused_by_row_and_column(table, written):
    problem = refusal(prices(table, written))
    assert place(problem) == ("error_cell" if written == "#REF!" else "invalid_number", 2, "price")
    assert problem.values["cell"] == written


@settings(max_examples=60)
@given(st.decimals(-(10**6), 10**6, places=9), st.integers(0, 9), st.sampled_from(["f", ",f", "E"]))
def test_a_figure_is_rounded_once_and_half_away_from_zero(tmp_path_factory, value, places, style):
    value = round(value, places)
    path = tmp_path_factory.getbasetemp() / "figure.csv"
    saved(path, f'resource,interval_end,price\nR,2025-03-03 10:05,"{value:{style}}"\n')
    expected = value.quantize(Decimal("1e-6"), ROUND_HALF_UP)
    assert [*map(Decimal, column("price", path, decimal="point"))] == [expected]


def test_the_quick_path_takes_nothing_but_numbers():
    """It trusts Polars to refuse the rest, so a new version of Polars must pass this."""
    accepted = 0
    for text in ["NaN", "inf", "1_0", "1,5", "0x1", *map("".join, product("1.,-e ", repeat=4))]:
        if (millionths := cast_millionths(pl.Series([text]), 0)) is not None:
            assert abs(millionths.item() - Decimal(text) * 10**6) < Decimal("0.5")
            accepted += 1
    assert accepted


def test_1_comma_234_alone_needs_the_flag(table):
    path = prices(table, "1,234")
    assert refusal(path).values["flags"] == ["--decimal point", "--decimal comma"]
    assert column("price", path, decimal="point") == ["1234"]
    assert column("price", path, decimal="comma") == ["1.234"]


def test_another_number_of_the_table_shows_the_decimal_mark(table):
    assert column("price", prices(table, "1,234", "2.5")) == ["1234", "2.5"]
    assert column("price", prices(table, "1,234", "2,5")) == ["1.234", "2.5"]
    assert refusal(prices(table, "2.5", "2,5")).code == "mixed_decimal_marks"


def test_1_point_234_among_semicolons_is_read_with_a_notice(table):
    notices = []
    assert column("price", prices(table, "1.234", joint=";"), notices) == ["1.234"]
    assert codes(notices) == ["assumed_decimal_point"]


@pytest.mark.parametrize("written", ["5.5%", "5.5 %", "5,5%", "5,500", "5.5"])
def test_a_rate_is_in_percent(table, written):
    assert column("percent", table("effective;percent", f"2025-03-03;{written}")) == ["5.500000"]


def test_a_price_for_a_kwh_becomes_one_for_a_mwh(table):
    path = table("resource,interval_end,Price (PHP/kWh)", "R,2025-03-03 10:05,4.2505")
    assert column("price", path) == ["4250.5"]


def test_part_of_a_centavo_is_refused(table):
    assert place(refusal(table("period,balance", "2025-03,1.005")))[1:] == (2, "balance")


@pytest.mark.parametrize(
    ("written", "meant"),
    {
        "2025-03-13 10:05": "2025-03-13T10:05",
        "2025-03-13T02:05:00Z": "2025-03-13T10:05",
        "2025-03-13 04:05:00.000+02:00": "2025-03-13T10:05",
        "3/13/2025 1:05:00 PM": "2025-03-13T13:05",
        "03/13/2025 12:05 AM": "2025-03-13T00:05",
        "3/13/25 12:05 pm": "2025-03-13T12:05",
        "13/03/2025 10:05": "2025-03-13T10:05",
        "13-Mar-25 10:05": "2025-03-13T10:05",
        "2025-03-31 24:00": "2025-04-01T00:00",
        "3/13/2025": "2025-03-13T00:00",
        "45729.420138888891": "2025-03-13T10:05",
    }.items(),
)
def test_a_time_is_read_as_manilas(table, written, meant):
    assert column("interval_end", times(table, written)) == [f"{meant}:00+08:00"]


@pytest.mark.parametrize(
    ("written", "cause"),
    {
        "2025-03-13 10:07": "off_grid",
        "2025-02-30 10:05": "invalid_date",
        "2025-03-13 24:05": "invalid_time",
        "2025-03-13 13:05 PM": "invalid_time",
        "10:05": "invalid_date",
        "1999-12-31 10:05": "year_out_of_range",
        "9999-12-31 24:00": "year_out_of_range",
    }.items(),
)
def test_what_is_no_interval_is_refused(table, written, cause):
    assert place(refusal(times(table, written))) == (cause, 2, "interval_end")


def test_a_day_and_month_that_could_swap_need_the_flag(table):
    path = times(table, "3/4/2025 10:05")
    assert refusal(path).values["flags"] == ["--dates month-first", "--dates day-first"]
    assert column("interval_end", path, dates="month-first") == ["2025-03-04T10:05:00+08:00"]
    assert column("interval_end", path, dates="day-first") == ["2025-04-03T10:05:00+08:00"]


def test_another_date_of_the_table_shows_the_order(table):
    assert column("interval_end", times(table, "3/4/2025", "3/13/2025"))[0].startswith("2025-03-04")
    assert column("interval_end", times(table, "3/4/2025", "13/3/2025"))[0].startswith("2025-04-03")
    assert refusal(times(table, "3/13/2025", "13/3/2025")).code == "mixed_date_orders"


@pytest.mark.parametrize(
    "written", ["2025-03", "Mar-25", "March 2025", "3/2025", "202503", "3/1/2025"]
)
def test_a_period_survives_what_excel_makes_of_it(table, written):
    assert column("period", table("period,balance", f"{written},0")) == ["2025-03"]


def test_an_id_that_excel_turned_into_a_rounded_number_is_refused(table):
    assert refusal(table("resource,participant,region", "1.23457E+11,A,LUZON")).code == "rounded_id"
