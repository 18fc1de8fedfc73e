"""Findings about the pool and the dates, and the holding and approval of runs."""

from datetime import date

import pytest
from typer.testing import CliRunner

from ledger.checks.records import approvals_of, reviews_of
from ledger.checks.report import check
from ledger.cli import settlement as cli
from ledger.cli.main import app
from ledger.messages.codec import to_builtins
from ledger.service.review import approve as approve_result
from ledger.service.store import Store
from ledger.settlement.books.books import Books
from ledger.store.log import Log
from tests.raising import raising
from tests.settlement.scenario import Scenario
from tests.support import values_of

PAST = {"2024-11": "900000.00", "2024-12": "1100000.00"}
LRCC = {"A": "500000.00", "B": "200000.00", "C": "100000.00"}
ENERGY = {"A": "5000", "B": "2000", "C": "1000"}
JANUARY, ON = "2025-01", date(2025, 2, 12)


def opened(story, review="findings", balance="100000.00", **more):
    story.today = "2025-12-01"
    story.open(balance=balance, retain=True, past_surplus=PAST, **more)
    story.send("settings.changed", from_period=JANUARY, review=review)
    return story


def surplus(story, amount="1000000.00", period=JANUARY, lrcc=LRCC, energy=ENERGY, **more):
    return story.surplus(period, amount, lrcc, energy_mwh=energy, **more)


def found(story, period=JANUARY, on=ON):
    return [
        finding.check for finding in check(story.log, period, on, today=date(2025, 12, 1)).findings
    ]


def run(story, *arguments, **options):
    return CliRunner().invoke(
        app, [*arguments, "--db", story.path], catch_exceptions=False, **options
    )


@pytest.mark.parametrize(
    ("opening", "upstream", "names"),
    [
        ({}, {}, []),
        ({}, {"amount": "-300000.00"}, []),
        ({}, {"amount": "2500000.00"}, []),
        ({"tbill": "60"}, {}, ["tbill"]),
        ({"tbill": "0.06"}, {}, ["tbill"]),
        ({"balance": "100000000.00"}, {}, ["opening"]),
        ({"balance": "-100000.00"}, {}, ["opening"]),
        ({}, {"amount": "10000000.00"}, ["upstream_surplus"]),
        ({}, {"amount": "1000.00"}, ["upstream_surplus"]),
        ({}, {"amount": "-1000000.00"}, ["upstream_surplus"]),
        ({}, {"lrcc": {}}, ["no_lrcc"]),
        ({}, {"amount": "0.00", "lrcc": {}}, ["empty"]),
    ],
)
def test_the_pools_figures_are_checked(story, opening, upstream, names):
    surplus(opened(story, **opening), **upstream)
    assert found(story) == names


def test_a_rate_that_jumps_is_found_with_the_interest_at_stake(story):
    surplus(opened(story, balance="360000.00"))
    story.send("tbill.published", effective="2025-01-06", percent="5")
    story.send("tbill.published", effective="2025-01-13", percent="9")
    (finding,) = check(story.log, JANUARY, ON).findings
    assert (finding.check, str(finding.pesos)) == ("tbill", "1240.00")  # 360,000 × 4 % × 31 / 360


def test_a_period_with_nothing_is_found_empty(story):
    outcome = opened(story).request(JANUARY, allow_gaps=True)
    assert (outcome.state, [finding.check for finding in outcome.findings]) == ("held", ["empty"])


@pytest.mark.parametrize(
    ("lrcc", "energy", "names"),
    [
        ({"C": "1000000.00"}, {}, ["rebate_share"]),
        ({"C": "300000.00"}, {"C": "3000"}, []),
        ({"A": "600000.00", "B": "170000.00"}, {}, []),
        ({}, {name: f"{mwh}000" for name, mwh in ENERGY.items()}, ["upstream_energy"]),
    ],
)
def test_upstream_shares_are_compared_with_the_last_periods(story, lrcc, energy, names):
    surplus(opened(story))
    story.final(JANUARY)
    surplus(story, period="2025-02", lrcc=LRCC | lrcc, energy=ENERGY | energy)
    assert found(story, "2025-02", date(2025, 3, 12)) == names


