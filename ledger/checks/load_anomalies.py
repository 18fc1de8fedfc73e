"""The tests that compare one load's daily withdrawal with its own history.

They know nothing of the ledger: each takes a series of daily kWh and returns anomalies. The limits
were tuned on real metering, and docs/reference/checks.md gives the rates that they reach.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from statistics import median_low
from typing import Literal

from ledger.checks.figures.loads import RECENT_DAYS
from ledger.checks.formatting import consecutive_runs
from ledger.checks.load_series import MIN_LASTING_DAYS, SHUTDOWN_FACTOR, LoadSeries
from ledger.rules.calendar import DAYS_PER_WEEK

# A load is outside its range only if it passes the range's end by a quarter.
_RANGE_MARGIN = Fraction(5, 4)
# No load is five times its usual size, or a fiftieth of it, for even one day. Such a day must also
# be a factor of two beyond the load's range, since some loads swing that widely.
_SPIKE_RISE = Fraction(5)
_SPIKE_FALL = Fraction(50)
_SPIKE_RANGE_MARGIN = Fraction(2)
# A step must be a tenth larger than the largest one in the load's history.
_STEP_MARGIN = Fraction(11, 10)
# A collapse lasts six days, which is longer than any holiday.
_COLLAPSE_DAYS = 6
# A load that has stopped this many times, and only ever at weekends, closes at weekends.
_MIN_WEEKEND_CLOSURES = 3

AnomalyCode = Literal["load_collapsed", "load_stepped", "load_outside_range", "load_spiked"]
# These tests compare a load with the week before. The others compare it with its whole range.
_SUDDEN_CHANGES: tuple[AnomalyCode, ...] = ("load_collapsed", "load_stepped")


@dataclass(frozen=True)
class Anomaly:
    """Days on which a load fails a test, and the daily kWh that would be expected on them."""

    code: AnomalyCode
    days: list[int]
    expected_kwh: int


@dataclass(frozen=True)
class Stoppage:
    """Days on which a load reads zero, and the daily kWh that would be expected on them."""

    days: list[int]
    expected_kwh: int


def find_anomalies(
    series: LoadSeries, factor: Fraction, is_confirmed: Callable[[Anomaly], bool]
) -> list[Anomaly]:
    """Apply every test of size to a load, and return anomalies that share no day.

    A change smaller than `factor` never counts. `is_confirmed` says whether there is other evidence
    for an excursion that is too short to count by itself.
    """
    candidates = [
        *find_collapses(series, factor),
        *find_steps(series, factor),
        *find_spikes(series, factor),
        *find_excursions(series, factor, is_confirmed),
    ]
    candidates.sort(key=lambda anomaly: (anomaly.days[0], -len(anomaly.days)))
    anomalies: list[Anomaly] = []
    for anomaly in candidates:
        # One that begins during another is the same event, and one that begins just after is its
        # end. The exception is a load that goes straight on to the other side of its range.
        if not anomalies or anomaly.days[0] > anomalies[-1].days[-1] + 1:
            anomalies.append(_measure_without(series, anomaly, anomalies))
        elif _crosses_range(series, anomalies[-1], anomaly):
            later_days = [day for day in anomaly.days if day > anomalies[-1].days[-1]]
            anomalies.append(replace(anomaly, days=later_days))
    return anomalies


def _measure_without(series: LoadSeries, anomaly: Anomaly, earlier: list[Anomaly]) -> Anomaly:
    """Return an anomaly whose expected level takes nothing from the days of earlier anomalies."""
    if anomaly.code not in _SUDDEN_CHANGES:
        return anomaly
    wrong_days = {day for other in earlier for day in other.days}
    return replace(anomaly, expected_kwh=series.mean_before(anomaly.days[0], wrong_days))


def _crosses_range(series: LoadSeries, first: Anomaly, second: Anomaly) -> bool:
    """Return whether a second anomaly outlasts the first, on the other side of the load's range.

    For example, a dead meter is replaced by one with the wrong multiplier.
    """
    if second.code in _SUDDEN_CHANGES or second.days[-1] <= first.days[-1]:
        return False
    return _is_rise(series, first) != _is_rise(series, second)


def _is_rise(series: LoadSeries, anomaly: Anomaly) -> bool:
    """Return whether a load withdraws more than expected on the first day of an anomaly."""
    return (series.kwh[anomaly.days[0]] or 0) > anomaly.expected_kwh


def find_excursions(
    series: LoadSeries, factor: Fraction, is_confirmed: Callable[[Anomaly], bool]
) -> Iterator[Anomaly]:
    """Find where a load stays outside the range of its history for three weekdays.

    It must also be `factor` times its usual day, or as many times less. A shorter excursion counts
    only if `is_confirmed` returns true for it.
    """
    lowest, highest = series.usual_range
    floor = min(lowest / _RANGE_MARGIN, series.usual / factor)
    ceiling = max(highest * _RANGE_MARGIN, series.usual * factor)
    below = series.period_days_where(lambda kwh: kwh < floor)
    above = series.period_days_where(lambda kwh: kwh > ceiling)
    for days, rises in ((below, False), (above, True)):
        for run in consecutive_runs(days):
            excursion = Anomaly("load_outside_range", list(run), series.usual)
            if sum(series.is_weekday[day] for day in run) >= MIN_LASTING_DAYS:
                yield _extend(series, _trace_back(series, excursion, rises), rises)
            elif is_confirmed(excursion):
                yield excursion


def find_spikes(series: LoadSeries, factor: Fraction) -> Iterator[Anomaly]:
    """Find days that are so far from a load's usual day and its range that one is enough."""
    lowest, highest = series.usual_range
    floor = min(lowest / _SPIKE_RANGE_MARGIN, series.usual / max(factor, _SPIKE_FALL))
    ceiling = max(highest * _SPIKE_RANGE_MARGIN, series.usual * max(factor, _SPIKE_RISE))
    days = series.period_days_where(lambda kwh: 0 < kwh < floor or kwh > ceiling)
    for run in consecutive_runs(days):
        yield Anomaly("load_spiked", list(run), series.usual)


