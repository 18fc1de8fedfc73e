"""`make demo`: the made-up market, through a broker on loopback and the real service, to invoicing."""

import asyncio
import shutil
import subprocess
import sys
from collections import Counter
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec

from consumers import logs
from consumers.cluster import connected
from consumers.embedded import broker
from consumers.send import send
from consumers.settings import Kafka
from ledger.cli.demo import audit_an_old_period, show_a_bill, show_the_mistake
from ledger.cli.terminal import print_table
from ledger.errors import LedgerError
from ledger.rules.money import Money
from ledger.sample.story import PERIODS, story

FOLDER = Path(".demo")


async def _received(kafka: Kafka) -> list[dict[str, Any]]:
    async with connected(kafka, ["ledger"]) as cluster:
        ((partition, end),) = (await cluster.ends()).items()
        return [
            msgspec.json.decode(record.value) for record in await cluster.read(partition, 0, end)
        ]


def _show(events: list[dict[str, Any]]) -> None:
    print_table(["type", "events"], sorted(Counter(event["type"] for event in events).items()))
    issued = [event["data"] for event in events if event["type"] == "wesm.statement.issued"]
    if [statement["period"] for statement in issued] != PERIODS:
        raise LedgerError(
            f"not every period was issued; see `wesm-ledger status --db {FOLDER}/ledger.db`"
        )
    names = ["distributed", "interest", "closing"]
    rows = [
        [s["period"], s["lines"], *(Money.parse(s["pool"][name]) for name in names)] for s in issued
    ]
    print()
    print_table(["period", "lines", *names], rows)
    print()
    totals = [[name, Money.parse(total)] for name, total in issued[-1]["totals"].items()]
    print_table(["billed_to", f"owed to it for {PERIODS[-1]} (PHP)"], totals)


def main() -> None:
    logs.take_over()
    shutil.rmtree(FOLDER, ignore_errors=True)
    db, commands = str(FOLDER / "ledger.db"), Path(sys.executable).parent
    with broker(FOLDER / "broker") as address:
        kafka = Kafka(address)
        print(f"1. Publishing half a year of a made-up market to a broker at {address}", flush=True)
        sent = asyncio.run(send(kafka, chain.from_iterable(story())))
        print(f"2. Running the service on those {sent.messages:,} messages", flush=True)
        # No variable of the shell may point the demo at a real broker's settings or signing key.
        service = [
            str(commands / "wesm-kafka"),
            "run",
            "--until-idle",
            "--kafka",
            address,
            "--db",
            db,
        ]
        done = subprocess.run(service, env={}, capture_output=True, encoding="utf-8")
        if done.returncode:
            raise LedgerError(f"the service failed:\n{done.stderr}")
        print("3. What invoicing received on wesm.ledger\n")
        _show(asyncio.run(_received(kafka)))
    show_the_mistake(db)
    show_a_bill(db)
    audit_an_old_period(db, f"{commands.parent.name}/bin/wesm-ledger")


if __name__ == "__main__":
    try:
        main()
    except LedgerError as error:
        sys.exit(f"error: {error}")
