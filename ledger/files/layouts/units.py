"""Decide the unit and the time zone in which a column is read as a field.

The header in the file decides, whatever `--column` renames it to. A unit or a zone that cannot be
converted raises `InvalidValue`. Other text in brackets may be a label, as in `Output (Unit 1)`,
so `describe_unexplained_remark` leaves the decision to its caller.
"""

import re

from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue
from ledger.files.layouts.fields import ENERGY_UNITS, POWER_UNITS, UNITS, Field, normalize
from ledger.files.layouts.header import Column
from ledger.files.layouts.qualifiers import read_qualifiers
from ledger.files.options import column_flag

_CUMULATIVE_HEADER = re.compile(
    r"cumul|accum|running|odometer|totali[sz]|todate|lifetime|^(cum|[ym]td)|(cum|[ym]td)([km]wh)?$"
)
# Text in brackets that names a measure, although not one that the ledger can convert.
_MEASURE_REMARK = re.compile(
    r"[wjva]|units|pulses?|imp(ulse)?s?|counts?|ticks|barrels?|bbl|lit(er|re)s?|ton(ne)?s?|kg|m3"
    r"|hp|p\.?u\.?|kv|amps?|volts?|[x×*/] ?[0-9][0-9,.]*"
)
_UNIT_LABELS = {
    "mwh": "MWh",
    "kwh": "kWh",
    "mw": "MW",
    "kw": "kW",
    "price": "PHP/MWh",
    "php": "PHP",
    "percent": "%",
}
REGISTER_HINT = "give each interval's own energy: its reading minus the reading before it"


def resolve_unit(column: Column, field: Field, unit_flag: str | None) -> str | None:
    """Return the unit of a column's numbers, or None if nothing names one.

    `unit_flag` is the value of `--unit`.
    """
    if not field.unit:
        _check_fixed_unit(column, field)
        return None
    if column.new_name:
        unit = _resolve_renamed_unit(column, field, unit_flag)
    else:
        unit = column.stated.unit or column.default_unit
    if unit is not None and unit not in accepted_units(field):
        raise _unsupported_unit(unit, field)
    if field.unit in ENERGY_UNITS and _CUMULATIVE_HEADER.search(normalize(column.header)):
        message = "the column is a cumulative register, not the energy of each interval"
        raise InvalidValue(Diagnostic("cumulative_register", message, hint=REGISTER_HINT))
    return unit


def accepted_units(field: Field) -> list[str]:
    """Return the units that a field can be read from. An interval's energy may be a mean power."""
    units = list(UNITS[field.unit])
    if field.form == "figure" and field.unit in ENERGY_UNITS and field.name != "kwh":
        units += POWER_UNITS
    return units


def resolve_offset(column: Column, field: Field) -> int | None:
    """Return the offset from UTC, in minutes, that a column of dates or times names, if any.

    The header's own offset applies, or else the one in the name that the user gave with `--column`.
    Raise InvalidValue if there is neither, and the header names a zone with an unknown offset.
    """
    in_header = column.stated
    if in_header.offset_minutes is not None and not in_header.unsupported_zone:
        return in_header.offset_minutes
    user_offset = read_qualifiers(column.new_name or "").offset_minutes
    if in_header.unsupported_zone and user_offset is None:
        raise InvalidValue(_describe_possible_zone(in_header.unsupported_zone, column, field))
    return user_offset


def describe_unexplained_remark(
    column: Column, field: Field, unit_flag: str | None
) -> Diagnostic | None:
    """Describe text in a renamed header's brackets that may be an unknown unit or time zone.

    Return None if there is no such text, or if the header or the user gives the unit or the zone.
    """
    remark = column.stated.unexplained
    if not remark or not column.new_name:
        return None
    if field.unit and _lacks_unit(column, field, unit_flag):
        return _describe_possible_unit(remark, column, field)
    holds_times = field.form in ("time", "clock") or field.name == "start"
    if holds_times and resolve_offset(column, field) is None:
        return _describe_possible_zone(remark, column, field)
    return None


def _lacks_unit(column: Column, field: Field, unit_flag: str | None) -> bool:
    """Return whether neither a renamed column's header, nor its new name, nor `--unit` has one."""
    has_unit_flag = unit_flag is not None and field.unit in ENERGY_UNITS
    return not (
        _header_has_unit(column, field) or _new_name_has_unit(column, field) or has_unit_flag
    )


def _header_has_unit(column: Column, field: Field) -> bool:
    """Return whether a header gives a whole unit. "PHP" does not say what a price is for."""
    unit = column.stated.unit
    return unit is not None and not (unit == "php" and field.unit == "price")


