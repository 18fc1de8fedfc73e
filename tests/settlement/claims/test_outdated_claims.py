"""`status` and `claims` name each billed claim that would now be priced differently."""

import pytest

from ledger.audit.read_models import rebuild
from ledger.settlement.claims import repricing
from tests.settlement.claims.test_first_release import opened
from tests.settlement.known_faults import import_fault, open_old_store
from tests.settlement.scenario import coded

AT = "2025-01-10T10:05"


def outdated(story):
    """Return the values of each outdated claim's notice, once `status` and `claims` agree."""
    notices = [note for note in story.status()["diagnostics"] if note["code"] == "claim_outdated"]
    found = {note["values"]["claim"]: note["values"] for note in notices}
    rows = story.view("claims", "--open", "--on", "2030-01-01")
    assert {row["claim"]: coded(row)["claim_outdated"] for row in rows if row["outdated"]} == found
    return found


def decide(story, claim="K", date="2025-02-13", **more):
    return story.send(
        "claim.decided", claim=claim, date=date, approved=True, cost_per_mwh="3000", **more
    )


@pytest.fixture
def billed(story):
    """Claim K is for 10 MWh at 1,000 below its cost. A and B were billed 5,000 each, and paid."""
    story.open().plant().trade(AT, "2000", g="10", a="-5", b="-5")
    story.rows("dispatch.recorded", AT, g={"conditions": ["must_run"]})
    story.final("2025-01", allow_gaps=True)
    filing = {"claimant": "GEN", "category": "must_run", "period": "2025-01", "resources": ["g"]}
    story.send("claim.filed", claim="K", date="2025-02-13", **filing)
    story.send("claim.documented", claim="K", date="2025-02-13")
    decide(story)
    story.close("2025-02")
    assert story.close("2025-03")["GEN compensation K"] == "10000.00"
    for customer in "AB":
        story.send(
            "payment.received", payment="1", participant=customer, date="2025-04-20", amount="5000"
        )
    return story


def test_a_claim_is_named_after_its_price_is_restated_until_it_is_revised(story):
    import_fault(story, "claim-stale-after-restatement")
    assert outdated(story) == {"C": {"claim": "C", "fixed": "800000.00", "amount": "0.00"}}
    revision = {"date": "2025-01-21", "approved": True, "cost_per_mwh": "6000", "revision": 1}
    revised = story.send("claim.decided", claim="C", **revision)
    assert outdated(story) == {}
    story.adjust("2025-02")
    story.retract(revised)
    assert list(outdated(story)) == ["C"]
    story.send("claim.decided", claim="C", **revision)
    assert story.close("2025-04", lrcc={})["A installment C"] == "800000.00"
    assert outdated(story) == {}


def test_an_old_store_with_that_claim_names_it_too(sqlite):
    with open_old_store("claim-stale-after-restatement", sqlite) as story:
        assert list(outdated(story)) == ["C"]


def test_a_double_payment_is_still_named_after_an_erratum_excuses_its_run(sqlite):
    with opened("paid-twice", sqlite) as story:
        story.restate("2026-01")
        found = outdated(story)
        assert (found["C"]["fixed"], found["C"]["amount"]) == ("400000.00", "0.00")
        assert found["D"]["reason"] == "interval_already_paid"
        story.send("claim.decided", claim="C", date="2026-02-06", approved=False, revision=1)
        assert outdated(story) == {}


@pytest.mark.parametrize(
    ("kind", "resource", "row", "amount"),
    [
        ("readings.recorded", "g", {"mwh": "12"}, "12000.00"),
        ("readings.recorded", "a", {"mwh": "-6"}, "10000.00"),
        ("prices.published", "g", {"price": "2500"}, "5000.00"),
        ("dispatch.recorded", "g", {"conditions": ["must_run"], "asie": "1"}, "9000.00"),
    ],
)
def test_a_corrected_row_is_noticed_until_it_is_retracted(billed, kind, resource, row, amount):
    assert outdated(billed) == {}
    correction = billed.rows(kind, AT, revision=1, **{resource: row})
    expected = {"K": {"claim": "K", "fixed": "10000.00", "amount": amount}}
    assert outdated(billed) == expected
    billed.close("2025-04")
    assert outdated(billed) == expected
    billed.retract(correction)
    assert outdated(billed) == {}


def test_a_corrected_owner_is_noticed_with_or_without_a_checkpoint(billed):
    billed.send("resource.registered", resource="b", participant="C", region="LUZON", revision=1)
    assert list(outdated(billed)) == ["K"]
    rebuild(billed.log)
    assert list(outdated(billed)) == ["K"]


def test_a_correction_that_changes_no_share_is_not_named(billed):
    billed.rows("prices.published", AT, revision=1, a={"price": "2500"})
    assert outdated(billed) == {}


def test_a_corrected_statement_date_that_makes_a_claim_late_is_noticed(story):
    story.open().plant().trade(AT, "2000", g="10", a="-10")
    dispatch = {"conditions": ["price_substitution"], "initial_loading": "120", "target": "120"}
    story.rows("dispatch.recorded", AT, g=dispatch)
    story.final("2025-01", on="2025-02-20", allow_gaps=True)
    filing = {"claimant": "GEN", "category": "price_substitution", "resources": ["g"]}
    story.send("claim.filed", claim="K", period="2025-01", date="2025-02-25", **filing)
    story.send("claim.documented", claim="K", date="2025-02-25")
    decide(story, date="2025-02-25")
    story.close("2025-02")
    story.close("2025-03")
    assert outdated(story) == {}
    story.request("2025-01", on="2025-01-27", revision=1)
    assert outdated(story)["K"]["reason"] == "claim_filed_late"


def test_a_claim_is_priced_again_only_after_a_change_and_only_until_the_next_run(
    billed, monkeypatch
):
    reviews = []
    review = repricing.ClaimReview
    monkeypatch.setattr(
        repricing, "ClaimReview", lambda *given: reviews.append(1) or review(*given)
    )
    billed.send("participant.registered", participant="NEW", role="du")
    billed.send("holiday.declared", date="2025-12-01")
    billed.trade("2025-04-10T10:05", g="1", a="-1")
    billed.status()
    assert reviews == []
    billed.rows("prices.published", AT, revision=1, g={"price": "2500"})
    billed.adjust("2025-01")
    reviews.clear()
    assert "claim_outdated" in coded(billed.status())
    assert reviews == []
