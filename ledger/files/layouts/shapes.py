"""Detect a table's shape: its header row, its layout, and where its times and figures are.

Tables of every shape are matched with the same layouts, by renaming some of their columns.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.files import times
from ledger.files.formats.sheets import Sheet
from ledger.files.layouts import figures, roles
from ledger.files.layouts.catalog import INTERVAL_KINDS, LAYOUTS
from ledger.files.layouts.fields import Field, Layout, normalize
from ledger.files.layouts.header import (
    DATE_HEADER,
    END_HEADER,
    START_HEADER,
    TIME_HEADER,
    Column,
    Header,
    find_candidate_headers,
    locate,
    parse_renamings,
)
from ledger.files.layouts.iemop import check_report_is_used
from ledger.files.layouts.matching import LayoutMatch, MatchedColumn, match_header, resolve_column
from ledger.files.layouts.mismatch import NoTable, explain_mismatch
from ledger.files.options import ImportOptions, Times

# These fields are in no message. They are turned into `interval_end`, `minutes` and a sign.
_DAY = Field("day", "date", required=True, filled=True)
_CLOCK = Field("clock", "clock", required=True, filled=True)
_START = Field("start", "text")
_DIRECTION = Field("direction", "text")

_UNREAD_NAME = "summary"
_LENGTHS_IN_WORDS = {"hourly": 60, "hour": 60, "1hour": 60, "halfhourly": 30, "quarterhourly": 15}


@dataclass(frozen=True)
class Shape:
    """How a sheet is read as a table.

    Attributes:
        is_standard: Its times and figures are the fields of a message, as in a template.
        times: Whether a time starts or ends its row. None if neither the header nor a flag says.
        minutes: The length of all rows, if a line above the header states it.
        interval_labels: The times or interval numbers that head the columns of a wide table.
        explained_positions: The columns that are no field, but that gave the figures' unit or are
            totals that `--totals skip` leaves out.
    """

    header: Header
    match: LayoutMatch
    is_standard: bool = True
    times: Times | None = "end"
    minutes: int | None = None
    interval_labels: tuple[str, ...] = ()
    explained_positions: frozenset[int] = frozenset()

    @property
    def has_mean_power(self) -> bool:
        return any(matched.is_mean_power for matched in self.match.matched)


class _StandardMatch(NamedTuple):
    """The first row whose headers name the fields of a layout."""

    header: Header
    match: LayoutMatch


def detect_shape(sheet: Sheet, layouts: tuple[Layout, ...], options: ImportOptions) -> Shape:
    """Find a sheet's header and layout. Raises NoTable, or LedgerError with the nearest miss."""
    headers = find_candidate_headers(sheet, parse_renamings(options.columns))
    if not options.kind:
        check_report_is_used(headers, layouts)
    standard = None
    refusal = None
    try:
        standard = _find_standard_match(headers, layouts, options)
    except LedgerError as error:
        refusal = error
    if standard and (shape := _accept_standard_shape(standard, options)):
        return shape
    if shape := _find_other_shape(headers, layouts, options):
        return _add_row_details(shape, options)
    if standard:
        return Shape(standard.header, standard.match)
    raise refusal or explain_mismatch(headers, layouts, options)


def _find_standard_match(
    headers: list[Header], layouts: tuple[Layout, ...], options: ImportOptions
) -> _StandardMatch | None:
    """Return the first candidate header row that matches one of the layouts, with its match."""
    for header in headers:
        if match := match_header(header, layouts, options):
            return _StandardMatch(header, match)
    return None


def _accept_standard_shape(standard: _StandardMatch, options: ImportOptions) -> Shape | None:
    """Return the table's shape, or None if its rows' times may need a column of dates."""
    header, match = standard
    if match.layout.from_operator:
        return Shape(header, match)
    end = match.by_field.get("interval_end")
    if end is None:
        # Meter data has the two columns of a table of meters, and times as well.
        may_have_intervals = match.layout.is_fallback and header.find(f"{END_HEADER}|{TIME_HEADER}")
        return None if may_have_intervals else Shape(header, match)
    if roles.lacks_dates(header, end.column):
        return None
    shape = Shape(header, match, times=_tell_start_or_end(end.column.name, options) or "end")
    return _add_row_details(replace(shape, is_standard=not shape.has_mean_power), options)


def _tell_start_or_end(name: str, options: ImportOptions) -> Times | None:
    """Return whether a column's times start or end their rows, by its name or else `--times`."""
    if re.fullmatch(END_HEADER, name):
        return "end"
    if re.fullmatch(START_HEADER, name):
        return "start"
    return options.times


def _find_other_shape(
    headers: list[Header], layouts: tuple[Layout, ...], options: ImportOptions
) -> Shape | None:
    """Return the shape of the first header that gives an interval table once it is renamed."""
    interval_layouts = tuple(layout for layout in layouts if layout.kind in INTERVAL_KINDS)
    if not interval_layouts:
        return None
    for header in headers:
        with suppress(NoTable):
            if shape := _reshape(header, interval_layouts, options):
                return shape
    return None


