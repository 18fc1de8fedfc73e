"""Find the columns of an interval table by their role, where their headers are not a field's."""

import re

from ledger.diagnostics import Diagnostic
from ledger.files import times
from ledger.files.formats.sheets import describe_error_cell
from ledger.files.layouts.catalog import INTERVAL_KINDS, LAYOUTS
from ledger.files.layouts.fields import ENERGY_UNITS, POWER_UNITS, normalize
from ledger.files.layouts.header import (
    DATE_HEADER,
    END_HEADER,
    FIGURE_NAME,
    START_HEADER,
    TIME_HEADER,
    Column,
    Header,
)
from ledger.files.options import ImportOptions, column_flag

# Patterns for normalized headers.
UNITLESS_HEADER = f"{FIGURE_NAME}|value|reading|quantity|qty|energy|mq|meteredquantity"
POWER_HEADER = "(?:power|demand|mq|value|reading|metered|average|avg)?(?:in)?(mw|kw)"
DIRECTION_HEADER = "(flow|energy)?direction|dir|channel|delrec|importexport"
UNIT_HEADER = "units?|uom"
_SERIES_HEADER = "resource.*|meter.*|sei[nl]|seller|fromregion"
_TOTAL_HEADER = "(grand|sub)?totals?|sum"
_NUMBERED_INTERVAL = re.compile(
    r"(?:h|he|hr|hour|i|int|interval)?0*([0-9]{1,3}|1[0-9][0-5][05]|2[0-4][0-5][05])"
)

_INTERVAL_FIELDS = [field for kind in INTERVAL_KINDS for field in LAYOUTS[kind].fields]
_FIELD_HEADERS = {header for field in _INTERVAL_FIELDS for header in field.headers}
_FIGURE_HEADERS = {
    header for field in _INTERVAL_FIELDS if field.form == "figure" for header in field.headers
}

_DIRECTION_WORDS = {
    "injection": ("injection", "injected", "inj", "generation", "export", "exported", "exp"),
    "withdrawal": ("withdrawal", "withdrawn", "consumption", "import", "imported", "imp"),
    "delivered": ("delivered", "del", "d"),
    "received": ("received", "rec", "r"),
}
_DIRECTIONS = {word: direction for direction, words in _DIRECTION_WORDS.items() for word in words}
# A meter's channels that are not active energy: power, reactive and apparent energy, and so on.
_OTHER_CHANNEL = re.compile(
    r"[km](w|varh?|vah?)(d|del|delivered|r|rec|received|imp|import|exp|export|lag|lead|q[1-4])?"
    r"|(v|i|volts?|voltage|amps?|current)([abc]|[123])([abcn])?|volts?|voltage|amps?|current"
    r"|pf|powerfactor|hz|freq|frequency"
)

_HOURS_PER_DAY = 24
_MIN_WIDE_COLUMNS = 2
# How well a column tells a row's time. A lower rank is better.
_RANK_TIMES, _RANK_DAY_NUMBERS, _RANK_SMALL_NUMBERS = range(3)


def parse_direction(text: str) -> str | None:
    """Return "injection", "withdrawal", "delivered" or "received", or None for any other text."""
    return _DIRECTIONS.get(normalize(text).removeprefix("kwh").removesuffix("kwh"))


def is_other_channel(text: str) -> bool:
    """Return whether the text names a meter channel that is not active energy, such as kVArh."""
    return bool(_OTHER_CHANNEL.fullmatch(normalize(text)))


def lacks_dates(header: Header, column: Column) -> bool:
    """Return whether a column's first valid cell is a time or an interval number, with no date."""
    for cell in header.sample(column):
        if times.is_time_of_day(cell) or re.fullmatch("[0-9]{1,4}", cell):
            return True
        if times.guess_datetime(cell):
            return False
    return False


