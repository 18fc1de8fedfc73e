"""Find which final run billed a charge or released a deferral, and what was corrected since."""

from bisect import bisect_left
from collections import defaultdict
from functools import cached_property

from msgspec import Struct, field

from ledger.domain.billing_period import Run
from ledger.domain.obligations import ChargeBilled, Deferral, Obligations
from ledger.domain.retention_pool import RetentionPool, StatementRedated
from ledger.messages.outbound import StatementIssued, SurplusCorrected
from ledger.settlement.books.books import Books
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST, LogEntry


class _EventSubject(Struct):
    """The period or the charge that an event is about. Decoding only this much is quick."""

    period: str = ""
    charge: str = field(default="", name="matter")


class Timeline:
    """The order of statements, charges, deferrals and corrections in the log, read on demand."""

    def __init__(self, books: Books) -> None:
        self._books = books

    def list_billings(self, charge: str) -> list[tuple[Run, ChargeBilled]]:
        """Return each final run that billed a charge, with the total that was then billed."""
        entries = self._billings_by_charge.get(charge, [])
        return [(self._find_run_at(entry.position), entry.body) for entry in entries]

    def last_billed_in(self, charge: str) -> str:
        """Return the period of the statement that last calculated a charge."""
        return self._find_period_at(self._billings_by_charge[charge][-1].position)

    def release_of(self, period: str) -> Run | None:
        """Return the final run that deducted a period's deferred rebates, if one has."""
        if period not in self._books.obligations.released:
            return None
        return self._find_run_at(self._last_deferral_positions[period])

    def corrected_since(self, charge: str, period: str) -> bool:
        """Return whether a period's late interest may have changed since it was last billed.

        It may have if the period was adjusted, or if the date was corrected of either its own
        statement or the statement that released its rebates.
        """
        redated = self._last_redating_positions
        last_correction = max(
            self._last_adjustment_positions.get(period, 0), redated.get(period, 0)
        )
        if redated and (release := self.release_of(period)):
            last_correction = max(last_correction, redated.get(release.period, 0))
        if not last_correction:
            return False
        return last_correction > self._billings_by_charge[charge][-1].position

    def _find_period_at(self, position: int) -> str:
        """Return the period of the final run that wrote the event at a position in the log."""
        # A final run's last event is its statement.
        return self._books.periods[bisect_left(self._statement_positions, position)]

    def _find_run_at(self, position: int) -> Run:
        """Return the final run that wrote the event at a position in the log."""
        return self._books.final_run(self._find_period_at(position))

    @cached_property
    def _statement_positions(self) -> list[int]:
        """The position in the log of each final statement, oldest first."""
        entries = self._read_events(RetentionPool.stream(), StatementIssued)
        return [entry.position for entry in entries]

    @cached_property
    def _billings_by_charge(self) -> dict[str, list[LogEntry]]:
        billings = defaultdict(list)
        for entry in self._read_events(Obligations.stream(), ChargeBilled):
            billings[entry.part(_EventSubject).charge].append(entry)
        return dict(billings)

    @cached_property
    def _last_deferral_positions(self) -> dict[str, int]:
        """For each period, the position of the last event that deferred or released its rebates."""
        return self._find_last_positions(Obligations.stream(), Deferral)

    @cached_property
    def _last_adjustment_positions(self) -> dict[str, int]:
        return self._find_last_positions(RetentionPool.stream(), SurplusCorrected)

    @cached_property
    def _last_redating_positions(self) -> dict[str, int]:
        return self._find_last_positions(RetentionPool.stream(), StatementRedated)

    def _find_last_positions(self, stream: str, event_type: type[Struct]) -> dict[str, int]:
        """Return, for each period, the position of the stream's last event of a type."""
        entries = self._read_events(stream, event_type)
        return {entry.part(_EventSubject).period: entry.position for entry in entries}

    def _read_events(self, stream: str, event_type: type[Struct]) -> list[LogEntry]:
        """Return a stream's events of one type, oldest first."""
        books = self._books
        newest_first = books.log.latest(stream, [TOPICS[event_type]], LATEST, books.position)
        return newest_first[::-1]
