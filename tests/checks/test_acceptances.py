"""An accepted finding no longer holds a run, within the limits of its period and its amount."""

import csv
import json
from datetime import date

import pytest
from typer.testing import CliRunner

from ledger import Ledger, LedgerError
from ledger.audit.verify import verify
from ledger.checks.records import reviews_of
from ledger.cli.main import app
from ledger.clock import manila_today
from ledger.domain.review import finding_id
from ledger.settlement.books.books import Books
from tests.checks.month import JUNE, Grid, Month, issue_date
from tests.support import feed, message, write_messages

JANUARY, FEBRUARY, MARCH, APRIL = "2025-01", "2025-02", "2025-03", "2025-04"
JULY = "2025-07"
TODAY = "2025-12-01"
LATE = finding_id("date_late", [])
EMPTY = finding_id("empty", [])
SHARE = finding_id("rebate_share", ["A"])
UNKNOWN = "meter_dead-000000000000"


def run(db, *arguments):
    return CliRunner().invoke(app, [*arguments, "--db", db])


def acceptance(period, finding, by="Ana", **more):
    data = {"period": period, "finding": finding, "by": by, "reason": "it is known"} | more
    return message("finding.accepted", **data)


def accept(story, period, finding, **more):
    return story.send("finding.accepted", **acceptance(period, finding, **more)["data"])


def held(story):
    return [(run["period"], run["run"]) for run in story.status()["held"]]


def send_share(story, period, weight, amount="1000.00", **more):
    """Send a surplus in which A has this weight. B, C and DWS have a weight of 1 each."""
    lrcc = {"A": weight, "B": "1", "C": "1", "DWS": "1"}
    story.surplus(period, amount, lrcc, energy_mwh=dict.fromkeys(lrcc, "1000"), **more)


@pytest.fixture
def reviewed(story):
    """January is final. In February's data, A's share of the rebates jumps from 25 % to 75 %."""
    story.today = TODAY
    story.open().send("settings.changed", from_period=JANUARY, review="findings")
    send_share(story, JANUARY, "1")
    story.final(JANUARY)
    send_share(story, FEBRUARY, "9")
    return story


def test_a_run_is_issued_on_the_day_on_which_its_last_finding_is_accepted(reviewed):
    reviewed.held(FEBRUARY, on="2025-06-02")
    accept(reviewed, FEBRUARY, SHARE)
    assert held(reviewed) == [(FEBRUARY, "final")]
    accept(reviewed, FEBRUARY, LATE, by="Ben")
    assert reviewed.statement(FEBRUARY)["date"] == TODAY
    assert reviewed.lines(FEBRUARY)["A rebate"] == "750.00"


@pytest.mark.parametrize(
    ("first", "last", "issued"), [(False, True, "2025-06-02"), (True, False, TODAY)]
)
def test_only_the_acceptance_that_releases_a_run_can_keep_its_date(reviewed, first, last, issued):
    reviewed.held(FEBRUARY, on="2025-06-02")
    accept(reviewed, FEBRUARY, SHARE, keep_date=first)
    accept(reviewed, FEBRUARY, LATE, keep_date=last)
    assert reviewed.statement(FEBRUARY)["date"] == issued


def test_a_run_that_corrected_data_releases_does_not_keep_its_date(reviewed):
    reviewed.held(FEBRUARY, on="2025-06-02")
    accept(reviewed, FEBRUARY, LATE, keep_date=True)
    send_share(reviewed, FEBRUARY, "1", revision=1)
    assert reviewed.statement(FEBRUARY)["date"] == TODAY


@pytest.mark.parametrize(("amount", "state"), [("1500.00", "done"), ("1500.10", "held")])
def test_an_acceptance_covers_up_to_one_and_a_half_times_its_amount(reviewed, amount, state):
    accept(reviewed, FEBRUARY, SHARE)
    reviewed.final(FEBRUARY)
    send_share(reviewed, FEBRUARY, "9", amount, revision=1)
    assert reviewed.request(FEBRUARY, "adjustment").state == state
    if state == "held":
        accept(reviewed, FEBRUARY, SHARE)
    assert held(reviewed) == []


@pytest.mark.parametrize(("until", "state"), [(None, "held"), (MARCH, "held"), (APRIL, "done")])
def test_an_acceptance_covers_later_periods_up_to_the_one_it_names(reviewed, until, state):
    accept(reviewed, FEBRUARY, SHARE, until_period=until)
    reviewed.final(FEBRUARY)
    send_share(reviewed, MARCH, "1")
    if reviewed.request(MARCH).state == "held":
        digest = reviewed.status()["held"][0]["diagnostics"][0]["values"]["digest"]
        reviewed.send("settlement.approved", period=MARCH, digest=digest, by="Ben", keep_date=True)
    send_share(reviewed, APRIL, "9")
    assert reviewed.request(APRIL).state == state


