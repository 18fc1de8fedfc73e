"""Someone else's figures for a statement, to be reconciled with the ledger's."""

import re
from pathlib import Path
from typing import Any

from msgspec import Struct

from ledger.files.layouts.catalog import FIGURES, PAIRS
from ledger.files.options import ImportOptions, Notify
from ledger.files.parsing.table import one_table
from ledger.rules.money import Money

MAX_FIGURES = 1_000_000


class Figure(Struct, frozen=True):
    participant: str
    kind: str  # as a statement spells it: `Line Rental` is `line_rental`
    amount: Money
    for_period: str | None = None
    claim: str | None = None
    line: int = 0


class PairFigure(Struct, frozen=True):
    """All three figures are positive in a sale."""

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
    path: Path, options: ImportOptions, notify: Notify = lambda text: None
) -> list[Figure] | list[PairFigure]:
    """A table of lines or one of pairs, as its header says."""
    with one_table(path, FIGURES, options, notify, PAIRS) as table:
        rows = table.whole(MAX_FIGURES).to_dicts()
    if table.layout is PAIRS:
        return [PairFigure(**row | _amounts(row, "amount", "vat", "ewt")) for row in rows]
    return [
        Figure(
            **row | _amounts(row, "amount") | {"kind": re.sub(r"[ _-]+", "_", row["kind"].lower())}
        )
        for row in rows
    ]


def _amounts(row: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: Money.parse(row[name]) for name in names if row.get(name) is not None}
