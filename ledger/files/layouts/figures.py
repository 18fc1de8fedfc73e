"""Tell what an interval table's figures are, where their header is not the name of a field."""

import re
from itertools import product

from ledger.diagnostics import Diagnostic
from ledger.files.layouts import roles
from ledger.files.layouts.catalog import LAYOUTS
from ledger.files.layouts.fields import ENERGY_UNITS, POWER_UNITS, Field, Layout, normalize
from ledger.files.layouts.header import Column, Header
from ledger.files.layouts.matching import LayoutMatch, MatchedColumn
from ledger.files.layouts.qualifiers import Qualifiers, read_qualifiers
from ledger.files.layouts.units import is_known_header
from ledger.files.options import ImportOptions, column_flag

_UNITS = (*ENERGY_UNITS, *POWER_UNITS)
_LABEL_WITH_BRACKETS = re.compile(r"(.+?)[ _]*[(\[]([^()\[\]]*)[)\]]")


def read_resource_labels(
    header: Header, columns: list[Column]
) -> tuple[dict[int, str], str | None]:
    """Return the resource of each column of a wide table by position, and their headers' unit.

    A header may be like `GEN-1 (MWh)`. Raises LedgerError unless all name the same unit, or none.
    """
    labels = {}
    units = []
    for column in columns:
        label, unit = _split_resource_header(header, column)
        labels[column.position] = label
        units.append(unit)
        if unit != units[0]:
            message = f"it does not name the same unit as `{columns[0].header:.60}`"
            hint = "put each unit in a table of its own"
            raise header.refuse(Diagnostic("conflicting_units", message, hint=hint), column)
    return labels, units[0]


def _split_resource_header(header: Header, column: Column) -> tuple[str, str | None]:
    """Return the resource and the unit of energy or power in a header such as `GEN-1 (MWh)`.

    Only a unit in brackets counts, since a resource's id may be like `G_50MW`. For a renamed
    column, a unit anywhere in the original header comes first, and then one in the new name.
    Raises LedgerError for any other kind of unit.
    """
    resource = column.label
    unit_in_label = None
    in_brackets = _LABEL_WITH_BRACKETS.fullmatch(column.label)
    bracketed = read_qualifiers(f"({in_brackets[2]})") if in_brackets else Qualifiers()
    if in_brackets and bracketed.unit in _UNITS:
        resource = in_brackets[1]
        unit_in_label = bracketed.unit
    in_file = column.stated if column.new_name else bracketed
    if in_file.unsupported_unit or in_file.unit not in (None, *_UNITS):
        wrong_unit = in_file.unsupported_unit or in_file.unit
        message = f"energy cannot be read from figures in {wrong_unit!r}"
        hint = "convert the figures to MWh or kWh, and correct the header"
        raise header.refuse(Diagnostic("unknown_unit", message, hint=hint), column)
    return resource, in_file.unit or unit_in_label


def name_figure_column(
    header: Header, layouts: tuple[Layout, ...], unit: str | None, options: ImportOptions
) -> Header:
    """Rename a column of power, or of figures with no unit or channel, as the field that it gives.

    `unit` applies if the column's header has none. Raises LedgerError if a flag is needed.
    """
    fields = [
        layout.fields_by_header[column.name]
        for layout in layouts
        for column in header.columns
        if column.name in layout.fields_by_header
    ]
    field_names = {field.name for field in fields}
    is_meter_data = "meter" in field_names and "resource" not in field_names
    column = _find_ambiguous_figure_column(header, fields, is_meter_data)
    if column is None:
        return header
    if layouts == (LAYOUTS["prices"],):
        return header.rename([column], "price")
    has_unit = bool(unit or column.stated.unit or read_qualifiers(column.label).unit)
    has_channel = not is_meter_data or bool(options.channel or roles.find_direction_column(header))
    if not (has_unit and has_channel):
        units = () if has_unit else _find_possible_units(header)
        raise header.refuse(_describe_unclear_figures(units, has_channel), column)
    name = f"{options.channel or 'delivered'}kwh" if is_meter_data else "mwh"
    return header.rename([column], name, unit)


