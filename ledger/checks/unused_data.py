"""Checks for data that has no effect on the run: rows in the wrong year, and idle revisions."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from ledger.checks.context import CheckContext
from ledger.checks.figures.tables import exact_sum
from ledger.checks.findings import DraftFinding
from ledger.checks.formatting import format_dates
from ledger.diagnostics import Diagnostic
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
from ledger.rules.administered_price import WEEKS_BACK
from ledger.rules.calendar import FIRST_YEAR, LAST_YEAR, last_day, period_of, shift, trading_dates
from ledger.settlement.facts.corrections import receipts_of, replaced_nothing
from ledger.settlement.facts.stored_rows import StoredRows, parse_row_stream
from ledger.settlement.trading.problems import format_names
from ledger.store import receipts
from ledger.store.blocks import row_stream

# The kinds of row that an administered price reads from past weeks.
_KINDS_READ_FROM_PAST_WEEKS = (READINGS, METER_DATA, SCHEDULES, PRICES)
# A market's data may skip this many periods. Rows beyond a longer break are taken to be misdated.
_MAX_SKIPPED_PERIODS = 3
# Receipts are numbered from 1, so every row arrived after this one.
_BEFORE_FIRST_RECEIPT = 0


@dataclass(frozen=True)
class _StrayRows:
    """The rows of one kind on one doubtful date. `mwh` is the sum of their sizes, in millionths."""

    keys: set[str]
    receipts: list[int]
    mwh: int


def check_revisions_replace_something(context: CheckContext) -> Iterator[DraftFinding]:
    """Verify that each revision replaced an earlier message.

    If it did not, it probably has a mistyped key, and the message that was wrong still applies.
    """
    for notice in replaced_nothing(context.facts, context.period):
        yield DraftFinding(notice, sources=receipts_of(notice))


def check_years_of_rows(context: CheckContext) -> Iterator[DraftFinding]:
    """Verify that no rows seem to have a mistyped year, since no run would ever bill them.

    Such rows lie far from the market's other periods, or have lately arrived for this month of a
    year that is long final.
    """
    dates_by_kind = _list_dates_outside_settled_periods(context)
    periods_in_use = {period_of(day) for dates in dates_by_kind.values() for day in dates}
    periods_in_use.update(context.books.periods)
    market_periods = _find_connected_periods(context.period, periods_in_use)
    for kind, dates in dates_by_kind.items():
        distant_dates = [
            day
            for day in dates
            if period_of(day) not in market_periods and not _is_price_history(context, kind, day)
        ]
        if stray := _find_stray_rows(context, kind, distant_dates, market_periods):
            yield _describe_stray_rows(context, kind, stray)


def _list_dates_outside_settled_periods(context: CheckContext) -> dict[RowKind, set[date]]:
    """Return each kind's dates that have rows and lie outside the final periods and this one."""
    periods = [*context.books.periods, context.period]
    before = (date(FIRST_YEAR - 1, 1, 1), last_day(shift(min(periods), -1)))
    after = (last_day(max(periods)) + timedelta(days=1), date(LAST_YEAR + 1, 1, 1))
    dates_by_kind: dict[RowKind, set[date]] = {}
    for kind in ROW_KINDS.values():
        dates_by_kind[kind] = set()
        for first, last in (before, after):
            streams = context.facts.log.streams_from(
                row_stream(kind, first), row_stream(kind, last)
            )
            for stream in streams:
                _, day = parse_row_stream(stream)
                dates_by_kind[kind].add(day)
    return dates_by_kind


def _find_connected_periods(period: str, periods_in_use: set[str]) -> set[str]:
    """Return the period, and the periods in use that no long break separates from it."""
    connected = {period}
    for direction in (-1, 1):
        current = period
        skipped = 0
        while skipped <= _MAX_SKIPPED_PERIODS:
            current = shift(current, direction)
            if current in periods_in_use:
                connected.add(current)
                skipped = 0
            else:
                skipped += 1
    return connected


def _is_price_history(context: CheckContext, kind: RowKind, day: date) -> bool:
    """Return whether rows of this kind and date may have been sent for an administered price."""
    first_date = trading_dates(context.period)[0]
    is_in_reach = first_date - timedelta(weeks=WEEKS_BACK) <= day < first_date
    if kind not in _KINDS_READ_FROM_PAST_WEEKS or not is_in_reach:
        return False
    return bool(context.facts.current(InterventionDeclared))


