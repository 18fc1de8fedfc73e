"""Writes what `wesm-ledger export` offers: a statement, the journal or an audit bundle."""

from dataclasses import dataclass
from typing import IO, Literal

from ledger.audit.bundle import write_bundle
from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.exports import statement_files
from ledger.exports.journal_file import format_journal
from ledger.messages.statement import Statement, filter_statement
from ledger.settlement.books.books import Books
from ledger.settlement.trading.market import Progress
from ledger.store.log import Log

ExportFormat = Literal["csv", "parquet", "xlsx", "beancount", "bundle"]
STATEMENT_WRITERS = {
    "csv": statement_files.write_csv,
    "parquet": statement_files.write_parquet,
    "xlsx": statement_files.write_workbook,
}
EXPORT_FORMATS = (*STATEMENT_WRITERS, "beancount", "bundle")


@dataclass(frozen=True, kw_only=True)
class ExportRequest:
    """What to export. Only the formats in STATEMENT_WRITERS take the last two options.

    Attributes:
        period: None selects all final periods, which only the journal can cover.
    """

    file_format: str
    period: str | None
    participant: str | None = None
    preliminary: bool = False


def write_export(
    log: Log, request: ExportRequest, file: IO[bytes], progress: Progress | None = None
) -> None:
    """Write an export to a file. Raise LedgerError if there is nothing to export."""
    books = Books(log, log.head().position)
    if request.file_format == "beancount":
        _write_journal(books, request.period, file)
        return
    assert request.period
    statement = _load_statement(books, request.period, request.preliminary)
    if request.file_format == "bundle":
        write_bundle(log, statement.period, file, progress)
        return
    if request.participant is not None:
        statement = _select_participant(statement, request.participant)
    STATEMENT_WRITERS[request.file_format](statement, file)


def _write_journal(books: Books, period: str | None, file: IO[bytes]) -> None:
    """Write the journal of one final period, or of all of them if `period` is None."""
    periods = [period] if period else books.periods
    if not periods:
        raise LedgerError(
            Diagnostic(
                "empty_journal",
                "no period is final, so the journal is empty",
                hint="run `wesm-ledger status` to see the periods and any held runs",
            )
        )
    statements = [_load_statement(books, name, preliminary=False) for name in periods]
    adjustments = [
        adjustment for name in books.periods for adjustment in books.period(name).adjustments
    ]
    file.write(format_journal(statements, adjustments).encode())


def _load_statement(books: Books, period: str, preliminary: bool) -> Statement:
    """Return a period's final statement, or its latest preliminary one if that is asked for."""
    if preliminary:
        return books.preview(period).statement
    state = books.period(period)
    if state.preview and not state.statement:
        raise LedgerError(
            Diagnostic(
                "no_final_statement",
                f"{period} has no final statement",
                hint=f"for its preliminary one, run `wesm-ledger export {period} --preliminary`",
                values={"period": period},
            )
        )
    return books.statement(period)


def _select_participant(statement: Statement, participant: str) -> Statement:
    """Return the statement with only a participant's lines. Raise LedgerError if it has none."""
    selected = filter_statement(statement, participant)
    if not selected.lines and not selected.deferred:
        raise LedgerError(
            Diagnostic(
                "participant_has_no_lines",
                f"the statement of {statement.period} has no line for {participant}",
                hint="check the id, which is case-sensitive",
                values={"period": statement.period, "participant": participant},
            )
        )
    return selected
