import csv
from decimal import Decimal
from fractions import Fraction

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from ledger.audit.verify import verify
from ledger.cli.main import app
from ledger.errors import LedgerError
from ledger.rules.end_users import split_by_customer
from ledger.rules.money import Money
from ledger.store.log import Log
from tests.raising import raising
from tests.support import command, values_of

KWH = """customer,period,kwh
007,2025-02,100
0042,2025-01,100
007,2025-01,100
9,2025-01,100
9,2025-02,0
"""
# January has 300 of the 400 kWh. Its 75.01 leaves one odd centavo, which goes to the smallest id.
CREDITS = [
    ["0042", "2025-01", "2025-05", "25.01"],
    ["007", "2025-01", "2025-05", "25.00"],
    ["9", "2025-01", "2025-05", "25.00"],
    ["007", "2025-02", "2025-06", "25.00"],
    ["9", "2025-02", "2025-06", "0.00"],
]


def redistribute(folder, db, text=KWH, *more, amount="100.01"):
    (folder / "kwh.csv").write_text(text, "utf-8")
    options = [
        "--amount",
        amount,
        "--received",
        "2025-03-26",
        "--output",
        folder / "out.csv",
        "--db",
        db,
        *more,
    ]
    done = CliRunner().invoke(
        app,
        ["redistribute", "A", *map(str, [folder / "kwh.csv", *options])],
        catch_exceptions=False,
    )
    assert done.exit_code == 0, done.output
    return credits_in(folder / "out.csv")


def credits_in(path):
    header, *rows = csv.reader(path.read_text("utf-8").splitlines())
    assert header == ["customer", "for_period", "credit_period", "amount"]
    return rows


def redistributions(db):
    with Log.open(db) as log:
        assert verify(log).problems == []
        return [str(row.body.amount) for _, row in log.published(0, 100)]


def test_a_lump_sum_is_split_by_month_and_then_by_customer_and_only_once(db, tmp_path):
    assert redistribute(tmp_path, db) == CREDITS
    assert redistribute(tmp_path, db) == CREDITS
    assert redistributions(db) == ["100.01"]


@pytest.mark.parametrize("stem", ["", "Parañaque-", "x" * 16])
def test_equal_remainders_go_to_the_smaller_ids_by_code_point(sqlite, tmp_path, stem):
    ids = sorted(
        first + stem + last for first in ("B", "a") for last in ("", "1", "10", "2", "Z", "é", "ñ")
    )
    text = "customer,period,kwh\n" + "".join(f"{name},2025-01,1\n" for name in reversed(ids))
    credits = redistribute(tmp_path, sqlite, text, amount="0.05")
    assert [(row[0], row[3]) for row in credits] == list(
        zip(ids, ["0.01"] * 5 + ["0.00"] * 9, strict=True)
    )


def test_the_credits_replay_from_the_ledger_alone(sqlite, tmp_path):
    redistribute(tmp_path, sqlite)
    command(
        "redistribute",
        "A",
        "--received",
        "2025-03-26",
        "--output",
        tmp_path / "again.csv",
        "--db",
        sqlite,
    )
    assert credits_in(tmp_path / "again.csv") == CREDITS


def test_parquet_goes_in_and_out_with_account_numbers_as_text(sqlite, tmp_path):
    pl.read_csv(KWH.encode(), schema_overrides={"customer": pl.String}).write_parquet(
        tmp_path / "kwh.parquet"
    )
    options = [
        "--amount",
        "100.01",
        "--received",
        "2025-03-26",
        "--output",
        "out.parquet",
        "--db",
        sqlite,
    ]
    command("redistribute", "A", "kwh.parquet", *options, cwd=tmp_path)
    assert pl.read_parquet(tmp_path / "out.parquet").rows() == [
        (*row[:3], Decimal(row[3])) for row in CREDITS
    ]


