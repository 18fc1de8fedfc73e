"""The examples' README, run as it stands."""

import json
import re
import shutil
from pathlib import Path

from confluent_kafka import Consumer, Producer, TopicPartition

from consumers import embedded
from tests.consumers.apache import ApacheKafka
from tests.consumers.conftest import ON_APACHE
from tests.consumers.forking import finished
from tests.support import message, write_messages

EXAMPLES = Path(__file__).parents[2] / "examples"
CLAIM = {
    "claim": "K",
    "claimant": "GENCO",
    "category": "must_run",
    "period": "2025-02",
    "date": "2025-03-10",
}
APRIL = [
    message("compensation.approved", amount="500.00", shares={"DU-A": "1"}, **CLAIM),
    message("surplus.computed", period="2025-04", amount="0", lrcc={}, energy_mwh={"DU-A": "1000"}),
    message("settlement.requested", period="2025-04", run="final", date="2025-05-10"),
    message(
        "payment.received", payment="1", participant="DU-A", date="2025-05-20", amount="200.00"
    ),
]


def publish_everything_again(address):
    consumer = Consumer({"bootstrap.servers": address, "group.id": "test"})
    consumer.assign([partition := TopicPartition("wesm.ledger", 0, 0)])
    count = consumer.get_watermark_offsets(partition, 30)[1]
    producer = Producer({"bootstrap.servers": address})
    for record in consumer.consume(count, 30):
        producer.produce("wesm.ledger", record.value())
    assert producer.flush(30) == 0 and consumer.get_watermark_offsets(partition, 30)[1] == 2 * count
    consumer.close()


def test_readings_become_invoices_once_however_often_they_are_sent(tmp_path, environment):
    folder = shutil.copytree(EXAMPLES, tmp_path / "examples")
    market, publish, *settle, invoice = re.findall(
        r"^\$ (.*)", (folder / "README.md").read_text(), re.MULTILINE
    )

    def run(line):
        words = line.replace("localhost:9092", address).split()
        done = finished(words, folder, environment)
        assert done.returncode == 0, done.stderr
        return done.stdout

    with (ApacheKafka if ON_APACHE else embedded.broker)(tmp_path / "broker") as broker:
        address = broker.address if ON_APACHE else broker
        for line in (market, publish, publish, *settle):
            run(line)
        publish_everything_again(address)
        write_messages(folder / "april.jsonl", APRIL)
        for line in (market.replace("market.jsonl", "april.jsonl"), settle[-1]):
            run(line)
        *invoices, april, payout = [json.loads(line) for line in run(invoice).splitlines()]
    # The claimant gets no invoice for its accrual of 500.00, and is paid what was collected.
    assert (april["billed_to"], april["total"]) == ("DU-A", "-500.00")
    assert payout == {"pay": "GENCO", "claim": "K", "amount": "200.00"}
    assert [(each["billed_to"], each["total"]) for each in invoices] == [
        ("DU-A", "-42000.00"),
        ("GENCO", "42000.00"),
    ]
    # The surplus of 1,450 goes back by loss charges: 6.25 × 200 against 4 × 300.
    assert {
        (line["participant"], line["kind"]): line["amount"] for line in invoices[0]["lines"]
    } == {
        ("DU-A", "energy"): "-26250.00",
        ("EC-B", "energy"): "-17200.00",
        ("DU-A", "rebate"): "739.80",
        ("EC-B", "rebate"): "710.20",
    }


def test_the_example_clients_import_none_of_the_ledgers_code():
    imported = {
        name
        for path in (EXAMPLES / "publish_readings.py", EXAMPLES / "invoicing.py")
        for name in re.findall(r"^(?:from|import) (\w+)", path.read_text(), re.M)
    }
    assert {"cloudevents", "confluent_kafka"} <= imported and not {"ledger", "consumers"} & imported
