"""The auditor's commands."""

from collections.abc import Iterator
from datetime import date
from enum import StrEnum
from typing import Annotated

import typer

from ledger.cli.printing import print_statement, print_tree
from ledger.cli.terminal import (
    DEFAULT_DB,
    AsOf,
    Db,
    Format,
    Output,
    Period,
    notice,
    parse_date,
    print_json,
    printable,
    progress,
    reading,
    show,
)
from ledger.errors import LedgerError

MOST_LISTED = 20


class Against(StrEnum):
    today = "today"
    preliminary = "preliminary"
    restatement = "restatement"


def replay(
    period: Period,
    as_of: AsOf = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Try another setting; repeat for more."),
    ] = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Compute a period afresh from the facts known at its final run. It posts nothing."""
    from ledger.audit.replay import recorded_run
    from ledger.audit.replay import replay as replayed
    from ledger.reports.as_of import position_of
    from ledger.settlement.runs.replay import differences

    if any("=" not in change for change in changes or ()):
        raise typer.BadParameter(
            "write it as NAME=VALUE, such as retention_percent=5", param_hint="--set"
        )
    settings = dict(change.split("=", 1) for change in changes or ())
    with reading(db) as log:
        with progress(f"Replaying {period}") as step:
            statement = replayed(
                log, period, position_of(log, as_of) if as_of else None, settings, step
            )
        print_statement(
            statement, output, "" if statement.seal else f"Replay of {period}, not as issued"
        )
        if statement.seal:
            notice(f"The replay of {period} equals the issued statement.")
        elif not as_of and not settings:
            found = list(differences(recorded_run(log, period).statement, statement))[:MOST_LISTED]
            raise LedgerError(
                "\n  - ".join(
                    [
                        f"the replay differs from the issued statement of {period} (see `wesm-ledger verify`):",
                        *found,
                    ]
                )
            )


def explain(
    period: Period,
    participant: Annotated[str, typer.Argument(metavar="PARTICIPANT")],
    kind: Annotated[
        str | None, typer.Option(metavar="KIND", help="Only lines of this kind, such as rebate.")
    ] = None,
    day: Annotated[
        list[date] | None,
        typer.Option(parser=parse_date, metavar="DATE", help="Show this trading date's intervals."),
    ] = None,
    all_intervals: Annotated[
        bool, typer.Option("--all-intervals", help="Show every interval.")
    ] = False,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show each line as a tree of clauses and formulas, down to intervals and source messages."""
    from ledger.audit.explain import explain as explained
    from ledger.audit.explanation import flattened

    with reading(db) as log, progress(f"Explaining {period}") as step:
        found = explained(
            log, period, participant, kind, None if all_intervals else day or (), step
        )

    def rows() -> Iterator[dict[str, object]]:
        return (row for each in found.lines for row in flattened(each.tree))

    if output is Format.json:
        print_json(found)
    elif output is Format.csv:
        show(rows(), [name for name in next(rows()) if name != "day"], output)
    else:
        for each in found.lines:
            print_tree(each.tree)
            print()
        print(
            f"Total: {found.total:,}. A + is a part of the amount above it, and a * is an input to its formula."
        )
    for approval in found.approvals if output is Format.table else ():
        print(printable(approval))
    if found.erratum:
        notice(f"erratum: {found.erratum}")
    if closed := next((row["day"] for row in rows() if row["day"]), None):
        notice(
            f"For a trading date's intervals and messages, add --day {closed}; for all, --all-intervals."
        )


def diff(
    period: Period,
    against: Annotated[
        Against,
        typer.Option(
            help="today: the statement against today's facts. preliminary: that against the final."
            " restatement: what restating from this period on would bill."
        ),
    ] = Against.today,
    allow_gaps: Annotated[
        bool, typer.Option("--allow-gaps", help="As the restatement would be asked to.")
    ] = False,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show who gains and loses between two versions of a period, and which later messages caused it."""
    from ledger.audit import diff

    with reading(db) as log:
        found = diff.diff(log, period, against.value, allow_gaps)
    if output is Format.json:
        print_json(found)
        return
    show(
        found.changes,
        diff.Change.__struct_fields__,
        output,
        f"{period}: {found.before} against {found.after}",
    )
    if output is Format.table and (found.changes or found.causes):
        print()
        show(
            [{"participant": p, "gain": gain} for p, gain in found.gains.items()],
            ["participant", "gain"],
            output,
            "In all",
        )
        print(f"\nThe surplus changes by {found.surplus_change:,}.\n")
        if found.pool_change:
            print(f"A correction of {found.pool_change:,} would enter the pool.\n")
        show(found.causes, diff.Cause.__struct_fields__, output, "Causes")
        if found.before == "final":
            print(
                "\nThis is the period as if settled today. An adjustment run bills its trading lines, but takes"
            )
            print(
                "a change in the surplus through the pool of the next statement, so its rebates differ from these."
            )
            print("For what a restatement would bill, add --against restatement.")
