"""The exceptions that are meant for users. Each carries a `Diagnostic`."""

from collections.abc import Iterable

from ledger.diagnostics import Diagnostic, as_diagnostic


class LedgerError(Exception):
    """Something was refused, is held or failed verification."""

    def __init__(self, problem: Diagnostic | str = "", *args: object) -> None:
        super().__init__(problem if isinstance(problem, str) else str(problem), *args)
        self.diagnostic = as_diagnostic(problem)

    @property
    def code(self) -> str:
        return self.diagnostic.code


class InvalidValue(LedgerError, ValueError):
    """A value in a message, a cell or an argument is not allowed.

    It is also a ValueError, so that msgspec reports it as a validation error with the field's path.
    """


class DatabaseFailure(LedgerError):
    """The database failed. The input is not at fault, so trying again may work."""


class BrokenInvariant(LedgerError):
    """An event would leave an aggregate in a state that the books forbid."""


class Held(LedgerError):
    """A run cannot go ahead yet. Each of its `diagnostics` says what would release it."""

    def __init__(self, reasons: Iterable[Diagnostic | str], lead: str = "the run is held") -> None:
        self.diagnostics = list(dict.fromkeys(map(as_diagnostic, reasons)))
        self.reasons = [str(diagnostic) for diagnostic in self.diagnostics]
        detail = "\n".join(f"- {reason}" for reason in self.reasons)
        super().__init__(Diagnostic("run_held", lead, detail))

    def __str__(self) -> str:
        return "\n  - ".join([f"{self.diagnostic.message}:", *self.reasons])
