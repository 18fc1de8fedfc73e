"""The use case that compares another party's figures with the ledger's."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import polars as pl

from ledger.audit import reconcile as reconciling
from ledger.audit.reconcile_amounts import Reconciliation
from ledger.audit.reconcile_detail import IntervalDifference, reconcile_detail
from ledger.diagnostics import Diagnostic
from ledger.files.importing.figures import PairFigure, read_figures
from ledger.files.options import ImportOptions
from ledger.rules.calendar import period_of
from ledger.service.arguments import Progress, parse_period
from ledger.service.store import Store

__all__ = ["ReconcileResult", "reconcile"]

_MAX_LISTED_TOTALS = 20


@dataclass(frozen=True)
class ReconcileResult:
    """A comparison of figures.

    Attributes:
        comparison: The totals and the differences.
        subject: What the file had: statement lines, pairs of sellers and buyers, or interval rows.
        notices: The warnings that reading the file gave.
    """

    comparison: Reconciliation
    subject: Literal["lines", "pairs", "intervals"]
    notices: list[Diagnostic]

    def describe_mismatch(self) -> Diagnostic | None:
        """List the totals that differ, or return None if all the figures agree."""
        if self.comparison.agrees:
            return None
        period = self.comparison.period
        differing = [total for total in self.comparison.totals if total.verdict != "agrees"]
        lines = [f"- {total.kind} ({total.against}): {total.verdict}" for total in differing]
        first = self.comparison.differences[0]
        if isinstance(first, IntervalDifference):
            lines.append(f"- the first interval that differs ends at {first.interval_end}")
            day = first.interval_end.trading_date
            command = f"wesm-ledger explain {period} PARTICIPANT"
            if period_of(day) == period:
                command += f" --day {day}"
        elif self.subject == "pairs":
            command = f"wesm-ledger allocation {period} --participant ID --explain"
        else:
            command = f"wesm-ledger explain {period} PARTICIPANT"
        return Diagnostic(
            "figures_differ",
            f"the figures differ from the ledger's for {period}",
            detail="\n".join(lines[:_MAX_LISTED_TOTALS]),
            hint=f"`{command}` shows how the ledger calculated its figures",
            values={"period": period},
        )


def reconcile(
    store: Store,
    period: str,
    file: Path | None,
    options: ImportOptions,
    *,
    participant: str | None = None,
    progress: Progress | None = None,
) -> ReconcileResult:
    """Compare a file of lines, pairs or interval rows with a period.

    With no file, only the period's upstream surplus is compared with its interval data.
    """
    period = parse_period(period)
    notices: list[Diagnostic] = []
    figures = None
    if file is not None:
        figures = read_figures(file, options, notices.append)
    log = store.open_for_reading()
    if isinstance(figures, pl.DataFrame):
        comparison = reconcile_detail(log, period, figures, participant, progress)
        return ReconcileResult(comparison, "intervals", notices)
    comparison = reconciling.reconcile(log, period, figures, participant, progress)
    has_pairs = any(isinstance(figure, PairFigure) for figure in figures or ())
    return ReconcileResult(comparison, "pairs" if has_pairs else "lines", notices)
