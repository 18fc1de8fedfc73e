"""Requests, holds and their ways out."""

from datetime import date

import pytest

from ledger.errors import Held, LedgerError
from ledger.rules.money import Money
from ledger.service import facts, runs
from ledger.service.store import Store
from tests.settlement.scenario import coded
from tests.support import codes, values_of

REBATES = {"A rebate": "750.00", "B rebate": "250.00"}


def held(story):
    return [(run["period"], run["run"]) for run in story.status()["held"]]


def test_a_preliminary_run_shows_the_statement_and_posts_nothing(story):
    story.open().surplus("2025-01", "1000.00")
    assert story.request("2025-01", "preliminary", on="2025-01-10").result.surplus == Money(100000)
    assert story.view("statement", "2025-01", "--preliminary")["lines"][0]["amount"] == "750.00"
    assert (story.log.last_serial(), story.view("pool")) == (0, [])


@pytest.mark.parametrize(("day", "state"), [("2025-01-25", "refused"), ("2025-01-26", "done")])
def test_a_final_run_is_refused_until_its_period_has_ended(story, day, state):
    story.open().surplus("2025-01")
    assert story.request("2025-01", on=day).state == state
    assert (held(story), story.status()["refused"]) == ([], state == "refused")


def test_a_period_is_posted_once_and_never_changes(story):
    story.open().close("2025-01", "1000.00")
    story.surplus("2025-01", "9.00", revision=1)
    assert values_of(story.request("2025-01"), "period_already_final")["next_revision"] == 1
    assert story.lines("2025-01") == REBATES
    assert len(story.published("statement.issued")) == 1


@pytest.mark.parametrize(
    ("period", "run", "code"),
    [
        ("2024-12", "final", "period_before_opening"),
        ("2025-01", "adjustment", "nothing_to_correct"),
    ],
)
def test_a_request_that_can_never_go_ahead_is_refused_and_not_held(story, period, run, code):
    outcome = story.open().request(period, run)
    assert outcome.state == "refused"
    assert codes(outcome) == [code]


NEEDS = {
    "pool_not_opened": ("pool.opened", {"period": "2025-01", "balance": "4000.00"}),
    "missing_tbill_rate": ("tbill.published", {"effective": "2025-01-25", "percent": "6"}),
    "unregistered_participant E": (
        "participant.registered",
        {"participant": "E", "role": "du", "direct_member": "S"},
    ),
    "unregistered_participant S": ("participant.registered", {"participant": "S", "role": "dws"}),
    "empty_period": (
        "surplus.computed",
        {"period": "2025-01", "amount": "1.00", "lrcc": {"E": "1.00"}},
    ),
}


@pytest.mark.parametrize("missing", NEEDS)
def test_a_held_run_says_what_it_lacks_and_goes_ahead_when_that_arrives(story, missing):
    for kind, data in (need for name, need in NEEDS.items() if name != missing):
        story.send(kind, **data)
    code, *participants = missing.split()
    (reason,) = story.held("2025-01")
    assert (reason.code, reason.values.get("participants", [])) == (code, participants)
    (run,) = story.status()["held"]
    assert run["reasons"] == [str(reason)]
    assert story.log.last_serial() == 0
    story.send(NEEDS[missing][0], **NEEDS[missing][1])
    assert story.lines("2025-01") == {"E rebate": "4001.00", "E interest": "31.00"}
    assert held(story) == []


def test_a_held_run_names_all_that_it_lacks_at_once(story):
    reasons = story.open(balance="1.00", tbill=None).held("2025-01")
    assert codes(reasons) == ["missing_tbill_rate", "empty_period"]


@pytest.mark.parametrize(
    ("released", "issued"), [("2025-02-11", "2025-02-12"), ("2025-02-13", "2025-02-13")]
)
def test_a_held_run_is_issued_on_the_later_of_its_date_and_its_release(story, released, issued):
    story.open().request("2025-01", on="2025-02-12")
    story.today = released
    story.surplus("2025-01")
    assert story.statement("2025-01")["date"] == issued


def test_a_run_that_was_never_held_keeps_its_date(story):
    story.today = "2026-06-01"
    story.open().close("2025-01", on="2025-02-12")
    assert story.statement("2025-01")["date"] == "2025-02-12"


def test_requests_that_come_out_of_order_are_posted_in_period_order(story):
    story.open()
    for period in ("2025-03", "2025-02"):
        story.surplus(period, "1000.00")
        reasons = story.held(period)
        assert values_of(reasons, "previous_period_not_final") == {"next_period": "2025-01"}
    story.request("2025-01")
    assert codes(story.held("2025-01", "adjustment")) == ["final_run_held"]
    story.surplus("2025-01", "1000.00")
    assert [issued["period"] for issued in story.published("statement.issued")] == [
        "2025-01",
        "2025-02",
        "2025-03",
    ]
    assert held(story) == []


def test_a_new_request_takes_the_place_of_a_held_one_of_its_kind(story):
    story.open().request("2025-01", "preliminary")
    story.request("2025-01")
    story.request("2025-01", on="2025-02-14")
    assert held(story) == [("2025-01", "final")]
    story.final("2025-01", on="2025-02-15", allow_gaps=True)
    assert (held(story), story.status()["refused"], story.statement("2025-01")["date"]) == (
        [],
        0,
        "2025-02-15",
    )


