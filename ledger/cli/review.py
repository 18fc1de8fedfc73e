"""`check` and `approve`, and the question before a final run."""

import sys
from datetime import date
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from ledger.cli.terminal import (
    DEFAULT_DB,
    Db,
    Format,
    Output,
    Period,
    notice,
    parse_date,
    print_json,
    print_table,
    printable,
    progress,
    reading,
    show,
)
from ledger.errors import LedgerError

if TYPE_CHECKING:
    from collections.abc import Iterable

    from ledger.checks.gaps import Gap
    from ledger.checks.report import CheckReport
    from ledger.checks.summary import Summary
    from ledger.domain.review import Finding
    from ledger.store.log import Log

_FINDING_COLUMNS = (
    "check",
    "period",
    "subjects",
    "first_date",
    "last_date",
    "pesos",
    "message",
    "remedy",
    "messages",
)
_MOST_GAP_LINES = 200


class CheckedRun(StrEnum):
    final = "final"
    adjustment = "adjustment"
    restatement = "restatement"


def check(
    period: Period,
    issued: Annotated[
        date | None,
        typer.Option(
            "--date",
            parser=parse_date,
            metavar="DATE",
            help="Of issue. [default: a held run's, or today]",
        ),
    ] = None,
    allow_gaps: Annotated[
        bool,
        typer.Option("--allow-gaps", help="Take the schedule, or zero, for a missing reading."),
    ] = False,
    run: Annotated[
        CheckedRun | None,
        typer.Option(help="[default: the held one; else final, or adjustment once it is final]"),
    ] = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show a period's totals, gaps and findings, and post nothing.

    The exit status is 1 if there is a finding, or if the run would be held.
    """
    from ledger.checks.report import check as checked

    with reading(db) as log, progress(f"Checking {period}") as step:
        report = checked(log, period, issued, allow_gaps, run.value if run else None, progress=step)
    if output is Format.json:
        print_json(report)
    elif output is Format.csv:
        show(report.findings, _FINDING_COLUMNS, output)
    else:
        print_report(report)
    if not report.is_clean:
        count = len(report.findings)
        causes = [f"has {count} finding{'s' * (count > 1)}"] * bool(count)
        causes += (
            ["would be held"]
            if report.held
            else ["would wait for approval"] * report.awaits_approval
        )
        reasons = "".join(f"\n  - {reason}" for reason in report.held if output is not Format.table)
        notice(f"The {report.run} run of {period} {', and '.join(causes)}.{reasons}")
        raise typer.Exit(1)


def approve(
    period: Period,
    by: Annotated[str, typer.Option(metavar="NAME", help="Who approves it; kept in the log.")],
    reason: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Why the findings are no mistakes.")
    ] = None,
    digest: Annotated[
        str | None,
        typer.Option(metavar="D", help="The result, as `check` names it. [default: the held one]"),
    ] = None,
    db: Db = DEFAULT_DB,
) -> None:
    """Approve a result that is held for review. The approval lapses if the result changes."""
    from ledger.service import commands
    from ledger.store.log import Log

    if not by.strip():
        raise typer.BadParameter("give the name of who approves", param_hint="--by")
    with Log.open(db) as log, progress(f"Settling {period}") as step:
        approval, outcomes = commands.approve(log, period, by, reason, digest, step)
        waiting = commands.held_for_review(log, period)
    print(printable(f"{approval.by} approved the result {approval.digest} of {period}."))
    for outcome in outcomes:
        notice(outcome.describe())
    if waiting and not any(
        outcome.state == "done" and outcome.request.period == period for outcome in outcomes
    ):
        raise LedgerError(
            f"the run is still held, as its result is {waiting[0].digest}; see `wesm-ledger check {period}`"
        )


def _at_a_terminal() -> bool:
    return bool(sys.stdin and sys.stdin.isatty())


def confirm(log: "Log", period: str, issued: date | None, allow_gaps: bool) -> None:
    """With review on, a person at a terminal sees the summary before a final run."""
    if not _at_a_terminal():
        return
    from contextlib import redirect_stdout

    from ledger.checks.report import check as checked
    from ledger.checks.review import review_for
    from ledger.clock import manila_today
    from ledger.settlement.books.books import Books
    from ledger.settlement.facts.facts import Facts

    books = Books(log)
    if period in books.periods or review_for(Facts(log), books, period) == "none":
        return
    with progress(f"Checking {period}") as step:
        report = checked(log, period, issued or manila_today(), allow_gaps, "final", progress=step)
    with redirect_stdout(sys.stderr):
        print_report(report)
        fate = (
            "It will be held"
            if report.held or report.awaits_approval
            else "A final statement never changes"
        )
        if not typer.confirm(f"\n{fate}. Request the final run of {period}?", err=True):
            raise LedgerError("nothing was requested")


def print_report(report: "CheckReport") -> None:
    _print_summary(
        report.summary, f"Check of {report.period}: {report.run} run, dated {report.date}"
    )
    if report.gaps:
        _print_gaps(report.gaps)
    for title, lines in (
        ("The statement would note", report.notes),
        ("The run would be held", report.held),
    ):
        if lines:
            typer.secho(f"\n{title}", bold=True)
            print("\n".join(f"  - {printable(line)}" for line in lines))
    typer.secho("\nFindings" if report.findings else "\nNo findings.", bold=True)
    print_findings(report.findings)
    if report.digest:
        print(f"\nDigest: {report.digest}")
    for approval in report.approvals:
        print(
            printable(f"Approved by {approval.by}" + f": {approval.reason}" * bool(approval.reason))
        )
    if report.awaits_approval and report.digest:
        print(
            f"To approve it as it is: wesm-ledger approve {report.period} --by NAME --digest {report.digest}"
        )
    elif report.review == "none" and report.findings:
        print("Review is off, so these would not hold the run; the setting `review` turns it on.")


def print_findings(findings: "Iterable[Finding]") -> None:
    for number, finding in enumerate(findings, 1):
        print(printable(f"{number:3}. [{finding.check}] {finding.message}"))
        for message in finding.messages:
            print(printable(f"     from {message}"))
        print(printable(f"     remedy: {finding.remedy}"))


def _print_summary(summary: "Summary", title: str) -> None:
    from ledger.rules.money import Fixed, Money

    def short(cells: "Iterable[object]") -> list[object]:
        """Two decimals are enough to look at. JSON has them all."""
        return [Money.rounded(cell.exact) if isinstance(cell, Fixed) else cell for cell in cells]

    periods = [summary.totals, *[summary.previous] * bool(summary.previous)]
    names = {
        "injection_mwh": "injected (MWh)",
        "withdrawal_mwh": "withdrawn (MWh)",
        "loss_mwh": "losses (MWh)",
        "loss_percent": "losses (%)",
        "load_weighted_price": "load-weighted price (PHP/MWh)",
        "surplus": "surplus (PHP)",
        "lrcc": "LRCC (PHP)",
    }
    rows = [
        short([label, *(getattr(each, name) for each in periods)]) for name, label in names.items()
    ]
    known = [row for row in rows if any(cell is not None for cell in row[1:])]
    print_table(["", *(each.period for each in periods if each)], known, title)
    if summary.regions:
        print()
        regions = [
            short([r.region, r.injection_mwh, r.withdrawal_mwh, r.mean_price])
            for r in summary.regions
        ]
        print_table(["region", "injected (MWh)", "withdrawn (MWh)", "mean price"], regions)
    if summary.changes:
        print()
        changes = [short([c.name, c.previous_mw, c.mw, c.change_mw]) for c in summary.changes]
        print_table(
            ["", "last period", "this period", "change"],
            changes,
            "Largest changes (mean MW; loads are negative)",
        )


def _print_gaps(gaps: "list[Gap]") -> None:
    """Resources that lack the same range share a line."""
    from ledger.settlement.trading.problems import format_names

    alike: dict[tuple[object, ...], list[str]] = {}
    for gap in sorted(gaps, key=lambda gap: (gap.first_interval, gap.resource)):
        alike.setdefault(
            (gap.first_interval, gap.last_interval, gap.intervals, gap.has), []
        ).append(gap.resource)
    rows = [[format_names(names, 3), *span] for span, names in alike.items()]
    print()
    print_table(
        ["resource", "first interval", "last interval", "intervals", "has"],
        rows[:_MOST_GAP_LINES],
        "Gaps",
    )
    if len(rows) > _MOST_GAP_LINES or any(len(names) > 3 for names in alike.values()):
        print(f"--format json lists all {len(gaps):,}, each by its resource.")
