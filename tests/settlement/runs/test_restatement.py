"""A restatement undoes a mistake.

Unless a test sets `retain`, the pool distributes everything, 3 to 1 to A and B.
"""

import pytest

from ledger import Ledger, LedgerError
from tests.settlement.scenario import coded
from tests.support import codes

AT = "2025-01-10T10:00"


def outdated(story):
    return {item["period"]: (item["run"], *item["changes"]) for item in story.status()["outdated"]}


def test_interest_at_a_rate_of_60_for_6_is_taken_back(story):
    story.open(balance="4000.00", tbill="60").close("2025-01", "-4000.00")
    assert story.lines("2025-01") == {
        "A interest": "162.75",
        "B interest": "54.25",
    }  # 63 % for 31 days
    story.send("tbill.published", effective="2020-01-01", percent="6", revision=1)
    assert outdated(story) == {"2025-01": ("restatement", "rate of interest")}
    assert story.view("diff", "2025-01", "--against", "restatement")["gains"] == {
        "B": "-46.50",
        "A": "-139.50",
    }
    story.restate("2025-01", "the rate was 6")
    assert outdated(story) == {}
    assert story.close("2025-02") == {
        "A interest 2025-01": "-139.50",
        "B interest 2025-01": "-46.50",
    }
    assert "restated on 2025-02-12: the rate was 6" in story.statement("2025-02")["notes"][0]
    assert "4000.00 × (6.000000 + 3.000000) % × 31 / 360" in story.explained("2025-02", "A")
    (line,) = story.view("explain", "2025-01", "A")["lines"]
    assert line["correction"] == {
        "issued": "162.75",
        "should_have_been": "23.25",
        "difference": "-139.50",
        "billed_in": "2025-02",
    }


def test_a_month_closed_empty_gives_its_rebates_to_its_own_recipients(story):
    story.open().final("2025-01", allow_gaps=True)
    story.surplus("2025-01", "4000.00")
    assert outdated(story) == {"2025-01": ("restatement", "upstream surplus")}
    story.restate("2025-01")
    assert story.close("2025-02", "8.00", {"C": "1.00"}) == {
        "A rebate 2025-01": "3000.00", "B rebate 2025-01": "1000.00", "C rebate": "8.00"
    }  # fmt: skip
    assert '"should_have_been": "3000.00"' in story.explained("2025-01", "A")


def test_an_order_to_defer_covers_the_rebates_that_a_restatement_first_gives(story):
    story.open().send("distribution.deferred", period="2025-01")
    story.final("2025-01", allow_gaps=True)
    story.surplus("2025-01", "4000.00", {"A": "1.00"})
    story.restate("2025-01")
    assert story.close("2025-02") == {}
    story.send("distribution.released", period="2025-01", date="2025-03-17")
    assert story.close("2025-03") == {
        "A rebate 2025-01": "4000.00",
        "A late_interest 2025-01": "20.00",
    }


def test_a_period_takes_its_source_afresh(story):
    mislabelled = story.open().plant().surplus("2025-01", "4000.00")
    story.final("2025-01")
    story.trade(AT, g="10", a="-10")
    story.retract(mislabelled)
    assert outdated(story) == {"2025-01": ("restatement", "upstream surplus", "source")}
    (reason,) = story.held("2025-01", "restatement", reason="mislabelled")
    assert (reason.code, reason.values["period"]) == ("missing_reading", "2025-01")
    assert "period_outdated" not in coded(story.status())
    story.restate("2025-01", allow_gaps=True)
    assert story.close("2025-02") == {
        "GEN energy 2025-01": "20000.00",
        "A energy 2025-01": "-20000.00",
        "A rebate 2025-01": "-3000.00",
        "B rebate 2025-01": "-1000.00",
    }


def test_the_pool_takes_the_restated_balance_and_earns_on_it(story):
    story.open(retain=True).close("2025-01", "40000.00")
    story.close("2025-02", "40000.00")  # it keeps a tenth of January's
    story.surplus("2025-01", "80000.00", revision=1)
    story.restate("2025-01")
    lines = story.close("2025-03", "0.00")
    # February should have kept 8,000. March's target is a tenth of the mean of 80,000 and 40,000.
    assert story.pool("2025-03", "opening", "corrections", "closing") == [
        "4000.00",
        "4000.00",
        "6000.00",
    ]
    assert story.pool("2025-03", "interest") == ["56.00"]  # 8,000 for 28 days
    assert [lines[f"A rebate{old}"] for old in (" 2025-01", " 2025-02", "")] == [
        "30000.00",
        "-3000.00",
        "1500.00",
    ]


@pytest.mark.parametrize(
    ("first", "expected"),
    [("2025-01", {"A rebate 2025-01": "100.00", "B rebate 2025-02": "-100.00"}), ("2025-02", {})],
)
def test_a_correction_stays_where_it_entered_the_pool_unless_its_own_period_is_restated(
    story, first, expected
):
    story.open().close("2025-01", "1000.00", {"A": "1.00"})
    story.surplus("2025-01", "1100.00", {"A": "1.00"}, revision=1)
    story.adjust("2025-01")
    assert story.close("2025-02", lrcc={"B": "1.00"}) == {"B rebate": "100.00"}
    story.restate(first)
    assert story.close("2025-03") == expected
    story.restate("2025-02")
    assert story.close("2025-04") == {}


