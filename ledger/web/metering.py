"""A period by today's facts: who has reported, the daily balance and price, and what the checks would find.

Each reads the whole period, so the latest results are kept until the log grows.
"""

from collections.abc import Callable, Hashable
from datetime import date
from threading import Lock
from typing import Any, Literal, TypeVar

from litestar.exceptions import NotFoundException
from msgspec import Struct

from ledger.checks import report
from ledger.checks.reporting import MeterCoverage, Reported, reporting
from ledger.clock import manila_today
from ledger.domain.review import DayTotals
from ledger.errors import Held
from ledger.messages.rows import METER_DATA, READINGS, SCHEDULES
from ledger.rules.calendar import MANILA, SLOTS, Interval, period_of, shift, trading_dates
from ledger.settlement.facts.registration_periods import in_force
from ledger.settlement.facts.registry import Registry
from ledger.store.blocks import row_stream
from ledger.store.stream_ranges import any_between
from ledger.web.paging import Page, Window
from ledger.web.reader import RECALCULATING, Reader
from ledger.web.reviews import awaiting_approval

T = TypeVar("T")
_ENERGY = (READINGS, METER_DATA, SCHEDULES)
_MOST_KEPT = 16
_kept: dict[Hashable, Any] = {}
_keeping = Lock()


class MapRow(Struct):
    """Each list has an item for each trading date, in five-minute intervals."""

    kind: Literal["meter", "resource"]
    name: str
    resource: str
    reported: list[int]
    expected: list[int]  # while it was in service
    missing: int  # up to `through`


class Metering(Struct):
    period: str
    dates: list[date]
    through: date | None  # the last date that should have been reported
    days: list[
        DayTotals
    ]  # of the whole market, so for auditors; a schedule stands in for a missing reading
    incomplete: int  # how many rows miss something
    rows: Page[MapRow]  # those that miss the most first


def has_data(reader: Reader, period: str) -> bool:
    days = trading_dates(period)
    spans = [(row_stream(kind, days[0]), row_stream(kind, days[-1])) for kind in _ENERGY]
    return any(any_between(reader.log, *span, reader.position) for span in spans)


def periods_with_data(reader: Reader) -> list[str]:
    """Those after the latest final one."""
    closed = reader.books.pool.closed
    first = trading_dates(shift(closed, 1))[0] if closed else date.min
    spans = [(row_stream(kind, first), row_stream(kind, date.max)) for kind in _ENERGY]
    days = {
        stream.rpartition("/")[2] for span in spans for stream in reader.log.streams_from(*span)
    }
    return sorted(
        each
        for each in {period_of(date.fromisoformat(day)) for day in days}
        if has_data(reader, each)
    )


def is_to_check(reader: Reader, period: str) -> bool:
    """A final period's page shows what its runs recorded."""
    return (
        reader.viewer.is_auditor and period not in reader.books.periods and not reader.log.is_mirror
    )


def size(reader: Reader) -> int:
    """The market's resources and meters, with which the time to read a period grows."""
    return len(reader.registry.resources) + len(reader.registry.meters.registration_periods)


def metering(reader: Reader, period: str, window: Window, search: str = "") -> Metering:
    reader.require_facts()
    if not has_data(reader, period):
        raise NotFoundException(f"{period} has no readings; the overview lists the periods")
    found: MeterCoverage = _remembered(
        reader, ("reporting", period), lambda: reporting(reader.facts, period)
    )
    begun = _days_due(reader, period, found)
    rows = [_row("meter", each, begun) for each in found.meters]
    rows += [_row("resource", each, begun) for each in found.resources]
    search = search.strip().casefold()
    rows = [
        row
        for row in rows
        if search in f"{row.name} {row.resource}".casefold() and _sees(reader, row, period)
    ]
    rows.sort(key=lambda row: (-row.missing, row.resource, row.kind == "meter", row.name))
    return Metering(
        period,
        found.dates,
        found.dates[begun - 1] if begun else None,
        found.days if reader.viewer.is_auditor else [],
        sum(bool(row.missing) for row in rows),
        window.cut(rows, reader.position),
    )


def check(reader: Reader, period: str, allow_gaps: bool = False) -> report.CheckReport:
    reader.viewer.must_audit("the checks")
    reader.require_facts()
    today = manila_today()

    def work() -> report.CheckReport:
        return report.check(
            reader.log, period, allow_gaps=allow_gaps, today=today, position=reader.position
        )

    return _remembered(reader, ("check", period, allow_gaps, today), work)


def _remembered(reader: Reader, what: Hashable, work: Callable[[], T]) -> T:
    """The log's hash stands for all that it holds, so a restored backup is not taken for the store it replaced."""
    key = (reader.log.head(reader.position).hash, what)
    if (found := _kept.get(key)) is None:
        with RECALCULATING:
            found = _kept.get(key) or work()
        with _keeping:
            _kept[key] = found
            if len(_kept) > _MOST_KEPT:
                del _kept[next(iter(_kept))]
    result: T = found
    return result


def _days_due(reader: Reader, period: str, found: MeterCoverage) -> int:
    """How many of its dates should have been reported: those that are over, or on which anyone has."""
    if period in reader.books.periods:
        return len(found.dates)
    now = (
        reader.log.head(reader.position).recorded.astimezone(MANILA).date()
        if reader.as_of
        else manila_today()
    )
    by_day = zip(*(each.reported for each in (*found.resources, *found.meters)), strict=True)
    begun = max((number for number, counts in enumerate(by_day, 1) if any(counts)), default=0)
    return max(begun, sum(day < now for day in found.dates))


def _row(kind: Literal["meter", "resource"], each: Reported, days: int) -> MapRow:
    counts = zip(each.reported[:days], each.expected[:days], strict=True)
    missing = sum(max(0, expected - reported) for reported, expected in counts)
    return MapRow(kind, each.name, each.resource, each.reported, each.expected, missing)


def _sees(reader: Reader, row: MapRow, period: str) -> bool:
    """A row that was anyone else's for a part of the period is left out."""
    if reader.viewer.is_auditor:
        return True
    owners = _owners(reader.registry, row, period)
    return bool(owners) and all(reader.sees(owner, period) for owner in owners)


def _owners(registry: Registry, row: MapRow, period: str) -> set[str]:
    days = trading_dates(period)
    span = int(Interval.at(days[0], 0)), int(Interval.at(days[-1], SLOTS - 1))
    resources = {row.resource}
    if row.kind == "meter":
        resources |= {
            spell.resource
            for *_, spell in in_force(registry.meters.registration_periods[row.name], *span)
        }
    spells = (
        in_force(registry.registration_periods.get(resource, []), *span) for resource in resources
    )
    return {spell.participant for some in spells for *_, spell in some}


class Today(Struct):
    """What a page shows of all this."""

    metering: Metering | None
    report: report.CheckReport | None
    problems: list[str]
    is_recorded: bool = (
        False  # the report's result awaits approval, so its findings are shown already
    )


def today(reader: Reader, period: str, window: Window, search: str, with_checks: bool) -> Today:
    found = Today(None, None, [])
    try:
        if has_data(reader, period):
            found.metering = metering(reader, period, window, search)
        if with_checks:
            found.report = check(reader, period)
            found.is_recorded = found.report.digest in {
                run.digest for run in awaiting_approval(reader)
            }
    except Held as held:  # facts that tie must not take the period's page with them
        found.problems = (
            held.reasons if reader.viewer.is_auditor else ["the operator has facts to put right"]
        )
    return found
