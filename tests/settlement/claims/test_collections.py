"""Customers' payments on their way to claimants (DC 10.4.5)."""

from decimal import Decimal

import pytest

from tests.settlement.scenario import coded
from tests.support import feed, message


@pytest.fixture
def owing(story):
    """For 2025-01, A owes 2,000.00 on GEN's claim K and 1,000.00 on GEN2's claim L.

    K has three more installments to come.
    """
    story.open().approve("K", "8000.00")
    story.approve("L", "1000.00", claimant="GEN2")
    story.close("2025-01")
    return story


def pay(story, amount, payment="p1", **more):
    data = {"participant": "A", "date": "2025-02-20"} | more
    return story.send("payment.received", payment=payment, amount=amount, **data)


def collected(story):
    totals = {}
    for event in story.published("installment.collected"):
        totals[event["claimant"]] = totals.get(event["claimant"], 0) + Decimal(event["amount"])
    return {claimant: str(total) for claimant, total in totals.items()}


def balances(story):
    return {row["participant"]: (row["owes"], row["awaits"]) for row in story.view("balances")}


def test_a_compensation_line_is_only_an_accrual_until_someone_pays(owing):
    assert collected(owing) == {}
    assert balances(owing) == {
        "A": ("3000.00", "0.00"),
        "GEN": ("0.00", "2000.00"),
        "GEN2": ("0.00", "1000.00"),
    }


def test_a_part_payment_is_split_over_the_claims_by_the_amounts_due(owing):
    pay(owing, "100.00")
    assert collected(owing) == {"GEN": "66.67", "GEN2": "33.33"}
    assert balances(owing) == {
        "A": ("2900.00", "0.00"),
        "GEN": ("0.00", "1933.33"),
        "GEN2": ("0.00", "966.67"),
    }


def test_the_oldest_period_is_paid_off_first(owing):
    owing.close("2025-02")
    pay(owing, "3500.00")
    assert collected(owing) == {"GEN": "2500.00", "GEN2": "1000.00"}
    assert [row["collected"] for row in owing.view("installments", "K")] == [
        "2000.00",
        "500.00",
        "0.00",
        "0.00",
    ]
    assert owing.claim("L")["state"] == "collected"


def test_an_excess_waits_for_the_next_installments(owing):
    pay(owing, "3000.01")
    assert collected(owing) == {"GEN": "2000.00", "GEN2": "1000.00"}
    assert balances(owing)["A"] == ("-0.01", "0.00")
    owing.close("2025-02")
    assert collected(owing) == {"GEN": "2000.01", "GEN2": "1000.00"}


def test_one_customers_payment_never_covers_anothers_debt(owing):
    pay(owing, "100.00", participant="B")
    assert (collected(owing), balances(owing)["B"]) == ({}, ("-100.00", "0.00"))


def test_a_payment_counts_once_and_can_be_revised_or_retracted(owing):
    sent = [pay(owing, "300.00"), pay(owing, "300.00")]
    assert collected(owing) == {"GEN": "200.00", "GEN2": "100.00"}
    sent.append(pay(owing, "30.00", revision=1))
    assert collected(owing) == {"GEN": "20.00", "GEN2": "10.00"}
    for id in sent:
        owing.retract(id)
    assert collected(owing) == {"GEN": "0.00", "GEN2": "0.00"}


def test_a_collected_payment_remains_in_effect_until_a_conflicting_resend_is_resolved(
    owing,
):
    first = pay(owing, "300.00")
    pay(owing, "303.00")
    assert [event["amount"] for event in owing.published("installment.collected")] == [
        "200.00",
        "100.00",
    ]
    assert coded(owing.status())["conflicting_facts"]["counted"] == "300.00"
    owing.retract(first)
    assert collected(owing) == {"GEN": "202.00", "GEN2": "101.00"}


def test_two_revisions_that_come_together_and_disagree_take_nothing_back(owing):
    pay(owing, "300.00")
    data = {"payment": "p1", "participant": "A", "date": "2025-02-20", "revision": 1}
    feed(
        owing.log,
        *(message("payment.received", amount=amount, **data) for amount in ("30.00", "60.00")),
    )
    pay(owing, "3.00", "p0", date="2025-02-19")
    assert collected(owing) == {"GEN": "202.00", "GEN2": "101.00"}


def test_a_negative_payment_comes_out_of_an_excess_and_then_out_of_the_latest_collections(owing):
    pay(owing, "3100.00")
    pay(owing, "-100.00", "back-1", date="2025-02-21")
    assert collected(owing) == {"GEN": "2000.00", "GEN2": "1000.00"}
    pay(owing, "-300.00", "back-2", date="2025-02-22")
    assert collected(owing) == {"GEN": "1800.00", "GEN2": "900.00"}
    pay(owing, "-3000.00", "back-3", date="2025-02-23")
    assert (collected(owing), balances(owing)["A"]) == (
        {"GEN": "0.00", "GEN2": "0.00"},
        ("3300.00", "0.00"),
    )


def test_what_was_collected_on_a_claim_that_is_cut_goes_to_the_customers_other_debts(owing):
    pay(owing, "3000.00")
    owing.approve("L", "400.00", claimant="GEN2", revision=1)
    owing.close("2025-02")
    assert collected(owing) == {"GEN": "2600.00", "GEN2": "400.00"}


def test_what_was_collected_follows_a_claim_to_its_corrected_claimant(owing):
    pay(owing, "3000.00")
    owing.approve("L", "1000.00", claimant="DWS", revision=1)
    owing.close("2025-02")
    assert collected(owing) == {"GEN": "2000.00", "GEN2": "0.00", "DWS": "1000.00"}


def test_a_payment_from_someone_who_was_never_billed_gets_a_notice(story):
    story.open().approve("K", "100.00")
    story.close("2025-01")
    for name in ("A", "a"):
        story.send(
            "payment.received", payment="1", participant=name, date="2025-02-20", amount="5.00"
        )
    (notice,) = story.status(on="2025-03-01")["diagnostics"]
    assert notice["code"] == "payment_without_installment"
    assert notice["values"] == {"participant": "a"}
