"""Decide the order of day and month in a table, and catch dates that were read the wrong way."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.files import times
from ledger.files.layouts.header import locate
from ledger.files.layouts.matching import MatchedColumn
from ledger.files.layouts.shapes import Shape
from ledger.files.options import ImportOptions
from ledger.files.times import MINUTES_PER_DAY, MONTHS_PER_YEAR, DateStyle
from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOT_MINUTES

# When days are read as months, the step from one day to the next is at least this long.
_MIN_JUMP_MINUTES = 27 * MINUTES_PER_DAY - 60
_LATE_EVENING_HOUR = 22


class TableDates:
    """What a table's cells have shown so far about how its dates are written."""

    def __init__(self, shape: Shape, options: ImportOptions) -> None:
        self._shape = shape
        self._dates_flag = options.dates
        self._customary_order = _find_customary_order(shape, options)
        self._proven_orders: set[str] = set()
        self._cells_seen: dict[MatchedColumn, set[str]] = {}

    @property
    def order(self) -> str | None:
        """The order in which a date such as 3/4/2025 is read, or None if that is not known."""
        shown = self._customary_order
        if self._proven_orders:
            shown = min(self._proven_orders) if len(self._proven_orders) == 1 else None
        # --dates is for people's tables, and must not swap the operator's in the same import.
        return shown if self._customary_order else self._dates_flag or shown

    @property
    def is_order_assumed(self) -> bool:
        """Whether dates were read month first only because the operator writes them so."""
        return self._customary_order is not None and not self._proven_orders

    def observe(self, matched: MatchedColumn, cells: Sequence[str | None]) -> None:
        """Take note of the distinct cells in one chunk of a column of dates or times."""
        seen = self._cells_seen.setdefault(matched, set())
        new_cells = set(filter(None, cells)) - seen
        seen |= new_cells
        self._proven_orders |= times.find_date_orders(new_cells)
        if self._customary_order and times.has_dotted_date(new_cells):
            # The operator writes no dots, so a spreadsheet has rewritten its dates.
            self._customary_order = None

    def style_of(self, matched: MatchedColumn) -> DateStyle:
        """Return how the cells of a column are to be parsed."""
        if matched.field.form not in ("time", "date", "period"):
            return DateStyle()
        style = DateStyle(self.order, counts_from_1904=self._shape.header.sheet.uses_1904_dates)
        if matched.offset_minutes is None:
            return style
        return style._replace(offset_minutes=matched.offset_minutes)

    def explain_ambiguity(self, problem: Diagnostic) -> Diagnostic:
        """Replace the advice for an ambiguous date if the table has dates in both orders."""
        if len(self._proven_orders) <= 1:
            return problem
        hint = "the table has dates in both orders; write them all in one, such as 2025-03-04"
        return replace(problem, code="mixed_date_orders", hint=hint, values={})

    def check_none_half_converted(self) -> None:
        """Refuse a workbook column in which a spreadsheet has swapped some days and months."""
        header = self._shape.header
        if header.row.delimiter:
            return
        for matched, cells in self._cells_seen.items():
            if examples := times.find_half_converted_dates(cells):
                unconverted, converted = examples
                problem = Diagnostic(
                    "half_converted_dates",
                    "a spreadsheet has swapped day and month in some of the dates",
                    f"The column has text such as {unconverted!r:.60} beside dates such as"
                    f" {converted[:10]}. Only those that fitted its own order were converted.",
                    "import the file that the workbook was made from, or type those dates again",
                )
                raise header.refuse(problem, matched.column)

    def check_days_are_not_months(self, instants: Ints, lines: Ints) -> None:
        """Refuse times that look like consecutive days whose day and month were swapped.

        `instants` has each row's time in minutes since 1970 in Manila, and `lines` its row number.
        """
        first = int(instants.min())
        if instants.max() - first < _MIN_JUMP_MINUTES:
            return
        is_present = np.bincount((instants - first) // SLOT_MINUTES) > 0
        distinct = np.flatnonzero(is_present) * SLOT_MINUTES + first
        if finding := self._find_month_jump(distinct) or self._find_one_day_a_month(distinct):
            instant, problem = finding
            header = self._shape.header.header_at(self._date_column.column.position)
            raise LedgerError(locate(problem, int(lines[np.argmax(instants == instant)]), header))

    @property
    def _date_column(self) -> MatchedColumn:
        """The column of an interval table that has the dates."""
        fields = self._shape.match.by_field
        return fields.get("day") or fields["interval_end"]

    def _is_written_year_first(self) -> bool:
        return all(cell.strip()[:4].isdigit() for cell in self._cells_seen[self._date_column])

    def _find_month_jump(self, instants: Ints) -> tuple[int, Diagnostic] | None:
        """Find the first of some sorted instants that is a month after the evening before it."""
        for index in np.flatnonzero(np.diff(instants) >= _MIN_JUMP_MINUTES):
            # A midnight counts as the end of the day before it.
            before = times.instant_to_datetime(instants[index] - 1)
            after = times.instant_to_datetime(instants[index + 1])
            if not _is_next_day_swapped(before, after):
                continue
            if self._is_written_year_first() and self._dates_flag == "month-first":
                # The user has said that the jump is real.
                return None
            return int(instants[index + 1]), self._describe_month_jump(before, after)
        return None

    def _describe_month_jump(self, before: datetime, after: datetime) -> Diagnostic:
        if self._is_written_year_first():
            is_swapped = self._dates_flag == "year-day-month"
            other_order = "month-first" if is_swapped else "year-day-month"
        else:
            other_order = "day-first" if self.order == "month-first" else "month-first"
        flags = [] if self._proven_orders else [f"--dates {other_order}"]
        return Diagnostic(
            "dates_jump_a_month",
            "the dates jump a month at midnight, so day and month seem to be swapped",
            f"They are read as {before:%Y-%m-%d} and then {after:%Y-%m-%d}.",
            f"correct the dates, or pass {flags[0]}" if flags else "correct the dates",
            {"flags": flags},
        )

    def _find_one_day_a_month(self, instants: Ints) -> tuple[int, Diagnostic] | None:
        """Find the second month of an operator's file that has the same day of every month.

        With no rows at night, 3 and 4 October written year-day-month read as 10 March and 10 April.
        Other tables may well have one day of each month, so they are not checked.
        """
        if self._dates_flag or not self._shape.match.is_operator_submission:
            return None
        day_numbers = (instants - 1) // MINUTES_PER_DAY
        later_days = np.flatnonzero(np.diff(day_numbers)) + 1
        if not 0 < len(later_days) < MONTHS_PER_YEAR:
            return None
        midnights = day_numbers[[0, *later_days]] * MINUTES_PER_DAY
        first, *others = map(times.instant_to_datetime, midnights)
        is_same_day = all((day.year, day.day) == (first.year, first.day) for day in others)
        if not (is_same_day and first.day <= MONTHS_PER_YEAR and self._is_written_year_first()):
            return None
        return int(instants[later_days[0]]), Diagnostic(
            "one_day_a_month",
            "the table has just one day of each month, so its dates may be year-day-month",
            f"They are read as {first:%Y-%m-%d}, {others[0]:%Y-%m-%d} and so on.",
            "pass --dates year-day-month, or if the dates are read correctly, --dates month-first",
            {"flags": ["--dates year-day-month", "--dates month-first"]},
        )


def _is_next_day_swapped(before: datetime, after: datetime) -> bool:
    """Return whether two consecutive times suggest that day and month were read the wrong way.

    For example, 3/4 23:55 and 4/4 00:00 are five minutes apart if the day comes first. Read with
    the month first, they jump from 4 March to 4 April.
    """
    has_same_year_and_day = (after.year, after.day) == (before.year, before.day)
    is_a_month_later = has_same_year_and_day and after.month == before.month + 1
    is_across_midnight = before.hour >= _LATE_EVENING_HOUR and (after.hour, after.minute) <= (1, 0)
    return is_a_month_later and is_across_midnight and after.day <= MONTHS_PER_YEAR


def _find_customary_order(shape: Shape, options: ImportOptions) -> str | None:
    """Return "month-first" if the table is written as the operator writes dates, or else None.

    The operator writes 2/21/2016 in its reports, and 02-21-2016 in contract declarations.
    """
    match = shape.match
    if match.layout.from_operator:
        return "month-first"
    end = match.by_field.get("interval_end")
    if end and match.layout.kind == "contracts" and match.is_operator_submission:
        cells = shape.header.sample(end.column)
        if cells and re.match(r"\d\d-\d\d-\d{4} ", cells[0]) and not options.dates:
            return "month-first"
    return None
