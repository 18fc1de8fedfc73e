"""Finds the columns of a table of intervals that are no field of a message, by their headers and first cells."""

import re

from ledger.errors import LedgerError
from ledger.files.formats.sheets import Heading, Sheet
from ledger.files.layouts.catalog import INTERVAL_KINDS, LAYOUTS
from ledger.files.layouts.fields import spelling
from ledger.files.options import ImportOptions
from ledger.files.parsing import times
from ledger.files.parsing.directions import DIRECTION, is_direction
from ledger.files.parsing.wide import FIGURES

# Patterns for the spelling of a header.
_SPAN = "(interval|period|hour|time|datetime|timestamp)"
END = rf"{_SPAN}?end(ing)?(time|datetime)?|to|he"
START = rf"{_SPAN}?(start(ing)?|begin(ning)?)(time|datetime)?|from"
TIME = (
    "(reading|trading|dispatch|delivery|local)?(time|timestamp|datetime|interval|hour|hr)(no|num|number)?"
    "|timeinterval|dateandtime|period|slot"
)
DATE = r"(b|billing|trading|trade|reading|read|delivery)?(date|day)"
_NUMBERED = re.compile(
    r"(?:h|he|hr|hour|i|int|interval)?0*([0-9]{1,3}|1[0-9][0-5][05]|2[0-4][0-5][05])"
)
UNITLESS = rf"{FIGURES}|value|reading|quantity|qty|energy|mq|meteredquantity"
POWER = r"(?:power|demand|mq|value|reading|metered|average|avg)?(?:in)?(mw|kw)"
_ENERGY_UNITS = ("mwh", "kwh", "mw", "kw")
_CLOCK_LIKE = re.compile("[0-9]{1,2}:[0-9]{2}")
_FIGURE_HEADERS = {
    name
    for kind in INTERVAL_KINDS
    for name, (field, _) in LAYOUTS[kind].spellings.items()
    if field.form == "figure"
}
_KNOWN = {name for kind in INTERVAL_KINDS for name in LAYOUTS[kind].spellings}


def named(heading: Heading, pattern: str) -> list[int]:
    return [
        n for n, name in enumerate(heading.names) if name and re.fullmatch(pattern, spelling(name))
    ]


def has_no_dates(sheet: Sheet, heading: Heading, position: int) -> bool:
    cells = sheet.sample(heading, position)[:1]
    return bool(cells) and (times.is_clock(cells[0]) or bool(re.fullmatch("[0-9]{1,4}", cells[0])))


def interval_columns(heading: Heading) -> dict[int, str]:
    """The columns that are headed by a time or by an interval's number, with that."""
    if not named(heading, "resource.*|meter.*|sei[nl]|seller|fromregion"):
        return {}
    cells = {n: cell.strip() for n, cell in enumerate(heading.names) if cell.strip()}
    if not named(heading, DATE):
        labels = {n: cell for n, cell in cells.items() if ":" in cell and times.any_moment(cell)}
    elif not (labels := {n: cell for n, cell in cells.items() if times.is_clock(cell)}):
        labels = {
            n: m[1] for n, cell in cells.items() if (m := _NUMBERED.fullmatch(spelling(cell)))
        }
    elif (after := max(labels) + 1) in cells and cells[
        after
    ] == "1":  # a workbook's 24:00, with no format
        labels[after] = "24:00"
    if len(labels) < 2:
        return {}
    for n, cell in cells.items():
        if n not in labels and (
            (min(labels) < n < max(labels) and cell[0].isdigit()) or _CLOCK_LIKE.match(cell)
        ):
            raise LedgerError(
                f"the column `{cell:.60}` is not headed like the other intervals; correct it,"
                f" or leave it unread with --column '{cell:.60}='"
            )
    return labels


def figure_columns(heading: Heading) -> list[int]:
    """The columns whose header would make them a table's figures."""
    known = [n for n, name in enumerate(heading.names) if spelling(name) in _FIGURE_HEADERS]
    return known + named(heading, f"{UNITLESS}|{POWER}")


def time_columns(sheet: Sheet, heading: Heading) -> tuple[int, int | None] | None:
    """The column of times, and that of their dates if they have none."""
    days = named(heading, DATE)
    candidates = [n for pattern in (END, START, TIME) for n in named(heading, pattern)]
    candidates.sort(key=lambda n: _vagueness(sheet.sample(heading, n)))
    for n in candidates:
        if days and (has_no_dates(sheet, heading, n) or not sheet.sample(heading, n)):
            _check_one_numbering(sheet, heading, n, candidates)
            return n, days[0]
        if _has_times(sheet, heading, n):
            _check_same_day(sheet, heading, n)
            return n, None
    return next(((n, None) for n in days if _has_times(sheet, heading, n)), None)


