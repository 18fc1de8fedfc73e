"""The interval detail: each file alone must give the statement's trading lines."""

import csv
from collections import defaultdict
from decimal import ROUND_HALF_UP, Decimal, localcontext

import openpyxl
import polars as pl
import pytest

from ledger import Ledger, LedgerError
from ledger.audit.detail_terms import TERM_NAMES
from ledger.exports import detail_files
from ledger.rules import intervention, trading
from ledger.rules.interval_range import Rule
from ledger.store.log import Log
from tests.settlement.trading.metering import FIVES, at, data, register, schedule, serve
from tests.support import CASE_NAMES, CASES, case, codes, feed

TRADING_KINDS = ("energy", "line_rental", "price_differential", "export_adjustment")
CASES_WITH_READINGS = [
    name for name in CASE_NAMES if "readings.recorded" in (CASES / f"{name}.jsonl").read_text()
]


def read_rows(path):
    if path.suffix == ".parquet":
        return pl.read_parquet(path).to_dicts()
    if path.suffix == ".xlsx":
        header, *rows = openpyxl.load_workbook(path).active.values
        return [dict(zip(header, row, strict=True)) for row in rows]
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def recompute_lines(rows):
    """Multiply and add up rows as a member would, and return the lines that are not zero."""
    sums = defaultdict(Decimal)
    with localcontext(prec=60):
        for row in rows:
            product = Decimal(row["mwh"]) * Decimal(row["price"])
            assert Decimal(row["amount"]) == product
            sums[row["participant"], row["billed_to"], row["kind"]] += product
        lines = {key: total.quantize(Decimal("0.01"), ROUND_HALF_UP) for key, total in sums.items()}
    return {key: str(amount) for key, amount in lines.items() if amount}


def own_trading_lines(statement):
    return {
        (line["participant"], line["billed_to"], line["kind"]): line["amount"]
        for line in statement["lines"]
        if line["kind"] in TRADING_KINDS and line["for_period"] == statement["period"]
    }


def pick(rows, *columns):
    return [tuple(row[column] for column in columns) for row in rows]


@pytest.fixture
def detail(story, tmp_path):
    """Write the detail of March 2025 in the story's ledger, and return its rows."""

    def write(name="detail.csv", period="2025-03", **options):
        with Ledger(story.path, read_only=True) as ledger:
            written = ledger.detail(period, tmp_path / name, **options)
        rows = read_rows(tmp_path / name)
        assert written["rows"] == len(rows)
        return rows

    return write


@pytest.fixture
def hour(story):
    """A's resource `a` has the meter M, and is in service for one hour at 1,000 a MWh."""
    serve(story.open("2025-03"), "a", "A")
    register(story, "M")
    return story


@pytest.mark.parametrize("name", CASES_WITH_READINGS)
def test_the_file_alone_gives_the_trading_lines_that_a_case_expects(name, sqlite, tmp_path):
    messages, statements = case(name)
    with Log.open(sqlite, create=True) as log:
        feed(log, *messages)
    checked_lines = 0
    with Ledger(sqlite, read_only=True) as ledger:
        for period, statement in statements.items():
            expected = own_trading_lines(statement)
            ledger.detail(period, tmp_path / "market.parquet")
            assert recompute_lines(read_rows(tmp_path / "market.parquet")) == expected
            # A direct member that is billed for others comes first, if there is one.
            for _, member, _ in sorted(expected, key=lambda key: key[0] == key[1])[:1]:
                ledger.detail(period, tmp_path / "member.csv", participant=member)
                billed = {key: amount for key, amount in expected.items() if member in key[:2]}
                assert recompute_lines(read_rows(tmp_path / "member.csv")) == billed
            checked_lines += len(expected)
    assert checked_lines


def test_every_rule_of_a_trading_line_has_a_name():
    rules = [
        rule
        for module in (trading, intervention)
        for rule in vars(module).values()
        if isinstance(rule, Rule) and rule.kind in TRADING_KINDS
    ]
    assert set(rules) == set(TERM_NAMES)


