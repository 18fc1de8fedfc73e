"""Each test of a load's size, on series of daily kWh with a year of history."""

import random
from fractions import Fraction

import pytest

from ledger.checks.load_anomalies import find_anomalies, find_stoppages
from ledger.checks.load_series import LoadSeries

YEAR = 364
MONTH = 30


def series(history, period):
    """Day 0 is a Monday, and so is the period's first day after a history of whole weeks."""
    kwh = [*history, *period]
    recent = sorted(value for value in history[-28:] if value) or [0]
    is_weekday = [day % 7 < 5 for day in range(len(kwh))]
    return LoadSeries(kwh, is_weekday, len(history), recent[(len(recent) - 1) // 2], True)


def anomalies(history, period, factor="1.5"):
    """Return each anomaly's code, with its first and last day in the period."""
    found = find_anomalies(series(history, period), Fraction(factor), lambda anomaly: False)
    return [
        (item.code, item.days[0] - len(history), item.days[-1] - len(history)) for item in found
    ]


def stoppages(history, period):
    zero_days = [day for day, kwh in enumerate([*history, *period]) if kwh == 0]
    found = find_stoppages(series(history, period), zero_days, 2)
    return [(item.days[0] - len(history), item.days[-1] - len(history)) for item in found]


def month(level, changed=None, days=range(0)):
    return [changed if day in days else level for day in range(MONTH)]


STEADY = [1000] * YEAR
# It falls smoothly from 3,000 to 1,000 kWh a day, so twice its present size is within its range.
SEASONAL = [3000 - 2000 * day // (YEAR - 1) for day in range(YEAR)]
AFTER_AN_OUTAGE = [1000] * 100 + [0] * 3 + [1000] * (YEAR - 103)
SHUT_FOR_A_SEASON = [1000] * 100 + [0] * 90 + [1000] * (YEAR - 190)
SHUT_FOR_A_MONTH = [1000] * 100 + [0] * 30 + [1000] * (YEAR - 130)


@pytest.mark.parametrize(
    ("history", "period", "expected"),
    [
        (STEADY, month(1000, 1600, range(7, 10)), [("load_outside_range", 7, 9)]),
        (STEADY, month(1000, 600, range(7, 10)), [("load_outside_range", 7, 9)]),
        (STEADY, month(1000, 1400, range(7, 20)), []),
        # Friday to Monday is a long weekend.
        (STEADY, month(1000, 300, range(4, 8)), []),
        (STEADY, month(1000, 6000, range(9, 10)), [("load_spiked", 9, 9)]),
        (STEADY, month(1000, 1, range(9, 10)), [("load_spiked", 9, 9)]),
        (SEASONAL, month(2000), [("load_stepped", 0, 29)]),
        (SEASONAL, month(1000, 2000, range(14, 30)), [("load_stepped", 14, 29)]),
        (SEASONAL, month(1000, 2000, range(7, 14)), []),
        (SEASONAL, [1000 + 35 * day for day in range(MONTH)], []),
        (AFTER_AN_OUTAGE, month(1000, 100, range(7, 14)), [("load_collapsed", 7, 13)]),
        (AFTER_AN_OUTAGE, month(1000, 100, range(7, 11)), []),
        (SHUT_FOR_A_SEASON, month(1000, 100, range(7, 14)), []),
    ],
)
def test_a_change_is_judged_by_the_loads_own_history(history, period, expected):
    assert anomalies(history, period) == expected


def test_a_step_no_larger_than_an_earlier_one_is_not_reported():
    history = [1000] * 100 + [2000] * 100 + [1000] * (YEAR - 200)
    assert anomalies(history, month(2000)) == []
    assert anomalies(history, month(2400)) == [("load_stepped", 0, 29)]


@pytest.mark.parametrize("level", [100, 500, 2000, 10_000])
def test_a_change_is_reported_once_in_the_period_in_which_it_has_lasted_three_days(level):
    assert anomalies(STEADY[:-3] + [level] * 3, month(level)) == []
    assert [days for _, *days in anomalies(STEADY[:-2] + [level] * 2, month(level))] == [[0, 29]]


@pytest.mark.parametrize(("first", "second"), [(0, 10_000), (500, 10_000), (2000, 100)])
def test_a_change_straight_to_the_other_side_of_the_range_is_a_second_anomaly(first, second):
    period = [1000] * 7 + [first] * 3 + [second] * 20
    assert [days for _, *days in anomalies(STEADY, period)] == [[7, 9], [10, 29]]


def test_an_earlier_anomaly_does_not_lower_the_level_expected_in_a_later_one():
    period = [100] * 7 + [1000] * 4 + [100] * 19
    found = find_anomalies(series(STEADY, period), Fraction(3, 2), lambda anomaly: False)
    assert [(len(item.days), item.expected_kwh) for item in found] == [(7, 1000), (19, 1000)]


def test_the_factor_is_the_smallest_change_that_counts():
    assert anomalies(STEADY, month(2500), factor="3") == []
    assert anomalies(STEADY, month(3500), factor="3") == [("load_stepped", 0, 29)]


def test_days_without_readings_are_not_anomalies():
    assert anomalies([None] * 300 + STEADY[300:], month(1000, None, range(5, 25))) == []


@pytest.mark.parametrize(
    ("history", "period", "expected"),
    [
        (STEADY, month(1000, 0, range(7, 8)), []),
        (STEADY, month(1000, 0, range(7, 9)), [(7, 8)]),
        (AFTER_AN_OUTAGE, month(1000, 0, range(7, 9)), [(7, 8)]),
        (SHUT_FOR_A_MONTH, month(1000, 0, range(7, 13)), []),
        (SHUT_FOR_A_MONTH, month(1000, 0, range(7, 14)), [(7, 13)]),
        (SHUT_FOR_A_SEASON, month(0), []),
        ([*STEADY[:-2], 0, 0], month(0), []),
        ([*STEADY[:-1], 0], month(0), [(0, 29)]),
        ([1000] * 5 * 7, [0 if day % 7 >= 5 else 1000 for day in range(MONTH)], []),
    ],
)
def test_zero_days_are_reported_unless_the_history_explains_them(history, period, expected):
    assert stoppages(history, period) == expected


@pytest.mark.parametrize("seed", range(20))
def test_noise_raises_no_alarm_and_any_scaling_of_a_whole_month_does(seed):
    chance = random.Random(seed)
    size = 10 ** chance.randint(3, 7)
    weekend_percent = chance.choice([5, 70, 100])
    days = [
        size * chance.randint(90, 110) * (100 if day % 7 < 5 else weekend_percent) // 10_000
        for day in range(YEAR + MONTH)
    ]
    history, period = days[:YEAR], days[YEAR:]
    assert anomalies(history, period) == []
    for percent in (10, 50, 200, 1000):
        found = anomalies(history, [kwh * percent // 100 for kwh in period])
        assert [first for _, first, _ in found][:1] == [0], percent
