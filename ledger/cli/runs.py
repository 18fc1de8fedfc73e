"""Commands that tell the ledger something: `open-pool`, `settle`, `retract` and `redistribute`."""

from datetime import date
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ledger.cli.intake import Columns, DecimalMark, Encoding, Revision, Sheet, Totals
from ledger.cli.printing import print_posted
from ledger.cli.review import confirm
from ledger.cli.terminal import (
    DEFAULT_DB,
    Db,
    Format,
    Output,
    Period,
    notice,
    parse_date,
    progress,
    show,
)
from ledger.errors import LedgerError

if TYPE_CHECKING:
    from ledger.rules.money import Money


class Run(StrEnum):
    preliminary = "preliminary"
    final = "final"
    adjustment = "adjustment"
    restatement = "restatement"


def _money(text: str, option: str) -> "Money":
    from ledger.messages.codec import from_wire
    from ledger.rules.money import Money

    try:
        amount = from_wire(Money, text)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint=option) from None
    assert isinstance(amount, Money)
    return amount


def open_pool(
    period: Period,
    balance: Annotated[
        str, typer.Option(metavar="PESOS", help="The pool before that period.")
    ] = "0",
    past_surplus: Annotated[
        list[str] | None,
        typer.Option(metavar="PERIOD=PESOS", help="An earlier period's surplus; repeat for each."),
    ] = None,
    revision: Revision = 0,
    db: Db = DEFAULT_DB,
) -> None:
    """Open the retention pool at the first period to be settled."""
    from ledger.messages.facts import PoolOpened
    from ledger.service import commands
    from ledger.store.log import Log

    pairs = (text.partition("=") for text in past_surplus or ())
    past = {earlier: _money(amount, "--past-surplus") for earlier, _, amount in pairs}
    try:
        opened = PoolOpened(
            period=period,
            balance=_money(balance, "--balance"),
            past_surplus=past or None,
            revision=revision,
        )
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None
    with Log.open(db, create=True) as log:
        outcomes = commands.open_pool(log, opened)
    print(f"The pool opens {period} with {opened.balance:,}.")
    for outcome in outcomes:
        notice(outcome.describe())


def settle(
    period: Period,
    run: Annotated[Run, typer.Option(help="A preliminary run posts nothing.")] = Run.preliminary,
    issued: Annotated[
        date | None,
        typer.Option(
            "--date", parser=parse_date, metavar="DATE", help="Of issue. [default: today]"
        ),
    ] = None,
    allow_gaps: Annotated[
        bool,
        typer.Option("--allow-gaps", help="Take the schedule, or zero, for a missing reading."),
    ] = False,
    reason: Annotated[
        str | None, typer.Option(metavar="TEXT", help="What a restatement corrects.")
    ] = None,
    revision: Annotated[
        int,
        typer.Option(
            min=0, max=2**62, metavar="N", help="A higher one corrects the date of a final run."
        ),
    ] = 0,
    yes: Annotated[
        bool, typer.Option("--yes", help="With review on, do not ask before a final run.")
    ] = False,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Request a run. If it lacks an input, it is held and goes ahead when that arrives."""
    from ledger.reports.runs import documents_issued
    from ledger.service import commands
    from ledger.settlement.books.books import Books
    from ledger.store.log import Log

    if run is Run.restatement and not (reason or "").strip():
        raise typer.BadParameter("say what the restatement corrects", param_hint="--reason")
    if revision and run is Run.final and issued is None:
        raise typer.BadParameter("give the date that --revision is to set", param_hint="--date")
    warnings: list[str] = []
    with Log.open(db) as log:
        if run is Run.final and not yes:
            confirm(log, period, issued, allow_gaps)
        with progress(f"Settling {period}") as step:
            posted = commands.settle(
                log,
                period,
                run.value,
                issued,
                allow_gaps,
                step,
                lambda outcome: notice(outcome.describe()),
                reason=reason,
                revision=revision,
                warn=warnings.append,
            )
        warnings += documents_issued(Books(log), posted)
    print_posted(posted, output)
    for warning in warnings:
        notice(warning)


def retract(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="The message's source.")],
    id: Annotated[
        str,
        typer.Argument(metavar="ID", help="Its id, as `status`, `import` and `explain` show it."),
    ],
    reason: Annotated[str | None, typer.Option(metavar="TEXT", help="Kept in the log.")] = None,
    db: Db = DEFAULT_DB,
) -> None:
    """Withdraw a mistaken fact or a held request. Nothing is erased."""
    from ledger.service import commands
    from ledger.store.log import Log

    with Log.open(db) as log:
        retraction, outcomes = commands.retract(log, source, id, reason)
    print(f"Retracted. To undo it: wesm-ledger retract {commands.SOURCE} {retraction}")
    for outcome in outcomes:
        notice(outcome.describe())


def redistribute(
    participant: Annotated[str, typer.Argument(metavar="PARTICIPANT", help="The utility.")],
    received: Annotated[
        date, typer.Option(parser=parse_date, metavar="DATE", help="When it received the lump sum.")
    ],
    out: Annotated[
        Path, typer.Option("--output", metavar="OUT", help="For the credits: .csv or .parquet.")
    ],
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]",
            help="customer, period, kwh. Without it, replay what the ledger holds.",
        ),
    ] = None,
    amount: Annotated[
        str | None, typer.Option(metavar="PESOS", help="The lump sum; needed with FILE.")
    ] = None,
    revision: Revision = 0,
    decimal: DecimalMark = None,
    totals: Totals = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    columns: Columns = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Split a utility's lump sum among its end-users by kWh."""
    if (file is None) != (amount is None):
        raise typer.BadParameter("give FILE and --amount together")
    if out.suffix.lower() not in (".csv", ".parquet") or (file and out.resolve() == file.resolve()):
        raise typer.BadParameter("name a new .csv or .parquet file", param_hint="--output")
    lump_sum = _money(amount or "0", "--amount")
    if lump_sum.units < 0:
        raise typer.BadParameter("a lump sum cannot be negative", param_hint="--amount")
    if file and not file.is_file():
        raise LedgerError(f"there is no file {file}; check the path")

    from ledger.files.importing.credits import credits_file
    from ledger.files.importing.lump_sums import LumpSumFile, write_credits
    from ledger.files.options import ImportOptions
    from ledger.store.log import Log

    options = ImportOptions(
        revision=revision,
        decimal=decimal,
        totals=totals,
        encoding=encoding,
        sheet=sheet,
        columns=columns or (),
    )
    given = LumpSumFile(file, lump_sum, options) if file else None
    with credits_file(out) as keep, Log.open(db, create=bool(file), read_only=not file) as log:
        event = write_credits(log, participant, received, given, keep, notice)
    credits = [{"credit_period": period, "amount": part} for period, part in event.credits.items()]
    show(
        credits,
        ["credit_period", "amount"],
        output,
        f"{event.rows:,} credits, {event.amount:,} in all, are in {out}",
    )
