"""An invoicing consumer: prints an invoice for each party, as a line of JSON, once a statement is whole.

With --allocations it prints each seller's invoice to each buyer, with its taxes, once a document is whole.
"""

import argparse
import json
import sys
from collections import defaultdict
from decimal import Decimal

from cloudevents.core.bindings.kafka import KafkaMessage, from_structured_event
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, TopicPartition

LINES = {
    "wesm.rebate.deducted",
    "wesm.interest.accrued",
    "wesm.installment.billed",
    "wesm.line.posted",
}
ACCRUALS = {"compensation", "accrual_transfer"}
ABOUT = ("document", "corrects", "period", "for_period", "claim", "date", "due_date")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--kafka", default="localhost:9092")
parser.add_argument("--until-idle", action="store_true", help="End at the end of the topic.")
parser.add_argument(
    "--allocations", action="store_true", help="Read wesm.allocations, not wesm.ledger."
)
arguments = parser.parse_args()


def invoice(statement, lines):
    if len(lines) != statement["lines"]:
        sys.exit(f"{statement['period']} has {statement['lines']} lines, but {len(lines)} came")
    parties = defaultdict(list)
    for line in lines:
        parties[line["billed_to"]].append(line)
    for party, total in statement["totals"].items():
        if sum(Decimal(line["amount"]) for line in parties[party]) != Decimal(total):
            sys.exit(f"the lines of {party} for {statement['period']} do not add up to {total}")
        # Compensation is in the total, but it is an accrual: a claimant is paid only as customers pay.
        payable = [line for line in parties[party] if line["kind"] not in ACCRUALS]
        if payable:
            due = str(sum(Decimal(line["amount"]) for line in payable))
            bill = {
                "period": statement["period"],
                "billed_to": party,
                "total": due,
                "lines": payable,
            }
            print(json.dumps(bill), flush=True)


def events(topic):
    """This starts from the beginning each time. A real one stores its offsets and the ids with its invoices."""
    settings = {"group.id": "invoicing", "enable.auto.commit": False, "enable.partition.eof": True}
    consumer = Consumer({"bootstrap.servers": arguments.kafka, **settings})
    unread, seen = set(consumer.list_topics(topic, timeout=60).topics[topic].partitions), set()
    if not unread:
        sys.exit(f"there is no topic {topic} yet; the ledger's service makes it")
    consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING) for partition in unread])
    while unread or not arguments.until_idle:
        if (record := consumer.poll(1)) is None:
            continue
        if error := record.error():
            if error.code() != KafkaError._PARTITION_EOF:
                sys.exit(error.str())
            unread.discard(record.partition())
            continue
        event = from_structured_event(KafkaMessage({}, None, record.value()))
        if event.get_id() not in seen:  # delivery is at least once
            seen.add(event.get_id())
            yield event.get_type(), event.get_data()
    consumer.close()


def follow_statements():
    pending = defaultdict(list)
    for kind, data in events("wesm.ledger"):
        if kind in LINES:
            pending[data["period"]].append(data)
        elif kind == "wesm.statement.issued":
            invoice(data, pending.pop(data["period"], []))
        elif kind == "wesm.installment.collected":
            payment = {"pay": data["claimant"], "claim": data["claim"], "amount": data["amount"]}
            print(json.dumps(payment), flush=True)


def tax_invoices(parts):
    """Each pair comes twice, to its seller and to its buyer. The seller is the one who invoices."""
    for part in sorted(parts, key=lambda part: (part["participant"], part["part"])):
        about = {name: part[name] for name in ABOUT if name in part}
        for pair in part["pairs"]:
            if pair["seller"] == part["participant"]:
                total = Decimal(pair["amount"]) + Decimal(pair["vat"]) - Decimal(pair["ewt"])
                print(json.dumps({**about, **pair, "total": str(total)}), flush=True)
        for transfer in part.get("tax_transfers", []):
            print(json.dumps({**about, "move_taxes": transfer}), flush=True)


def follow_allocations():
    parts, whole_shares = defaultdict(list), defaultdict(int)
    for _, data in events("wesm.allocations"):
        # A participant's parts share a key, so they come in order, and its earlier issues come before them.
        number = data["document"]
        parts[number].append(data)
        whole_shares[number] += data["part"] == data["parts"]
        if whole_shares[number] == data["participants"]:
            if "replaces" in data:
                print(json.dumps({"cancel": data["replaces"]}), flush=True)
            tax_invoices(parts.pop(number))


if arguments.allocations:
    follow_allocations()
else:
    follow_statements()
