"""The ledger at one position, shared by all the queries of one request."""

from functools import cached_property
from threading import Semaphore

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Cutoff
from ledger.errors import DatabaseFailure, Held, LedgerError
from ledger.messages.statement import Statement, filter_statement
from ledger.reports.as_of import position_of
from ledger.service.arguments import UsageError
from ledger.service.store import Store
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.members import Members
from ledger.settlement.facts.registry import Registry
from ledger.store.log import Log

# Each calculation of a period needs as much memory as a run, so only two are made at a time.
CALCULATION_SLOTS = Semaphore(2)


class NotFound(LedgerError):
    """What was asked for does not exist. The message contains nobody else's figures."""


class LedgerView:
    """A read-only view of a store, at its end or at the position or time `as_of`.

    Each part is loaded on first use, so the store is opened by the thread that runs the query.
    """

    def __init__(self, store: Store, as_of: str | None = None) -> None:
        self._store = store
        self.as_of = as_of

    @cached_property
    def log(self) -> Log:
        """The open log. A missing store is a DatabaseFailure, as the request is not at fault."""
        try:
            return self._store.open_for_reading()
        except LedgerError as error:
            raise DatabaseFailure(error.diagnostic) from None

    @cached_property
    def position(self) -> int:
        """The position of the last event that this view includes."""
        try:
            return position_of(self.log, self.as_of)
        except DatabaseFailure:
            raise
        except LedgerError:
            last_position = self.log.head().position
            raise UsageError(
                Diagnostic(
                    "invalid_as_of",
                    f"{self.as_of!r} is neither a position in the log nor a time",
                    hint=f"give `as_of` a position up to {last_position}, a date such as"
                    " 2026-07-13, or a time such as 2026-07-13T09:30",
                )
            ) from None

    @cached_property
    def books(self) -> Books:
        return Books(self.log, self.position)

    @cached_property
    def facts(self) -> Facts:
        return Facts(self.log, Cutoff(self.position))

    @cached_property
    def registry(self) -> Registry:
        return Registry(self.facts)

    @cached_property
    def _members(self) -> Members:
        return Members(self.facts)

    @property
    def is_mirror(self) -> bool:
        return self.log.is_mirror

    @property
    def final_periods(self) -> list[str]:
        """The periods that have a final statement, oldest first."""
        return self.books.periods

    def find_direct_member(self, participant: str, period: str) -> str | None:
        """Return who is billed for a participant in a period, or None if registrations conflict."""
        try:
            return self._members.billed_to(participant, period)
        except Held:
            return None

    def find_statement(self, period: str, participant: str | None = None) -> Statement | None:
        """Return a period's final statement or, if it has none, its latest preliminary one.

        With a participant, keep only its own lines and the lines that are billed to it.
        """
        state = self.books.period(period)
        statement = state.statement
        if statement is None and state.preview:
            statement = state.preview.statement
        if statement is None or participant is None:
            return statement
        return filter_statement(statement, participant)

    def require_facts(self) -> None:
        """Raise NotFound if the store is a mirror, which has statements but not their inputs."""
        if self.is_mirror:
            raise NotFound(
                Diagnostic(
                    "mirror_has_no_facts",
                    "this is a mirror, which has statements but not the data behind them",
                    hint="use the ledger that this mirror follows",
                )
            )