def test_an_adjustment_after_a_restatement_shares_the_restated_total(story):
    story.open().close("2025-01", "1000.00", {"A": "1.00"})
    story.surplus("2025-01", "2000.00", {"A": "1.00"}, revision=1)
    story.restate("2025-01")
    story.surplus("2025-01", "2008.00", {"B": "1.00"}, revision=2)
    story.adjust("2025-01")
    assert story.close("2025-02", lrcc={"C": "1.00"}) == {
        "A rebate 2025-01": "-1000.00", "B rebate 2025-01": "2000.00", "C rebate": "8.00"
    }  # fmt: skip
    assert "the restatement of" in story.explained("2025-02", "A")


def test_late_interest_follows_the_restated_rebates_for_the_original_days(story):
    story.open().close("2025-01", "4000.00", {"A": "1.00"}, on="2025-03-07")
    assert story.close("2025-02") == {"A late_interest 2025-01": "10.00"}
    story.surplus("2025-01", "12000.00", {"A": "1.00"}, revision=1)
    story.restate("2025-01")
    assert story.close("2025-03") == {
        "A rebate 2025-01": "8000.00",
        "A late_interest 2025-01": "20.00",
    }


def test_a_bill_moves_from_a_participant_that_was_wrongly_its_own_member(story):
    story.open().close("2025-01", "1000.00", {"A": "1.00"})
    story.send(
        "participant.registered", participant="A", role="du", direct_member="DWS", revision=1
    )
    assert outdated(story) == {"2025-01": ("restatement", "direct members")}
    story.restate("2025-01")
    story.close("2025-02")
    billed = {line["billed_to"]: line["amount"] for line in story.statement("2025-02")["lines"]}
    assert billed == {"A": "-1000.00", "DWS": "1000.00"}
    assert "billed to A in place of DWS" in story.explained("2025-02", "DWS")
    story.restate("2025-01")
    assert story.close("2025-03") == {}


def test_what_a_participant_that_never_existed_was_given_is_taken_back(story):
    ghost = story.open().send("participant.registered", participant="X", role="du")
    story.close("2025-01", "1000.00", {"X": "1.00"})
    story.retract(ghost)
    story.surplus("2025-01", "1000.00", {"A": "1.00"}, revision=1)
    story.restate("2025-01")
    assert story.close("2025-02") == {"X rebate 2025-01": "-1000.00", "A rebate 2025-01": "1000.00"}


def test_status_names_the_periods_that_a_setting_or_the_opening_would_change(story):
    story.open(retain=True).close("2025-01", "40000.00")
    story.close("2025-02", "40000.00")
    story.send("tbill.published", effective="2025-03-01", percent="7")
    story.send("settings.changed", from_period="2025-01", retention_percent="5")
    assert outdated(story) == {"2025-02": ("restatement", "pool's target or settings")}
    story.send("pool.opened", period="2025-01", balance="8.00", revision=1)
    assert outdated(story)["2025-01"] == ("adjustment", "opening balance")


def test_a_restatement_needs_a_final_period_and_a_reason(story):
    story.open().close("2025-01")
    assert codes(story.request("2025-02", "restatement", reason="x")) == ["nothing_to_correct"]
    with Ledger(story.path) as ledger:
        with pytest.raises(LedgerError) as error:
            ledger.settle("2025-01", run="restatement")
        assert codes(error) == ["missing_reason"]
        assert ledger.settle("2025-01", run="restatement", reason="a drill")["lines"] == []


def test_a_corrected_date_takes_late_interest_back_and_leaves_the_statement(story):
    story.open().close("2025-01", "4000.00", {"A": "1.00"}, on="2025-03-07")
    issued = story.statement("2025-01")
    assert story.close("2025-02") == {"A late_interest 2025-01": "10.00"}
    assert story.request("2025-01", on="2025-02-27").state == "refused"
    assert story.request("2025-01", on="2025-01-20", revision=1).state == "refused"
    story.text("settle", "2025-01", "--run", "final", "--date", "2025-02-27", "--revision", "1")
    assert story.request("2025-01", on="2025-02-12", revision=1).state == "refused"
    assert story.close("2025-03") == {"A late_interest 2025-01": "-8.00"}
    assert (story.statement("2025-01"), story.status()["periods"][0]["date"]) == (
        issued,
        "2025-02-27",
    )


def test_late_interest_follows_the_corrected_date_of_the_statement_that_returned_the_money(
    story,
):
    order = story.open().send("distribution.deferred", period="2025-01")
    story.close("2025-01", "4000.00", {"A": "1.00"})
    story.retract(order)
    story.send(
        "prior_surplus.declared",
        period="2024-12",
        amount="4000.00",
        due="2025-03-01",
        lrcc={"B": "1.00"},
    )
    lines = story.close("2025-02", on="2025-03-21")
    assert [lines["A late_interest 2025-01"], lines["B late_interest 2024-12"]] == [
        "24.00",
        "20.00",
    ]
    story.request("2025-02", on="2025-03-12", revision=1)
    assert story.close("2025-03") == {
        "A late_interest 2025-01": "-9.00",
        "B late_interest 2024-12": "-9.00",
    }
