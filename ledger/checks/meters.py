"""Checks of single meters: the sign, the size, and that each is alive, there once, and in its own place."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ledger.checks.case import REVISE, Case, Doubt, Rows
from ledger.checks.figures import ever, loss_percent, total
from ledger.checks.loads import BUYERS, LASTING, PAR, Loads, flagged
from ledger.checks.wording import megawatts, millionths, on_dates, runs_of, times
from ledger.rules.money import Money

_SIGN = f"a withdrawal is negative, and a meter's `delivered` says which way that channel goes; {REVISE}"
_GROSS_RISE, _GROSS_FALL = 5, 50  # no load does this, even for a day


def _doubt(
    loads: Loads, columns: list[int], rows: list[int], text: str, remedy: str, pesos: Money
) -> Doubt:
    """The text has a place, `{}`, for the dates."""
    dates, names = (
        [loads.figures.dates[row] for row in rows],
        [loads.names[column] for column in columns],
    )
    before, _, after = text.partition("{}")
    resources = [
        loads.figures.registry.resources[loads.readings.resource[column]] for column in columns
    ]
    return Doubt(
        f"{' and '.join(map(loads.label, columns))} {before}{on_dates(dates)}{after}",
        remedy,
        list(dict.fromkeys(names + resources)),
        dates,
        pesos,
        Rows(loads.readings.kind, names),
    )


def signs_stay(case: Case, loads: Loads) -> Iterator[Doubt]:
    """A reading that changes its sign and keeps its size has been turned round."""
    readings = loads.readings
    running = readings.whole & (3 * readings.active >= readings.reported)
    draws, feeds = running & (readings.injection == 0), running & (readings.withdrawal == 0)
    drew = (loads.withdrew_before > 0) & (loads.injected_before == 0)
    fed = (loads.injected_before > 0) & (loads.withdrew_before == 0)
    one_way = (running & ~draws & ~feeds).sum(
        axis=0
    ) <= 2  # but for the days on which it was turned
    for column in np.flatnonzero(
        one_way & (drew | draws.any(axis=0)) & (fed | feeds.any(axis=0))
    ).tolist():
        out, into = (np.flatnonzero(side[:, column]).tolist() for side in (draws, feeds))
        role = loads.roles[column]
        is_load = role in BUYERS or (role != "generator" and len(out) >= len(into))
        if drew[column] or (is_load and not fed[column]):
            usual = int(loads.withdrew_before[column]) if drew[column] else loads.mean(column, out)
            rows, level, energy, words = (
                into,
                loads.injecting,
                readings.injection,
                ("injects", "withdraws"),
            )
        else:
            usual = (
                int(loads.injected_before[column])
                if fed[column]
                else int(loads.injecting[into, column].max())
            )
            rows, level, energy, words = (
                out,
                loads.level,
                readings.withdrawal,
                ("withdraws", "injects"),
            )
        if not (drew[column] and role in BUYERS):
            rows = [row for row in rows if usual <= 3 * int(level[row, column]) <= 9 * usual]
        if 0 < len(runs_of(rows)) <= 2:  # storage turns more often
            text = f"{words[0]} {millionths(total(energy[rows, column]))} MWh {{}}, and otherwise only {words[1]}"
            yield _doubt(loads, [column], rows, text, _SIGN, loads.worth(column, rows, 2 * energy))


def buyers_withdraw(case: Case, loads: Loads) -> Iterator[Doubt]:
    """With no past to go by: a utility's or a contract buyer's resource does not inject day and night."""
    readings, figures = loads.readings, loads.figures
    sells, has_bought = ever(figures.sold), ever(figures.bought)
    active, reported = readings.active.sum(axis=0), readings.reported.sum(axis=0)
    always = (
        ~loads.known
        & ~readings.withdrawal.any(axis=0)
        & (active > 0)
        & (10 * active >= 9 * reported)
    )
    for column in np.flatnonzero(always).tolist():
        role, resource = loads.roles[column], readings.resource[column]
        injected = total(readings.injection[:, column])
        buys = role in BUYERS or (has_bought[resource] and role != "generator")
        if (
            buys
            and not sells[resource]
            and not _balances_only_as_it_is(case, loads, -injected, injected)
        ):
            rows = np.flatnonzero(readings.injection[:, column]).tolist()
            text = f"injects {millionths(injected)} MWh {{}}, and never withdraws, though its owner is a buyer"
            yield _doubt(
                loads,
                [column],
                rows,
                text,
                _SIGN,
                loads.worth(column, rows, 2 * readings.injection),
            )


def _balances_only_as_it_is(case: Case, loads: Loads, injection: int, withdrawal: int) -> bool:
    """Whether the losses are plausible, and would not be after such a change."""
    supply, demand = sum(loads.figures.injection), sum(loads.figures.withdrawal)
    now, then = (
        loss is not None
        and case.limits.least_loss_percent.exact <= loss <= case.limits.most_loss_percent.exact
        for loss in (
            loss_percent(supply, demand),
            loss_percent(supply + injection, demand + withdrawal),
        )
    )
    return now and not then


def loads_keep_their_size(case: Case, loads: Loads) -> Iterator[Doubt]:
    """A wrong unit or multiplier makes one load step away from the rest."""
    swapped = {column for pair, _ in loads.swaps for column in pair}
    astray = loads.beyond(case.limits.load_change_factor.exact)
    for side in (loads.ratio > PAR, loads.ratio < PAR):
        for column, days in flagged(astray & side):
            rows = [
                row for run in runs_of(days) if _is_a_fault(loads, column, list(run)) for row in run
            ]
            if not rows or column in swapped or loads.moved_within_its_resource(column, rows):
                continue
            if not loads.are_its_working_days(column, rows):
                level, usual = loads.mean(column, rows), max(1, loads.expected(column, rows))
                past = (
                    case.previous.period
                    if case.previous and loads.was_load[column]
                    else "its other days"
                )
                yield _doubt(
                    loads,
                    [column],
                    rows,
                    f"withdraws {megawatts(level)} {{}}, {times(level, usual)} the {megawatts(usual)} that {past}"
                    " would suggest",
                    f"check the meter's unit and multiplier, and that it is counted once; {REVISE}",
                    loads.error_worth(column, rows),
                )


def _is_a_fault(loads: Loads, column: int, rows: list[int]) -> bool:
    """A step that is gross, that lasts, or that generation did not follow."""
    ratio, figures = loads.ratio[rows, column], loads.figures
    if ratio.max() >= PAR * _GROSS_RISE or ratio.min() * _GROSS_FALL <= PAR:
        return True
    if sum(figures.dates[row].weekday() < 5 for row in rows) >= LASTING:
        return True
    intervals = total(loads.readings.reported[rows, column]) * loads.readings.step
    step = (loads.mean(column, rows) - loads.expected(column, rows)) * intervals
    supply, demand = (
        sum(side[row] for row in rows) for side in (figures.injection, figures.withdrawal)
    )
    unmet = demand * (1 + figures.usual_loss / 100) - supply
    return 100 * abs(step) > demand and 3 * abs(unmet - step) < abs(step)


def meters_are_not_swapped(case: Case, loads: Loads) -> Iterator[Doubt]:
    for (a, b), rows in loads.swaps:
        if loads.readings.resource[a] == loads.readings.resource[b]:
            continue  # it changes no amount
        yield _doubt(
            loads,
            [a, b],
            rows,
            f"seem swapped {{}}: they withdraw {megawatts(loads.mean(a, rows))} and"
            f" {megawatts(loads.mean(b, rows))}, and usually {megawatts(loads.expected(a, rows))} and"
            f" {megawatts(loads.expected(b, rows))}",
            f"check which meter belongs to which resource; revise the registration, or {REVISE}",
            loads.error_worth(a, rows) + loads.error_worth(b, rows),
        )


def meters_are_alive(case: Case, loads: Loads) -> Iterator[Doubt]:
    """A load that draws day and night does not read zero for days."""
    readings, dates = loads.readings, loads.figures.dates
    others = readings.whole & ~loads.silent
    steady = 10 * (readings.active * others).sum(axis=0) >= 9 * (readings.reported * others).sum(
        axis=0
    )
    never = ~readings.active.any(axis=0)
    new_to_a_buyer = ~loads.known & np.array([role in BUYERS for role in loads.roles], bool)
    watched = np.where(
        others.any(axis=0), steady & loads.is_load, never & (loads.is_load | new_to_a_buyer)
    )
    for column, days in flagged(loads.silent & watched):
        closes_at_weekends = len(runs_of(days)) > 2 and all(
            dates[row].weekday() >= 5 for row in days
        )
        rows = [row for run in runs_of(days) if len(run) >= case.limits.dead_days for row in run]
        if rows and not closes_at_weekends and not loads.moved_within_its_resource(column, rows):
            usual = loads.expected(column, rows)
            text = "reads zero {}" + f", and usually withdraws {megawatts(usual)}" * bool(usual)
            remedy = f"if the meter was dead, {REVISE}; if it is out of service, give its registration an `until`"
            yield _doubt(loads, [column], rows, text, remedy, loads.error_worth(column, rows))


def meters_are_not_stuck(case: Case, loads: Loads) -> Iterator[Doubt]:
    readings = loads.readings
    stuck = loads.drawing & readings.constant
    varies = (loads.drawing & ~readings.constant).sum(axis=0) >= 7
    for column, days in flagged(stuck & varies & loads.is_load):
        if rows := [
            row for run in runs_of(days) if len(run) > case.limits.dead_days for row in run
        ]:
            text = f"reads an unchanging {megawatts(loads.mean(column, rows))} {{}}, and varies on other days"
            pesos = loads.worth(column, rows, readings.withdrawal)
            yield _doubt(loads, [column], rows, text, f"if the meter was stuck, {REVISE}", pesos)


def meters_are_counted_once(case: Case, loads: Loads) -> Iterator[Doubt]:
    """Two loads do not vary alike to the last digit, unless the market is one that splits loads evenly."""
    readings, twins = loads.readings, defaultdict[tuple[int, ...], list[int]](list)
    for row, varying in enumerate(
        loads.drawing & ~loads.silent & ~readings.constant & loads.is_load
    ):
        prints, counts = np.unique(readings.fingerprint[row, varying], return_counts=True)
        for shared in prints[counts > 1]:
            twins[
                tuple(np.flatnonzero(varying & (readings.fingerprint[row] == shared)).tolist())
            ].append(row)
    before = loads.withdrew_before
    new = {same: rows for same, rows in twins.items() if len({*before[list(same)].tolist()}) > 1}
    unknown = {same: rows for same, rows in twins.items() if not before[list(same)].any()}
    for same, rows in (new | (unknown if len(twins) <= 2 else {})).items():
        energy = total(readings.withdrawal[rows, same[0]])
        if same in new or (len(same) == 2 and not _may_be_equal(case, loads, same, energy)):
            yield _doubt(
                loads,
                list(same),
                rows,
                f"have the same reading in every interval {{}}, {millionths(energy)} MWh each",
                f"if one meter is counted twice, retract the copy, or {REVISE}",
                loads.worth(same[0], rows, readings.withdrawal),
            )


def _may_be_equal(case: Case, loads: Loads, same: tuple[int, ...], energy: int) -> bool:
    """One owner's parallel feeders may be, and so may loads that all follow one profile, if both are needed."""
    owners = {loads.figures.owners[loads.readings.resource[column]] for column in same}
    apart = (np.abs(loads.ratio - loads.ratio[:, [same[0]]]) * loads.compared).max(axis=0)
    others = [
        column for column in np.flatnonzero(ever(loads.compared)).tolist() if column not in same
    ]
    profiled = not others or apart[others].min() <= 2  # thousandths, which is rounding
    return bool(len(owners) == 1 or profiled) and _balances_only_as_it_is(case, loads, 0, -energy)
