"""The commands for invoicing: `allocation` and `bills`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ledger.cli.printing import print_tree
from ledger.cli.terminal import (
    DEFAULT_DB,
    Db,
    Format,
    Output,
    Period,
    notice,
    print_json,
    print_table,
    progress,
    reading,
    show,
)

if TYPE_CHECKING:
    from ledger.audit.explain_pairs import PairsExplained
    from ledger.reports.allocations import AllocationView
    from ledger.reports.bill import Bill


def allocation(
    period: Period,
    participant: Annotated[
        str | None, typer.Option(metavar="ID", help="Only its own pairs.")
    ] = None,
    issue: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="An issue that has been replaced; 1 is the first."),
    ] = None,
    explain: Annotated[
        bool, typer.Option("--explain", help="Show how each of the participant's pairs arises.")
    ] = False,
    counterparty: Annotated[
        str | None, typer.Option(metavar="ID", help="Explain only the pairs with it.")
    ] = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Show who sold to whom, with VAT and withholding tax. Until a period is final, its preliminary run serves."""
    from ledger.audit.explain_pairs import explain_pairs
    from ledger.reports import allocations
    from ledger.settlement.books.books import Books

    if explain or counterparty:
        if participant is None:
            raise typer.BadParameter("give the --participant whose pairs are to be explained")
        with reading(db) as log:
            _print_explanation(explain_pairs(log, period, participant, counterparty, issue), output)
        return
    with reading(db) as log:
        chosen = allocations.choose(Books(log, log.head().position), period, participant, issue)
    if output is Format.json:
        print_json(allocations.view(chosen))
    elif output is Format.csv:
        show(allocations.rows(chosen), allocations.Row.__struct_fields__, output)
    else:
        _print_documents(allocations.view(chosen))
    if not chosen.allocation.issue:
        notice(f"{period} is not final: these figures are preliminary, and not for invoicing.")


def _print_documents(view: "AllocationView") -> None:
    from ledger.rules.money import Money

    for document in view.documents:
        subject = f"claim {document.claim} of" if document.claim else "trading in"
        replaces = f", in place of {document.replaces}" if document.replaces else ""
        show(
            (row for row in view.rows if row.document == document.number),
            ("seller", "buyer", "amount", "tax_class", "vat", "ewt"),
            Format.table,
            f"Document {document.number}{replaces}: {subject} {document.for_period}",
        )
        print()
        totals: list[list[str | Money]] = []
        for party in document.participants:
            sales, purchases = party.sales, party.purchases
            vat, ewt = sales.vat - purchases.vat, purchases.ewt - sales.ewt
            totals.append(
                [
                    party.participant,
                    sales.amount,
                    -purchases.amount,
                    party.unallocated,
                    party.net,
                    vat,
                    ewt,
                ]
            )
        columns = ("participant", "sales", "purchases", "unallocated", "its lines", "vat", "ewt")
        print_table(columns, totals, "Totals (positive where the participant is owed)")
        print()
    due = f", due {view.due_date}" if view.issue else ""
    print(
        f"Dated {view.date}{due}. A buyer pays amount + vat − ewt."
        if view.documents
        else "(no documents)"
    )


def _print_explanation(found: "PairsExplained", output: Format) -> None:
    from ledger.audit.explanation import flattened

    if output is Format.json:
        print_json(found)
    elif output is Format.csv:
        rows = [row for tree in found.trees for row in flattened(tree, role="pair")]
        show(rows, [name for name in rows[0] if name != "day"], output)
    else:
        for tree in found.trees:
            print_tree(tree)
            print()
        print("A + is a part of the amount above it, and a * is an input to its formula.")


def bills(
    period: Period,
    folder: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="FOLDER", help="Where to write them. It is made if need be."
        ),
    ] = Path("bills"),
    member: Annotated[
        str | None, typer.Option("--participant", metavar="ID", help="Only this member's.")
    ] = None,
    preliminary: Annotated[
        bool,
        typer.Option(
            "--preliminary", help="Use the latest preliminary run, though the period is final."
        ),
    ] = False,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Write each member's bill as an Excel workbook. Until a period is final, they are marked preliminary."""
    from ledger.exports.bill_files import WrittenBill, write_bills

    with reading(db) as log, progress("Writing bills") as step:
        written = write_bills(log, period, folder, member, preliminary, step)
    show(
        written,
        WrittenBill.__struct_fields__,
        output,
        f"Bills of {period} (positive where the member is owed)",
    )


def print_bill(bill: "Bill") -> None:
    """In brief: each document's totals, and what is left of the lines."""
    from ledger.rules.money import ZERO

    rows: list[list[object]] = [
        [each.number, each.subject, *map(each.total, ("net", "vat", "ewt", "total"))]
        for each in bill.documents
    ]
    for label, amount in (
        ("unallocated", bill.unallocated),
        ("lines that are not sales", bill.other_lines),
    ):
        rows.append(["", label, amount, ZERO, ZERO, amount])
    rows.append(["total", "", bill.lines_total, bill.vat, bill.ewt, bill.total])
    due = f"due {bill.due_date}" if bill.due_date else "preliminary"
    title = (
        f"Bill of {bill.name or bill.member} for {bill.period}, {due} (PHP; negative where it owes)"
    )
    print_table(("document", "for", "net", "vat", "ewt", "total"), rows, title)
