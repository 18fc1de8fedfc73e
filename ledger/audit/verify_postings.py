"""Repeats the decisions that needed no request: collections and redistributions."""

from collections.abc import Iterator, Sequence
from functools import partial

from msgspec import Struct

from ledger.audit.verify_runs import Repeat
from ledger.domain.billing_period import Cutoff
from ledger.domain.receivables import PaymentsApplied, Receivables
from ledger.messages.outbound import InstallmentCollected, LumpSumRedistributed
from ledger.settlement.books.books import Books
from ledger.settlement.claims.accounts import ClaimAccounts
from ledger.settlement.claims.collections import collect
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs import automatic_postings
from ledger.store.log import Log, LogEntry, events_match

_DIFFERENT = "the facts known then give other amounts"


class UnrequestedRepeats:
    """Is shown the log's events in order, from any position on."""

    def __init__(self, log: Log) -> None:
        self.log = log
        self._collected = (
            0  # the position of the latest collection, or of the totals that come before them
        )
        self._unrecorded = Receivables.restore(
            ""
        )  # release 0.1.0 kept no totals, so they are kept here

    def note(self, row: LogEntry, body: Struct) -> Iterator[Repeat]:
        if isinstance(body, InstallmentCollected):
            if row.position != self._collected + 1:
                yield _name(row), partial(self._early_collections, row.position)
            self._collected = row.position
        elif isinstance(body, PaymentsApplied):
            self._collected = row.position
            yield _name(row), partial(self._collections, row.position)
        elif isinstance(body, LumpSumRedistributed):
            yield _name(row), partial(self._redistribution, row.position, body)

    def _before(self, position: int) -> tuple[Facts, Books]:
        return Facts(self.log, Cutoff(position - 1)), Books(self.log, position - 1)

    def _collections(self, position: int) -> Iterator[str]:
        applied, collections = collect(ClaimAccounts(*self._before(position)))
        yield from self._differences(position, [applied, *collections])

    def _early_collections(self, position: int) -> Iterator[str]:
        """Those that release 0.1.0 made."""
        applied, collections = collect(
            ClaimAccounts(*self._before(position), self._unrecorded.state, ties_count=False)
        )
        self._unrecorded.apply(applied)
        yield from self._differences(position, collections)

    def _differences(self, position: int, expected: Sequence[Struct]) -> Iterator[str]:
        rows = self.log.starting_at(position, len(expected) + 1)
        if rows[-1].topic != InstallmentCollected.TYPE and len(rows) > len(expected):
            rows.pop()
        if not events_match(rows, expected):
            yield _DIFFERENT

    def _redistribution(self, position: int, event: LumpSumRedistributed) -> Iterator[str]:
        if not automatic_postings.is_repeated(self.log, position - 1, event):
            yield _DIFFERENT


def _name(row: LogEntry) -> str:
    return f"event {row.position} ({row.topic})"
