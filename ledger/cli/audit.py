"""The commands for auditors."""

from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ledger.cli import file_options
from ledger.cli.options import (
    DEFAULT_DB,
    AsOf,
    Db,
    Format,
    Output,
    ParticipantArgument,
    Period,
    example,
    parse_assignments,
    parse_date_option,
    store_at,
)
from ledger.cli.terminal import (
    print_diagnostic,
    print_json,
    print_notice,
    print_rows,
    show_progress,
)
from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.service.arguments import Comparison

if TYPE_CHECKING:
    from ledger.service.imports import ImportOptions

SECTION = "Audit"
_DETAIL_COLUMNS = ("period", "run", "participant", "rows", "file")
_UNANCHORED_BUNDLE = Diagnostic(
    "bundle_not_anchored",
    "the bundle was checked only against itself",
    detail="A bundle that was rewritten as a whole would also pass.",
    hint="add the --seal from your invoice, or the operator's --public-key",
)

app = typer.Typer()


@app.command(rich_help_panel=SECTION, epilog=example("explain 2026-06 DU-A --kind rebate"))
def explain(
    period: Period,
    participant: ParticipantArgument,
    kind: Annotated[
        str | None,
        typer.Option(
            "--kind", metavar="KIND", help="Explain only the lines of this kind, such as rebate."
        ),
    ] = None,
    days: Annotated[
        list[date] | None,
        typer.Option(
            "--day",
            parser=parse_date_option,
            metavar="DATE",
            help="Show the intervals of this trading date. Repeat the option for more dates.",
        ),
    ] = None,
    all_intervals: Annotated[
        bool, typer.Option("--all-intervals", help="Show the intervals of every trading date.")
    ] = False,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show how each line was calculated, down to the intervals and the source messages."""
    from ledger.cli.printing.explanations import print_explanation
    from ledger.service import audit

    shown_days = None if all_intervals else days or []
    with store_at(db) as store, show_progress(f"Explaining {period}") as progress:
        explanation = audit.explain(
            store, period, participant, kind=kind, days=shown_days, progress=progress
        )
    print_explanation(explanation, output)


@app.command(
    rich_help_panel=SECTION, epilog=example("detail 2026-06 --participant DU-A --output du-a.xlsx")
)
def detail(
    period: Period,
    file: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="FILE", help="The .csv, .parquet or .xlsx file to write."
        ),
    ],
    participant: Annotated[
        str | None,
        typer.Option(
            metavar="ID", help="Write only this participant's rows and the rows billed to it."
        ),
    ] = None,
    meters: Annotated[
        bool, typer.Option("--meters", help="Write the meter rows that the statement used instead.")
    ] = False,
    preliminary: Annotated[
        bool,
        typer.Option(
            "--preliminary", help="Use the latest preliminary run, even if the period is final."
        ),
    ] = False,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Write the MWh, price and amount of every interval behind a statement's trading lines.

    Until the period is final, the rows come from its latest preliminary run.
    """
    from ledger.service.detail import write_detail

    with store_at(db) as store, show_progress(f"Listing the intervals of {period}") as progress:
        written = write_detail(
            store,
            period,
            file,
            participant=participant,
            meters=meters,
            preliminary=preliminary,
            progress=progress,
        )
    if output is Format.json:
        print_json(written)
    else:
        print_rows([written], _DETAIL_COLUMNS, output)
    for notice in written.diagnostics:
        print_diagnostic(notice, "note")


@app.command(rich_help_panel=SECTION, epilog=example("diff 2026-06 --against preliminary"))
def diff(
    period: Period,
    against: Annotated[
        Comparison,
        typer.Option(
            help="What to compare. Nothing is posted. 'today' compares the final statement with a"
            " new calculation from current data."
            " 'preliminary' compares the latest preliminary statement with the final one, or with"
            " what a final run would issue now. 'adjustment' and 'restatement' show what that"
            " run would bill now."
        ),
    ] = "today",
    allow_gaps: Annotated[
        bool,
        typer.Option("--allow-gaps", help="Allow missing readings in the run that is previewed."),
    ] = False,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show who gains and loses between two versions of a period, and which messages caused it."""
    from ledger.cli.printing.audit import print_diff
    from ledger.service import audit

    with store_at(db) as store:
        print_diff(audit.diff(store, period, against=against, allow_gaps=allow_gaps), output)


@app.command(rich_help_panel=SECTION, epilog=example("replay 2026-06 --set retention_percent=5"))
def replay(
    period: Period,
    as_of: AsOf = None,
    changed_settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="NAME=VALUE",
            help="Try another value for a setting. Repeat the option for more settings.",
        ),
    ] = None,
    allow_gaps: Annotated[
        bool,
        typer.Option(
            "--allow-gaps", help="Continue even if readings were missing at the --as-of time."
        ),
    ] = False,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Calculate a period again from the data that its final run used.

    Nothing is posted. Without --as-of and --set, the exit status is 1 if the result differs from
    the issued statement.
    """
    from ledger.cli.printing.statements import print_statement
    from ledger.service import audit

    settings = parse_assignments(changed_settings, "--set", "retention_percent=5")
    with store_at(db) as store, show_progress(f"Replaying {period}") as progress:
        result = audit.replay(
            store, period, as_of=as_of, settings=settings, allow_gaps=allow_gaps, progress=progress
        )
    if result.statement.seal:
        print_statement(result.statement, output)
        print_notice(f"The replay of {period} equals the issued statement.")
    else:
        print_statement(result.statement, output, f"Replay of {period}, not as issued")
    if result.mismatch:
        raise LedgerError(result.mismatch)


@app.command(rich_help_panel=SECTION, epilog=example("reconcile 2026-06 their-figures.xlsx"))
@file_options.with_import_options("dates", "decimal", "totals", "encoding", "sheet", "columns")
def reconcile(
    period: Period,
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]",
            # The reader gives a better message than Click for a path that cannot be read.
            readable=False,
            help="A CSV, Excel or Parquet table of lines (participant, kind, amount), of pairs"
            " (seller, buyer, amount, vat, ewt) or of interval rows as `detail` writes them."
            " Omit it to compare the upstream surplus with the surplus that the ledger calculates"
            " from the readings.",
        ),
    ] = None,
    participant: Annotated[
        str | None,
        typer.Option(
            metavar="ID", help="Compare only this participant's lines and the lines billed to it."
        ),
    ] = None,
    *,
    options: "ImportOptions",
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Compare another party's figures with the ledger's.

    The exit status is 1 if any figure differs.
    """
    from ledger.cli.printing.audit import print_reconciliation
    from ledger.service import reconciliation

    with store_at(db) as store, show_progress(f"Reconciling {period}") as progress:
        result = reconciliation.reconcile(
            store, period, file, options, participant=participant, progress=progress
        )
    print_reconciliation(result, output)
    if mismatch := result.describe_mismatch():
        raise LedgerError(mismatch)
    print_notice("The figures agree.")


def _parse_public_key(text: str) -> str:
    """Return the text of `--public-key` if it is a key, and not for example a file's name."""
    from ledger.service.integrity import is_public_key

    if not is_public_key(text):
        raise typer.BadParameter("give the 64 hexadecimal digits that `keygen` printed, not a file")
    return text


