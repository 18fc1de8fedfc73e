"""Corrections to a final period."""

from tests.settlement.scenario import coded

AT = "2025-01-10T10:00"


def test_a_revised_surplus_reaches_the_pool_and_the_target_only_by_an_adjustment(story):
    story.open(retain=True).close("2025-01", "1000.00")
    story.surplus("2025-01", "3000.00", revision=1)
    story.close("2025-02")
    assert story.pool("2025-02", "corrections", "target") == ["0.00", "100.00"]
    story.adjust("2025-01")
    assert coded(story.status())["correction_pending"]["correction"] == "2000.00"
    assert story.close("2025-03") == {"A rebate": "1387.50", "B rebate": "462.50"}
    assert story.pool("2025-03", "corrections", "target") == ["2000.00", "150.00"]


def test_rebates_and_interest_are_split_again_with_the_same_totals(story):
    story.open(balance="4000.00").close("2025-01", "1000.00")
    story.surplus("2025-01", "1000.00", {"B": "1.00", "C": "1.00"}, revision=1)
    story.adjust("2025-01")
    assert story.close("2025-02") == {
        "A rebate 2025-01": "-3750.00",
        "B rebate 2025-01": "1250.00",
        "C rebate 2025-01": "2500.00",
        "A interest 2025-01": "-23.25",
        "B interest 2025-01": "7.75",
        "C interest 2025-01": "15.50",
    }


def test_each_adjustment_bills_only_the_difference_from_what_was_billed_so_far(story):
    story.open().close("2025-01", "1000.00")
    for revision, lrcc in ((1, {"C": "1.00"}), (2, {"A": "1.00", "B": "1.00"})):
        story.surplus("2025-01", "1000.00", lrcc, revision=revision)
        story.adjust("2025-01")
    assert story.close("2025-02") == {"A rebate 2025-01": "-250.00", "B rebate 2025-01": "250.00"}
    story.adjust("2025-01")
    assert story.close("2025-03") == {}


def test_a_corrected_lrcc_of_zero_leaves_the_rebates_where_they_are(story):
    story.open().close("2025-01", "1000.00")
    story.surplus("2025-01", "900.00", {}, revision=1)
    story.adjust("2025-01")
    assert story.close("2025-02") == {}
    assert story.pool("2025-02", "corrections", "closing") == ["-100.00", "-100.00"]


def test_what_the_pool_kept_for_want_of_recipients_is_never_split_by_an_adjustment(story):
    story.open(balance="4000.00").close("2025-01", "0.00", {})
    story.surplus("2025-01", "0.00", {"C": "1.00"}, revision=1)
    story.adjust("2025-01")
    assert story.close("2025-02", lrcc={"A": "1.00"}) == {
        "A rebate": "4031.00",
        "A interest": "31.24",
    }


def test_a_difference_is_billed_to_the_member_of_the_statement_that_carries_it(story):
    story.open().close("2025-01", "1000.00")
    story.surplus("2025-01", "1000.00", {"B": "1.00"}, revision=1)
    story.adjust("2025-01")
    story.send(
        "participant.registered",
        participant="A",
        role="du",
        direct_member="DWS",
        from_period="2025-02",
    )
    story.close("2025-02")
    assert story.line("2025-02", "A", "rebate")["billed_to"] == "DWS"


def test_an_adjustment_inherits_allow_gaps_and_bills_a_revised_reading(story):
    story.open().plant().trade(AT, g="10", a="-10")
    story.final("2025-01", allow_gaps=True)
    story.rows("readings.recorded", AT, 1, a={"mwh": "-11"})
    story.adjust("2025-01")
    assert story.close("2025-02") == {
        "A energy 2025-01": "-2000.00",
        "A rebate": "1500.00",
        "B rebate": "500.00",
    }


def test_a_revised_registration_moves_a_resources_amounts_to_its_true_owner(story):
    story.open().plant().trade(AT, g="10", a="-10")
    story.final("2025-01", allow_gaps=True)
    story.send("resource.registered", resource="a", participant="B", region="LUZON", revision=1)
    story.adjust("2025-01")
    assert story.close("2025-02") == {
        "A energy 2025-01": "20000.00",
        "B energy 2025-01": "-20000.00",
    }


def test_a_period_settled_from_readings_stays_so_even_when_they_are_all_retracted(story):
    readings = story.open().plant().trade(AT, g="10", a="-10")
    story.final("2025-01", allow_gaps=True)
    story.retract(readings)
    story.adjust("2025-01")
    story.surplus("2025-01", "1000.00")
    story.adjust("2025-01")
    assert story.close("2025-02") == {
        "A energy 2025-01": "20000.00",
        "GEN energy 2025-01": "-20000.00",
    }


def test_a_period_that_was_one_gap_takes_the_surplus_that_comes_later(story):
    story.open().final("2025-01", allow_gaps=True)
    story.surplus("2025-01", "1000.00")
    story.adjust("2025-01")
    assert story.close("2025-02") == {"A rebate": "750.00", "B rebate": "250.00"}


def test_a_held_adjustment_delays_no_final_run_and_is_billed_after_its_release(story):
    story.open()
    surplus = story.surplus("2025-01", "1000.00")
    story.final("2025-01")
    story.retract(surplus)
    assert story.request("2025-01", "adjustment").state == "held"
    assert story.close("2025-02") == {}
    story.surplus("2025-01", "1004.00")
    assert story.close("2025-03") == {"A rebate": "3.00", "B rebate": "1.00"}


def test_a_revised_opening_enters_the_pool_once_by_an_adjustment_of_the_first_period(story):
    story.open().close("2025-01")
    story.send("pool.opened", period="2025-01", balance="400.00", revision=1)
    assert story.close("2025-02") == {}
    story.adjust("2025-01")
    story.adjust("2025-01")
    assert story.close("2025-03") == {"A rebate": "300.00", "B rebate": "100.00"}
