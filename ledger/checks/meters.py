"""Checks that each meter's readings have the right sign, vary, and are counted once."""

from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from ledger.checks.context import CheckContext
from ledger.checks.figures.loads import RATIO_ONE, RECENT_DAYS, Loads
from ledger.checks.figures.tables import exact_sum, flagged_days_by_column, on_any_day, true_indexes
from ledger.checks.findings import REVISE_ROWS, DraftFinding, SourceRows
from ledger.checks.formatting import (
    consecutive_runs,
    format_daily_energy,
    format_dates,
    format_millionths,
)
from ledger.diagnostics import Diagnostic
from ledger.rules.arrays import Ints
from ledger.rules.calendar import DAYS_PER_WEEK

_CHECK_THE_SIGN = (
    "a withdrawal must be negative, and a meter's `delivered` says which way that channel goes;"
    f" {REVISE_ROWS}"
)
# A day shows which way a resource goes only if one in three of its readings is not zero.
_INTERVALS_PER_ACTIVE_ONE = 3
# A sign is reversed once and perhaps put right, so at most two days mix both directions.
_MAX_MIXED_DAYS = 2
# Storage changes direction more often than this in a period. A mistake does not.
_MAX_REVERSED_RUNS = 2
# Reversed readings keep their size to within this factor. A plant that is out draws far less.
_SAME_SIZE_FACTOR = 3
# Injection goes on day and night if nine in ten readings are not zero, which rules out solar.
_CONTINUOUS_SHARE = Fraction(9, 10)
# A copy makes a pair of equal loads. A larger group is one load that is split evenly.
_PAIR = 2
# A market with more groups of equal loads than this splits loads evenly as a rule.
_MAX_UNEXPLAINED_GROUPS = 2
# Two loads follow one profile if their daily shapes differ only by rounding, in thousandths.
_PROFILE_ROUNDING = 2


def check_signs_are_unchanged(context: CheckContext, loads: Loads) -> Iterator[DraftFinding]:
    """Verify that no resource that normally goes one way goes the other way at the same size.

    A reversed sign pays a load for its energy, or bills a plant, so twice its value is at stake.
    """
    energy = loads.energy
    running = energy.comparable & (_INTERVALS_PER_ACTIVE_ONE * energy.active >= energy.reported)
    only_withdraws = running & (energy.injection == 0)
    only_injects = running & (energy.withdrawal == 0)
    mixed_days = (running & ~only_withdraws & ~only_injects).sum(axis=0)
    only_withdrew = (loads.recent_withdrawal > 0) & (loads.recent_injection == 0)
    only_injected = (loads.recent_injection > 0) & (loads.recent_withdrawal == 0)
    has_withdrawn = only_withdrew | on_any_day(only_withdraws)
    has_injected = only_injected | on_any_day(only_injects)
    for column in true_indexes(has_withdrawn & has_injected & (mixed_days <= _MAX_MIXED_DAYS)):
        withdrawing_days = true_indexes(only_withdraws[:, column])
        injecting_days = true_indexes(only_injects[:, column])
        if only_withdrew[column] or only_injected[column]:
            should_withdraw = bool(only_withdrew[column])
        else:
            should_withdraw = _is_probably_load(loads, column, withdrawing_days, injecting_days)
        if should_withdraw:
            days = _select_reversed_injections(loads, column, withdrawing_days, injecting_days)
        else:
            days = _select_reversed_withdrawals(loads, column, withdrawing_days, injecting_days)
        if 0 < len(consecutive_runs(days)) <= _MAX_REVERSED_RUNS:
            yield _describe_reversal(loads, column, days, should_withdraw)


def _is_probably_load(
    loads: Loads, column: int, withdrawing_days: list[int], injecting_days: list[int]
) -> bool:
    """Judge by the owner's role, or else by the direction of most days, whether this is a load."""
    if loads.is_owned_by_buyer[column] or loads.is_owned_by_generator[column]:
        return bool(loads.is_owned_by_buyer[column])
    return len(withdrawing_days) >= len(injecting_days)


def _select_reversed_injections(
    loads: Loads, column: int, withdrawing_days: list[int], injecting_days: list[int]
) -> list[int]:
    """Return the days on which a load injects about as much as it usually withdraws.

    If it belongs to a buyer and has not injected lately, any amount counts.
    """
    if loads.recent_withdrawal[column] and not loads.recent_injection[column]:
        if loads.is_owned_by_buyer[column]:
            return injecting_days
        usual = int(loads.recent_withdrawal[column])
    else:
        usual = loads.mean_withdrawal(column, withdrawing_days)
    injection, _ = loads.energy.daily_kwh[:, :, column]
    return _select_days_of_size(injection, injecting_days, usual)


