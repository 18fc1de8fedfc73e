"""Billing approved claims: installments, queues, duplicates and revisions (DC 10.4)."""

import pytest

from tests.settlement.scenario import coded, months
from tests.support import codes


def paid_by(story, customer, first, last):
    """Settle some periods, and give the customer's installments in each, by claim."""
    prefix = f"{customer} installment "
    return [
        {
            name.removeprefix(prefix): a
            for name, a in story.close(period).items()
            if name.startswith(prefix)
        }
        for period in months(first, last)
    ]


def test_a_rate_impact_of_exactly_half_a_centavo_is_billed_at_once_and_a_centavo_more_in_four(
    story,
):
    story.open().approve("K", "10000.01", {"A": "500000", "B": "500001"})
    first = {
        "A installment K": "-5000.00",
        "B installment K": "-1250.01",
        "GEN compensation K": "6250.01",
    }
    later = {"B installment K": "-1250.00", "GEN compensation K": "1250.00"}
    assert [story.close(period) for period in months("2025-01", "2025-05")] == [
        first,
        later,
        later,
        later,
        {},
    ]
    assert "installment 3 of 4" in story.explained("2025-03", "B")


def test_a_customer_with_no_withdrawal_pays_in_four(story):
    story.open().approve("K", "0.06", {"C": "1"})
    assert paid_by(story, "C", "2025-01", "2025-04") == [
        {"K": a} for a in ("-0.02", "-0.02", "-0.01", "-0.01")
    ]


def test_the_limit_is_the_one_in_force_in_the_period_that_starts_the_claim(story):
    story.open().approve("K", "8000.00")
    story.send("settings.changed", from_period="2025-01", rate_impact_limit="0.008")
    assert story.close("2025-01")["A installment K"] == "-8000.00"


@pytest.mark.parametrize(("day", "billed"), [("2024-12-25", 0), ("2024-12-26", 1)])
def test_a_claim_starts_in_the_period_after_the_one_that_holds_its_approval(story, day, billed):
    story.open().approve("K", "10.00", date=day)
    assert paid_by(story, "A", "2025-01", "2025-02").index({"K": "-10.00"}) == billed


def test_one_claim_is_billed_a_period_by_claim_period_then_approval_date_then_id(story):
    story.open().approve("A-NOV", "1.00", period="2024-11", date="2024-12-01")
    story.approve("C-OCT", "2.00", date="2024-12-10")
    story.approve("B-OCT", "3.00", date="2024-12-10", category="constrain_on")
    story.approve("X-SEP", "4.00", period="2024-09", date="2024-12-20")
    story.approve("Y-SEP", "5.00", period="2024-09", date="2024-12-19", category="constrain_on")
    order = [claim for billed in paid_by(story, "A", "2025-01", "2025-05") for claim in billed]
    assert order == ["Y-SEP", "X-SEP", "B-OCT", "C-OCT", "A-NOV"]


def test_an_earlier_claim_waits_for_the_last_installment_of_one_that_has_started(story):
    story.open().approve("K", "8000.00")
    story.close("2025-01")
    story.approve("OLD", "1.00", period="2024-09")
    row = story.claim("OLD")
    assert (row["state"], row["next_step"]) == ("queued", "billing, from 2025-05 at the earliest")
    assert paid_by(story, "A", "2025-02", "2025-05") == [{"K": "-2000.00"}] * 3 + [{"OLD": "-1.00"}]


def test_each_claimant_and_lettered_category_has_its_own_queue_and_a_claim_of_zero_takes_no_turn(
    story,
):
    story.open().approve("ZERO", "0.00", period="2024-09")
    story.approve("b", "1.00")
    story.approve("other", "1.00", claimant="GEN2")
    for category in ("intervention", "price_mitigation", "price_substitution"):
        story.approve(category, "1.00", category=category)
    (billed,) = paid_by(story, "A", "2025-01", "2025-01")
    assert set(billed) == {"b", "other", "intervention", "price_mitigation", "price_substitution"}


