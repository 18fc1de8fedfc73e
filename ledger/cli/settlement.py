"""The commands for checking, settling and approving a period."""

import sys
from contextlib import redirect_stdout
from datetime import date
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ledger.cli.options import (
    DEFAULT_DB,
    MAX_NUMBER,
    AllowGaps,
    Db,
    DeadlineDate,
    Format,
    Output,
    Period,
    example,
    parse_assignments,
    parse_date_option,
    store_at,
)
from ledger.cli.terminal import print_text, show_progress
from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError

if TYPE_CHECKING:
    from ledger.messages.facts import SettlementRequested
    from ledger.service.store import Store

SECTION = "Settlement"

KeepDate = Annotated[
    bool,
    typer.Option(
        "--keep-date",
        help="Issue the run on its requested date, instead of the day of its release."
        " Use this when you load past periods.",
    ),
]

app = typer.Typer()


@app.command(rich_help_panel=SECTION, epilog=example("status"))
def status(on: DeadlineDate = None, db: Db = DEFAULT_DB, output: Output = Format.table) -> None:
    """Show the periods, held runs, refusals, unsent events and overdue amounts."""
    from ledger.cli.printing.status import print_status
    from ledger.service import reports

    with store_at(db) as store:
        print_status(reports.get_status(store, on), output)


@app.command(rich_help_panel=SECTION, epilog=example("open-pool 2026-06 --balance 1000000.00"))
def open_pool(
    period: Annotated[
        str,
        typer.Argument(metavar="PERIOD", help="The first period to be settled, such as 2026-06."),
    ],
    balance: Annotated[
        str, typer.Option(metavar="PESOS", help="The pool's balance before that period.")
    ] = "0",
    past_surplus: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PERIOD=PESOS",
            help="The surplus of an earlier period. Repeat the option for each period.",
        ),
    ] = None,
    revision: Annotated[
        int,
        typer.Option(
            min=0,
            max=MAX_NUMBER,
            metavar="N",
            help="Give a higher revision to correct an earlier opening.",
        ),
    ] = 0,
    db: Db = DEFAULT_DB,
) -> None:
    """Open the retention pool at the first period to be settled."""
    from ledger.cli.printing.runs import print_outcome
    from ledger.service import facts

    surplus_by_period = parse_assignments(past_surplus, "--past-surplus", "2026-05=2500000.00")
    with store_at(db) as store:
        result = facts.open_pool(
            store, period, balance=balance, past_surplus=surplus_by_period, revision=revision
        )
    print(f"The pool opens {period} with {result.opening.balance:,}.")
    for outcome in result.runs:
        print_outcome(outcome)


