"""Works out the shape of a table of intervals: where its times are, and what its figures are.

A table in any shape is matched with the same layouts, by reading some of its columns under other names.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

from ledger.errors import LedgerError
from ledger.files import times
from ledger.files.directions import is_direction
from ledger.files.fields import UNITS, Field, Layout, spelling
from ledger.files.headers import Found, Match, NoTable, recognise
from ledger.files.layouts import INTERVAL_KINDS, LAYOUTS
from ledger.files.options import Options, Times
from ledger.files.sheets import Heading, Sheet
from ledger.files.wide import FIGURES, lengthened

_SPAN = "(interval|period|hour|time|datetime|timestamp)"
_END = rf"{_SPAN}?end(ing)?(time|datetime)?|to|he"
_START = rf"{_SPAN}?(start(ing)?|begin(ning)?)(time|datetime)?|from"
_TIME = (
    "(reading|trading|dispatch|delivery|local)?(time|timestamp|datetime|interval|hour|hr)(no|num|number)?"
    "|timeinterval|dateandtime|period|slot"
)
_DATE = r"(b|billing|trading|trade|reading|read|delivery)?(date|day)"
_NUMBERED = re.compile(r"(?:h|he|hr|hour|i|int|interval)?0*([0-9]{1,3})")
_UNITLESS = rf"{FIGURES}|value|reading|quantity|qty|energy|mq|meteredquantity"
_POWER = r"(?:power|demand|mq|value|reading|metered|average|avg)?(?:in)?(mw|kw)"
_ENERGY_UNITS = ("mwh", "kwh", "mw", "kw")
_IN_HEADER = re.compile(r"(.+?)[ _]*[(\[](mwh|kwh|mw|kw)[)\]]", re.IGNORECASE)
_LENGTHS = {"hourly": 60, "hour": 60, "1hour": 60, "halfhourly": 30, "quarterhourly": 15}
_KNOWN = {name for kind in INTERVAL_KINDS for name in LAYOUTS[kind].spellings}

_DAY = Field("day", "date", required=True, filled=True)
_CLOCK = Field("clock", "text", required=True, filled=True)
_ROW_START = Field("start", "text")
_DIRECTION = Field("direction", "text")


@dataclass(frozen=True)
class Shape:
    sheet: Sheet
    heading: Heading
    match: Match
    usual: bool = True  # its times and figures are the fields of a message
    times: Times | None = "end"  # unless neither the header nor a flag says
    minutes: int | None = None  # where the file states one length for all rows
    in_megawatts: bool = False


def shape_of(sheet: Sheet, layouts: tuple[Layout, ...], options: Options) -> Shape:
    """Raises LedgerError, with the nearest miss or the flag that is needed."""
    headings = [_renamed(heading, options) for heading in sheet.headings]
    usual: Shape | LedgerError
    try:
        usual = Shape(sheet, *recognise(headings, layouts))
    except LedgerError as error:
        usual = error
    if isinstance(usual, Shape):
        end = usual.match.of("interval_end")
        if end and not usual.match.layout.operator and not _has_no_dates(sheet, usual.heading, end.position):
            return _completed(replace(usual, times=_said(end.name, options) or "end"), options)
        may_be_rows = usual.match.layout.gives_way and _named(usual.heading, f"{_END}|{_TIME}")
        if usual.match.layout.operator or not (end or may_be_rows):
            return usual
    timed = tuple(layout for layout in layouts if layout.kind in INTERVAL_KINDS)
    for heading in headings if timed else ():
        with suppress(NoTable):
            if shape := _other_shape(sheet, heading, timed, options):
                return _completed(shape, options)
    if isinstance(usual, LedgerError):
        raise usual
    return usual


def _renamed(heading: Heading, options: Options) -> Heading:
    pairs = (each.rpartition("=") for each in options.columns)
    names = {spelling(header): name.strip() for header, _, name in pairs}
    if not names:
        return heading
    spelt = enumerate(map(spelling, heading.names))
    return heading.renamed({n: names[name] for n, name in spelt if name in names})


def _named(heading: Heading, pattern: str) -> list[int]:
    return [n for n, name in enumerate(heading.names) if name and re.fullmatch(pattern, spelling(name))]


def _has_no_dates(sheet: Sheet, heading: Heading, position: int) -> bool:
    cells = sheet.sample(heading, position)[:1]
    return bool(cells) and (times.is_clock(cells[0]) or bool(re.fullmatch("[0-9]{1,4}", cells[0])))


def _said(name: str, options: Options) -> Times | None:
    """What a column's times are, by its header or else by the flag."""
    return "end" if re.fullmatch(_END, name) else "start" if re.fullmatch(_START, name) else options.times


