"""Which statement billed or released what, and what has been corrected since. It is read only if asked for."""

from bisect import bisect_left
from functools import cached_property

from msgspec import Struct

from ledger.domain.billing_period import Run
from ledger.domain.obligations import ChargeBilled, Deferral, Obligations
from ledger.domain.retention_pool import RetentionPool, StatementRedated
from ledger.messages.outbound import StatementIssued, SurplusCorrected
from ledger.settlement.books.books import Books
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST, LogEntry


class _About(Struct):
    period: str = ""
    matter: str = ""


class Timeline:
    def __init__(self, books: Books) -> None:
        self._books = books

    def _events(self, stream: str, kind: type[Struct]) -> list[LogEntry]:
        return self._books.log.latest(stream, [TOPICS[kind]], LATEST, self._books.position)[::-1]

    @cached_property
    def _statements(self) -> list[int]:
        return [row.position for row in self._events(RetentionPool.stream(), StatementIssued)]

    def _period_at(self, position: int) -> str:
        return self._books.periods[bisect_left(self._statements, position)]

    def _run_at(self, position: int) -> Run:
        return self._books.final_run(self._period_at(position))

    @cached_property
    def _dues(self) -> dict[str, list[LogEntry]]:
        dues: dict[str, list[LogEntry]] = {}
        for row in self._events(Obligations.stream(), ChargeBilled):
            dues.setdefault(row.part(_About).matter, []).append(row)
        return dues

    def _latest_by_period(self, stream: str, kind: type[Struct]) -> dict[str, int]:
        return {row.part(_About).period: row.position for row in self._events(stream, kind)}

    @cached_property
    def _deferrals(self) -> dict[str, int]:
        return self._latest_by_period(Obligations.stream(), Deferral)

    @cached_property
    def _adjusted(self) -> dict[str, int]:
        return self._latest_by_period(RetentionPool.stream(), SurplusCorrected)

    @cached_property
    def _redated(self) -> dict[str, int]:
        return self._latest_by_period(RetentionPool.stream(), StatementRedated)

    def billings(self, matter: str) -> list[tuple[Run, ChargeBilled]]:
        return [(self._run_at(row.position), row.body) for row in self._dues.get(matter, ())]

    def last_billed_in(self, matter: str) -> str:
        """The period of the statement that last worked the matter out."""
        return self._period_at(self._dues[matter][-1].position)

    def release_of(self, period: str) -> Run | None:
        """The final run that deducted a period's deferred rebates."""
        return (
            self._run_at(self._deferrals[period])
            if period in self._books.obligations.released
            else None
        )

    def corrected_since(self, matter: str, period: str) -> bool:
        """Whether the period, its date or that of its release was corrected after the matter was last billed."""
        corrections = [self._adjusted.get(period, 0), self._redated.get(period, 0)]
        if self._redated and (release := self.release_of(period)):
            corrections.append(self._redated.get(release.period, 0))
        return any(corrections) and max(corrections) > self._dues[matter][-1].position
