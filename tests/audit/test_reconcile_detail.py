"""Reconciling a member's table of interval rows."""

import csv
import shutil
import subprocess
from datetime import datetime
from decimal import Decimal

import pytest

from ledger import Ledger, LedgerError
from ledger.audit import reconcile_detail
from ledger.store.log import Log
from tests.raising import raising
from tests.settlement.scenario import Scenario
from tests.settlement.trading.metering import at
from tests.support import codes, command

TIMES = ("10:05", "10:10", "10:15")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """In each of three intervals, A withdraws 3.123457 MWh and buys 2 MWh of it by contract."""
    path = str(tmp_path_factory.mktemp("detail") / "ledger.db")
    with Log.open(path, create=True) as log:
        story = Scenario(log, path).open("2025-03").plant()
        story.send("participant.registered", participant="B", role="du", direct_member="A",
                   from_period="2025-03")  # fmt: skip
        for time in TIMES:
            story.trade(f"2025-03-03T{time}", "12345.678901", g="5", a="-3.123457", b="-1")
            story.rows("prices.published", f"2025-03-03T{time}", 1, g={"price": "12000"})
            contract = {"seller": "g", "buyer": "a", "mwh": "2", "interval_end": at(time)}
            story.send("contracts.declared", rows=[contract])
        story.final("2025-03", allow_gaps=True)
    return path


@pytest.fixture
def ledger(store):
    with Ledger(store, read_only=True) as opened:
        yield opened


@pytest.fixture
def rows(ledger, tmp_path):
    """A's detail. Each interval has A's reading, purchase and line rental, and B's reading."""
    ledger.detail("2025-03", tmp_path / "a.csv", participant="A")
    return list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))


@pytest.fixture
def reconcile(ledger, tmp_path):
    def compare(rows, columns=None, delimiter=",", **options):
        with (tmp_path / "theirs.csv").open("w", newline="") as file:
            names = columns or list(rows[0])
            writer = csv.DictWriter(file, names, delimiter=delimiter, extrasaction="ignore")
            writer.writeheader()
            writer.writerows(rows)
        return ledger.reconcile("2025-03", tmp_path / "theirs.csv", **options)

    return compare


def differences(result, *fields):
    return [tuple(row[field] for field in fields) for row in result["differences"]]


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.xlsx"])
@pytest.mark.parametrize("participant", ["A", None])
def test_our_own_file_agrees(ledger, tmp_path, name, participant):
    ledger.detail("2025-03", tmp_path / name, participant=participant)
    result = ledger.reconcile("2025-03", tmp_path / name)
    assert (result["agrees"], result["notes"]) == (True, [])
    # The line rental is 3 × 2 MWh × 345.678901.
    assert [(total["kind"], total["theirs"]) for total in result["totals"]][1:] == [
        ("line_rental", "-2074.07")
    ]


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_a_file_agrees_after_libreoffice_has_saved_it(ledger, tmp_path):
    ledger.detail("2025-03", tmp_path / "text.csv", participant="A")
    ledger.detail("2025-03", tmp_path / "book.xlsx", participant="A")
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    convert = ["soffice", profile, "--headless", "--convert-to", "csv", "--outdir", "saved"]
    subprocess.run([*convert, "text.csv", "book.xlsx"], cwd=tmp_path, check=True, timeout=120)
    for name in ("text.csv", "book.csv"):
        assert ledger.reconcile("2025-03", tmp_path / "saved" / name)["agrees"]


@pytest.mark.parametrize("amount_format", [".15g", ".10g", ",.2f"])
@pytest.mark.parametrize("delimiter", [",", ";"])
def test_a_spreadsheets_rounding_and_formats_are_no_difference(
    rows, reconcile, amount_format, delimiter
):
    marks = str.maketrans(".,", ",.") if delimiter == ";" else {}
    for row in rows:
        for name, style in (("mwh", ".10g"), ("price", ".10g"), ("amount", amount_format)):
            row[name] = format(float(row[name]), style).translate(marks)
        row["interval_end"] = f"{datetime.fromisoformat(row['interval_end']):%d/%m/%Y %H:%M}"
    result = reconcile(rows[::-1], delimiter=delimiter, dates="day-first")
    assert result["agrees"]
    assert {total["verdict"] for total in result["totals"]} == {"agrees"}


