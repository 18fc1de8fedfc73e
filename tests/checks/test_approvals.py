"""What is approved is what is posted, each approval is used once, and review fails closed."""

import json
from datetime import date
from pathlib import Path

import pytest
from typer.testing import CliRunner

from ledger import Ledger
from ledger.checks.records import reviews_of
from ledger.checks.report import check
from ledger.cli.main import app
from ledger.clock import manila_today
from ledger.domain.run_queue import RunHeld, RunQueue
from ledger.messages.inbound import parse
from ledger.messages.origin import Origin, Record
from ledger.runner import process_requests
from ledger.settlement.books.books import Books
from ledger.settlement.facts.intake import ingest
from tests.support import codes, feed, message, values_of

FAULTS = Path(__file__).parents[1] / "settlement" / "runs" / "faults"
JANUARY, FEBRUARY = "2025-01", "2025-02"
TODAY = "2025-12-01"


def digest_now(story, period, **options):
    return check(story.log, period, today=date.fromisoformat(story.today), **options).digest


def approve(story, period, digest=None, by="Ana", **more):
    digest = digest or digest_now(story, period, keep_date=more.get("keep_date", False))
    return story.send("settlement.approved", period=period, digest=digest, by=by, **more)


def held(story):
    return [(run["period"], run["run"]) for run in story.status()["held"]]


def load_fault(story, name):
    """Send a file's messages. An approval gets the digest that the latest request was shown."""
    story.today = TODAY
    digest = None
    for text in (FAULTS / f"{name}.jsonl").read_text().splitlines():
        sent = json.loads(text)
        if sent["type"] == "wesm.settlement.approved":
            sent["data"]["digest"] = digest
        refusals, outcomes = feed(story.log, sent, today=date.fromisoformat(TODAY))
        assert refusals == []
        if sent["type"] == "wesm.settlement.requested" and outcomes[-1].state == "held":
            digest = values_of(outcomes[-1], "approval_needed")["digest"]


def hold_january(story, review="always"):
    """Request January for 12 February under review, and return the id of the setting's message."""
    story.today = TODAY
    story.open().surplus(JANUARY, "1000.00")
    setting = story.send("settings.changed", from_period=JANUARY, review=review)
    assert codes(story.held(JANUARY))[0] == "approval_needed"
    return setting


def test_an_approval_lapses_if_a_release_adds_amounts_by_the_date_of_issue(story):
    load_fault(story, "unapproved-release")
    assert held(story) == [(FEBRUARY, "final")]
    approve(story, FEBRUARY)
    # January's 1,000,000.00 is released 14 days late, at 9 % for a year of 360 days.
    lines = story.lines(FEBRUARY)
    assert [lines[f"{name} rebate 2025-01"] for name in "AB"] == ["500000.00"] * 2
    assert [lines[f"{name} late_interest 2025-01"] for name in "AB"] == ["1750.00"] * 2
    assert story.statement(FEBRUARY)["date"] == TODAY


def test_keep_date_posts_the_result_as_of_the_requested_date_and_no_other(story):
    load_fault(story, "unapproved-release")
    as_of_today = digest_now(story, FEBRUARY)
    as_requested = digest_now(story, FEBRUARY, keep_date=True)
    approve(story, FEBRUARY, as_of_today, keep_date=True)
    approve(story, FEBRUARY, as_requested, by="Ben")
    assert held(story) == [(FEBRUARY, "final")]
    approve(story, FEBRUARY, as_requested, keep_date=True)
    assert story.statement(FEBRUARY)["date"] == "2025-03-10"
    assert not any("2025-01" in name for name in story.lines(FEBRUARY))


def test_the_digest_in_a_first_hold_is_the_one_that_releases_the_run(story):
    story.today = TODAY
    story.open().send("distribution.deferred", period=JANUARY)
    story.close(JANUARY, "4000.00")
    story.send("distribution.released", period=JANUARY, date="2025-06-02")
    story.send("settings.changed", from_period=FEBRUARY, review="always")
    story.surplus(FEBRUARY)
    values = values_of(story.held(FEBRUARY), "approval_needed")
    assert values["keep_date_digest"] == digest_now(story, FEBRUARY, keep_date=True)
    assert values["digest"] != values["keep_date_digest"]
    approve(story, FEBRUARY, values["digest"])
    assert story.lines(FEBRUARY)["A rebate 2025-01"] == "3000.00"


@pytest.mark.parametrize("keep_date", [False, True])
def test_approve_states_the_date_of_issue(story, keep_date):
    hold_january(story)
    flags = ["--keep-date"] if keep_date else []
    expected = "2025-02-12" if keep_date else str(manila_today())
    checked = CliRunner().invoke(
        app, ["check", JANUARY, *flags, "--format", "json", "--db", story.path]
    )
    report = json.loads(checked.stdout)
    assert (report["date"], report["issue_date"]) == ("2025-02-12", expected)
    assert expected in story.text("approve", JANUARY, "--by", "Ana", *flags)
    assert story.statement(JANUARY)["date"] == expected


