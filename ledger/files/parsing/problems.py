"""Collect the problems in a table's rows, and report them together in file order."""

from dataclasses import replace
from itertools import islice, product

from ledger.diagnostics import Diagnostic, Value, plural
from ledger.errors import LedgerError
from ledger.files.layouts.header import Header, locate

MAX_LISTED = 20
# Finding one more than is listed shows that the list is incomplete.
MAX_COLLECTED = MAX_LISTED + 1

_MAX_HINTS = 3
_MAX_FLAG_COMBINATIONS = 16
_WHOLE_ROW = -1


class Problems:
    """A table's problems by row and column. Only the first problem with each cell is kept."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._by_cell: dict[tuple[int, int], Diagnostic] = {}

    def __len__(self) -> int:
        return len(self._by_cell)

    @property
    def lines(self) -> set[int]:
        """The numbers of the rows that have a problem."""
        return {line for line, _ in self._by_cell}

    def add(self, line: int, position: int | None, problem: Diagnostic) -> None:
        """Record a problem with the cell at a column position, or with the row if that is None."""
        column = _WHOLE_ROW if position is None else position
        self._by_cell.setdefault((int(line), int(column)), problem)

    def raise_if_any(self) -> None:
        """Raise one LedgerError for all the problems.

        It has the code and values of the first problem in the file. The values `rows`, `columns`
        and `codes` list the problems. `flags` lists the ways to fix them all with flags, if any.
        """
        if not self._by_cell:
            return
        first_cells = sorted(self._by_cell)[:MAX_LISTED]
        listed = [
            locate(self._by_cell[line, position], line, self._header.header_at(position))
            for line, position in first_cells
        ]
        values: dict[str, Value] = {
            **listed[0].values,
            "rows": [str(line) for line, _ in first_cells],
            "columns": [str(problem.values.get("column", "")) for problem in listed],
            "codes": [problem.code for problem in listed],
            "flags": _combine_flags(listed),
        }
        if len(self) == 1:
            raise LedgerError(replace(listed[0], values=values))
        message = f"the table has {plural(len(self), 'error')}"
        if len(self) > MAX_LISTED:
            message = f"the table has many errors, and these are the first {MAX_LISTED}"
        detail = "\n".join(f"{problem.message}. {problem.detail}".strip() for problem in listed)
        hints = list(dict.fromkeys(problem.hint for problem in listed if problem.hint))
        hint = "; ".join(hints[:_MAX_HINTS])
        raise LedgerError(Diagnostic(listed[0].code, message, detail, hint, values))


def _combine_flags(problems: list[Diagnostic]) -> list[str]:
    """Return each combination of flags that fixes all the problems.

    A problem lists alternative flags under `flags`. If one lists none, no combination will do.
    """
    alternatives: dict[tuple[str, ...], None] = {}
    for problem in problems:
        flags = problem.values.get("flags", [])
        assert isinstance(flags, list)
        alternatives[tuple(flags)] = None
    combinations = islice(product(*alternatives), _MAX_FLAG_COMBINATIONS)
    return [" ".join(dict.fromkeys(flags)) for flags in combinations]
