"""Prints the results and outcomes of settlement runs."""

from typing import TYPE_CHECKING

from ledger.cli.options import Format
from ledger.cli.printing.checks import print_findings
from ledger.cli.printing.statements import print_lines, print_statement
from ledger.cli.terminal import print_diagnostic, print_json, print_notice, print_rows, print_text
from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import PeriodAdjusted
from ledger.messages.statement import Statement
from ledger.service.runs import Restatement, SettleResult, restated_periods

if TYPE_CHECKING:
    from ledger.service.acceptances import AcceptResult
    from ledger.service.results import RunOutcome

_RESTATED_POOL_COLUMNS = (
    "period",
    "opening",
    "surplus",
    "corrections",
    "distributed",
    "closing",
    "target",
    "interest",
)


def print_outcome(outcome: "RunOutcome") -> None:
    """Report on standard error whether a run is done, held or refused, and why."""
    request = outcome.request
    print_notice(f"note: the {request.run} run of {request.period} is {outcome.state}")
    if outcome.state == "done":
        print_findings(outcome.findings, print_notice)
    else:
        # The reasons for a hold already include the findings.
        for reason in outcome.diagnostics:
            print_diagnostic(reason, outcome.state)


def print_acceptances(result: "AcceptResult") -> None:
    """Print each acceptance with the command that withdraws it, and the runs that it affected."""
    for accepted in result.accepted:
        acceptance = accepted.acceptance
        message = accepted.message
        for period, pesos in accepted.pesos_by_period.items():
            at_stake = f", with PHP {pesos:,} at stake" if pesos else ", for one run"
            print_text(f"{acceptance.by} accepted {acceptance.finding} of {period}{at_stake}.")
        print_text(f"  To withdraw this: wesm-ledger retract {message.source} {message.id}")
    for outcome in result.runs:
        print_outcome(outcome)
    for notice in result.issue_notices:
        print_text(notice.render("note"))


def print_settlement(result: SettleResult, output: Format) -> None:
    """Print what a run posted, and then its findings and notices on standard error."""
    posted = result.posted
    if output is Format.json:
        print_json(result.summary())
    elif isinstance(posted, Statement):
        print_statement(posted, output)
    elif isinstance(posted, PeriodAdjusted):
        _print_adjustment(posted, output)
    elif isinstance(posted, Restatement):
        _print_restatement(posted, output)
    else:
        print(
            f"The statement of {posted.period} is unchanged."
            f" Late interest and deadlines now count from {posted.date}."
        )
    print_findings(result.findings, print_notice)
    for notice in result.notices:
        print_diagnostic(notice, "note")


def _print_adjustment(adjustment: PeriodAdjusted, output: Format) -> None:
    """Print the differences that an adjustment bills, and its effect on the pool."""
    period = adjustment.run.period
    title = f"Adjustment of {period}: differences for the statement of {adjustment.bill_in}"
    print_lines(adjustment.differences, output, title)
    if output is Format.table:
        print(
            f"\nThe surplus is now {adjustment.surplus:,}."
            f" A correction of {adjustment.correction:,} enters the pool."
        )


def _print_restatement(restatement: Restatement, output: Format) -> None:
    """Print the differences that a restatement bills, the pool as restated, and any errata."""
    periods = restatement.periods
    first_period = restatement.restated.run.period
    title = (
        f"Restatement from {first_period}: differences for the statement of {periods[0].bill_in}"
    )
    print_lines([line for period in periods for line in period.differences], output, title)
    if output is Format.table:
        print()
        pool_title = "Retention pool as restated (PHP)"
        print_rows(restated_periods(periods), _RESTATED_POOL_COLUMNS, output, pool_title)
    for erratum in restatement.restated.errata:
        notice = Diagnostic(
            "erratum_recorded",
            f"an erratum is recorded for the {erratum.kind} run of {erratum.run.period}",
            detail=f"The first difference is: {erratum.differences[0]}",
        )
        print_diagnostic(notice, "note")
