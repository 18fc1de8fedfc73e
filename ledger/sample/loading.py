"""Puts the synthetic market into a store, through the same intake as any other messages."""

from collections.abc import Iterable, Iterator
from datetime import date, timedelta

from ledger.errors import LedgerError
from ledger.messages.facts import PoolOpened, TbillPublished
from ledger.messages.inbound import Message
from ledger.rules.calendar import SLOTS
from ledger.rules.money import Money, Quantity
from ledger.runner import process_requests
from ledger.sample.market import SyntheticMarket, reread
from ledger.sample.messages import SOURCE, Publisher
from ledger.sample.story import LAST_DATE, PERIODS, story
from ledger.settlement.books.books import Books
from ledger.settlement.facts.intake import ingest
from ledger.store import receipts
from ledger.store.log import Log

PERIOD = "2026-06"  # it has 31 days


def load(log: Log, batches: Iterable[list[Message]]) -> None:
    for batch in batches:
        problems = [refusal.reason for refusal in ingest(log, batch).refusals]
        if any(message.topic == "runs" for message in batch):
            problems += [
                str(outcome) for outcome in process_requests(log) if outcome.state != "done"
            ]
        _require(log, problems)


def load_demo(log: Log) -> None:
    """Loading it again changes nothing. A ledger of anything else is left alone."""
    first = next(story())[0]
    if log.head().position and not receipts.find(log, SOURCE, [first.id]):
        raise LedgerError(
            f"{log.db.name} holds a ledger that is not the demo; name a new file with --db"
        )
    if PERIODS[-1] in Books(log).periods:  # perhaps by an earlier release, whose story differs
        return
    for batch in story():
        _require(log, [refusal.reason for refusal in ingest(log, batch).refusals])
        if any(message.topic == "runs" for message in batch):
            process_requests(log, today=LAST_DATE)
    process_requests(log, today=LAST_DATE)
    _require(
        log, [f"{period} is not final" for period in PERIODS if period not in Books(log).periods]
    )


def _require(log: Log, problems: list[str]) -> None:
    if problems:
        raise LedgerError(
            f"the sample does not fit {log.db.name} ({problems[0]}); name a new store"
        )


def opening(market: SyntheticMarket, publisher: Publisher, period: str = PERIOD) -> list[Message]:
    return publisher.facts([
        *market.registrations(),
        PoolOpened(period=period, balance=Money.parse("50000000")),
        TbillPublished(effective=date(2000, 1, 3), percent=Quantity.parse("4.75")),
    ])  # fmt: skip


def metering(
    market: SyntheticMarket,
    publisher: Publisher,
    days: Iterable[date],
    rows_each: int | None = None,
) -> Iterator[list[Message]]:
    """A batch a day, with a message for each kind and interval unless told otherwise. 1 % of readings are revised."""
    for day in days:
        kinds = market.day(day)
        batch = [
            message
            for rows in kinds
            for message in publisher.rows(rows, rows_each or len(rows) // SLOTS)
        ]
        yield batch
        yield publisher.rows(reread(kinds[0], 101), rows_each or len(market.resources), revision=1)


def days_before(first: date, count: int) -> list[date]:
    return [first - timedelta(n) for n in range(count, 0, -1)]
