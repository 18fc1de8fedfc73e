"""Supplements of a claim that was withdrawn, or that was approved upstream with no intervals."""

import pytest

from ledger.audit.verify import verify
from ledger.rules.claims import find_duplicates
from tests.settlement.claims.test_installments import paid_by
from tests.settlement.known_faults import import_fault, open_old_store
from tests.settlement.scenario import coded
from tests.support import feed, message


def decide_amount(story, amount):
    story.send(
        "claim.decided", claim="B", date="2025-01-21", approved=True, amount=amount, revision=1
    )


def close_june(story):
    return story.close("2025-06", lrcc={})


def test_the_supplement_of_a_retracted_claim_does_not_bar_its_replacement(story):
    import_fault(story, "supplement-bars-refiled-claim")
    assert story.lines("2025-03")["A installment A2"] == "-900000.00"
    assert story.claim("B")["billed"] == "5000.00"


def test_that_supplement_can_still_be_revised_and_a_second_replacement_is_a_duplicate(story):
    import_fault(story, "supplement-bars-refiled-claim")
    same = {"claimant": "G", "period": "2024-12", "date": "2024-12-20"}
    story.approve("B", "6000.00", supplements="A", revision=1, **same)
    story.approve("A3", "1.00", **same)
    assert paid_by(story, "A", "2025-06", "2025-06") == [{"B": "-1000.00"}]
    assert coded(story.claim("A3")) == {"duplicate_claim": {"other_claim": "A2"}}


def test_a_claim_that_names_an_unknown_claim_is_an_original(story):
    story.open().approve("FIRST", "10.00", supplements="MISTYPED")
    story.close("2025-01")
    story.approve("SECOND", "10.00")
    assert story.close("2025-02") == {}
    assert story.claim("SECOND")["state"] == "duplicate"


@pytest.mark.parametrize(
    ("supplements", "duplicates"),
    [
        ({"B": "GONE", "A2": None, "C": "A2"}, {}),
        ({"B": "GONE", "C": "B", "A2": None, "A3": None}, {"A3": "A2"}),
        # A supplement that has not started must name the claim that is valid now.
        ({"A2": None, "B": "GONE"}, {"B": "A2"}),
    ],
)
def test_which_claims_are_duplicates_once_the_first_is_withdrawn(supplements, duplicates):
    assert find_duplicates(supplements, withdrawn={"GONE"}, started=()) == duplicates


def test_a_supplement_of_an_upstream_claim_waits_for_a_decision_with_an_amount(story):
    import_fault(story, "supplement-repays-upstream-claim")
    row = story.claim("B")
    assert (row["state"], row["amount"], row["billed"]) == ("waiting", None, "0.00")
    assert coded(row) == {"supplement_needs_amount": {"other_claim": "A"}}
    decide_amount(story, "700.00")
    assert close_june(story)["A installment B"] == "-700.00"


def test_that_supplement_is_priced_in_full_if_the_upstream_claim_is_retracted(story):
    import_fault(story, "supplement-repays-upstream-claim")
    retraction = message("message.retracted")
    retraction["data"] = {"source": "t", "id": "m109", "topic": "claims"}
    assert feed(story.log, retraction)[0] == []
    assert story.claim("B")["amount"] == "200000.00"


def test_an_old_store_that_barred_a_claim_is_reported_and_the_next_run_bills_it(sqlite):
    with open_old_store("supplement-bars-refiled-claim", sqlite) as story:
        assert verify(story.log).problems
        story.restate("2025-03")
        assert close_june(story)["A installment A2"] == "-900000.00"
        assert verify(story.log).problems == []


def test_an_old_store_that_barred_a_claim_before_it_was_due_verifies_and_bills_it(sqlite):
    with open_old_store("refiled-claim-not-yet-due", sqlite) as story:
        assert verify(story.log).problems == []
        assert close_june(story)["A installment A2"] == "-900000.00"


def test_an_old_store_that_paid_a_supplement_in_full_is_reported_until_it_is_revised(sqlite):
    with open_old_store("supplement-repays-upstream-claim", sqlite) as story:
        assert verify(story.log).problems
        story.restate("2025-01")
        assert verify(story.log).problems == []
        assert coded(story.status())["claim_outdated"] == {
            "claim": "B",
            "fixed": "200000.00",
            "reason": "supplement_needs_amount",
        }
        decide_amount(story, "700.00")
        assert "claim_outdated" not in coded(story.status())
        assert close_june(story)["A installment B"] == "199300.00"
