"""When rows end and how long they are, from the ways in which people write that.

An instant is a count of minutes since 1970 began in Manila. A series is one meter's or resource's rows.
"""

from collections.abc import Callable, Mapping
from datetime import date, datetime, timedelta
from functools import lru_cache

import numpy as np
import polars as pl

from ledger.errors import LedgerError
from ledger.files.layouts.shapes import in_operators_layout
from ledger.files.parsing import times
from ledger.files.parsing.table import Table
from ledger.files.parsing.times import DAY
from ledger.files.parsing.values import MAX_LISTED
from ledger.messages.rows import LENGTHS, METER_DATA, RowKind
from ledger.rules.arrays import Ints
from ledger.rules.calendar import MANILA

_EPOCH = datetime(1970, 1, 1, tzinfo=MANILA)
_MINUTE = timedelta(minutes=1)
_GIVE_MINUTES = "give --minutes 5, 15, 30 or 60"


def timed(table: Table, kind: RowKind, frame: pl.DataFrame, series: Ints) -> pl.DataFrame:
    """With `interval_end` and `minutes` as a message would give them."""
    shape, minutes = table.shape, _stated_lengths(table, frame)
    if "clock" not in frame:
        instants = _each(table, frame, "interval_end", instant_of)
        if in_operators_layout(shape.match) and shape.times == "end":
            instants = with_midnights_placed(instants - instants % DAY, instants % DAY, series)
    elif _is_numbered(
        pl.Series(shape.intervals) if shape.intervals else frame["clock"], table.header_of("clock")
    ):
        return _with_times(frame, *_numbered(table, frame, minutes))
    else:
        days, clocks = _each(table, frame, "day", instant_of), _each(table, frame, "clock", _clock)
        if "start" in frame:  # 23:00 to 00:00 is its date's last hour
            clocks = np.where((clocks == 0) & frame["start"].is_not_null().to_numpy(), DAY, clocks)
        instants = (
            days + clocks if shape.times == "start" else with_midnights_placed(days, clocks, series)
        )
    if "start" in frame:
        minutes = _from_starts(table, kind, frame, instants, minutes)
    table.problems.check()
    check_month_jumps(instants, table)
    if not minutes.all():
        metered = kind is METER_DATA or (in_operators_layout(shape.match) and not shape.usual)
        needed = metered or shape.in_megawatts or shape.times == "start"
        if table.options.minutes:
            minutes = np.where(minutes > 0, minutes, table.options.minutes)
        elif needed or (kind.has_minutes and not shape.usual):
            minutes = _told_lengths(table, kind, frame, instants, series, minutes, needed)
    if shape.times is None:
        _check_are_ends(table, instants)
    elif kind is METER_DATA and in_operators_layout(shape.match) and not table.options.times:
        _notice_starts(table, instants)
    if minutes.max() > 5 and not kind.has_minutes:
        table.notify(
            f"a row of {kind.name} has no length: it holds only for the one interval that it ends"
        )
    return _with_times(frame, instants + minutes * (shape.times == "start"), minutes)


@lru_cache(2**14)
def instant_of(text: str) -> int:
    """Of a date or a time in ISO form."""
    moment = datetime.fromisoformat(text)
    minutes, rest = divmod(moment.replace(tzinfo=moment.tzinfo or MANILA) - _EPOCH, _MINUTE)
    if rest:
        raise ValueError(f"{text} is off the five-minute grid; give the end of the interval")
    return minutes


def _moment(instant: int) -> datetime:
    return _EPOCH + _MINUTE * int(instant)


def _clock(text: str) -> int:
    """Among times of day, 15 and 2345 are 00:15 and 23:45."""
    return times.clock(
        f"{text:0>4}"[:-2] + ":" + f"{text:0>4}"[-2:] if text.isdigit() and text != "1" else text
    )


def _time_of_day(text: str) -> int:
    moment = None if times.is_clock(text) else times.any_moment(text)
    return moment.hour * 60 + moment.minute if moment else times.clock(text)


