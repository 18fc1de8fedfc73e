"""Puts the synthetic market into a store, through the same intake as any other messages."""

from collections.abc import Iterable, Iterator
from datetime import date, timedelta

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.messages.facts import PoolOpened, TbillPublished
from ledger.messages.inbound import Message
from ledger.rules.calendar import SLOTS
from ledger.rules.money import Money, Quantity
from ledger.runner import process_requests
from ledger.sample.market import SyntheticMarket, simulate_corrections
from ledger.sample.messages import SOURCE, Publisher
from ledger.sample.story import LAST_DATE, PERIODS, story
from ledger.settlement.books.books import Books
from ledger.settlement.facts.intake import ingest
from ledger.store import receipts
from ledger.store.log import Log

PERIOD = "2026-06"  # it has 31 days
_REVISED_ONE_IN = 101  # readings


def load(log: Log, batches: Iterable[list[Message]]) -> None:
    """Ingest batches and perform their runs. Raise LedgerError at a refusal or a held run."""
    for batch in batches:
        problems = [refusal.reason for refusal in ingest(log, batch).refusals]
        if any(message.topic == "runs" for message in batch):
            problems += [
                str(outcome) for outcome in process_requests(log) if outcome.state != "done"
            ]
        _raise_first_problem(log, problems)


def load_demo(log: Log) -> None:
    """Load the demo into an empty store. Loading it again changes nothing."""
    first = next(story())[0]
    if log.head().position and not receipts.find(log, SOURCE, [first.id]):
        raise LedgerError(
            Diagnostic(
                "store_not_empty",
                f"{log.db.name} holds a ledger that is not the demo",
                hint="name a new file with --db",
            )
        )
    if PERIODS[-1] in Books(log).periods:  # perhaps by an earlier release, whose story differs
        return
    for batch in story():
        _raise_first_problem(log, [refusal.reason for refusal in ingest(log, batch).refusals])
        if any(message.topic == "runs" for message in batch):
            process_requests(log, today=LAST_DATE)
    process_requests(log, today=LAST_DATE)
    _raise_first_problem(
        log, [f"{period} is not final" for period in PERIODS if period not in Books(log).periods]
    )


def _raise_first_problem(log: Log, problems: list[str]) -> None:
    """Raise LedgerError with the first problem that loading the sample met, if there is one."""
    if problems:
        raise LedgerError(
            Diagnostic(
                "sample_does_not_fit",
                f"the sample market cannot be loaded into {log.db.name}",
                detail=problems[0],
                hint="name a new store",
            )
        )


def opening_messages(
    market: SyntheticMarket, publisher: Publisher, period: str = PERIOD
) -> list[Message]:
    """Return the messages that open a market: its registrations, the pool and a T-bill rate."""
    return publisher.facts([
        *market.registrations(),
        PoolOpened(period=period, balance=Money.parse("50000000")),
        TbillPublished(effective=date(2000, 1, 3), percent=Quantity.parse("4.75")),
    ])  # fmt: skip


def metering_batches(
    market: SyntheticMarket,
    publisher: Publisher,
    days: Iterable[date],
    rows_each: int | None = None,
) -> Iterator[list[Message]]:
    """Yield each day's interval data as a batch, and then a batch that revises 1 % of its readings.

    There is a message for each kind of row and interval, unless `rows_each` gives another size.
    """
    for day in days:
        tables = market.day(day)
        batch = []
        for rows in tables:
            batch += publisher.rows(rows, rows_each or len(rows) // SLOTS)
        yield batch
        revised = simulate_corrections(tables[0], _REVISED_ONE_IN)
        yield publisher.rows(revised, rows_each or len(market.resources), revision=1)


def days_before(first: date, count: int) -> list[date]:
    """Return the `count` days before a date, the earliest first."""
    return [first - timedelta(back) for back in range(count, 0, -1)]