def test_each_row_that_differs_is_named_with_both_sides(rows, reconcile):
    rows[3] |= {"mwh": "-2", "amount": "-24691.357802"}
    rows[5]["price"] = "12345.68"
    rows.append(rows[7] | {"interval_end": "2025-03-04T00:00:00+08:00"})
    del rows[10]
    result = reconcile(rows)
    fields = ("interval_end", "resource", "term", "our_mwh", "their_mwh", "difference")
    assert differences(result, *fields) == [
        (at("10:05"), "b", "metered", "-1.000000", "-2.000000", "-12345.68"),
        (at("10:10"), "a", "contract_purchase", "2.000000", "2.000000", "0.00"),
        (at("10:15"), "a", "line_rental", "-2.000000", None, "691.36"),
        ("2025-03-04T00:00:00+08:00", "b", "metered", None, "-1.000000", "-12345.68"),
    ]
    assert [total["difference"] for total in result["totals"]] == ["-24691.35", "691.35"]


def test_a_row_at_a_zero_price_that_one_side_lacks_is_named(story, tmp_path):
    story.open("2025-03").plant()
    story.trade("2025-03-03T10:05", "0", g="5", a="-3", b="-1")
    story.trade("2025-03-03T10:10", "100", g="5", a="-3", b="-1")
    story.final("2025-03", allow_gaps=True)
    file = tmp_path / "theirs.csv"
    file.write_text(
        "participant,resource,interval_end,kind,mwh,price,amount\n"
        f"A,a,{at('10:10')},energy,-3,100,-300\n"
        f"A,a,{at('10:15')},energy,-7,0,0\n"
        f"A,a,{at('10:20')},energy,0,100,0\n"
    )
    with Ledger(story.path, read_only=True) as ledger:
        result = ledger.reconcile("2025-03", file)
    assert differences(result, "interval_end", "our_mwh", "their_mwh") == [
        (at("10:05"), "-3.000000", None),
        (at("10:15"), None, "-7.000000"),
    ]


def test_errors_that_cancel_out_or_are_below_a_centavo_are_found(rows, reconcile):
    for row, error in ((rows[0], "0.004"), (rows[4], "-0.004")):
        row["amount"] = Decimal(row["amount"]) + Decimal(error)
    result = reconcile(rows)
    assert not result["agrees"]
    assert differences(result, "interval_end") == [(at("10:05"),), (at("10:10"),)]


def test_a_table_without_terms_is_compared_by_resource_and_kind(rows, reconcile):
    columns = ["participant", "resource", "interval_end", "kind", "mwh", "price", "amount"]
    assert reconcile(rows, columns)["agrees"]
    assert reconcile(rows, [*columns[:4], "amount"])["agrees"]
    assert differences(reconcile(rows[1:], columns), "interval_end", "kind", "difference") == [
        (at("10:05"), "energy", "38561.20")
    ]


def test_only_the_files_participants_and_kinds_are_compared_unless_a_member_is_named(
    rows, reconcile
):
    own_energy = [row for row in rows if (row["participant"], row["kind"]) == ("A", "energy")]
    result = reconcile(own_energy)
    assert result["agrees"]
    assert [note["values"] for note in result["diagnostics"]] == [{"kinds": ["line_rental"]}]
    assert differences(reconcile(own_energy, participant="A"), "participant") == [("B",)] * 3


def test_a_long_list_is_cut_but_the_totals_are_whole(rows, reconcile, monkeypatch):
    monkeypatch.setattr(reconcile_detail, "MAX_LISTED_INTERVALS", 2)
    result = reconcile([row | {"amount": "0"} for row in rows])
    assert len(result["differences"]) == 2
    assert [note["values"] for note in result["diagnostics"]] == [{"count": 12}]
    assert {total["theirs"] for total in result["totals"]} == {"0.00"}


def test_a_bad_cell_and_an_empty_table_are_refused(rows, reconcile):
    with pytest.raises(LedgerError) as error:
        reconcile([], list(rows[0]))
    assert codes(error) == ["no_figures"]
    rows[1]["amount"] = "much"
    with raising("invalid_number") as error:
        reconcile(rows)
    assert "row 3" in str(error.value) and "`amount`" in str(error.value)


def test_a_table_of_lines_may_still_have_columns_of_the_detail(reconcile):
    line = {"participant": "A", "kind": "line_rental", "mwh": "-6", "amount": "-2074.07"}
    assert reconcile([line])["agrees"]


def test_the_command_lists_the_intervals_and_exits_with_1(store, rows, reconcile, tmp_path):
    reconcile(rows[1:])
    arguments = ("2025-03", tmp_path / "theirs.csv", "--db", store, "--format", "csv")
    done = command("reconcile", *arguments, status=1)
    (row,) = csv.DictReader(done.stdout.splitlines())
    assert (row["interval_end"], row["resource"], row["ours"]) == (at("10:05"), "a", "-38561.20")
    assert "--day 2025-03-03" in done.stderr


def test_import_does_not_take_a_detail_file_for_readings(rows, sqlite, tmp_path):
    with Ledger(sqlite, create=True) as empty:
        assert empty.import_files(tmp_path / "a.csv")["refused"]
