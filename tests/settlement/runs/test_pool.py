"""The retention pool, rebates and interest, and the settings that govern them."""

import pytest

from tests.settlement.scenario import months
from tests.support import codes


def test_with_no_past_surplus_nothing_is_retained(story):
    story.open(retain=True)
    assert story.close("2025-01", "1000.00") == {"A rebate": "750.00", "B rebate": "250.00"}
    assert story.pool("2025-01", "target", "closing") == ["0.00", "0.00"]


def test_the_target_is_a_tenth_of_the_mean_of_the_known_periods_among_the_last_twelve(story):
    story.open(
        retain=True,
        past_surplus={"2023-12": "900000.00", "2024-01": "3000.00", "2024-12": "1000.10"},
    )
    story.close("2025-01", "7000.00")
    story.close("2025-02", "7000.00")
    assert story.pool("2025-01", "target", "distributed") == [
        "200.01",
        "6799.99",
    ]  # 200.005 rounds up
    assert story.pool("2025-02", "target") == [
        "400.01"
    ]  # 2024-01 has dropped out, and 2025-01 is in


def test_a_negative_mean_gives_a_target_of_zero(story):
    story.open(retain=True, past_surplus={"2024-12": "-5000.00"})
    story.close("2025-01", "100.00")
    assert story.pool("2025-01", "target", "distributed") == ["0.00", "100.00"]


def test_interest_runs_for_the_days_of_the_period_and_is_not_taken_from_the_pool(story):
    story.open("2025-03", "4000.00", retain=True, past_surplus={"2025-02": "40000.00"})
    assert story.close("2025-03") == {
        "A interest": "21.00",
        "B interest": "7.00",
    }  # 26 February to 25 March
    assert story.pool("2025-03", "interest", "closing") == ["28.00", "4000.00"]


@pytest.mark.parametrize(
    ("effective", "interest"), [("2025-01-25", "62.00"), ("2025-01-26", "31.00")]
)
def test_the_rate_is_the_latest_one_effective_by_the_25th(story, effective, interest):
    story.open(balance="4000.00").send("tbill.published", effective=effective, percent="15")
    story.close("2025-01")
    assert story.pool("2025-01", "interest") == [interest]


@pytest.mark.parametrize("balance", ["0.00", "-0.01"])
def test_no_rate_is_needed_unless_the_opening_is_positive(story, balance):
    story.open(balance=balance, tbill=None).close("2025-01")
    assert story.pool("2025-01", "interest", "closing") == ["0.00", balance]


def test_a_deficit_is_carried_until_later_surpluses_refill_it(story):
    story.open()
    assert story.close("2025-01", "-500.00") == story.close("2025-02", "300.00") == {}
    assert story.pool("2025-02", "opening", "closing") == ["-500.00", "-200.00"]
    assert story.close("2025-03", "600.00") == {"A rebate": "300.00", "B rebate": "100.00"}


def test_with_deficit_set_to_charge_what_the_pool_cannot_cover_is_a_negative_rebate(story):
    story.open(balance="4000.00").send("settings.changed", from_period="2025-01", deficit="charge")
    assert story.close("2025-01", "-4100.01") == {
        "A rebate": "-75.01",
        "B rebate": "-25.00",
        "A interest": "23.25",
        "B interest": "7.75",
    }
    assert story.pool("2025-01", "distributed", "closing") == ["-100.01", "0.00"]


@pytest.mark.parametrize("deficit", ["carry", "charge"])
@pytest.mark.parametrize(("surplus", "closing"), [("100.00", "4131.00"), ("-5000.00", "-969.00")])
def test_with_no_lrcc_the_pool_keeps_the_surplus_and_the_interest(story, deficit, surplus, closing):
    story.open(balance="4000.00").send("settings.changed", from_period="2025-01", deficit=deficit)
    assert story.close("2025-01", surplus, {"A": "0.00"}) == {}
    assert story.pool("2025-01", "distributed", "interest", "closing") == ["0.00", "31.00", closing]


