"""One request's view of the store: one viewer, at one position."""

from contextlib import ExitStack, suppress
from functools import cached_property
from threading import Semaphore

from litestar.exceptions import NotFoundException, PermissionDeniedException, ValidationException

from ledger.domain.billing_period import Cutoff
from ledger.errors import DatabaseFailure, Held, LedgerError
from ledger.messages.statement import Statement, filter_statement
from ledger.reports.as_of import position_of
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import Members, Registry
from ledger.store.log import Log
from ledger.web.access import Viewer

RECALCULATING = Semaphore(2)  # each one takes a run's memory
_ONLY_OWN = "this token sees only its participant's and its members' figures"


class Reader(ExitStack):
    def __init__(self, db: str, viewer: Viewer, as_of: str | None = None) -> None:
        super().__init__()
        self._db, self.viewer, self.as_of = db, viewer, as_of

    @cached_property
    def log(self) -> Log:
        """A connection of its own, opened in the handler's thread, so that no request waits for another."""
        try:
            return self.enter_context(Log.open(self._db, read_only=True))
        except LedgerError as error:
            raise DatabaseFailure(str(error)) from None

    @cached_property
    def position(self) -> int:
        try:
            return position_of(self.log, self.as_of)
        except DatabaseFailure:
            raise
        except LedgerError as error:
            raise ValidationException(str(error).replace("--as-of ", "")) from None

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

    def sees(self, participant: str, period: str) -> bool:
        """For an amount that does not say who is billed for it."""
        if self.viewer.sees(participant, participant):
            return True
        with suppress(Held):  # two registrations disagree, so neither direct member sees it
            return self.viewer.sees(participant, self._members.billed_to(participant, period))
        return False

    def statement(self, period: str) -> Statement | None:
        """The viewer's part of the final statement or, failing that, of the latest preliminary one."""
        state = self.books.period(period)
        statement = state.statement or (state.preview.statement if state.preview else None)
        if statement is None or self.viewer.participant is None:
            return statement
        return filter_statement(statement, self.viewer.participant)

    def require_facts(self) -> None:
        if self.log.is_mirror:
            raise NotFoundException(
                "this is a mirror, which has no facts; use the ledger that it follows"
            )

    def absent(self, what: str, why: str = _ONLY_OWN) -> Exception:
        """A participant gets one answer for what is hidden and for what does not exist."""
        if self.viewer.is_auditor:
            return NotFoundException(f"there is no {what}; ids are case-sensitive")
        return PermissionDeniedException(why)