def _each(
    table: Table, frame: pl.DataFrame, name: str, read: Callable[[str], int], blank: int = 0
) -> Ints:
    """Read each distinct text once."""
    cells, results = frame[name].cast(pl.String), {}
    for text in cells.unique().drop_nulls():
        try:
            results[text] = read(text)
        except ValueError as error:
            for line in frame["line"].filter(cells == text).head(MAX_LISTED + 1):
                table.blame(line, name, str(error))
            if len(table.problems.causes) > MAX_LISTED:
                break
    table.problems.check()
    index = cells.cast(pl.Enum([*results])).to_physical().cast(pl.Int64).fill_null(len(results))
    return np.array([*results.values(), blank], np.int64).take(index.to_numpy())


def _with_times(frame: pl.DataFrame, ends: Ints, minutes: Ints) -> pl.DataFrame:
    distinct, index = np.unique(ends, return_inverse=True)
    texts = pl.Series([_moment(each).isoformat() for each in distinct]).gather(index)
    return frame.with_columns(interval_end=texts, minutes=pl.Series(minutes).replace(0, None))


def _stated_lengths(table: Table, frame: pl.DataFrame) -> Ints:
    """Zero where the file does not say."""

    def length(text: str) -> int:
        if int(text) not in LENGTHS:
            raise ValueError(f"{text} is not a length of row; give 5, 15, 30 or 60")
        return int(text)

    above = table.shape.minutes or 0
    return (
        _each(table, frame, "minutes", length, above)
        if "minutes" in frame
        else np.full(frame.height, above)
    )


def _from_starts(
    table: Table, kind: RowKind, frame: pl.DataFrame, ends: Ints, stated: Ints
) -> Ints:
    starts = _each(table, frame, "start", _time_of_day, -1)
    lengths: Ints = np.where(starts < 0, 0, (ends - starts) % DAY)
    header = table.header_of("start")
    for line in (
        frame["line"].filter((starts >= 0) & ~np.isin(lengths, LENGTHS)).head(MAX_LISTED + 1)
    ):
        cause = f"it is not 5, 15, 30 or 60 minutes before the end; correct it, or give --column '{header}='"
        table.blame(line, "start", cause)
    for line in (
        frame["line"]
        .filter((lengths > 0) & (stated > 0) & (lengths != stated))
        .head(MAX_LISTED + 1)
    ):
        table.blame(
            line,
            "start",
            "it does not fit the length that is given for the row; correct one of them",
        )
    if table.shape.usual and kind is not METER_DATA and not table.options.minutes:
        lengths = lengths * (
            lengths != 5
        )  # so that the table has the same id with this column as without it
    return np.where(stated > 0, stated, lengths)


def _is_numbered(cells: pl.Series, header: str) -> bool:
    """Whole numbers count a day's intervals, unless they are times with no colon."""
    distinct = cells.unique()
    if not distinct.str.contains("^[0-9]{1,4}$").all():
        return False
    numbers = distinct.cast(pl.Int64)
    like_times = (numbers > 288).any() or (distinct.str.len_bytes() == 4).all()
    like_times |= header.lower() == "time" and (numbers >= 100).any() and (numbers % 100 < 60).all()
    return not ((numbers % 5 == 0).all() and like_times)