def _vagueness(cells: list[str]) -> int:
    """A time says more than a number, and a number over 24 must count through the whole day."""
    if not all(map(str.isdigit, cells)):
        return 0
    return (
        1
        if any(re.fullmatch("0*(2[5-9]|[3-9][0-9]|[1-9][0-9]{2,})", cell) for cell in cells)
        else 2
    )


def _check_same_day(sheet: Sheet, heading: Heading, position: int) -> None:
    """A workbook's time of day may hide the date on which it was first typed."""
    for n in named(heading, "b?date") if position in named(heading, "time") else ():
        for day, time in zip(
            sheet.sample(heading, n)[:1], sheet.sample(heading, position), strict=False
        ):
            first, second = times.any_moment(day), times.any_moment(time)
            if first and second and "T" in time and abs(first.date() - second.date()).days > 1:
                raise LedgerError(
                    f"`{heading.cells[position]}` holds {time!r:.60}, but `{heading.cells[n]}` has {day!r:.60};"
                    f" give times of day alone, or if the times' dates are right, --column '{heading.cells[n]}='"
                )


def _check_one_numbering(
    sheet: Sheet, heading: Heading, chosen: int, candidates: list[int]
) -> None:
    """An hour beside an interval's number within it: neither is the row's time by itself."""
    numbers = sheet.sample(heading, chosen)
    for n in candidates if _vagueness(numbers) == 2 else ():
        others = sheet.sample(heading, n)
        is_bound = re.fullmatch(f"{START}|{END}", spelling(heading.names[n]))
        if (
            others
            and others != numbers
            and not is_bound
            and all(re.fullmatch("[0-9]{1,3}", c) for c in others)
        ):
            raise LedgerError(
                f"both `{heading.cells[chosen]}` and `{heading.cells[n]}` number its rows; give each row's time"
                " instead, or if one of them counts through the day, leave the other unread with --column 'HEADER='"
            )


def _has_times(sheet: Sheet, heading: Heading, position: int) -> bool:
    moments = [*map(times.any_moment, sheet.sample(heading, position))]
    return not moments or any(moment and (moment.hour or moment.minute) for moment in moments)


def stated_unit(sheet: Sheet, heading: Heading) -> str | None:
    """From a column of units. `meaning` checks that every row has the same."""
    cells = (
        spelling(cell) for n in named(heading, "units?|uom") for cell in sheet.sample(heading, n)
    )
    return next((cell for cell in cells if cell in _ENERGY_UNITS), None)


def resource_columns(sheet: Sheet, heading: Heading, options: ImportOptions) -> dict[int, str]:
    """The columns of numbers, if none has a header that the ledger knows."""
    timing = named(heading, f"intervalend|{START}|units?|uom")
    others = {
        n: name.strip() for n, name in enumerate(heading.names) if name.strip() and n not in timing
    }
    if any(
        name in _KNOWN or re.fullmatch(f"{UNITLESS}|{POWER}", name)
        for name in map(spelling, others.values())
    ):
        return {}
    labels = {n: name for n, name in others.items() if _has_numbers(sheet.sample(heading, n))}
    if len(labels) == 1 < len(others):  # more likely a column of resources and one of figures
        return {}
    totals = [
        n for n, label in labels.items() if re.fullmatch("(grand|sub)?totals?|sum", spelling(label))
    ]
    if totals and options.totals is None:
        raise LedgerError(
            f"the column `{labels[totals[0]]}` looks like a total; give --totals skip, or --totals keep if it is not"
        )
    return {n: label for n, label in labels.items() if n not in totals or options.totals == "keep"}


def _has_numbers(cells: list[str]) -> bool:
    return not cells or any(not re.search("[a-df-zA-DF-Z]", cell) for cell in cells)


def direction_column(sheet: Sheet, heading: Heading) -> int | None:
    if headed := named(heading, DIRECTION):
        return headed[0] if sheet.sample(heading, headed[0]) else None
    for n, name in enumerate(heading.names):
        cells = sheet.sample(heading, n) if name and spelling(name) not in _KNOWN else []
        # One letter proves little, unless both ways are there.
        if cells and all(map(is_direction, cells)) and (len(cells[0]) > 1 or len({*cells}) > 1):
            return n
    return None