def find_interval_labels(header: Header) -> dict[int, str]:
    """Return the time or interval number that heads each column of a wide table, by position.

    The result is empty unless the table has a column for each interval.
    """
    if not header.find(_SERIES_HEADER):
        return {}
    columns = [column for column in header.columns if column.name]
    if header.find(DATE_HEADER):
        labels = _find_time_labels(columns) or _find_number_labels(columns)
    else:
        labels = {
            column.position: column.label
            for column in columns
            if ":" in column.label and times.guess_datetime(column.label)
        }
    if len(labels) < _MIN_WIDE_COLUMNS:
        return {}
    _check_no_malformed_label(header, labels)
    return labels


def _find_time_labels(columns: list[Column]) -> dict[int, str]:
    """Return the headers that are times of day, by position."""
    labels = {
        column.position: column.label for column in columns if times.is_time_of_day(column.label)
    }
    for column in columns:
        # A workbook shows 24:00 as 1 in a cell that has no format.
        if labels and column.label == "1" and column.position == max(labels) + 1:
            return labels | {column.position: "24:00"}
    return labels


def _find_number_labels(columns: list[Column]) -> dict[int, str]:
    """Return the number in each header such as `7`, `HE7` or `0700`, by position."""
    matches = {column.position: _NUMBERED_INTERVAL.fullmatch(column.name) for column in columns}
    return {position: match[1] for position, match in matches.items() if match}


def _check_no_malformed_label(header: Header, labels: dict[int, str]) -> None:
    """Refuse a column that seems to be one of a wide table's intervals but cannot be read."""
    for column in header.columns:
        if not column.name or column.position in labels:
            continue
        is_among_labels = min(labels) < column.position < max(labels) and column.label[0].isdigit()
        if is_among_labels or re.match("[0-9]{1,2}:[0-9]{2}", column.label):
            flag = column_flag(column.header)
            message = "the header is not written like those of the other intervals"
            hint = f"correct it, or skip the column with {flag}"
            problem = Diagnostic("invalid_interval_header", message, "", hint, {"flags": [flag]})
            raise header.refuse(problem, column)


def find_figure_columns(header: Header) -> list[Column]:
    """Return the columns whose header would make them the figures of an interval table."""
    known = [column for column in header.columns if column.name in _FIGURE_HEADERS]
    return known + header.find(f"{UNITLESS_HEADER}|{POWER_HEADER}")


def find_time_columns(header: Header) -> tuple[Column, Column | None] | None:
    """Return the column of times, and the column of their dates if they have none themselves."""
    dates = header.find(DATE_HEADER)
    candidates = [*header.find(END_HEADER), *header.find(START_HEADER), *header.find(TIME_HEADER)]
    candidates.sort(key=lambda column: _rank_time_column(header.sample(column)))
    for column in candidates:
        if dates and (lacks_dates(header, column) or not header.sample(column)):
            _check_single_numbering(header, column, candidates)
            return column, dates[0]
        if _has_dates_with_times(header.sample(column)):
            _check_dates_agree(header, column)
            return column, None
    for column in dates:
        if _has_dates_with_times(header.sample(column)):
            return column, None
    return None


def _rank_time_column(cells: list[str]) -> int:
    """Rank times first, then numbers that count through a day, and then numbers up to 24."""
    if not all(map(str.isdigit, cells)):
        return _RANK_TIMES
    if any(cell.isascii() and int(cell[:9]) > _HOURS_PER_DAY for cell in cells):
        return _RANK_DAY_NUMBERS
    return _RANK_SMALL_NUMBERS


def _has_dates_with_times(cells: list[str]) -> bool:
    """Return whether any cell is a date with a time other than midnight, or there are no cells."""
    moments = map(times.guess_datetime, cells)
    return not cells or any(moment and (moment.hour or moment.minute) for moment in moments)


def _check_dates_agree(header: Header, time_column: Column) -> None:
    """Refuse a workbook's times of day that hide another date than the one beside them."""
    date_columns = header.find("b?date")
    if time_column.name != "time" or not date_columns:
        return
    date_column = date_columns[0]
    if not (header.sample(date_column) and header.sample(time_column)):
        return
    date_cell = header.sample(date_column)[0]
    time_cell = header.sample(time_column)[0]
    day = times.guess_datetime(date_cell)
    moment = times.guess_datetime(time_cell)
    if day and moment and "T" in time_cell and abs(day.date() - moment.date()).days > 1:
        flag = column_flag(date_column.header)
        message = f"it holds {time_cell!r:.60}, but `{date_column.header}` has {date_cell!r:.60}"
        hint = f"write times of day with no date; if the times' own dates are right, pass {flag}"
        problem = Diagnostic("conflicting_dates", message, "", hint, {"flags": [flag]})
        raise header.refuse(problem, time_column)


