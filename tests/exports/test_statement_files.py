import csv
from decimal import Decimal
from pathlib import Path

import openpyxl
import polars as pl
import pytest
from typer.testing import CliRunner

from ledger import Ledger, LedgerError
from ledger.cli.main import app
from tests.exports.markets import final, opening, shared, store, upstream
from tests.support import codes, command, message

NAMES = [
    "=1+1",
    "+63",
    "-1",
    "@SUM(A1)",
    "007",
    "{=A1}",
    "<r>x</r>",
    "_x0041_",
    "mailto:a@b",
    'a,"ñ"',
]


def exported(db, path, period="2025-01", **options):
    with Ledger(db, read_only=True) as ledger:
        ledger.export(period, path, **options)
    return path


def rows_of(path):
    if path.suffix == ".csv":
        return list(csv.DictReader(path.read_text("utf-8").splitlines()))
    if path.suffix == ".parquet":
        return pl.read_parquet(path).to_dicts()
    header, *rows = openpyxl.load_workbook(path)["Lines"].values
    return [dict(zip(header, row, strict=True)) for row in rows]


@pytest.mark.parametrize("name", ["s.csv", "s.parquet", "s.xlsx"])
def test_a_statement_has_its_expected_lines_in_each_format(whole_market, tmp_path, name):
    def comparable(rows):
        exact = ({**row, "amount": f"{Decimal(str(row['amount'])):.2f}"} for row in rows)
        return sorted(sorted(item for item in row.items() if item[1]) for row in exact)

    db, expected = whole_market
    rows = rows_of(exported(db, tmp_path / name, "2025-06"))
    assert comparable(rows) == comparable(expected["2025-06"]["lines"])


def test_parquet_amounts_are_decimals_even_with_no_lines(sqlite, tmp_path):
    frame = pl.read_parquet(exported(shared(sqlite, "0", {"A": "1"}), tmp_path / "s.parquet"))
    assert (frame.height, frame.schema["amount"]) == (0, pl.Decimal(38, 2))


def test_in_a_workbook_names_stay_text_and_negative_amounts_stay_numbers(sqlite, tmp_path):
    charge = message("settings.changed", from_period="2025-01", deficit="charge")
    store(
        sqlite, *opening(NAMES), charge, upstream("-12345.00", dict.fromkeys(NAMES, "1")), final()
    )
    path = exported(sqlite, tmp_path / "s.xlsx")
    book = openpyxl.load_workbook(path)
    for sheet in (book["Lines"], book["Totals"]):
        rows = list(sheet.iter_rows(min_row=2))
        assert [(row[0].value, row[0].data_type) for row in rows] == [
            (name, "s") for name in sorted(NAMES)
        ]
        assert {(row[-1].value, row[-1].data_type) for row in rows} == {(-1234.5, "n")}
    assert dict(book["Summary"].values)["surplus"] == -12345
    assert (book["Lines"].freeze_panes, book["Lines"].auto_filter.ref) == ("A2", "A1:G11")


def test_an_amount_too_long_for_excel_is_kept_exact_as_text(sqlite, tmp_path):
    (row,) = rows_of(
        exported(shared(sqlite, "123456789012345.67", {"A": "1"}), tmp_path / "s.xlsx")
    )
    assert row["amount"] == "123456789012345.67"


def test_csv_is_printed_with_no_file_and_guards_against_formulas(db):
    printed = command("export", "2025-01", "--db", shared(db, "5", {"=1+1": "1"})).stdout
    assert printed.splitlines()[1] == "'=1+1,'=1+1,rebate,2025-01,,,5.00"


def test_a_suppliers_export_has_its_members_and_nobody_else(sqlite, tmp_path):
    member = message("participant.registered", participant="EC", role="du", direct_member="DWS")
    store(
        sqlite,
        *opening(["DWS", "B"]),
        member,
        upstream("30", {"EC": "1", "B": "1", "DWS": "1"}),
        final(),
    )
    rows = rows_of(exported(sqlite, tmp_path / "s.csv", participant="DWS"))
    assert [row["participant"] for row in rows] == ["DWS", "EC"]


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        (["2025-01", "--output", "s.pdf"], "unknown_export_format"),
        (["--output", "s.csv"], "missing_period"),
        (["2025-01", "--format", "xlsx"], "missing_output"),
        (["2025-01", "--output", "s.bundle", "--participant", "A"], "export_covers_market"),
    ],
)
def test_choices_that_do_not_go_together_are_wrong_usage(
    tmp_path, monkeypatch, printed, arguments, code
):
    monkeypatch.chdir(tmp_path)
    done = CliRunner().invoke(app, ["export", *arguments], catch_exceptions=False)
    assert (done.exit_code, codes(printed)) == (2, [code])


def test_a_failed_export_leaves_the_old_file_and_the_ledger_alone(sqlite, tmp_path):
    shared(sqlite, "5", {"A": "1"})
    (old := tmp_path / "s.csv").write_text("old")
    for path, options, code in [
        (old, {"period": "2025-02"}, "no_final_statement"),
        (old, {"participant": "a"}, "participant_has_no_lines"),
        (tmp_path / "none" / "s.csv", {}, "unwritable_output"),
        (Path(sqlite), {"format": "csv"}, "output_is_store"),
    ]:
        with pytest.raises(LedgerError) as refused:
            exported(sqlite, path, **options)
        assert refused.value.code == code
    assert old.read_text() == "old" and not list(tmp_path.glob(".export*"))
