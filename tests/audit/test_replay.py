from datetime import UTC, datetime

import pytest
from typer.testing import CliRunner

from ledger import Held, Ledger, LedgerError
from ledger.cli.main import app
from ledger.rules.money import Money
from ledger.settlement.runs import calculation, requests
from ledger.store.log import Log
from ledger.version import VERSION
from tests.settlement.scenario import Scenario
from tests.support import CASE_NAMES, case, codes, feed, figures, message


def surplus(amount, revision, lrcc=None):
    lrcc = lrcc or {"A": "3.00", "B": "1.00"}
    return message(
        "surplus.computed",
        id=f"s{revision}",
        period="2025-01",
        amount=amount,
        lrcc=lrcc,
        revision=revision,
    )


def request(run):
    return message("settlement.requested", period="2025-01", run=run, date="2025-02-10")


@pytest.fixture
def revised(db):
    """The surplus is 500 at the preliminary run, 900 at the final one, and then 1,300.

    The pool's target is 100.
    """
    marks = {}
    with Log.open(db, create=True) as log:
        feed(
            log, *(message("participant.registered", participant=name, role="du") for name in "AB")
        )
        feed(
            log,
            message("pool.opened", period="2025-01", balance="0", past_surplus={"2024-12": "1000"}),
        )
        feed(log, surplus("500", 0), request("preliminary"))
        marks = {"position": log.head().position, "time": datetime.now(UTC)}
        feed(log, surplus("900", 1), request("final"), surplus("1300", 2))
        feed(log, message("tbill.published", effective="2025-01-01", percent="5"))
    with Ledger(db, read_only=True) as ledger:
        yield ledger, marks


def rebates(statement):
    return {
        line["participant"]: line["amount"]
        for line in statement["lines"]
        if line["kind"] == "rebate"
    }


@pytest.mark.parametrize("name", CASE_NAMES)
def test_a_case_replays_to_the_centavo_and_verifies(sqlite, name):
    messages, expected = case(name)
    with Log.open(sqlite, create=True) as log:
        feed(log, *messages)
    with Ledger(sqlite, read_only=True) as ledger:
        assert [figures(ledger.replay(period)) for period in expected] == [
            *map(figures, expected.values())
        ]
        result = ledger.verify()
    assert (result["problems"], result["periods"]) == ([], len(expected))


def test_a_replay_leaves_out_what_came_after_the_final_run(revised):
    ledger, _ = revised
    assert rebates(ledger.replay("2025-01")) == {"A": "600.00", "B": "200.00"}


def test_a_replay_as_of_a_position_or_a_time_uses_what_was_known_then(revised):
    ledger, marks = revised
    for then in marks.values():
        assert rebates(ledger.replay("2025-01", as_of=then)) == {"A": "300.00", "B": "100.00"}
    assert rebates(ledger.replay("2025-01", as_of="2099-01-01")) == {"A": "900.00", "B": "300.00"}


def test_the_pool_as_of_a_time_before_its_first_final_run_has_no_history(revised):
    ledger, marks = revised
    assert ledger.pool(as_of=marks["time"]) == []
    assert [row["closing"] for row in ledger.pool()] == ["100.00"]


def test_another_setting_can_be_tried_and_nothing_is_posted(revised):
    ledger, _ = revised
    events = ledger.verify()["events"]
    tried = ledger.replay("2025-01", settings={"retention_percent": "50"})
    assert (rebates(tried), tried.get("seal")) == ({"A": "300.00", "B": "100.00"}, None)
    assert tried["notes"] == [
        "this was not issued: it is a replay with retention_percent=50.000000"
    ]
    assert ledger.verify()["events"] == events


@pytest.mark.parametrize(
    ("settings", "code"),
    [({"retain": "5"}, "unknown_setting"), ({"deficit": "x"}, "bad_setting")],
)
def test_a_setting_that_cannot_be_tried_is_named(revised, settings, code):
    with pytest.raises(LedgerError) as error:
        revised[0].replay("2025-01", settings=settings)
    assert codes(error) == [code]


