"""`make demo`: sends the sample market through a local broker and the service to invoicing."""

import asyncio
import os
import shutil
import subprocess
import sys
from collections import Counter
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec

from consumers import embedded, logs
from consumers.kafka.connection import connect
from consumers.kafka.settings import KafkaSettings
from consumers.send import send
from ledger.cli.printing.demo import print_tour
from ledger.cli.terminal import print_table
from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.rules.money import Money
from ledger.sample.story import PERIODS, story

FOLDER = Path(".demo")
DB = str(FOLDER / "ledger.db")
_COMMANDS_FOLDER = Path(sys.executable).parent
_POOL_COLUMNS = ("distributed", "interest", "closing")


def _run_service_until_idle(address: str) -> None:
    command = [str(_COMMANDS_FOLDER / "wesm-kafka"), "run", "--until-idle"]
    command += ["--kafka", address, "--db", DB]
    # The user's settings could point the demo at a real broker's credentials or signing key.
    environment = {name: os.environ[name] for name in os.environ if not name.startswith("WESM_")}
    service = subprocess.run(command, env=environment, capture_output=True, encoding="utf-8")
    if service.returncode:
        raise LedgerError(Diagnostic("demo_failed", "the service failed", detail=service.stderr))


async def _read_ledger_topic(kafka: KafkaSettings) -> list[dict[str, Any]]:
    """Return every event on the ledger topic, decoded from JSON."""
    async with connect(kafka, ["ledger"]) as cluster:
        (partition,) = cluster.partitions("ledger")
        ends = await cluster.end_offsets()
        records = await cluster.read_records(partition, 0, ends[partition])
    return [msgspec.json.decode(record.value) for record in records]


def _print_events(events: list[dict[str, Any]]) -> None:
    """Print the number of events of each type, each period's pool and the last period's totals."""
    counts = Counter(event["type"] for event in events)
    print_table(["type", "events"], sorted(counts.items()))

    statements = [event["data"] for event in events if event["type"] == "wesm.statement.issued"]
    if [statement["period"] for statement in statements] != PERIODS:
        raise LedgerError(
            Diagnostic(
                "demo_failed",
                "the service did not issue a statement for every period",
                hint=f"wesm-ledger status --db {DB}",
            )
        )
    pool_rows = []
    for statement in statements:
        amounts = [Money.parse(statement["pool"][column]) for column in _POOL_COLUMNS]
        pool_rows.append([statement["period"], statement["lines"], *amounts])
    print()
    print_table(["period", "lines", *_POOL_COLUMNS], pool_rows)

    totals = [[name, Money.parse(total)] for name, total in statements[-1]["totals"].items()]
    print()
    print_table(["billed_to", f"owed to it for {PERIODS[-1]} (PHP)"], totals)


def main() -> None:
    """Run the demo in a new `.demo` folder, replacing the results of any earlier demo."""
    logs.configure_logging()
    shutil.rmtree(FOLDER, ignore_errors=True)
    with embedded.broker(FOLDER / "broker") as address:
        kafka = KafkaSettings(address)
        print(f"1. Publishing half a year of a made-up market to a broker at {address}", flush=True)
        sent = asyncio.run(send(kafka, chain.from_iterable(story())))
        print(f"2. Running the service on those {sent.messages:,} messages", flush=True)
        _run_service_until_idle(address)
        print("3. What invoicing received on wesm.ledger\n")
        _print_events(asyncio.run(_read_ledger_topic(kafka)))
    print_tour(DB, f"{_COMMANDS_FOLDER.parent.name}/bin/wesm-ledger")


if __name__ == "__main__":
    try:
        main()
    except LedgerError as error:
        sys.exit(error.diagnostic.render("error"))