def _new_name_has_unit(column: Column, field: Field) -> bool:
    """Return whether `--column` gives a unit on purpose, and not only in a name such as `mwh`."""
    is_field_name = normalize(column.label) in (*field.plain_headers, "mwh")
    return read_qualifiers(column.label).unit is not None and not is_field_name


def _resolve_renamed_unit(column: Column, field: Field, unit_flag: str | None) -> str | None:
    """Return the unit of a column that `--column HEADER=NAME` renames.

    A NAME that is just the field's name, such as `mwh`, yields to the header's unit. Any other unit
    in NAME is the user's own statement, and must agree with the header.
    """
    stated = column.stated
    if stated.unsupported_unit:
        raise _unsupported_unit(stated.unsupported_unit, field)
    remark = stated.unexplained or ""
    if _MEASURE_REMARK.fullmatch(remark) and _lacks_unit(column, field, unit_flag):
        raise InvalidValue(_describe_possible_unit(remark, column, field))
    declared = read_qualifiers(column.label).unit
    if stated.unit is None or not _header_has_unit(column, field):
        return declared or stated.unit or column.default_unit
    if declared is None or _is_same_unit(declared, stated.unit, field):
        return stated.unit
    if _corrects_header(column, field, declared == unit_flag):
        return declared
    if _new_name_has_unit(column, field):
        flag = column_flag(column.header, field.usual_header)
        message = f"the header and its new name `{column.label:.60}` give different units"
        hint = f"correct the header, or if it is right, pass {flag}"
        raise InvalidValue(
            Diagnostic("conflicting_units", message, hint=hint, values={"flags": [flag]})
        )
    return stated.unit


def _is_same_unit(first: str, second: str, field: Field) -> bool:
    """Return whether two units mean the same for a field, as "kwh" and "phpkwh" do for a price."""
    powers = UNITS[field.unit]
    return powers.get(first, first) == powers.get(second, second)


def _corrects_header(column: Column, field: Field, agrees_with_unit_flag: bool) -> bool:
    """Return whether a renaming can only be meant to correct the header's unit.

    That is so if the header needs no renaming: it is the field's own name, as in `mwh=kwh`, or it
    is another known header and `--unit` confirms the new unit.
    """
    if normalize(column.header) == normalize(field.name):
        return True
    return agrees_with_unit_flag and is_known_header(column, field)


def is_known_header(column: Column, field: Field) -> bool:
    """Return whether a column's own header names the field, or is just a unit."""
    return normalize(column.header) in (*field.headers, *ENERGY_UNITS, *POWER_UNITS)


def _check_fixed_unit(column: Column, field: Field) -> None:
    """Refuse a header with another unit than one that is part of the field's name."""
    if field.form != "number" or not column.new_name:
        return
    fixed_unit = "phpmwh" if "price" in field.name else read_qualifiers(field.name).unit
    stated_unit = column.stated.unsupported_unit or column.stated.unit
    if fixed_unit and stated_unit not in (None, fixed_unit, "php"):
        message = f"`{field.name}` cannot be read from figures in {stated_unit!r:.40}"
        hint = "convert the figures to the unit of that field, and correct the header"
        raise InvalidValue(Diagnostic("unknown_unit", message, hint=hint))


def _unsupported_unit(unit: str, field: Field) -> InvalidValue:
    message = f"`{field.usual_header}` cannot be read from figures in {unit!r:.40}"
    hint = f"convert the figures to {_UNIT_LABELS[field.unit]}, and correct the header"
    return InvalidValue(Diagnostic("unknown_unit", message, hint=hint, values={"unit": unit}))


def _describe_possible_unit(text: str, column: Column, field: Field) -> Diagnostic:
    label = _UNIT_LABELS[field.unit]
    flag = column_flag(column.header, f"{field.usual_header} ({label})")
    message = f"{text!r:.40} in the header may be a unit, and is not understood"
    hint = (
        f"convert the figures and correct the header; if they are in {label} already, pass {flag}"
    )
    return Diagnostic("unknown_unit", message, hint=hint, values={"unit": text})


def _describe_possible_zone(text: str, column: Column, field: Field) -> Diagnostic:
    flag = column_flag(column.header, f"{column.new_name or field.name} (UTC+8)")
    return Diagnostic(
        "unknown_time_zone",
        f"{text!r:.40} in the header may be a time zone, and is not understood",
        hint=f"give the column's offset; for Manila time, pass {flag}",
    )
