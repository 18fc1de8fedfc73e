"""Queries for a statement, the explanations of its lines, and its exports."""

from dataclasses import dataclass
from datetime import date
from typing import IO

from msgspec.structs import replace

from ledger.audit.explain import Explanation, explain
from ledger.diagnostics import Diagnostic
from ledger.exports import export
from ledger.messages.statement import TRANSFER_KINDS, Line, Statement
from ledger.rules.money import Money
from ledger.service.exports import check_export_request
from ledger.service.views.view import CALCULATION_SLOTS, LedgerView, NotFound
from ledger.settlement.books.books import Books


@dataclass(frozen=True, kw_only=True)
class LineQuery:
    """Selects some of a participant's lines in a period. A field that is None matches any line."""

    period: str
    participant: str
    kind: str | None = None
    for_period: str | None = None
    claim: str | None = None
    billed_to: str | None = None

    def matches(self, line: Line) -> bool:
        return (
            line.participant == self.participant
            and self.kind in (None, line.kind)
            and self.for_period in (None, line.for_period)
            and self.claim in (None, line.claim)
            and self.billed_to in (None, line.billed_to)
        )


def get_statement(view: LedgerView, period: str, participant: str | None = None) -> Statement:
    """Return a period's final or latest preliminary statement, whole or for one participant."""
    statement = view.find_statement(period, participant)
    if statement is None:
        raise NotFound(
            Diagnostic(
                "no_statement", f"{period} has no statement", hint="the overview lists the periods"
            )
        )
    return statement


def has_matching_line(view: LedgerView, query: LineQuery) -> bool:
    """Return whether the statement has a matching line, or a restatement found one missing."""
    statement = get_statement(view, query.period)
    lines = [*statement.lines, *statement.deferred]
    for adjustment in view.books.period(query.period).adjustments:
        if adjustment.restated:
            lines += [line for line in adjustment.differences if line.kind not in TRANSFER_KINDS]
    return any(query.matches(line) for line in lines)


def explain_lines(
    view: LedgerView, query: LineQuery, day: date | None, *, for_auditor: bool
) -> Explanation:
    """Explain the matching lines, and show the intervals of the trading date `day`.

    Unless it is `for_auditor`, the explanation omits other participants' figures.
    """
    if not has_matching_line(view, query):
        raise _no_such_line(query.period)
    view.require_facts()
    _require_latest_run(view, query.period)
    days = [day] if day else []
    with CALCULATION_SLOTS:
        explanation = explain(
            view.log, query.period, query.participant, query.kind, days, for_auditor=for_auditor
        )
    matching = [explained for explained in explanation.lines if query.matches(explained.line)]
    if not matching:
        raise _no_such_line(query.period)
    deferred = get_statement(view, query.period).deferred
    billed = [explained.line for explained in matching if explained.line not in deferred]
    return replace(explanation, lines=matching, total=Money.total(line.amount for line in billed))


def _no_such_line(period: str) -> NotFound:
    return NotFound(
        Diagnostic(
            "no_such_line",
            f"the statement of {period} has no such line",
            hint="open the statement, and select one of its amounts",
        )
    )


def _require_latest_run(view: LedgerView, period: str) -> None:
    """Raise NotFound if a view of the past shows a preliminary run that has since been replaced."""
    in_view = view.books.period(period)
    if in_view.statement:
        return
    latest = Books(view.log, view.log.head().position).period(period)
    if latest.statement or latest.preview != in_view.preview:
        raise NotFound(
            Diagnostic(
                "run_replaced",
                f"a later run of {period} replaced this one",
                detail="Only the latest preliminary run can be explained.",
                hint="open the latest statement",
            )
        )


def is_table_format(file_format: str) -> bool:
    """Return whether an export format has only one statement, and not the whole market's data."""
    return file_format in export.STATEMENT_WRITERS


def write_export(
    view: LedgerView,
    statement: Statement,
    file: IO[bytes],
    file_format: str,
    participant: str | None,
) -> None:
    """Write a final statement as a table, or write its period's journal or audit bundle."""
    if statement.run != "final":
        raise NotFound(
            Diagnostic(
                "period_not_final",
                f"{statement.period} is not final, so it cannot be exported here",
                hint="wait for the final run",
            )
        )
    if is_table_format(file_format):
        export.STATEMENT_WRITERS[file_format](statement, file)
        return
    if file_format == "bundle":
        view.require_facts()
    request = export.ExportRequest(
        file_format=file_format, period=statement.period, participant=participant
    )
    check_export_request(request)
    with CALCULATION_SLOTS:
        export.write_export(view.log, request, file)
