"""Deferrals, prior surplus, lump sums and late interest (NSS 4.3, 4.4, 7).

At 9 % a year, 4,000.00 earns 1.00 a day.
"""

import pytest

from tests.settlement.scenario import coded

REBATES = {"A rebate": "3000.00", "B rebate": "1000.00"}
RELEASED = {"A rebate 2025-01": "3000.00", "B rebate 2025-01": "1000.00"}


def late(a, b, period="2025-01"):
    return {f"A late_interest {period}": a, f"B late_interest {period}": b}


def overdue(story, on):
    return [
        tuple(row[k] for k in ("participant", "due", "amount", "interest_so_far"))
        for row in story.status(on)["overdue"]
    ]


@pytest.mark.parametrize(
    ("issued", "interest"), [("2025-02-25", {}), ("2025-02-26", late("0.75", "0.25"))]
)
def test_the_operator_owes_interest_from_the_25th_after_the_period_once(story, issued, interest):
    assert story.open().close("2025-01", "4000.00", on=issued) == REBATES
    assert len(story.statement("2025-01").get("notes", [])) == bool(interest)
    assert [story.close("2025-02"), story.close("2025-03")] == [interest, {}]


def test_late_interest_is_at_the_rate_in_force_on_the_due_date(story):
    story.open().send("tbill.published", effective="2025-02-25", percent="15")
    story.send("tbill.published", effective="2025-02-26", percent="50")
    story.close("2025-01", "4000.00", on="2025-03-07")
    assert story.close("2025-02") == late("15.00", "5.00")
    assert "× 10 / 360 = 20.00" in story.explained("2025-02", "A")


def test_late_interest_waits_for_a_rate_and_holds_nobodys_statement(story):
    story.open(tbill=None).close("2025-01", "4000.00", on="2025-03-01")
    assert story.close("2025-02") == {}
    (note,) = story.statement("2025-02")["notes"]
    assert "late return of 2025-01" in note and "2025-02-25" in note
    story.send("tbill.published", effective="2025-01-01", percent="6")
    assert story.close("2025-03") == late("3.00", "1.00")


def test_a_mistaken_rate_behind_late_interest_is_put_right_by_an_adjustment_run(story):
    story.open().close("2025-01", "4000.00", on="2025-03-01")
    story.close("2025-02")
    story.send("tbill.published", effective="2020-01-01", percent="24", revision=1)
    assert story.close("2025-03") == {}
    story.adjust("2025-01")
    assert story.close("2025-04") == late("6.00", "2.00")


def test_days_on_hold_are_not_the_operators_delay(story):
    story.open().request("2025-01", on="2025-02-12")
    story.today = "2025-03-05"
    story.surplus("2025-01", "4000.00")
    assert story.close("2025-02") == {}


def test_a_deficit_that_is_charged_late_earns_no_interest(story):
    story.open().send("settings.changed", from_period="2025-01", deficit="charge")
    story.close("2025-01", "-4000.00", on="2025-03-07")
    assert story.close("2025-02") == {}


@pytest.fixture
def deferred(story):
    story.order = story.open().send("distribution.deferred", period="2025-01")
    assert story.close("2025-01", "4000.00") == {}
    return story


def test_a_deferred_periods_rebates_leave_the_pool_and_are_credited_to_the_accounts(deferred):
    assert deferred.pool("2025-01", "distributed", "closing") == ["4000.00", "0.00"]
    assert [deferred.view("account", "A")[name] for name in ("rebates", "deferred")] == [
        "0.00",
        "3000.00",
    ]
    assert deferred.status()["deferred"] == {"2025-01": "4000.00"}
    assert deferred.published("rebate.deducted") == []


def test_they_are_deducted_by_their_own_lrcc_on_the_first_statement_after_the_release(deferred):
    deferred.send("distribution.released", period="2025-01", date="2025-03-17")
    assert deferred.close("2025-02", "8.00", {"C": "1.00"}) == {"C rebate": "8.00"}
    assert deferred.close("2025-03", lrcc={"C": "1.00"}) == RELEASED | late("15.00", "5.00")
    assert deferred.close("2025-04") == {}
    assert [deferred.view("account", "A")[name] for name in ("rebates", "deferred")] == [
        "3000.00",
        "0.00",
    ]
    assert "now released" in deferred.explained("2025-03", "A")


def test_a_release_by_the_due_date_earns_no_interest(deferred):
    deferred.send("distribution.released", period="2025-01", date="2025-02-25")
    assert deferred.close("2025-02") == RELEASED


