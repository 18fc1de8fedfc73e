"""The commands for compensation claims, and for passing lump sums on to end-users."""

from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ledger.cli import file_options
from ledger.cli.options import (
    DEFAULT_DB,
    AsOf,
    Db,
    DeadlineDate,
    Format,
    Output,
    example,
    parse_date_option,
    store_at,
)
from ledger.cli.terminal import print_diagnostic, print_json, print_rows, print_table, print_text
from ledger.rules.calendar import FIRST_YEAR, LAST_YEAR
from ledger.service.arguments import parse_date_or_today

if TYPE_CHECKING:
    from ledger.service.imports import ImportOptions
    from ledger.service.results import ClaimDetail

SECTION = "Claims and lump sums"
_CLAIM_COLUMNS = (
    "claim",
    "claimant",
    "category",
    "period",
    "state",
    "next_step",
    "deadline",
    "overdue",
    "amount",
    "billed",
    "collected",
    "note",
)
_CLAIM_INTERVAL_COLUMNS = (
    "interval_end",
    "resource",
    "conditions",
    "reading",
    "scheduled",
    "sold",
    "ancillary",
    "eligible",
    "price_paid",
    "excluded",
    "lacks",
)
_INSTALLMENT_COLUMNS = ("period", "customer", "amount", "state", "collected")
_BALANCE_COLUMNS = ("participant", "billed", "paid", "owes", "accrued", "collected", "awaits")
_HOLIDAY_COLUMNS = ("date", "name", "state", "recorded")

app = typer.Typer()


@app.command(rich_help_panel=SECTION, epilog=example("claims --on 2026-08-01"))
def claims(
    on: DeadlineDate = None,
    only_open: Annotated[
        bool,
        typer.Option(
            "--open",
            help="Show only claims that are still to be decided, billed, refunded or collected.",
        ),
    ] = False,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """List the claims, each with its state and its next deadline."""
    from ledger.service import reports

    day = parse_date_or_today(on)
    with store_at(db) as store:
        summaries = reports.list_claims(store, day, only_open=only_open)
    print_rows(summaries, _CLAIM_COLUMNS, output, f"Claims on {day}")


@app.command(rich_help_panel=SECTION, epilog=example("claim C-17"))
def claim(
    claim_id: Annotated[str, typer.Argument(metavar="ID", help="The claim's id.")],
    on: DeadlineDate = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show one claim with its intervals, its shares and its installments."""
    from ledger.service import reports

    with store_at(db) as store:
        detail = reports.get_claim(store, claim_id, on)
    if output is Format.json:
        print_json(detail)
    elif output is Format.csv:
        print_rows(detail.intervals, _CLAIM_INTERVAL_COLUMNS, output)
    else:
        _print_claim_tables(detail)


def _print_claim_tables(detail: "ClaimDetail") -> None:
    print_rows([detail.summary], _CLAIM_COLUMNS, Format.table, f"Claim {detail.summary.claim}")
    print()
    for message in detail.messages:
        print_text(message)
    print()
    print_rows(detail.intervals, _CLAIM_INTERVAL_COLUMNS, Format.table, "Intervals")
    print()
    print_table(["customer", "share"], list(detail.shares.items()), "Shares")
    print()
    print_rows(detail.installments, _INSTALLMENT_COLUMNS, Format.table, "Installments")


@app.command(rich_help_panel=SECTION, epilog=example("installments C-17"))
def installments(
    claim_id: Annotated[
        str | None,
        typer.Argument(metavar="[CLAIM]", help="The claim's id. Omit it to show every claim."),
    ] = None,
    as_of: AsOf = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show the installment schedule of one claim, or of every claim."""
    from ledger.service import reports

    with store_at(db) as store:
        schedule = reports.list_installments(store, claim_id, as_of)
    print_rows(schedule, ("claim", *_INSTALLMENT_COLUMNS), output, "Installments")


@app.command(rich_help_panel=SECTION, epilog=example("balances"))
def balances(as_of: AsOf = None, db: Db = DEFAULT_DB, output: Output = Format.table) -> None:
    """Show what each customer owes on claims, and what each claimant has yet to receive."""
    from ledger.service import reports

    with store_at(db) as store:
        rows = reports.list_balances(store, as_of)
    print_rows(rows, _BALANCE_COLUMNS, output, "Additional compensation (PHP)")


@app.command(rich_help_panel=SECTION, epilog=example("holidays 2027"))
def holidays(
    year: Annotated[
        int | None,
        typer.Argument(
            metavar="[YEAR]",
            min=FIRST_YEAR,
            max=LAST_YEAR,
            help="The year to show. Omit it to show every year that is in use.",
        ),
    ] = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show the holidays that claim deadlines use, and which of them are estimates."""
    from ledger.service import reports

    with store_at(db) as store:
        print_rows(reports.list_holidays(store, year), _HOLIDAY_COLUMNS, output, "Holidays")


@app.command(
    rich_help_panel=SECTION,
    epilog=example(
        "redistribute DU-A kwh.csv --amount 5000.00 --received 2026-07-20 --output credits.csv"
    ),
)
@file_options.with_import_options("revision", "decimal", "totals", "encoding", "sheet", "columns")
def redistribute(
    participant: Annotated[str, typer.Argument(metavar="PARTICIPANT", help="The utility's id.")],
    received: Annotated[
        date,
        typer.Option(
            parser=parse_date_option,
            metavar="DATE",
            help="The date on which the utility received the lump sum.",
        ),
    ],
    credits_file: Annotated[
        Path,
        typer.Option(
            "--output", metavar="OUT", help="The .csv or .parquet file to write the credits to."
        ),
    ],
    consumption_file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]",
            help="A table with the columns customer, period and kwh."
            " Omit it to write the credits that the ledger already holds.",
        ),
    ] = None,
    amount: Annotated[
        str | None, typer.Option(metavar="PESOS", help="The lump sum. It is required with FILE.")
    ] = None,
    *,
    options: "ImportOptions",
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Divide a utility's lump sum among its end-users in proportion to their kWh."""
    from ledger.service import lump_sums

    with store_at(db) as store:
        result = lump_sums.redistribute(
            store,
            participant,
            received=received,
            output=credits_file,
            consumption_file=consumption_file,
            amount=amount,
            options=options,
            notify=print_diagnostic,
        )
    rows = [{"credit_period": period, "amount": part} for period, part in result.credits.items()]
    title = f"Wrote {result.rows:,} credits, {result.amount:,} in total, to {credits_file}"
    print_rows(rows, ("credit_period", "amount"), output, title)
