"""Runs each command and its `Ledger` method on equal ledgers, and compares what they give
and do.
"""

import inspect
import json
import shlex
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from ledger import Ledger
from ledger.cli.main import app
from ledger.domain.review import finding_id
from tests.support import message, write_messages

COMMANDS = get_command(app).commands
# These make a store, a file or a server, and do not act on an open ledger.
COMMANDS_WITHOUT_METHOD = {"template", "demo", "serve", "token", "restore", "keygen"}
METHODS_WITHOUT_COMMAND = {"close"}
# The options whose argument has another name in Python, or is implied by the choice of method.
RENAMED_OPTIONS = {
    "--column": "columns",
    "--open": "only_open",
    "--set": "settings",
    "--seal": "seals",
    "--day": "days",
    "--all-intervals": "days",
    "--retry": "number",
    "--explain": "counterparty",
}
LATE = finding_id("date_late", [])
TERMINAL_OPTIONS = {"--db", "--format", "--yes"}


def same(printed, returned):
    assert printed == returned and returned


@dataclass
class Pair:
    """A command line, the equivalent call, and how to compare the two results."""

    line: str
    method: str
    arguments: tuple
    keywords: dict
    compare: Callable = same
    status: int = 0

    @property
    def command(self):
        return self.line.split()[0]


def pair(line, method, *arguments, compare=same, status=0, **keywords):
    return Pair(line, method, arguments, keywords, compare, status)


def released_the_run(printed, returned):
    assert [(run["period"], run["state"]) for run in returned] == [("2025-02", "done")]


def affected_no_run(printed, returned):
    assert printed and returned == []


def returned_nothing(printed, returned):
    assert returned is None


def printed_the_number(printed, returned):
    assert f" {returned}" in printed


def printed_the_credits(printed, returned):
    credits = {row["credit_period"]: row["amount"] for row in printed}
    assert credits == returned["credits"] == {"2025-04": "100.00"}


def returned_the_event_too(printed, returned):
    assert (printed.pop("run"), returned["run"]["period"]) == ("adjustment", "2025-01")
    assert printed.items() <= returned.items()
    assert returned["differences"] == printed["lines"]


# fmt: off
ON_THE_DEMO = [
    pair("status --on 2026-08-01", "status", on="2026-08-01"),
    pair("statement 2026-02", "statement", "2026-02"),
    pair("statement 2026-02 --preliminary", "statement", "2026-02", preliminary=True),
    pair("pool --as-of 400", "pool", as_of=400),
    pair("account DU-01 --as-of 400", "account", "DU-01", as_of=400),
    pair("installments C-01", "installments", "C-01"),
    pair("claims --on 2026-02-21", "claims", on="2026-02-21"),
    pair("claims --on 2026-08-01 --open", "claims", on="2026-08-01", only_open=True),
    pair("claim C-02 --on 2026-08-01", "claim", "C-02", on="2026-08-01"),
    pair("balances", "balances"),
    pair("holidays 2026", "holidays", 2026),
    pair("intervals 2026-02", "intervals", "2026-02"),
    pair("gaps 2026-07 --through 2026-06-27", "gaps", "2026-07", through="2026-06-27"),
    pair("administered-prices 2026-02 --resource PLANT-02",
         "administered_prices", "2026-02", resource="PLANT-02"),
    pair("allocation 2026-05 --participant DU-01", "allocation", "2026-05", participant="DU-01"),
    pair("allocation 2026-05 --participant DU-01 --explain", "explain_pairs", "2026-05", "DU-01"),
    pair("explain 2026-02 DU-02 --kind energy --day 2026-02-10",
         "explain", "2026-02", "DU-02", kind="energy", days=["2026-02-10"]),
    pair("diff 2026-03 --against preliminary", "diff", "2026-03", against="preliminary"),
]
ON_A_SMALL_LEDGER = [
    pair("import rate.jsonl", "import_files", "rate.jsonl"),
    pair("import rate.jsonl --dry-run", "import_files", "rate.jsonl", dry_run=True),
    pair("open-pool 2025-01 --balance 0 --revision 1", "open_pool", "2025-01", revision=1,
         compare=affected_no_run),
    pair("retract test held-request --reason slip", "retract", "test", "held-request",
         reason="slip", compare=affected_no_run),
    pair("refusals", "refusals"),
    pair("refusals --retry 1", "retry_refusal", 1,
         compare=lambda printed, returned: same(returned[0]["run"], "adjustment")),
    pair("check 2025-02", "check", "2025-02", status=1),
    pair("settle 2025-02 --date 2025-03-02", "settle", "2025-02", date="2025-03-02"),
    pair("settle 2025-01 --run adjustment --date 2025-03-02", "settle", "2025-01",
         run="adjustment", date="2025-03-02", compare=returned_the_event_too),
    pair(f"accept 2025-02 {LATE} --by Ana --reason checked --keep-date", "accept", "2025-02", LATE,
         "Ana", "checked", keep_date=True, compare=released_the_run),
    pair("approve 2025-02 --by Ana --reason checked", "approve", "2025-02", "Ana",
         reason="checked", compare=released_the_run),
    pair("redistribute A kwh.txt --amount 100 --received 2025-03-10 --output credits.csv"
         " --column Account=customer",
         "redistribute", "A", "kwh.txt", amount="100", received="2025-03-10",
         output="credits.csv", columns={"Account": "customer"}, compare=printed_the_credits),
    pair("replay 2025-01", "replay", "2025-01"),
    pair("replay 2025-01 --set retention_percent=5", "replay", "2025-01",
         settings={"retention_percent": "5"}),
    pair("reconcile 2025-01 theirs.txt --decimal point", "reconcile", "2025-01", "theirs.txt",
         decimal="point", status=1),
    pair("bills 2025-01 --output bills", "bills", "2025-01", "bills"),
    pair("export 2025-01 --output january.csv --participant A", "export", "2025-01",
         "january.csv", participant="A", compare=returned_nothing),
    pair("detail 2025-01 --output detail.csv --participant A", "detail", "2025-01", "detail.csv",
         participant="A"),
    pair("verify", "verify"),
    pair("verify january.bundle", "verify_bundle", "january.bundle"),
    pair("rebuild", "rebuild", compare=printed_the_number),
    pair("backup copy.db", "backup", "copy.db", compare=printed_the_number),
]
# fmt: on
PAIRS = [*ON_THE_DEMO, *ON_A_SMALL_LEDGER]