def test_an_installment_names_the_member_then_and_is_billed_to_the_member_now(story):
    story.open().approve("K", "1.00", {"E": "1"})
    story.send("participant.registered", participant="E", role="du", direct_member="DWS")
    story.send(
        "participant.registered",
        participant="E",
        role="du",
        direct_member="B",
        from_period="2024-11",
    )
    story.close("2025-01")
    line = story.line("2025-01", "E", "installment")
    assert (line["for_period"], line["original_member"], line["billed_to"]) == (
        "2024-10",
        "DWS",
        "B",
    )


def test_a_claim_waits_for_the_periods_energy_without_holding_the_run(story):
    story.open().approve("K", "1.00")
    assert story.close("2025-01", energy_mwh=None) == {}
    assert story.claim("K")["state"] == "waiting"
    assert "claim_needs_energy" in coded(story.claim("K"))
    assert story.close("2025-02")["A installment K"] == "-1.00"


def test_readings_give_the_rate_impact_where_the_upstream_surplus_has_no_energy(story):
    story.open().plant().approve("K", "50.00")
    story.send("settings.changed", from_period="2025-01", surplus_source="upstream")
    story.trade("2025-01-10T10:00", g="10", a="-10")
    story.surplus("2025-01", energy_mwh=None)
    assert story.final("2025-01", allow_gaps=True) == {
        "A installment K": "-50.00",
        "GEN compensation K": "50.00",
    }


def test_a_claim_with_nobody_to_share_it_is_flagged_and_does_not_hold_its_queue(story):
    story.open().approve("EMPTY", "1.00", {"A": "0"}, period="2024-09")
    story.approve("K", "2.00")
    assert paid_by(story, "A", "2025-01", "2025-01") == [{"K": "-2.00"}]
    assert "claim_has_no_customers" in coded(story.claim("EMPTY"))


def test_a_second_claim_is_flagged_and_not_billed_until_the_first_is_withdrawn(story):
    story.open().approve("SECOND", "7.00", date="2024-12-11")
    first = story.approve("Z-FIRST", "5.00")
    assert paid_by(story, "A", "2025-01", "2025-02") == [{"Z-FIRST": "-5.00"}, {}]
    assert story.claim("SECOND")["state"] == "duplicate"
    story.retract(first)
    assert paid_by(story, "A", "2025-03", "2025-03") == [{"Z-FIRST": "5.00", "SECOND": "-7.00"}]


def test_a_claim_that_has_started_bars_one_with_an_earlier_date_that_comes_later(story):
    story.open().approve("K", "5.00")
    story.close("2025-01")
    story.approve("EARLIER", "7.00", date="2024-11-30")
    assert story.close("2025-02") == {}


def test_a_started_claim_that_is_revised_into_a_copy_of_another_is_refunded(story):
    story.open().approve("K", "5.00")
    story.approve("J", "7.00", category="intervention")
    story.close("2025-01")
    story.approve("J", "7.00", revision=1)
    assert paid_by(story, "A", "2025-02", "2025-03") == [{"J": "7.00"}, {}]


@pytest.mark.parametrize(
    ("amount", "then"),
    [("500.00", ["1500.00"]), ("7000.00", ["-5000.00"]), ("12000.00", ["-2500.00"] * 4)],
    ids=["refunded", "owed within the limit", "owed over the limit"],
)
def test_a_revision_cancels_the_unbilled_installments_and_what_is_owed_is_billed_as_a_new_claim(
    story, amount, then
):
    story.open().approve("K", "8000.00")
    story.close("2025-01")
    story.approve("K", amount, revision=1)
    assert "claim_revised" in coded(story.claim("K"))
    periods = months("2025-02", "2025-06")[: len(then) + 1]
    assert paid_by(story, "A", periods[0], periods[-1]) == [*({"K": each} for each in then), {}]
    assert "after the claim was revised" in story.explained(periods[-2], "A")
    assert (story.claim("K")["state"], story.claim("K")["billed"]) == ("billed", amount)


