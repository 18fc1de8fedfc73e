"""Give energy the ledger's sign or meter channel, where a table gives its direction another way."""

import re
from fnmatch import fnmatchcase

import numpy as np
import polars as pl

from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue
from ledger.files.layouts import roles
from ledger.files.layouts.fields import normalize
from ledger.files.options import column_flag
from ledger.files.parsing.chunks import TypedChunk
from ledger.files.parsing.table import Table
from ledger.files.parsing.unread_cells import describe_strict_refusal, describe_unread_columns
from ledger.messages.rows import METER_DATA, RowKind
from ledger.rules.arrays import MISSING, Ints, Mask

_DIRECTIONS = ("injection", "withdrawal", "delivered", "received")
_INJECTION, _WITHDRAWAL, _DELIVERED, _RECEIVED = range(len(_DIRECTIONS))
_NO_DIRECTION = -1


def negate_loads(table: Table, rows: TypedChunk) -> TypedChunk:
    """Change the sign of the resources that `--loads` names."""
    resources = rows.texts["resource"]
    loads = _match_load_patterns(table, list(filter(None, resources.texts)))
    is_load = resources.where([resource in loads for resource in resources.texts])
    mwh = rows.numbers["mwh"]
    is_negative = is_load & (mwh < 0)
    is_positive = is_load & (mwh > 0)
    if is_negative.any() and not is_positive.any():
        message = "the loads are negative already"
        problem = Diagnostic("loads_already_negative", message, hint="leave out --loads")
        raise table.refuse(rows, int(is_negative.argmax()), "mwh", problem)
    only_negative = set(resources.take(is_negative).texts) - set(resources.take(is_positive).texts)
    if names := sorted(filter(None, only_negative)):
        message = f"--loads turns the negative readings of {', '.join(names):.200} into injection"
        hint = "if those resources withdrew energy, leave them out of --loads"
        table.notify(
            Diagnostic("loads_become_injection", message, hint=hint, values={"resources": names})
        )
    return rows.with_numbers(mwh=np.where(is_load, -mwh, mwh))


def _match_load_patterns(table: Table, resources: list[str]) -> set[str]:
    """Return the resources that `--loads` names. Give notice of a pattern that names none."""
    loads = set()
    for pattern in map(str.strip, ",".join(table.options.loads).split(",")):
        named = {name for name in resources if name == pattern or fnmatchcase(name, pattern)}
        if not named:
            message = f"--loads {pattern} names none of the table's resources"
            hint = "if it should match one, check its spelling; ids are case-sensitive"
            table.notify(
                Diagnostic("unmatched_loads", message, hint=hint, values={"pattern": pattern})
            )
        loads |= named
    return loads


def is_provenance_column(table: Table, rows: TypedChunk) -> bool:
    """Return whether the `direction` column only says how the data came, and so is not read.

    That is assumed of `import` or `export` in every row, under a header such as `source`. Raises
    LedgerError if the word could well mean withdrawal, or if the import is strict.
    """
    column = table.shape.match.by_field["direction"].column
    word, *other_words = {normalize(text or "") for text in rows.texts["direction"].texts}
    if re.fullmatch(roles.DIRECTION_HEADER, column.name):
        return False
    if other_words or not re.fullmatch("(im|ex)port(ed)?", word):
        return False
    if word.startswith("im") and not table.options.loads and not (rows.numbers["mwh"] < 0).any():
        flags = [column_flag(column.header, "direction"), column_flag(column.header)]
        message = f"the column says {word!r} in every row, which may mean withdrawal"
        hint = f"if it does, pass {flags[0]}; if it does not, pass {flags[1]}"
        problem = Diagnostic("unclear_direction_column", message, "", hint, {"flags": flags})
        raise table.refuse(rows, 0, "direction", problem)
    if table.options.strict:
        raise table.refuse(rows, 0, "direction", describe_strict_refusal([column]))
    table.notify(describe_unread_columns([column]))
    return True


def merge_directions(table: Table, kind: RowKind, rows: TypedChunk) -> TypedChunk:
    """Turn a row for each direction into one row for each interval.

    Readings are netted. A meter's rows become its two channels.
    """
    directions = _read_directions(table, rows)
    if kind is METER_DATA:
        rows = _split_into_channels(table, rows, directions)
    else:
        rows = _apply_signs(table, rows, directions)
    group = _group_by_interval(kind, rows, directions)
    _, first_rows = np.unique(group, return_index=True)
    merged = {name: _sum_by_group(rows.numbers[name], group) for name in kind.figures}
    for name in set(kind.booleans) & rows.texts.keys():
        column = rows.texts[name]
        true_counts = _sum_by_group(column.spread([text == "true" for text in column.texts]), group)
        merged[name] = np.minimum(true_counts, 1)
    return rows.take(first_rows).with_numbers(**merged)