def find_steps(series: LoadSeries, factor: Fraction) -> Iterator[Anomaly]:
    """Find where a load changes overnight by more than it ever has, and stays to the period's end.

    A new multiplier does this even to a load whose seasons give it a wide range. A fall counts only
    for a steady load, since the others often close a part of their works.
    """
    yield from _find_steps_one_way(series, factor, rises=True)
    falls = list(_find_steps_one_way(series, factor, rises=False))
    if falls and series.is_steady:
        yield from falls


def _find_steps_one_way(series: LoadSeries, factor: Fraction, rises: bool) -> Iterator[Anomaly]:
    """Find the rises, or the falls, that are larger than any in the history and that last."""
    for day in series.period_days:
        size = _measure_step(series, day, rises, factor)
        if not size or not _is_new_level(series, day, rises, factor):
            continue
        step = _extend(series, Anomaly("load_stepped", [day], series.mean_before(day)), rises)
        if not _lasts(series, step, rises, factor):
            continue
        history_days = range(series.start - DAYS_PER_WEEK + 1)
        past_steps = (_measure_step(series, past, rises, factor) for past in history_days)
        if size > max(filter(None, past_steps), default=Fraction(0)) * _STEP_MARGIN:
            yield step


def _lasts(series: LoadSeries, step: Anomaly, rises: bool, factor: Fraction) -> bool:
    """Return whether a step goes on to the period's end, with a mean `factor` from the expected."""
    stop = step.days[-1] + 1
    days_back_to_normal = len(series.known_between(stop, len(series.kwh)))
    mean = sum(series.known_between(step.days[0], stop)) // len(step.days)
    is_large = _change_factor(step.expected_kwh, mean, rises) >= factor
    return is_large and days_back_to_normal < MIN_LASTING_DAYS


def _measure_step(series: LoadSeries, day: int, rises: bool, factor: Fraction) -> Fraction | None:
    """Return by what factor a load rises, or falls, at the start of a day; None if under `factor`.

    That is the smaller of the change from the day before, and the change from the median of the
    week before to that of the week after. So a step is both sudden and lasting.
    """
    overnight = _change_factor(series.like_day_before(day), series.kwh[day], rises)
    if overnight < factor:
        return None
    weekly = _change_factor(series.week_median(day - DAYS_PER_WEEK), series.week_median(day), rises)
    return min(overnight, weekly) if weekly >= factor else None


def _change_factor(before: int | None, after: int | None, rises: bool) -> Fraction:
    """Return `after / before` for a rise, or `before / after` for a fall.

    The result is zero if either value is unknown or zero, since no factor describes that.
    """
    if not before or not after:
        return Fraction(0)
    return Fraction(after, before) if rises else Fraction(before, after)


def _is_new_level(series: LoadSeries, day: int, rises: bool, factor: Fraction) -> bool:
    """Return whether a step on a day leads somewhere new, and not back to the load's normal level.

    It leads back if it ends within `factor` of the four weeks before the step, or of the four weeks
    before the period. So does a restart: a rise from running low to about the median day.
    """
    after = series.week_median(day) or 0
    normal_levels = [median_low(series.known_between(day - RECENT_DAYS, day))]
    if series.has_history:
        normal_levels.append(series.usual)
    if rises and series.ran_low(day - DAYS_PER_WEEK, day):
        normal_levels.append(series.median_drawn_before(day))
    return all(_change_factor(normal, after, rises) >= factor for normal in normal_levels)