def test_a_setting_holds_from_its_period_on_and_leaves_the_others_as_they_were(story):
    story.open(balance="4000.00", retain=True, past_surplus={"2024-12": "40000.00"})
    story.send("settings.changed", from_period="2025-03", retention_percent="5", day_count=365)
    story.send("settings.changed", from_period="2025-02", spread_percent="12")
    for period in months("2025-01", "2025-03"):
        story.close(period, "40000.00")
    assert [
        story.pool(period, "target", "interest") for period in months("2025-01", "2025-03")
    ] == [
        ["4000.00", "31.00"],
        ["4000.00", "62.00"],
        ["2000.00", "55.23"],  # 4,000 × 18 % × 28 / 365
    ]


def test_two_messages_may_change_different_settings_from_one_period(story):
    story.open(balance="4000.00").send(
        "settings.changed", from_period="2025-01", spread_percent="12"
    )
    story.send("settings.changed", from_period="2025-01", day_count=180)
    story.close("2025-01")
    assert story.pool("2025-01", "interest") == ["124.00"]


def test_a_line_is_billed_to_the_direct_member_of_the_statements_period(story):
    story.open()
    story.send(
        "participant.registered",
        participant="E",
        role="du",
        direct_member="A",
        from_period="2025-03",
    )
    story.send(
        "participant.registered",
        participant="E",
        role="du",
        direct_member="DWS",
        from_period="2025-02",
    )
    story.send("participant.registered", participant="E", role="du", from_period="2025-04")
    for period in months("2025-01", "2025-04"):
        story.close(period, "1.00", {"E": "1.00"})
    billed = [
        story.line(period, "E", "rebate")["billed_to"] for period in months("2025-01", "2025-04")
    ]
    assert billed == ["E", "DWS", "A", "E"]


def test_the_pool_and_an_account_can_be_looked_up(story):
    story.open(balance="4000.00").close("2025-01", "400.00")
    story.close("2025-02", "-10.00")
    assert [(p["period"], p["surplus"], p["closing"]) for p in story.view("pool")] == [
        ("2025-01", "400.00", "0.00"),
        ("2025-02", "-10.00", "-10.00"),
    ]
    printed = story.text("account", "A")
    assert "3,300.00" in printed and "23.25" in printed


AT = "2025-01-10T10:00"
BOTH = {"upstream": {"A rebate": "750.00", "B rebate": "250.00"}}
BOTH["intervals"] = {"GEN energy": "20000.00", "A energy": "-20000.00"}


@pytest.mark.parametrize("source", BOTH)
def test_a_period_with_both_sources_is_held_until_the_setting_picks_one(story, source):
    story.open().plant().trade(AT, g="10", a="-10")
    story.surplus("2025-01", "1000.00")
    assert codes(story.held("2025-01", allow_gaps=True)) == ["ambiguous_surplus_source"]
    story.send("settings.changed", from_period="2025-01", surplus_source=source)
    assert story.lines("2025-01") == BOTH[source]


def test_an_upstream_surplus_with_no_readings_is_taken_whatever_the_setting(story):
    story.open().send("settings.changed", from_period="2024-12", surplus_source="intervals")
    story.surplus("2025-01", "1000.00")
    assert story.final("2025-01", allow_gaps=True) == BOTH["upstream"]


def test_readings_never_stand_in_for_an_upstream_surplus_that_the_setting_asks_for(story):
    story.open().plant().send("settings.changed", from_period="2025-01", surplus_source="upstream")
    story.trade(AT, g="10", a="-10")
    assert codes(story.held("2025-01", allow_gaps=True)) == ["missing_upstream_surplus"]
    story.surplus("2025-01", "1000.00")
    assert story.lines("2025-01") == BOTH["upstream"]


@pytest.mark.parametrize("source", ["auto", "upstream", "intervals"])
def test_a_period_with_neither_source_is_a_gap(story, source):
    story.open().send("settings.changed", from_period="2025-01", surplus_source=source)
    assert codes(story.held("2025-01")) == ["empty_period"]
    assert story.final("2025-01", allow_gaps=True) == {}
    assert len(story.statement("2025-01")["notes"]) == 1


def test_an_adjustment_keeps_to_the_source_that_the_final_run_used(story):
    story.open().plant().close("2025-01", "1000.00")
    story.trade(AT, g="10", a="-10")
    story.send("settings.changed", from_period="2025-01", surplus_source="intervals")
    story.adjust("2025-01")
    assert story.close("2025-02") == {}