@app.command(rich_help_panel=SECTION, epilog=example("verify"))
def verify(
    bundle: Annotated[
        Path | None,
        typer.Argument(
            metavar="[BUNDLE]", help="An audit bundle from `export`, to check instead of the store."
        ),
    ] = None,
    seals: Annotated[
        list[str] | None,
        typer.Option(
            "--seal",
            metavar="POSITION:HASH",
            help="A published seal that the log must contain. Repeat the option for more seals.",
        ),
    ] = None,
    public_key: Annotated[
        str | None,
        typer.Option(
            metavar="HEX",
            parser=_parse_public_key,
            help="The public key that must have signed every seal.",
        ),
    ] = None,
    since: Annotated[
        str | None,
        typer.Option(
            metavar="POSITION:HASH",
            help="Check only the events after this seal. Earlier events are assumed to be"
            " unchanged since you last verified them.",
        ),
    ] = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Check the log's integrity, the balance of the books and the replay of every period."""
    from ledger.cli.printing.audit import print_verification
    from ledger.service import integrity

    if bundle and since is not None:
        raise typer.BadParameter(
            "a bundle is always verified as a whole; omit this option", param_hint="--since"
        )
    with store_at(db) as store, show_progress("Verifying") as progress:
        if bundle:
            result = integrity.verify_bundle(
                bundle, seals=seals or (), public_key=public_key, progress=progress
            )
        else:
            result = integrity.verify(
                store, seals=seals or (), public_key=public_key, since=since, progress=progress
            )
    print_verification(result, output)
    if failure := integrity.describe_failure(result):
        raise LedgerError(failure)
    print_notice(f"Verified from the seal on. {result.trusted}" if result.trusted else "Verified.")
    if bundle and not seals and not public_key:
        print_diagnostic(_UNANCHORED_BUNDLE, "note")