def _reshape(header: Header, layouts: tuple[Layout, ...], options: ImportOptions) -> Shape | None:
    """Read a header as that of a wide table, or of one with its own names for times and figures.

    Return None if it has no column of times.
    """
    interval_labels = roles.find_interval_labels(header)
    if interval_labels:
        header = _unpivot_intervals(header, interval_labels)
    time_columns = roles.find_time_columns(header)
    if time_columns is None:
        return None
    time_column, date_column = time_columns
    header = header.rename(header.find(f"{END_HEADER}|{TIME_HEADER}|{DATE_HEADER}"), "")
    header = header.rename([time_column], "intervalend")

    unit_column = roles.find_unit_column(header)
    explained = [unit_column[0]] if unit_column else []
    unit = unit_column[1] if unit_column else options.unit
    if resource_columns := roles.find_resource_columns(header, options):
        labels, unit_in_headers = figures.read_resource_labels(header, resource_columns)
        unit = unit_in_headers or unit
        explained += roles.find_total_columns(header)
        series_name = "meter" if layouts == (LAYOUTS["meter-data"],) else "resource"
        header = header.unpivot(labels, series_name)
    header = figures.name_figure_column(header, layouts, unit, options)

    match = match_header(header, layouts, options)
    if match is None:
        raise explain_mismatch([header], layouts, options)
    if date_column:
        match = _split_date_and_clock(header, match, date_column, options)
    customary_times: Times | None = "end" if match.is_operator_submission else None
    return Shape(
        header,
        match,
        is_standard=False,
        times=_tell_start_or_end(time_column.name, options) or customary_times,
        interval_labels=tuple(interval_labels.values()),
        explained_positions=frozenset(column.position for column in explained),
    )


def _unpivot_intervals(header: Header, labels: dict[int, str]) -> Header:
    """Replace a wide table's columns of intervals with a column of times and one of figures."""
    # Beside a column for each interval, one headed `MWh` or `MW` is the row's total or its peak.
    header = header.rename(roles.find_figure_columns(header), _UNREAD_NAME)
    first_header = normalize(header.columns[min(labels)].header)
    if not all(map(str.isdigit, labels.values())):
        label_name = "time"
    elif first_header.startswith("he"):
        label_name = "hour ending"
    elif first_header.startswith("h"):
        label_name = "hour"
    else:
        label_name = "interval"
    return header.unpivot(labels, label_name)


def _split_date_and_clock(
    header: Header, match: LayoutMatch, date_column: Column, options: ImportOptions
) -> LayoutMatch:
    """Read the column of times as `clock`, and the column of their dates as `day`.

    A time zone in either header is the zone of both, and is kept with `clock`.
    """
    end = match.by_field["interval_end"]
    day = resolve_column(header, date_column, _DAY, options)
    offsets = {end.offset_minutes, day.offset_minutes} - {None}
    if len(offsets) > 1:
        message = f"it names another time zone than `{end.column.header:.60}`"
        hint = "give the date and the time in one time zone"
        raise header.refuse(Diagnostic("conflicting_time_zones", message, hint=hint), date_column)
    clock = MatchedColumn(_CLOCK, end.column, offset_minutes=next(iter(offsets), None))
    matched = [clock if matched is end else matched for matched in match.matched]
    return replace(match, matched=(*matched, MatchedColumn(_DAY, date_column)))


def _add_row_details(shape: Shape, options: ImportOptions) -> Shape:
    """Add what else a table says about its rows, and check its energy columns against `--unit`.

    A table may have a column of start times, a column that tells injection from withdrawal, and a
    line above the header that gives the minutes in each row, such as `Interval,Hourly`.
    """
    header = shape.header
    match = shape.match
    added = []
    if start_column := _find_start_column(header, match):
        added.append(resolve_column(header, start_column, _START, options))
    if direction_column := _find_direction_column(header, match):
        added.append(MatchedColumn(_DIRECTION, direction_column))
    figures.check_unit_flag(header, match, options)
    if added:
        read = [matched.column for matched in added]
        unknown = tuple(column for column in match.unknown if column not in read)
        match = LayoutMatch(match.layout, (*match.matched, *added), unknown)
    return replace(shape, match=match, minutes=_read_stated_minutes(header, match))


def _find_start_column(header: Header, match: LayoutMatch) -> Column | None:
    """Return the last unknown column that holds the rows' start times, if there is one."""
    for column in reversed(header.find(START_HEADER)):
        cells = header.sample(column)
        holds_times = cells and (times.is_time_of_day(cells[0]) or times.guess_datetime(cells[0]))
        if column in match.unknown and holds_times:
            return column
    return None


def _find_direction_column(header: Header, match: LayoutMatch) -> Column | None:
    """Return the unknown column that gives the direction of a table's single column of energy."""
    energy = [matched for matched in match.matched if matched.field.form == "figure"]
    if match.layout.kind not in ("readings", "meter-data") or len(energy) != 1:
        return None
    column = roles.find_direction_column(header)
    if column is None or column not in match.unknown:
        return None
    # A header such as `KWH_DEL` names its channel. Another column overrules it only if that
    # column's own header says that it gives the direction.
    names_channel = (
        match.layout.kind == "meter-data"
        and normalize(energy[0].column.header) in match.layout.fields_by_header
    )
    if names_channel and not re.fullmatch(roles.DIRECTION_HEADER, normalize(column.header)):
        return None
    return column


def _read_stated_minutes(header: Header, match: LayoutMatch) -> int | None:
    """Return the row length that a line such as `Interval,Hourly` gives above the header."""
    for row in header.rows_above():
        cells = [cell for cell in row.cells if cell.strip()]
        if [normalize(cell) for cell in cells[:-1]] != ["interval"]:
            continue
        length = normalize(cells[-1])
        if number := re.fullmatch("(5|15|30|60)(?:m|mins?|minutes?)?", length):
            return int(number[1])
        if length in _LENGTHS_IN_WORDS:
            return _LENGTHS_IN_WORDS[length]
        if match.is_operator_submission:
            message = f"{cells[-1]!r:.60} is not a row length"
            problem = Diagnostic(
                "invalid_row_length", message, hint="write Hourly, 15mins or 5mins"
            )
            raise LedgerError(locate(problem, row.line))
    return None
