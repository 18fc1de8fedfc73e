"""Use cases that write files for other people: bills, statements, the journal and bundles."""

from pathlib import Path
from typing import IO

from ledger.diagnostics import Diagnostic
from ledger.exports import bill_files
from ledger.exports.export import EXPORT_FORMATS, STATEMENT_WRITERS, ExportRequest, write_export
from ledger.exports.output_files import replace_file, require_not_the_store
from ledger.reports.bills import Bills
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
    bills = Bills(store.open_for_reading(), period, preliminary)
    return bill_files.write_bills(bills, folder, participant, progress)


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
    request = ExportRequest(
        file_format=file_format or output.suffix.lower().removeprefix("."),
        period=period,
        participant=participant,
        preliminary=preliminary,
    )
    check_export_request(request)
    log = store.open_for_reading()
    require_not_the_store(output, log)
    replace_file(output, lambda file: write_export(log, request, file, progress))
    return request.file_format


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
    request = ExportRequest(
        file_format=file_format or "csv",
        period=period,
        participant=participant,
        preliminary=preliminary,
    )
    check_export_request(request)
    if request.file_format not in _TEXT_FORMATS:
        raise UsageError(
            Diagnostic(
                "missing_output",
                f"{request.file_format} is not text, so it cannot be printed",
                hint="name a file with --output",
            )
        )
    write_export(store.open_for_reading(), request, stream)


def check_export_request(request: ExportRequest) -> None:
    """Raise UsageError if an export's options are invalid or do not go together."""
    if request.period is not None:
        parse_period(request.period)
    if request.file_format not in EXPORT_FORMATS:
        extensions = ", ".join(f".{name}" for name in EXPORT_FORMATS)
        message = "the format of the export is not known"
        hint = f"give a file name that ends in one of {extensions}, or give the format"
        raise UsageError(Diagnostic("unknown_export_format", message, hint=hint))
    if request.period is None and request.file_format != "beancount":
        message = "only the journal (beancount) can cover all periods"
        raise UsageError(Diagnostic("missing_period", message, hint="give a period"))
    if request.file_format in STATEMENT_WRITERS:
        return
    if request.participant is not None:
        message = "the journal and a bundle cover the whole market"
        hint = "leave out the participant"
        raise UsageError(Diagnostic("export_covers_market", message, hint=hint))
    if request.preliminary:
        message = "the journal and a bundle contain only final statements"
        hint = "export a preliminary statement as csv, parquet or xlsx"
        raise UsageError(Diagnostic("export_is_final_only", message, hint=hint))
