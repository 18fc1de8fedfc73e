"""Works out the shape of a table of intervals: where its times are, and what its figures are.

A table in any shape is matched with the same layouts, by reading some of its columns under other names.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

from ledger.errors import LedgerError
from ledger.files.formats.sheets import Heading, Sheet
from ledger.files.layouts import roles
from ledger.files.layouts.catalog import INTERVAL_KINDS, LAYOUTS
from ledger.files.layouts.fields import UNITS, Field, Layout, spelling
from ledger.files.layouts.headers import Found, Match, NoTable, recognise
from ledger.files.options import ImportOptions, Times
from ledger.files.parsing import times
from ledger.files.parsing.directions import DIRECTION
from ledger.files.parsing.wide import FIGURES, lengthened

_IN_HEADER = re.compile(r"(.+?)[ _]*[(\[](mwh|kwh|mw|kw)[)\]]", re.IGNORECASE)
_LENGTHS = {"hourly": 60, "hour": 60, "1hour": 60, "halfhourly": 30, "quarterhourly": 15}

_SUMMARY = "summary"  # a name that no layout reads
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
    intervals: tuple[
        str, ...
    ] = ()  # the times or numbers that head its columns, be they filled or empty


def shape_of(sheet: Sheet, layouts: tuple[Layout, ...], options: ImportOptions) -> Shape:
    """Raises LedgerError, with the nearest miss or the flag that is needed."""
    headings = [_renamed(heading, options) for heading in sheet.headings]
    usual: Shape | LedgerError
    try:
        usual = Shape(sheet, *recognise(headings, layouts))
    except LedgerError as error:
        usual = error
    if isinstance(usual, Shape):
        end = usual.match.of("interval_end")
        if (
            end
            and not usual.match.layout.operator
            and not roles.has_no_dates(sheet, usual.heading, end.position)
        ):
            return _completed(replace(usual, times=_said(end.name, options) or "end"), options)
        may_be_rows = usual.match.layout.gives_way and roles.named(
            usual.heading, f"{roles.END}|{roles.TIME}"
        )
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


def _renamed(heading: Heading, options: ImportOptions) -> Heading:
    pairs = (each.rpartition("=") for each in options.columns)
    names = {spelling(header): name.strip() for header, _, name in pairs}
    if not names:
        return heading
    spelt = enumerate(map(spelling, heading.names))
    return heading.renamed({n: names[name] for n, name in spelt if name in names})


def _said(name: str, options: ImportOptions) -> Times | None:
    """What a column's times are, by its header or else by the flag."""
    return (
        "end"
        if re.fullmatch(roles.END, name)
        else "start"
        if re.fullmatch(roles.START, name)
        else options.times
    )


def _other_shape(
    sheet: Sheet, heading: Heading, layouts: tuple[Layout, ...], options: ImportOptions
) -> Shape | None:
    if intervals := roles.interval_columns(heading):
        # Beside a column for each interval, one headed `MWh` or `MW` is the row's total or its peak.
        heading = heading.renamed(dict.fromkeys(roles.figure_columns(heading), _SUMMARY))
        sheet, heading = lengthened(sheet, heading, intervals, _title_of(heading, intervals))
    if not (placed := roles.time_columns(sheet, heading)):
        return None
    time, day = placed
    time_name = spelling(heading.names[time])
    other_times = roles.named(heading, f"{roles.END}|{roles.TIME}|{roles.DATE}")
    heading = heading.renamed(dict.fromkeys(other_times, "") | {time: "interval_end"})
    unit = roles.stated_unit(sheet, heading) or options.unit
    if labels := roles.resource_columns(sheet, heading, options):
        labels, in_headers = _without_unit(labels)
        unit, day = in_headers or unit, day and day - sum(n < day for n in labels)
        key = "meter" if layouts == (LAYOUTS["meter-data"],) else "resource"
        sheet, heading = lengthened(sheet, heading, labels, key)
    heading, in_megawatts = _with_figures_named(sheet, heading, layouts, unit, options)
    match = recognise([heading], layouts)[1]
    found = [_as_read(each, in_megawatts, has_day=day is not None) for each in match.found]
    if day is not None:
        found.append(Found(_DAY, day, heading.cells[day].strip()))
    said = "end" if in_operators_layout(match) and not options.times else _said(time_name, options)
    match = replace(match, found=found)
    return Shape(sheet, heading, match, False, said, None, in_megawatts, (*intervals.values(),))


def _title_of(heading: Heading, labels: dict[int, str]) -> str:
    """The header of the one column that the headers of intervals become."""
    if not all(map(str.isdigit, labels.values())):
        return "time"
    first = spelling(heading.cells[min(labels)])
    return (
        "hour ending" if first.startswith("he") else "hour" if first.startswith("h") else "interval"
    )


def _without_unit(labels: dict[int, str]) -> tuple[dict[int, str], str | None]:
    """Resources' headers less their unit, and that unit, where each is like `GEN-1 (MWh)`."""
    parts = {n: match for n, label in labels.items() if (match := _IN_HEADER.fullmatch(label))}
    units = {match[2].lower() for match in parts.values()}
    if not units:
        return labels, None
    if len(units) > 1 or len(parts) < len(labels):
        raise LedgerError(
            "its resources' headers do not all name the same unit; give each unit its own table"
        )
    return {n: match[1] for n, match in parts.items()}, units.pop()


