"""The daily totals that loads are compared with: how they are kept, and that they stay current."""

from datetime import date

import numpy as np
import pytest

from ledger.checks.figures.history import EnergyHistory
from ledger.checks.load_history import read_load_histories
from ledger.checks.records import reviews_of
from ledger.messages.facts import MessageRetracted, MeterRegistered
from ledger.messages.rows import READINGS
from ledger.rules.money import Quantity
from ledger.settlement.facts.facts import Facts
from tests.checks.month import JUNE, MAY, Grid, Month, findings, send, send_rows, settle_final

JULY = "2025-07"


@pytest.fixture
def periods_read(monkeypatch):
    """List the periods whose totals were calculated from their intervals, instead of a record."""
    periods = []
    read_intervals = EnergyHistory._read_intervals

    def read_and_note(history, period):
        totals = read_intervals(history, period)
        if totals:
            periods.append(period)
        return totals

    monkeypatch.setattr(EnergyHistory, "_read_intervals", read_and_note)
    return periods


def withdrawn(days):
    return [None if day.withdrawal_mwh is None else float(day.withdrawal_mwh.exact) for day in days]


def test_a_settled_period_is_not_read_again(log, june, periods_read):
    june["L3"] *= 2
    june.send(log)
    assert findings(log)["meter_size"].subjects == ["L3"]
    assert periods_read == []


def test_totals_that_no_run_recorded_are_read_once_and_then_recorded(
    new_log, monkeypatch, periods_read
):
    grid = Grid()
    grid.open(new_log, MAY)
    Month(grid, MAY).send(new_log)
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(EnergyHistory, "take_unrecorded", lambda history: [])
        settle_final(new_log, MAY)
    june = Month(grid, JUNE)
    june["L3"] *= 2
    june.send(new_log)
    assert "meter_size" in {finding.check for finding in settle_final(new_log, JUNE).findings}
    (review,) = reviews_of(new_log, JUNE)
    assert [totals.period for totals in review.profile.daily_energy] == [MAY, JUNE]
    Month(grid, JULY).send(new_log)
    settle_final(new_log, JULY)
    assert periods_read == [MAY]


def test_the_history_follows_a_correction_and_its_retraction_without_an_adjustment(log, june):
    june["L3"] *= 2
    june.send(log)
    corrected_may = Month(june.grid, MAY)
    doubled = corrected_may.rows(READINGS, ["L3"], mwh=2 * corrected_may["L3"])
    (correction,) = send_rows(log, doubled, revision=1)
    assert "meter_size" not in findings(log)
    send(log, MessageRetracted(source=correction.source, id=correction.id, on_topic="metering"))
    assert findings(log)["meter_size"].subjects == ["L3"]


def test_the_history_follows_a_corrected_multiplier(new_log):
    grid = Grid(loads=4, plants=1, meters=1)
    grid.open(new_log, MAY)
    may = Month(grid, MAY).send(new_log)
    settle_final(new_log, MAY)
    Month(grid, JUNE).send(new_log)
    multiplier = Quantity.parse("10")
    send(new_log, MeterRegistered(meter="L3/0", resource="L3", multiplier=multiplier, revision=1))
    assert "meter_size" not in findings(new_log)
    histories = read_load_histories(Facts(new_log), JUNE, ["L3/0", "L3"])
    for name in ("L3/0", "L3"):
        expected = -10 * may["L3"].sum(axis=1)
        assert withdrawn(histories[name].history) == pytest.approx(expected, abs=0.002)


def test_a_chart_gets_a_loads_days_and_its_history(log, june):
    june.reported[3, 4:, 2] = False
    june.send(log)
    histories = read_load_histories(Facts(log), JUNE, ["L3", "DU-L3"])
    assert list(histories) == ["L3"]
    history, days = histories["L3"].history, histories["L3"].days
    assert (history[0].date, days[0].date) == (date(2025, 4, 26), date(2025, 5, 26))
    in_may = -Month(june.grid, MAY)["L3"].sum(axis=1)
    assert withdrawn(history) == pytest.approx(in_may, abs=0.002)
    assert withdrawn(days)[3] is None
    in_june = -june["L3"].sum(axis=1)
    assert withdrawn(days)[4:] == pytest.approx(in_june[4:], abs=0.002)
    assert not np.any([day.injection_mwh for day in history])


@pytest.mark.parametrize(("period", "first_date"), [("2024-06", "2024-05-26"), ("2024-05", None)])
def test_the_history_reaches_back_twelve_periods_settled_or_not(new_log, june, period, first_date):
    june.grid.open(new_log, JUNE)
    send_rows(new_log, Month(june.grid, period).readings())
    history = read_load_histories(Facts(new_log), JUNE, ["L3"])["L3"].history
    assert (str(history[0].date) if history else None) == first_date
