"""The findings about estimated meters and about backups, and the map of meters."""

from datetime import date

import pytest

from ledger import Ledger
from ledger.checks.coverage import measure_coverage
from ledger.rules.calendar import trading_dates
from ledger.settlement.facts.facts import Facts
from tests.settlement.trading.metering import data, register, schedule, serve
from tests.web.visiting import client_of

DAY = trading_dates("2025-03").index(date(2025, 3, 3))


@pytest.fixture
def market(story):
    """A's resource has the meter M and its backup B, and estimation is on."""
    serve(story.open("2025-03"), "a", "A")
    register(story, "M")
    register(story, "B", backup_for="M")
    story.send("settings.changed", from_period="2025-01", estimation="auto")
    return story


def findings(story, check):
    """Return the amount at stake in each of a check's findings, by its first subject."""
    with Ledger(story.path) as ledger:
        found = ledger.check("2025-03")["findings"]
    return {item["subjects"][0]: item["pesos"] for item in found if item["check"] == check}


def test_each_estimated_meter_is_one_finding_with_the_value_of_its_estimates(market):
    register(market, "N")
    register(market, "HEALTHY")
    data(market, "HEALTHY", 100)
    data(market, "B", 300, time="10:15", minutes=15)
    data(market, "M", 1200, weeks_back=1)
    data(market, "N", 60, weeks_back=1)
    serve(market, "b", "B")
    schedule(market, "b", "2")
    assert findings(market, "estimated") == {"M": "1200.00", "N": "60.00", "b": "24000.00"}
    data(market, "M", 1000)
    assert findings(market, "estimated").keys() == {"N", "b"}


@pytest.mark.parametrize(
    ("backup_kwh", "limit", "expected"),
    [(980, None, {}), (979, None, {"M": "21.00"}), (979, "3", {}), (-1000, "3", {"M": "2000.00"})],
)
def test_a_main_meter_that_differs_from_its_backup_beyond_the_limit_is_a_finding(
    market, backup_kwh, limit, expected
):
    market.send("settings.changed", from_period="2025-03", backup_difference_percent=limit)
    data(market, "M", 1000)
    data(market, "B", backup_kwh)
    assert findings(market, "meter_backup") == expected


def test_a_backup_is_compared_after_its_multiplier_and_only_where_both_have_actual_data(market):
    register(market, "B", backup_for="M", multiplier="10", revision=1)
    data(market, "M", 100, time="10:15", minutes=15)
    data(market, "M", 500, time="10:30", minutes=15)
    data(market, "M", 600, minutes=30)
    data(market, "B", 60, time="10:30", minutes=30)
    data(market, "B", 999, minutes=30, estimated=True)
    assert findings(market, "meter_backup") == {}


@pytest.fixture
def mixed(market):
    """M has a quarter of an hour each of actual data, its sender's estimate, backup and nothing."""
    data(market, "M", 100, time="10:15", minutes=15)
    data(market, "M", 200, time="10:30", minutes=15, estimated=True)
    data(market, "B", 400, time="10:45", minutes=15)
    return market


def test_the_map_counts_estimates_by_source_for_a_meter_and_for_its_resource(mixed):
    coverage = measure_coverage(Facts(mixed.log), "2025-03")
    (resource,) = coverage.resources
    (meter,) = (row for row in coverage.meters if row.name == "M")
    assert (resource.reported[DAY], resource.expected[DAY]) == (6, 12)
    for row in (resource, meter):
        assert row.unfilled[DAY] == row.expected[DAY] - 9
        assert {source: days[DAY] for source, days in row.estimated.items()} == {
            "sender_estimate": 3,
            "backup": 3,
        }
        assert {source: str(mwh) for source, mwh in row.estimated_mwh.items()} == {
            "sender_estimate": "0.200000",
            "backup": "0.400000",
        }


@pytest.mark.parametrize(("estimated", "expected"), [(False, "all"), (True, "estimated")])
def test_a_day_that_the_sender_estimated_is_not_shown_as_complete(story, estimated, expected):
    serve(story.open("2025-03"), "a", "A")
    register(story, "M")
    data(story, "M", 1200, estimated=estimated)
    with client_of(story.path) as client:
        page = client.get("/periods/2025-03/metering?q=a").text
    row_of_resource = page.split('<th scope="row">a<')[1].split("</tr>")[0]
    assert row_of_resource.split('<td class="')[DAY + 1].startswith(f'{expected}"')
