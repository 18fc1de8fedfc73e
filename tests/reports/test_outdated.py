"""`status` names a final period whose data has changed, and a final run that is overdue."""

import json

import pytest

from ledger.messages.inbound import parse
from ledger.messages.origin import Origin, Record
from ledger.runner import process_requests
from ledger.settlement.facts.intake import ingest
from ledger.store.log import Log
from tests.settlement.scenario import Scenario
from tests.support import message

AT, LAST_OF_JANUARY, FIRST_OF_FEBRUARY = "2025-01-10T10:00", "2025-01-26T00:00", "2025-01-26T00:05"


@pytest.fixture
def story(db):
    with Log.open(db, create=True) as log:
        yield Scenario(log, db).open().plant()


def changed(story):
    return [(item["period"], *item["changes"]) for item in story.status()["outdated"]]


def january(what):
    return [("2025-01", what)]


def test_a_late_row_is_shown_until_it_is_retracted_or_adjusted(story):
    story.trade(AT, g="10", a="-10")
    story.final("2025-01", allow_gaps=True)
    story.trade(FIRST_OF_FEBRUARY, g="10", a="-10")
    assert changed(story) == []
    late = story.rows("readings.recorded", LAST_OF_JANUARY, a={"mwh": "0"})
    assert changed(story) == january("interval rows")
    story.retract(late)
    assert changed(story) == []
    story.rows("prices.published", AT, 1, a={"price": "2100"})
    assert changed(story) == january("interval rows")
    story.adjust("2025-01")
    assert changed(story) == []


def test_a_retraction_shows_for_the_period_of_its_rows_alone(story):
    story.trade(FIRST_OF_FEBRUARY, g="10", a="-10")
    readings = story.trade(AT, g="10", a="-10")
    story.trade("2025-02-10T10:00", g="10", a="-10")
    for period in ("2025-01", "2025-02"):
        story.final(period, allow_gaps=True)
    retraction = story.retract(readings)
    assert changed(story) == january("interval rows")
    story.adjust("2025-01")
    assert changed(story) == []
    story.retract(retraction)
    assert changed(story) == january("interval rows")


@pytest.mark.parametrize(
    ("at", "expected"), [(AT, january("interval rows")), (FIRST_OF_FEBRUARY, [])]
)
def test_a_row_stored_before_the_run_but_published_after_its_request_is_late(story, at, expected):
    def record(topic, offset, kind, **data):
        return Record(
            json.dumps(message(kind, **data)).encode(), Origin(f"wesm.{topic}/0", offset, topic)
        )

    def reading(offset, at):
        rows = [{"resource": "a", "interval_end": f"{at}:00+08:00", "mwh": "0"}]
        return record("metering", offset, "readings.recorded", rows=rows, revision=offset)

    asked = record(
        "runs",
        0,
        "settlement.requested",
        period="2025-01",
        run="final",
        date="2025-02-12",
        allow_gaps=True,
    )
    batch = parse([reading(0, AT), reading(1, at), asked])
    batch[2].cut = {"wesm.metering/0": 1}
    with story.log.transaction():
        assert ingest(story.log, batch).refusals == []
        story.log.track("kafka:wesm.metering/0", 2)
    assert [outcome.state for outcome in process_requests(story.log)] == ["done"]
    assert changed(story) == expected


def test_only_the_source_that_settled_a_period_can_change_it(story):
    story.close("2025-01", "1000.00")
    story.trade(AT, g="10", a="-10")
    assert "`surplus_source`" in changed(story)[0][1]
    story.send("settings.changed", from_period="2025-01", surplus_source="upstream")
    assert changed(story) == []
    story.surplus("2025-01", "1004.00", revision=1)
    assert changed(story) == january("upstream surplus")


def test_an_intervention_declared_afterwards_shows_for_the_periods_that_it_touches(story):
    for period, at in (("2025-01", AT), ("2025-02", FIRST_OF_FEBRUARY)):
        story.trade(at, g="10", a="-10")
        story.final(period, allow_gaps=True)
    first, last = (f"{at}:00+08:00" for at in (AT, LAST_OF_JANUARY))
    story.send("intervention.declared", first_interval=first, last_interval=last, regions=["LUZON"])
    assert changed(story) == january("interventions")


def test_the_next_final_run_is_overdue_from_the_day_after_its_rebates_were_due(story):
    story.close("2025-01")
    assert story.status(on="2025-03-25")["notices"] == []
    (notice,) = story.status(on="2025-03-26")["diagnostics"]
    assert notice["code"] == "final_run_overdue"
    assert notice["values"] == {"period": "2025-02", "due": "2025-03-25"}


def test_a_past_week_shows_only_if_it_changes_an_administered_price(story):
    for period, at in (("2025-01", AT), ("2025-02", "2025-02-07T10:00")):
        story.trade(at, g="10", a="-10")
        if period == "2025-02":
            instant = f"{at}:00+08:00"
            story.send(
                "intervention.declared",
                first_interval=instant,
                last_interval=instant,
                regions=["LUZON"],
            )
        story.final(period, allow_gaps=True)
    story.rows("prices.published", AT, 1, a={"price": "2100"})
    assert changed(story) == january("interval rows")
    story.rows("prices.published", AT, 1, g={"price": "2100"})
    assert changed(story)[1:] == [("2025-02", "administered prices")]


def test_a_registration_shows_for_the_periods_that_it_changes(story):
    story.trade(AT, g="10", a="-10")
    story.final("2025-01", allow_gaps=True)
    sale = {"resource": "a", "participant": "B", "region": "LUZON"}
    story.send("resource.registered", **sale, **{"from": "2025-02-01T00:00:00+08:00"})
    story.send("participant.registered", participant="NEW", role="du")
    assert changed(story) == []
    story.send("resource.registered", **sale, revision=1)
    assert changed(story) == january("registrations")
