"""`redistribute`: keeps a utility's own file of consumption in the log, and gives back the credits."""

from collections.abc import Iterable
from datetime import date
from hashlib import sha256

import polars as pl

from ledger.errors import Held, LedgerError
from ledger.messages.facts import ConsumptionRecorded, Fact, LumpSumReceived
from ledger.messages.outbound import LumpSumRedistributed
from ledger.rules.money import Money
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.intake import ingest_fact
from ledger.settlement.passing_on.consumption import store_rows
from ledger.settlement.passing_on.redistribution import (
    Credits,
    latest,
    post_redistribution,
    redistribute,
)
from ledger.store import receipts
from ledger.store.log import Log


class _AlreadyKept(Exception):
    """Rolls back rows that turned out to be in the log already."""


def redistribute_rows(
    log: Log,
    participant: str,
    amount: Money,
    received: date,
    rows: Iterable[pl.DataFrame],
    place: str,
    revision: int,
    write: Credits,
) -> tuple[LumpSumRedistributed, bool]:
    """Gives the event, and whether it is new. On any error nothing is stored."""
    try:
        with log.transaction():
            before = Facts(log).one(LumpSumReceived, participant, received)
            issued = latest(Books(log), before.fact) if before else None
            receipt, count = (
                log.version(receipts.STREAM) + 1,
                0,
            )  # the receipt of the message that follows
            for chunk in rows:
                store_rows(log, participant, received, receipt, chunk)
                count += len(chunk)
            if not count:
                raise LedgerError(f"{place} has no rows; give each customer's kWh for each month")
            if before and revision <= before.fact.revision:
                revision, repeat = before.fact.revision + 1, True
            else:
                repeat = False
            about = {"participant": participant, "received": received, "revision": revision}
            name = sha256(f"{participant} {received}".encode()).hexdigest()[:16]
            facts: list[Fact] = [
                ConsumptionRecorded(filed_rows=count, **about),  # type: ignore[arg-type]
                LumpSumReceived(amount=amount, consumption_rows=count, **about),  # type: ignore[arg-type]
            ]
            for fact in facts:
                ingest_fact(
                    log, fact, "redistribute", f"{fact.TYPE.split('.')[1]}-{name}-{receipt}", place
                )
            now, books = Facts(log), Books(log)
            recorded = now.one(LumpSumReceived, participant, received)
            assert recorded and before is not recorded
            event = post_redistribution(now, books, recorded, write)
            if repeat and before:
                raise _AlreadyKept
            return event, event != issued
    except Held as held:
        raise LedgerError(f"nothing was credited: {held.reasons[0]}") from None
    except _AlreadyKept:
        if event == issued:
            return event, False
        raise LedgerError(
            f"the lump sum that {participant} received on {received} is in the ledger with other figures;"
            f" to replace it, add --revision {revision}"
        ) from None


def credits_again(
    log: Log, participant: str, received: date, write: Credits
) -> LumpSumRedistributed:
    """Replay the credits from the inputs in the log."""
    facts = Facts(log)
    recorded = facts.one(LumpSumReceived, participant, received)
    if not recorded or not recorded.fact.consumption_rows:
        raise LedgerError(
            f"{participant} has no lump sum for end-users received on {received}; give FILE and --amount"
        )
    try:
        return redistribute(facts, Books(log, facts.known.position), recorded, write)
    except Held as held:
        raise LedgerError(f"nothing was credited: {held.reasons[0]}") from None
