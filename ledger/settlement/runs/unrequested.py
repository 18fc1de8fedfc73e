"""Decisions that need no request: passing on payments, and splitting a lump sum whose rows have all come."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from msgspec.structs import replace

from ledger.domain.billing_period import Cutoff
from ledger.domain.redistribution import Redistribution
from ledger.errors import Held
from ledger.messages.facts import LumpSumReceived, MessageRetracted, PaymentReceived
from ledger.messages.outbound import InstallmentCollected, LumpSumRedistributed, Published
from ledger.rules.money import ZERO
from ledger.settlement.books.books import Books
from ledger.settlement.claims.collections import collections_due, excess
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.streams import fact_stream
from ledger.settlement.passing_on.redistribution import is_untried, post_redistribution, redistribute
from ledger.store.log import Log


def act_on_facts(log: Log) -> None:
    payments, lump_sums = (log.version(fact_stream(kind)) for kind in (PaymentReceived, LumpSumReceived))
    if not payments and not lump_sums:
        return
    with log.transaction():
        facts, books = Facts(log), Books(log)
        if payments:
            _collect(facts, books, payments)
        for recorded in facts.best(LumpSumReceived).values():
            if recorded.fact.consumption_rows and is_untried(facts, recorded):
                with suppress(Held):  # `status` shows why
                    post_redistribution(facts, books, recorded)
        for cancellation in list(_cancellations(facts, books)):
            books.post(cancellation)
        books.save()


def _collect(facts: Facts, books: Books, payments: int) -> None:
    """Collecting reads every plan. A new statement calls for it only if it revises a claim or an excess waits."""
    log, memo = facts.log, "memo/collected"
    inputs = f"{payments} {log.version(fact_stream(MessageRetracted))} {books.obligations.revisions}"
    with_excess = f"{inputs} {books.pool.closed}"
    if log.meta(memo) not in (inputs, with_excess):
        for collection in list(collections_due(facts, books)):
            books.post(collection)
        log.set_meta(memo, with_excess if excess(facts, books) else inputs)


def _cancellations(facts: Facts, books: Books) -> Iterator[LumpSumRedistributed]:
    """A redistribution whose lump sum was retracted is replaced by one of nothing."""
    for recorded in facts.withdrawn(LumpSumReceived):
        lump, now = recorded.fact, facts.one(LumpSumReceived, *recorded.fact.key)
        last = books.get(Redistribution, Redistribution.key_of(lump.participant, lump.received)).state.latest
        if last and last.rows and not (now and now.fact.consumption_rows):
            yield replace(
                last, redistribution=last.redistribution + 1, amount=ZERO, credits={}, rows=0, digest=""
            )


def repeated(
    log: Log, position: int, first: InstallmentCollected | LumpSumRedistributed
) -> Sequence[Published]:
    """What the log up to a position gives, for the kind of decision that followed it."""
    facts, books = Facts(log, Cutoff(position)), Books(log, position)
    if isinstance(first, InstallmentCollected):
        return list(collections_due(facts, books))
    if (
        recorded := facts.one(LumpSumReceived, first.participant, first.received)
    ) and recorded.fact.consumption_rows:
        return [redistribute(facts, books, recorded)]
    return [event for event in _cancellations(facts, books) if event == first]