def test_the_date_of_issue_is_checked(story):
    surplus(opened(story, review="none"))
    assert found(story, on=date(2025, 2, 25)) == []
    assert found(story, on=date(2025, 2, 26)) == ["date_late"]
    assert found(story, on=date(2052, 2, 12)) == ["date_ahead", "date_late"]
    story.final(JANUARY, "2025-03-20")
    surplus(story, period="2025-02")
    assert found(story, "2025-02", date(2025, 3, 12)) == ["date_order"]
    corrected = story.request(JANUARY, on="2052-02-12", revision=1)
    assert (corrected.state, corrected.findings[0].check) == ("done", "date_ahead")


def test_a_final_far_from_the_preliminary_is_found_until_there_is_a_new_one(story):
    surplus(opened(story))
    story.request(JANUARY, "preliminary")
    surplus(story, "1020000.00", revision=1)
    assert found(story) == []
    surplus(story, "1500000.00", revision=2)
    assert found(story) == ["preliminary"]
    story.request(JANUARY, "preliminary")
    assert found(story) == []


def test_a_revision_that_replaced_nothing_is_found(story):
    surplus(opened(story))
    story.send("tbill.published", effective="2020-01-02", percent="6", revision=1)
    assert found(story) == ["revision"]


def test_with_review_off_a_run_records_its_findings_and_goes_ahead(story):
    surplus(opened(story, review="none", tbill="60"))
    done = run(story, "settle", JANUARY, "--run", "final", "--date", str(ON), "--format", "json")
    assert done.exit_code == 0 and "finding: tbill" in done.stderr and "tbill" not in done.stdout
    (review,) = reviews_of(story.log, JANUARY)
    assert (review.held, review.findings[0].check) == (False, "tbill")


def test_a_held_run_goes_ahead_once_the_facts_are_corrected(story):
    surplus(opened(story), "1000000000.00")
    assert story.request(JANUARY, "preliminary").state == "done"
    assert story.request(JANUARY).state == "held"
    surplus(story, revision=1)
    assert [finding.check for finding in story.outcomes[-1].findings] == ["preliminary"]
    story.request(JANUARY, "preliminary")
    assert story.statement(JANUARY)["surplus"] == "1000000.00"


def test_an_approval_covers_only_the_result_that_was_reviewed(story):
    surplus(opened(story, review="always"))
    first = check(story.log, JANUARY, ON).digest
    assert first in story.request(JANUARY).reasons[0]
    surplus(story, "1000000.01", revision=1)
    story.send("settlement.approved", period=JANUARY, digest=first, by="Ana")
    assert Books(story.log).periods == []
    refused = CliRunner().invoke(
        app, ["approve", JANUARY, "--by", "Ana", "--digest", first, "--db", story.path]
    )
    assert refused.exception.code == "other_result_held"
    assert run(story, "approve", JANUARY, "--by", "Ben", "--reason", "Seen").exit_code == 0
    approvals = approvals_of(story.log, Books(story.log).final_run(JANUARY))
    assert [(each.by, each.reason) for each in approvals] == [("Ben", "Seen")]
    assert story.statement(JANUARY)["surplus"] == "1000000.01"


def test_an_approval_lapses_if_a_claim_grows_behind_the_same_first_installment(story):
    surplus(opened(story, review="always"))
    claim = {
        "claim": "K",
        "claimant": "B",
        "category": "must_run",
        "period": "2024-11",
        "date": "2024-12-10",
    }
    digests = set()
    # A's limit is 5,000 MWh × 5 = 25,000, so it pays 20,000 now either way: all, or the first of
    # four.
    for revision, amount in enumerate(["20000.00", "80000.00"]):
        story.send(
            "compensation.approved", **claim, amount=amount, shares={"A": "1"}, revision=revision
        )
        digests.add(check(story.log, JANUARY, ON).digest)
    assert len(digests) == 2