def _read_directions(table: Table, rows: TypedChunk) -> Ints:
    """Return each row's index into `_DIRECTIONS`. Raises LedgerError for any other cell."""
    match = table.shape.match
    flag = column_flag(match.by_field["direction"].column.header)
    energy = next(matched for matched in match.matched if matched.field.form == "figure")

    def describe_invalid(text: str) -> Diagnostic:
        hint = (
            "write injection or withdrawal, or delivered or received;"
            f" if the column changes nothing, pass {flag}"
        )
        message = f"{text!r:.60} is not a direction"
        return Diagnostic("invalid_direction", message, hint=hint, values={"flags": [flag]})

    def parse(text: str) -> int:
        direction = roles.parse_direction(text)
        if direction is None:
            raise InvalidValue(describe_invalid(text))
        if "kwh" in normalize(text) and "kwh" not in energy.units_as_read:
            message = f"{text!r:.60} says kWh, but the figures are read in {energy.unit or 'mwh'}"
            hint = "give the figures' unit as kWh, in their header or with --unit"
            raise InvalidValue(Diagnostic("conflicting_units", message, hint=hint))
        return _DIRECTIONS.index(direction)

    table.reject(rows, ~rows.texts["direction"].is_filled(), "direction", describe_invalid(""))
    directions = table.convert(rows, "direction", parse, _NO_DIRECTION)
    table.problems.raise_if_any()
    return directions


def _is_withdrawal(table: Table, directions: Ints) -> Mask:
    """Mark the rows whose direction is "withdrawal", or the meter channel that means withdrawal.

    That channel is "delivered" by default, and "received" with `--delivered injection`.
    """
    withdrawal_channel = _RECEIVED if table.options.delivered == "injection" else _DELIVERED
    return np.isin(directions, (_WITHDRAWAL, withdrawal_channel))


def _split_into_channels(table: Table, rows: TypedChunk, directions: Ints) -> TypedChunk:
    """Move each figure of a meter's single column of energy to the channel of its direction."""
    (kwh,) = (rows.numbers[name] for name in METER_DATA.figures if name in rows.numbers)
    is_delivered = _is_withdrawal(table, directions)
    if table.options.delivered == "injection":
        is_delivered = ~is_delivered
    return rows.with_numbers(
        delivered_kwh=np.where(is_delivered, kwh, MISSING),
        received_kwh=np.where(is_delivered, MISSING, kwh),
    )


def _apply_signs(table: Table, rows: TypedChunk, directions: Ints) -> TypedChunk:
    """Make withdrawal negative. If the readings have signs, those must fit their directions."""
    mwh = rows.numbers["mwh"]
    header = table.header_of("direction") or ""
    is_withdrawal = _is_withdrawal(table, directions)
    has_signs = (mwh < 0).any()
    contradicts = np.where(is_withdrawal, mwh > 0, mwh < 0)
    is_channel = np.isin(directions, (_DELIVERED, _RECEIVED))
    signs_confirm_channels = has_signs and not contradicts.any()
    if is_channel.any() and not (table.options.delivered or signs_confirm_channels):
        flags = ["--delivered injection"]
        hint = "if delivered energy goes to the grid, pass --delivered injection"
        if not has_signs:
            flags.append("--delivered withdrawal")
            hint += "; if it comes from the grid, pass --delivered withdrawal"
        message = "the row is marked as delivered or received, but nothing says to whom"
        problem = Diagnostic("unclear_delivered", message, "", hint, {"flags": flags})
        raise table.refuse(rows, int(is_channel.argmax()), "direction", problem)
    if has_signs:
        flag = column_flag(header)
        message = f"the sign contradicts the column `{header}`"
        hint = (
            f"give no signs, or withdrawal as negative; if `{header}` changes nothing, pass {flag}"
        )
        problem = Diagnostic("sign_contradicts_direction", message, "", hint, {"flags": [flag]})
        table.reject(rows, contradicts, "mwh", problem)
        table.problems.raise_if_any()
    elif is_withdrawal.any():
        message = f"the rows that `{header}` marks as withdrawal are made negative"
        table.notify(Diagnostic("withdrawal_negated", message))
    return rows.with_numbers(mwh=np.where(is_withdrawal, -np.abs(mwh), np.abs(mwh)))


def _group_by_interval(kind: RowKind, rows: TypedChunk, directions: Ints) -> Ints:
    """Number the groups of rows that become one row, in order of first appearance.

    Two rows with the same direction stay apart, so that they are later seen as a repeat.
    """
    names = [name for name in (*kind.key, "revision") if name in rows.texts]
    keys = {name: rows.texts[name].index for name in names}
    keys |= {name: rows.numbers[name] for name in ("interval_end", "minutes")}
    frame = pl.DataFrame({**keys, "direction": directions}).with_row_index("row")
    frame = frame.with_columns(repeat=pl.int_range(pl.len()).over(*keys, "direction"))
    first_row = frame.select(pl.col("row").first().over(*keys, "repeat")).to_series().to_numpy()
    return np.unique(first_row, return_inverse=True)[1]


def _sum_by_group(values: Ints, group: Ints) -> Ints:
    """Add up the values of each group. A group whose values are all MISSING gives MISSING."""
    is_given = values != MISSING
    sums = np.zeros(group.max() + 1, np.int64)
    np.add.at(sums, group[is_given], values[is_given])
    has_value = np.bincount(group[is_given], minlength=len(sums)) > 0
    return np.where(has_value, sums, MISSING)
