"""The check for rows whose year is a slip. No run would ever bill them."""

from collections.abc import Iterator
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from ledger.checks.case import Case, Doubt
from ledger.checks.figures import total
from ledger.checks.wording import on_dates
from ledger.messages.facts import InterventionDeclared
from ledger.messages.rows import (
    KEY_SEPARATOR,
    METER_DATA,
    PRICES,
    READINGS,
    ROW_KINDS,
    SCHEDULES,
    RowKind,
)
from ledger.rules.calendar import FIRST_YEAR, LAST_YEAR, last_day, period_of, shift, trading_dates
from ledger.settlement.trading.problems import format_names
from ledger.settlement.trading.stored_rows import StoredRows
from ledger.store import receipts
from ledger.store.blocks import row_stream

_HISTORY = (
    READINGS,
    METER_DATA,
    SCHEDULES,
    PRICES,
)  # what an administered price reads of past weeks
_LONGEST_BREAK = 3  # periods with no rows, within one market's record


def rows_are_in_a_plausible_year(case: Case) -> Iterator[Doubt]:
    """They lie apart from the market's record, or came lately for this month of a year that is long final."""
    stored = _stored_dates(case)
    record = _record_around(
        case.period, {*case.books.periods, *map(period_of, set().union(*stored.values()))}
    )
    last = shift(case.period, -1)
    position = case.books.final_run(last).known.position if last in case.books.periods else 0
    seen = receipts.last_receipt_at(case.facts.log, position)
    for kind, dates in stored.items():
        # For each doubtful date, the receipt after which its rows count. A period reports those of its own month.
        since = dict.fromkeys(_came_late(case, kind, position), seen)
        for day in dates:
            if period_of(day) in record or _is_history(case, kind, day):
                continue
            if _is_this_month(case, day):
                since[day] = 0
            elif not _is_for_a_later_period(case, day, record):
                since[day] = seen
        if stray := {
            day: rows for day in sorted(since) if (rows := _rows_since(case, kind, day, since[day]))
        }:
            yield _doubt(case, kind, stray)


class _Stray(NamedTuple):
    keys: set[str]
    receipts: list[int]
    mwh: int


def _rows_since(case: Case, kind: RowKind, day: date, receipt: int) -> _Stray | None:
    rows = StoredRows(case.facts, kind, day)
    if not len(rows) or not (new := rows["receipt"] > receipt).any():
        return None
    mwh = total(np.abs(rows["mwh"][new]))
    keys = {rows.keys[key] for key in np.unique(rows.key[new]).tolist()}
    return _Stray(keys, np.unique(rows["receipt"][new]).tolist(), mwh)


def _doubt(case: Case, kind: RowKind, stray: dict[date, _Stray]) -> Doubt:
    keys = set().union(*(rows.keys for rows in stray.values()))
    named = {KEY_SEPARATOR.join([name for name in kind.ids_in(key) if name][:2]) for key in keys}
    return Doubt(
        f"there are {kind.name.replace('_', ' ')} of {format_names(named)} {on_dates(stray)}, far from {case.period},"
        " and this run does not bill them",
        "if the year is wrong, send them again with the right one (`wesm-ledger import FILE --replace ID`)",
        sorted({name for key in keys for name in kind.ids_in(key) if name}),
        list(stray),
        case.figures.at_the_mean_price(sum(rows.mwh for rows in stray.values()))
        if case.figures
        else None,
        [receipt for rows in stray.values() for receipt in rows.receipts],
    )


def _stored_dates(case: Case) -> dict[RowKind, set[date]]:
    """The dates with rows, but for those from the first final period to this one."""
    periods = [*case.books.periods, case.period]
    before, after = last_day(shift(min(periods), -1)), last_day(max(periods)) + timedelta(1)
    spans = [(date(FIRST_YEAR - 1, 1, 1), before), (after, date(LAST_YEAR + 1, 1, 1))]
    return {
        kind: {
            date.fromisoformat(stream.partition("/")[2])
            for first, last in spans
            for stream in case.facts.log.streams_from(
                row_stream(kind, first), row_stream(kind, last)
            )
        }
        for kind in ROW_KINDS.values()
    }


def _record_around(period: str, in_use: set[str]) -> set[str]:
    record = {period}
    for direction in (-1, 1):
        end = period
        while near := in_use & {shift(end, direction * n) for n in range(1, _LONGEST_BREAK + 2)}:
            record |= near
            end = max(near) if direction > 0 else min(near)
    return record


def _came_late(case: Case, kind: RowKind, position: int) -> Iterator[date]:
    """This month's dates in earlier years, with rows since the last final run and since their own last run."""
    for period in case.books.periods:
        if period < case.period and period[5:] == case.period[5:]:
            streams = {row_stream(kind, day): day for day in trading_dates(period)}
            for stream, end in case.facts.log.ends(
                list(streams), case.facts.known.position
            ).items():
                if end > position and all(
                    a.run.known.position < end for a in case.books.period(period).adjustments
                ):
                    yield streams[stream]


def _is_this_month(case: Case, day: date) -> bool:
    return period_of(day)[5:] == case.period[5:]


def _is_for_a_later_period(case: Case, day: date, record: set[str]) -> bool:
    return any(period > case.period and period[5:] == period_of(day)[5:] for period in record)


def _is_history(case: Case, kind: RowKind, day: date) -> bool:
    first = trading_dates(case.period)[0]
    in_reach = first - timedelta(weeks=52) <= day < first
    return kind in _HISTORY and in_reach and bool(case.facts.current(InterventionDeclared))
