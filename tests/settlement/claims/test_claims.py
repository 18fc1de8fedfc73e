"""A filed claim's filing and deadlines (DC 10.2).

The final statement of 2025-01 is dated Wednesday 12 February.
"""

import holidays.countries.philippines
import pytest

from tests.settlement.scenario import coded, months
from tests.web.visiting import client_of

AT = "2025-01-10T10:00"


@pytest.fixture
def desk(story):
    """GEN's unit g made 10 MWh at 2,000 under price substitution, and A took them."""
    story.open().plant().trade(AT, g="10", a="-10")
    figures = {"initial_loading": "120", "target": "120", "conditions": ["price_substitution"]}
    story.rows("dispatch.recorded", AT, g=figures)
    story.final("2025-01", allow_gaps=True)
    return story


def file(story, date, claim="K", category="price_substitution", **more):
    data = {"claimant": "GEN", "period": "2025-01", "resources": ["g"]} | more
    return story.send("claim.filed", claim=claim, category=category, date=date, **data)


def document(story, date, claim="K", **more):
    return story.send("claim.documented", claim=claim, date=date, **more)


def decide(story, date, claim="K", **more):
    return story.send(
        "claim.decided", claim=claim, date=date, **{"approved": True, "cost_per_mwh": "2100"} | more
    )


def approved(story, claim="K", filed="2025-02-13", **more):
    file(story, filed, claim, **more)
    document(story, filed, claim)
    return decide(story, filed, claim)


def billed(story, first, last):
    return [story.close(period).get("GEN compensation K") for period in months(first, last)]


def test_the_work_list_follows_a_claim_from_filing_to_collection(desk):
    file(desk, "2025-02-13")
    document(desk, "2025-02-14")
    decide(desk, "2025-02-20")
    assert billed(desk, "2025-02", "2025-03") == [None, "1000.00"]
    assert desk.view("claims", "--on", "2025-02-12") == []
    rows = [desk.claim("K", on) for on in ("2025-02-13", "2025-02-14", "2025-02-20", "2025-04-12")]
    assert [(row["state"], row["deadline"]) for row in rows] == [
        ("filed", "2025-04-14"),
        ("documented", "2025-03-06"),
        ("queued", None),
        ("billed", None),
    ]
    desk.send("payment.received", payment="p", participant="A", date="2025-04-20", amount="1000.00")
    assert desk.claim("K")["state"] == "collected"
    assert "10.000000 × (2100.000000 − 2000.000000)" in desk.explained("2025-03", "GEN")


@pytest.mark.parametrize(
    ("filed", "state", "amount"),
    [("2025-03-04", "billed", "1000.00"), ("2025-03-05", "waived", None)],
)
def test_a_claim_is_waived_after_14_working_days_even_if_it_is_approved(desk, filed, state, amount):
    approved(desk, filed=filed)
    assert billed(desk, "2025-02", "2025-04") == [None, None, amount]
    assert desk.claim("K")["state"] == state


def test_the_web_lists_an_approved_claim_unpriced_and_prices_it_on_its_own_page(desk):
    approved(desk)
    approved(desk, "TWIN", filed="2025-02-14")
    with client_of(desk.path) as client:
        listed = [each["summary"] for each in client.get("/api/claims").json()["items"]]
        own = client.get("/api/claim?claim=K").json()["claim"]["summary"]
    assert [(row["state"], row["amount"]) for row in listed] == [
        ("approved", None),
        ("duplicate", None),
    ]
    assert "claim_not_priced" in coded(listed[0])
    assert (own["state"], own["amount"], own["note"]) == ("queued", "1000.00", "")


def test_a_declared_holiday_moves_the_deadline_by_a_day(desk):
    approved(desk, filed="2025-03-05")
    holiday = desk.send("holiday.declared", date="2025-02-20")
    assert desk.claim("K")["state"] == "queued"
    desk.retract(holiday)
    desk.send("holiday.declared", date="2025-02-22")  # a Saturday
    assert desk.claim("K")["state"] == "waived"


def test_public_holidays_are_not_working_days_unless_they_are_declared_so(desk):
    file(desk, "2025-02-13")
    document(desk, "2025-04-04")
    assert desk.claim("K")["deadline"] == "2025-04-29"  # 9, 17 and 18 April are holidays
    desk.send("holiday.declared", date="2025-04-09", working=True)
    assert desk.claim("K")["deadline"] == "2025-04-28"