def _other_shape(
    sheet: Sheet, heading: Heading, layouts: tuple[Layout, ...], options: Options
) -> Shape | None:
    if labels := _interval_columns(heading):
        numbered = all(label.isdigit() for label in labels.values())
        hours = numbered and spelling(heading.cells[min(labels)]).startswith("h")
        sheet, heading = lengthened(
            sheet, heading, labels, "hour" if hours else "interval" if numbered else "time"
        )
    if not (placed := _time_columns(sheet, heading)):
        return None
    time, day = placed
    name = spelling(heading.names[time])
    heading = heading.renamed(
        dict.fromkeys(_named(heading, f"{_END}|{_TIME}|{_DATE}"), "") | {time: "interval_end"}
    )
    unit = _stated_unit(sheet, heading) or options.unit
    if labels := _resource_columns(sheet, heading, options):
        in_headers = [_IN_HEADER.fullmatch(label) for label in labels.values()]
        if all(in_headers) and len(units := {each[2].lower() for each in in_headers if each}) == 1:
            labels, (unit,) = {n: each[1] for n, each in zip(labels, in_headers, strict=True) if each}, units
        day = day and day - sum(n < day for n in labels)
        key = "meter" if layouts == (LAYOUTS["meter-data"],) else "resource"
        sheet, heading = lengthened(sheet, heading, labels, key)
    heading, in_megawatts = _with_figures_named(sheet, heading, layouts, unit, options)
    match = recognise([heading], layouts)[1]
    found = [
        _as_power(each) if in_megawatts and each.field.form == "figure" else each for each in match.found
    ]
    if day is not None:
        found = [
            replace(each, field=_CLOCK, name=name) if each.field.name == "interval_end" else each
            for each in found
        ]
        found.append(Found(_DAY, day, heading.cells[day].strip()))
    said = "end" if in_operators_layout(match) and not options.times else _said(name, options)
    return Shape(sheet, heading, replace(match, found=found), False, said, in_megawatts=in_megawatts)


def in_operators_layout(match: Match) -> bool:
    """Its meter files and contract declarations, in which a time ends its row."""
    return any(each.name in ("sein", "seil", "sellingmtn", "kwhdel", "kwhd") for each in match.found)


def _as_power(found: Found) -> Found:
    return replace(found, field=replace(found.field, unit=found.field.unit.removesuffix("h")))


def _interval_columns(heading: Heading) -> dict[int, str]:
    """The columns that are headed by a time or by an interval's number, with that."""
    if not any(re.match(r"\s*(?:[a-zA-Z]+ ?)?[0-9]", cell) for cell in heading.cells) or not _named(
        heading, "resource.*|meter.*|sei[nl]|seller|fromregion"
    ):
        return {}
    cells = {n: cell.strip() for n, cell in enumerate(heading.names) if cell.strip()}
    if not _named(heading, _DATE):
        labels = {n: cell for n, cell in cells.items() if ":" in cell and times.any_moment(cell)}
    elif not (labels := {n: cell for n, cell in cells.items() if times.is_clock(cell)}):
        labels = {n: m[1] for n, cell in cells.items() if (m := _NUMBERED.fullmatch(spelling(cell)))}
    return labels if len(labels) > 1 else {}


def _time_columns(sheet: Sheet, heading: Heading) -> tuple[int, int | None] | None:
    """The column of times, and that of their dates if they have none."""
    days = _named(heading, _DATE)
    candidates = [n for pattern in (_END, _START, _TIME) for n in _named(heading, pattern)]
    candidates.sort(
        key=lambda n: all(map(str.isdigit, sheet.sample(heading, n)))
    )  # a time says more than a number
    for n in candidates:
        if days and (_has_no_dates(sheet, heading, n) or not sheet.sample(heading, n)):
            return n, days[0]
        if _has_times(sheet, heading, n):
            return n, None
    return next(((n, None) for n in days if _has_times(sheet, heading, n)), None)


def _has_times(sheet: Sheet, heading: Heading, position: int) -> bool:
    moments = map(times.any_moment, sheet.sample(heading, position))
    return any(moment and (moment.hour or moment.minute) for moment in moments)


def _stated_unit(sheet: Sheet, heading: Heading) -> str | None:
    """From a column of units. `meaning` checks that every row has the same."""
    cells = (spelling(cell) for n in _named(heading, "units?|uom") for cell in sheet.sample(heading, n))
    return next((cell for cell in cells if cell in _ENERGY_UNITS), None)


def _resource_columns(sheet: Sheet, heading: Heading, options: Options) -> dict[int, str]:
    """Every column but the times, if each is of numbers and none has a header that the ledger knows."""
    timing = _named(heading, f"intervalend|{_START}|units?|uom")
    labels = {n: name.strip() for n, name in enumerate(heading.names) if name.strip() and n not in timing}
    for n, label in labels.items():
        if spelling(label) in _KNOWN or re.fullmatch(f"{_UNITLESS}|{_POWER}", spelling(label)):
            return {}
        if any(re.search("[a-df-zA-DF-Z]", cell) for cell in sheet.sample(heading, n)[:1]):
            return {}
    totals = [n for n, label in labels.items() if re.fullmatch("(grand|sub)?totals?|sum", spelling(label))]
    if totals and options.totals is None:
        raise LedgerError(
            f"the column `{labels[totals[0]]}` looks like a total; give --totals skip, or --totals keep if it is not"
        )
    return {n: label for n, label in labels.items() if n not in totals or options.totals == "keep"}


