"""A resource's interval is paid for once, whoever claims it and whatever is revised.

Each interval is worth 1,000.00.
"""

import pytest

from tests.settlement.claims.test_claims import AT, approved, decide, file
from tests.settlement.claims.test_installments import paid_by
from tests.settlement.scenario import coded

LATER = "2025-01-10T10:05"


@pytest.fixture
def paid(story):
    """K has been billed for g's one constrained-on interval. Both units also ran in the next."""
    story.open().plant()
    for at in (AT, LATER):
        story.trade(at, g="10", h="10", a="-20")
    figures = {"initial_loading": "120", "instruction": "120"}
    story.rows("dispatch.recorded", AT, g=figures | {"conditions": ["constrain_on"]})
    story.rows("dispatch.recorded", LATER, g=figures)
    story.final("2025-01", allow_gaps=True)
    story.decision = approved(story, category="constrain_on")
    assert paid_by(story, "A", "2025-02", "2025-03") == [{}, {"K": "-1000.00"}]
    return story


def test_a_higher_condition_that_is_reported_late_is_paid_only_once_the_first_claim_gives_it_up(
    paid,
):
    paid.rows("conditions.reported", AT, g={"condition": "must_run"})
    approved(paid, "D", category="must_run")
    assert paid.close("2025-04") == {}
    assert coded(paid.claim("D"))["interval_already_paid"] == {
        "other_claim": "K",
        "resource": "g",
        "interval": "2025-01-10T10:00:00+08:00",
    }
    decide(paid, "2025-02-13", revision=1)
    assert paid_by(paid, "A", "2025-05", "2025-06") == [{"K": "1000.00", "D": "-1000.00"}, {}]


def test_a_corrected_owner_waits_until_the_claim_of_the_wrong_one_is_retracted(paid):
    paid.send("resource.registered", resource="g", participant="GEN2", region="LUZON", revision=1)
    approved(paid, "D", category="constrain_on", claimant="GEN2")
    assert paid.close("2025-04") == {}
    paid.retract(paid.decision)
    assert paid_by(paid, "A", "2025-05", "2025-05") == [{"K": "1000.00", "D": "-1000.00"}]


def test_a_started_claim_that_is_revised_onto_a_paid_interval_waits_and_keeps_what_it_had(paid):
    paid.rows("conditions.reported", AT, g={"condition": "must_run"}, h={"condition": "must_run"})
    approved(paid, "D", category="must_run", resources=["h"])
    assert paid_by(paid, "A", "2025-04", "2025-04") == [{"D": "-1000.00"}]
    file(paid, "2025-02-13", "D", "must_run", resources=["g", "h"], revision=1)
    assert paid.close("2025-05") == {}
    (note,) = paid.statement("2025-05")["notes"]
    assert "claim D" in note and "claim K" in note


def test_a_supplement_covers_only_what_the_first_did_not(paid):
    paid.rows("conditions.reported", LATER, g={"condition": "constrain_on"})
    approved(paid, "PLAIN", category="constrain_on")
    approved(paid, "S", category="constrain_on", supplements="K")
    approved(paid, "T", category="constrain_on", supplements="K")
    assert paid_by(paid, "A", "2025-04", "2025-05") == [{"S": "-1000.00"}, {}]
    detail = paid.view("claim", "S", "--on", "2030-01-01")
    assert [coded(row) for row in detail["intervals"]] == [
        {"interval_supplemented": {"other_claim": "K"}},
        {},
    ]
    assert [bool(row["excluded"]) for row in detail["intervals"]] == [True, False]
    assert paid.claim("PLAIN")["state"] == "duplicate"
    assert coded(paid.claim("T"))["interval_already_paid"]["other_claim"] == "S"


def test_a_supplement_to_a_claim_that_is_not_decided_yet_leaves_it_its_intervals(paid):
    paid.rows(
        "conditions.reported", LATER, g={"condition": "must_run"}, h={"condition": "must_run"}
    )
    file(paid, "2025-05-01", "FIRST", "must_run")
    approved(paid, "S", category="must_run", resources=["g", "h"], supplements="FIRST")
    assert paid_by(paid, "A", "2025-04", "2025-04") == [{"S": "-1000.00"}]


def test_a_claim_cannot_supplement_itself(story):
    data = {
        "claimant": "GEN",
        "category": "must_run",
        "period": "2025-01",
        "resources": ["g"],
        "date": "2025-02-13",
    }
    refusal = story.refused("claim.filed", claim="K", supplements="K", **data)
    assert refusal.code == "claim_supplements_itself"
