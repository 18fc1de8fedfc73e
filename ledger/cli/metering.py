"""The commands for metering and reference data."""

from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ledger.cli import file_options
from ledger.cli.options import (
    DEFAULT_DB,
    MAX_NUMBER,
    AsOf,
    Db,
    Format,
    Output,
    Period,
    example,
    parse_date_option,
    store_at,
)
from ledger.cli.terminal import print_diagnostic, print_rows, print_table, show_progress
from ledger.errors import LedgerError

if TYPE_CHECKING:
    from ledger.service.imports import ImportOptions

SECTION = "Metering and reference data"
_REFUSAL_COLUMNS = ("number", "origin", "source", "id", "state", "reason")
_INTERVAL_COLUMNS = (
    "interval_end",
    "region",
    "injection_mwh",
    "withdrawal_mwh",
    "load_weighted_price",
)
_GAP_COLUMNS = (
    "participant",
    "resource",
    "meter",
    "missing_from",
    "missing_until",
    "intervals",
    "estimated_by",
    "fully_estimated",
)

app = typer.Typer()


@app.command(
    "import", rich_help_panel=SECTION, epilog=example("import pool.csv readings.xlsx dipc/")
)
@file_options.with_import_options()
def import_files(
    files: file_options.Files,
    options: "ImportOptions",
    replace: file_options.Replace = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Report what would be imported, but store nothing.")
    ] = False,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Import files, and create the ledger if there is none.

    Importing the same file twice changes nothing. The exit status is 1 if anything is refused,
    or if a run that the files request is held.
    """
    from ledger.cli.printing.imports import print_import
    from ledger.service import imports

    with store_at(db) as store, show_progress("Importing") as progress:
        result = imports.import_files(
            store,
            files,
            options,
            replace=replace or (),
            dry_run=dry_run,
            notify=print_diagnostic,
            progress=progress,
        )
    print_import(result, output)
    if not result.report.ok:
        raise typer.Exit(1)


@app.command(rich_help_panel=SECTION, epilog=example("template readings --output readings.xlsx"))
def template(
    kind: Annotated[
        str | None,
        typer.Argument(metavar="[KIND]", help="The kind of table. Omit it to list the kinds."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write a new .csv or .xlsx file instead of printing CSV.",
        ),
    ] = None,
) -> None:
    """Write an example table to fill in and import."""
    from ledger.service import templates

    if output is not None:
        templates.write_template(kind or "", output)
    elif kind is not None:
        print(templates.format_template(kind), end="")
    else:
        required = templates.list_required_columns()
        rows = [(name, ", ".join(columns)) for name, columns in required.items()]
        print_table(["kind", "required columns"], rows)


@app.command(
    rich_help_panel=SECTION, epilog=example("retract metering/luzon r-1 --reason 'wrong meter'")
)
def retract(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="The message's source.")],
    message_id: Annotated[
        str,
        typer.Argument(
            metavar="ID", help="The message's id, as `status`, `import` or `explain` shows it."
        ),
    ],
    reason: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help="Why the message is withdrawn. It is kept in the log."),
    ] = None,
    db: Db = DEFAULT_DB,
) -> None:
    """Withdraw a mistaken fact or a held request.

    Nothing is erased. The message stays in the log, but no longer applies.
    """
    from ledger.cli.printing.runs import print_outcome
    from ledger.service import facts

    with store_at(db) as store:
        result = facts.retract(store, source, message_id, reason)
    retraction = result.retraction
    if result.count == 1:
        print(f"Retracted. To undo it: wesm-ledger retract {retraction.source} {retraction.id}")
    else:
        print(f"Undid the replacement. {result.count:,} messages apply again.")
    for outcome in result.runs:
        print_outcome(outcome)


@app.command(rich_help_panel=SECTION, epilog=example("refusals --retry 3"))
def refusals(
    retry: Annotated[
        list[int] | None,
        typer.Option(
            min=1,
            max=MAX_NUMBER,
            metavar="N",
            help="Try the refused record with this number again. Repeat the option for more.",
        ),
    ] = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """List the refused records, or try some of them again.

    The JSON output includes the text of each record.
    """
    from ledger.service.refusals import list_refusals

    if retry:
        _retry_refusals(db, retry)
        return
    with store_at(db) as store:
        refused = list_refusals(store, with_records=output is Format.json)
    print_rows(refused, _REFUSAL_COLUMNS, output)


def _retry_refusals(db: str, numbers: list[int]) -> None:
    """Try each refused record again, and exit with status 1 if any of them is refused again."""
    from ledger.cli.printing.runs import print_outcome
    from ledger.service.refusals import retry_refusal

    any_refused = False
    with store_at(db) as store:
        # A store that cannot be opened is one error, and not a refusal of each record.
        store.open()
        for number in numbers:
            try:
                retry_refusal(store, number, print_outcome)
            except LedgerError as error:
                print_diagnostic(error.diagnostic.located(f"refusal {number}"), "refused")
                any_refused = True
            else:
                print(f"Refusal {number} is now accepted.")
    if any_refused:
        raise typer.Exit(1)


@app.command(rich_help_panel=SECTION, epilog=example("intervals 2026-06 --format csv"))
def intervals(
    period: Period, as_of: AsOf = None, db: Db = DEFAULT_DB, output: Output = Format.table
) -> None:
    """Show the energy and the load-weighted price of each interval and region."""
    from ledger.service import reports

    with store_at(db) as store, show_progress(f"Reading {period}") as progress:
        rows = reports.list_intervals(store, period, as_of, progress)
    print_rows(rows, _INTERVAL_COLUMNS, output, f"Intervals of {period}")


@app.command(rich_help_panel=SECTION, epilog=example("gaps 2026-06 --format csv"))
def gaps(
    period: Period,
    through: Annotated[
        date | None,
        typer.Option(
            parser=parse_date_option,
            metavar="DATE",
            help="Leave out the trading dates after this one, whose data is not due yet.",
        ),
    ] = None,
    as_of: AsOf = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """List the ranges of time for which each meter or resource lacks data.

    A range is listed even if a run would estimate it, so that you can ask for the actual data.
    """
    from ledger.service import reports

    with store_at(db) as store, show_progress(f"Reading {period}") as progress:
        rows = reports.list_gaps(store, period, through=through, as_of=as_of, progress=progress)
    print_rows(rows, _GAP_COLUMNS, output, f"Missing data in {period}")