def _select_reversed_withdrawals(
    loads: Loads, column: int, withdrawing_days: list[int], injecting_days: list[int]
) -> list[int]:
    """Return the days on which a plant withdraws about as much as it usually injects."""
    injection, withdrawal = loads.energy.daily_kwh[:, :, column]
    if loads.recent_injection[column] and not loads.recent_withdrawal[column]:
        usual = int(loads.recent_injection[column])
    else:
        usual = int(injection[injecting_days].max())
    return _select_days_of_size(withdrawal, withdrawing_days, usual)


def _select_days_of_size(daily_kwh: Ints, days: list[int], usual_kwh: int) -> list[int]:
    """Return those of the days whose energy is within a factor of three of the usual."""
    lowest = Fraction(usual_kwh, _SAME_SIZE_FACTOR)
    highest = usual_kwh * _SAME_SIZE_FACTOR
    return [day for day in days if lowest <= int(daily_kwh[day]) <= highest]


def _describe_reversal(
    loads: Loads, column: int, days: list[int], should_withdraw: bool
) -> DraftFinding:
    if should_withdraw:
        energy = loads.energy.injection[:, column]
        wrong_way, usual_way = "injects", "withdraws"
    else:
        energy = loads.energy.withdrawal[:, column]
        wrong_way, usual_way = "withdraws", "injects"
    diagnostic = Diagnostic(
        "sign_reversed",
        f"{loads.label(column)} {wrong_way} {format_dates(loads.figures.dates_of(days))}",
        f"It {wrong_way} {format_millionths(exact_sum(energy[days]))} MWh on those days, and"
        f" otherwise only {usual_way}.",
        _CHECK_THE_SIGN,
    )
    return _draft(loads, [column], days, diagnostic, mwh_at_stake=2 * energy)


def check_new_loads_withdraw(context: CheckContext, loads: Loads) -> Iterator[DraftFinding]:
    """Verify that a buyer's new resource does not inject day and night.

    A new resource has no history that would show its sign to be reversed. It is excused if it
    sells by contract, or if the market balances only with the sign as it is.
    """
    energy = loads.energy
    sells = on_any_day(loads.figures.sold)
    buys = on_any_day(loads.figures.bought)
    only_injects = on_any_day(energy.injection) & ~on_any_day(energy.withdrawal)
    for column in true_indexes(only_injects & ~loads.has_past & ~loads.is_owned_by_generator):
        resource = energy.resource[column]
        is_buyer = (loads.is_owned_by_buyer[column] or buys[resource]) and not sells[resource]
        active_intervals = exact_sum(energy.active[:, column])
        if not is_buyer or active_intervals < _CONTINUOUS_SHARE * exact_sum(
            energy.reported[:, column]
        ):
            continue
        injection = energy.injection[:, column]
        injected = exact_sum(injection)
        balances_if_reversed = context.has_plausible_losses(-injected, injected)
        if context.has_plausible_losses() and not balances_if_reversed:
            continue
        days = true_indexes(injection)
        diagnostic = Diagnostic(
            "new_load_injects",
            f"{loads.label(column)} injects {format_dates(loads.figures.dates_of(days))}",
            f"It injects {format_millionths(injected)} MWh and never withdraws, though its owner is"
            " a buyer.",
            _CHECK_THE_SIGN,
        )
        yield _draft(loads, [column], days, diagnostic, mwh_at_stake=2 * injection)


def check_meters_are_not_stuck(context: CheckContext, loads: Loads) -> Iterator[DraftFinding]:
    """Verify that a load that varies on at least seven days does not repeat one figure for days.

    A meter or its link that has failed may keep sending its last reading.
    """
    energy = loads.energy
    drawing = loads.daily.drawing[loads.daily.start :]
    usually_varies = (drawing & ~energy.constant).sum(axis=0) >= DAYS_PER_WEEK
    stuck = drawing & energy.constant & usually_varies & loads.is_load
    for column, stuck_days in flagged_days_by_column(stuck):
        days = [
            day
            for run in consecutive_runs(stuck_days)
            if len(run) > context.limits.dead_days and not _was_stuck_before(loads, column, run)
            for day in run
        ]
        if not days:
            continue
        diagnostic = Diagnostic(
            "reading_stuck",
            f"{loads.label(column)} has one unchanging reading"
            f" {format_dates(loads.figures.dates_of(days))}",
            f"It comes to {format_daily_energy(loads.mean_withdrawal(column, days))}. On other days"
            " its readings vary.",
            f"if the meter was stuck, {REVISE_ROWS}",
        )
        yield _draft(loads, [column], days, diagnostic, energy.withdrawal[:, column])