def test_other_figures_for_the_same_lump_sum_need_a_revision(sqlite, tmp_path):
    redistribute(tmp_path, sqlite)
    with pytest.raises(LedgerError) as refused:
        redistribute(tmp_path, sqlite, amount="4.00")
    assert values_of(refused, "lump_sum_already_recorded")["revision"] == 1
    assert credits_in(tmp_path / "out.csv") == CREDITS
    assert [
        row[3] for row in redistribute(tmp_path, sqlite, KWH, "--revision", "1", amount="4.00")
    ] == ["1.00"] * 4 + ["0.00"]
    assert redistributions(sqlite) == ["100.01", "4.00"]


@pytest.mark.parametrize(
    ("row", "code", "values"),
    [
        ("5,2025-01,-1", "negative_consumption", {"row": 7}),
        ("5,2025-01,lots", "invalid_number", {"row": 7}),
        (
            "007,2025-01,1",
            "repeated_customer",
            {"customer": "007", "period": "2025-01", "lines": ["4", "7"]},
        ),
    ],
)
def test_a_bad_row_is_named_and_nobody_is_credited(sqlite, tmp_path, row, code, values):
    with raising(code, **values):
        redistribute(tmp_path, sqlite, f"{KWH}{row}\n")
    assert not (tmp_path / "out.csv").exists()
    assert redistributions(sqlite) == []


def test_consumption_that_comes_as_messages_is_split_once_all_of_it_is_there(story):
    about = {"participant": "A", "received": "2025-03-26"}
    rows = [dict(row) for row in csv.DictReader(KWH.splitlines())]
    story.register().send("lump_sum.received", amount="100.01", consumption_rows=5, **about)
    story.send("consumption.recorded", rows=rows[:2], **about)
    assert story.published("lump_sum.redistributed") == []
    story.send("consumption.recorded", rows=rows[2:], **about)
    (event,) = story.published("lump_sum.redistributed")
    assert event["credits"] == {"2025-05": "75.01", "2025-06": "25.00"}


@given(
    st.integers(1, 10**17 - 1) | st.integers(1, 99),
    st.lists(st.integers(0, 10**18 - 1) | st.integers(0, 3), min_size=1, max_size=30).filter(any),
)
def test_odd_centavos_go_to_the_largest_remainders_and_the_credits_add_up(centavos, kwh):
    exact = [Fraction(centavos * each, sum(kwh)) for each in kwh]
    expected = [int(share) for share in exact]
    for n in sorted(range(len(kwh)), key=lambda n: -(exact[n] % 1))[: centavos - sum(expected)]:
        expected[n] += 1
    assert split_by_customer(Money(centavos), np.array(kwh)).tolist() == expected


def test_a_month_after_the_receipt_and_an_unknown_utility_get_notices(demo, tmp_path, printed):
    (tmp_path / "kwh.csv").write_text("customer,period,kwh\n1,2026-01,1\n2,2062-01,3\n")
    options = ["--amount", "1", "--received", "2026-07-20", "--output", str(tmp_path / "out.csv")]
    arguments = ["redistribute", "DU-1", str(tmp_path / "kwh.csv"), *options, "--db", demo]
    assert CliRunner().invoke(app, arguments).exit_code == 0
    assert values_of(printed, "consumption_after_lump_sum")["period"] == "2062-01"
    assert values_of(printed, "not_a_utility") == {"participant": "DU-1"}


def test_a_column_of_another_name_is_read_with_a_flag(tmp_path):
    (tmp_path / "kwh.csv").write_text("Kunde,period,kwh\nA,2025-01,3\nB,2025-01,1\n")
    terms = "--amount 100.00 --received 2025-03-10 --output credits.csv --column Kunde=customer"
    command("redistribute", "DU", "kwh.csv", *terms.split(), cwd=tmp_path)
    assert (tmp_path / "credits.csv").read_text().splitlines()[1] == "A,2025-01,2025-04,75.00"