def test_a_contract_with_a_reference_node_has_a_row_for_each_side(story, detail):
    story.open("2025-03").plant()
    story.trade("2025-03-03T10:05", g="3", a="-3")
    story.rows("prices.published", "2025-03-03T10:05", 1, a={"price": 2500}, hub={"price": 2100})
    contract = {"seller": "g", "buyer": "a", "reference": "hub", "mwh": "2"}
    story.send("contracts.declared", rows=[contract | {"interval_end": at("10:05")}])
    story.final("2025-03", allow_gaps=True)
    rows = detail("detail.parquet")
    assert pick(rows, "resource", "term", "seller", "buyer", "mwh", "price") == [
        ("a", "metered", None, None, -3, 2500),
        ("a", "contract_purchase", "g", "a", 2, 2500),
        ("a", "line_rental_from_reference", "g", "a", -2, 400),
        ("g", "metered", None, None, 3, 2000),
        ("g", "contract_sale", "g", "a", -2, 2000),
        ("g", "line_rental_to_reference", "g", "a", -2, 100),
    ]
    assert {row["interval_end"].isoformat() for row in rows} == {at("10:05")}


def test_estimates_are_marked_and_later_data_does_not_change_the_rows(hour, detail):
    hour.send("settings.changed", from_period="2025-01", estimation="auto")
    register(hour, "B", backup_for="M")
    data(hour, "M", 300, time="10:15", minutes=15)
    data(hour, "M", 600, time="10:30", minutes=15, estimated=True)
    data(hour, "B", 900, time="10:45", minutes=15)
    schedule(hour, "a", "-0.4", ["10:50"])
    data(hour, "M", 6000, weeks_back=1)
    hour.final("2025-03")
    issued = detail(participant="A")
    assert pick(issued, "mwh", "estimated", "energy_source") == [
        *[("-0.100000", "false", "actual")] * 3,
        *[("-0.200000", "true", "sender_estimate")] * 3,
        *[("-0.300000", "true", "backup")] * 3,
        ("-0.400000", "true", "schedule"),
        *[("-0.500000", "true", "history")] * 2,
    ]
    assert recompute_lines(issued) == {("A", "A", "energy"): "-3200.00"}

    data(hour, "M", 1200, revision=1)
    hour.adjust("2025-03")
    assert hour.final("2025-04", allow_gaps=True)["A energy 2025-03"] == "2000.00"
    assert detail(participant="A") == issued
    assert detail(period="2025-04") == []


def test_an_open_period_shows_the_data_of_its_latest_preliminary_run(hour, detail):
    with pytest.raises(LedgerError):
        detail()
    for revision, kwh in enumerate([1200, 2400]):
        data(hour, "M", kwh, revision=revision)
        hour.request("2025-03", "preliminary")
    data(hour, "M", 3600, revision=2)
    preliminary = detail()
    assert pick(preliminary, "run", "mwh") == [("PRELIMINARY", "-0.200000")] * 12
    hour.final("2025-03")
    assert recompute_lines(detail()) == {("A", "A", "energy"): "-3600.00"}
    assert detail(preliminary=True) == preliminary


def test_an_hourly_market_has_a_row_for_each_hour(hour, detail):
    hour.send("settings.changed", from_period="2025-01", interval_minutes=60)
    data(hour, "M", 100, time="10:30", minutes=30, estimated=True)
    data(hour, "M", 200, time="11:00", minutes=30)
    hour.final("2025-03")
    assert pick(detail(), "interval_end", "mwh", "estimated") == [
        (at("11:00"), "-0.300000", "true")
    ]
    assert pick(detail(meters=True), "interval_end", "mwh") == [
        (at("10:30"), "-0.100000"),
        (at("11:00"), "-0.200000"),
    ]


def test_the_largest_figures_are_multiplied_without_rounding(story, detail):
    story.open("2025-03").plant()
    story.trade("2025-03-03T10:05", price="999999.999999", g="999999.999999", a="-0.000001")
    story.request("2025-03", "preliminary", allow_gaps=True)
    assert [row["amount"] for row in detail()] == ["-0.999999999999", "999999999998.000000000001"]