def test_retracting_the_order_releases_them_as_of_the_next_statement(deferred):
    deferred.retract(deferred.order)
    assert deferred.close("2025-02", on="2025-03-13") == RELEASED | late("12.00", "4.00")


def test_the_pools_interest_is_deferred_with_the_rebates_and_earns_late_interest_too(story):
    story.open(balance="4000.00").send("distribution.deferred", period="2025-01")
    assert story.close("2025-01", "-31.00", {"A": "1.00"}) == {}
    story.send("distribution.released", period="2025-01", date="2025-02-27")
    assert story.close("2025-02") == {
        "A rebate 2025-01": "3969.00",
        "A interest 2025-01": "31.00",
        "A late_interest 2025-01": "2.00",
    }


@pytest.mark.parametrize("period", ["2025-02", "2025-03"])
def test_an_adjustment_during_a_deferral_changes_who_gets_the_release(deferred, period):
    deferred.surplus("2025-01", "4000.00", {"C": "1.00"}, revision=1)
    deferred.adjust("2025-01")
    if period == "2025-03":
        assert deferred.close("2025-02") == {}
    deferred.send("distribution.released", period="2025-01", date="2025-03-01")
    assert deferred.close(period) == {
        "C rebate 2025-01": "4000.00",
        "C late_interest 2025-01": "4.00",
    }
    assert [deferred.view("account", name)["deferred"] for name in "ABC"] == ["0.00"] * 3
    assert "-3000.00" in deferred.explained("2025-02", "A")


def test_status_shows_the_operator_as_overdue_until_the_release(deferred):
    deferred.send("distribution.released", period="2025-01", date="2025-03-01")
    assert overdue(deferred, "2025-02-25") == overdue(deferred, "2025-03-01") == []
    assert overdue(deferred, "2025-02-28") == [("(the operator)", "2025-02-25", "4000.00", "3.00")]


def test_a_deferral_that_comes_too_late_or_a_release_of_nothing_gets_a_notice(story):
    story.open().close("2025-01", "4000.00")
    story.send("distribution.deferred", period="2025-01")
    story.send("distribution.released", period="2024-01", date="2025-03-01")
    assert story.close("2025-02") == {}
    assert coded(story.status(on="2025-04-01")) == {
        "nothing_to_defer": {"period": "2025-01"},
        "nothing_to_release": {"period": "2024-01"},
    }


def prior(story, amount="4000.00", due="2025-01-03", **more):
    lrcc = {"A": "3.00", "B": "1.00"}
    return story.send(
        "prior_surplus.declared", period="2024-12", amount=amount, due=due, lrcc=lrcc, **more
    )


PRIOR = {"A prior_surplus 2024-12": "3000.00", "B prior_surplus 2024-12": "1000.00"}


@pytest.mark.parametrize(
    ("due", "interest"), [("2025-02-12", {}), ("2025-02-11", late("0.75", "0.25", "2024-12"))]
)
def test_surplus_from_before_the_ledger_goes_out_once_with_interest_from_its_due_date(
    story, due, interest
):
    prior(story.open(), due=due)
    assert [story.close("2025-01"), story.close("2025-02")] == [PRIOR | interest, {}]
    assert story.pool("2025-01", "closing") == ["0.00"]


def test_prior_surplus_does_not_wait_for_the_rate_that_its_interest_needs(story):
    prior(story.open(tbill=None))
    assert story.close("2025-01") == PRIOR
    story.send("tbill.published", effective="2025-01-01", percent="6")
    assert story.close("2025-02") == late("30.00", "10.00", "2024-12")  # 40 days, to 12 February


def test_a_revision_or_retraction_of_prior_surplus_is_billed_as_the_difference(story):
    sent = [prior(story.open())]
    story.close("2025-01")
    sent.append(prior(story, "8000.00", revision=1))
    assert story.close("2025-02") == PRIOR | late(
        "51.00", "17.00", "2024-12"
    )  # 68 days, to 12 March
    for id in sent:
        story.retract(id)
    taken_back = {"A prior_surplus 2024-12": "-6000.00", "B prior_surplus 2024-12": "-2000.00"}
    assert story.close("2025-03") == taken_back | late("-81.00", "-27.00", "2024-12")
    assert "a retraction" in story.explained("2025-03", "A")


def lump_sum(story, received="2025-01-25", **more):
    data = {"participant": "DWS", "amount": "4000.00", "lrcc": {"A": "3.00", "B": "1.00"}} | more
    return story.send("lump_sum.received", received=received, **data)


def report(story, date, amount="4000.00", participant="DWS", **more):
    return story.send(
        "pass_on.reported",
        participant=participant,
        received="2025-01-25",
        date=date,
        amount=amount,
        **more,
    )


