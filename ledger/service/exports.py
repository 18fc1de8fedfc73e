"""Use cases that write files for other people: bills, statements, the journal and bundles."""

from pathlib import Path
from typing import IO

from ledger.diagnostics import Diagnostic
from ledger.exports import bill_files, export
from ledger.service.arguments import Progress, UsageError, parse_period
from ledger.service.store import Store

_TEXT_FORMATS = ("csv", "beancount")


def write_bills(
    store: Store,
    period: str,
    folder: Path,
    *,
    participant: str | None = None,
    preliminary: bool = False,
    progress: Progress | None = None,
) -> list[bill_files.WrittenBill]:
    """Write an Excel workbook into a folder for each member, or for one participant."""
    period = parse_period(period)
    log = store.open_for_reading()
    return bill_files.write_bills(log, period, folder, participant, preliminary, progress)


def export_file(
    store: Store,
    period: str | None,
    output: Path,
    *,
    file_format: str | None = None,
    participant: str | None = None,
    preliminary: bool = False,
    progress: Progress | None = None,
) -> str:
    """Write a statement, the journal or an audit bundle, and return the format that was used.

    The default format is the file's extension. Only the journal can be written without a period.
    """
    file_format = choose_format(output, file_format, period, participant, preliminary)
    log = store.open_for_reading()
    export.export(log, output, file_format, period, participant, progress, preliminary)
    return file_format


def export_text(
    store: Store,
    period: str | None,
    stream: IO[bytes],
    *,
    file_format: str | None = None,
    participant: str | None = None,
    preliminary: bool = False,
) -> None:
    """Write a statement as CSV, or the journal, to a stream that may be a terminal."""
    file_format = choose_format(None, file_format, period, participant, preliminary)
    if file_format not in _TEXT_FORMATS:
        raise UsageError(
            Diagnostic(
                "missing_output",
                f"{file_format} is not text, so it cannot be printed",
                hint="name a file with --output",
            )
        )
    log = store.open_for_reading()
    export.write(log, stream, file_format, period, participant, None, preliminary)


def choose_format(
    output: Path | None,
    file_format: str | None,
    period: str | None,
    participant: str | None,
    preliminary: bool = False,
) -> str:
    """Return the format of an export. Raise UsageError if the arguments do not go together."""
    if period is not None:
        parse_period(period)
    try:
        return export.choose_format(output, file_format, period, participant, preliminary)
    except export.ExportUsageError as error:
        raise UsageError(error.diagnostic) from None
