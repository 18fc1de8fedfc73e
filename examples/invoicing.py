"""An invoicing consumer: prints each member's invoice for each statement, as a line of JSON.

With --allocations it prints each seller's invoice to each buyer, with its taxes.
"""

import argparse
import asyncio
import json
import sys
from pathlib import Path

import msgspec

from consumers.reader import ClaimantPayment, InvoicingReader, Money
from ledger import LedgerError


def print_json(**fields):
    """Print the fields that have a value. Amounts are written as text."""
    given = {name: value for name, value in fields.items() if value is not None}
    print(json.dumps(msgspec.to_builtins(given, enc_hook=str)), flush=True)


def invoice_statement(item):
    if isinstance(item, ClaimantPayment):
        print_json(pay=item.claimant, claim=item.claim, amount=item.amount)
        return
    for member in item.totals:
        if lines := item.list_payable_lines(member):
            total = Money.total(line.amount for line in lines)
            print_json(period=item.period, billed_to=member, total=total, lines=lines)


def invoice_document(document):
    if document.replaces:
        print_json(cancel=document.replaces)
    heading = {
        "document": document.id,
        "corrects": document.corrects,
        "period": document.period,
        "for_period": document.for_period,
        "claim": document.claim,
        "date": document.date,
        "due_date": document.due_date,
    }
    for pair in document.pairs:
        print_json(**heading, **msgspec.structs.asdict(pair), total=pair.total)
    for transfer in document.tax_transfers:
        print_json(**heading, move_taxes=transfer)


async def main(arguments):
    state = arguments.state
    processed = state.read_text("utf-8").splitlines() if state and state.exists() else []
    async with InvoicingReader(arguments.kafka, until_idle=arguments.until_idle) as reader:
        read = reader.documents if arguments.allocations else reader.statements
        invoice = invoice_document if arguments.allocations else invoice_statement
        async for item in read(processed):
            # A real consumer stores the invoices and the id in one transaction.
            invoice(item)
            if state:
                with state.open("a", encoding="utf-8") as file:
                    print(item.id, file=file)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kafka", default="localhost:9092")
    parser.add_argument("--until-idle", action="store_true", help="End at the end of the topic.")
    parser.add_argument("--allocations", action="store_true", help="Read documents.")
    parser.add_argument("--state", type=Path, help="A file of the ids that are already invoiced.")
    try:
        asyncio.run(main(parser.parse_args()))
    except LedgerError as error:
        sys.exit(error.diagnostic.render("error"))