def _find_ambiguous_figure_column(
    header: Header, matched_fields: list[Field], is_meter_data: bool
) -> Column | None:
    """Return the column of figures whose header does not say which field it gives, if any.

    Such a header is `MW` or `Value`, or in meter data, `kWh` with no channel. `matched_fields` are
    the fields that the table's headers do name.
    """
    has_channel_column = any(field.unit == "kwh" for field in matched_fields)
    if is_meter_data and not has_channel_column:
        # A header such as `kWh` names a field of readings, but meter data needs a channel too.
        for column in header.columns:
            if column.name in LAYOUTS["readings"].fields_by_header and column.name.endswith("wh"):
                return column
    if any(field.form == "figure" for field in matched_fields):
        return None
    candidates = header.find(roles.POWER_HEADER) or header.find(roles.UNITLESS_HEADER)
    return candidates[0] if candidates else None


def _find_possible_units(header: Header) -> tuple[str, ...]:
    """Return the units that unitless figures may have. A channel such as `KWH D` leaves one."""
    column = roles.find_direction_column(header)
    channels = header.sample(column) if column else []
    return ("kwh",) if any("kwh" in normalize(channel) for channel in channels) else _UNITS


def _describe_unclear_figures(units: tuple[str, ...], has_channel: bool) -> Diagnostic:
    """Describe figures whose unit or meter channel is not known, with the flags that give them.

    `units` are the possible units, and empty if the unit is known.
    """
    unknown = []
    choices = []
    if units:
        unknown.append("unit")
        choices.append([f"--unit {unit}" for unit in units])
    if not has_channel:
        unknown.append("channel")
        choices.append(["--channel delivered", "--channel received"])
    return Diagnostic(
        f"missing_{unknown[0]}",
        f"the header does not give the {' or the '.join(unknown)} of the figures",
        hint="pass " + "; and ".join(" or ".join(flags) for flags in choices),
        values={"flags": [" ".join(flags) for flags in product(*choices)]},
    )


def check_unit_flag(header: Header, match: LayoutMatch, options: ImportOptions) -> None:
    """Refuse a column of energy that would be read in another unit than `--unit` gives."""
    if options.unit is None:
        return
    for matched in match.matched:
        if _is_subject_to_unit_flag(matched, match) and options.unit not in matched.units_as_read:
            raise header.refuse(_describe_unit_conflict(matched, options.unit), matched.column)


def _is_subject_to_unit_flag(matched: MatchedColumn, match: LayoutMatch) -> bool:
    """Return whether a column is metered energy, or is energy that has no unit in its header."""
    if matched.field.form != "figure" or matched.field.unit not in ENERGY_UNITS:
        return False
    is_renamed_without_unit = bool(matched.column.new_name) and not matched.column.stated.unit
    return match.layout.kind in ("readings", "meter-data") or is_renamed_without_unit


def _describe_unit_conflict(matched: MatchedColumn, unit_flag: str) -> Diagnostic:
    """Describe a column that is not in the unit of `--unit`, with a flag that would make it so."""
    column = matched.column
    message = f"it is read in {matched.unit or matched.field.unit}, not in --unit {unit_flag}"
    if column.position < 0 or (column.stated.unit and not is_known_header(column, matched.field)):
        return Diagnostic("conflicting_units", message, hint="leave out --unit")
    name = unit_flag if matched.field.name == "mwh" else f"{matched.field.name} ({unit_flag})"
    flag = column_flag(column.header, name)
    hint = f"leave out --unit, or if the figures are in {unit_flag}, also pass {flag}"
    return Diagnostic("conflicting_units", message, hint=hint, values={"flags": [flag]})
