"""Prints the report of `status`."""

from typing import TYPE_CHECKING

from ledger.cli.options import Format
from ledger.cli.terminal import print_json, print_rows, print_text
from ledger.diagnostics import Diagnostic

if TYPE_CHECKING:
    from ledger.service.results import Status

_PERIOD_COLUMNS = ("period", "state", "date", "surplus", "closing")
_OVERDUE_COLUMNS = ("participant", "matter", "due", "amount", "days_late", "interest_so_far")
_REVIEW_IS_OFF = Diagnostic(
    "review_off",
    "review is off, so a run is posted even if it has findings",
    hint="set `review` to `findings` in the table from `wesm-ledger template settings`,"
    " and import it",
)


def print_status(status: "Status", output: Format) -> None:
    """Print the ledger's status. CSV has only the periods and the held runs."""
    if output is Format.json:
        print_json(status)
    elif output is Format.csv:
        print_rows(_build_period_rows(status), (*_PERIOD_COLUMNS, "reasons"), output)
    else:
        print_rows(_build_period_rows(status), _PERIOD_COLUMNS, output, "Periods")
        _print_held_runs(status)
        if status.overdue:
            print()
            print_rows(status.overdue, _OVERDUE_COLUMNS, output, "Overdue")
        _print_counts_and_notices(status)


def _build_period_rows(status: "Status") -> list[dict[str, object]]:
    """Return a row for each final period, followed by a row for each held or queued run."""
    rows: list[dict[str, object]] = [
        {
            "period": period.period,
            "state": "final",
            "date": period.date,
            "surplus": period.surplus,
            "closing": period.closing,
        }
        for period in status.periods
    ]
    for run in status.held:
        state = f"{run.run} run {run.state}"
        rows.append({"period": run.period, "state": state, "reasons": run.reasons})
    return rows


def _print_held_runs(status: "Status") -> None:
    for run in status.held:
        request = f"source {run.source}, id {run.id}"
        print_text(f"\nThe {run.run} run of {run.period} ({request}) is {run.state}:")
        for reason in run.diagnostics:
            print_text(reason.render("held"))


def _print_counts_and_notices(status: "Status") -> None:
    """Print the counts of events and refusals, and everything else that needs attention."""
    print(
        f"\nEvents in the log: {status.position:,}. Not yet sent to Kafka: {status.unsent:,}."
        f" Refused: {status.refused:,}."
    )
    for refusal in status.latest_refusals:
        place = f"refusal {refusal.number}: {refusal.origin}"
        print_text(refusal.diagnostic.located(place).render("refused"))
    for period, amount in status.deferred.items():
        print(f"Deferred: {amount:,} of {period}")
    for notice in status.diagnostics:
        print_text(notice.render("warning"))
    if status.review == "none":
        print(_REVIEW_IS_OFF.render("note"))
