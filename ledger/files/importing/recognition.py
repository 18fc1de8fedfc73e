"""Recognises the table in each sheet of a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ledger.diagnostics import Diagnostic, Notify, with_place
from ledger.errors import LedgerError
from ledger.files.formats.opening import EMPTY_FILE, MessageLines, read_content
from ledger.files.formats.sheets import Sheet
from ledger.files.formats.sources import Source, list_files, open_sources, translate_read_errors
from ledger.files.layouts.fields import Layout
from ledger.files.layouts.iemop import UnusedReport
from ledger.files.layouts.mismatch import NoTable
from ledger.files.options import ImportOptions
from ledger.files.parsing.table import Table
from ledger.messages.origin import Origin, Refusal

_SHEET_SKIPPED = Diagnostic(
    "sheet_skipped",
    "skipped, because it has no header of a known table",
    hint="if it is a table, import it alone with --sheet to see what its header lacks",
)


def recognise_tables(
    sheets: list[Sheet], layouts: tuple[Layout, ...], options: ImportOptions, notify: Notify
) -> list[Table | Refusal]:
    """Return the table of each sheet, or the reason why it is refused.

    A sheet with no known header, such as a page of notes, is skipped with a notice. Raises
    LedgerError if every sheet is like that.
    """
    results: list[Table | Refusal] = []
    sheets_without_table: list[tuple[Notify, NoTable]] = []
    for sheet in sheets:
        notify_for_sheet = notify
        if len(sheets) > 1:
            notify_for_sheet = with_place(notify, f"sheet {sheet.sheet}", sheet=sheet.sheet or "")
        try:
            results.append(Table(sheet, layouts, options, notify_for_sheet))
        except UnusedReport as error:
            notify_for_sheet(error.diagnostic)
        except NoTable as error:
            sheets_without_table.append((notify_for_sheet, error))
        except LedgerError as error:
            results.append(Refusal.of(Origin(sheet.name), None, error.diagnostic))
    if not sheets:
        raise LedgerError(EMPTY_FILE)
    if len(sheets_without_table) == len(sheets):
        _, first_error = sheets_without_table[0]
        raise first_error
    for notify_for_sheet, _ in sheets_without_table:
        notify_for_sheet(_SHEET_SKIPPED)
    return results


@contextmanager
def open_single_table(
    path: Path, layouts: tuple[Layout, ...], options: ImportOptions, notify: Notify
) -> Iterator[Table]:
    """Open the file of a command that takes exactly one table, in one of the given layouts.

    Notices, and errors that are raised while the table is open, are given the file's name.
    """
    first_file, *other_files = list_files(path, notify)
    sources = open_sources(first_file, notify)
    source = next(sources)
    if isinstance(source, Refusal):
        raise LedgerError(source.problem.located(str(source.origin), file=source.origin.place))
    try:
        with source.stream, translate_read_errors():
            if other_files or next(sources, None) is not None:
                message = f"it is one of several files in {path}"
                hint = "name the one file that holds the table"
                raise LedgerError(Diagnostic("several_files", message, hint=hint))
            notify_for_file = with_place(notify, source.name, file=source.name)
            yield _recognise_single_table(source, layouts, options, notify_for_file)
    except LedgerError as error:
        raise LedgerError(error.diagnostic.located(source.name, file=source.name)) from None


def _recognise_single_table(
    source: Source, layouts: tuple[Layout, ...], options: ImportOptions, notify: Notify
) -> Table:
    """Return a file's only table. Raises LedgerError if it has none or several."""
    content = read_content(
        source, encoding=options.encoding, sheet_name=options.sheet, notify=notify
    )
    if isinstance(content, MessageLines):
        message = "the file holds messages, but this command needs a table"
        hint = f"run `wesm-ledger template {layouts[0].kind}` to see an example of the table"
        raise LedgerError(Diagnostic("table_expected", message, hint=hint))
    tables = recognise_tables(content, layouts, options, notify)
    if not tables:
        message = "the file is one of IEMOP's reports, and not the table that this command needs"
        hint = f"run `wesm-ledger template {layouts[0].kind}` to see an example of the table"
        raise LedgerError(Diagnostic("table_expected", message, hint=hint))
    if len(tables) > 1:
        message = "several sheets of the workbook look like the table"
        raise LedgerError(Diagnostic("several_tables", message, hint="name one with --sheet"))
    if isinstance(tables[0], Refusal):
        raise LedgerError(tables[0].problem)
    return tables[0]
