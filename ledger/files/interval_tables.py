"""Turns tables of interval rows into messages."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import polars as pl

from ledger.files.table import Table
from ledger.files.values import MAX_LISTED
from ledger.messages.inbound import Message, message_of
from ledger.messages.origin import Origin
from ledger.messages.row_parser import parse_rows
from ledger.messages.rows import RowKind, Rows

MAX_TABLE_ROWS = 20_000_000  # a table is held whole, and a national month has 11 million


def interval_messages(table: Table, kind: RowKind) -> list[Message]:
    """One message, or one for each revision where a column gives them."""
    parts: dict[int, list[Rows]] = defaultdict(list)
    for chunk in table.chunks(MAX_TABLE_ROWS):
        chunk = chunk.rename({"scheduled_mwh": "mwh"}, strict=False)
        chunk = chunk.with_columns(
            pl.col(name).str.replace_all("\n", ",") for name in kind.sets if name in chunk
        )
        groups = chunk.partition_by("revision", as_dict=True) if "revision" in chunk else {(None,): chunk}
        for (revision,), some in groups.items():
            parts[int(revision or table.options.revision)].append(rows_of(table, kind, some.to_dict()))
    messages = [message(table, Rows.joined(parts.pop(revision)), revision) for revision in sorted(parts)]
    table.problems.check()
    return messages


def rows_of(table: Table, kind: RowKind, columns: Mapping[str, pl.Series]) -> Rows:
    line = columns["line"].to_numpy()
    rows, problems = parse_rows(kind, columns, line)
    for problem in problems[: MAX_LISTED + 1]:
        table.blame(int(line[problem.row]), problem.field, problem.cause)
    return rows


def source_of(table: Table) -> str:
    return "iemop" if table.layout.operator else "table"


def named(kind: str, digest: int) -> str:
    """An id from what a message says and its revision, so that no way of saving a file makes it new."""
    return f"{kind}-{digest:016x}"


def message(table: Table, rows: Rows, revision: int) -> Message:
    _check_repeats(table, rows)
    made = message_of(rows, source_of(table), "", Origin(table.name), revision)
    made.id = named(rows.kind.name, made.digest)
    return made


def _check_repeats(table: Table, rows: Rows) -> None:
    """Two rows that disagree would hold the run. Rows are never added up."""
    key = rows.key
    if len(set(rows.keys)) < len(rows.keys):  # a flow may be written both ways
        key = np.unique(rows.keys, return_inverse=True)[1][key]
    place = rows.interval * len(rows.keys) + key
    if (place[1:] > place[:-1]).all():
        return
    order = np.argsort(place, kind="stable")
    place = place[order]
    twins = np.flatnonzero(place[1:] == place[:-1])
    first, second = order[twins], order[twins + 1]
    differ = np.zeros(len(twins), bool)
    for values in rows.values.values():
        differ |= values[first] != values[second]
    assert rows.line is not None
    same = f"the same {', '.join(rows.kind.key)} and interval"
    for earlier, later in zip(
        rows.line[first[differ][: MAX_LISTED + 1]], rows.line[second[differ]], strict=False
    ):
        table.blame(int(later), "", f"row {earlier} has {same}, with other values; keep one of them")
    if len(twins) and not differ.any():
        example = f"row {rows.line[second[0]]} repeats row {rows.line[first[0]]}"
        table.notify(f"{rows.kind.name}: {example}; repeats ({len(twins):,}) count once and are not added up")
