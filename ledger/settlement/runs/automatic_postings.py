"""Postings that need no request: collecting payments, and splitting lump sums among end-users."""

from collections.abc import Iterator
from contextlib import suppress

from msgspec.structs import replace

from ledger.domain.billing_period import Cutoff
from ledger.domain.installment_plan import InstallmentPlan
from ledger.domain.receivables import Receivables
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
from ledger.settlement.facts.facts import Facts, fact_stream
from ledger.settlement.passing_on.redistribution import (
    has_new_inputs,
    post_redistribution,
    redistribute,
)
from ledger.settlement.runs.outdated_claims import save_claims_checkpoint
from ledger.store.log import LATEST, Log

# The meta key that remembers how far the log had come when payments were last collected.
_COLLECTED_UP_TO = "memo/collected"


def post_automatic_events(log: Log) -> None:
    """Collect new payments, update changed lump sums, and check claims' prices after a run."""
    if _has_payments_to_collect(log):
        with log.transaction():
            _collect_payments(Facts(log), Books(log))
            log.set_meta(_COLLECTED_UP_TO, _collection_marker(log))
    if log.version(fact_stream(LumpSumReceived)):
        with log.transaction():
            _update_redistributions(Facts(log), Books(log))
    save_claims_checkpoint(log)


def _has_payments_to_collect(log: Log) -> bool:
    """Return whether the ledger has claims or payments, and an input of collection has changed.

    The service asks after every batch, so this takes no lock and decodes no event.
    """
    streams = [fact_stream(kind) for kind in (PaymentReceived, CompensationApproved, ClaimDecided)]
    if not log.last_positions(streams, LATEST):
        return False
    return log.meta(_COLLECTED_UP_TO) != _collection_marker(log)


def _collection_marker(log: Log) -> str:
    """Return a text that changes whenever a payment, a retraction or a statement is recorded."""
    streams = [fact_stream(PaymentReceived), fact_stream(MessageRetracted), RetentionPool.stream()]
    last_position = max(log.last_positions(streams, LATEST).values(), default=0)
    return f"up to {last_position}"


def _collect_payments(facts: Facts, books: Books) -> None:
    """Apply customers' payments to their installments, and post what claimants are to be paid."""
    accounts = ClaimAccounts(facts, books)
    applied, collections = collect(accounts)
    has_new_statement = applied.period != accounts.before.period
    if not applied.customers and not has_new_statement:
        return
    books.get(Receivables).update_accounts(applied)
    for collection in collections:
        books.get(InstallmentPlan, collection.claim).collect(collection)
    books.save()


def _update_redistributions(facts: Facts, books: Books) -> None:
    """Split each lump sum whose inputs have changed, and cancel the splits of retracted ones."""
    for recorded in facts.current(LumpSumReceived).values():
        if recorded.fact.consumption_rows and has_new_inputs(facts, recorded):
            # A lump sum that lacks data waits, and `status` shows why.
            with suppress(Held):
                post_redistribution(facts, books, recorded)
    for cancellation in list(_list_cancelled_splits(facts, books)):
        participant = cancellation.participant
        current = facts.one(LumpSumReceived, participant, cancellation.received)
        # Conflicting data never undoes what was published.
        if not (current and current.conflicting):
            key = Redistribution.key_of(participant, cancellation.received)
            books.get(Redistribution, key).redistribute(cancellation)
    books.save()


def _list_cancelled_splits(facts: Facts, books: Books) -> Iterator[LumpSumRedistributed]:
    """Yield a split of zero for each lump sum that was split, but no longer goes to end-users."""
    for recorded in facts.withdrawn(LumpSumReceived):
        lump_sum = recorded.fact
        current = facts.one(LumpSumReceived, *lump_sum.key)
        if current and current.fact.consumption_rows:
            continue
        key = Redistribution.key_of(lump_sum.participant, lump_sum.received)
        latest = books.get(Redistribution, key).state.latest
        if latest and latest.rows:
            number = latest.redistribution + 1
            yield replace(latest, redistribution=number, amount=ZERO, credits={}, rows=0, digest="")


def redistribution_replays(log: Log, position: int, event: LumpSumRedistributed) -> bool:
    """Return whether replaying the log up to a position gives this split of a lump sum.

    If the lump sum was retracted or has no consumption rows, the event must be the one that cancels
    its earlier split.
    """
    facts = Facts(log, Cutoff(position))
    books = Books(log, position)
    recorded = facts.one(LumpSumReceived, event.participant, event.received)
    if recorded and recorded.fact.consumption_rows:
        return redistribute(facts, books, recorded) == event
    return event in _list_cancelled_splits(facts, books)
