"""What holds a run from interval data, and what releases it."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.support import codes, values_of

AT = "2025-03-03T10:00"
HOURS = [
    (datetime(2025, 2, 25, 16, tzinfo=UTC) + timedelta(hours=n)).isoformat()
    for n in range(1, 28 * 24 + 1)
]


@pytest.fixture
def hourly(story):
    """One plant, metered at 1 MWh and priced at 10 in every hour but the last."""
    story.open("2025-03").send("settings.changed", from_period="2025-01", interval_minutes=60)
    story.send("resource.registered", resource="g", participant="GEN", region="LUZON")
    story.send(
        "prices.published",
        rows=[{"resource": "g", "interval_end": end, "price": "10"} for end in HOURS],
    )
    story.send(
        "readings.recorded",
        rows=[{"resource": "g", "interval_end": end, "mwh": "1"} for end in HOURS[:-1]],
    )
    return story


def only_reason(story, code, **request):
    """Request a final run that must be held for this one reason, and return its values."""
    reasons = story.held("2025-03", **request)
    assert codes(reasons) == [code]
    return values_of(reasons, code)


def test_one_missing_reading_holds_the_run_until_it_comes(hourly):
    assert only_reason(hourly, "missing_reading") == {
        "names": ["g"],
        "intervals": 1,
        "first_interval": "2025-03-26T00:00:00+08:00",
    }
    hourly.rows("readings.recorded", "2025-03-26T00:00", g={"mwh": "2"})
    assert hourly.lines("2025-03") == {"GEN energy": "6730.00"}


def test_a_resource_out_of_service_leaves_no_gap(hourly):
    hourly.send(
        "resource.registered",
        resource="g",
        participant="GEN",
        region="LUZON",
        until=HOURS[-2],
        revision=1,
    )
    assert hourly.final("2025-03") == {"GEN energy": "6710.00"}


def test_a_schedule_is_a_gap_and_is_taken_once_gaps_are_allowed(hourly):
    hourly.rows("schedules.published", "2025-03-26T00:00", g={"mwh": "3"})
    hourly.rows("schedules.published", AT, g={"mwh": "99"})
    assert only_reason(hourly, "only_schedule")["intervals"] == 1
    assert hourly.final("2025-03", allow_gaps=True) == {"GEN energy": "6740.00"}
    assert "the schedule was taken" in hourly.statement("2025-03")["notes"][0]


def test_an_adjustment_inherits_allow_gaps(hourly):
    hourly.final("2025-03", allow_gaps=True)
    hourly.rows("readings.recorded", AT, 1, g={"mwh": "2"})
    assert str(hourly.request("2025-03", "adjustment").result.correction) == "-10.00"


def test_allowing_gaps_does_not_excuse_a_missing_price_though_a_zero_reading_needs_none(hourly):
    hourly.send("resource.registered", resource="a", participant="A", region="LUZON")
    hourly.rows("readings.recorded", AT, a={"mwh": "-1"})
    missing = only_reason(hourly, "missing_price", allow_gaps=True)
    assert (missing["names"], missing["intervals"]) == (["a"], 1)
    hourly.rows("readings.recorded", AT, 1, a={"mwh": "0"})
    assert hourly.lines("2025-03") == {"GEN energy": "6710.00"}


def test_an_unregistered_resource_holds_the_run_until_it_is_registered(hourly):
    hourly.trade(AT, x="-1")
    unregistered = only_reason(hourly, "unregistered_resource", allow_gaps=True)
    assert (unregistered["names"], unregistered["intervals"]) == (["x"], 1)
    hourly.send("resource.registered", resource="x", participant="B", region="LUZON")
    assert hourly.lines("2025-03")["B energy"] == "-2000.00"


def test_equal_revisions_that_disagree_hold_the_run_until_one_is_retracted(hourly):
    hourly.rows("readings.recorded", AT, g={"mwh": "1.0"})
    wrong = hourly.rows("readings.recorded", AT, g={"mwh": "7"})
    assert only_reason(hourly, "conflicting_rows", allow_gaps=True)["ids"][1] == wrong
    hourly.retract(wrong)
    assert hourly.lines("2025-03") == {"GEN energy": "6710.00"}


def test_a_five_minute_row_in_an_hourly_market_holds_the_run(hourly):
    wrong = hourly.rows("readings.recorded", "2025-03-03T10:05", g={"mwh": "1"})
    assert only_reason(hourly, "rows_off_the_hour", allow_gaps=True)["names"] == ["g"]
    hourly.retract(wrong)
    assert hourly.lines("2025-03") == {"GEN energy": "6710.00"}
