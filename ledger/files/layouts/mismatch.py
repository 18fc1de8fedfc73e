"""Explain why no layout fits a sheet, and which `--column` flag would make one fit."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ledger.diagnostics import Diagnostic, Value
from ledger.errors import LedgerError
from ledger.files import times
from ledger.files.formats.sheets import TOP_ROWS
from ledger.files.layouts.fields import NUMERIC_FORMS, UNITS, Field, Layout, normalize
from ledger.files.layouts.header import ANY_TIME_HEADER, Column, Header
from ledger.files.layouts.matching import LayoutMatch, list_headers, match_layouts, resolve_column
from ledger.files.options import ImportOptions, column_flag

_NUMBER = re.compile(r"(?i)\W*(?:php|p)?\W*[0-9][0-9.,e+ -]*\W*")
_START_WORD = re.compile("start|begin|^from")
_MAX_ADVISED_FLAGS = 4


class NoTable(LedgerError):
    """Nothing in the sheet looks like a header."""


def explain_mismatch(
    headers: Sequence[Header], layouts: tuple[Layout, ...], options: ImportOptions
) -> LedgerError:
    """Return the error for a sheet none of whose candidate header rows fits a layout."""
    near_misses = [
        (header, match)
        for header in headers
        for match in match_layouts(header.columns, layouts)
        if match.missing
    ]
    if not near_misses:
        return NoTable(
            Diagnostic(
                "no_header",
                f"none of the first {TOP_ROWS} rows is the header of a known table",
                hint="run `wesm-ledger template` to list the kinds of table and their columns;"
                " to read a column under another name, pass --column 'HEADER=NAME'",
            )
        )
    header, match = max(near_misses, key=lambda near_miss: _rank_nearness(near_miss[1]))
    return _explain_missing_columns(header, match, options)


def _rank_nearness(match: LayoutMatch) -> tuple[int, int, int, int]:
    """Return a sort key that is greatest for the layout that the table was most likely meant as."""
    missing = match.missing[0]
    has_its_name = any(_is_named_after(column, missing) for column in match.unknown)
    has_its_unit = any(_has_unit_of(column, missing) for column in match.unknown)
    return len(match.matched), -len(match.missing), has_its_name, has_its_unit


def _is_named_after(column: Column, field: Field) -> bool:
    """Return whether a header is the field's own with something added in brackets."""
    return normalize(column.header.partition("(")[0]) in field.plain_headers


def _has_unit_of(column: Column, field: Field) -> bool:
    """Return whether a header names a unit that suggests the field. "kWh" suggests no price."""
    unit = column.stated.unit or ""
    if field.unit == "price":
        return unit.startswith("php")
    return unit in UNITS.get(field.unit, ()) or f"{unit}h" in UNITS.get(field.unit, ())


def _explain_missing_columns(
    header: Header, match: LayoutMatch, options: ImportOptions
) -> LedgerError:
    """Return the error for a header that lacks some columns of the nearest layout."""
    kind = match.layout.kind
    missing = [field.usual_header for field in match.missing]
    values: dict[str, Value] = {"kind": kind, "missing": missing}
    hint = f"run `wesm-ledger template {kind}` to see the usual columns"
    detail = ""
    if match.layout.from_operator:
        hint = "download the file again"
    elif match.unknown:
        detail = f"Unknown columns: {list_headers(column.header for column in match.unknown)}."
        try:
            # Advise only a renaming that is certain enough for strict import to accept it.
            flags = _suggest_renamings(header, match, replace(options, strict=True))
        except LedgerError as error:
            return error
        if flags:
            values["flags"] = flags
        advice = " or ".join(flags) or column_flag("HEADER", missing[0])
        hint = f"if it has another name, pass {advice}; {hint}"
    message = f"the header is nearest to a `{kind}` table, but lacks {list_headers(missing)}"
    return header.refuse(Diagnostic("missing_columns", message, detail, hint, values))


def _suggest_renamings(header: Header, match: LayoutMatch, options: ImportOptions) -> list[str]:
    """Return each `--column` flag that would supply the one missing field.

    Raises LedgerError, with the reason, if the only columns that could supply it would be refused.
    """
    if len(match.missing) > 1:
        return []
    fields = match.missing
    if fields[0].name == "interval_end":
        return _suggest_time_renamings(header, match, options)
    if fields[0].name in match.layout.one_of:
        fields = [field for field in match.absent if field.name in match.layout.one_of]
    flags = []
    refusals = []
    for field in fields:
        for column in _find_plausible_columns(header, match, field):
            try:
                resolve_column(header, column._replace(new_name=field.name), field, options)
            except LedgerError as error:
                refusals.append(error)
            else:
                flags.append(column_flag(column.header, field.name))
    if refusals and not flags:
        raise refusals[0]
    return flags if len(flags) <= _MAX_ADVISED_FLAGS else []


def _suggest_time_renamings(
    header: Header, match: LayoutMatch, options: ImportOptions
) -> list[str]:
    """Suggest `--column` flags for the unknown columns whose cells look like dates or times.

    The table lacks `interval_end`. The flags are needed together, so they are joined into one item.
    The result is empty unless each such column has a role of its own. Raises LedgerError if one
    of their headers names a time zone that is not understood.
    """
    samples = {column: cells for column in match.unknown if (cells := header.sample(column))}
    clocks = [column for column, cells in samples.items() if times.is_time_of_day(cells[0])]
    dated = [column for column, cells in samples.items() if times.guess_datetime(cells[0])]
    roles = {column: _name_time_column(column, "start time", "time") for column in clocks}
    for column in dated:
        roles[column] = (
            "date" if clocks else _name_time_column(column, "interval_start", "interval_end")
        )
    if not dated or len(set(roles.values())) < len(roles):
        return []
    interval_end = match.missing[0]
    flags = []
    for column, role in roles.items():
        if not re.fullmatch(ANY_TIME_HEADER, column.name):
            # Try the renaming, so that a flag which would be refused is never suggested.
            resolve_column(header, column._replace(new_name=role), interval_end, options)
            flags.append(column_flag(column.header, role))
    return [" ".join(flags)] if flags else []


def _name_time_column(column: Column, start_name: str, end_name: str) -> str:
    """Return `start_name` if a header suggests that its times start their rows, else `end_name`."""
    return start_name if _START_WORD.search(normalize(column.header)) else end_name


def _find_plausible_columns(header: Header, match: LayoutMatch, field: Field) -> list[Column]:
    """Return the unknown columns whose first cells could be values of a field."""
    plausible = []
    for column in match.unknown:
        cells = header.sample(column)
        if cells and _could_be_value(cells[0], field):
            plausible.append(column)
    return [column for column in plausible if _is_named_after(column, field)] or plausible


def _could_be_value(cell: str, field: Field) -> bool:
    """Return whether a cell could be a value of the field, judging by its form alone."""
    if field.form in ("time", "date"):
        return times.guess_datetime(cell) is not None
    if field.form in NUMERIC_FORMS:
        return bool(_NUMBER.fullmatch(cell))
    if field.form == "choice":
        return normalize(cell) in map(normalize, field.choices)
    return field.form == "id"
