"""`diff` and `replay` preview exactly what the run would give."""

import json
from datetime import date
from pathlib import Path

import pytest

from ledger import Held, Ledger, LedgerError
from ledger.reports.outdated import outdated_periods
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from tests.support import codes, feed

FAULT = Path(__file__).parent / "faults" / "diff-is-not-the-adjustment.jsonl"
JANUARY = "2025-01"


def changes_in(found):
    return {(item["participant"], item["kind"]): item["change"] for item in found["changes"]}


def corrections_billed(story, period):
    """Return the lines for January on a later statement, in the shape of `changes_in`."""
    lines = story.statement(period)["lines"]
    return {
        (line["participant"], line["kind"]): line["amount"]
        for line in lines
        if line["for_period"] == JANUARY
    }


def test_diff_against_adjustment_shows_what_the_adjustment_bills(story):
    *_, revision = messages = [json.loads(text) for text in FAULT.read_text().splitlines()]
    feed(story.log, *messages, today=date(2020, 1, 1))
    (outdated,) = outdated_periods(Facts(story.log), Books(story.log))
    assert "`wesm-ledger diff 2025-01 --against adjustment`" in outdated.diagnostic.hint

    found = story.view("diff", JANUARY, "--against", "adjustment")
    # The rebates of 1,000,000.00 are split 11 to 10 instead of evenly. A pays for 100 MWh at 5,500.
    assert found["gains"] == {"B": "-23809.52", "A": "-526190.48"}
    assert (found["surplus_change"], found["pool_change"]) == ("550000.00", "550000.00")
    assert [cause["id"] for cause in found["causes"] if cause["id"]] == [revision["id"]]
    assert found.keys() == story.view("diff", JANUARY, "--against", "restatement").keys()

    story.adjust(JANUARY)
    story.final("2025-02", allow_gaps=True)
    assert corrections_billed(story, "2025-02") == changes_in(found)
    assert story.pool("2025-02", "corrections") == [found["pool_change"]]
    assert story.view("diff", JANUARY, "--against", "adjustment")["changes"] == []


def test_diff_against_adjustment_counts_the_late_interest_that_moves(story):
    story.open().close(JANUARY, "4000.00", {"A": "1.00"}, on="2025-03-07")  # 10 days late
    story.close("2025-02")
    revision = story.surplus(JANUARY, "4000.00", {"B": "1.00"}, revision=1)
    found = story.view("diff", JANUARY, "--against", "adjustment")
    assert found["gains"] == {"B": "4010.00", "A": "-4010.00"}
    assert found["causes"][-1]["id"] == revision
    story.adjust(JANUARY)
    story.close("2025-03")
    assert corrections_billed(story, "2025-03") == changes_in(found)


def test_only_a_final_period_has_an_adjustment_to_preview(story):
    story.open().surplus(JANUARY)
    with Ledger(story.path) as ledger, pytest.raises(LedgerError) as error:
        ledger.diff(JANUARY, against="adjustment")
    assert codes(error) == ["no_final_statement"]


def test_diff_against_preliminary_works_before_the_final_run_and_agrees_with_it(story):
    story.open().close(JANUARY, "1000.00")
    story.surplus("2025-02", "1000.00")
    story.request("2025-02", "preliminary")
    revision = story.surplus("2025-02", "1400.00", revision=1)
    story.surplus(JANUARY, "1040.00", revision=1)
    story.adjust(JANUARY)
    before = story.view("diff", "2025-02", "--against", "preliminary")
    # The 400.00 and January's 40.00 are shared 3 to 1.
    assert before["gains"] == {"A": "330.00", "B": "110.00"}
    assert [cause["id"] for cause in before["causes"]] == [revision, None]
    story.final("2025-02")
    after = story.view("diff", "2025-02", "--against", "preliminary")
    assert (after["changes"], after["causes"]) == (before["changes"], before["causes"])


def test_replay_as_of_a_time_with_gaps_takes_allow_gaps(story):
    story.open().plant()
    position = story.log.head().position
    story.close(JANUARY, "1000.00")
    with Ledger(story.path) as ledger:
        with pytest.raises(Held):
            ledger.replay(JANUARY, as_of=position)
        assert ledger.replay(JANUARY, as_of=position, allow_gaps=True)["surplus"] == "0.00"
    assert story.view("replay", JANUARY, "--as-of", str(position), "--allow-gaps")["lines"] == []