@pytest.fixture(scope="module")
def small_ledger(tmp_path_factory):
    """A folder with input files and a ledger: January is final, and February awaits approval."""
    folder = tmp_path_factory.mktemp("small")
    shares = {"A": "3", "B": "1"}
    messages = [
        message("pool.opened", period="2025-01", balance="0"),
        message("tbill.published", effective="2024-01-01", percent="5"),
        *(message("participant.registered", participant=name, role="du") for name in shares),
        message("settings.changed", from_period="2025-02", review="findings"),
        # Refused, because January is not final yet.
        message("settlement.requested", period="2025-01", run="adjustment", date="2025-03-01"),
        message("surplus.computed", period="2025-01", amount="1000.00", lrcc=shares),
        message("settlement.requested", period="2025-01", run="final", date="2025-02-10"),
        message("surplus.computed", period="2025-02", amount="1100.00", lrcc=shares),
        # Held for review, because its date is late.
        message(
            "settlement.requested", "held-request", period="2025-02", run="final", date="2025-05-10"
        ),
    ]
    with Ledger(folder / "ledger.db", create=True) as ledger:
        ledger.import_files(write_messages(folder / "start.jsonl", messages))
        ledger.export("2025-01", folder / "january.bundle")
    rate = message("tbill.published", effective="2026-01-01", percent="6")
    write_messages(folder / "rate.jsonl", [rate])
    (folder / "kwh.txt").write_text("Account,period,kwh\nX,2025-01,3\nY,2025-01,1\n")
    (folder / "theirs.txt").write_text("participant,kind,amount\nA,rebate,1.00\n")
    return folder


def run_command(pair):
    """Return the command's JSON, or its text if it cannot print JSON."""
    formats = [param for param in COMMANDS[pair.command].params if "--format" in param.opts]
    prints_json = formats and pair.command != "export" and "--retry" not in pair.line
    arguments = shlex.split(pair.line) + (["--format", "json"] if prints_json else [])
    done = CliRunner().invoke(app, arguments)
    assert done.exit_code == pair.status, done.output or done.exception
    return json.loads(done.stdout) if prints_json else done.stdout


def call_method(pair):
    with Ledger("ledger.db") as ledger:
        returned = getattr(ledger, pair.method)(*pair.arguments, **pair.keywords)
    return json.loads(json.dumps(returned))


def effects():
    """Return the state of the ledger in the current folder, and the files beside it."""
    with Ledger("ledger.db", read_only=True) as ledger:
        status = ledger.status(on="2025-03-15")
    files = [path for path in Path().rglob("*") if not path.name.startswith("ledger.db")]
    tables = {path: path.read_text() for path in files if path.suffix == ".csv"}
    return status, sorted(files), tables


@pytest.mark.parametrize("pair", ON_THE_DEMO, ids=lambda pair: pair.line)
def test_a_report_prints_what_its_method_returns(pair, _demo, monkeypatch):
    monkeypatch.chdir(_demo.parent)
    pair.compare(run_command(pair), call_method(pair))


@pytest.mark.parametrize("pair", ON_A_SMALL_LEDGER, ids=lambda pair: pair.line)
def test_a_command_does_what_its_method_does(pair, small_ledger, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(small_ledger, tmp_path / "command"))
    printed = run_command(pair)
    effects_of_command = effects()
    monkeypatch.chdir(shutil.copytree(small_ledger, tmp_path / "method"))
    pair.compare(printed, call_method(pair))
    assert effects() == effects_of_command


def test_every_command_and_every_method_has_a_pair():
    methods = {name for name in dir(Ledger) if not name.startswith("_")}
    assert {pair.method for pair in PAIRS} == methods - METHODS_WITHOUT_COMMAND
    assert {pair.command for pair in PAIRS} == set(COMMANDS) - COMMANDS_WITHOUT_METHOD


@pytest.mark.parametrize("name", sorted(set(COMMANDS) - COMMANDS_WITHOUT_METHOD))
def test_every_option_is_an_argument_of_the_method(name):
    methods = [getattr(Ledger, pair.method) for pair in PAIRS if pair.command == name]
    arguments = {
        argument for method in methods for argument in inspect.signature(method).parameters
    }
    options = {param.opts[0] for param in COMMANDS[name].params if param.opts[0].startswith("--")}
    expected = {
        RENAMED_OPTIONS.get(option, option.removeprefix("--").replace("-", "_"))
        for option in options - TERMINAL_OPTIONS
    }
    assert expected <= arguments
