"""Under strict import, every column that has a value is either read or skipped by name."""

import json
from pathlib import Path

import pytest

from ledger import Ledger
from ledger.files.layouts import templates
from ledger.files.layouts.catalog import LAYOUTS
from tests.files.reading import (
    FAULTS,
    RESULTS,
    place,
    published,
    refusal,
    saved,
    taken,
    workbook,
)
from tests.support import codes, command

DAY = "2025-03-13"
AT = f"{DAY} 10:05"


@pytest.fixture
def table(tmp_path):
    return lambda text: saved(tmp_path / "a.csv", text.replace("|", "\n"))


@pytest.mark.parametrize(
    ("file", "column"), [("tax-effective.csv", "effective"), ("flagged-missing.csv", "Is Missing")]
)
def test_an_unknown_column_gets_a_notice_or_under_strict_import_a_refusal(file, column):
    lenient = taken(FAULTS / file, notices := [])
    assert "unread_columns" in codes(notices)
    assert place(refusal(FAULTS / file, strict=True)) == ("unknown_columns", 2, column)
    assert taken(FAULTS / file, strict=True, columns=[f"{column}="]) == lenient


@pytest.mark.parametrize(
    ("text", "row", "columns"),
    [
        (f"resource,interval_end,mwh,a,Bob's|A,{AT},1,,|B,{AT},1,x,y", 3, ["a", "Bob's"]),
        (f"resource,,interval_end,mwh|A,x,{AT},1", 2, ["column 2"]),
        (f"resource,#,interval_end,mwh|A,7,{AT},1", 2, ["#"]),
        (f"resource,date,interval,time,mwh|A,{DAY},121,10:05,1", 2, ["interval"]),
        (f"resource,date,unit,01:00,02:00,MWh|A,{DAY},MWh,1,2,3", 2, ["MWh"]),
        (f"resource,interval_end,mwh,source|A,{AT},-1,import", 2, ["source"]),
        (published(f"{RESULTS},ZONE", "3/5/2025,LUZON,A,OK,1,1,1,0,0,N"), 2, ["ZONE"]),
    ],
)
def test_every_kind_of_unread_column_is_refused(table, text, row, columns):
    assert taken(table(text))
    problem = refusal(table(text), strict=True)
    assert (problem.code, problem.values["row"]) == ("unknown_columns", row)
    assert problem.values["columns"] == columns


def test_a_workbooks_cell_beyond_the_header_is_refused(tmp_path):
    rows = [["resource", "interval_end", "mwh"], ["A", AT, 1, "", "estimated"]]
    problem = refusal(workbook(tmp_path / "a.xlsx", Data=rows), strict=True)
    assert place(problem) == ("unknown_columns", 2, "column 5")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (f"resource,interval_end,mwh,remark,|A,{AT},1, ,", {}),
        (f"resource,interval_end,value,uom|A,{AT},1,kWh", {}),
        (f"resource,start,interval_end,direction,mwh|A,10:00,{AT},export,1", {}),
        (f"SEIL,BDATE,TIME,KW_DEL,KWH_DEL,KVARH_DEL|M,{DAY},10:05,12,1,3", {}),
        (f"interval_end,A,Total|{AT},1,1", {"unit": "mwh", "totals": "skip"}),
        (published(RESULTS, "3/5/2025,LUZON,A,OK,1,1,1,0,0"), {}),
    ],
)
def test_columns_that_are_empty_or_part_of_the_layout_pass(table, text, options):
    assert taken(table(text), strict=True, **options) == taken(table(text), **options)


def import_unknown_column(ledger, **options):
    """Return whether a table with an unknown column is accepted."""
    report = ledger.import_files(FAULTS / "tax-effective.csv", dry_run=True, **options)
    return not report["refused"]


def test_the_python_api_has_the_option(tmp_path):
    with Ledger(tmp_path / "a.db", create=True) as ledger:
        assert import_unknown_column(ledger)
        assert not import_unknown_column(ledger, strict=True)


def test_the_latest_setting_in_the_store_applies(tmp_path, table):
    with Ledger(tmp_path / "a.db", create=True) as ledger:
        ledger.import_files(table("from_period,strict_import|2025-03,yes|2025-01,no"))
        assert not import_unknown_column(ledger)
        ledger.import_files(table("from_period,vat_percent|2025-03,10|2025-06,11"), revision=1)
        assert not import_unknown_column(ledger)
        ledger.import_files(table("from_period,strict_import|2025-07,no"))
        assert import_unknown_column(ledger)


@pytest.mark.parametrize("source", ["template", "example"])
def test_the_template_and_the_example_turn_it_on(tmp_path, source):
    settings = Path(__file__).parents[2] / "examples" / "meters"
    if source == "template":
        settings = saved(tmp_path / "settings.csv", templates.as_csv(LAYOUTS["settings"]))
    with Ledger(tmp_path / "a.db", create=True) as ledger:
        assert not ledger.import_files(settings, strict=True)["refused"]
        assert not import_unknown_column(ledger)


def test_settings_that_conflict_leave_the_import_strict(tmp_path, table):
    with Ledger(tmp_path / "a.db", create=True) as ledger:
        for value in ("no", "yes"):
            ledger.import_files(table(f"from_period,strict_import|2025-03,{value}"))
        assert not import_unknown_column(ledger)


def test_the_command_has_the_flag(tmp_path):
    file = FAULTS / "tax-effective.csv"
    done = command("import", file, "--strict", "--format", "json", cwd=tmp_path, status=1)
    (refused,) = json.loads(done.stdout)["refused"]
    assert "--column 'effective='" in refused["reason"]
