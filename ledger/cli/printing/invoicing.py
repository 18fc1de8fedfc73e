"""Prints the documents of an allocation."""

from collections import defaultdict
from typing import TYPE_CHECKING

from ledger.cli.options import Format
from ledger.cli.terminal import print_diagnostic, print_json, print_rows, print_table
from ledger.diagnostics import Diagnostic
from ledger.service.invoicing import AllocationResult

if TYPE_CHECKING:
    from ledger.service.results import AllocationView, DocumentView

_PAIR_COLUMNS = ("seller", "buyer", "amount", "tax_class", "vat", "ewt")
_CSV_COLUMNS = ("document", "for_period", "claim", *_PAIR_COLUMNS)
_TRANSFER_COLUMNS = ("participant", "member", "vat", "ewt")
_TOTAL_COLUMNS = ("participant", "sales", "purchases", "unallocated", "net", "vat", "ewt")


def print_allocation(result: AllocationResult, period: str, output: Format) -> None:
    """Print who sold to whom in a period, and warn if the figures are preliminary."""
    if output is Format.json:
        print_json(result.build_view())
    elif output is Format.csv:
        print_rows(result.iter_rows(), _CSV_COLUMNS, output)
    else:
        _print_documents(result.build_view())
    if result.is_preliminary:
        warning = Diagnostic(
            "preliminary_allocation",
            f"{period} is not final, so these figures are preliminary",
            hint="wait for the final run before invoicing",
        )
        print_diagnostic(warning)


def _print_documents(view: "AllocationView") -> None:
    """Print each document's pairs, followed by its totals for each participant."""
    if not view.documents:
        print("(no documents)")
        return
    pairs_by_document = defaultdict(list)
    for pair in view.rows:
        pairs_by_document[pair.document].append(pair)
    for document in view.documents:
        title = _write_title(document)
        print_rows(pairs_by_document[document.number], _PAIR_COLUMNS, Format.table, title)
        print()
        totals = [
            (
                party.participant,
                party.sales.amount,
                -party.purchases.amount,
                party.unallocated,
                party.net,
                party.sales.vat - party.purchases.vat,
                party.purchases.ewt - party.sales.ewt,
            )
            for party in document.participants
        ]
        print_table(_TOTAL_COLUMNS, totals, "Totals (a positive amount is owed to the participant)")
        print()
        if document.tax_transfers:
            title = "Taxes moved between members (a positive amount is owed to the member)"
            print_rows(document.tax_transfers, _TRANSFER_COLUMNS, Format.table, title)
            print()
    due = f", due {view.due_date}" if view.issue else ""
    print(f"Dated {view.date}{due}. A buyer pays amount + vat − ewt.")


def _write_title(document: "DocumentView") -> str:
    """Return a document's number and subject, with any document that it replaces or corrects."""
    subject = f"claim {document.claim} of" if document.claim else "trading in"
    replaces = f", in place of {document.replaces}" if document.replaces else ""
    corrects = f", correcting {document.corrects}" if document.corrects else ""
    return f"Document {document.number}{replaces}{corrects}: {subject} {document.for_period}"