def test_a_revision_refunds_at_once_while_what_is_owed_waits_for_the_queue(story):
    story.open().approve("K", "100.00")
    story.approve("NEXT", "8000.00", period="2024-11")
    paid_by(story, "A", "2025-01", "2025-02")
    story.approve("K", "300.00", {"B": "1"}, revision=1)
    assert story.close("2025-03") == {
        "A installment K": "100.00",
        "GEN compensation K": "-100.00",
        "A installment NEXT": "-2000.00",
        "GEN compensation NEXT": "2000.00",
    }
    assert "100.00 billed before − 0.00" in story.explained("2025-03", "A")
    assert story.claim("K")["next_step"] == "billing, from 2025-06 at the earliest"
    assert paid_by(story, "B", "2025-04", "2025-07") == [{}, {}, {"K": "-300.00"}, {}]


def test_what_a_later_approval_adds_starts_in_the_period_after_it(story):
    story.open().approve("K", "100.00")
    story.close("2025-01")
    story.approve("K", "150.00", date="2025-02-20", revision=1)
    assert paid_by(story, "A", "2025-02", "2025-03") == [{}, {"K": "-50.00"}]


def test_a_revision_of_the_shares_and_the_claimant_moves_what_was_billed(story):
    story.open().approve("K", "100.00")
    story.close("2025-01")
    story.approve("K", "100.00", {"B": "1"}, claimant="GEN2", revision=1)
    assert story.close("2025-02") == {
        "A installment K": "100.00",
        "B installment K": "-100.00",
        "GEN compensation K": "-100.00",
        "GEN2 compensation K": "100.00",
    }
    assert all("100.00" in story.explained("2025-02", name) for name in ("A", "B", "GEN", "GEN2"))


@pytest.mark.parametrize(
    "change",
    [{"date": "2024-12-11"}, {"category": "constrain_on"}, {"claimant": "GEN2"}],
)
def test_a_revision_that_changes_no_share_keeps_the_calendar(story, change):
    story.open().approve("K", "8000.00")
    story.close("2025-01")
    story.approve("K", "8000.00", revision=1, **change)
    assert paid_by(story, "A", "2025-02", "2025-05") == [{"K": "-2000.00"}] * 3 + [{}]
    accrued = {row["participant"]: row["accrued"] for row in story.view("balances")}
    assert accrued[change.get("claimant", "GEN")] == "8000.00"
    assert "2000.00 billed before" in story.explained("2025-03", "A") or "date" in change


def test_a_retraction_refunds_what_was_billed_and_frees_the_queue(story):
    approval = story.open().approve("K", "8000.00")
    story.approve("NEXT", "1.00", period="2024-11")
    paid_by(story, "A", "2025-01", "2025-02")
    story.retract(approval)
    assert coded(story.claim("K")) == {"claim_retracted": {}}
    assert paid_by(story, "A", "2025-03", "2025-04") == [{"K": "4000.00", "NEXT": "-1.00"}, {}]
    assert "retracted" in story.explained("2025-03", "A")
    assert [row["state"] for row in story.view("installments", "K")] == [
        "billed",
        "billed",
        "refunded",
    ]


def test_a_claim_that_was_refunded_starts_afresh_when_its_retraction_is_undone(story):
    approval = story.open().approve("K", "8000.00")
    story.close("2025-01")
    retraction = story.retract(approval)
    story.close("2025-02")
    story.retract(retraction)
    assert paid_by(story, "A", "2025-03", "2025-07") == [{"K": "-2000.00"}] * 4 + [{}]