def _check_single_numbering(header: Header, chosen: Column, candidates: list[Column]) -> None:
    """Refuse an hour beside an interval's number within that hour. Neither is the row's time."""
    numbers = header.sample(chosen)
    if _rank_time_column(numbers) != _RANK_SMALL_NUMBERS:
        return
    bounds = header.find(f"{START_HEADER}|{END_HEADER}")
    for column in candidates:
        cells = header.sample(column)
        is_numbered = bool(cells) and all(re.fullmatch("[0-9]{1,3}", cell) for cell in cells)
        if is_numbered and cells != numbers and column not in bounds:
            message = f"both this column and `{chosen.header}` may give the interval's number"
            hint = (
                "replace the two with one column of times, such as 10:05; or keep the one that"
                " counts through the whole day, and skip the other with"
                f" {column_flag(column.header)} or {column_flag(chosen.header)}"
            )
            raise header.refuse(Diagnostic("two_numberings", message, hint=hint), column)


def find_unit_column(header: Header) -> tuple[Column, str] | None:
    """Return a column of units and the first unit of energy or power in it, if there is one."""
    for column in header.find(UNIT_HEADER):
        for unit in map(normalize, header.sample(column)):
            if unit in (*ENERGY_UNITS, *POWER_UNITS):
                return column, unit
    return None


def find_resource_columns(header: Header, options: ImportOptions) -> list[Column]:
    """Return the columns of a wide table that has a column of figures for each resource.

    The result is empty if any header is that of a field, since the table then has another shape.
    """
    not_figures = header.find(f"intervalend|{START_HEADER}|{UNIT_HEADER}")
    others = [column for column in header.columns if column.name and column not in not_figures]
    if any(column.name in _FIELD_HEADERS for column in others) or find_figure_columns(header):
        return []
    numeric = [column for column in others if _may_hold_numbers(header.sample(column))]
    if len(numeric) == 1 and len(others) > 1:
        # More likely these are a column of resources and a column of figures.
        return []
    totals = [column for column in header.find(_TOTAL_HEADER) if column in numeric]
    if totals and options.totals is None:
        flags = ["--totals skip", "--totals keep"]
        hint = "pass --totals skip, or --totals keep if it is a resource"
        problem = Diagnostic("totals_column", "it looks like a total", "", hint, {"flags": flags})
        raise header.refuse(problem, totals[0])
    return [column for column in numeric if column not in totals or options.totals == "keep"]


def find_total_columns(header: Header) -> list[Column]:
    return header.find(_TOTAL_HEADER)


def _may_hold_numbers(cells: list[str]) -> bool:
    """Return whether a column is empty, or has a cell with no letter but an exponent's E.

    A spreadsheet's error counts as a number, so that its column is refused and not ignored.
    """
    return not cells or any(
        not re.search("[a-df-zA-DF-Z]", cell) or describe_error_cell(cell) for cell in cells
    )


def find_direction_column(header: Header) -> Column | None:
    """Return the column that says which way each row's energy goes, by its header or its cells."""
    if named := header.find(DIRECTION_HEADER):
        return named[0] if header.sample(named[0]) else None
    for column in header.columns:
        if column.name and column.name not in _FIELD_HEADERS and _holds_directions(header, column):
            return column
    return None


def _holds_directions(header: Header, column: Column) -> bool:
    """Return whether a column's first cells are all directions or other channels of a meter."""
    directions = []
    for cell in header.sample(column):
        if parse_direction(cell):
            directions.append(cell)
        elif not is_other_channel(cell):
            return False
    # One letter proves little, unless both directions are there.
    return bool(directions) and (len(directions[0]) > 1 or len(set(directions)) > 1)