def test_a_corrected_date_is_reviewed(story):
    surplus(opened(story))
    story.final(JANUARY, str(ON))
    assert story.request(JANUARY, on="2025-02-13", revision=1).state == "done"
    held = story.request(JANUARY, on="2025-03-12", revision=2)
    assert (held.state, [finding.check for finding in held.findings]) == ("held", ["date_late"])
    assert Books(story.log).final_run(JANUARY).requested == date(2025, 2, 13)
    report = check(story.log, JANUARY)
    assert report.awaits_approval and report.digest in held.reasons[0]
    approve_result(Store.from_log(story.log), JANUARY, "Ana")
    assert Books(story.log).final_run(JANUARY).requested == date(2025, 3, 12)


def test_a_retracted_approval_covers_nothing(story):
    surplus(opened(story, review="always"))
    digest = check(story.log, JANUARY, ON).digest
    story.retract(story.send("settlement.approved", period=JANUARY, digest=digest, by="Ana"))
    assert story.request(JANUARY).state == "held"


def test_the_digest_depends_neither_on_the_log_nor_on_the_day_of_release(story, tmp_path):
    with Log.open(str(tmp_path / "other.db"), create=True) as log:
        other = Scenario(log, "")
        surplus(other, "5.00")
        surplus(other, revision=1)
        opened(other).send("distribution.deferred", period=JANUARY)
        digest = check(log, JANUARY, ON).digest
    surplus(opened(story, review="always"))
    story.send("distribution.deferred", period=JANUARY)
    story.request(JANUARY)
    story.send("settlement.approved", period=JANUARY, digest=digest, by="Ana")
    assert story.statement(JANUARY)["date"] == "2025-12-01"


@pytest.mark.parametrize("kind", ["adjustment", "restatement"])
def test_a_correction_is_reviewed_though_its_period_was_not(story, kind):
    surplus(opened(story, review="none"))
    story.final(JANUARY)
    story.send("settings.changed", from_period="2025-02", review="findings")
    surplus(story, "1000000000.00", revision=1)
    assert story.request(JANUARY, kind, reason="A new figure").state == "held"
    report = check(story.log, JANUARY)
    assert (report.run, report.awaits_approval) == (kind, True)
    result = approve_result(Store.from_log(story.log), JANUARY, "Ana")
    approval = result.approval
    (outcome,) = result.runs
    assert (approval.digest, outcome.state) == (report.digest, "done")
    assert (
        approvals_of(story.log, Books(story.log).period(JANUARY).adjustments[0].run)[0].by == "Ana"
    )


@pytest.mark.parametrize(
    ("digest", "code"), [(None, "nothing_to_approve"), ("abc", "invalid_digest")]
)
def test_an_approval_needs_a_result(story, digest, code):
    with raising(code):
        approve_result(Store.from_log(opened(story).log), JANUARY, "Ana", digest=digest)


def test_check_posts_nothing_and_its_status_tells_whether_all_is_well(story, printed):
    surplus(opened(story))
    position = story.log.head().position
    assert story.view("check", JANUARY, "--date", str(ON)) == to_builtins(
        check(story.log, JANUARY, ON)
    )
    late = run(story, "check", JANUARY, "--date", "2025-03-01")
    assert (
        late.exit_code == 1
        and "finding: date_late" in late.stdout
        and "1,000,000.00" in late.stdout
    )
    held = run(story, "check", "2025-02", "--format", "csv")
    assert held.exit_code == 1 and JANUARY in held.stderr
    assert values_of(printed, "previous_period_not_final") == {"next_period": JANUARY}
    assert story.log.head().position == position


@pytest.mark.parametrize(
    ("review", "flags", "answer", "asked", "issued"),
    [
        ("findings", [], "n", True, False),
        ("findings", [], "y", True, True),
        ("findings", ["--yes"], "", False, True),
        ("none", [], "", False, True),
    ],
)
def test_a_final_run_at_a_terminal_asks_first(
    story, monkeypatch, review, flags, answer, asked, issued
):
    surplus(opened(story, review=review))
    monkeypatch.setattr(cli, "_is_interactive", lambda: True)
    arguments = ["settle", JANUARY, "--run", "final", "--date", str(ON), *flags, "--db", story.path]
    done = CliRunner().invoke(app, arguments, input=answer + "\n")
    assert ("[y/N]" in done.stderr, JANUARY in Books(story.log).periods) == (asked, issued)
