"""Prints a short tour of a ledger that holds the demo market."""

import shlex

from ledger.cli.printing.checks import print_findings
from ledger.cli.terminal import print_table
from ledger.diagnostics import plural
from ledger.errors import LedgerError
from ledger.rules.money import ZERO
from ledger.service import audit, demo
from ledger.service.store import Store

_SHOWN_CHECKS = ("balance", "meter_size")
_BILLED_PERIOD = "2026-05"
_BILLED_MEMBER = "DU-01"
# A reading of this period was corrected after its final run.
_CORRECTED_PERIOD = "2026-03"
_BILL_FIGURES = ("net", "vat", "ewt", "total")


def print_tour(db: str, program: str = "wesm-ledger") -> None:
    """Show a held run, a bill and a replay from the demo, and suggest commands to try."""
    with Store(db) as store:
        print_mistake(store)
        print_estimate(store)
        print_bill(store)
        print_replay(store)
    print_suggestions(db, program)


def print_mistake(store: Store) -> None:
    """Show how review held the demo's final run until wrong readings were corrected."""
    mistake = demo.find_mistake(store)
    if mistake is None:
        return
    print(
        f"\nOne day of a meter's readings was sent in kWh. Review held the final run of"
        f" {mistake.period},\nwhose surplus would have been PHP {mistake.held_surplus:,}."
        f" Here are two of its {len(mistake.held_findings)} findings:\n"
    )
    print_findings([finding for finding in mistake.held_findings if finding.check in _SHOWN_CHECKS])
    findings = plural(len(mistake.issued_findings), "finding")
    print(
        f"\nThe readings were sent again in MWh. The run then continued by itself,"
        f"\nwith {findings} and a surplus of PHP {mistake.issued_surplus:,}."
    )


def print_estimate(store: Store) -> None:
    """Show the meter that a final run estimated, and the adjustment after its data arrived."""
    estimate = demo.find_estimate(store)
    if estimate is None:
        return
    print(
        f"\nOne meter's data for a week of {estimate.period} was late, so the final run estimated"
        " it:\n"
    )
    print_findings([estimate.finding])
    print(
        "\nThe data arrived later. An adjustment replaced the estimate, and changed the surplus"
        f"\nby PHP {estimate.correction:,}."
    )


def print_bill(store: Store) -> None:
    """Show one member's bill in brief: each document's totals, and the amounts outside them."""
    bill = demo.get_bill(store, _BILLED_PERIOD, _BILLED_MEMBER)
    if not bill.documents:
        return
    rows: list[list[object]] = [
        [document.number, document.subject, *(document.total(name) for name in _BILL_FIGURES)]
        for document in bill.documents
    ]
    for moved in bill.moved_taxes:
        rows.append([moved.document, moved.label, ZERO, moved.vat, moved.ewt, moved.total])
    rows.append(["", "unallocated", bill.unallocated, ZERO, ZERO, bill.unallocated])
    rows.append(["", "lines that are not sales", bill.other_lines, ZERO, ZERO, bill.other_lines])
    rows.append(["total", "", bill.lines_total, bill.vat, bill.ewt, bill.total])
    title = (
        f"Bill of {bill.name or bill.member} for {bill.period}, due {bill.due_date}"
        " (PHP; the member owes a negative amount)"
    )
    print()
    print_table(("document", "for", *_BILL_FIGURES), rows, title)


def print_replay(store: Store) -> None:
    """Show that a period replays as issued, although one of its readings was corrected later."""
    result = audit.replay(store, _CORRECTED_PERIOD)
    if result.mismatch:
        raise LedgerError(result.mismatch)
    print(
        f"\nA reading of {_CORRECTED_PERIOD} was corrected after its final run. A replay uses the"
        f" data that the run had,\nso all {len(result.statement.lines)} lines are as issued."
    )


def print_suggestions(db: str, program: str) -> None:
    """List commands to try on the demo. A URL is not repeated, because it may hold a password."""
    db_option = "--db URL" if "://" in db else f"--db {shlex.quote(db)}"
    print("\nTry these commands:\n")
    for command in (
        f"statement {_BILLED_PERIOD}",
        f"explain {_BILLED_PERIOD} {_BILLED_MEMBER} --kind rebate",
        "check 2026-06",
        f"bills {_BILLED_PERIOD} --output bills",
        f"diff {_CORRECTED_PERIOD}",
    ):
        print(f"  {program} {command} {db_option}")
    print(f"  {program} serve {db_option}    # then open http://127.0.0.1:8000")