def test_a_finding_with_no_subjects_is_accepted_for_one_run(story):
    story.today = TODAY
    story.open().send("settings.changed", from_period=JANUARY, review="findings")
    story.surplus(JANUARY, "0.00", {}, energy_mwh={})
    accept(story, JANUARY, EMPTY, until_period=MARCH)
    assert story.request(JANUARY, "preliminary").state == "done"
    story.final(JANUARY)
    story.held(JANUARY, "adjustment")
    accept(story, JANUARY, EMPTY, until_period=MARCH)
    assert held(story) == []
    story.surplus(FEBRUARY, "0.00", {}, energy_mwh={})
    assert EMPTY in [reason.values.get("finding") for reason in story.held(FEBRUARY)]


def test_a_retracted_acceptance_no_longer_covers_its_finding(reviewed):
    reviewed.retract(accept(reviewed, FEBRUARY, SHARE))
    reviewed.held(FEBRUARY)


def test_a_higher_revision_shortens_an_acceptance(reviewed):
    accept(reviewed, FEBRUARY, SHARE, until_period=APRIL)
    accept(reviewed, FEBRUARY, SHARE, revision=1)
    (finding,) = reviewed.view("check", FEBRUARY)["findings"]
    assert (finding["accepted"], finding["acceptance"]["until_period"]) == (True, None)


def test_acceptances_do_not_replace_an_approval_under_review_always(reviewed):
    reviewed.send("settings.changed", from_period=FEBRUARY, review="always")
    reviewed.held(FEBRUARY)
    accept(reviewed, FEBRUARY, SHARE, keep_date=True)
    assert held(reviewed) == [(FEBRUARY, "final")]
    assert next(reviews_of(reviewed.log, FEBRUARY)).findings[0].accepted


@pytest.mark.parametrize("period", [JANUARY, FEBRUARY])
def test_a_restatements_finding_is_accepted_under_its_own_period_or_the_first(reviewed, period):
    first = accept(reviewed, FEBRUARY, SHARE)
    reviewed.final(FEBRUARY)
    reviewed.retract(first)
    reviewed.held(JANUARY, "restatement", on="2025-04-01", reason="a rate")
    accept(reviewed, period, SHARE, by="Ben")
    assert held(reviewed) == []


def test_a_restatement_honours_each_periods_earlier_acceptances(reviewed):
    accept(reviewed, FEBRUARY, SHARE)
    reviewed.final(FEBRUARY)
    reviewed.restate(JANUARY)


@pytest.mark.parametrize(
    ("more", "code"),
    [
        ({"by": " "}, "missing_name"),
        ({"reason": ""}, "missing_reason"),
        ({"until_period": JANUARY}, "periods_out_of_order"),
    ],
)
def test_an_incomplete_acceptance_is_refused(story, more, code):
    data = acceptance(FEBRUARY, SHARE, **more)["data"]
    assert story.refused("finding.accepted", **data).code == code


def test_the_command_accepts_nothing_if_one_of_its_findings_does_not_exist(reviewed):
    before = reviewed.log.head().position
    with Ledger(reviewed.path) as ledger, pytest.raises(LedgerError) as raised:
        ledger.accept(FEBRUARY, [SHARE, UNKNOWN], by="Ana", reason="it is known")
    assert raised.value.diagnostic.values == {"period": FEBRUARY, "findings": [UNKNOWN]}
    done = run(reviewed.path, "accept", FEBRUARY, UNKNOWN, "--by", "Ana", "--reason", "known")
    assert (done.exit_code, done.exception.code) == (1, "unknown_finding")
    assert reviewed.log.head().position == before


def test_an_acceptance_is_refused_before_its_data_and_can_be_retried_after_it(reviewed, tmp_path):
    lrcc = {"A": "90", "B": "1", "C": "1", "DWS": "1"}
    energy = dict.fromkeys(lrcc, "1000")
    lines = [
        acceptance(FEBRUARY, SHARE),
        message("settlement.requested", period=FEBRUARY, run="final", date="2025-03-12"),
        acceptance(MARCH, SHARE),
        message("surplus.computed", period=MARCH, amount="1000.00", lrcc=lrcc, energy_mwh=energy),
    ]
    file = write_messages(tmp_path / "in.jsonl", lines)
    done = run(reviewed.path, "import", str(file), "--format", "json")
    (refused,) = json.loads(done.stdout)["refused"]
    assert (done.exit_code, refused["code"]) == (1, "unknown_finding")
    assert refused["origin"].endswith("line 3")
    assert reviewed.statement(FEBRUARY)["date"] == "2025-03-12"
    reviewed.held(MARCH)
    reviewed.text("refusals", "--retry", "1")
    assert held(reviewed) == []


