"""The commands that show what runs have issued: statements, the pool, accounts and prices."""

from typing import Annotated

import typer

from ledger.cli.options import (
    DEFAULT_DB,
    AsOf,
    Db,
    Format,
    Output,
    ParticipantArgument,
    Period,
    example,
    store_at,
)
from ledger.cli.settlement import SECTION
from ledger.cli.terminal import print_json, print_rows

_ACCOUNT_COLUMNS = ("period", "kind", "for_period", "billed_to", "state", "amount")
_PRICE_COLUMNS = ("interval_end", "resource", "price", "step", "clause", "past_intervals")

app = typer.Typer()


@app.command(rich_help_panel=SECTION, epilog=example("statement 2026-06 --format json"))
def statement(
    period: Period,
    preliminary: Annotated[
        bool, typer.Option("--preliminary", help="Show the latest preliminary statement instead.")
    ] = False,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show a period's final statement as it was issued."""
    from ledger.cli.printing.statements import print_statement
    from ledger.service.statements import get_statement

    with store_at(db) as store:
        print_statement(get_statement(store, period, preliminary=preliminary), output)


@app.command(rich_help_panel=SECTION, epilog=example("pool --as-of 2026-08-01"))
def pool(as_of: AsOf = None, db: Db = DEFAULT_DB, output: Output = Format.table) -> None:
    """Show the history of the retention pool."""
    from ledger.cli.printing.statements import print_pool_history
    from ledger.service import reports

    with store_at(db) as store:
        print_pool_history(reports.list_pool_periods(store, as_of), output)


@app.command(rich_help_panel=SECTION, epilog=example("account DU-A"))
def account(
    participant: ParticipantArgument,
    as_of: AsOf = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show a participant's rebates and interest."""
    from ledger.service import reports

    with store_at(db) as store:
        report = reports.get_account(store, participant, as_of)
    if output is Format.json:
        print_json(report)
        return
    print_rows(report.entries, _ACCOUNT_COLUMNS, output, f"Rebate account of {participant}")
    if output is Format.table:
        print(
            f"\nRebates: {report.rebates:,}. Interest: {report.interest:,}."
            f" Deferred: {report.deferred:,}."
        )


@app.command(
    rich_help_panel=SECTION, epilog=example("administered-prices 2026-06 --resource GEN-1")
)
def administered_prices(
    period: Period,
    resource: Annotated[
        str | None, typer.Option(metavar="ID", help="Show only this resource's prices.")
    ] = None,
    as_of: AsOf = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show each administered price, with the rule and the past intervals that determined it."""
    from ledger.service import reports

    with store_at(db) as store:
        prices = reports.iter_administered_prices(store, period, resource=resource, as_of=as_of)
        print_rows(prices, _PRICE_COLUMNS, output, f"Administered prices of {period}")
