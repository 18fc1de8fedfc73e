"""Writes a statement, the journal or an audit bundle."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Literal

from ledger.audit.bundle import write_bundle
from ledger.errors import LedgerError
from ledger.exports import statement_files
from ledger.exports.journal_file import beancount
from ledger.messages.statement import Statement, filter_statement
from ledger.settlement.books.books import Books
from ledger.settlement.trading.market import Progress
from ledger.store.log import Log

ExportFormat = Literal["csv", "parquet", "xlsx", "beancount", "bundle"]
TABLES = {
    "csv": statement_files.write_csv,
    "parquet": statement_files.write_parquet,
    "xlsx": statement_files.write_workbook,
}
FORMS = (*TABLES, "beancount", "bundle")


class ExportUsageError(LedgerError):
    """The choices do not go together."""


def choose_format(
    path: Path | None,
    form: str | None,
    period: str | None,
    participant: str | None,
    preliminary: bool = False,
) -> str:
    """The form that is named, or else the one of the file's extension, if the other choices suit it."""
    form = form or (path.suffix.lower().removeprefix(".") if path else "csv")
    if form not in FORMS:
        raise ExportUsageError(
            f"give a name that ends in {', '.join(f'.{each}' for each in FORMS)}, or give the format"
        )
    if period is None and form != "beancount":
        raise ExportUsageError("give a period; only the journal (beancount) covers them all")
    if participant is not None and form not in TABLES:
        raise ExportUsageError(
            "the journal and a bundle cover the whole market; leave out the participant"
        )
    if preliminary and form not in TABLES:
        raise ExportUsageError(
            "the journal and a bundle hold only what is final; export a preliminary statement as a table"
        )
    return form


def write(
    log: Log,
    file: IO[bytes],
    form: str,
    period: str | None,
    participant: str | None = None,
    progress: Progress | None = None,
    preliminary: bool = False,
) -> None:
    books = Books(log, log.head().position)
    statements = [
        _statement(books, each, preliminary) for each in ([period] if period else books.periods)
    ]
    if not statements:
        raise LedgerError("no period is final, so the journal is empty; see `wesm-ledger status`")
    statement = statements[0]
    if participant is not None:
        statement = filter_statement(statement, participant)
        if not statement.lines and not statement.deferred:
            raise LedgerError(
                f"the statement of {period} has no line for {participant}; ids are case-sensitive"
            )
    if form == "beancount":
        adjustments = [
            adjusted for each in books.periods for adjusted in books.period(each).adjustments
        ]
        file.write(beancount(statements, adjustments).encode())
    elif form == "bundle":
        write_bundle(log, statement.period, file, progress)
    else:
        TABLES[form](statement, file)


def _statement(books: Books, period: str, preliminary: bool) -> Statement:
    if preliminary:
        return books.preview(period).statement
    if (state := books.period(period)).preview and not state.statement:
        raise LedgerError(
            f"{period} has no final statement; to export its preliminary one, give --preliminary"
        )
    return books.statement(period)


def export(
    log: Log,
    path: Path,
    form: str,
    period: str | None,
    participant: str | None = None,
    progress: Progress | None = None,
    preliminary: bool = False,
) -> None:
    if path.resolve() == Path(log.db.name).resolve():
        raise LedgerError(f"{path} is the ledger itself; give another name")
    replace_file(
        path, lambda file: write(log, file, form, period, participant, progress, preliminary)
    )


def replace_file(path: Path, fill: Callable[[IO[bytes]], None]) -> None:
    """The file appears, or is replaced, only once it is whole."""
    target = path.resolve()
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise LedgerError(f"{path} cannot be written; name a file in a folder that exists")
    with TemporaryDirectory(dir=target.parent, prefix=".export-") as folder:
        with (draft := Path(folder, "draft")).open("wb") as file:
            fill(file)
        draft.replace(target)
