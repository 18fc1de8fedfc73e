"""The commands for invoicing: documents, bills and exports."""

import shlex
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from ledger.cli.options import DEFAULT_DB, Db, Format, Output, Period, example, store_at
from ledger.cli.terminal import print_notice, print_rows, show_progress

SECTION = "Invoicing"
_BILL_COLUMNS = ("member", "name", "run", "total", "file")
_BILL_COLUMNS_WITH_PAYABLE = ("member", "name", "run", "total", "payable", "file")

app = typer.Typer()


@app.command(rich_help_panel=SECTION, epilog=example("allocation 2026-06 --participant DU-A"))
def allocation(
    period: Period,
    participant: Annotated[
        str | None, typer.Option(metavar="ID", help="Show only this participant's pairs.")
    ] = None,
    issue: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            help="Show this issue of the documents, counting from 1. [default: the latest]",
        ),
    ] = None,
    explain: Annotated[
        bool,
        typer.Option("--explain", help="Show how each of the participant's pairs was calculated."),
    ] = False,
    counterparty: Annotated[
        str | None,
        typer.Option(metavar="ID", help="Explain only the pairs with this counterparty."),
    ] = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show who sold to whom, with VAT and withholding tax.

    Until the period is final, the figures come from its latest preliminary run.
    """
    from ledger.cli.printing.explanations import print_pair_explanation
    from ledger.cli.printing.invoicing import print_allocation
    from ledger.service import invoicing

    with store_at(db) as store:
        if explain or counterparty:
            explanation = invoicing.explain_pairs(
                store, period, participant, counterparty=counterparty, issue=issue
            )
            print_pair_explanation(explanation, output)
        else:
            result = invoicing.get_allocation(store, period, participant=participant, issue=issue)
            print_allocation(result, period, output)


@app.command(rich_help_panel=SECTION, epilog=example("bills 2026-06 --output bills/"))
def bills(
    period: Period,
    folder: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="FOLDER",
            help="The folder to write the bills to. It is created if it does not exist.",
        ),
    ] = Path("bills"),
    participant: Annotated[
        str | None, typer.Option(metavar="ID", help="Write only this member's bill.")
    ] = None,
    preliminary: Annotated[
        bool,
        typer.Option(
            "--preliminary", help="Use the latest preliminary run, even if the period is final."
        ),
    ] = False,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Write each member's bill as an Excel workbook.

    Until the period is final, the bills are marked as preliminary.
    """
    from ledger.service import exports

    with store_at(db) as store, show_progress("Writing bills") as progress:
        written = exports.write_bills(
            store,
            period,
            folder,
            participant=participant,
            preliminary=preliminary,
            progress=progress,
        )
    title = f"Bills of {period} (a positive total is owed to the member)"
    has_accruals = any(bill.payable != bill.total for bill in written)
    shows_payable = has_accruals and output is Format.table
    columns = _BILL_COLUMNS_WITH_PAYABLE if shows_payable else _BILL_COLUMNS
    print_rows(written, columns, output, title)


@app.command(rich_help_panel=SECTION, epilog=example("export 2026-06 --output june.xlsx"))
def export(
    period: Annotated[
        str | None,
        typer.Argument(
            metavar="[PERIOD]",
            help="The billing period. Omit it to export the journal of every final period.",
        ),
    ] = None,
    file: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="The file to write: a statement (.csv, .parquet or .xlsx), the journal"
            " (.beancount) or an audit bundle (.bundle). Omit it to print CSV or the journal.",
        ),
    ] = None,
    file_format: Annotated[
        Literal["csv", "parquet", "xlsx", "beancount", "bundle"] | None,
        typer.Option("--format", help="The format to write. [default: the file's extension]"),
    ] = None,
    participant: Annotated[
        str | None,
        typer.Option(
            metavar="ID", help="Export only this participant's lines and the lines billed to it."
        ),
    ] = None,
    preliminary: Annotated[
        bool,
        typer.Option(
            "--preliminary", help="Export the latest preliminary statement, marked as preliminary."
        ),
    ] = False,
    db: Db = DEFAULT_DB,
) -> None:
    """Write a statement as CSV, Parquet or Excel, the journal for Beancount, or an audit bundle."""
    from ledger.service import exports

    if file is None:
        with store_at(db) as store:
            exports.export_text(
                store,
                period,
                sys.stdout.buffer,
                file_format=file_format,
                participant=participant,
                preliminary=preliminary,
            )
        return
    with store_at(db) as store, show_progress("Exporting") as progress:
        written_format = exports.export_file(
            store,
            period,
            file,
            file_format=file_format,
            participant=participant,
            preliminary=preliminary,
            progress=progress,
        )
    print_notice(f"Wrote {file}.")
    if written_format == "bundle":
        print_notice(f"To check it on any machine: wesm-ledger verify {shlex.quote(str(file))}")