def _was_stuck_before(loads: Loads, column: int, stuck_days: range) -> bool:
    """Return whether stuck days open the period, with the same daily total as the day before it."""
    daily = loads.daily
    if stuck_days.start > 0 or daily.start == 0:
        return False
    withdrawal = daily.withdrawal[:, column]
    return bool(withdrawal[daily.start - 1] == withdrawal[daily.start])


def check_meters_are_counted_once(context: CheckContext, loads: Loads) -> Iterator[DraftFinding]:
    """Verify that no two loads have the same varying reading in every interval of a day.

    Two real loads do not, so one of them is a copy. But a market may split one load evenly among
    nodes. So loads that were equal before are not reported, and new ones only if they are rare.
    """
    groups = _group_equal_loads(loads)
    for group, days in groups.items():
        columns = list(group)
        mwh = exact_sum(loads.energy.withdrawal[days, columns[0]])
        if loads.recent_withdrawal[columns].any():
            is_suspect = not _were_equal_before(loads, columns)
        else:
            is_rare_pair = len(columns) == _PAIR and len(groups) <= _MAX_UNEXPLAINED_GROUPS
            is_suspect = is_rare_pair and not _may_be_parallel(context, loads, columns, mwh)
        if not is_suspect:
            continue
        diagnostic = Diagnostic(
            "readings_identical",
            f"{' and '.join(map(loads.label, columns))} have identical readings"
            f" {format_dates(loads.figures.dates_of(days))}",
            f"They agree in every interval, and come to {format_millionths(mwh)} MWh each.",
            f"if one meter is counted twice, retract the copy, or {REVISE_ROWS}",
        )
        yield _draft(loads, columns, days, diagnostic, loads.energy.withdrawal[:, columns[0]])


def _group_equal_loads(loads: Loads) -> dict[tuple[int, ...], list[int]]:
    """Return each group of columns that have identical, varying readings, with those days.

    A load that is idle for most of a day is left out, since its few readings may agree by chance.
    """
    energy = loads.energy
    is_mostly_active = 2 * energy.active >= energy.reported
    drawing = loads.daily.drawing[loads.daily.start :]
    compared = drawing & is_mostly_active & ~energy.constant & loads.is_load
    days_by_group = defaultdict(list)
    for day, (fingerprints, is_compared) in enumerate(
        zip(energy.fingerprint, compared, strict=True)
    ):
        distinct, counts = np.unique(fingerprints[is_compared], return_counts=True)
        for shared in distinct[counts > 1]:
            group = tuple(true_indexes(is_compared & (fingerprints == shared)))
            days_by_group[group].append(day)
    return days_by_group


def _were_equal_before(loads: Loads, columns: list[int]) -> bool:
    """Return whether some loads had the same daily withdrawal on any of their recent days."""
    daily = loads.daily
    history = daily.withdrawal[: daily.start, columns]
    equal_days = (history == history[:, :1]).all(axis=1) & (history[:, 0] > 0)
    return bool(equal_days[-RECENT_DAYS:].any())


def _may_be_parallel(context: CheckContext, loads: Loads, columns: list[int], mwh: int) -> bool:
    """Return whether two equal loads of `mwh` each may both be real.

    One owner's parallel feeders may be equal, and so may loads in a market where all follow one
    profile. Either way, the market must balance with both loads and not with only one.
    """
    owners = {loads.figures.owners[loads.energy.resource[column]] for column in columns}
    if len(owners) > 1 and not _others_follow_same_profile(loads, columns):
        return False
    balances_without_one = context.has_plausible_losses(added_withdrawal=-mwh)
    return context.has_plausible_losses() and not balances_without_one


def _others_follow_same_profile(loads: Loads, columns: list[int]) -> bool:
    """Return whether another load moves from day to day just as these do, or there is no other."""
    start = loads.daily.start
    drawing = loads.daily.drawing[start:] & loads.is_load
    others = [column for column in true_indexes(on_any_day(drawing)) if column not in columns]
    if not others:
        return True
    shape = loads.adjusted[start:] * RATIO_ONE // np.maximum(loads.usual, 1)
    difference = np.where(drawing, np.abs(shape - shape[:, columns[:1]]), 0)
    return bool(difference.max(axis=0)[others].min() <= _PROFILE_ROUNDING)


def _draft(
    loads: Loads, columns: list[int], days: list[int], diagnostic: Diagnostic, mwh_at_stake: Ints
) -> DraftFinding:
    """Draft a finding about some columns. `mwh_at_stake` has an item for each day of the period."""
    pesos = loads.value(columns[0], {day: int(mwh_at_stake[day]) for day in days})
    sources = SourceRows(loads.energy.kind, [loads.names[column] for column in columns])
    dates = loads.figures.dates_of(days)
    return DraftFinding(diagnostic, loads.subjects(*columns), dates, pesos, sources)
