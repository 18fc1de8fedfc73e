"""Commands that show what the ledger holds."""

from datetime import date
from typing import Annotated

import typer

from ledger.cli.printing import print_statement
from ledger.cli.terminal import (
    DEFAULT_DB,
    AsOf,
    Db,
    Format,
    Output,
    Period,
    parse_date,
    print_json,
    printable,
    progress,
    reading,
    show,
)
from ledger.rules.calendar import FIRST_YEAR, LAST_YEAR

On = Annotated[
    date | None,
    typer.Option(parser=parse_date, metavar="DATE", help="Judge deadlines on it. [default: today]"),
]
_INSTALLMENT = ["claim", "period", "customer", "amount", "state", "collected"]
_CLAIM = [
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
]


def status(on: On = None, db: Db = DEFAULT_DB, output: Output = Format.table) -> None:
    """Show the periods, held runs with their reasons, refusals, unsent events and who is overdue."""
    from ledger.clock import manila_today
    from ledger.reports.status import status as status_of

    with reading(db) as log:
        found = status_of(log, on or manila_today(), log.head().position)
    if output is Format.json:
        print_json(found)
        return
    columns = ["period", "state", "date", "surplus", "closing"]
    rows: list[dict[str, object]] = [
        dict(zip(columns, (p.period, "final", p.date, p.surplus, p.closing), strict=True))
        for p in found.periods
    ]
    rows += [
        {"period": run.period, "state": f"{run.run} run {run.state}", "reasons": run.reasons}
        for run in found.held
    ]
    show(rows, [*columns, "reasons"] if output is Format.csv else columns, output, "Periods")
    if output is Format.csv:
        return
    for run in found.held:
        print(
            printable(
                f"\nThe {run.run} run of {run.period} (source {run.source}, id {run.id}) is {run.state}:"
            )
        )
        print(printable("\n".join(f"  - {reason}" for reason in run.reasons)))
    if found.overdue:
        print()
        show(
            found.overdue,
            ["participant", "matter", "due", "amount", "days_late", "interest_so_far"],
            output,
            "Overdue",
        )
    print(
        f"\nEvents in the log: {found.position:,}. Not yet sent to Kafka: {found.unsent:,}. Refused: {found.refused:,}."
    )
    lines = [
        f"  refusal {each.number}: {each.origin}: {each.reason}" for each in found.latest_refusals
    ]
    lines += [f"Deferred: {amount:,} of {period}" for period, amount in found.deferred.items()]
    for line in (*lines, *(f"Notice: {text}" for text in found.notices)):
        print(printable(line))
    if found.review == "none":
        print(
            "Review is off, so a run with findings is posted all the same."
            " To turn it on, set `review` to `findings` (wesm-ledger template settings)."
        )


