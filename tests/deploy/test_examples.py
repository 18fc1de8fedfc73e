"""The example programs, run from a wheel."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition

from consumers import embedded
from tests.consumers.apache import ApacheKafka
from tests.consumers.conftest import ON_APACHE
from tests.consumers.forking import finished
from tests.support import message, write_messages

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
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


@pytest.fixture(scope="module")
def installed_wheel(tmp_path_factory):
    """Build the wheel, and install it without its dependencies into a folder of its own."""
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    (wheel,) = folder.glob("*.whl")
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", wheel]
    subprocess.run([*install, "--target", folder / "site"], check=True, capture_output=True)
    return folder / "site"


def run_from_wheel(site, line, folder, environment):
    """Run a command on the installed wheel and its dependencies, and return its output."""
    program, *arguments = line.split()
    script = [] if program == "python" else [site / "bin" / program]
    # With -S, Python reads no .pth file, so the checkout's editable install is out of reach.
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    done = subprocess.run(
        [sys.executable, "-S", *script, *arguments],
        cwd=folder,
        env=environment | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def publish_everything_again(address):
    consumer = Consumer({"bootstrap.servers": address, "group.id": "test"})
    consumer.assign([partition := TopicPartition("wesm.ledger", 0, 0)])
    count = consumer.get_watermark_offsets(partition, 30)[1]
    producer = Producer({"bootstrap.servers": address})
    for record in consumer.consume(count, 30):
        producer.produce("wesm.ledger", record.value())
    assert producer.flush(30) == 0 and consumer.get_watermark_offsets(partition, 30)[1] == 2 * count
    consumer.close()


def test_readings_become_invoices_once_however_often_they_are_sent(
    installed_wheel, tmp_path, environment
):
    folder = shutil.copytree(EXAMPLES, tmp_path / "examples")
    market = "wesm-kafka send market.jsonl"
    publish = "python publish_readings.py readings.csv"
    request = "wesm-kafka send request.jsonl"
    settle = "wesm-kafka run --until-idle --db example.db"
    invoice = "python invoicing.py --until-idle --state invoiced.txt"

    def run(line):
        line = f"{line} --kafka {address}"
        if ON_APACHE or line.startswith("python"):
            return run_from_wheel(installed_wheel, line, folder, environment)
        # In the quick suite, the commands are forked from the checkout to save their start-up.
        done = finished(line.split(), folder, environment)
        assert done.returncode == 0, done.stderr
        return done.stdout

    with (ApacheKafka if ON_APACHE else embedded.broker)(tmp_path / "broker") as broker:
        address = broker.address if ON_APACHE else broker
        for line in (market, publish, publish, "python plain_client.py", request, settle):
            run(line)
        publish_everything_again(address)
        write_messages(folder / "april.jsonl", APRIL)
        for line in ("wesm-kafka send april.jsonl", settle):
            run(line)
        *invoices, april, payout = [json.loads(line) for line in run(invoice).splitlines()]
        assert run(invoice) == ""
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


def test_the_plain_client_imports_none_of_the_ledgers_code():
    text = (EXAMPLES / "plain_client.py").read_text()
    imported = set(re.findall(r"^(?:from|import) (\w+)", text, re.M))
    assert "confluent_kafka" in imported and not {"ledger", "consumers"} & imported


def test_the_wheel_has_the_schemas_and_can_write_them(installed_wheel, tmp_path, environment):
    def read_folder(folder):
        return {path.name: path.read_bytes() for path in folder.glob("*.json")}

    expected = read_folder(ROOT / "schemas")
    assert read_folder(installed_wheel / "ledger" / "schemas") == expected != {}
    run_from_wheel(installed_wheel, "wesm-kafka schemas out", tmp_path, environment)
    assert read_folder(tmp_path / "out") == expected