@pytest.mark.parametrize(
    ("received", "held_in", "n"), [("2024-12-25", "2024-12", 0), ("2024-12-26", "2025-01", 1)]
)
def test_a_supplier_passes_a_lump_sum_to_its_members_by_lrcc_in_the_period_after_receipt(
    story, received, held_in, n
):
    lump_sum(story.open(), received)
    expected = [{}, {}, {}]
    expected[n] = {
        f"{who} pass_on {held_in}": a
        for who, a in (("A", "3000.00"), ("B", "1000.00"), ("DWS", "-4000.00"))
    }
    assert [story.close(period) for period in ("2025-01", "2025-02", "2025-03")] == expected


@pytest.fixture
def supplier(story):
    """DWS must pass on 4,000.00 by 25 February."""
    lump_sum(story.open("2025-02"))
    story.close("2025-02")
    return story


@pytest.mark.parametrize(
    ("passed", "interest"),
    [
        ("2025-02-25", {}),
        ("2025-02-26", late("0.75", "0.25") | {"DWS late_interest 2025-01": "-1.00"}),
    ],
)
def test_a_supplier_that_is_late_owes_its_members_the_interest(supplier, passed, interest):
    report(supplier, passed)
    assert [supplier.close("2025-03"), supplier.close("2025-04")] == [interest, {}]


def test_status_shows_what_is_overdue_until_it_is_reported_as_passed_on(supplier):
    assert overdue(supplier, "2025-02-25") == []
    assert overdue(supplier, "2025-02-26") == [("DWS", "2025-02-25", "4000.00", "1.00")]
    report(supplier, "2025-02-20", "3000.00")
    assert overdue(supplier, "2025-03-05") == [("DWS", "2025-02-25", "1000.00", "2.00")]
    assert "lump sum of 2025-01-25" in supplier.text("status", "--on", "2025-03-05")
    report(supplier, "2025-03-05", "1000.00")
    assert overdue(supplier, "2025-03-05") == []
    assert supplier.close("2025-03")["DWS late_interest 2025-01"] == "-2.00"


def test_retracting_a_report_takes_its_interest_back(supplier):
    mistake = report(supplier, "2025-03-01")
    supplier.close("2025-03")
    supplier.retract(mistake)
    assert supplier.close("2025-04") == late("-3.00", "-1.00") | {
        "DWS late_interest 2025-01": "4.00"
    }


def test_interest_billed_by_a_run_that_was_long_held_is_not_undone_by_one_with_an_earlier_date(
    supplier,
):
    report(supplier, "2025-06-05")
    supplier.request("2025-03")
    supplier.today = "2025-07-01"
    supplier.surplus("2025-03")
    assert supplier.lines("2025-03")["DWS late_interest 2025-01"] == "-100.00"
    assert supplier.close("2025-04") == {}


def test_a_report_that_names_no_lump_sum_gets_a_notice(supplier):
    report(supplier, "2025-03-01", participant="A")
    assert coded(supplier.status())["unknown_lump_sum"] == {
        "participant": "A",
        "received": "2025-01-25",
    }


def utility(story):
    """A must credit 4,000.00 by 25 February, and 8,000.00 by 25 March."""
    lump = lump_sum(
        story.open("2025-02"), participant="A", amount="12000.00", lrcc=None, consumption_rows=2
    )
    assert coded(story.status())["wrong_consumption_row_count"] == {
        "participant": "A",
        "rows": 0,
        "expected": 2,
    }
    rows = [
        {"customer": "007", "period": "2024-05", "kwh": "1"},
        {"customer": "007", "period": "2024-06", "kwh": "2"},
    ]
    story.send("consumption.recorded", participant="A", received="2025-01-25", rows=rows)
    return lump


def test_a_utility_is_late_month_by_month_and_owes_the_interest_to_its_end_users(story):
    utility(story)
    assert overdue(story, "2025-03-26") == [
        ("A", "2025-02-25", "4000.00", "29.00"),
        ("A", "2025-03-25", "8000.00", "2.00"),
    ]
    report(story, "2025-03-26", "12000.00", "A")
    assert story.close("2025-02") == {}  # on 12 March it had not happened yet
    assert story.close("2025-03") == {
        "A late_interest 2025-01": "-31.00",
        "A end_user_interest 2025-01": "31.00",
    }


def test_retracting_a_utilitys_lump_sum_cancels_its_credits(story):
    story.retract(utility(story))
    assert [event["credits"] for event in story.published("lump_sum.redistributed")] == [
        {"2025-02": "4000.00", "2025-03": "8000.00"},
        {},
    ]
    assert overdue(story, "2030-01-01") == []
