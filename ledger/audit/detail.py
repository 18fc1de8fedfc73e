"""Repeats a statement's trading calculation, and keeps its interval rows as a flat table."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl
import polars.selectors as cs

from ledger.audit.detail_labels import MarketLabels, ParticipantFilter
from ledger.audit.detail_meters import METER_SCHEMA, tabulate_meter_rows
from ledger.audit.detail_terms import TERM_SCHEMA, TermTabulator
from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.messages.statement import TRADING_KINDS, Line, Statement
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.facts.facts import Facts
from ledger.settlement.replay.runs import RecordedRun
from ledger.settlement.trading.market import Market, Progress
from ledger.settlement.trading.surplus import Surplus, surplus_of
from ledger.settlement.trading.trading_day import TradingDay
from ledger.store.log import Log


class DetailTable:
    """The rows behind a statement, in a temporary file for each trading date.

    A national month has 20 million rows, which are too many to keep in memory.
    """

    def __init__(self, statement: Statement, schema: pl.Schema, folder: Path) -> None:
        self.statement = statement
        self._schema = schema
        self._folder = folder
        self._row_counts: dict[date, int] = {}

    @property
    def row_count(self) -> int:
        return sum(self._row_counts.values())

    @property
    def days(self) -> list[date]:
        """The trading dates that have rows, in order."""
        return sorted(self._row_counts)

    def add_day(
        self, tabulate: Callable[[TradingDay], pl.DataFrame | None], day: TradingDay
    ) -> None:
        """Save the rows that `tabulate` gives for a day, if there are any."""
        rows = tabulate(day)
        if rows is not None and rows.height:
            rows.write_ipc(self._folder / str(day.day), compression="lz4")
            self._row_counts[day.day] = rows.height

    def scan(self, only_day: date | None = None) -> pl.LazyFrame:
        """Return the rows of all trading dates, or of one, in order of time."""
        paths = [self._folder / str(day) for day in self.days if only_day in (None, day)]
        if not paths:
            return pl.LazyFrame(schema=self._schema)
        # An enum's type lists every id in the market, and a member's file must not carry that.
        return pl.scan_ipc(paths, glob=False).with_columns(cs.enum().cast(pl.String))


def visible_to(*parties: str | None) -> ParticipantFilter:
    """Select the rows that each of these parties has as its own or is billed for. None sees all."""
    return lambda participant, billed_to: all(
        party in (None, participant, billed_to) for party in parties
    )


def select_trading_lines(statement: Statement, includes: ParticipantFilter) -> list[Line]:
    """Return some participants' trading lines for the statement's own period."""
    return [
        line
        for line in statement.lines
        if line.kind in TRADING_KINDS
        and line.for_period == statement.period
        and includes(line.participant, line.billed_to)
    ]


@contextmanager
def open_detail(
    log: Log,
    issued: RecordedRun,
    includes: ParticipantFilter,
    *,
    meters: bool = False,
    progress: Progress | None = None,
) -> Iterator[DetailTable]:
    """Yield the terms of some participants' trading lines or, with `meters`, their meter rows.

    The rows come from the data that the run had. Raises LedgerError if they do not give the issued
    lines. A period with an upstream surplus has no rows.
    """
    run = issued.run
    market = Market(Facts.of_run(log, run), progress)
    labels = MarketLabels(market, run.period, includes)
    with TemporaryDirectory(prefix="wesm-detail-") as folder:
        if meters:
            table = DetailTable(issued.statement, METER_SCHEMA, Path(folder))
            market.observers.append(partial(table.add_day, partial(tabulate_meter_rows, labels)))
            surplus = surplus_of(market, run.period, run.allow_gaps)
        else:
            table = DetailTable(issued.statement, TERM_SCHEMA, Path(folder))
            terms = TermTabulator(labels)
            market.observers.append(partial(table.add_day, terms.tabulate_day))
            surplus = surplus_of(market, run.period, run.allow_gaps, watcher=terms.record_term)
        _require_issued_lines(market, surplus, issued.statement, includes)
        yield table


def _require_issued_lines(
    market: Market, surplus: Surplus, statement: Statement, includes: ParticipantFilter
) -> None:
    """Raise LedgerError if the calculation gave the wanted participants other lines than issued."""
    period = statement.period
    calculated = Amounts()
    for key, amount in surplus.lines.items():
        if includes(key.participant, market.members.billed_to(key.participant, period)):
            calculated.add(key, amount)
    differences = calculated.minus(Amounts.from_lines(select_trading_lines(statement, includes)))
    if differences:
        first = min(differences)
        raise LedgerError(
            Diagnostic(
                "replay_differs",
                f"the interval data of {period} does not give the lines that were issued",
                detail=f"By the current rules, {first.participant}'s {first.kind} line differs"
                f" by {differences[first]}.",
                hint="run `wesm-ledger verify` to see whether a restatement has recorded the error",
                values={"period": period, "participant": first.participant, "kind": first.kind},
            )
        )
