"""The baselines for intake. Each runs in its own process, and imports nothing of the ledger."""

import asyncio
import sys
import time
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import msgspec

BARE_CLIENT_ID = "bare-consumer"


class Row(msgspec.Struct, gc=False):
    resource: str
    interval_end: datetime
    mwh: Decimal


class Data(msgspec.Struct):
    rows: list[Row]


class Event(msgspec.Struct):
    id: str
    source: str
    type: str
    data: Data


decode = msgspec.json.Decoder(Event).decode


async def bare(servers: str, topic: str, messages: int, add_up: bool) -> Decimal:
    """Consume and decode messages, storing nothing. With `add_up`, return their total energy."""
    from aiokafka import AIOKafkaConsumer

    total = Decimal(0)
    async with AIOKafkaConsumer(
        topic,
        bootstrap_servers=servers,
        client_id=BARE_CLIENT_ID,
        auto_offset_reset="earliest",
        max_partition_fetch_bytes=2**22,
    ) as consumer:
        while messages:
            for records in (await consumer.getmany(timeout_ms=100, max_records=100)).values():
                messages -= len(records)
                for record in records:
                    rows = decode(record.value).data.rows
                    if add_up:
                        total += sum(row.mwh for row in rows)
    return total


def stock(messages: Path, db: str) -> tuple[float, Decimal]:
    """Store each reading as its own eventsourcing commit. Return the seconds and total energy."""
    from eventsourcing.application import Application
    from eventsourcing.domain import Aggregate, event

    class Meter(Aggregate):
        def __init__(self) -> None:
            self.total = Decimal(0)

        @event("Read")
        def read(self, resource: str, interval_end: datetime, mwh: Decimal) -> None:
            self.total += mwh

    application = Application(
        env={"PERSISTENCE_MODULE": "eventsourcing.sqlite", "SQLITE_DBNAME": db}
    )
    meter, lines = Meter(), messages.read_bytes().splitlines()
    start = time.perf_counter()
    for line in lines:
        (row,) = decode(line).data.rows
        meter.read(row.resource, row.interval_end, row.mwh)
        application.save(meter)
    return time.perf_counter() - start, application.repository.get(meter.id).total


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["bare", servers, topic, count, *add_up]:
            print(asyncio.run(bare(servers, topic, int(count), bool(add_up))))
        case ["stock", messages, db]:
            print(*stock(Path(messages), db))
