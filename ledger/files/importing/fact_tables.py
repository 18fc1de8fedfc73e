"""Turns tables of facts into messages. A fact with a mapping or a list may take a row for each entry."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import polars as pl
from msgspec import inspect

from ledger.errors import LedgerError
from ledger.files.importing.consumption import consumption_chunks
from ledger.files.importing.interval_tables import named, source_of
from ledger.files.layouts.catalog import FACT_KINDS, fields_of, key_column
from ledger.files.parsing.table import Table
from ledger.files.parsing.values import MAX_LISTED
from ledger.messages.facts import (
    ConsumptionRecorded,
    Fact,
    InterventionDeclared,
    MessageRetracted,
    PaymentReceived,
    TbillPublished,
)
from ledger.messages.inbound import Message, parse, record_of
from ledger.messages.origin import Origin, Refusal
from ledger.rules.money import Quantity
from ledger.settlement.facts.registry import GRIDS

MAX_FACT_ROWS = 200_000
_FRACTION = Fraction(1, 5)  # rates that are all below this percent look like fractions
MAX_CONSUMPTION_ROWS = 1_000_000  # more go through `redistribute`, which streams them
_CONSUMPTION_MESSAGE = 10_000  # rows; within a Kafka broker's usual megabyte

# The rows of one fact share its natural key, or for these, the following fields.
_ROW_KEYS: dict[type[Fact], tuple[str, ...]] = {
    InterventionDeclared: ("first_interval", "last_interval", "regions", "resources"),
    MessageRetracted: ("source", "id"),
}

Row = dict[str, Any]


@dataclass
class _Draft:
    """A fact's data so far, and the line that gave each value."""

    line: int
    data: Row = field(default_factory=dict)
    lines: dict[tuple[str, str | None], int] = field(default_factory=dict)


def fact_messages(table: Table) -> list[Message]:
    fact = FACT_KINDS[table.layout.kind]
    fields = list(fields_of(fact))
    wire = dict(zip(fact.__struct_fields__, fact.__struct_encode_fields__, strict=True))
    key = [wire[name] for name in _ROW_KEYS.get(fact, fact.KEY)]
    drafts: dict[tuple[object, ...], _Draft] = {}
    seen: dict[tuple[object, ...], int] = {}
    repeats = []
    try:
        for row in (
            row for chunk in table.chunks(MAX_FACT_ROWS) for row in chunk.iter_rows(named=True)
        ):
            if fact is TbillPublished and row["percent"] is None and not table.problems.causes:
                table.notify(
                    f"row {row['line']} has no rate for {row['effective']}, so the one before it holds"
                )
                continue
            row["revision"] = row.get("revision") or table.options.revision
            content = tuple(value for name, value in row.items() if name != "line")
            if seen.setdefault(content, row["line"]) != row["line"]:
                repeats.append(f"row {row['line']} repeats row {seen[content]}")
            names = (int(row["revision"]), *(row.get(each) for each in key))
            _add(table, drafts.setdefault(names, _Draft(row["line"])), row, fields)
    except LedgerError:
        if not table.problems.causes or any(
            isinstance(held, inspect.DictType) for *_, held in fields
        ):
            raise  # a fact may lack a row that was dropped, so what else is wrong with it is not known
    for draft in drafts.values():
        for name, required, held in fields:
            if required and name not in draft.data:
                if isinstance(held, inspect.DictType):
                    draft.data[name] = {}
                else:
                    table.blame(draft.line, name, "the value is missing; fill it in")
    if repeats:
        remedy = "; if they are separate payments, give each its own `payment`" * (
            fact is PaymentReceived
        )
        table.notify(
            f"{repeats[0]}; repeats ({len(repeats):,}) count once and are not added up{remedy}"
        )
    _notice_misspelt_grids(table, drafts.values())
    rates = [Fraction(d.data["percent"]) for d in drafts.values() if "percent" in d.data]
    if rates and max(rates) < _FRACTION and not table.problems.causes:
        table.notify(
            "every rate is read as under 0.2 %; if they are fractions, give percents with a higher --revision"
        )
    flawed = {line for line, _ in table.problems.causes}
    return facts_of(
        table, fact.TYPE, [(d.line, d.data) for d in drafts.values() if d.line not in flawed]
    )


