"""Writes checked rows back as JSON."""

import numpy as np
import polars as pl

from ledger.messages.rows import Rows
from ledger.rules.arrays import MISSING, Ints
from ledger.rules.calendar import Interval
from ledger.rules.money import MILLION, Quantity


def rows_json(rows: Rows) -> bytes:
    """Encode rows as the JSON array that a message carries in `data.rows`."""
    kind = rows.kind
    columns = _id_columns(rows)
    columns["interval_end"] = _interval_column(rows.interval)
    if kind.has_minutes and rows.values["minutes"].any():
        columns["minutes"] = pl.Series(rows.values["minutes"]).replace(0, None)
    for name in kind.figures:
        if (rows.values[name] != MISSING).any():
            columns[name] = _decimal_column(rows.values[name])
    for name, choices in kind.choices.items():
        columns[name] = pl.Series(choices).gather(rows.values[name])
    if "reference" in columns:  # a contract with a reference node may not name a payer too
        columns["payer"] = columns["payer"].set(columns["reference"].is_not_null(), None)
    for name in kind.booleans:
        if rows.values[name].any():
            columns[name] = pl.Series(rows.values[name] != 0)
    for name, choices in kind.sets.items():
        columns[name] = _set_column(rows.values[name], choices)
    return pl.DataFrame(columns).write_json().encode()


def _id_columns(rows: Rows) -> dict[str, pl.Series]:
    """Split the rows' keys into one column for each id field that any row gives."""
    used_keys, key_of_row = np.unique(rows.key, return_inverse=True)
    ids_by_key = [rows.kind.ids_in(rows.keys[index]) for index in used_keys]
    columns = {}
    for name, ids in zip(rows.kind.ids, zip(*ids_by_key, strict=True), strict=True):
        if any(ids):
            columns[name] = pl.Series([id or None for id in ids]).gather(key_of_row)
    return columns


def _interval_column(intervals: Ints) -> pl.Series:
    """Format interval numbers as ISO 8601 times."""
    distinct, index_of_row = np.unique(intervals, return_inverse=True)
    return pl.Series([str(Interval(int(number))) for number in distinct]).gather(index_of_row)


def _decimal_column(millionths: Ints) -> pl.Series:
    """Format millionths as exact decimals without trailing zeros, and `MISSING` as null."""
    size = pl.Series(millionths).set(pl.Series(millionths == MISSING), None).abs()
    sign = pl.Series(["", "-"]).gather((millionths < 0).astype(np.int64))
    whole = (size // MILLION).cast(pl.String)
    fraction = (size % MILLION).cast(pl.String).str.zfill(Quantity.PLACES)
    return (sign + whole + "." + fraction).str.strip_chars_end("0").str.strip_suffix(".")


def _set_column(bit_sets: Ints, choices: tuple[str, ...]) -> pl.Series:
    """Turn bit sets into lists of names. Bit n stands for `choices[n]`."""
    members = [
        [choice for bit, choice in enumerate(choices) if bits & (1 << bit)]
        for bits in bit_sets.tolist()
    ]
    return pl.Series(values=members, dtype=pl.List(pl.String))
