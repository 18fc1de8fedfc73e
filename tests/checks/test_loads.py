"""What the checks of single loads report, and leave out, in whole months of a made-up market."""

from datetime import date

import numpy as np
import pytest

from tests.checks import mistakes
from tests.checks.month import JUNE, MAY, Grid, Month, all_findings, findings, settle_final

LOAD_CHECKS = ("meter", "load_")


def load_findings(log, period=JUNE):
    """Return the check and the subjects of each finding about single loads."""
    return sorted(
        (finding.check, finding.subjects)
        for finding in all_findings(log, period)
        if finding.check.startswith(LOAD_CHECKS)
    )


def value_of(month, name, days=mistakes.ALL):
    """Return what a load's energy on some days is worth in pesos, at its own prices."""
    price = month.price[..., month.grid.names.index(name)]
    return -(month[name] * price)[days].sum()


@pytest.mark.parametrize(
    ("spoil_from", "check"),
    [
        (lambda days: mistakes.scaled("L3", 2, days), "meter_size"),
        (lambda days: mistakes.scaled("L3", 0.1, days), "meter_size"),
        (lambda days: mistakes.scaled("L3", 0, days), "meter_dead"),
        (lambda days: mistakes.scaled("L3", -1, days), "meter_sign"),
        (lambda days: mistakes.copied("L4", "L3", days), "meter_twice"),
        (lambda days: mistakes.swapped("L3", "L5", days), "meters_swapped"),
    ],
)
def test_a_change_that_began_in_may_is_reported_in_may_and_not_in_june(new_log, spoil_from, check):
    grid = Grid()
    grid.open(new_log, MAY)
    may = Month(grid, MAY)
    spoil_from(slice(22, None))(may)
    may.send(new_log)
    assert check in {finding.check for finding in settle_final(new_log, MAY).findings}
    june = Month(grid, JUNE)
    spoil_from(mistakes.ALL)(june)
    june.send(new_log)
    assert load_findings(new_log) == []


def test_idle_nodes_are_not_reported_before_or_when_they_first_draw(new_log):
    grid = Grid(loads=10)
    grid.open(new_log, MAY)
    may, june = Month(grid, MAY), Month(grid, JUNE)
    for name in ("L3", "L4", "L5"):
        may[name] = 0
    june["L3"] = june["L4"] = 0
    june["L5"][:20] = 0
    may.send(new_log)
    june.send(new_log)
    assert load_findings(new_log, MAY) == load_findings(new_log, JUNE) == []


def test_a_load_with_any_energy_is_not_said_to_read_zero(log, june):
    june["L3"][8:16, 2:] = 0
    june.send(log)
    assert load_findings(log) == [("meter_size", ["L3"])]


def test_a_load_that_reads_zero_is_not_also_reported_for_its_size(log, june):
    june["L3"][7, 6:] = june["L3"][8:18] = june["L3"][18, :18] = 0
    june.send(log)
    assert load_findings(log) == [("meter_dead", ["L3"])]
    finding = findings(log)["meter_dead"]
    assert (finding.first_date, finding.last_date) == (date(2025, 6, 3), date(2025, 6, 12))


@pytest.mark.parametrize("first_days", [9, 4])
def test_a_second_stoppage_is_valued_as_the_first_is(log, june, first_days):
    zero_days = [*range(first_days), *range(first_days + 1, 28)]
    lost = value_of(june, "L3", zero_days)
    june["L3"][zero_days] = 0
    june.send(log)
    assert float(findings(log)["meter_dead"].pesos.exact) == pytest.approx(lost, rel=0.1)


@pytest.mark.parametrize("factor", [0.1, 0.5, 10])
def test_a_wrong_size_neither_hides_a_stoppage_nor_changes_its_value(log, june, factor):
    zero_days = slice(15, 22)
    lost = value_of(june, "L3", zero_days)
    mistakes.scaled("L3", factor)(june)
    june["L3"][zero_days] = 0
    june.send(log)
    assert load_findings(log) == [("meter_dead", ["L3"]), ("meter_size", ["L3"])]
    assert float(findings(log)["meter_dead"].pesos.exact) == pytest.approx(lost, rel=0.1)


@pytest.mark.parametrize(
    ("other", "swaps"), [("L5", [("meters_swapped", ["L3", "L5"])]), ("L4", [])]
)
def test_a_swap_is_suggested_only_within_a_region_and_hides_nothing(log, june, other, swaps):
    mistakes.swapped("L3", other)(june)
    june.send(log)
    assert load_findings(log) == [("meter_size", ["L3"]), ("meter_size", [other]), *swaps]


def test_a_storm_that_halves_the_whole_market_raises_no_alarm_about_its_loads(log, june):
    mistakes.market_scaled(0.55, slice(7, 12))(june)
    june.send(log)
    assert all_findings(log) == []


@pytest.mark.parametrize(
    ("factor", "days", "check"),
    [
        (2, mistakes.ALL, "meter_size"),
        (10, mistakes.FROM_MID_MONTH, "meter_size"),
        (0.1, slice(8, 15), "meter_size"),
        (0, mistakes.ALL, "meter_dead"),
    ],
)
def test_the_amount_at_stake_is_about_what_would_be_misbilled(log, june, factor, days, check):
    misbilled = abs(factor - 1) * value_of(june, "L3", days)
    mistakes.scaled("L3", factor, days)(june)
    june.send(log)
    assert float(findings(log)[check].pesos.exact) == pytest.approx(misbilled, rel=0.15)


@pytest.mark.parametrize("hours_reported", [0, 2])
def test_a_load_that_is_missing_all_month_is_valued_by_its_history(log, june, hours_reported):
    june.reported[..., 2] = False
    june.reported[0, :hours_reported, 2] = True
    june.send(log)
    finding = findings(log, allow_gaps=True)["gaps"]
    assert finding.subjects == ["L3"]
    assert float(finding.pesos.exact) == pytest.approx(value_of(june, "L3"), rel=0.15)


def test_every_one_of_many_findings_of_a_check_is_listed(new_log):
    month = Month(Grid(loads=40, flows=False), JUNE)
    month.grid.open(new_log, JUNE)
    dead = [month.grid.loads[index] for index in np.argsort(month.grid.size)[:15]]
    for name in dead:
        month[name][mistakes.SOME_DAYS] = 0
    month.send(new_log)
    found = [finding for finding in all_findings(new_log) if finding.check == "meter_dead"]
    assert sorted(finding.subjects for finding in found) == sorted([name] for name in dead)
    assert len({finding.id for finding in found}) == 15
    amounts = [finding.pesos for finding in found]
    assert amounts == sorted(amounts, reverse=True)


def test_a_problem_keeps_its_id_and_its_occurrences_in_one_period_add_up(new_log):
    grid = Grid()
    grid.open(new_log, MAY)
    may, june = Month(grid, MAY), Month(grid, JUNE)
    unbilled = value_of(june, "L3", slice(1, 4)) + value_of(june, "L3", slice(21, 25))
    may["L3"][mistakes.SOME_DAYS] = june["L3"][1:4] = june["L3"][21:25] = 0
    may.send(new_log)
    (in_may,) = (item for item in settle_final(new_log, MAY).findings if "meter" in item.check)
    june.send(new_log)
    (in_june,) = (item for item in all_findings(new_log) if "meter" in item.check)
    assert in_june.id == in_may.id
    assert (in_june.first_date, in_june.last_date) == (date(2025, 5, 27), date(2025, 6, 19))
    assert float(in_june.pesos.exact) == pytest.approx(unbilled, rel=0.15)