def test_the_python_api_can_keep_the_date(story):
    hold_january(story)
    with Ledger(story.path) as ledger:
        digest = ledger.check(JANUARY, keep_date=True)["digest"]
        (outcome,) = ledger.approve(JANUARY, "Ana", digest=digest, keep_date=True)
    assert (outcome["state"], outcome["issue_date"]) == ("done", "2025-02-12")


def test_the_digest_covers_the_taxes_of_the_documents(story):
    load_fault(story, "rate-revision-lifts-review")
    before = digest_now(story, JANUARY)
    story.send("tax_status.declared", participant="A", zero_rated=True, revision=1)
    approve(story, JANUARY, before)
    assert held(story) == [(JANUARY, "final")]


def test_a_digest_that_release_0_2_0_printed_still_releases_the_same_result(story):
    load_fault(story, "rate-revision-lifts-review")
    story.send("settings.changed", from_period=JANUARY, vat_percent="10", revision=2)
    approve(story, JANUARY, "ff1749551163f0b03bd2aafbf65a6e7b")
    assert Books(story.log).periods == [JANUARY]


def test_the_digest_covers_a_credit_note_whose_lines_and_current_terms_are_unchanged(story):
    load_fault(story, "rate-revision-lifts-review")
    story.send(
        "settings.changed", from_period=JANUARY, correction_documents="credit_note", revision=1
    )
    approve(story, JANUARY)
    story.send("settings.changed", from_period=FEBRUARY, vat_percent="12")
    story.surplus(FEBRUARY, "0.00", lrcc={})
    digests = set()
    for revision, percent in enumerate(["10", "11"], 2):
        story.send("settings.changed", from_period=JANUARY, vat_percent=percent, revision=revision)
        story.held(JANUARY, "adjustment")
        approve(story, JANUARY)
        digests.add(digest_now(story, FEBRUARY, issued=date(2025, 3, 12)))
    assert len(digests - {None}) == 2


def test_a_later_run_with_the_same_digest_needs_a_new_approval(story):
    load_fault(story, "approval-reused")
    assert held(story) == [(JANUARY, "adjustment")]
    assert len(Books(story.log).period(JANUARY).adjustments) == 2
    assert check(story.log, JANUARY).approvals == []
    approve(story, JANUARY, by="Settlement desk")
    assert len(Books(story.log).period(JANUARY).adjustments) == 3


def test_an_imported_approval_takes_effect_before_the_lines_that_follow_it(story, tmp_path):
    load_fault(story, "approval-reused")
    approved = reviews_of(story.log, JANUARY)
    digests = [review.digest for review in reversed(list(approved)) if review.approvals]
    sent = list(map(json.loads, (FAULTS / "approval-reused.jsonl").read_text().splitlines()))
    approvals = [item for item in sent if item["type"] == "wesm.settlement.approved"]
    for approval, digest in zip(approvals, digests, strict=True):
        approval["data"]["digest"] = digest
    file = tmp_path / "all.jsonl"
    file.write_text("\n".join(map(json.dumps, sent)))
    with Ledger(str(tmp_path / "imported.db"), create=True) as ledger:
        runs = ledger.import_files(file)["runs"]
        assert [run["state"] for run in runs] == ["done", "done", "done", "held"]
        # The first two adjustments cancel, so all 8,000 MWh at 5,500.00 are still unbilled.
        assert ledger.diff(JANUARY, against="adjustment")["surplus_change"] == "44000000.00"


@pytest.mark.parametrize("run", ["adjustment", "restatement"])
@pytest.mark.parametrize(
    ("kind", "correction"),
    [
        ("tax_status.declared", {"participant": "A", "zero_rated": True}),
        ("settings.changed", {"from_period": JANUARY, "vat_percent": "11"}),
    ],
)
def test_the_digest_of_a_correction_covers_the_tax_terms_that_it_picks_up(
    story, run, kind, correction
):
    load_fault(story, "rate-revision-lifts-review")
    approve(story, JANUARY)
    story.send("settings.changed", from_period=FEBRUARY, correction_documents="credit_note")
    story.held(JANUARY, run, reason="a test")
    before = digest_now(story, JANUARY)
    story.send("tax_status.declared", participant="no party", zero_rated=True)
    assert digest_now(story, JANUARY) == before
    story.send(kind, revision=2, **correction)
    approve(story, JANUARY, before)
    assert held(story) == [(JANUARY, run)]
    approve(story, JANUARY)
    assert held(story) == []


def test_a_restatement_is_reviewed_if_any_period_that_it_settles_again_is(story):
    story.open().close(JANUARY, "1000.00")
    story.close(FEBRUARY, "1000.00")
    story.send("settings.changed", from_period=FEBRUARY, review="always")
    story.send("settings.changed", from_period="2025-03", review="none")
    story.surplus(FEBRUARY, "9000.00", revision=1)
    story.adjust(JANUARY)
    assert codes(story.held(JANUARY, "restatement", reason="a test"))[0] == "approval_needed"
    assert check(story.log, JANUARY).review == "always"