def test_holidays_are_written_into_the_log_so_that_a_library_upgrade_changes_nothing(
    desk, monkeypatch
):
    approved(desk, filed="2025-03-04")
    assert billed(desk, "2025-02", "2025-04")[-1] == "1000.00"
    approved(desk, "LATE", "2025-03-05", category="price_mitigation")
    monkeypatch.setattr(
        holidays.countries.philippines, "Philippines", lambda **_: pytest.fail("not from the log")
    )
    assert desk.claim("LATE")["state"] == "waived"


def test_a_claim_that_fell_long_ago_is_revived_by_a_holiday_or_by_a_corrected_date(desk):
    approved(desk, filed="2025-03-05")
    assert billed(desk, "2025-02", "2025-04") == [None] * 3
    holiday = desk.send("holiday.declared", date="2025-02-20")
    assert [row["state"] for row in desk.view("claims", "--open", "--on", "2030-01-01")] == [
        "queued"
    ]
    desk.retract(holiday)
    assert billed(desk, "2025-05", "2025-05") == [None]
    desk.request("2025-01", on="2025-02-13", revision=1)
    assert billed(desk, "2025-06", "2025-06") == ["1000.00"]


def test_the_days_for_filing_run_from_the_day_on_which_a_held_statement_was_issued(story):
    story.open().request("2025-01", on="2025-02-12")
    story.today = "2025-02-19"
    story.surplus("2025-01")
    file(story, "2025-03-11")
    file(story, "2025-03-12", "LATE", "intervention")
    assert [story.claim(name, "2025-03-12")["state"] for name in ("K", "LATE")] == [
        "filed",
        "waived",
    ]


def test_a_claim_on_a_period_that_this_ledger_did_not_settle_needs_its_statements_date(story):
    approved(story.open("2025-02"), filed="2025-03-05")
    assert coded(story.claim("K")) == {"claim_needs_final_statement": {"period": "2025-01"}}
    file(story, "2025-03-05", statement_date="2025-02-12", revision=1)
    assert story.claim("K")["state"] == "waived"


@pytest.mark.parametrize(
    ("complete", "state"), [("2025-04-14", "queued"), ("2025-04-15", "lapsed")]
)
def test_a_claim_lapses_unless_its_documents_are_complete_in_60_business_days(
    desk, complete, state
):
    file(desk, "2025-02-13")
    document(desk, complete)
    decide(desk, "2025-04-20")
    assert desk.claim("K")["state"] == state


def test_an_approved_claim_waits_for_its_documents_and_then_lapses(desk):
    file(desk, "2025-02-13")
    decide(desk, "2025-02-20")
    assert billed(desk, "2025-02", "2025-03") == [None, None]
    assert "claim_not_documented" in coded(desk.claim("K", "2025-04-14"))
    assert desk.claim("K", "2025-04-15")["state"] == "lapsed"
    document(desk, "2025-04-15")
    assert desk.claim("K")["state"] == "lapsed"


@pytest.mark.parametrize(
    ("days", "to_document", "to_decide"),
    [("all", "2025-04-14", "2025-03-16"), ("working", "2025-05-16", "2025-03-28")],
)
def test_business_days_are_every_day_or_working_days_as_set(desk, days, to_document, to_decide):
    # Working days from 14 February: 11 in February, 21 in March, 18 in April,
    # and 10 by 16 May (less 1 and 12).
    desk.send("settings.changed", from_period="2025-01", business_days=days)
    file(desk, "2025-02-13", category="price_mitigation")
    document(desk, "2025-02-14")
    assert [desk.claim("K", on)["deadline"] for on in ("2025-02-13", "2025-02-14")] == [
        to_document,
        to_decide,
    ]


def test_an_overdue_decision_is_flagged_first_in_the_list_and_decides_nothing(desk):
    file(desk, "2025-02-13", "A-FIRST", "intervention")
    file(desk, "2025-02-13")
    document(desk, "2025-02-14")
    assert not desk.claim("K", "2025-03-06")["overdue"]
    rows = desk.view("claims", "--on", "2025-03-07")
    assert [(r["claim"], r["state"], r["overdue"]) for r in rows] == [
        ("K", "documented", True),
        ("A-FIRST", "filed", False),
    ]
    decide(desk, "2025-03-20")
    assert billed(desk, "2025-02", "2025-04") == [None, None, "1000.00"]


def test_a_price_mitigation_order_may_set_other_deadlines(desk):
    ordered = {"file_by": "2025-06-01", "document_by": "2025-06-02", "decide_by": "2025-06-03"}
    file(desk, "2025-06-01", category="price_mitigation", **ordered)
    document(desk, "2025-06-02")
    assert [desk.claim("K", on)["deadline"] for on in ("2025-06-01", "2025-06-02")] == [
        "2025-06-02",
        "2025-06-03",
    ]
    data = {
        "claim": "L",
        "claimant": "GEN",
        "period": "2025-01",
        "resources": ["g"],
        "date": "2025-02-13",
    }
    refused = desk.refused("claim.filed", category="must_run", **data, **ordered)
    assert refused.code == "deadlines_not_allowed"


