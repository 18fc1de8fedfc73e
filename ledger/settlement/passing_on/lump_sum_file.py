"""Store a utility's file of consumption in the log, and split its lump sum in one transaction."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date
from hashlib import sha256

import polars as pl

from ledger.diagnostics import Diagnostic
from ledger.errors import Held, LedgerError
from ledger.messages.facts import ConsumptionRecorded, LumpSumReceived
from ledger.messages.outbound import LumpSumRedistributed
from ledger.rules.money import Money
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.intake import ingest_fact
from ledger.settlement.passing_on.consumption import store_rows
from ledger.settlement.passing_on.redistribution import (
    CreditWriter,
    find_posted_redistribution,
    post_redistribution,
    redistribute,
)
from ledger.store import receipts
from ledger.store.log import Log

_ID_DIGITS = 16


class _RollBackTrial(Exception):
    """Rolls back the transaction when the same lump sum and credits are already in the log."""


@dataclass(frozen=True)
class LumpSumWithRows:
    """A utility's lump sum, and its consumption as read from the file named by `place`.

    `rows` yields chunks with `customer`, `period`, `kwh` in millionths, and `line`.
    """

    participant: str
    amount: Money
    received: date
    revision: int
    rows: Iterable[pl.DataFrame]
    place: str


def store_and_redistribute(
    log: Log, lump_sum: LumpSumWithRows, write: CreditWriter
) -> tuple[LumpSumRedistributed, bool]:
    """Store a lump sum with its consumption, split it, and pass the credits to `write`.

    Return the split, and whether it is new. Without a higher revision, a lump sum that is already
    stored must give the same credits, and is not stored again. On any error nothing is stored.
    """
    try:
        with log.transaction():
            earlier = Facts(log).one(LumpSumReceived, lump_sum.participant, lump_sum.received)
            posted = find_posted_redistribution(Books(log), earlier.fact) if earlier else None
            if not earlier or lump_sum.revision > earlier.fact.revision:
                event = _store_and_post(log, lump_sum, write)
                return event, event != posted
            # Credits are calculated from stored data. So to compare them, store the file as the
            # next revision, and then roll the transaction back whether or not they are the same.
            trial = replace(lump_sum, revision=earlier.fact.revision + 1)
            event = _store_and_post(log, trial, write)
            if event != posted:
                raise LedgerError(_describe_other_figures(trial))
            raise _RollBackTrial
    except Held as held:
        raise LedgerError(held.diagnostics[0].located("nothing was credited")) from None
    except _RollBackTrial:
        # The trial gave the split that is already posted.
        return event, False


def _store_and_post(
    log: Log, lump_sum: LumpSumWithRows, write: CreditWriter
) -> LumpSumRedistributed:
    """Add the rows, a consumption message and a lump sum message to the log, and post the split.

    `write` is called with each month's credits to end-users.
    """
    participant = lump_sum.participant
    received = lump_sum.received
    # The rows belong to the consumption message, which is the next message to be ingested.
    receipt = receipts.next_number(log)
    row_count = 0
    for chunk in lump_sum.rows:
        store_rows(log, participant, received, receipt, chunk)
        row_count += len(chunk)
    if not row_count:
        hint = "give each customer's kWh for each month"
        raise LedgerError(Diagnostic("no_consumption", f"{lump_sum.place} has no rows", hint=hint))

    consumption_fact = ConsumptionRecorded(
        participant=participant, received=received, revision=lump_sum.revision, filed_rows=row_count
    )
    lump_sum_fact = LumpSumReceived(
        participant=participant,
        received=received,
        revision=lump_sum.revision,
        amount=lump_sum.amount,
        consumption_rows=row_count,
    )
    digest = sha256(f"{participant} {received}".encode()).hexdigest()[:_ID_DIGITS]
    for name, fact in (("consumption", consumption_fact), ("lump_sum", lump_sum_fact)):
        ingest_fact(log, fact, "redistribute", f"{name}-{digest}-{receipt}", lump_sum.place)

    facts = Facts(log)
    recorded = facts.one(LumpSumReceived, participant, received)
    assert recorded
    return post_redistribution(facts, Books(log), recorded, write)


def _describe_other_figures(lump_sum: LumpSumWithRows) -> Diagnostic:
    return Diagnostic(
        "lump_sum_already_recorded",
        f"the ledger has other figures for the lump sum that {lump_sum.participant} received on"
        f" {lump_sum.received}",
        "Nothing was credited.",
        f"to replace them, add --revision {lump_sum.revision}",
        {"participant": lump_sum.participant, "revision": lump_sum.revision},
    )


def recalculate_credits(
    log: Log, participant: str, received: date, write: CreditWriter
) -> LumpSumRedistributed:
    """Calculate a stored lump sum's credits again, and pass them to `write`. Nothing is posted."""
    facts = Facts(log)
    recorded = facts.one(LumpSumReceived, participant, received)
    if not recorded or not recorded.fact.consumption_rows:
        problem = Diagnostic(
            "unknown_lump_sum",
            f"{participant} has no lump sum for end-users that was received on {received}",
            hint="check the id and the date, or give FILE and --amount to record the lump sum",
            values={"participant": participant, "received": str(received)},
        )
        raise LedgerError(problem)
    try:
        return redistribute(facts, Books(log, facts.known.position), recorded, write)
    except Held as held:
        raise LedgerError(held.diagnostics[0].located("nothing was credited")) from None
