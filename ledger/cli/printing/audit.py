"""Prints the results of `diff`, `reconcile` and `verify`."""

from typing import TYPE_CHECKING

from ledger.cli.options import Format
from ledger.cli.terminal import print_diagnostic, print_json, print_notice, print_rows, print_table
from ledger.diagnostics import as_diagnostic

if TYPE_CHECKING:
    from ledger.service.reconciliation import ReconcileResult
    from ledger.service.results import Diff, Verification

_CHANGE_COLUMNS = ("participant", "kind", "for_period", "claim", "before", "after", "change")
_CAUSE_COLUMNS = ("what", "source", "id", "origin")
_TOTAL_COLUMNS = (
    "against",
    "kind",
    "ours",
    "theirs",
    "difference",
    "parties_differing",
    "misallocated",
    "verdict",
)
_AMOUNT_COLUMNS = ("ours", "theirs", "difference")
# The columns of `reconcile`'s differences, for each subject of comparison.
_DIFFERENCE_COLUMNS = {
    "lines": ("against", "participant", "kind", "for_period", "claim", *_AMOUNT_COLUMNS),
    "pairs": ("seller", "buyer", "kind", "for_period", "claim", *_AMOUNT_COLUMNS),
    "intervals": (
        *("interval_end", "participant", "resource", "kind", "term", "seller", "buyer"),
        *("our_mwh", "their_mwh", "our_price", "their_price", *_AMOUNT_COLUMNS),
    ),
}
_VERIFICATION_COLUMNS = ("events", "periods", "runs_repeated", "seals", "signed_by", "errata")
_CURRENT_DATA_NOTE = """
These figures settle the period again with current data.
An adjustment bills only the changes that no earlier correction has billed. Its rebates differ from
these, because it passes a change in the surplus through the pool of the next statement.
To see what a run would bill, add --against adjustment or --against restatement."""


def print_diff(diff: "Diff", output: Format) -> None:
    """Print the lines that differ. A table also has the total gains and the causes."""
    if output is Format.json:
        print_json(diff)
        return
    title = f"{diff.period}: {diff.before} against {diff.after}"
    print_rows(diff.changes, _CHANGE_COLUMNS, output, title)
    if output is Format.csv or not (diff.changes or diff.causes):
        return
    print()
    print_table(["participant", "gain"], list(diff.gains.items()), "Total by participant")
    print(f"\nThe surplus changes by {diff.surplus_change:,}.\n")
    if diff.pool_change:
        print(f"A correction of {diff.pool_change:,} would enter the pool.\n")
    print_rows(diff.causes, _CAUSE_COLUMNS, output, "Causes")
    if diff.before == "final":
        print(_CURRENT_DATA_NOTE)


def print_reconciliation(result: "ReconcileResult", output: Format) -> None:
    """Print the differences between another party's figures and the ledger's."""
    comparison = result.comparison
    for notice in result.notices:
        print_diagnostic(notice)
    if output is Format.table:
        print_rows(comparison.totals, _TOTAL_COLUMNS, output, f"Totals of {comparison.period}")
        print()
    if output is Format.json:
        print_json(comparison)
    else:
        title = "Differences (theirs minus ours)"
        print_rows(comparison.differences, _DIFFERENCE_COLUMNS[result.subject], output, title)
    for note in comparison.diagnostics:
        print_diagnostic(note, "note")


def print_verification(verification: "Verification", output: Format) -> None:
    """Print what was verified, and list any errata and reviews on standard error."""
    if output is Format.json:
        print_json(verification)
    else:
        print_rows([verification], _VERIFICATION_COLUMNS, output)
    for erratum in verification.errata:
        print_diagnostic(as_diagnostic(erratum).located("erratum"), "note")
    for sentence in (*verification.approvals, *verification.acceptances):
        print_notice(sentence)
