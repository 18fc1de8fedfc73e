"""Each everyday mistake is found in a whole month, and no clean month raises an alarm."""

from datetime import date

import numpy as np
import pytest

from ledger.checks.coverage import measure_coverage
from ledger.checks.figures import previous
from ledger.checks.records import reviews_of
from ledger.checks.report import check
from ledger.messages.facts import (
    MessageRetracted,
    ParticipantRegistered,
    ResourceRegistered,
    SettingsChanged,
)
from ledger.messages.rows import CONTRACTS, READINGS
from ledger.rules.calendar import Interval
from ledger.rules.money import Quantity
from ledger.sample.market import rows_from_tables
from ledger.service.runs import build_request, settle
from ledger.service.store import Store
from ledger.settlement.facts.facts import Facts
from ledger.store.log import Log
from tests.checks import mistakes
from tests.checks.month import JUNE, MAY, Grid, Month, findings, issue_date, send, send_rows
from tests.support import codes


def assert_found(log, month, mistake):
    mistake.spoil(month)
    month.send(log)
    found = check(log, JUNE, issue_date(JUNE)).findings
    of_check = [finding for finding in found if finding.check == mistake.check]
    finding = {finding.diagnostic.code: finding for finding in of_check}[mistake.code]
    assert set(mistake.subjects) <= set(finding.subjects)
    if mistake.dates:
        assert (str(finding.first_date), str(finding.last_date)) == mistake.dates
    assert finding.first_date and finding.remedy
    assert finding.pesos or not month["L3"].any()  # a meter that never read has no known size
    assert finding.messages


@pytest.mark.parametrize("mistake", mistakes.WITH_NO_PAST.values(), ids=mistakes.WITH_NO_PAST)
def test_a_mistake_is_found_in_a_markets_first_month(new_log, june, mistake):
    june.grid.open(new_log, JUNE)
    assert_found(new_log, june, mistake)


@pytest.mark.parametrize(
    "mistake", mistakes.AGAINST_THE_LAST_PERIOD.values(), ids=mistakes.AGAINST_THE_LAST_PERIOD
)
def test_a_mistake_is_found_against_the_last_period(log, june, mistake):
    assert_found(log, june, mistake)


@pytest.mark.parametrize("conditions", mistakes.CLEAN.values(), ids=mistakes.CLEAN)
def test_a_clean_month_has_no_finding(log, conditions):
    Month(Grid(), JUNE, **conditions).send(log)
    assert check(log, JUNE, issue_date(JUNE)).is_clean


def test_a_factory_that_rests_at_weekends_and_ignores_a_cool_month_raises_no_alarm(new_log):
    grid = Grid(loads=6, plants=1, flows=False)
    grid.open(new_log, MAY)
    smallest = grid.loads[np.argmin(grid.size)]
    for period, weather in ((MAY, 1.0), (JUNE, 0.82)):
        month = Month(grid, period, weather)
        month.contracts = {}
        factory = np.array([[-8.0 if day.weekday() < 5 else -0.5] for day in month.dates])
        month["BIG"] += month[smallest] - factory
        month[smallest] = factory
        month.send(new_log)
        if period == MAY:
            settle(Store.from_log(new_log), build_request(MAY, "final", date=issue_date(MAY)))
    assert findings(new_log) == {}


def test_longer_rows_are_found_in_a_five_minute_market(new_log):
    month = Month(Grid(loads=4, plants=1, minutes=5, flows=False), JUNE)
    month.grid.open(new_log, JUNE)
    for spoil in (
        mistakes.readings_every(60, "L3"),
        mistakes.readings_every(15, "L4"),
        mistakes.contract_every(60),
    ):
        spoil(month)
    month.priced[2, :, 0] = np.arange(288) % 6 == 5
    month.send(new_log)
    report = check(new_log, JUNE, issue_date(JUNE))
    found = sorted(
        (f.check, f.subjects, f.diagnostic.values["minutes"])
        for f in report.findings
        if "length" in f.check
    )
    assert found == [
        ("contract_length", ["BIG", "L1"], 60),
        ("price_length", ["L1"], 30),
        ("reading_length", ["L3"], 60),
        ("reading_length", ["L4"], 15),
    ]
    # The longer rows have all the energy, so nothing is at stake in the gaps between them.
    assert [f.pesos for f in report.findings if f.check == "gaps"] == [None]
    assert [(gap.resource, gap.intervals) for gap in report.gaps] == [
        ("L3", 31 * 24 * 11),
        ("L4", 31 * 24 * 8),
    ]


def test_small_meters_are_found_where_the_balance_hides_them(new_log):
    month = Month(Grid(seed=2, loads=80, plants=10, noise=0.08, flows=False), JUNE, outage=True)
    a, b, c, d = (month.grid.loads[n] for n in np.argsort(month.grid.size)[:4])
    month.grid.open(new_log, JUNE)
    for spoil in (
        mistakes.scaled(a, -1),
        mistakes.scaled(b, 0, slice(3, 6)),
        mistakes.copied(c, d),
    ):
        spoil(month)
    month.send(new_log)
    named = {name: set(finding.subjects) for name, finding in findings(new_log).items()}
    assert named == {"load_injects": {a}, "meter_dead": {b}, "meter_twice": {c, d}}


