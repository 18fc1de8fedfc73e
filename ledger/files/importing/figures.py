"""Reads another party's figures for a statement, so that they can be reconciled with ours."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl
from msgspec import Struct

from ledger.diagnostics import Diagnostic, Notify
from ledger.errors import LedgerError
from ledger.files.importing.recognition import open_single_table
from ledger.files.layouts.catalog import FIGURES, PAIRS
from ledger.files.layouts.detail import DETAIL
from ledger.files.options import ImportOptions
from ledger.files.parsing.table import Table
from ledger.files.times import iso_to_instant
from ledger.rules.calendar import SLOT_MINUTES
from ledger.rules.money import Money

MAX_FIGURES = 1_000_000
MAX_DETAIL_ROWS = 4_000_000
_MONEY_COLUMNS = ("amount", "vat", "ewt")
_AMBIGUOUS_KIND_HINT = (
    "for interval rows, include the columns resource and interval_end; for lines, remove the"
    " columns seller and buyer; for pairs, remove the columns participant and kind"
)


class Figure(Struct, frozen=True):
    """An amount for one line of a statement. `kind` is spelt as in statements: `line_rental`."""

    participant: str
    kind: str
    amount: Money
    for_period: str | None = None
    claim: str | None = None
    line: int = 0


class PairFigure(Struct, frozen=True):
    """The amounts between a seller and a buyer. In a sale, all three amounts are positive."""

    seller: str
    buyer: str
    amount: Money
    tax_class: str | None = None
    vat: Money | None = None
    ewt: Money | None = None
    for_period: str | None = None
    claim: str | None = None
    line: int = 0


def read_figures(
    path: Path, options: ImportOptions, notify: Notify = lambda notice: None
) -> list[Figure] | list[PairFigure] | pl.DataFrame:
    """Read a table of statement lines, of pairs or of interval detail, according to its header.

    Interval detail comes as a frame. See `_read_detail`.
    """
    try:
        with open_single_table(path, (FIGURES, PAIRS, DETAIL), options, notify) as table:
            if table.layout is DETAIL:
                return _read_detail(table)
            frames = table.read_frames(MAX_FIGURES)
            rows = [_parse_amounts(row) for frame in frames for row in frame.to_dicts()]
    except LedgerError as error:
        if error.diagnostic.code != "ambiguous_kind":
            raise
        # The usual hint names --kind, which `reconcile` does not have.
        raise LedgerError(replace(error.diagnostic, hint=_AMBIGUOUS_KIND_HINT)) from None
    if table.layout is PAIRS:
        return [PairFigure(**row) for row in rows]
    for row in rows:
        row["kind"] = _to_snake_case(row["kind"])
    return [Figure(**row) for row in rows]


def _read_detail(table: Table) -> pl.DataFrame:
    """Return a table's interval rows, with figures in millionths and each `interval` as a number.

    Raises LedgerError if the table has no rows.
    """
    rows = table.read_all(MAX_DETAIL_ROWS)
    if rows is None:
        hint = "give the rows to compare, as `wesm-ledger detail` writes them"
        raise LedgerError(Diagnostic("no_figures", "the file has no figures", hint=hint))
    end_minutes = table.convert(rows, "interval_end", iso_to_instant)
    frame = rows.with_numbers(interval=end_minutes // SLOT_MINUTES).to_frame().drop("interval_end")
    kinds = {kind: _to_snake_case(kind) for kind in frame["kind"].unique()}
    return frame.with_columns(pl.col("kind").replace(kinds))


def _to_snake_case(kind: str) -> str:
    """Write a kind of line as statements do, so that `Line rental` becomes `line_rental`."""
    return re.sub(r"[ _-]+", "_", kind.lower())


def _parse_amounts(row: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of a row in which each amount that is given is Money instead of text."""
    given = (name for name in _MONEY_COLUMNS if row.get(name) is not None)
    return row | {name: Money.parse(row[name]) for name in given}
