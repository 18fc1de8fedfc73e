"""End-users' consumption, streamed: the largest utility has a hundred million rows."""

from collections.abc import Iterator
from pathlib import Path

import polars as pl

from ledger.errors import LedgerError
from ledger.files.layouts.catalog import END_USERS
from ledger.files.options import ImportOptions, Notify
from ledger.files.parsing.table import Table, one_table
from ledger.files.parsing.values import MAX_LISTED

_CHUNK = 900_000


def read_consumption(
    path: Path, options: ImportOptions, notify: Notify = lambda text: None
) -> Iterator[pl.DataFrame]:
    """`customer`, `period`, `kwh` in millionths, and `line`. An error may come after some chunks have."""
    with one_table(path, END_USERS, options, notify) as table:
        held: list[pl.DataFrame] = []
        empty = True
        for chunk in consumption_chunks(table):
            held.append(chunk.select("customer", "period", "kwh", "line"))
            empty = False
            if sum(map(len, held)) >= _CHUNK:
                yield pl.concat(held)
                held = []
        if empty:
            raise LedgerError("it has no rows; check that it is the right file")
        if held:
            yield pl.concat(held)


def consumption_chunks(table: Table, limit: int | None = None) -> Iterator[pl.DataFrame]:
    for chunk in table.chunks(limit):
        if (negative := chunk["kwh"] < 0).any():
            for line in chunk["line"].filter(negative).head(MAX_LISTED + 1):
                table.blame(line, "kwh", "consumption cannot be negative; give zero or more")
        if not table.problems.causes:
            yield chunk