def test_one_run_uses_every_approval_that_it_could_see(story):
    story.open().close(JANUARY, "1000.00")
    story.send("settings.changed", from_period=FEBRUARY, review="always")
    digest = digest_now(story, JANUARY, issued=date(2025, 2, 12))
    for officer in ("Ana", "Ana", "Ben"):
        approve(story, JANUARY, digest, by=officer)
    story.adjust(JANUARY)
    assert codes(story.held(JANUARY, "adjustment"))[0] == "approval_needed"


def test_an_approval_that_was_hidden_from_a_run_is_left_for_the_next(story):
    story.open().close(JANUARY, "1000.00")
    story.send("settings.changed", from_period=FEBRUARY, review="always")
    digest = digest_now(story, JANUARY, issued=date(2025, 2, 12))
    approval = {"period": JANUARY, "digest": digest, "by": "Ana"}
    sent = [
        message("settlement.approved", **approval),
        message("settlement.requested", period=JANUARY, run="adjustment", date="2025-02-12"),
        message("settlement.approved", **approval),
    ]
    batch = parse(
        [
            Record(json.dumps(item).encode(), Origin("wesm.runs/0", offset, "runs"))
            for offset, item in enumerate(sent)
        ]
    )
    batch[1].cut = {"wesm.runs/0": 1}
    with story.log.transaction():
        ingest(story.log, batch)
        story.log.track("kafka:wesm.runs/0", 3)
    assert [outcome.state for outcome in process_requests(story.log)] == ["done"]
    story.adjust(JANUARY)
    story.held(JANUARY, "adjustment")


def test_a_preliminary_run_does_not_use_an_approval(story):
    story.open().surplus(JANUARY, "1000.00")
    story.send("settings.changed", from_period=JANUARY, review="always")
    approve(story, JANUARY, digest_now(story, JANUARY, issued=date(2025, 2, 12)))
    story.request(JANUARY, "preliminary")
    assert story.final(JANUARY)["A rebate"] == "750.00"


def test_a_revision_of_the_vat_rate_leaves_the_run_held(story):
    load_fault(story, "rate-revision-lifts-review")
    assert held(story) == [(JANUARY, "final")]
    approve(story, JANUARY)
    assert story.view("allocation", JANUARY) != []


def test_retracting_the_setting_releases_nothing_until_review_is_turned_off_explicitly(story):
    story.retract(hold_january(story))
    assert held(story) == [(JANUARY, "final")]
    report = check(story.log, JANUARY)
    assert (report.review, report.awaits_approval) == ("always", True)
    story.send("settings.changed", from_period=JANUARY, review="findings")
    assert held(story) == [(JANUARY, "final")]
    story.send("settings.changed", from_period=JANUARY, review="none", revision=1)
    assert Books(story.log).periods == [JANUARY]


def test_an_older_review_none_that_a_retraction_uncovers_releases_nothing(story):
    story.send("settings.changed", from_period="2024-06", review="none")
    story.retract(hold_january(story))
    assert held(story) == [(JANUARY, "final")]


def test_the_hold_survives_a_missing_input_and_a_new_request(story):
    story.retract(hold_january(story))
    conflicting = story.surplus(JANUARY, "5.00")
    assert codes(story.held(JANUARY, on="2025-02-13")) == ["conflicting_facts"]
    story.retract(conflicting)
    assert codes(story.outcomes)[0] == "approval_needed"
    assert Books(story.log).periods == []


def test_corrected_data_releases_a_run_that_was_held_for_its_findings(story):
    story.today = TODAY
    story.open().surplus(JANUARY, "0.00", lrcc={})
    setting = story.send("settings.changed", from_period=JANUARY, review="findings")
    story.held(JANUARY)
    story.retract(setting)
    assert Books(story.log).periods == []
    story.surplus(JANUARY, "1000.00", {"A": "750.00", "B": "250.00"}, revision=1)
    assert Books(story.log).periods == [JANUARY]


def test_a_hold_that_an_earlier_release_recorded_is_not_released_by_a_retraction(story):
    setting = hold_january(story)
    with story.log.transaction():
        books = Books(story.log)
        (run,) = books.open_runs
        books.get(RunQueue).record(RunHeld(run.submission.receipt, ["for review"], run.digest))
        books.save()
    story.retract(setting)
    assert held(story) == [(JANUARY, "final")]


@pytest.mark.parametrize(("run", "revision"), [("adjustment", 0), ("restatement", 0), ("final", 1)])
def test_a_run_is_held_while_the_review_setting_is_in_conflict(story, run, revision):
    story.open().close(JANUARY, "1000.00")
    story.send("settings.changed", from_period=FEBRUARY, review="always")
    story.send("settings.changed", from_period=FEBRUARY, review="none")
    reasons = story.held(JANUARY, run, reason="a test", revision=revision)
    assert codes(reasons) == ["review_undetermined"]
    story.send("settings.changed", from_period=FEBRUARY, review="none", revision=1)
    assert held(story) == []


def test_a_conflict_in_another_setting_of_the_next_period_holds_no_correction(story):
    story.open().close(JANUARY, "1000.00")
    for percent in ("10", "11"):
        story.send("settings.changed", from_period=FEBRUARY, vat_percent=percent)
    assert story.request(JANUARY, "adjustment").state == "done"