@pytest.mark.parametrize("lines_per_file", [1, 2, 6])
def test_the_result_does_not_depend_on_how_the_messages_are_split(
    reviewed, tmp_path, lines_per_file
):
    lrcc = {"A": "9", "B": "1", "C": "1", "DWS": "1"}
    larger = {"amount": "4000.00", "lrcc": lrcc, "energy_mwh": dict.fromkeys(lrcc, "1000")}
    lines = [
        message("settlement.requested", period=FEBRUARY, run="final", date="2025-06-02"),
        acceptance(FEBRUARY, SHARE),
        acceptance(FEBRUARY, LATE, keep_date=True),
        # The run has been issued by now, so the finding about its date no longer exists.
        acceptance(FEBRUARY, LATE, by="Ben"),
        message("surplus.computed", period=FEBRUARY, revision=1, **larger),
        message("settlement.requested", period=FEBRUARY, run="adjustment", date="2025-06-03"),
    ]
    with Ledger(reviewed.path) as ledger:
        for start in range(0, len(lines), lines_per_file):
            part = lines[start : start + lines_per_file]
            ledger.import_files(write_messages(tmp_path / f"{start}.jsonl", part))
        assert [refusal["id"] for refusal in ledger.refusals()] == [lines[3]["id"]]
    statement = reviewed.statement(FEBRUARY)
    assert (statement["surplus"], statement["date"]) == ("1000.00", "2025-06-02")
    assert held(reviewed) == [(FEBRUARY, "adjustment")]


def test_a_table_of_acceptances_releases_a_run(reviewed, tmp_path):
    reviewed.held(FEBRUARY, on="2025-06-02")
    table = tmp_path / "acceptances.csv"
    rows = [f"{FEBRUARY},{finding},Ana,it is known" for finding in (SHARE, LATE)]
    table.write_text("\n".join(["period,finding,by,reason", *rows]))
    reviewed.text("import", str(table))
    assert reviewed.statement(FEBRUARY)["date"] == str(manila_today())


def test_check_lists_and_counts_accepted_findings_and_exits_as_if_they_were_not_there(reviewed):
    before = run(reviewed.path, "check", FEBRUARY)
    assert (before.exit_code, SHARE in before.stdout) == (1, True)
    assert before.stdout.splitlines()[-1] == "1 new finding, 0 accepted."
    reviewed.text("accept", FEBRUARY, SHARE, "--by", "Ana", "--reason", "a new contract")
    assert reviewed.text("check", FEBRUARY).splitlines()[-1] == "0 new findings, 1 accepted."
    (row,) = csv.DictReader(reviewed.text("check", FEBRUARY, "--format", "csv").splitlines())
    assert (row["id"], row["check"], row["subjects"]) == (SHARE, "rebate_share", "A")
    # A gets 750.00 instead of the quarter that it had in January.
    assert (row["pesos"], row["accepted"]) == ("500.00", "yes")


def test_an_explanation_and_an_audit_bundle_say_who_accepted_a_finding_and_why(reviewed, tmp_path):
    accept(reviewed, FEBRUARY, SHARE, reason="a new contract")
    reviewed.final(FEBRUARY)
    bundle = str(tmp_path / "february.bundle")
    reviewed.text("export", FEBRUARY, "--output", bundle)
    verified = CliRunner().invoke(app, ["verify", bundle, "--format", "json"])
    assert verified.exit_code == 0, verified.output
    for report in (reviewed.view("explain", FEBRUARY, "B"), json.loads(verified.stdout)):
        (sentence,) = report["acceptances"]
        assert all(part in sentence for part in ("Ana", SHARE, "500.00", "a new contract"))


def test_accepting_gaps_does_not_allow_them(log, june):
    june.reported[3, :, 2] = False
    june.send(log)
    request = {"period": JUNE, "run": "final", "date": str(issue_date(JUNE))}
    with Ledger(log.db.name) as ledger:
        findings = ledger.check(JUNE)["findings"]
        assert "gaps" in [finding["check"] for finding in findings]
        ledger.accept(JUNE, [finding["id"] for finding in findings], by="Ana", reason="an outage")
    _, (outcome,) = feed(log, message("settlement.requested", **request))
    assert outcome.state == "held"
    _, outcomes = feed(log, message("settlement.requested", **request, allow_gaps=True))
    assert outcomes[-1].state == "done"


def test_a_finding_that_returns_every_month_is_accepted_once(log):
    for period in (JUNE, JULY):
        month = Month(Grid(), period)
        month.contracts["BIG", "L1"] *= 4
        month.send(log)
    with Ledger(log.db.name) as ledger:
        ids = [finding["id"] for finding in ledger.check(JUNE)["findings"]]
        ledger.accept(JUNE, ids, by="Ana", reason="L1 resells", until=JULY)
        for period in (JUNE, JULY):
            ledger.settle(period, run="final", date=issue_date(period))
    assert Books(log).statement(JULY).date == date(2025, 8, 9)
    findings = next(reviews_of(log, JULY)).findings
    assert [(finding.check, finding.accepted) for finding in findings] == [("contract_size", True)]
    assert verify(log).problems == []
