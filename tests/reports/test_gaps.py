"""The list of missing ranges, as the command prints it."""

import pytest

from ledger import Ledger
from tests.raising import raising


def at(day, time):
    return f"2025-03-{day:02}T{time}:00+08:00"


def send_hour(story, meter, end, minutes=60):
    row = {"meter": meter, "interval_end": end, "minutes": minutes, "delivered_kwh": "10"}
    story.send("meter_data.recorded", rows=[row])


@pytest.fixture
def night(story):
    """Resources a (meters M, N and the backup B) and b (no meter) serve from 23:00 to 02:00."""
    period = {"region": "LUZON", "from": at(3, "23:00"), "until": at(4, "02:00")}
    story.open("2025-03")
    story.send("resource.registered", resource="a", participant="A", **period)
    story.send("resource.registered", resource="b", participant="B", **period)
    for meter, more in {"M": {}, "N": {}, "B": {"backup_for": "M"}}.items():
        story.send("meter.registered", meter=meter, resource="a", **more)
    for time in ("00:00", "01:00", "02:00"):
        send_hour(story, "N", at(4, time))
    send_hour(story, "M", at(4, "01:15"), minutes=15)
    send_hour(story, "B", at(4, "02:00"))
    return story


def ranges(story, *fields, flags=()):
    return [tuple(row[name] for name in fields) for row in story.view("gaps", "2025-03", *flags)]


def test_each_meter_gets_one_row_for_each_unbroken_range_even_across_midnight(night):
    assert ranges(night, "participant", "meter", "missing_from", "missing_until", "intervals") == [
        ("A", "M", at(3, "23:00"), at(4, "01:00"), 24),
        ("A", "M", at(4, "01:15"), at(4, "02:00"), 9),
        ("B", None, at(3, "23:00"), at(4, "02:00"), 36),
    ]
    header, first, *_ = night.text("gaps", "2025-03", "--format", "csv").splitlines()
    assert dict(zip(header.split(","), first.split(","), strict=True))["missing_from"] == at(
        3, "23:00"
    )


def test_an_hourly_market_counts_the_hours_that_a_range_touches(night):
    night.send("settings.changed", from_period="2025-03", interval_minutes=60)
    assert ranges(night, "missing_from", "first_interval", "last_interval", "intervals")[:2] == [
        (at(3, "23:00"), at(4, "00:00"), at(4, "01:00"), 2),
        (at(4, "01:15"), at(4, "02:00"), at(4, "02:00"), 1),
    ]


def test_an_estimated_range_is_still_listed_with_its_methods(night):
    night.send("settings.changed", from_period="2025-03", estimation="auto")
    night.rows("schedules.published", "2025-03-04T00:05", b={"mwh": "-1"})
    assert ranges(night, "meter", "estimated_by", "fully_estimated") == [
        ("M", [], False),
        ("M", ["backup"], True),
        (None, ["schedule"], False),
    ]


def test_a_sale_divides_a_range_between_its_owners(night):
    sale = {"from": at(4, "00:30"), "until": at(4, "02:00")}
    night.send("resource.registered", resource="b", participant="C", region="LUZON", **sale)
    assert ranges(night, "participant", "missing_until")[2:] == [
        ("B", sale["from"]),
        ("C", sale["until"]),
    ]


def test_a_resources_own_reading_covers_its_meters(night):
    row = {"resource": "a", "interval_end": at(4, "02:00"), "minutes": 60, "mwh": "-1"}
    night.send("readings.recorded", rows=[row])
    assert ranges(night, "meter", "intervals") == [("M", 24), (None, 36)]


def test_later_dates_can_be_left_out(night):
    assert (
        ranges(night, "missing_until", flags=["--through", "2025-03-03"]) == [(at(4, "00:00"),)] * 2
    )


def test_a_date_before_the_period_is_refused_instead_of_showing_no_gaps(night, sqlite):
    with Ledger(sqlite, read_only=True) as ledger, raising("day_outside_period", day="2025-02-25"):
        ledger.gaps("2025-03", through="2025-02-25")


def test_a_period_with_only_an_upstream_surplus_has_no_gaps(story):
    story.open("2025-03").plant().surplus("2025-03")
    assert story.view("gaps", "2025-03") == []