def test_a_retracted_request_never_runs_and_nor_does_the_adjustment_behind_it(story):
    story.open().request("2025-01")
    final = story.asked
    story.request("2025-01", "adjustment")
    story.retract(final)
    story.surplus("2025-01")
    assert (held(story), story.view("pool")) == ([], [])


CONFLICTS = {
    "surplus.computed": (
        {"period": "2025-01", "amount": "1.00", "lrcc": {"A": "1.00"}},
        {"amount": "2.00"},
    ),
    "pool.opened": ({"period": "2025-01", "balance": "4000.00"}, {"balance": "5.00"}),
    "tbill.published": ({"effective": "2025-01-01", "percent": "6"}, {"percent": "7"}),
    "settings.changed": (
        {"from_period": "2025-01", "spread_percent": "3"},
        {"spread_percent": "4"},
    ),
    "participant.registered": ({"participant": "A", "role": "du"}, {"direct_member": "B"}),
}


@pytest.mark.parametrize("way_out", ["revision", "retraction"])
@pytest.mark.parametrize("kind", CONFLICTS)
def test_equal_revisions_that_disagree_hold_the_run_until_one_is_revised_or_retracted(
    story, kind, way_out
):
    right, error = CONFLICTS[kind]
    wrong = story.send(kind, **right | error)
    for other, (data, _) in CONFLICTS.items():
        story.send(other, **data)
    (reason,) = story.held("2025-01")
    assert (reason.code, reason.values["type"]) == ("conflicting_facts", f"wesm.{kind}")
    assert wrong in reason.values["ids"]
    story.send(kind, **right, revision=1) if way_out == "revision" else story.retract(wrong)
    assert story.lines("2025-01") == {"A rebate": "4001.00", "A interest": "31.00"}
    assert story.line("2025-01", "A", "rebate")["billed_to"] == "A"


def test_equal_revisions_that_agree_and_conflicts_that_the_run_does_not_use_hold_nothing(story):
    story.open(balance="4000.00")
    for percent in ("1", "2"):
        story.send("tbill.published", effective="2019-01-01", percent=percent)
        story.surplus("2025-02", f"{percent}.00")
        story.surplus("2025-01", "-3000.00")
    assert story.final("2025-01") == REBATES | {"A interest": "23.25", "B interest": "7.75"}


def test_the_highest_revision_holds_whatever_the_order_and_a_retraction_uncovers_the_next(story):
    story.open()
    third = story.surplus("2025-01", "3.00", revision=3)
    story.surplus("2025-01", "2.00", revision=2)
    story.surplus("2025-01", "1.00")

    def surplus():
        return str(story.request("2025-01", "preliminary").result.surplus)

    assert surplus() == "3.00"
    retraction = story.retract(third)
    assert surplus() == "2.00"
    story.retract(retraction)
    assert surplus() == "3.00"


def test_a_retraction_may_come_before_the_message_that_it_names(story):
    story.open().surplus("2025-01", "1000.00")
    story._topics["later"] = "metering"
    story.retract("later")
    assert coded(story.status())["retracted_message_unknown"] == {"id": "later", "source": "test"}
    story.surplus("2025-01", "5.00", revision=1, id="later")
    assert story.final("2025-01") == REBATES
    assert story.status(on="2025-03-01")["notices"] == []


def settle(story, run, on, allow_gaps):
    request = runs.build_request("2025-01", run, date=on, allow_gaps=allow_gaps)
    return runs.settle(Store.from_log(story.log), request).posted


def test_the_settle_command_gives_the_statement_or_the_cause(story):
    story.open()
    with pytest.raises(Held) as error:
        settle(story, "preliminary", "2025-02-12", allow_gaps=False)
    assert codes(error) == ["empty_period"]
    with pytest.raises(LedgerError) as error:
        settle(story, "final", "2025-01-25", allow_gaps=True)
    assert values_of(error, "period_not_ended")["last_day"] == "2025-01-25"
    assert settle(story, "final", "2025-02-12", allow_gaps=True).date == date(2025, 2, 12)


def test_the_retract_command_refuses_what_it_cannot_undo(story):
    store = Store.from_log(story.open().log)
    surplus = story.surplus("2025-01")
    story.final("2025-01")
    facts.retract(store, "test", surplus, "a slip")
    refusals = {
        surplus: "already_retracted",
        story.asked: "run_already_ended",
        "x": "unknown_message",
    }
    for message_id, code in refusals.items():
        with pytest.raises(LedgerError) as error:
            facts.retract(store, "test", message_id)
        assert codes(error) == [code]


def test_opening_the_pool_again_changes_nothing_and_a_correction_needs_a_revision(story):
    store = Store.from_log(story.log)
    facts.open_pool(store, "2025-01", balance="-1.00")
    position = story.log.head().position
    facts.open_pool(store, "2025-01", balance="-1.00")
    with pytest.raises(LedgerError) as error:
        facts.open_pool(store, "2025-01", balance="-2.00")
    assert codes(error) == ["pool_already_open"]
    assert story.log.head().position == position
    facts.open_pool(store, "2025-01", balance="-2.00", revision=1)
    story.close("2025-01")
    assert story.pool("2025-01", "opening") == ["-2.00"]