@pytest.mark.parametrize("resource", ["=1+1", "-5", "<r>&</r>", 'a,"b"'])
def test_an_id_stays_text_and_a_negative_figure_stays_a_number(story, detail, resource):
    serve(story.open("2025-03"), resource, "A")
    register(story, "M", resource)
    data(story, "M", 1200)
    story.final("2025-03")
    in_csv = f"'{resource}" if resource[0] in "=-" else resource
    assert pick(detail(), "resource", "amount")[0] == (in_csv, "-100.000000000000")
    in_workbook = pick(detail("detail.xlsx"), "resource", "interval_end", "amount", "estimated")
    assert in_workbook == [(resource, at(time), -100, False) for time in FIVES]


def test_a_members_parquet_file_has_no_trace_of_other_ids(hour, detail, tmp_path):
    serve(hour, "secret-plant", "GEN")
    register(hour, "secret-meter", "secret-plant")
    data(hour, "secret-meter", -1200)
    data(hour, "M", 1200)
    hour.final("2025-03")
    for meters in (False, True):
        assert detail("a.parquet", participant="A", meters=meters)
        assert not any(dtype == pl.Enum for dtype in pl.read_parquet(tmp_path / "a.parquet").dtypes)
        assert b"secret" not in (tmp_path / "a.parquet").read_bytes()


def test_meter_rows_show_the_part_of_each_row_that_applied_to_its_owner(hour, detail):
    sale = {"from": at("10:30"), "until": at("11:00")}
    hour.send("resource.registered", resource="a", participant="B", region="LUZON", **sale)
    register(hour, "M", multiplier="10", revision=1)
    register(hour, "spare", backup_for="M")
    data(hour, "M", 999)
    data(hour, "M", 120, revision=1)
    data(hour, "M", 7, time="10:05", minutes=5, revision=2)
    data(hour, "spare", 500, time="10:15", minutes=15)
    hour.send("readings.recorded", rows=[{"resource": "a", "interval_end": at("11:00"), "mwh": -1}])
    hour.final("2025-03")
    data(hour, "M", 5, revision=3)
    columns = ("meter", "interval_end", "minutes", "delivered_kwh", "multiplier", "mwh", "use")
    assert pick(detail("a.xlsx", participant="A", meters=True), *columns) == [
        ("M", at("10:05"), 5, 7, 10, -0.07, "settled"),
        ("spare", at("10:15"), 15, 500, 1, -0.5, "backup"),
        ("M", at("11:00"), 60, 120, 10, -0.5, "settled"),
    ]
    assert pick(detail("b.xlsx", participant="B", meters=True), "mwh", "use") == [
        (-0.5, "settled"),
        (-0.1, "unused"),
    ]


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.xlsx"])
def test_a_period_that_took_the_upstream_surplus_has_no_rows(hour, detail, name):
    data(hour, "M", 1200)
    hour.send("settings.changed", from_period="2025-01", surplus_source="upstream")
    hour.close("2025-03", "100.00")
    assert detail(name) == detail(name, meters=True) == []


def test_a_request_that_cannot_be_met_leaves_no_file(hour, detail, tmp_path, monkeypatch):
    data(hour, "M", 1200)
    hour.final("2025-03")
    assert detail("idle.csv", participant="C") == []
    monkeypatch.setattr(detail_files, "MAX_SHEET_ROWS", 13)
    assert len(detail("fits.xlsx")) == 12
    monkeypatch.setattr(detail_files, "MAX_SHEET_ROWS", 12)
    for name, participant, code in [
        ("a.xlsx", "A", "too_many_rows_for_excel"),
        ("a.txt", "A", "unknown_export_format"),
        ("a.csv", "nobody", "participant_has_no_lines"),
        ("absent/a.csv", "A", "unwritable_output"),
    ]:
        with pytest.raises(LedgerError) as error:
            detail(name, participant=participant)
        assert codes(error) == [code]
        assert not (tmp_path / name).exists()


def test_rows_that_would_not_give_the_issued_line_are_refused(hour, detail, monkeypatch):
    data(hour, "M", 1200)
    hour.final("2025-03")
    with monkeypatch.context() as changed_rules, pytest.raises(LedgerError) as error:
        changed_rules.setattr(trading, "select_columns", lambda table, chosen: table * 2)
        detail()
    assert codes(error) == ["replay_differs"]
