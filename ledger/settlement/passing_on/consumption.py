"""End-users' kWh in the log: as messages, or as Parquet blocks from a utility's own file."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import date
from io import BytesIO
from itertools import takewhile

import polars as pl

from ledger.domain.redistribution import Redistribution
from ledger.errors import Held
from ledger.messages.facts import ConsumptionRecorded
from ledger.settlement.facts.facts import Facts
from ledger.store.log import Log
from ledger.store.records import ConsumptionBlock

SCHEMA = {"customer": pl.String, "kwh": pl.Int64, "line": pl.Int64}


def stream_of(participant: str, received: date, period: str = "") -> str:
    return f"consumption/{Redistribution.key_of(participant, received)}\t{period}"


def _by_period(rows: pl.DataFrame) -> dict[str, pl.DataFrame]:
    if len(rows) and (rows["period"] == rows["period"][0]).all():  # most files go month by month
        return {rows["period"][0]: rows}
    return {period: some for (period,), some in rows.partition_by("period", as_dict=True).items()}


def store_rows(
    log: Log, participant: str, received: date, receipt: int, chunk: pl.DataFrame
) -> None:
    """Keep rows with `customer`, `period`, `kwh` in millionths, and `line`."""
    for period, rows in _by_period(chunk).items():
        parquet = BytesIO()
        rows.select(*SCHEMA).write_parquet(
            parquet, compression="zstd", compression_level=1, statistics=False
        )
        block = ConsumptionBlock(receipt, parquet.getvalue())
        log.add([(stream_of(participant, received, period), block)])


def _by_customer(rows: pl.DataFrame) -> pl.DataFrame:
    """Polars orders rows by a number five times faster than by text, so 16 bytes of each id go first."""
    customers = rows["customer"]
    ends = zip(str(customers.min()).encode(), str(customers.max()).encode(), strict=False)
    shared = len(
        [*takewhile(lambda pair: pair[0] == pair[1], ends)]
    )  # bytes that every id starts with
    telling = (pl.col("customer") + "\0" * 16).cast(pl.Binary).bin.slice(shared, 16)
    order = (
        rows.lazy().select(telling.bin.reinterpret(dtype=pl.UInt128, endianness="big")).collect()
    )
    rows = rows.rechunk()[order.to_series().arg_sort()]
    return rows if rows["customer"].is_sorted() else rows.sort("customer")


class Consumption:
    """What stands for one lump sum. Only the messages of the highest revision count."""

    def __init__(self, facts: Facts, participant: str, received: date) -> None:
        self._facts, self._participant, self._received = facts, participant, received
        recorded = [
            t
            for t in facts.standing(ConsumptionRecorded, participant)
            if t.fact.received == received
        ]
        revision = max((each.fact.revision for each in recorded), default=0)
        self._messages = [each for each in recorded if each.fact.revision == revision]
        self.receipts = [each.receipt for each in self._messages]
        self.rows = sum(len(each.fact.rows) + each.fact.filed_rows for each in self._messages)

    def _inline(self) -> dict[str, list[pl.DataFrame]]:
        frames: dict[str, list[pl.DataFrame]] = defaultdict(list)
        for recorded in self._messages:
            rows = [
                (row.customer, row.kwh.units, n, row.period)
                for n, row in enumerate(recorded.fact.rows, 1)
            ]
            frame = pl.DataFrame(rows, {**SCHEMA, "period": pl.String}, orient="row")
            for period, part in _by_period(frame).items():
                frames[period].append(part.with_columns(receipt=pl.lit(recorded.receipt, pl.Int64)))
        return frames

    def months(self, columns: Iterable[str]) -> Iterator[tuple[str, pl.DataFrame]]:
        """A month at a time, so that memory holds one."""
        log, position, inline = self._facts.log, self._facts.known.position, self._inline()
        prefix, names = stream_of(self._participant, self._received), list(columns)
        for period in sorted({*inline, *log.streams(prefix, position)}):
            frames = [frame.select(names) for frame in inline[period]]
            for row in log.stream(prefix + period, position):
                if (block := row.body).receipt in self.receipts:
                    frame = pl.scan_parquet(BytesIO(block.parquet)).with_columns(
                        receipt=pl.lit(block.receipt, pl.Int64)
                    )
                    frames.append(frame.select(names).collect())
            if frames:
                yield period, pl.concat(frames)

    def in_order(self, period: str, rows: pl.DataFrame) -> pl.DataFrame:
        """A month's rows by customer. Raises Held if one of them has two."""
        if not rows["customer"].is_sorted():
            rows = _by_customer(rows)
        customers = rows["customer"]
        if len(
            twice := customers.slice(1).filter(
                customers.slice(1) == customers.slice(0, len(rows) - 1)
            )
        ):
            located = next(
                frame
                for month, frame in self.months(["customer", "line", "receipt"])
                if month == period
            )
            places = [
                self._place(*row)
                for row in located.filter(customer=twice[0]).select("receipt", "line").rows()[:2]
            ]
            more = f" (and {len(twice) - 1:,} more)" if len(twice) > 1 else ""
            raise Held(
                [
                    f"customer {twice[0]} is in {period} twice{more}: {' and '.join(places)}; keep one row"
                ]
            )
        return rows

    def _place(self, receipt: int, line: int) -> str:
        sender = self._facts.senders[receipt]
        inline = any(
            recorded.receipt == receipt and recorded.fact.rows for recorded in self._messages
        )
        return f"row {line} of {sender}" if inline else f"{sender.origin.place} line {line}"
