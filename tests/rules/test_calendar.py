from datetime import date

import pytest

from ledger.rules.calendar import (
    Interval,
    a_year_after,
    period_of,
    trading_dates,
    working_days_after,
)


@pytest.mark.parametrize(
    ("end", "trading_date", "period"),
    [
        ("2026-05-26T00:00:00+08:00", "2026-05-25", "2026-05"),
        ("2026-05-26T00:05:00+08:00", "2026-05-26", "2026-06"),
        ("2026-06-25T16:00:00Z", "2026-06-25", "2026-06"),
        ("2026-06-25T16:05:00Z", "2026-06-26", "2026-07"),
        ("2026-12-26T00:05:00+08:00", "2026-12-26", "2027-01"),
    ],
)
def test_an_interval_trades_on_the_manila_date_on_which_it_starts(end, trading_date, period):
    day = Interval.parse(end).trading_date
    assert (str(day), period_of(day)) == (trading_date, period)


def test_an_interval_is_written_in_manila_time():
    assert str(Interval.parse("2025-03-03T02:05:00Z")) == "2025-03-03T10:05:00+08:00"


@pytest.mark.parametrize(
    ("end", "code"),
    [
        ("2025-03-03T10:05:00", "missing_offset"),
        ("2025-03-03T10:06:00+08:00", "time_off_grid"),
        ("2025-03-03T10:05:01+08:00", "time_off_grid"),
        ("1999-03-03T10:05:00+08:00", "year_out_of_range"),
        ("3 March", "invalid_time"),
    ],
)
def test_a_time_that_names_no_interval_is_refused_with_its_cause(end, code):
    with pytest.raises(ValueError) as raised:
        Interval.parse(end)
    assert raised.value.code == code


@pytest.mark.parametrize(
    ("period", "days"), [("2025-01", 31), ("2025-03", 28), ("2024-03", 29), ("2025-05", 30)]
)
def test_a_period_runs_from_the_26th_to_the_25th(period, days):
    dates = trading_dates(period)
    assert (dates[0].day, str(dates[-1]), len(dates)) == (26, f"{period}-25", days)


@pytest.mark.parametrize(
    ("event", "days", "last"), [(2, 1, 3), (3, 1, 6), (4, 1, 6), (6, 1, 8), (6, 4, 13)]
)
def test_working_days_start_the_day_after_and_skip_weekends_and_holidays(event, days, last):
    # 3 January 2025 is a Friday. The 7th is made a holiday.
    assert working_days_after(date(2025, 1, event), days, lambda day: day.day == 7) == date(
        2025, 1, last
    )


def test_a_year_after_a_leap_day_is_the_28th_of_february():
    assert a_year_after(date(2024, 2, 29)) == a_year_after(date(2024, 2, 28)) == date(2025, 2, 28)
