"""Joins one request's viewer with its view of the ledger."""

from dataclasses import dataclass

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.service.views.view import LedgerView, NotFound
from ledger.web.access import Forbidden, Viewer

_ONLY_OWN_FIGURES = Diagnostic(
    "not_visible",
    "this token shows only its participant's figures and those of its members",
    hint="check the id, which is case-sensitive",
)


@dataclass(frozen=True)
class Reader:
    """One viewer, reading the ledger at one position."""

    view: LedgerView
    viewer: Viewer

    def can_see(self, participant: str, period: str) -> bool:
        """Return whether the viewer may see a participant's figures for a period.

        A direct member sees a member only for the periods in which it is billed for that member.
        """
        if self.viewer.participant in (None, participant):
            return True
        return self.view.find_direct_member(participant, period) == self.viewer.participant

    def build_missing_error(self, what: str) -> LedgerError:
        """Return the error for something that is hidden or does not exist.

        A participant gets the same error in both cases, so that it cannot discover other ids.
        """
        if self.viewer.is_auditor:
            hint = "check the id, which is case-sensitive"
            return NotFound(Diagnostic("unknown_id", f"there is no {what}", hint=hint))
        return Forbidden(_ONLY_OWN_FIGURES)
