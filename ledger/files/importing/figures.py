"""Reads another party's figures for a statement, so that they can be reconciled with ours."""

import re
from pathlib import Path
from typing import Any

from msgspec import Struct

from ledger.diagnostics import Notify
from ledger.files.importing.recognition import open_single_table
from ledger.files.layouts.catalog import FIGURES, PAIRS
from ledger.files.options import ImportOptions
from ledger.rules.money import Money

MAX_FIGURES = 1_000_000
_MONEY_COLUMNS = ("amount", "vat", "ewt")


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
) -> list[Figure] | list[PairFigure]:
    """Read a table of statement lines or of seller and buyer pairs, according to its header."""
    with open_single_table(path, (FIGURES, PAIRS), options, notify) as table:
        frames = table.read_frames(MAX_FIGURES)
        rows = [_parse_amounts(row) for frame in frames for row in frame.to_dicts()]
    if table.layout is PAIRS:
        return [PairFigure(**row) for row in rows]
    for row in rows:
        row["kind"] = re.sub(r"[ _-]+", "_", row["kind"].lower())
    return [Figure(**row) for row in rows]


def _parse_amounts(row: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of a row in which each amount that is given is Money instead of text."""
    given = (name for name in _MONEY_COLUMNS if row.get(name) is not None)
    return row | {name: Money.parse(row[name]) for name in given}
