"""In every CSV, a number is a plain number and a user's text is never a formula."""

import csv
import re
import shlex
from decimal import Decimal

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from ledger.cli.main import app
from ledger.messages.display import csv_cell
from ledger.rules.money import Money, Quantity

PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?")
# A cell that a person would read as one number, however it is decorated.
ANY_NUMBER = re.compile(r"'?\s*(PHP|₱)?\s*[-+−(]?\d[\d,]*(\.\d*)?(E[-+]?\d+)?\)?\s*(%|MWh|PHP)?")
REPORTS = [
    "status --on 2026-08-01",
    "statement 2026-04",
    "replay 2026-02",
    "pool",
    "account DU-01",
    "installments",
    "claims --on 2026-08-01",
    "claim C-01 --on 2026-08-01",
    "balances",
    "holidays 2026",
    "intervals 2026-02",
    "gaps 2026-07 --through 2026-06-27",
    "check 2026-07",
    "administered-prices 2026-02 --resource PLANT-02",
    "allocation 2026-05",
    "allocation 2026-05 --participant DU-01 --explain",
    "explain 2026-02 DU-02 --day 2026-02-10",
    "diff 2026-03",
    "export 2026-04",
    "refusals",
    "bills 2026-05 --participant DU-01",
    "detail 2026-05 --participant DU-01 --output detail.csv",
    "reconcile 2026-05 theirs.csv",
    "import readings.csv --dry-run",
    "settle 2026-03 --run adjustment --date 2026-08-01",
    "redistribute DU-01 kwh.csv --amount 100 --received 2026-07-20 --output credits.csv",
]
# These print only counts, dates and text, or print with the code of one of the reports above.
OTHER_COMMANDS = {"verify"}


def assert_numbers_are_plain(text):
    cells = [cell for row in csv.reader(text.splitlines(keepends=True)) for cell in row]
    assert cells
    numbers = [cell for cell in cells if ANY_NUMBER.fullmatch(cell)]
    assert [cell for cell in numbers if not PLAIN_NUMBER.fullmatch(cell)] == []
    texts = [cell for cell in cells if not PLAIN_NUMBER.fullmatch(cell)]
    assert [cell for cell in texts if cell.lstrip().startswith(("=", "+", "-", "@"))] == []


@pytest.mark.parametrize("line", REPORTS)
def test_a_command_writes_numbers_as_plain_numbers(line, demo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inputs = {
        "theirs.csv": "participant,kind,amount\n=DU,energy,-1234.50\n",
        "readings.csv": "resource,interval_end,mwh\nLOAD-01,2026-07-20T10:05:00+08:00,-1234.5\n",
        "kwh.csv": "customer,period,kwh\n=X,2026-01,3\n",
    }
    for name, text in inputs.items():
        (tmp_path / name).write_text(text)
    done = CliRunner().invoke(app, [*shlex.split(line), "--format", "csv"])
    assert done.stdout, done.exception
    assert_numbers_are_plain(done.stdout)
    for path in tmp_path.glob("*.csv"):
        if path.name not in inputs:
            assert_numbers_are_plain(path.read_text())


def test_every_command_that_prints_csv_is_covered():
    with_format = {
        name
        for name, command in get_command(app).commands.items()
        if any("--format" in parameter.opts for parameter in command.params)
    }
    assert with_format == {line.split()[0] for line in REPORTS} | OTHER_COMMANDS


@pytest.mark.parametrize(
    ("value", "cell"),
    [
        (Money.parse("-1234.50"), "-1234.50"),
        (Quantity.parse("-0.000001"), "-0.000001"),
        (Decimal("-1E-12"), "-0.000000000001"),
        (-5, "-5"),
        ("-5", "'-5"),
        ("\t=1+1", "'\t=1+1"),
        (["@a", "b"], "'@a; b"),
    ],
)
def test_the_type_of_a_value_decides_whether_it_is_text(value, cell):
    assert csv_cell(value) == cell
