"""From files to a statement."""

import json
from itertools import permutations

import pytest
from typer.testing import CliRunner

from ledger.api import Ledger
from ledger.cli.main import app
from ledger.errors import Held
from ledger.store.log import Log
from tests.files.reading import RESULTS, published, saved, workbook, zipped
from tests.support import case, codes, command, figures, message, write_messages

HOUR = published(
    RESULTS,
    "3/4/2025 10:05:00 AM,LUZON,01SUN_G01,OK,4000,120,4000,0,0",
    "3/4/2025 10:05:00 AM,LUZON,01TOWN_L01,OK,4100,-120,4000,100,0",
)
POOL = "period,balance\n2025-03,0\n"
READING = "resource,interval_end,mwh\n01SUN_G01,2025-03-04 10:05,9\n"


@pytest.fixture
def ledger(sqlite):
    with Ledger(sqlite, create=True) as ledger:
        yield ledger


@pytest.fixture
def market(ledger, tmp_path):
    assert not ledger.import_files(
        saved(tmp_path / "h.csv", HOUR), saved(tmp_path / "p.csv", POOL)
    )["refused"]
    return ledger


def energy(ledger):
    lines = ledger.settle("2025-03", allow_gaps=True)["lines"]
    return {line["participant"]: line["amount"] for line in lines if line["kind"] == "energy"}


def position(db):
    with Log.open(db, read_only=True) as log:
        return log.head().position


def test_a_first_settlement_needs_no_json(tmp_path):
    for kind in ("participants", "resources", "pool", "tbill", "readings", "prices", "contracts"):
        name = f"{kind}.{'xlsx' if 'r' in kind else 'csv'}"
        assert (
            CliRunner().invoke(app, ["template", kind, "--output", str(tmp_path / name)]).exit_code
            == 0
        )
    command("import", ".", cwd=tmp_path)
    final = ("--run", "final", "--date", "2025-04-05", "--allow-gaps", "--format", "json")
    statement = json.loads(command("settle", "2025-03", *final, cwd=tmp_path).stdout)
    # Loads pay 6.25 × 4,250.50 + 4 × 4,300 and the generator gets 10.5 × 4,000.
    # The contract nets to nothing.
    assert statement["surplus"] == "1765.63"


def test_importing_twice_changes_nothing(db, tmp_path):
    files = [
        zipped(tmp_path / "day.zip", {"1.csv": HOUR, "2.csv": HOUR.replace("10:05", "10:10")}),
        workbook(tmp_path / "pool.xlsx", Pool=[["period", "balance"], ["2025-03", 0]]),
        saved(tmp_path / "bad.csv", READING + "B,never,1\n"),
    ]
    with Ledger(db, create=True) as ledger:
        first, before = ledger.import_files(*files), position(db)
        second = ledger.import_files(*files)
    assert (first["messages"], first["rows"], first["repeats"], len(first["refused"])) == (
        6,
        8,
        0,
        1,
    )
    assert (second["messages"], second["rows"], second["repeats"]) == (0, 0, 6)
    assert position(db) == before


@pytest.mark.parametrize("order", [*permutations(range(3))])
def test_a_registration_overrides_the_list_and_that_a_provisional_one_in_any_order(
    ledger, tmp_path, order
):
    listed = published(
        "TRADING_DAY_ID,TP_NAME,RESOURCE_NAME", "20250304,SUNCO,01SUN_G01", "20250304,X,01TOWN_L01"
    )
    texts = [HOUR, listed, "resource,participant,region\n01TOWN_L01,TOWN,LUZON\n"]
    ledger.import_files(
        saved(tmp_path / "p.csv", POOL), saved(tmp_path / "t.csv", "participant,role\nTOWN,du")
    )
    for n in order:
        ledger.import_files(saved(tmp_path / f"{n}.csv", texts[n]))
    assert energy(ledger) == {"SUNCO": "40000.00", "TOWN": "-41000.00"}


def test_a_schedule_serves_only_with_gaps_allowed_and_ranks_below_any_reading(market, tmp_path):
    with pytest.raises(Held):
        market.settle("2025-03")
    assert energy(market) == {"01SUN_G01": "40000.00", "01TOWN_L01": "-41000.00"}
    market.import_files(saved(tmp_path / "r.csv", READING))
    market.import_files(tmp_path / "h.csv", revision=5)
    assert energy(market)["01SUN_G01"] == "36000.00"