def test_installments_missed_while_a_revision_waited_are_billed_when_it_is_undone(story):
    story.open().approve("K", "8000.00")
    story.close("2025-01")
    mistake = story.approve("K", "8000.00", {"A": "0"}, revision=1)
    assert story.close("2025-02") == story.close("2025-03") == {}
    (note,) = story.statement("2025-03")["notes"]
    assert "claim K" in note
    story.retract(mistake)
    assert paid_by(story, "A", "2025-04", "2025-08") == [{"K": "-1500.00"}] * 4 + [{}]


def test_two_approvals_that_disagree_hold_only_a_run_that_could_bill_them(story):
    story.open().approve("K", "1.00", date="2025-01-10")
    wrong = story.approve("K", "2.00", date="2025-01-10")
    story.close("2025-01")
    story.surplus("2025-02")
    assert codes(story.request("2025-02")) == ["conflicting_facts"]
    story.retract(wrong)
    assert story.lines("2025-02")["A installment K"] == "-1.00"


def test_the_calendar_shows_what_is_billed_and_what_is_to_come(story):
    story.open().approve("K", "8000.01")
    story.close("2025-01")
    assert [(row["period"], row["amount"], row["state"]) for row in story.view("installments")] == [
        ("2025-01", "2000.01", "billed"),
        *((period, "2000.00", "scheduled") for period in months("2025-02", "2025-04")),
    ]
    assert (story.claim("K")["state"], story.claim("K")["next_step"]) == (
        "billing",
        "installment in 2025-02",
    )
    assert story.claim("K", on="2025-02-11")["state"] == "queued"


def test_a_claim_approved_before_its_period_began_waits(story):
    story.open().approve("K", "400.00", period="2025-12")
    assert story.close("2025-01") == {}
    assert coded(story.status("2025-02-12"))["claim_dates_out_of_order"] == {
        "claim": "K",
        "type": "wesm.compensation.approved",
        "date": "2024-12-10",
    }
    story.approve("K", "400.00", period="2024-12", revision=1)
    assert story.close("2025-02")["A installment K"] == "-400.00"


def test_a_started_claim_that_is_sent_again_with_another_amount_remains_in_effect_and_warns(story):
    story.open().approve("K", "100.00")
    story.close("2025-01")
    story.approve("K", "101.00")
    row = story.claim("K")
    assert (row["state"], row["amount"]) == ("billed", "100.00")
    assert list(coded(row)) == ["claim_holds_next_run", "conflicting_facts"]
    assert coded(story.status("2025-02-12"))["conflicting_facts"]["claim"] == "K"


def test_an_upstream_supplement_is_billed_in_its_turn_and_any_other_second_claim_is_not(story):
    story.open().approve("MORE", "2.00", date="2024-12-09", supplements="K")
    story.approve("K", "1.00")
    story.approve("STRAY", "3.00", date="2024-12-12", supplements="NONE")
    story.approve("YET-MORE", "4.00", date="2024-12-13", supplements="MORE")
    billed = paid_by(story, "A", "2025-01", "2025-04")
    assert billed == [{"MORE": "-2.00"}, {"K": "-1.00"}, {"YET-MORE": "-4.00"}, {}]
    assert story.claim("STRAY")["state"] == "duplicate"


def test_the_open_list_leaves_out_what_is_collected_or_has_fallen(story):
    story.open().approve("PAID", "5.00")
    story.approve("TWIN", "5.00", date="2024-12-11")
    story.approve("UNPAID", "5.00", {"B": "1"}, category="intervention")
    story.approve("LONG", "8000.00", {"B": "1"}, claimant="GEN2")
    story.close("2025-01")
    story.send("payment.received", payment="p", participant="A", date="2025-02-20", amount="5.00")
    story.approve("NEW", "5.00", period="2024-11")
    rows = story.view("claims", "--open", "--on", "2025-03-01")
    assert {row["claim"]: row["state"] for row in rows} == {
        "LONG": "billing",
        "NEW": "queued",
        "UNPAID": "billed",
    }
    assert [row for row in story.view("claims", "--on", "2025-03-01") if row in rows] == rows