def _as_read(found: Found, in_megawatts: bool, has_day: bool) -> Found:
    if in_megawatts and found.field.form == "figure":
        return replace(found, field=replace(found.field, unit=found.field.unit.removesuffix("h")))
    return replace(found, field=_CLOCK) if has_day and found.field.name == "interval_end" else found


def in_operators_layout(match: Match) -> bool:
    """Its meter files and contract declarations, in which a time ends its row."""
    return any(
        each.name in ("sein", "seil", "sellingmtn", "kwhdel", "kwhd") for each in match.found
    )


def _with_figures_named(
    sheet: Sheet,
    heading: Heading,
    layouts: tuple[Layout, ...],
    unit: str | None,
    options: ImportOptions,
) -> tuple[Heading, bool]:
    """With a column of power, or one with no unit or channel, named as the field that it gives."""
    spelt = [*map(spelling, heading.names)]
    fields = [
        layout.spellings[name][0]
        for layout in layouts
        for name in spelt
        if name in layout.spellings
    ]
    of_meter = {each.name for each in fields} & {"meter", "resource"} == {"meter"}
    energy = [
        n
        for n, name in enumerate(spelt)
        if name in LAYOUTS["readings"].spellings and name.endswith("wh")
    ]
    if of_meter and energy and not any(each.unit == "kwh" for each in fields):
        position, unit = energy[0], spelt[energy[0]][-3:]
    elif any(each.form == "figure" for each in fields):
        return heading, False
    elif power := roles.named(heading, roles.POWER):
        position, unit = power[0], spelt[power[0]][-2:]
    elif unitless := roles.named(heading, roles.UNITLESS):
        position = unitless[0]
    else:
        return heading, False
    if layouts == (LAYOUTS["prices"],):
        return heading.renamed({position: "price"}), False
    if unit is None:
        where = (
            "its figures"
            if spelt[position] == FIGURES
            else f"the figures under `{heading.cells[position]}`"
        )
        raise LedgerError(f"nothing names the unit of {where}; give --unit mwh, kwh, mw or kw")
    if of_meter and not options.channel and roles.direction_column(sheet, heading) is None:
        raise LedgerError(
            "it does not say which channel its figures are; give --channel delivered or received"
        )
    measure = f"{options.channel or 'delivered'}_" if of_meter else ""
    return heading.renamed({position: f"{measure}{unit[:2]}h"}), not unit.endswith("h")


def _completed(shape: Shape, options: ImportOptions) -> Shape:
    """With the columns and lines that say how long the rows are, and which way their energy goes."""
    sheet, heading, match = shape.sheet, shape.heading, shape.match
    more = {}
    for n in roles.named(heading, roles.START):
        cells = sheet.sample(heading, n)[:1]
        if n in match.extra and cells and (times.is_clock(cells[0]) or times.any_moment(cells[0])):
            more = {n: _ROW_START}
    if match.layout.kind in ("readings", "meter-data"):
        direction = roles.direction_column(sheet, heading)
        if direction in match.extra and _takes_direction(match, match.extra[direction]):
            more[direction] = _DIRECTION
        _check_unit(shape, options)
    found = [*match.found, *(Found(field, n, match.extra[n]) for n, field in more.items())]
    extra = {n: header for n, header in match.extra.items() if n not in more}
    return replace(shape, match=Match(match.layout, found, extra), minutes=_stated_minutes(shape))


def _takes_direction(match: Match, header: str) -> bool:
    """A header such as `KWH_DEL` names its channel, which the words in some other column do not overrule."""
    figures = [each for each in match.found if each.field.form == "figure"]
    if len(figures) != 1:
        return False
    has_channel = (
        match.layout.kind == "meter-data" and spelling(figures[0].header) in match.layout.spellings
    )
    return not has_channel or bool(re.fullmatch(DIRECTION, spelling(header)))


def _check_unit(shape: Shape, options: ImportOptions) -> None:
    for each in shape.match.found if options.unit else ():
        if (
            each.field.form == "figure"
            and UNITS[each.field.unit].get(str(options.unit)) != each.power
        ):
            raise LedgerError(
                f"it gives `{each.header}` another unit than --unit {options.unit}; leave the flag out, or if the"
                f" header is wrong, give --column '{each.header}={options.unit}'"
            )


def _stated_minutes(shape: Shape) -> int | None:
    """From a line such as `Interval,Hourly` above the header, as in the operator's contract declarations."""
    heading = shape.heading
    for row in shape.sheet.headings:
        cells = [cell for cell in row.cells if cell.strip()] if row.line < heading.line else []
        if (
            len(cells) == 2
            and spelling(cells[0]) == "interval"
            and row.delimiter == heading.delimiter
        ):
            number = re.fullmatch("(5|15|30|60)(?:m|mins?|minutes?)?", spelling(cells[1]))
            if minutes := int(number[1]) if number else _LENGTHS.get(spelling(cells[1])):
                return minutes
            if in_operators_layout(shape.match):
                raise LedgerError(
                    f"row {row.line} gives the length of a row as {cells[1]!r:.60}; write Hourly, 15mins or 5mins"
                )
    return None