def _numbered(table: Table, frame: pl.DataFrame, minutes: Ints) -> tuple[Ints, Ints]:
    numbers, header = _each(table, frame, "clock", int), table.header_of("clock")
    counted = [*map(int, table.shape.intervals)] or [int(numbers.min()), int(numbers.max())]
    first, last = min(counted), max(counted)
    if first == 0 and table.shape.times != "start":
        raise LedgerError(
            f"`{header}` counts from 0; if 0 is a day's first interval, give --times start"
        )
    # Starts count from 0, even where the day's first rows are absent; but none starts at the day's end.
    if table.shape.times == "start" and (
        first == 0 or last not in [DAY // each for each in LENGTHS]
    ):
        numbers, last = numbers + 1, last + 1
    by_count = 5 if last > DAY // 15 else DAY // last if last in (24, 48, 96) else None
    by_header = 60 if header.lower().startswith(("hour", "hr", "he")) else None
    length = by_header or table.options.minutes or by_count
    if not minutes.all():
        if length is None:
            raise LedgerError(
                f"`{header}` counts to {last}, which does not tell how long a row is; {_GIVE_MINUTES}"
            )
        minutes = np.where(minutes > 0, minutes, length)
        if not (by_header or table.options.minutes):
            table.notify(
                f"`{header}` counts to {last}, so a row is read as {length} minutes; if not, give --minutes"
            )
    for line in frame["line"].filter(numbers * minutes > DAY).head(MAX_LISTED + 1):
        table.blame(
            line, "clock", "a day has fewer intervals of that length; check it, and --minutes"
        )
    ends = _each(table, frame, "day", instant_of) + numbers * minutes
    check_month_jumps(ends, table)
    return ends, minutes


def with_midnights_placed(days: Ints, clocks: Ints, series: Ints) -> Ints:
    """Meters date a midnight with the day before it or the day after, even within one file.

    So where rows are in order, a midnight ends the evening that it follows, whether it says 00:00 or 24:00.
    """
    instants, midnight = days + clocks, clocks % DAY == 0
    order = np.argsort(series, kind="stable")
    others = order[~midnight[order]]
    steps = np.diff(instants[others])[np.diff(series[others]) == 0]
    forward, backward = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if min(forward, backward) * 9 > max(forward, backward):
        return instants
    if backward > forward:
        order = order[::-1]
    at = np.flatnonzero(midnight[order][1:])
    before, row = order[at], order[at + 1]
    evening = (series[before] == series[row]) & (clocks[before] >= DAY // 2) & ~midnight[before]
    follows = evening & (days[row] - days[before] >= 0) & (days[row] - days[before] <= DAY)
    instants[row[follows]] = days[before[follows]] + DAY
    return instants


def check_month_jumps(instants: Ints, table: Table) -> None:
    """Raises LedgerError if days that follow each other have been read as months."""
    if instants.max() - instants.min() < 27 * DAY:
        return
    _check_midnights(instants, table)
    _check_one_day_a_month(instants, table)


def _check_midnights(instants: Ints, table: Table) -> None:
    first, written = int(instants.min()), table.written
    present = np.flatnonzero(np.bincount((instants - first) // 5)) * 5 + first
    for at in np.flatnonzero(np.diff(present) >= 27 * DAY - 60):
        before, after = _moment(present[at] - 1), _moment(present[at + 1])
        a_month_on = (after.year, after.month, after.day) == (
            before.year,
            before.month + 1,
            before.day,
        )
        if (
            a_month_on
            and after.day <= 12
            and before.hour >= 22
            and (after.hour, after.minute) <= (1, 0)
        ):
            start, last, following = (
                _as_written(day, written) for day in (_moment(first), before, after)
            )
            if start[:4].isdigit() and table.options.dates == "month-first":
                return  # the user has said that the jump is real
            order = (
                "year-day-month"
                if start[:4].isdigit()
                else "with day and month the other way round"
            )
            flag = order if start[:4].isdigit() else "day-first or month-first, whichever is right"
            raise LedgerError(
                f"its dates jump a month at midnight, from {last!r} to {following!r}, so they were written {order},"
                f" starting with {start!r}; give --dates {flag}, or correct them"
            )


def _check_one_day_a_month(instants: Ints, table: Table) -> None:
    """With no rows at night, 3 and 4 October written year-day-month read as 10 March and 10 April."""
    if table.options.dates or not in_operators_layout(table.shape.match):
        return  # other tables may well have one day of each month
    days = [_moment(int(day) * DAY) for day in np.flatnonzero(np.bincount((instants - 1) // DAY))]
    first, second = (_as_written(day, table.written) for day in days[:2])
    if (
        len({(day.year, day.day) for day in days}) == 1
        and days[0].day <= 12
        and first[:4].isdigit()
    ):
        raise LedgerError(
            f"it has just one day of each month ({first!r}, {second!r}), so its dates may be written"
            " year-day-month; give --dates year-day-month, or --dates month-first if they are right"
        )


def _as_written(moment: date, written: Mapping[str, str]) -> str:
    day = f"{moment:%Y-%m-%d}"
    meant = min((each for each in written if each.startswith(day)), default=None)
    return written[meant].removesuffix("T00:00:00") if meant else day


def length_of(instants: Ints) -> int | None:
    """The length of a series' rows, where their times leave no doubt. They are in order, with none twice."""
    grid = int(np.gcd.reduce(instants))
    if len(instants) == 1:
        return 5 if grid % 15 and grid % 10 else None
    steps = np.diff(instants)
    length = int(steps.min())
    if length not in LENGTHS or grid % length or np.count_nonzero(steps == length) * 2 < len(steps):
        return None
    for longer in LENGTHS[LENGTHS.index(length) + 1 :] if steps.max() > length else ():
        such = (steps == longer) & (instants[1:] % longer == 0)
        if (
            such[2:] & such[1:-1] & such[:-2]
        ).any():  # the meter was set to another length for a while
            return None
    return length


def _length_of_columns(headers: tuple[str, ...]) -> int | None:
    """Where each interval has a column, an empty cell is a gap, and does not make the next row longer."""
    clocks = [_clock(each) if each.isdigit() else _time_of_day(each) for each in headers]
    return length_of(np.unique(clocks)) if clocks else None


def _told_lengths(
    table: Table,
    kind: RowKind,
    frame: pl.DataFrame,
    instants: Ints,
    series: Ints,
    stated: Ints,
    needed: bool,
) -> Ints:
    unsaid = np.flatnonzero(stated == 0)
    order = unsaid[np.argsort(series[unsaid], kind="stable")]
    lengths, unclear = stated.copy(), []
    of_columns = _length_of_columns(table.shape.intervals)
    for rows in np.split(order, np.flatnonzero(np.diff(series[order])) + 1):
        lengths[rows] = length = of_columns or length_of(np.unique(instants[rows])) or 0
        unclear += [int(rows[0])] * (not length)
    longest = int(lengths[unsaid].max())
    if unclear and (needed or longest > 5):
        whose, line = frame[kind.key[0]][unclear[0]], frame["line"][unclear[0]]
        raise LedgerError(
            f"the times of {whose} (from row {line}) do not tell how long its rows are; {_GIVE_MINUTES},"
            " or if their lengths differ, a column `minutes`"
        )
    if kind is not METER_DATA and (longest > 5 or table.shape.in_megawatts):
        table.notify(
            f"by their times, its rows are read as {longest} minutes long; if not, give --minutes"
        )
    return lengths


def may_be_starts(instants: Ints) -> bool:
    return bool(instants.min() % DAY == 0 and instants.max() % DAY)


def _notice_starts(table: Table, instants: Ints) -> None:
    if may_be_starts(instants):
        table.notify(
            "its times begin at midnight and do not end at one. They are read as the rows' ends, so the first row"
            " falls on the day before; if they are starts, give --times start"
        )


def _check_are_ends(table: Table, instants: Ints) -> None:
    header = table.header_of("clock") or table.header_of("interval_end")
    first, last = int(instants.min()), int(instants.max())
    if may_be_starts(instants):
        raise LedgerError(
            f"`{header}` begins at midnight and does not end at one, so its times may be the rows' starts;"
            " give --times start or --times end"
        )
    if last % DAY or first % DAY == 0:
        table.notify(
            f"`{header}` is read as each row's end; if it is the start, give --times start"
        )
