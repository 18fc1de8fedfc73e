"""Replays the automatic postings: collections of payments, and redistributions of lump sums."""

from collections.abc import Iterator, Sequence
from functools import partial

from msgspec import Struct

from ledger.audit.verify_runs import PendingReplay
from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Cutoff
from ledger.domain.receivables import PaymentsApplied, Receivables
from ledger.messages.outbound import InstallmentCollected, LumpSumRedistributed
from ledger.settlement.books.books import Books
from ledger.settlement.claims.accounts import ClaimAccounts
from ledger.settlement.claims.collections import collect
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs import automatic_postings
from ledger.store.log import Log, LogEntry, events_match

_DIFFERENT = Diagnostic(
    "posting_differs",
    "the facts that were known then give other amounts",
    hint="keep the store unchanged, and report this with the event's number as a fault",
)


class PostingReplayer:
    """Finds each automatic posting among the log's events, which it must be shown in order."""

    def __init__(self, log: Log) -> None:
        self.log = log
        self._last_collection_position = 0  # of a collection, or of the totals that precede them
        # Release 0.1.0 stored no running totals, so those for its collections are kept here.
        self._unstored_totals = Receivables.restore("")

    def find_replays(self, row: LogEntry, body: Struct) -> Iterator[PendingReplay]:
        """If an event begins a posting, yield its name and a function that replays it."""
        name = f"event {row.position} ({row.topic})"
        if isinstance(body, InstallmentCollected):
            if row.position != self._last_collection_position + 1:
                yield name, partial(self._replay_collections_without_totals, row.position)
            self._last_collection_position = row.position
        elif isinstance(body, PaymentsApplied):
            self._last_collection_position = row.position
            yield name, partial(self._replay_collections, row.position)
        elif isinstance(body, LumpSumRedistributed):
            yield name, partial(self._replay_redistribution, row.position, body)

    def _state_before(self, position: int) -> tuple[Facts, Books]:
        """Return the facts and the books as they were just before the event at a position."""
        return Facts(self.log, Cutoff(position - 1)), Books(self.log, position - 1)

    def _replay_collections(self, position: int) -> Iterator[Diagnostic]:
        """Calculate again the collections posted at a position. Yield a problem if they differ."""
        facts, books = self._state_before(position)
        payments_applied, collections = collect(ClaimAccounts(facts, books))
        yield from self._compare(position, expected=[payments_applied, *collections])

    def _replay_collections_without_totals(self, position: int) -> Iterator[Diagnostic]:
        """Replay collections of release 0.1.0, which stored no `PaymentsApplied` before them."""
        facts, books = self._state_before(position)
        accounts = ClaimAccounts(facts, books, self._unstored_totals.state, count_conflicts=False)
        applied, collections = collect(accounts)
        self._unstored_totals.apply(applied)
        yield from self._compare(position, collections)

    def _compare(self, position: int, expected: Sequence[Struct]) -> Iterator[Diagnostic]:
        """Yield a problem unless the log has exactly the expected events from a position on.

        It is also a problem if one more `InstallmentCollected` event follows them, because the
        stored posting then collected more than its replay.
        """
        entries = self.log.starting_at(position, len(expected) + 1)
        stored = entries[: len(expected)]
        following = entries[len(expected) :]
        has_extra = any(entry.topic == InstallmentCollected.TYPE for entry in following)
        if has_extra or not events_match(stored, expected):
            yield _DIFFERENT

    def _replay_redistribution(
        self, position: int, event: LumpSumRedistributed
    ) -> Iterator[Diagnostic]:
        """Yield a problem unless the log before a position gives this redistribution."""
        if not automatic_postings.redistribution_replays(self.log, position - 1, event):
            yield _DIFFERENT
