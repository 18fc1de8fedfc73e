"""Late interest for a deferred period that has no rebates until it is restated.

At 9 % a year, rebates of 4,000.00 earn 1.00 a day from 25 February.
"""

from decimal import Decimal

import pytest

from ledger.audit.verify import verify
from ledger.settlement.books.books import Books
from tests.settlement.known_faults import import_fault, open_old_store

FAULT = "deferred-restated-no-late-interest"


def late_interest(story):
    lines = [
        line for period in Books(story.log).periods for line in story.statement(period)["lines"]
    ]
    return sum(Decimal(line["amount"]) for line in lines if line["kind"] == "late_interest")


def restate_january(story):
    story.surplus("2025-01", "4000.00", revision=1)
    story.restate("2025-01")


def test_rebates_restated_after_their_release_earn_interest_up_to_the_release(story):
    import_fault(story, FAULT)
    assert late_interest(story) == Decimal("8750.00")
    story.restate("2025-01")
    assert story.close("2025-05", lrcc={}) == {}
    assert verify(story.log).problems == []


@pytest.mark.parametrize(
    ("released", "interest"), [("2025-02-01", 0), ("2025-02-25", 0), ("2025-03-07", 10)]
)
def test_only_a_release_after_the_due_date_gives_interest(story, released, interest):
    story.open().send("distribution.deferred", period="2025-01")
    story.send("distribution.released", period="2025-01", date=released)
    story.close("2025-01")
    restate_january(story)
    story.close("2025-02")
    assert late_interest(story) == interest


def test_a_corrected_release_changes_that_interest_but_never_past_the_statement(story):
    story.open().send("distribution.deferred", period="2025-01")
    story.send("distribution.released", period="2025-01", date="2025-03-07")
    story.close("2025-01")
    restate_january(story)
    story.close("2025-02")
    story.send("distribution.released", period="2025-01", date="2025-09-01", revision=1)
    assert story.status()["outdated"][0]["changes"] == ["late interest"]
    story.adjust("2025-01")
    story.close("2025-03")
    assert late_interest(story) == 15


def test_an_order_that_comes_after_the_rebates_were_billed_gives_no_interest(story):
    story.open().close("2025-01")
    restate_january(story)
    story.close("2025-02")
    story.send("distribution.deferred", period="2025-01")
    story.send("distribution.released", period="2025-01", date="2025-03-07")
    story.close("2025-03")
    assert late_interest(story) == 0


def test_an_old_store_that_missed_the_interest_is_reported_and_restated(sqlite):
    with open_old_store(FAULT, sqlite) as story:
        assert verify(story.log).problems
        story.restate("2025-04")
        story.close("2025-05", lrcc={})
        assert late_interest(story) == Decimal("8750.00")
        assert verify(story.log).problems == []
