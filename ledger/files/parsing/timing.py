"""Calculate when each row ends and how long it is, from the ways in which people write that.

An instant is a count of minutes since 1970 began in Manila. A length of 0 means "not given".
"""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue, LedgerError
from ledger.files import times
from ledger.files.layouts.fields import normalize
from ledger.files.layouts.header import END_HEADER
from ledger.files.options import column_flag
from ledger.files.parsing.chunks import TypedChunk
from ledger.files.parsing.series import infer_row_length, may_be_starts, place_midnights
from ledger.files.parsing.table import Table
from ledger.files.parsing.words import check_on_grid
from ledger.files.times import MANILA_OFFSET_MINUTES, MINUTES_PER_DAY
from ledger.messages.row_fields import parse_minutes
from ledger.messages.rows import LENGTHS, METER_DATA, RowKind
from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOT_MINUTES, SLOTS

_NO_START = -2 * MINUTES_PER_DAY
_MINUTES_PER_HOUR = 60
_HHMM_DIGITS = 4
_ONE_HOUR_AS_HHMM = 100
_QUARTER_HOURS_PER_DAY = 96
# The length of a row, by the number of the day's last row.
_LENGTH_BY_ROWS_PER_DAY = {MINUTES_PER_DAY // length: length for length in LENGTHS}


class RowTimer:
    """Calculates `interval_end` and `minutes` for all rows of a table."""

    def __init__(self, table: Table, kind: RowKind, rows: TypedChunk, series: list[Ints]) -> None:
        """`series` has the row indexes of each meter, resource or contract."""
        self._table = table
        self._shape = table.shape
        self._options = table.options
        self._kind = kind
        self._rows = rows
        self._series = series
        fields = table.shape.match.by_field
        time_column = fields.get("clock") or fields["interval_end"]
        self._header = time_column.column.header
        # The offset from UTC of the file's times, and the minutes that turn them into Manila's.
        offset = time_column.offset_minutes
        self._offset = MANILA_OFFSET_MINUTES if offset is None else offset
        self._to_manila = MANILA_OFFSET_MINUTES - self._offset

    def add_times(self) -> TypedChunk:
        """Return the rows with `interval_end` as an interval's number, and with `minutes`."""
        lengths = self._read_stated_lengths()
        if "clock" in self._rows.texts and _are_interval_numbers(self._clocks(), self._header):
            ends, lengths = self._place_numbered_rows(lengths)
        else:
            ends, lengths = self._place_timed_rows(lengths)
        self._table.problems.raise_if_any()
        return self._rows.with_numbers(interval_end=ends // SLOT_MINUTES, minutes=lengths)

    def _clocks(self) -> Sequence[str]:
        """Return the distinct times of day or interval numbers, with those of empty columns."""
        return self._shape.interval_labels or list(filter(None, self._rows.texts["clock"].texts))

    def _read_stated_lengths(self) -> Ints:
        """Return each row's length from a `minutes` column or from a line above the header."""
        for_all_rows = self._shape.minutes or 0
        if "minutes" in self._rows.texts:
            return self._table.convert(self._rows, "minutes", parse_minutes, for_all_rows)
        return np.full(len(self._rows), for_all_rows)

    def _place_timed_rows(self, stated_lengths: Ints) -> tuple[Ints, Ints]:
        """Return the ends and the lengths of rows that give a time."""
        instants = self._read_instants()
        lengths = stated_lengths
        if "start" in self._rows.texts:
            lengths = self._measure_from_starts(instants, stated_lengths)
        self._table.problems.raise_if_any()
        self._table.dates.check_days_are_not_months(instants, self._rows.line)
        if not lengths.all():
            lengths = self._fill_lengths(instants, lengths)
        self._check_times_are_ends(instants - self._to_manila)
        if lengths.max() > SLOT_MINUTES and not self._kind.has_minutes:
            message = f"a row of {self._kind.name} applies only to the five minutes that it ends"
            detail = "The table has longer rows, and their earlier intervals get no value."
            hint = "unless the market is hourly, give a row for every five-minute interval"
            self._table.notify(Diagnostic("row_length_ignored", message, detail, hint))
        ends = instants + lengths if self._shape.times == "start" else instants
        return ends, lengths

    def _read_instants(self) -> Ints:
        """Return the instant that each row gives, whether that is its start or its end."""
        table = self._table
        if "clock" not in self._rows.texts:
            instants = table.convert(self._rows, "interval_end", times.iso_to_instant)
            if not (self._shape.match.is_operator_submission and self._shape.times == "end"):
                return instants
            clocks = (instants - self._to_manila) % MINUTES_PER_DAY
            return place_midnights(instants - clocks, clocks, self._series)
        days = table.convert(self._rows, "day", times.iso_to_instant) + self._to_manila
        clocks = table.convert(self._rows, "clock", _parse_clock)
        if "start" in self._rows.texts:
            # A row from 23:00 to 00:00 is the last hour of its date.
            has_start = self._rows.texts["start"].is_filled()
            clocks = np.where((clocks == 0) & has_start, MINUTES_PER_DAY, clocks)
        if self._shape.times == "start":
            return days + clocks
        return place_midnights(days, clocks, self._series)

    def _measure_from_starts(self, ends: Ints, stated_lengths: Ints) -> Ints:
        """Return each row's length, taking it from the start time where it is not stated."""
        start = self._shape.match.by_field["start"]
        offset = self._offset if start.offset_minutes is None else start.offset_minutes

        def parse_start(text: str) -> int:
            return times.parse_any_time_of_day(text, offset) // 60

        starts = self._table.convert(self._rows, "start", parse_start, _NO_START)
        has_start = starts != _NO_START
        lengths = np.where(has_start, (ends - starts) % MINUTES_PER_DAY, 0)
        flag = column_flag(start.column.header)
        invalid_length = Diagnostic(
            "invalid_start",
            "the start is not 5, 15, 30 or 60 minutes before the end",
            hint=f"correct it, or skip the column with {flag}",
            values={"flags": [flag]},
        )
        conflict = Diagnostic(
            "conflicting_row_length",
            "the time from the row's start to its end differs from the row's stated length",
            hint="correct the start, the end or the length in minutes, so that they agree",
        )
        is_invalid = has_start & ~np.isin(lengths, LENGTHS)
        is_conflict = has_start & (stated_lengths > 0) & (lengths != stated_lengths)
        self._table.reject(self._rows, is_invalid, "start", invalid_length)
        self._table.reject(self._rows, is_conflict, "start", conflict)
        if self._shape.is_standard and self._kind is not METER_DATA and not self._options.minutes:
            # A table of five-minute rows has the same id with this column as without it.
            lengths[lengths == SLOT_MINUTES] = 0
        return np.where(stated_lengths > 0, stated_lengths, lengths)

    def _fill_lengths(self, instants: Ints, lengths: Ints) -> Ints:
        """Give the rows that have no length one from `--minutes`, or else from their times."""
        shape = self._shape
        if self._options.minutes:
            return np.where(lengths > 0, lengths, self._options.minutes)
        is_metered = self._kind is METER_DATA or (
            shape.match.is_operator_submission and not shape.is_standard
        )
        is_required = is_metered or shape.has_mean_power or shape.times == "start"
        if is_required or (self._kind.has_minutes and not shape.is_standard):
            return self._infer_lengths(instants, lengths, is_required)
        return lengths

    def _infer_lengths(self, instants: Ints, stated_lengths: Ints, is_required: bool) -> Ints:
        """Infer the missing lengths, series by series, from the steps between their times.

        An unclear series is refused if `is_required`, or if another series has longer rows.
        """
        lengths = stated_lengths.copy()
        length_of_columns = _infer_length_of_columns(self._shape.interval_labels)
        unclear_series = []
        longest = 0
        for series_rows in self._series:
            rows = series_rows[stated_lengths[series_rows] == 0]
            if not len(rows):
                continue
            length = length_of_columns or infer_row_length(instants[rows]) or 0
            lengths[rows] = length
            longest = max(longest, length)
            if not length:
                unclear_series.append(int(rows[0]))
        if unclear_series and (is_required or longest > SLOT_MINUTES):
            raise self._unclear_length(min(unclear_series), instants[stated_lengths == 0])
        if self._kind is not METER_DATA and (longest > SLOT_MINUTES or self._shape.has_mean_power):
            self._notify_length(longest, "judging by their times")
        return lengths

    def _unclear_length(self, row: int, instants: Ints) -> LedgerError:
        """Return the error for the series that begins at a row, advising the lengths that fit."""
        series_id = self._rows.texts[self._kind.key[0]].text_at(row) or ""
        flags = [f"--minutes {length}" for length in LENGTHS if not (instants % length).any()]
        problem = Diagnostic(
            "unclear_row_length",
            f"the times of {series_id} do not tell how long its rows are",
            hint=f"add a column `minutes`, or if all rows are as long, pass {' or '.join(flags)}",
            values={"series": series_id, "flags": flags},
        )
        return self._table.refuse(self._rows, row, "interval_end", problem)

    def _notify_length(self, minutes: int, reason: str) -> None:
        message = f"the rows are read as {minutes} minutes long, {reason}"
        hint = "if they are not, give their length with --minutes"
        self._table.notify(
            Diagnostic("assumed_row_length", message, "", hint, {"minutes": minutes})
        )

    def _check_times_are_ends(self, local_instants: Ints) -> None:
        """Refuse, or give notice of, times that are read as ends although they may be starts."""
        shape = self._shape
        if shape.times is None and may_be_starts(local_instants):
            problem = Diagnostic(
                "unclear_start_or_end",
                "the times begin at midnight and do not end at one, so they may be start times",
                hint="pass --times start or --times end",
                values={"flags": ["--times start", "--times end"]},
            )
            raise self._table.refuse(
                self._rows, int(local_instants.argmin()), "interval_end", problem
            )
        if shape.times is None:
            is_doubtful = not _cover_whole_days(local_instants)
        else:
            is_meter_file = self._kind is METER_DATA and shape.match.is_operator_submission
            is_by_custom = is_meter_file and shape.times == "end" and not self._options.times
            is_doubtful = is_by_custom and may_be_starts(local_instants)
        if is_doubtful:
            message = f"`{self._header}` is read as the end of each row"
            hint = "if it is the start, pass --times start"
            self._table.notify(Diagnostic("assumed_end_times", message, hint=hint))

    def _place_numbered_rows(self, stated_lengths: Ints) -> tuple[Ints, Ints]:
        """Return the ends and the lengths of rows that give a date and a number within that day."""
        numbers = self._table.convert(self._rows, "clock", int)
        first = min(map(int, self._clocks()))
        last = max(map(int, self._clocks()))
        if first == 0 and self._shape.times != "start":
            raise self._counts_from_zero(int(numbers.argmin()))
        # Starts count from 0, even if the day's first rows are absent. None is at the day's end.
        if self._shape.times == "start" and (first == 0 or last not in _LENGTH_BY_ROWS_PER_DAY):
            numbers = numbers + 1
            last += 1
        lengths = stated_lengths
        if not lengths.all():
            length = self._find_length_of_numbered_rows(last, int(numbers.argmax()))
            lengths = np.where(lengths > 0, lengths, length)
        too_high = Diagnostic(
            "interval_number_too_high",
            "a day has fewer intervals of that length",
            hint="correct the number, or the length that is given for the rows",
        )
        self._table.reject(self._rows, numbers * lengths > MINUTES_PER_DAY, "clock", too_high)
        days = self._table.convert(self._rows, "day", times.iso_to_instant) + self._to_manila
        ends = days + numbers * lengths
        self._table.dates.check_days_are_not_months(ends, self._rows.line)
        return ends, lengths

    def _counts_from_zero(self, row: int) -> LedgerError:
        """Return the error for interval numbers that begin at 0 and are not known to be starts."""
        column = self._shape.match.by_field["clock"].column
        flags = ["--times start"]
        if re.fullmatch(END_HEADER, normalize(column.label)):
            # A header that says "end" overrules --times.
            flags = [] if column.position < 0 else [column_flag(column.header, "interval start")]
        hint = f"if 0 is a day's first interval, pass {flags[0]}" if flags else "count from 1"
        message = "the intervals are numbered from 0"
        problem = Diagnostic("numbered_from_zero", message, "", hint, {"flags": flags})
        return self._table.refuse(self._rows, row, "clock", problem)

    def _find_length_of_numbered_rows(self, last: int, last_row: int) -> int:
        """Return the minutes of rows numbered up to `last`, by the header, the flag or `last`."""
        if self._header.lower().startswith(("hour", "hr", "he")):
            return _MINUTES_PER_HOUR
        if self._options.minutes:
            return self._options.minutes
        length = _LENGTH_BY_ROWS_PER_DAY.get(last)
        if last > _QUARTER_HOURS_PER_DAY:
            length = SLOT_MINUTES
        if length is None:
            flags = [
                f"--minutes {length}" for length in LENGTHS if length * last <= MINUTES_PER_DAY
            ]
            message = f"the intervals are numbered up to {last}, which does not tell their length"
            hint = f"pass {' or '.join(flags)}"
            problem = Diagnostic("unclear_row_length", message, "", hint, {"flags": flags})
            raise self._table.refuse(self._rows, last_row, "clock", problem)
        self._notify_length(length, f"since `{self._header}` counts to {last}")
        return length


def _cover_whole_days(ends: Ints) -> bool:
    """Return whether instants begin after a midnight and stop at one, as the ends of rows do."""
    return bool(ends.min() % MINUTES_PER_DAY and ends.max() % MINUTES_PER_DAY == 0)


@lru_cache(2**12)
def _parse_clock(text: str) -> int:
    """Return the minutes since midnight of a time of day. 15 and 2345 are 00:15 and 23:45."""
    written = text
    # A workbook shows midnight as 1, a whole day, in a cell with no format. It is read as 00:00.
    if text.isdigit() and text != "1":
        digits = text.zfill(_HHMM_DIGITS)
        text = f"{digits[:-2]}:{digits[-2:]}"
    seconds = times.parse_time_of_day(text)
    check_on_grid(written, seconds)
    return seconds // 60


def _are_interval_numbers(cells: Collection[str], header: str) -> bool:
    """Return whether a column's distinct cells number a day's intervals.

    Whole numbers do, unless they are times with no colon, such as 0015 and 2345.
    """
    if not all(cell.isascii() and cell.isdigit() and len(cell) <= _HHMM_DIGITS for cell in cells):
        return False
    return not _are_hhmm_times(cells, header)


def _are_hhmm_times(cells: Collection[str], header: str) -> bool:
    """Return whether cells of up to four digits are times of day with no colon."""
    numbers = list(map(int, cells))
    is_on_five_minute_grid = all(number % SLOT_MINUTES == 0 for number in numbers)
    if not is_on_five_minute_grid:
        return False
    exceeds_last_interval = max(numbers) > SLOTS
    all_have_four_digits = all(len(cell) == _HHMM_DIGITS for cell in cells)
    if exceeds_last_interval or all_have_four_digits:
        return True
    # Small numbers such as 55 and 100 could be either, so the header must say that they are times.
    has_hours = max(numbers) >= _ONE_HOUR_AS_HHMM
    has_valid_minutes = all(number % _ONE_HOUR_AS_HHMM < _MINUTES_PER_HOUR for number in numbers)
    return header.lower() == "time" and has_hours and has_valid_minutes


def _infer_length_of_columns(labels: Sequence[str]) -> int | None:
    """Return the step between the times that head a wide table's columns, if it is clear.

    An empty cell there is a gap, and does not make the next row longer.
    """
    try:
        clocks = [
            _parse_clock(label) if label.isdigit() else times.parse_any_time_of_day(label) // 60
            for label in labels
        ]
    except InvalidValue:
        return None
    return infer_row_length(np.array(clocks)) if clocks else None