def find_collapses(series: LoadSeries, factor: Fraction) -> Iterator[Anomaly]:
    """Find where a load that is not seasonal falls to under a fifth for six days.

    This finds a decimal point in the wrong place, even if an outage has widened the load's range.
    """
    depth = max(factor, Fraction(SHUTDOWN_FACTOR))
    for day in series.period_days:
        if not _collapses_on(series, day, depth):
            continue
        if not series.is_seasonal and not series.has_been_running_low(day):
            collapse = Anomaly("load_collapsed", [day], series.mean_before(day))
            yield _extend(series, collapse, rises=False)


def _collapses_on(series: LoadSeries, day: int, depth: Fraction) -> bool:
    """Return whether a day is the first of six that are `depth` times below the week before."""
    median_before = series.week_median(day - DAYS_PER_WEEK)
    following = series.known_between(day, day + _COLLAPSE_DAYS)
    if not median_before or len(following) < _COLLAPSE_DAYS:
        return False
    limit = median_before / depth
    day_before = series.like_day_before(day)
    was_already_low = day_before is not None and day_before < limit
    return max(following) < limit and not was_already_low


def _is_away(kwh: int | None, expected_kwh: int, rises: bool) -> bool:
    """Return whether a day is a quarter above the expected level, or for a fall as far below."""
    if kwh is None:
        return False
    return kwh > expected_kwh * _RANGE_MARGIN if rises else kwh < expected_kwh / _RANGE_MARGIN


def _trace_back(series: LoadSeries, anomaly: Anomaly, rises: bool) -> Anomaly:
    """Move an anomaly's start back to the day on which the load left its expected level.

    If that was before the period, only the further change is new. The anomaly then keeps its days,
    and is measured against the week before them.
    """
    first = anomaly.days[0]
    while first > 0 and _is_away(series.kwh[first - 1], anomaly.expected_kwh, rises):
        first -= 1
    if first <= series.start - MIN_LASTING_DAYS:
        return Anomaly(anomaly.code, anomaly.days, series.mean_before(anomaly.days[0]))
    days = range(max(first, series.start), anomaly.days[-1] + 1)
    return Anomaly(anomaly.code, list(days), anomaly.expected_kwh)


def _extend(series: LoadSeries, anomaly: Anomaly, rises: bool) -> Anomaly:
    """Move an anomaly's end on to the last day before the load returns to its expected level.

    A test may fail on only a few of a mistake's days, but all of them are at stake. The load has
    returned once it is near the expected level for three days, which is longer than a weekend.
    """
    last = anomaly.days[-1]
    for day in range(last + 1, len(series.kwh)):
        is_away = _is_away(series.kwh[day], anomaly.expected_kwh, rises)
        if is_away and day <= last + MIN_LASTING_DAYS:
            last = day
    days = [day for day in range(anomaly.days[0], last + 1) if series.kwh[day] is not None]
    return Anomaly(anomaly.code, days, anomaly.expected_kwh)


def find_stoppages(
    series: LoadSeries, zero_days: list[int], min_days: int, anomaly_days: Collection[int] = ()
) -> Iterator[Stoppage]:
    """Yield each unexpected run of at least `min_days` zero days, with its days in the period.

    `zero_days` are the days, of the history and the period, on which every reading is zero. A run
    that was already long enough to report before the period is not reported again.

    `anomaly_days` are the days that are reported for their size. Those days, and earlier stoppages,
    may be mistakes. So they neither explain a stoppage nor count toward its expected energy.
    """
    runs = [run for run in consecutive_runs(zero_days) if len(run) >= min_days]
    stops_on_weekdays = any(series.is_weekday[day] for run in runs for day in run)
    if len(runs) >= _MIN_WEEKEND_CLOSURES and not stops_on_weekdays:
        return
    reported_days = set(anomaly_days)
    for run in runs:
        was_reported_before = run.start + min_days <= series.start
        if was_reported_before or _is_expected_stoppage(series, run, reported_days):
            continue
        days = [day for day in run if day >= series.start]
        yield Stoppage(days, series.mean_before(days[0], reported_days))
        reported_days.update(days)


def _is_expected_stoppage(series: LoadSeries, zero_days: range, reported_days: set[int]) -> bool:
    """Return whether a load's history explains why it reads zero on some days.

    A seasonal load may stop for any time. So may one that was already running low, unless some of
    its earlier days are reported. A load that is not steady may stop for less than a week.
    """
    if series.is_seasonal:
        return True
    follows_a_finding = any(day < zero_days.start for day in reported_days)
    if not follows_a_finding and series.has_been_running_low(zero_days.start):
        return True
    return not series.is_steady and len(zero_days) < DAYS_PER_WEEK