def test_one_of_a_resources_meters_is_named_unless_its_load_moved_to_another(new_log):
    month = Month(Grid(loads=4, plants=1, meters=3), JUNE)
    month.grid.open(new_log, JUNE)
    month.meter_share[5:9, :, 2, 0] = 0
    month.meter_share[12:20, :, 3] = [0, 0.5, 0.5]
    month.send(new_log)
    found = [
        each for each in check(new_log, JUNE, issue_date(JUNE)).findings if "meter" in each.check
    ]
    assert [(each.check, each.subjects) for each in found] == [("meter_dead", ["L3/0", "L3"])]
    assert (found[0].first_date, found[0].last_date) == (date(2025, 5, 31), date(2025, 6, 3))


def test_a_load_registered_twice_is_found(log, june):
    june.send(log)
    send(
        log,
        ParticipantRegistered(participant="X", role="du"),
        ResourceRegistered(resource="L3B", participant="X", region="LUZON"),
    )
    send_rows(log, june.rows(READINGS, ["L3B"], mwh=june["L3"]))
    assert findings(log)["meter_twice"].subjects == ["L3", "L3B"]


def test_the_pesos_at_stake_are_about_what_the_mistake_would_bill(log, june):
    unbilled = -(june["L3"] * june.price[..., 2])[mistakes.SOME_DAYS].sum()
    june["L3"][mistakes.SOME_DAYS] = 0
    june.send(log)
    found = findings(log)
    assert [float(found[name].pesos.exact) for name in ("balance", "meter_dead")] == pytest.approx(
        [unbilled] * 2, rel=0.15
    )


@pytest.mark.parametrize("year", [2015, 2024, 2026, 2052])
def test_rows_in_another_year_are_found_until_they_are_retracted(log, june, year):
    june.send(log)
    at = np.array([Interval.at(date(year, 6, 13), 11)])
    (sent,) = send_rows(log, rows_from_tables(CONTRACTS, ["P2\tL4"], at, mwh=np.array([10**6])))
    finding = findings(log)["year"]
    assert (finding.subjects, finding.first_date) == (["L4", "P2"], date(year, 6, 13))
    send(log, MessageRetracted(source=sent.source, id=sent.id, on_topic="metering"))
    assert findings(log) == {}


def test_a_limit_is_a_dated_setting(log, june):
    june["L3"] *= 1.1
    june.send(log)
    send(log, SettingsChanged(from_period="2025-07", least_loss_percent=Quantity.parse("2")))
    assert findings(log) == {}
    send(log, SettingsChanged(from_period=JUNE, least_loss_percent=Quantity.parse("2")))
    assert "balance" in findings(log)


def test_the_last_period_is_read_again_only_if_its_run_recorded_no_profile(log, june, monkeypatch):
    mistakes.swapped("L3", "L4")(june)
    june.send(log)
    with monkeypatch.context() as patched:
        patched.delattr(previous, "_read_figures")
        recorded = check(log, JUNE, issue_date(JUNE))
    monkeypatch.setattr(previous, "reviews_of", lambda *_: [])
    assert check(log, JUNE, issue_date(JUNE)) == recorded
    assert {change.name for change in recorded.summary.changes} >= {"L3", "L4"}


def test_a_held_period_still_shows_its_totals_gaps_and_findings(new_log, june):
    june.grid.open(new_log, MAY)
    june.reported[2, 22:, 0] = june.reported[3, :5, 0] = False
    mistakes.prices_scaled(0.001)(june)
    june.send(new_log)
    report = check(new_log, JUNE, issue_date(JUNE))
    assert codes(report.diagnostics)[0] == "previous_period_not_final" and report.digest is None
    assert [
        (g.resource, str(g.first_interval), str(g.last_interval), g.intervals) for g in report.gaps
    ] == [("L1", "2025-05-28T23:00:00+08:00", "2025-05-29T05:00:00+08:00", 7)]
    assert {"gaps", "price_size"} <= {finding.check for finding in report.findings}
    withdrawn = -np.minimum(june.mwh * june.reported, 0).sum()
    assert float(report.summary.totals.withdrawal_mwh.exact) == pytest.approx(withdrawn)
    first = next(
        each for each in measure_coverage(Facts(new_log), JUNE).resources if each.name == "L1"
    )
    assert (first.reported[1:4], first.expected[1:4]) == ([288, 264, 228], [288] * 3)


def test_a_run_reports_what_check_finds(log, june):
    mistakes.scaled("L3", 1000)(june)
    june.send(log)
    result = settle(Store.from_log(log), build_request(JUNE, date=issue_date(JUNE)))
    assert result.findings == check(log, JUNE, issue_date(JUNE)).findings != []


def test_the_demo_has_only_the_findings_that_it_means_to_show(demo):
    with Log.open(str(demo)) as log:
        reviews = [review for month in range(1, 7) for review in reviews_of(log, f"2026-0{month}")]
        *estimated, held = (review for review in reviews if review.findings)
        assert sorted(
            (review.run, finding.period, finding.check)
            for review in estimated
            for finding in review.findings
        ) == [("final", "2026-05", "estimated"), ("preliminary", "2026-05", "estimated")]
        assert held.held and "LOAD-01" in held.findings[0].subjects and len(reviews) == 15
        assert check(log, "2026-05").is_clean


@pytest.mark.parametrize(("noise", "found"), [(0.05, True), (0, False)])
def test_equal_loads_that_balance_are_a_copy_unless_all_follow_one_profile(new_log, noise, found):
    month = Month(Grid(noise=noise, flows=False), JUNE)
    month.grid.open(new_log, JUNE)
    month["L3"] = month["L4"] = (month["L3"] + month["L4"]) / 2
    month.send(new_log)
    assert list(findings(new_log)) == ["meter_twice"] * found