@app.command(rich_help_panel=SECTION, epilog=example("check 2026-06 --date 2026-07-13"))
def check(
    period: Period,
    issue_date: Annotated[
        date | None,
        typer.Option(
            "--date",
            parser=parse_date_option,
            metavar="DATE",
            help="The statement's date of issue. [default: the held run's date, or today]",
        ),
    ] = None,
    allow_gaps: AllowGaps = False,
    run: Annotated[
        Literal["final", "adjustment", "restatement"] | None,
        typer.Option(
            help="The kind of run to check. [default: the held run; otherwise final,"
            " or adjustment if the period is already final]"
        ),
    ] = None,
    keep_date: Annotated[
        bool,
        typer.Option(
            "--keep-date",
            help="Calculate a held run as of its requested date, instead of today.",
        ),
    ] = False,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show a period's totals, gaps and findings, without posting anything.

    The exit status is 1 if a finding is not accepted, or if the run would be held.
    """
    from ledger.cli.printing.checks import print_check
    from ledger.service import review

    with store_at(db) as store, show_progress(f"Checking {period}") as progress:
        report = review.check(
            store,
            period,
            date=issue_date,
            allow_gaps=allow_gaps,
            run=run,
            keep_date=keep_date,
            progress=progress,
        )
    print_check(report, output)
    if not report.is_clean:
        raise typer.Exit(1)


@app.command(
    rich_help_panel=SECTION, epilog=example("settle 2026-06 --run final --date 2026-07-13")
)
def settle(
    period: Period,
    run: Annotated[
        Literal["preliminary", "final", "adjustment", "restatement"],
        typer.Option(help="The kind of run. A preliminary run posts nothing to the accounts."),
    ] = "preliminary",
    issue_date: Annotated[
        date | None,
        typer.Option(
            "--date",
            parser=parse_date_option,
            metavar="DATE",
            help="The statement's date of issue. [default: today]",
        ),
    ] = None,
    allow_gaps: AllowGaps = False,
    reason: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help="What the restatement corrects. A restatement needs it."),
    ] = None,
    revision: Annotated[
        int,
        typer.Option(
            min=0,
            max=MAX_NUMBER,
            metavar="N",
            help="Give a higher revision, with --date, to correct the date of a final run.",
        ),
    ] = 0,
    yes: Annotated[
        bool,
        typer.Option(
            "--yes",
            help="Skip the confirmation. If review is on, a final run in a terminal first shows"
            " its findings and asks you to confirm.",
        ),
    ] = False,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Request a settlement run.

    If an input is missing, the run is held. It continues by itself when the input arrives.
    """
    from ledger.cli.printing.runs import print_outcome, print_settlement
    from ledger.service import runs

    request = runs.build_request(
        period, run, date=issue_date, allow_gaps=allow_gaps, reason=reason, revision=revision
    )
    with store_at(db) as store:
        if not yes and _is_interactive():
            _confirm_request(store, request)
        with show_progress(f"Settling {period}") as progress:
            result = runs.settle(store, request, progress=progress, on_other_run=print_outcome)
    print_settlement(result, output)


def _is_interactive() -> bool:
    return bool(sys.stdin and sys.stdin.isatty())


def _confirm_request(store: "Store", request: "SettlementRequested") -> None:
    """Show the checks of a final run under review, and raise LedgerError if the user declines."""
    from ledger.cli.printing.checks import print_check_report
    from ledger.service import review

    with show_progress(f"Checking {request.period}") as progress:
        report = review.check_before_settling(store, request, progress)
    if report is None:
        return
    if report.held or report.awaits_approval:
        warning = "The run will be held."
    else:
        warning = "A final statement never changes."
    with redirect_stdout(sys.stderr):
        print_check_report(report)
        question = f"\n{warning} Request the final run of {request.period}?"
        if not typer.confirm(question, err=True):
            raise LedgerError(Diagnostic("cancelled", "cancelled, so no run was requested"))


@app.command(
    rich_help_panel=SECTION,
    epilog=example("accept 2026-06 meter_dead-0123456789ab --by NAME --reason 'shut for repairs'"),
)
def accept(
    period: Period,
    findings: Annotated[
        list[str],
        typer.Argument(metavar="FINDING...", help="The findings' ids, as `check` lists them."),
    ],
    by: Annotated[
        str, typer.Option(metavar="NAME", help="Who accepts the findings. It is kept in the log.")
    ],
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why the findings are not mistakes.")],
    until: Annotated[
        str | None,
        typer.Option(metavar="PERIOD", help="Also accept them in later periods, up to this one."),
    ] = None,
    keep_date: KeepDate = False,
    db: Db = DEFAULT_DB,
) -> None:
    """Accept findings that are not mistakes, so that they no longer hold a run.

    An acceptance does not cover a run in which the amount at stake is more than 1.5 times the
    accepted amount. If `review` is `findings`, a held run is issued when its last finding is
    accepted. If `review` is `always`, the run still needs an approval.
    """
    from ledger.cli.printing.runs import print_acceptances
    from ledger.service import acceptances

    messages = acceptances.build_acceptances(
        period, findings, by=by, reason=reason, until=until, keep_date=keep_date
    )
    with store_at(db) as store, show_progress(f"Checking {period}") as progress:
        result = acceptances.accept(store, messages, progress=progress)
    print_acceptances(result)


@app.command(
    rich_help_panel=SECTION,
    epilog=example("approve 2026-06 --by NAME --reason 'an outage explains the losses'"),
)
def approve(
    period: Period,
    by: Annotated[
        str, typer.Option(metavar="NAME", help="Who approves the result. It is kept in the log.")
    ],
    reason: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Why the result is approved.")
    ] = None,
    digest: Annotated[
        str | None,
        typer.Option(
            "--digest",
            metavar="DIGEST",
            help="The digest of the result, as `check` prints it. [default: the held result]",
        ),
    ] = None,
    keep_date: KeepDate = False,
    db: Db = DEFAULT_DB,
) -> None:
    """Approve a result that is held for review.

    The approval releases one run, and no longer applies if an amount changes. A held run is issued
    on the day of its release, unless you give --keep-date.
    """
    from ledger.cli.printing.runs import print_outcome
    from ledger.service import review

    with store_at(db) as store, show_progress(f"Settling {period}") as progress:
        result = review.approve(
            store, period, by, reason=reason, digest=digest, keep_date=keep_date, progress=progress
        )
    print_text(f"{result.approval.by} approved the result {result.approval.digest} of {period}.")
    for outcome in result.runs:
        print_outcome(outcome)
    if result.still_held:
        raise LedgerError(result.still_held)
    print_text(result.issue_notice.render("note"))
