"""Reads tables of end-users' consumption, for `import` and for `redistribute`."""

from collections.abc import Iterator
from pathlib import Path

import polars as pl

from ledger.diagnostics import Diagnostic, Notify
from ledger.errors import LedgerError
from ledger.files.importing.fact_tables import FactData, build_table_messages
from ledger.files.importing.recognition import open_single_table
from ledger.files.layouts.catalog import END_USERS
from ledger.files.options import ImportOptions
from ledger.files.parsing.problems import MAX_COLLECTED
from ledger.files.parsing.table import Table
from ledger.messages.facts import ConsumptionRecorded
from ledger.messages.inbound import Message
from ledger.rules.money import Quantity

# The limit for `import`. `redistribute` streams its rows, and has none.
MAX_CONSUMPTION_ROWS = 1_000_000
# A message with this many rows is within a Kafka broker's usual limit of one megabyte.
_ROWS_PER_MESSAGE = 10_000
_MIN_ROWS_PER_FRAME = 900_000
# These columns say which lump sum a row belongs to, and which revision of its table.
_LUMP_SUM_COLUMNS = ("participant", "received", "revision")

_NEGATIVE_CONSUMPTION = Diagnostic(
    "negative_consumption", "consumption cannot be negative", hint="give zero or more kWh"
)


def read_consumption(
    path: Path, options: ImportOptions, notify: Notify = lambda notice: None
) -> Iterator[pl.DataFrame]:
    """Stream a file as frames of `customer`, `period`, `kwh` (in millionths) and `line`.

    The largest utility has a hundred million rows, so an error may be raised after some frames
    have been yielded.
    """
    with open_single_table(path, (END_USERS,), options, notify) as table:
        pending: list[pl.DataFrame] = []
        has_rows = False
        for chunk in _read_valid_chunks(table):
            has_rows = True
            pending.append(chunk.select("customer", "period", "kwh", "line"))
            if sum(map(len, pending)) >= _MIN_ROWS_PER_FRAME:
                yield pl.concat(pending)
                pending = []
        if not has_rows:
            hint = "check that it is the right file"
            raise LedgerError(Diagnostic("empty_table", "the table has no rows", hint=hint))
        if pending:
            yield pl.concat(pending)


def _read_valid_chunks(table: Table, row_limit: int | None = None) -> Iterator[pl.DataFrame]:
    """Yield a table's chunks until a problem is found. Negative consumption is a problem."""
    for chunk in table.read_frames(row_limit):
        negative_lines = chunk["line"].filter(chunk["kwh"] < 0)
        for line in negative_lines.head(MAX_COLLECTED):
            table.add_problem(line, "kwh", _NEGATIVE_CONSUMPTION)
        if not table.problems:
            yield chunk


def build_consumption_messages(table: Table) -> list[Message]:
    """Return a consumption table as messages of bounded size, each for one lump sum."""
    chunks = list(_read_valid_chunks(table, MAX_CONSUMPTION_ROWS))
    if not chunks:
        return []
    frame = _fill_lump_sum_columns(pl.concat(chunks), table.options)
    _check_customers_unique(table, frame)
    lump_sums = frame.sort("period", "customer").group_by(_LUMP_SUM_COLUMNS, maintain_order=True)
    facts = [
        (min(rows["line"]), _to_fact_data(rows))
        for _, lump_sum_rows in lump_sums
        for rows in lump_sum_rows.iter_slices(_ROWS_PER_MESSAGE)
    ]
    return build_table_messages(table, ConsumptionRecorded.TYPE, facts)


def _fill_lump_sum_columns(frame: pl.DataFrame, options: ImportOptions) -> pl.DataFrame:
    """Give every row a participant, a date and a revision, from the flags where it has none."""
    flag_values = (options.participant, options.received, options.revision)
    for name, flag_value in zip(_LUMP_SUM_COLUMNS, flag_values, strict=True):
        default = pl.lit(None if flag_value is None else str(flag_value), pl.String)
        column = pl.col(name).fill_null(default) if name in frame else default
        frame = frame.with_columns(column.alias(name))
        if frame[name].has_nulls():
            problem = Diagnostic(
                "lump_sum_not_named",
                f"the table does not give `{name}` for every row",
                "Consumption belongs to the lump sum that a utility received on a date.",
                f"fill in a column named `{name}`, or give --{name}",
                {"field": name},
            )
            raise LedgerError(problem)
    return frame


def _check_customers_unique(table: Table, frame: pl.DataFrame) -> None:
    """Record a problem for each row that repeats a customer and period within a lump sum."""
    first_line = pl.col("line").first().over(*_LUMP_SUM_COLUMNS, "customer", "period")
    lines = frame.select("line", first_line=first_line)
    repeats = lines.filter(pl.col("line") != pl.col("first_line"))
    for line, earlier_line in repeats.head(MAX_COLLECTED).rows():
        problem = Diagnostic(
            "repeated_customer",
            f"row {earlier_line} has the same customer and period",
            hint="keep only one of the two rows",
            values={"other_row": earlier_line},
        )
        table.add_problem(line, "customer", problem)


def _to_fact_data(rows: pl.DataFrame) -> FactData:
    """Return the data of a consumption message, from rows that all belong to one lump sum."""
    return {
        "participant": rows["participant"][0],
        "received": rows["received"][0],
        "revision": int(rows["revision"][0]),
        "rows": [
            {"customer": customer, "period": period, "kwh": Quantity(kwh)}
            for customer, period, kwh in rows["customer", "period", "kwh"].rows()
        ],
    }
