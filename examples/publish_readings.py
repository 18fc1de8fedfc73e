"""A metering publisher: sends a CSV file of `resource,interval_end,mwh` to the ledger."""

import argparse
import asyncio
import csv
import sys
from datetime import datetime
from pathlib import Path

from consumers.publisher import LedgerPublisher, Reading, ReadingsRecorded
from ledger import LedgerError


def read_readings(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        # `mwh` stays text, so that no float can round it.
        return [
            Reading(row["resource"], datetime.fromisoformat(row["interval_end"]), row["mwh"])
            for row in csv.DictReader(file)
        ]


async def main(arguments):
    """Publish the file, and return the exit status. Running this twice changes nothing."""
    readings = ReadingsRecorded(read_readings(arguments.file), arguments.revision)
    async with LedgerPublisher(arguments.source, arguments.kafka) as publisher:
        if not arguments.wait:
            for message_id in await publisher.publish(readings):
                print(message_id, "published")
            return 0
        outcomes = await publisher.publish_and_wait(readings, timeout=60)
    for outcome in outcomes:
        print(outcome.id, outcome.state, outcome.reason)
    return 0 if all(outcome.is_accepted for outcome in outcomes) else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="Times need an offset: 2025-03-03T10:05:00+08:00.")
    parser.add_argument("--source", default="metering/luzon", help="Names this feed.")
    parser.add_argument("--revision", type=int, default=0, help="Higher for a correction.")
    parser.add_argument("--wait", action="store_true", help="Wait for the ledger's answer.")
    parser.add_argument("--kafka", default="localhost:9092")
    try:
        sys.exit(asyncio.run(main(parser.parse_args())))
    except LedgerError as error:
        sys.exit(error.diagnostic.render("error"))
