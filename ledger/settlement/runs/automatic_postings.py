"""Decisions that need no request: passing on payments, and splitting a lump sum whose rows have all come."""

from collections.abc import Iterator
from contextlib import suppress

from msgspec.structs import replace

from ledger.domain.billing_period import Cutoff
from ledger.domain.redistribution import Redistribution
from ledger.domain.retention_pool import RetentionPool
from ledger.errors import Held
from ledger.messages.facts import (
    ClaimDecided,
    CompensationApproved,
    LumpSumReceived,
    MessageRetracted,
    PaymentReceived,
)
from ledger.messages.outbound import LumpSumRedistributed
from ledger.rules.money import ZERO
from ledger.settlement.books.books import Books
from ledger.settlement.claims.accounts import ClaimAccounts
from ledger.settlement.claims.collections import collect
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.streams import fact_stream
from ledger.settlement.passing_on.redistribution import (
    is_untried,
    post_redistribution,
    redistribute,
)
from ledger.store.log import LATEST, Log

_MEMO = "memo/collected"


def post_automatic_events(log: Log) -> None:
    if _payments_may_be_due(log):
        with log.transaction():
            _collect(Facts(log), Books(log))
            log.set_meta(_MEMO, _collection_inputs(log))
    if log.version(fact_stream(LumpSumReceived)):
        with log.transaction():
            _act_on_lump_sums(Facts(log), Books(log))


def _payments_may_be_due(log: Log) -> bool:
    """The service asks after every batch, so this takes no lock and reads no event."""
    kinds = (PaymentReceived, CompensationApproved, ClaimDecided)
    return bool(log.ends([fact_stream(kind) for kind in kinds], LATEST)) and log.meta(
        _MEMO
    ) != _collection_inputs(log)


def _collection_inputs(log: Log) -> str:
    streams = [fact_stream(PaymentReceived), fact_stream(MessageRetracted), RetentionPool.stream()]
    return f"up to {max(log.ends(streams, LATEST).values(), default=0)}"


def _collect(facts: Facts, books: Books) -> None:
    applied, collections = collect(accounts := ClaimAccounts(facts, books))
    if applied.customers or applied.period != accounts.before.period:
        for event in (applied, *collections):
            books.post(event)
        books.save()


def _act_on_lump_sums(facts: Facts, books: Books) -> None:
    for recorded in facts.current(LumpSumReceived).values():
        if recorded.fact.consumption_rows and is_untried(facts, recorded):
            with suppress(Held):  # `status` shows why
                post_redistribution(facts, books, recorded)
    for cancellation in list(_cancellations(facts, books)):
        now = facts.one(LumpSumReceived, cancellation.participant, cancellation.received)
        if not (now and now.conflicting):  # what was published stands until a tie is broken
            books.post(cancellation)
    books.save()


def _cancellations(facts: Facts, books: Books) -> Iterator[LumpSumRedistributed]:
    """A redistribution whose lump sum was retracted is replaced by one of nothing."""
    for recorded in facts.withdrawn(LumpSumReceived):
        lump, now = recorded.fact, facts.one(LumpSumReceived, *recorded.fact.key)
        last = books.get(
            Redistribution, Redistribution.key_of(lump.participant, lump.received)
        ).state.latest
        if last and last.rows and not (now and now.fact.consumption_rows):
            yield replace(
                last,
                redistribution=last.redistribution + 1,
                amount=ZERO,
                credits={},
                rows=0,
                digest="",
            )


def is_repeated(log: Log, position: int, event: LumpSumRedistributed) -> bool:
    """Whether the log up to a position gives this redistribution."""
    facts, books = Facts(log, Cutoff(position)), Books(log, position)
    recorded = facts.one(LumpSumReceived, event.participant, event.received)
    if recorded and recorded.fact.consumption_rows:
        return redistribute(facts, books, recorded) == event
    return event in _cancellations(facts, books)