def _notice_misspelt_grids(table: Table, drafts: Iterable[_Draft]) -> None:
    for name in sorted(
        {n for d in drafts for n in d.data.get("regions", [d.data.get("region", "")])}
    ):
        if name not in GRIDS and name.upper() in GRIDS:
            table.notify(
                f"`{name}` is not the same region as `{name.upper()}`, which IEMOP's files use"
            )


def _add(
    table: Table, draft: _Draft, row: Row, fields: list[tuple[str, bool, inspect.Type]]
) -> None:
    def put(into: Row, name: str, entry: str | None, value: object) -> None:
        if into.setdefault(entry or name, value) != value:
            cause = f"row {draft.lines[name, entry]} gives another value for the same thing; keep one of them"
            table.blame(row["line"], name, cause)
        draft.lines.setdefault((name, entry), row["line"])

    for name, required, held in fields:
        value = row.get(name)
        if isinstance(held, inspect.DictType):
            keys = key_column(table.layout.kind, name)
            if value is not None and row.get(keys) is not None:
                put(draft.data.setdefault(name, {}), name, row[keys], value)
            elif value is not None:
                table.blame(row["line"], keys, f"it is missing beside `{name}`; fill it in")
            elif row.get(keys) is not None and (required or name != "energy_mwh"):
                table.blame(
                    row["line"], name, f"it is missing beside `{keys}`; fill it in, with 0 for none"
                )
        elif value is None:
            continue
        elif isinstance(held, inspect.ListType):
            draft.data[name] = list(dict.fromkeys([*draft.data.get(name, ()), *value.split("\n")]))
        elif isinstance(held, inspect.BoolType):
            put(draft.data, name, None, value == "yes")
        else:
            whole = isinstance(held, inspect.IntType) or (
                isinstance(held, inspect.LiteralType) and value.isdigit()
            )
            put(draft.data, name, None, int(value) if whole else value)


def checked(type: str, data: Row, source: str, origin: Origin) -> Message | Refusal:
    """The id follows from the checked fact, so the record is made twice."""
    (made,) = parse([record_of(type, data, source, "draft", origin)])
    if isinstance(made, Message):
        made.id = named(type.split(".")[1], made.digest)
        made.record = record_of(type, made.fact, source, made.id, origin)
    return made


def facts_of(table: Table, type: str, drafts: Iterable[tuple[int, Row]]) -> list[Message]:
    """Check each fact as any message is checked. Raises LedgerError if the table has any error."""
    messages = []
    for line, data in drafts:
        made = checked(type, data, source_of(table), Origin(table.name, line))
        if isinstance(made, Message):
            messages.append(made)
        else:
            cause = re.sub(r"^bad data for \S+ |; correct it and send it again$", "", made.reason)
            cause, _, path = cause.partition(" - at `$.")
            table.blame(line, re.split(r"\W", path)[0], cause)
    table.problems.check()
    return messages


def consumption_messages(table: Table) -> list[Message]:
    options = table.options
    chunks = list(consumption_chunks(table, MAX_CONSUMPTION_ROWS))
    if not chunks:
        return []
    frame = pl.concat(chunks)
    lump_sum = {
        "participant": options.participant,
        "received": options.received,
        "revision": options.revision,
    }
    for name, given in lump_sum.items():
        default = pl.lit(None if given is None else str(given), pl.String)
        frame = frame.with_columns(
            (pl.col(name).fill_null(default) if name in frame else default).alias(name)
        )
        if frame[name].has_nulls():
            raise LedgerError(
                f"consumption belongs to a utility's lump sum; fill a column `{name}`, or give --{name}"
            )
    frame = frame.with_columns(first=pl.col("line").first().over(*lump_sum, "customer", "period"))
    for line, first in (
        frame.filter(pl.col("line") != pl.col("first"))["line", "first"].head(MAX_LISTED + 1).rows()
    ):
        table.blame(
            line, "customer", f"row {first} has the same customer and period; keep one of them"
        )
    drafts = []
    for (participant, received, revision), group in frame.sort("period", "customer").group_by(
        *lump_sum, maintain_order=True
    ):
        for some in group.iter_slices(_CONSUMPTION_MESSAGE):
            rows = [
                {"customer": customer, "period": period, "kwh": Quantity(kwh)}
                for customer, period, kwh in some["customer", "period", "kwh"].rows()
            ]
            data = {
                "participant": participant,
                "received": received,
                "revision": int(revision),
                "rows": rows,
            }
            drafts.append((min(some["line"]), data))
    return facts_of(table, ConsumptionRecorded.TYPE, drafts)
