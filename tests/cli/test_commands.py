import csv
import json
import os
import shlex

import pytest
from typer.testing import CliRunner

from ledger import Held, Ledger, LedgerError
from ledger.cli.main import COMMANDS, app
from tests.support import case, command, figures, message, write_messages

READING = [
    "status", "statement 2026-02", "pool", "account DU-01", "installments C-01", "claims", "claim C-02", "balances",
    "intervals 2026-02", "administered-prices 2026-02", "replay 2026-02", "explain 2026-02 DU-02", "diff 2026-03",
    "verify", "refusals",
]  # fmt: skip


def invoke(line, *more):
    return CliRunner().invoke(app, [*shlex.split(line), *map(str, more)], catch_exceptions=False)


@pytest.mark.parametrize("example", COMMANDS.values())
def test_help_ends_with_an_example_that_the_command_accepts(example):
    helped = invoke(example, "--help")  # an unknown option is an error even beside --help
    assert helped.exit_code == 0
    assert f"Example: wesm-ledger {example}" in helped.stdout


@pytest.mark.parametrize(
    "line", [*READING, "settle 2026-02", "rebuild", "retract a b", "backup copy.db"]
)
def test_a_mistyped_store_is_an_error_and_no_new_ledger(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(LedgerError, match=r"there is no ledger at legder\.db"):
        invoke(line, "--db", "legder.db")
    assert list(tmp_path.iterdir()) == []


def test_every_reading_command_prints_the_same_on_postgresql_in_each_format(demo, postgres):
    moved = postgres()
    assert invoke("restore", demo, "--db", moved).exit_code == 0
    for line in READING:
        printed = {
            form: invoke(line, "--db", demo, "--format", form).stdout
            for form in ("table", "json", "csv")
        }
        assert printed["table"] and json.loads(printed["json"]) is not None
        assert len({len(row) for row in csv.reader(printed["csv"].splitlines())}) == 1, line
        if line not in ("status", "verify"):  # these count the events, and a restore adds one
            assert invoke(line, "--db", moved, "--format", "json").stdout == printed["json"]


def test_a_case_goes_from_a_file_to_its_statement_whatever_the_machines_zone_and_locale(
    db, tmp_path
):
    messages, expected = case("trading")
    env = os.environ | {"WESM_DB": db, "TZ": "America/St_Johns", "LC_ALL": "C"}
    command("import", write_messages(tmp_path / "march.jsonl", messages), env=env)
    printed = command("--format", "json", "statement", "2025-03", env=env).stdout
    assert figures(json.loads(printed)) == figures(expected["2025-03"])


def test_a_held_run_ends_with_status_1_and_wrong_usage_with_2(sqlite):
    command("open-pool", "2025-01", "--db", sqlite)
    held = command(
        "settle", "2025-01", "--run", "final", "--date", "2025-02-10", "--db", sqlite, status=1
    )
    assert held.stdout == "" and "no readings and no upstream surplus" in held.stderr
    assert "write it as 2026-06" in command("settle", "January", "--db", sqlite, status=2).stderr


def test_a_file_that_is_no_ledger_is_left_as_it_is(tmp_path):
    (notes := tmp_path / "notes.db").write_text("my notes, and nothing else")
    assert "is not a ledger" in command("open-pool", "2025-01", "--db", notes, status=1).stderr
    assert notes.read_text() == "my notes, and nothing else"


def test_the_demo_stays_out_of_a_real_ledger(sqlite):
    invoke("open-pool 2025-01 --db", sqlite)
    with pytest.raises(LedgerError, match="not the demo"):
        invoke("demo --db", sqlite)


def test_the_python_api_imports_settles_and_raises_a_hold(sqlite, tmp_path):
    messages, expected = case("pool")
    with Ledger(sqlite, create=True) as ledger:
        assert (
            ledger.import_files(write_messages(tmp_path / "pool.jsonl", messages))["refused"] == []
        )
        assert figures(ledger.statement("2025-01")) == figures(expected["2025-01"])
        with pytest.raises(Held) as held:
            ledger.settle("2026-01")
        assert held.value.reasons == [
            "2025-12 has no final run yet; settle the periods in order, from 2025-05"
        ]
        assert "2026-01" in json.dumps(ledger.status())


def test_the_python_api_takes_dates_as_text_and_seals_as_statements_hold_them(demo):
    with Ledger(demo) as ledger:
        assert {row["claim"] for row in ledger.claims(on="2026-02-21")} == {"C-01"}
        seal = ledger.statement("2026-01")["seal"]
        assert (
            ledger.verify(seals=[seal])["problems"]
            == ledger.verify(seals=seal["hash"])["problems"]
            == []
        )
        with pytest.raises(LedgerError, match="give one of today, preliminary"):
            ledger.diff("2026-03", against="final")
        with pytest.raises(LedgerError, match="is not a date"):
            ledger.status(on="July")


def test_a_refusal_shows_its_id_and_that_it_was_sent_again(sqlite, tmp_path):
    for percent, status in (("NaN", 1), ("5", 0)):
        rate = message("tbill.published", id="rate", effective="2025-01-01", percent=percent)
        assert (
            invoke(
                "import", write_messages(tmp_path / "rate.jsonl", [rate]), "--db", sqlite
            ).exit_code
            == status
        )
    (listed,) = json.loads(invoke("refusals --format json --db", sqlite).stdout)
    assert (listed["id"], listed["state"]) == ("rate", "resent")