def statement(
    period: Period,
    preliminary: Annotated[
        bool, typer.Option("--preliminary", help="Show the latest preliminary one.")
    ] = False,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show a period's statement as issued."""
    from ledger.settlement.books.books import Books

    with reading(db) as log:
        books = Books(log, log.head().position)
        print_statement(
            books.preview(period).statement if preliminary else books.statement(period), output
        )


def pool(as_of: AsOf = None, db: Db = DEFAULT_DB, output: Output = Format.table) -> None:
    """Show the retention pool's history."""
    from ledger.reports import accounts
    from ledger.reports.as_of import position_of

    with reading(db) as log:
        history = accounts.pool_history(log, position_of(log, as_of))
    show(history, accounts.PoolPeriod.__struct_fields__, output, "Retention pool (PHP)")


def account(
    participant: Annotated[str, typer.Argument(metavar="PARTICIPANT")],
    as_of: AsOf = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show a participant's rebates and interest."""
    from ledger.reports import accounts
    from ledger.reports.as_of import position_of

    with reading(db) as log:
        found = accounts.account(log, participant, position_of(log, as_of))
    if output is Format.json:
        print_json(found)
        return
    show(
        found.entries,
        accounts.AccountEntry.__struct_fields__,
        output,
        f"Rebate account of {participant}",
    )
    if output is Format.table:
        print(
            f"\nRebates: {found.rebates:,}. Interest: {found.interest:,}. Deferred: {found.deferred:,}."
        )


def installments(
    claim: Annotated[str | None, typer.Argument(metavar="[CLAIM]")] = None,
    as_of: AsOf = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show the installment schedule of one claim, or of all."""
    from ledger.reports import accounts
    from ledger.reports.as_of import position_of

    with reading(db) as log:
        show(
            accounts.installments(log, position_of(log, as_of), claim),
            _INSTALLMENT,
            output,
            "Installments",
        )


def claims(
    on: On = None,
    only_open: Annotated[
        bool,
        typer.Option(
            "--open", help="Only those still to be decided, billed, refunded or collected."
        ),
    ] = False,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show the work list: each claim's state, its next deadline, and what is overdue."""
    from ledger.clock import manila_today
    from ledger.reports.claims import work_list

    with reading(db) as log:
        rows = work_list(log, on := on or manila_today(), log.head().position, only_open=only_open)
    show(rows, _CLAIM, output, f"Claims on {on}")


def claim(
    id: Annotated[str, typer.Argument(metavar="ID")],
    on: On = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show one claim, interval by interval, with its shares and its installments."""
    from ledger.clock import manila_today
    from ledger.reports.claims import claim_detail

    with reading(db) as log:
        found = claim_detail(log, id, on or manila_today(), log.head().position)
    if output is Format.json:
        print_json(found)
        return
    if output is Format.table:
        show([found.summary], _CLAIM, output, f"Claim {id}")
        print(printable("\n".join(["", *found.messages, ""])))
    figures = ["reading", "scheduled", "sold", "ancillary", "eligible", "price_paid"]
    show(
        found.intervals,
        ["interval_end", "resource", "conditions", *figures, "excluded", "lacks"],
        output,
        "Intervals",
    )
    if output is Format.table:
        print()
        show(
            [{"customer": c, "share": share} for c, share in found.shares.items()],
            ["customer", "share"],
            output,
            "Shares",
        )
        print()
        show(found.installments, _INSTALLMENT[1:], output, "Installments")


def balances(as_of: AsOf = None, db: Db = DEFAULT_DB, output: Output = Format.table) -> None:
    """Show what each customer owes on claims, and what each claimant awaits."""
    from ledger.reports import claims
    from ledger.reports.as_of import position_of

    with reading(db) as log:
        rows = claims.balances(log, position_of(log, as_of))
    show(rows, claims.Balance.__struct_fields__, output, "Additional compensation (PHP)")


def holidays(
    year: Annotated[
        int | None,
        typer.Argument(
            metavar="[YEAR]", min=FIRST_YEAR, max=LAST_YEAR, help="By default, all that are in use."
        ),
    ] = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show the holidays that claims' deadlines count with, and which of them are only estimates."""
    from ledger.clock import manila_today
    from ledger.reports.holidays import holidays_in_use
    from ledger.settlement.facts.holidays import Holiday

    with reading(db) as log:
        show(
            holidays_in_use(log, year, manila_today()),
            Holiday.__struct_fields__,
            output,
            "Holidays",
        )


def intervals(
    period: Period, as_of: AsOf = None, db: Db = DEFAULT_DB, output: Output = Format.table
) -> None:
    """Show energy and the load-weighted price for each interval and region."""
    from ledger.reports import intervals
    from ledger.reports.as_of import position_of

    with reading(db) as log, progress(f"Reading {period}") as step:
        rows = intervals.intervals(log, period, position_of(log, as_of), step)
    show(rows, intervals.RegionInterval.__struct_fields__, output, f"Intervals of {period}")


def administered_prices(
    period: Period,
    resource: Annotated[str | None, typer.Option(metavar="ID", help="Only this resource.")] = None,
    as_of: AsOf = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show each administered price, the step that gave it, and the past intervals that it used."""
    from ledger.reports import intervals
    from ledger.reports.as_of import position_of

    with reading(db) as log:
        rows = intervals.administered_prices(
            log, period, position_of(log, as_of) if as_of else None, resource
        )
        show(
            rows,
            intervals.AdministeredPrice.__struct_fields__,
            output,
            f"Administered prices of {period}",
        )