def test_a_republished_file_holds_the_run_until_it_is_ranked(market, tmp_path):
    again = saved(tmp_path / "again.csv", HOUR.replace("OK,4000", "OK,3000"))
    market.import_files(again)
    with pytest.raises(Held) as held:
        energy(market)
    assert {reason.code for reason in held.value.diagnostics} == {"conflicting_rows"}
    market.import_files(again, revision=1)
    assert energy(market)["01SUN_G01"] == "30000.00"


def test_a_retracted_table_stays_out_and_says_how_to_import_it_again(market, sqlite, tmp_path):
    (entry,) = market.import_files(saved(tmp_path / "r.csv", READING))["tables"]
    command("retract", entry["source"], entry["id"], "--db", sqlite)
    (warning,) = market.import_files(tmp_path / "r.csv")["diagnostics"]
    assert warning["code"] == "still_retracted"
    assert energy(market)["01SUN_G01"] == "40000.00"
    market.import_files(tmp_path / "r.csv", revision=1)
    assert energy(market)["01SUN_G01"] == "36000.00"


def test_a_request_takes_in_earlier_lines_and_files_but_no_later_ones(market, tmp_path):
    request = message(
        "settlement.requested", period="2025-03", run="final", date="2025-04-05", allow_gaps=True
    )
    later = {"resource": "01TOWN_L01", "interval_end": "2025-03-04T10:05:00+08:00", "mwh": "-1"}
    lines = write_messages(
        tmp_path / "a.jsonl", [request, message("readings.recorded", rows=[later])]
    )
    assert (
        market.import_files(saved(tmp_path / "r.csv", READING), lines)["runs"][0]["state"] == "done"
    )
    assert market.statement("2025-03")["surplus"] == "5000.00"


def test_good_messages_are_kept_when_others_are_refused(sqlite, tmp_path):
    good = json.dumps(message("pool.opened", period="2025-03", balance="0"))
    path = saved(tmp_path / "a.jsonl", f"{{oops\n\n{good}\n")
    done = command("import", path, "--db", sqlite, "--format", "json", status=1)
    report = json.loads(done.stdout)
    assert [refusal["code"] for refusal in report["refused"]] == ["not_json"]
    assert report["messages"] == 1 and "a.jsonl line 1" in done.stderr


def test_a_dry_run_reports_and_stores_nothing(market, sqlite, tmp_path):
    before, files = position(sqlite), (tmp_path / "h.csv", saved(tmp_path / "r.csv", READING))
    report = json.loads(
        command("import", *files, "--dry-run", "--db", sqlite, "--format", "json").stdout
    )
    assert (report["messages"], report["rows"], report["repeats"]) == (1, 1, 3)
    assert position(sqlite) == before


@pytest.mark.parametrize(
    ("arguments", "status"),
    [(["r.csv", "--dry-run"], 0), (["r.csv", "typo.csv"], 1), (["bad.csv"], 1)],
)
def test_no_ledger_is_started_when_nothing_is_taken(tmp_path, monkeypatch, arguments, status):
    saved(tmp_path / "r.csv", READING)
    saved(tmp_path / "bad.csv", "nothing")
    monkeypatch.chdir(tmp_path)
    assert CliRunner().invoke(app, ["import", *arguments]).exit_code == status
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bad.csv", "r.csv"]


def test_a_template_never_replaces_a_file(tmp_path):
    path = saved(tmp_path / "mine.csv", "filled in")
    refused = CliRunner().invoke(app, ["template", "lrcc", "--output", str(path)])
    assert (refused.exit_code, codes(refused.exception)) == (1, ["output_exists"])
    assert path.read_text() == "filled in"


def test_the_operators_reports_add_conditions_and_leave_the_dispatch_figures(ledger, tmp_path):
    messages, expected = case("whole-market")
    reports = {"must_run": [], "price_substitution": []}
    for row in (row for each in messages for row in each["data"].get("rows", ())):
        for condition in reports.keys() & row.get("conditions", ()):
            row["conditions"].remove(condition)
            reports[condition].append(f"{row['interval_end']},{row['resource']},1")
    assert all(reports.values())
    paths = [
        saved(
            tmp_path / f"{column}.csv", published(f"TIME_INTERVAL,RESOURCE_NAME,{column}", *lines)
        )
        for column, lines in zip(
            ("SO_MW_INSTRUCTION", "CLEARED_PRICE"), reports.values(), strict=True
        )
    ]
    assert not ledger.import_files(*paths, write_messages(tmp_path / "a.jsonl", messages))[
        "refused"
    ]
    for period, statement in expected.items():
        assert figures(ledger.statement(period)) == figures(statement)
