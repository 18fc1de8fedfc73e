import csv
import json
import os
import shlex
import subprocess
import sys

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from ledger import Held, Ledger, LedgerError
from ledger.cli.main import app
from tests.raising import raising
from tests.support import case, codes, command, figures, message, write_messages

READING = [
    "status", "statement 2026-02", "pool", "account DU-01", "installments C-01", "claims",
    "claim C-02", "balances", "intervals 2026-02", "administered-prices 2026-02",
    "replay 2026-02", "explain 2026-02 DU-02", "diff 2026-03",
    "verify", "refusals",
]  # fmt: skip


def invoke(line, *more):
    return CliRunner().invoke(app, [*shlex.split(line), *map(str, more)], catch_exceptions=False)


def every_command():
    commands = dict(get_command(app).commands)
    token = commands.pop("token")
    return commands | {f"token {name}": command for name, command in token.commands.items()}


@pytest.mark.parametrize("name", every_command())
def test_help_ends_with_an_example_that_the_command_accepts(name):
    example = invoke(name, "--help").stdout.splitlines()[-1].strip()
    assert example.startswith(f"Example: wesm-ledger {name}")
    # An unknown option is an error even beside --help.
    assert invoke(example.removeprefix("Example: wesm-ledger"), "--help").exit_code == 0


def test_every_argument_and_option_has_help():
    for name, each in every_command().items():
        assert [param.name for param in each.params if not param.help] == [], name


def test_help_loads_nothing_that_is_slow_to_import():
    script = "import sys, ledger.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {"numpy", "polars", "msgspec", "eventsourcing", "rich", "litestar"}.isdisjoint(loaded)


def test_showing_a_statement_loads_no_array_library():
    modules = "ledger.cli.main, ledger.cli.printing.statements, ledger.service.statements"
    script = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {"numpy", "polars"}.isdisjoint(loaded)


@pytest.mark.parametrize(
    "line",
    [
        "statement June",
        "status --on 1999-12-31",
        "open-pool 2025-01 --balance 1.234",
        "open-pool 2025-01 --past-surplus 2024-12",
        "open-pool 2025-01 --past-surplus December=5",
        "settle 2025-01 --run restatement",
        "settle 2025-01 --run final --revision 1",
        "approve 2025-01 --by ' '",
        "redistribute DU kwh.csv --received 2025-03-10 --output out.csv",
        "redistribute DU kwh.csv --amount -1 --received 2025-03-10 --output out.csv",
        "redistribute DU kwh.csv --amount 1 --received 2025-03-10 --output kwh.csv",
        "redistribute DU --received 2025-03-10 --output out.txt",
        "export --output all.csv",
        "export 2025-01 --format xlsx",
        "allocation 2025-01 --explain",
        "replay 2025-01 --set retention_percent",
        "verify a.bundle --since 1:ab",
        "template nothing",
        "template readings --output readings.txt",
    ],
)
def test_wrong_usage_exits_with_2_before_any_store_is_opened(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = invoke(line)
    assert (done.exit_code, done.stdout) == (2, "")
    assert done.stderr and list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "line", [*READING, "settle 2026-02", "rebuild", "retract a b", "backup copy.db"]
)
def test_a_mistyped_store_is_an_error_and_no_new_ledger(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with raising("missing_store", path="legder.db"):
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
    assert held.stdout == "" and "2025-01" in held.stderr and "--allow-gaps" in held.stderr
    assert "2026-06" in command("settle", "January", "--db", sqlite, status=2).stderr


def test_a_file_that_is_no_ledger_is_left_as_it_is(tmp_path):
    (notes := tmp_path / "notes.db").write_text("my notes, and nothing else")
    with raising("not_a_ledger"):
        invoke("open-pool 2025-01 --db", notes)
    assert notes.read_text() == "my notes, and nothing else"


def test_the_demo_stays_out_of_a_real_ledger(sqlite):
    invoke("open-pool 2025-01 --db", sqlite)
    with raising("store_not_empty"):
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
        (reason,) = held.value.diagnostics
        assert (reason.code, reason.values["next_period"]) == (
            "previous_period_not_final",
            "2025-05",
        )
        assert held.value.reasons == [str(reason)]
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
        with pytest.raises(LedgerError) as wrong_choice:
            ledger.diff("2026-03", against="final")
        with pytest.raises(LedgerError) as wrong_date:
            ledger.status(on="July")
        assert codes([wrong_choice, wrong_date]) == ["invalid_choice", "invalid_date"]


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