def _with_figures_named(
    sheet: Sheet, heading: Heading, layouts: tuple[Layout, ...], unit: str | None, options: Options
) -> tuple[Heading, bool]:
    """With a column of power, or one with no unit or channel, named as the field that it gives."""
    spelt = [*map(spelling, heading.names)]
    fields = [layout.spellings[name][0] for layout in layouts for name in spelt if name in layout.spellings]
    of_meter = any(each.name == "meter" for each in fields) and not any(
        each.name == "resource" for each in fields
    )
    energy = [
        n for n, name in enumerate(spelt) if name in LAYOUTS["readings"].spellings and name.endswith("wh")
    ]
    if of_meter and energy and not any(each.unit == "kwh" for each in fields):
        position, unit = energy[0], spelt[energy[0]][-3:]
    elif any(each.form == "figure" for each in fields):
        return heading, False
    elif power := _named(heading, _POWER):
        position, unit = power[0], spelt[power[0]][-2:]
    elif unitless := _named(heading, _UNITLESS):
        position = unitless[0]
    else:
        return heading, False
    if layouts == (LAYOUTS["prices"],):
        return heading.renamed({position: "price"}), False
    if unit is None:
        where = (
            "its figures" if spelt[position] == FIGURES else f"the figures under `{heading.cells[position]}`"
        )
        raise LedgerError(f"nothing names the unit of {where}; give --unit mwh, kwh, mw or kw")
    if of_meter and not options.channel and _direction_column(sheet, heading) is None:
        raise LedgerError(
            "it does not say which channel its figures are; give --channel delivered or received"
        )
    measure = f"{options.channel or 'delivered'}_" if of_meter else ""
    return heading.renamed({position: f"{measure}{unit[:2]}h"}), not unit.endswith("h")


def _direction_column(sheet: Sheet, heading: Heading) -> int | None:
    if named := _named(heading, "(flow|energy)?direction|dir|channel|delrec|importexport"):
        return named[0] if sheet.sample(heading, named[0]) else None
    for n, name in enumerate(heading.names):
        cells = sheet.sample(heading, n) if name and spelling(name) not in _KNOWN else []
        # One letter proves little, unless both ways are there.
        if cells and all(map(is_direction, cells)) and (len(cells[0]) > 1 or len({*cells}) > 1):
            return n
    return None


def _completed(shape: Shape, options: Options) -> Shape:
    """With the columns and lines that say how long the rows are, and which way their energy goes."""
    sheet, heading, match = shape.sheet, shape.heading, shape.match
    more = {}
    for n in _named(heading, _START):
        cells = sheet.sample(heading, n)[:1]
        if n in match.extra and cells and (times.is_clock(cells[0]) or times.any_moment(cells[0])):
            more = {n: _ROW_START}
    if match.layout.kind in ("readings", "meter-data"):
        direction = _direction_column(sheet, heading)
        one_figure = sum(each.field.form == "figure" for each in match.found) == 1
        if direction in match.extra and one_figure:
            more[direction] = _DIRECTION
        _check_unit(shape, options)
    found = [*match.found, *(Found(field, n, match.extra[n]) for n, field in more.items())]
    extra = {n: header for n, header in match.extra.items() if n not in more}
    return replace(shape, match=Match(match.layout, found, extra), minutes=_stated_minutes(shape))


def _check_unit(shape: Shape, options: Options) -> None:
    for each in shape.match.found if options.unit else ():
        if each.field.form == "figure" and UNITS[each.field.unit].get(str(options.unit)) != each.power:
            raise LedgerError(
                f"it gives `{each.header}` another unit than --unit {options.unit}; leave the flag out, or if the"
                f" header is wrong, give --column '{each.header}={options.unit}'"
            )


def _stated_minutes(shape: Shape) -> int | None:
    """From a line such as `Interval,Hourly` above the header, as in the operator's contract declarations."""
    heading = shape.heading
    for row in shape.sheet.headings:
        cells = [cell for cell in row.cells if cell.strip()] if row.line < heading.line else []
        if len(cells) == 2 and spelling(cells[0]) == "interval" and row.delimiter == heading.delimiter:
            number = re.fullmatch("(5|15|30|60)(?:m|mins?|minutes?)?", spelling(cells[1]))
            if minutes := int(number[1]) if number else _LENGTHS.get(spelling(cells[1])):
                return minutes
            if in_operators_layout(shape.match):
                raise LedgerError(
                    f"row {row.line} gives the length of a row as {cells[1]!r:.60}; write Hourly, 15mins or 5mins"
                )
    return None