def _find_stray_rows(
    context: CheckContext, kind: RowKind, distant_dates: list[date], market_periods: set[str]
) -> dict[date, _StrayRows]:
    """Return the misdated rows of a kind that this period's run should report, by date.

    A period reports all distant rows that are in its own month of the year. Distant rows in other
    months are reported once, by the first final run after they arrive, unless a later period in
    their month will report them. Late rows for this month of a final year are also reported once.
    """
    previous_period = shift(context.period, -1)
    previous_position = 0
    if previous_period in context.books.periods:
        previous_position = context.books.final_run(previous_period).known.position
    last_seen_receipt = receipts.last_receipt_at(context.facts.log, previous_position)
    later_months = {_month_of(period) for period in market_periods if period > context.period}

    late_dates = _find_late_dates(context, kind, previous_position)
    # For each date, only the rows that arrived after this receipt are reported.
    report_after_receipt = dict.fromkeys(late_dates, last_seen_receipt)
    for day in distant_dates:
        month = _month_of(period_of(day))
        if month == _month_of(context.period):
            report_after_receipt[day] = _BEFORE_FIRST_RECEIPT
        elif month not in later_months:
            report_after_receipt[day] = last_seen_receipt

    stray = {}
    for day, receipt in sorted(report_after_receipt.items()):
        if rows := _read_rows_after(context, kind, day, receipt):
            stray[day] = rows
    return stray


def _month_of(period: str) -> int:
    return last_day(period).month


def _find_late_dates(context: CheckContext, kind: RowKind, position: int) -> Iterator[date]:
    """Yield the dates that may have received this period's rows under the wrong year.

    They are in the same month of an earlier year that is already final, and got rows after a log
    position. Rows that an adjustment of their own period has used are no mistake, and are left out.
    """
    facts = context.facts
    for period in context.books.periods:
        if period >= context.period or _month_of(period) != _month_of(context.period):
            continue
        date_of = {row_stream(kind, day): day for day in trading_dates(period)}
        last_positions = facts.log.last_positions(list(date_of), facts.known.position)
        for stream, last_position in last_positions.items():
            # The position is compared first, because a period's state is slow to load.
            if last_position > position and not _was_adjusted_since(context, period, last_position):
                yield date_of[stream]


def _was_adjusted_since(context: CheckContext, period: str, position: int) -> bool:
    """Return whether an adjustment of a period has used the data up to a log position."""
    adjustments = context.books.period(period).adjustments
    return any(adjustment.run.known.position >= position for adjustment in adjustments)


def _read_rows_after(
    context: CheckContext, kind: RowKind, day: date, receipt: int
) -> _StrayRows | None:
    """Sum up the rows of a kind and date that arrived after a receipt. Return None if none did."""
    rows = StoredRows(context.facts, kind, day)
    if not len(rows):
        return None
    is_new = rows["receipt"] > receipt
    if not is_new.any():
        return None
    return _StrayRows(
        keys={rows.keys[key] for key in np.unique(rows.key[is_new]).tolist()},
        receipts=np.unique(rows["receipt"][is_new]).tolist(),
        mwh=exact_sum(np.abs(rows["mwh"][is_new])),
    )


def _describe_stray_rows(
    context: CheckContext, kind: RowKind, stray: dict[date, _StrayRows]
) -> DraftFinding:
    keys = {key for rows in stray.values() for key in rows.keys}
    ids_by_key = [[name for name in kind.ids_in(key) if name] for key in keys]
    # The first two ids are a contract's seller and buyer, or the two ends of a flow.
    labels = {KEY_SEPARATOR.join(ids[:2]) for ids in ids_by_key}
    diagnostic = Diagnostic(
        "rows_in_another_year",
        f"there are {kind.name.replace('_', ' ')} of {format_names(labels)} {format_dates(stray)}",
        f"That is far from {context.period}, and this run does not bill them.",
        "if the year is wrong, correct it and run `wesm-ledger import FILE --replace ID`",
    )
    mwh = sum(rows.mwh for rows in stray.values())
    return DraftFinding(
        diagnostic,
        subjects=sorted({name for ids in ids_by_key for name in ids}),
        dates=list(stray),
        pesos=context.figures.value_at_mean_price(mwh) if context.figures else None,
        sources=[receipt for rows in stray.values() for receipt in rows.receipts],
    )