@pytest.mark.parametrize(
    ("decision", "amount"), [({"amount": "400.00"}, "400.00"), ({"approved": False}, None)]
)
def test_a_claim_may_be_approved_in_part_or_disapproved(desk, decision, amount):
    file(desk, "2025-02-13")
    document(desk, "2025-02-14")
    decide(desk, "2025-02-20", **decision)
    assert billed(desk, "2025-02", "2025-03") == [None, amount]
    assert desk.claim("K")["state"] == ("billed" if amount else "disapproved")


def test_a_decision_that_comes_before_its_claim_waits_for_it_in_the_work_list(desk):
    decide(desk, "2025-02-20")
    document(desk, "2025-02-14")
    assert billed(desk, "2025-02", "2025-03") == [None, None]
    assert "claim_not_filed" in coded(desk.claim("K"))
    file(desk, "2025-02-13")
    assert billed(desk, "2025-04", "2025-04") == ["1000.00"]


@pytest.mark.parametrize(
    ("dates", "cause"),
    [
        (
            ("2025-02-13", "2025-02-12", "2025-02-20"),
            {"type": "wesm.claim.documented", "date": "2025-02-12"},
        ),
        (
            ("2025-02-13", "2025-02-15", "2025-02-14"),
            {"type": "wesm.claim.decided", "date": "2025-02-14"},
        ),
        (
            ("2024-12-25", "2025-02-14", "2025-02-20"),
            {"type": "wesm.claim.filed", "date": "2024-12-25"},
        ),
    ],
)
def test_a_claim_with_dates_out_of_order_names_the_row_and_is_not_billed(desk, dates, cause):
    for step, day in zip((file, document, decide), dates, strict=True):
        step(desk, day)
    assert billed(desk, "2025-02", "2025-03") == [None, None]
    for report in (desk.claim("K"), desk.status()):
        assert coded(report)["claim_dates_out_of_order"] == {"claim": "K", **cause}
        assert "test.jsonl" in report["diagnostics"][0]["detail"]


def test_a_filed_claim_bars_a_later_one_from_upstream_until_it_falls(desk):
    file(desk, "2025-02-13", "FIRST")
    desk.approve("K", "5.00", category="price_substitution", period="2025-01", date="2025-02-14")
    assert billed(desk, "2025-02", "2025-03") == [None, None]
    assert coded(desk.claim("K", "2025-04-14")) == {"duplicate_claim": {"other_claim": "FIRST"}}
    assert billed(desk, "2025-04", "2025-04") == ["5.00"]  # by 12 May, FIRST has lapsed


def test_a_started_claim_keeps_its_amount_until_a_revision_has_it_priced_afresh(desk):
    approved(desk)
    billed(desk, "2025-02", "2025-03")
    desk.rows("readings.recorded", AT, 1, g={"mwh": "9"})
    assert billed(desk, "2025-04", "2025-04") == [None]
    decide(desk, "2025-02-13", revision=1)
    assert billed(desk, "2025-05", "2025-05") == ["-100.00"]


@pytest.mark.parametrize(
    "mistake",
    [
        lambda desk, decision: desk.retract(decision),
        lambda desk, _: decide(desk, "2025-02-13", approved=False, revision=1),
        lambda desk, _: document(desk, "2025-04-15", revision=1),
        lambda desk, _: file(desk, "2025-02-13", category="must_run", revision=1),
    ],
    ids=["retracted", "disapproved", "lapsed", "left with no interval"],
)
def test_a_started_claim_that_no_longer_holds_is_refunded(desk, mistake):
    decision = approved(desk)
    billed(desk, "2025-02", "2025-03")
    mistake(desk, decision)
    assert billed(desk, "2025-04", "2025-05") == ["-1000.00", None]
    assert "nothing" in desk.explained("2025-04", "GEN")


def test_a_claim_that_was_shown_is_priced_again_once_its_data_is_revised_or_retracted(desk):
    approved(desk)
    assert desk.claim("K")["amount"] == "1000.00"
    revision = desk.rows("readings.recorded", AT, 1, g={"mwh": "9"})
    assert desk.claim("K")["amount"] == "900.00"
    desk.retract(revision)
    assert desk.claim("K")["amount"] == "1000.00"
