"""Store and read end-users' kWh, which arrive as messages or as a utility's own file."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import date
from io import BytesIO

import polars as pl

from ledger.diagnostics import Diagnostic, plural
from ledger.domain.redistribution import Redistribution
from ledger.errors import Held
from ledger.messages.facts import ConsumptionRecorded
from ledger.settlement.facts.facts import Facts
from ledger.store.log import Log
from ledger.store.records import ConsumptionBlock

# `kwh` is in millionths. `line` is the row's place in its file or message.
_STORED_COLUMNS = {"customer": pl.String, "kwh": pl.Int64, "line": pl.Int64}
# The bytes of an id that fit in the widest integer of Polars.
_SORT_KEY_BYTES = 16


def consumption_stream(participant: str, received: date, period: str = "") -> str:
    """Return the stream of one month's rows for a lump sum or, with no period, their prefix."""
    return f"consumption/{Redistribution.key_of(participant, received)}\t{period}"


def store_rows(
    log: Log, participant: str, received: date, receipt: int, chunk: pl.DataFrame
) -> None:
    """Add rows with `customer`, `period`, `kwh` and `line` to the log, as a block for each month.

    `receipt` is the number of the message to which the rows belong.
    """
    for period, rows in _group_by_period(chunk).items():
        parquet = BytesIO()
        rows.select(*_STORED_COLUMNS).write_parquet(
            parquet, compression="zstd", compression_level=1, statistics=False
        )
        block = ConsumptionBlock(receipt, parquet.getvalue())
        log.add([(consumption_stream(participant, received, period), block)])


def _group_by_period(rows: pl.DataFrame) -> dict[str, pl.DataFrame]:
    periods = rows["period"]
    # Most files go month by month, so a chunk rarely needs to be partitioned.
    if len(rows) and (periods == periods[0]).all():
        return {periods[0]: rows}
    partitions = rows.partition_by("period", as_dict=True)
    return {period: partition for (period,), partition in partitions.items()}


def _sort_by_customer(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows in order of customer id.

    Polars sorts by a number five times faster than by text. So the rows are first sorted by the
    bytes that follow the ids' common prefix, read as an integer. That is nearly always enough.
    """
    customers = rows["customer"]
    shared = _count_shared_bytes(str(customers.min()), str(customers.max()))
    padded_id = (pl.col("customer") + "\0" * _SORT_KEY_BYTES).cast(pl.Binary)
    key_bytes = padded_id.bin.slice(shared, _SORT_KEY_BYTES)
    key = key_bytes.bin.reinterpret(dtype=pl.UInt128, endianness="big")
    order = rows.lazy().select(key).collect().to_series().arg_sort()
    rows = rows.rechunk()[order]
    return rows if rows["customer"].is_sorted() else rows.sort("customer")


def _count_shared_bytes(first: str, last: str) -> int:
    """Return the length of the common prefix of two ids, in bytes of UTF-8."""
    count = 0
    for one, other in zip(first.encode(), last.encode(), strict=False):
        if one != other:
            break
        count += 1
    return count


class Consumption:
    """The consumption for one lump sum. Only the messages of the highest revision count."""

    def __init__(self, facts: Facts, participant: str, received: date) -> None:
        """Find the highest revision of consumption for a utility's lump sum, and count its rows."""
        self._facts = facts
        self._stream_prefix = consumption_stream(participant, received)
        messages = [
            message
            for message in facts.unretracted(ConsumptionRecorded, participant)
            if message.fact.received == received
        ]
        highest = max((message.fact.revision for message in messages), default=0)
        self._messages = {
            message.receipt: message.fact
            for message in messages
            if message.fact.revision == highest
        }
        self.row_count = sum(len(fact.rows) + fact.filed_rows for fact in self._messages.values())

    def read_months(self, columns: Iterable[str]) -> Iterator[tuple[str, pl.DataFrame]]:
        """Yield each month with its rows, so that only one month is in memory at a time.

        The columns to choose from are `customer`, `kwh`, `line` and `receipt`.
        """
        log = self._facts.log
        position = self._facts.known.position
        names = list(columns)
        message_rows = self._read_message_rows()
        for period in sorted({*message_rows, *log.streams(self._stream_prefix, position)}):
            frames = [frame.select(names) for frame in message_rows[period]]
            for entry in log.stream(self._stream_prefix + period, position):
                block = entry.body
                if block.receipt in self._messages:
                    rows = pl.scan_parquet(BytesIO(block.parquet))
                    rows = rows.with_columns(receipt=pl.lit(block.receipt, pl.Int64))
                    frames.append(rows.select(names).collect())
            if frames:
                yield period, pl.concat(frames)

    def sort_and_check(self, period: str, rows: pl.DataFrame) -> pl.DataFrame:
        """Return a month's rows in order of customer. Raise Held if a customer has two rows."""
        if not rows["customer"].is_sorted():
            rows = _sort_by_customer(rows)
        customers = rows["customer"]
        following = customers.slice(1)
        repeated = following.filter(following == customers.slice(0, len(following)))
        if len(repeated):
            raise Held([self._describe_repeat(period, repeated[0], len(repeated))])
        return rows

    def _read_message_rows(self) -> dict[str, list[pl.DataFrame]]:
        """Return the rows that came inside messages, and not as a file, by month."""
        frames: dict[str, list[pl.DataFrame]] = defaultdict(list)
        for receipt, fact in self._messages.items():
            rows = [
                (row.customer, row.kwh.units, line, row.period)
                for line, row in enumerate(fact.rows, start=1)
            ]
            frame = pl.DataFrame(rows, {**_STORED_COLUMNS, "period": pl.String}, orient="row")
            for period, month in _group_by_period(frame).items():
                frames[period].append(month.with_columns(receipt=pl.lit(receipt, pl.Int64)))
        return frames

    def _describe_repeat(self, period: str, customer: str, repeats: int) -> Diagnostic:
        """Report the first two rows of a customer that appears more than once in a month."""
        months = self.read_months(["customer", "line", "receipt"])
        rows = next(frame for month, frame in months if month == period)
        first_two = rows.filter(customer=customer).head(2).select("receipt", "line").rows()
        places = [self._describe_place(receipt, line) for receipt, line in first_two]
        return Diagnostic(
            "repeated_customer",
            f"customer {customer} has more than one row in {period}",
            f"See {' and '.join(places)}. The month has {plural(repeats, 'repeated row')} in all.",
            "keep one row for each customer and month",
            {"customer": customer, "period": period, "lines": [str(row[1]) for row in first_two]},
        )

    def _describe_place(self, receipt: int, line: int) -> str:
        """Name a row by its message and row number, or by its file and line."""
        sender = self._facts.senders[receipt]
        if self._messages[receipt].rows:
            return f"row {line} of {sender}"
        return f"{sender.origin.place} line {line}"