def test_a_bad_value_for_a_setting_lists_its_choices(revised):
    with pytest.raises(LedgerError) as error:
        revised[0].replay("2025-01", settings={"deficit": "x"})
    assert error.value.diagnostic.values["choices"] == ["carry", "charge"]


@pytest.mark.parametrize(("against", "cause"), [("preliminary", "s1"), ("today", "s2")])
def test_a_diff_shows_who_gains_and_names_only_the_message_that_caused_it(revised, against, cause):
    found = revised[0].diff("2025-01", against=against)
    assert (found["surplus_change"], found["gains"]) == ("400.00", {"A": "300.00", "B": "100.00"})
    assert [found_cause["id"] for found_cause in found["causes"]] == [cause]


def test_a_time_when_the_facts_were_incomplete_gives_what_they_lacked(revised):
    with pytest.raises(Held) as error:
        revised[0].replay("2025-01", as_of=1)
    assert codes(error)[0] == "pool_not_opened"
    with pytest.raises(LedgerError) as error:
        revised[0].replay("2025-01", as_of="2020-01-01")
    assert codes(error) == ["before_first_event"]


def test_a_diff_names_the_message_that_revised_a_reading(loaded):
    row = {"resource": "B", "interval_end": "2025-03-26T00:00:00+08:00", "mwh": "-1"}
    found = loaded("trading", message("readings.recorded", id="late", revision=9, rows=[row])).diff(
        "2025-03"
    )
    assert [cause["id"] for cause in found["causes"]] == [
        "late"
    ]  # it outranks the case's own revision
    # DU-B pays for 39 MWh less at 3,200. That wipes out the surplus of 20,000, shared 17 to 4.
    assert found["gains"] == {"DU-B": "120990.48", "DU-A": "-16190.48"}


def test_a_formula_error_that_keeps_every_total_is_seen_by_replay_and_by_verify(
    sqlite, monkeypatch
):
    """The books balance, so only computing the period again can show it."""
    right = calculation.split_rebates
    with monkeypatch.context() as patched, Log.open(sqlite, create=True) as log:
        patched.setattr(
            calculation,
            "split_rebates",
            lambda d, i, lrcc, p: right(d, i, dict.fromkeys(lrcc, Money(1)), p),
        )
        feed(log, *case("pool")[0])
    with Ledger(sqlite) as ledger:
        problems = ledger.verify()["diagnostics"]
    expected = {"participant": "DU-A", "posted": "3266666.67", "replayed": "5880000.00"}
    assert any(problem["values"].items() >= expected.items() for problem in problems)
    with pytest.raises(LedgerError) as error:
        CliRunner().invoke(app, ["replay", "2025-01", "--db", sqlite], catch_exceptions=False)
    assert codes(error) == ["replay_differs"]


@pytest.mark.parametrize(("version", "replays"), [("0.0.1", True), (VERSION, False)])
def test_reworded_notes_matter_only_for_a_run_of_this_release(
    sqlite, monkeypatch, version, replays
):
    with monkeypatch.context() as patched, Log.open(sqlite, create=True) as log:
        patched.setattr(requests, "VERSION", version)
        patched.setattr(calculation, "_rebate_notes", lambda *arguments: ["the old wording"])
        Scenario(log, sqlite).open().close("2025-01", "1000.00")
    with Ledger(sqlite) as ledger:
        assert (ledger.verify()["problems"] == []) == replays
        assert (ledger.replay("2025-01") == ledger.statement("2025-01")) == replays
        assert ledger.statement("2025-01")["notes"] == ["the old wording"]
        differences = [
            problem["values"].get("fields") for problem in ledger.verify()["diagnostics"]
        ]
        assert (["notes"] in differences) != replays
