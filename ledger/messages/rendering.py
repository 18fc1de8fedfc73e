"""Writes checked rows back as JSON."""

import numpy as np
import polars as pl

from ledger.messages.rows import Rows
from ledger.rules.arrays import MISSING
from ledger.rules.calendar import Interval
from ledger.rules.money import MILLION


def rows_json(rows: Rows) -> bytes:
    """The `rows` of a message's data."""
    kind = rows.kind
    keys, key = np.unique(rows.key, return_inverse=True)
    parts = zip(*(kind.ids_in(rows.keys[n]) for n in keys), strict=True)
    columns = {
        name: pl.Series([each or None for each in part]).gather(key)
        for name, part in zip(kind.ids, parts, strict=True)
        if any(part)
    }
    intervals, interval = np.unique(rows.interval, return_inverse=True)
    columns["interval_end"] = pl.Series([str(Interval(int(n))) for n in intervals]).gather(interval)
    if kind.has_minutes and (minutes := rows.values["minutes"]).any():
        columns["minutes"] = pl.Series(minutes).replace(0, None)
    for name in kind.figures:
        if (given := rows.values[name] != MISSING).any():
            units = pl.Series(rows.values[name]).set(pl.Series(~given), None)
            digits = (units.abs() % MILLION).cast(pl.String).str.zfill(6)
            sign = pl.Series(["", "-"]).gather((rows.values[name] < 0).astype(np.int64))
            text = sign + (units.abs() // MILLION).cast(pl.String) + "." + digits
            columns[name] = text.str.strip_chars_end("0").str.strip_suffix(".")
    for name, choices in kind.choices.items():
        columns[name] = pl.Series(choices).gather(rows.values[name])
    if "reference" in columns:  # it takes the payer's place
        columns["payer"] = columns["payer"].set(columns["reference"].is_not_null(), None)
    for name in kind.booleans:
        if rows.values[name].any():
            columns[name] = pl.Series(rows.values[name] != 0)
    for name, choices in kind.sets.items():
        members = [
            [each for n, each in enumerate(choices) if bits >> n & 1]
            for bits in rows.values[name].tolist()
        ]
        columns[name] = pl.Series(values=members, dtype=pl.List(pl.String))
    return pl.DataFrame(columns).write_json().encode()
