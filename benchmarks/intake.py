"""Durable intake from Apache Kafka, timed from the start of `wesm-kafka run --until-idle` to its exit."""

import itertools
import random
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path

from confluent_kafka import Producer

from benchmarks.harness import KAFKA, Figure, Timed, medians, timed
from ledger.store.blocks import column_of
from ledger.store.log import Log
from tests.consumers.apache import ApacheKafka
from tests.consumers.postgres import PostgreSQL

RESOURCES, INTERVALS = 1200, 8928  # a national month
SINGLES, STOCK_SINGLES = 480_000, 12_000
_BASELINES = Path(__file__).with_name("intake_baselines.py")
_START = datetime.fromisoformat("2025-06-26T00:05:00+08:00")


class Meters:
    """Makes messages of readings, and keeps their total."""

    def __init__(self) -> None:
        self.total = Decimal(0)

    def messages(self, count: int, rows: int) -> Iterator[bytes]:
        draw = random.Random(1)
        figures = [Decimal(draw.randrange(-400_000, 400_000)).scaleb(-4) for _ in range(2**16)]
        ids = itertools.count()
        for interval in range(count * rows // RESOURCES):
            end, mwh = (
                (_START + interval * timedelta(minutes=5)).isoformat(),
                draw.choices(figures, k=RESOURCES),
            )
            self.total += sum(mwh)
            texts = [
                f'{{"resource":"RES-{n:04}","interval_end":"{end}","mwh":"{x!s}"}}'
                for n, x in enumerate(mwh)
            ]
            for start in range(0, RESOURCES, rows):
                head = f'"specversion":"1.0","id":"r-{next(ids)}","source":"metering","type":"wesm.readings.recorded"'
                yield f'{{{head},"data":{{"rows":[{",".join(texts[start : start + rows])}]}}}}'.encode()


def publish(servers: str, prefix: str, folder: Path, messages: Iterable[bytes]) -> None:
    serve(servers, prefix, str(folder / f"{prefix}db"))  # makes the topics
    producer = Producer({"bootstrap.servers": servers, "compression.type": "lz4", "linger.ms": 50})
    for n, message in enumerate(messages):
        producer.produce(f"{prefix}metering", message, partition=n % 6)
        if len(producer) > 50_000 or n % 500 == 0:
            producer.poll(0)
    assert not producer.flush(120)


def serve(servers: str, prefix: str, db: str, workers: int = 1) -> Timed:
    command = KAFKA, "run", "--until-idle", "--kafka", servers, "--topic-prefix", prefix, "--db", db
    with ThreadPoolExecutor() as pool:
        return max(pool.map(lambda _: timed(*command), range(workers)))


def stored_total(db: str) -> Decimal:
    with Log.open(db, read_only=True) as log:
        units = sum(
            int(column_of([row.body], "mwh").sum())
            for row in log.scan()
            if row.stream.startswith("readings/")
        )
    return Decimal(units).scaleb(-6)


def checked(
    servers: str, prefix: str, new_db: Callable[[], str], total: Decimal, workers: int = 1
) -> Timed:
    taken = serve(servers, prefix, db := new_db(), workers)
    assert stored_total(db) == total, f"{db} does not hold the energy that was published"
    return taken


def measure(folder: Path) -> Iterator[Figure]:
    files = (str(folder / f"{n}.db") for n in itertools.count())
    with ApacheKafka(folder / "kafka") as kafka, PostgreSQL() as postgres:
        publish(
            kafka.address, "blocks.", folder, (meters := Meters()).messages(INTERVALS, RESOURCES)
        )
        yield from _blocks(kafka.address, meters.total, files.__next__, postgres.new_database)
        publish(kafka.address, "singles.", folder, (meters := Meters()).messages(SINGLES, 1))
        yield _singles(kafka.address, meters.total, files.__next__, folder / "singles.jsonl")


def _blocks(
    servers: str, total: Decimal, sqlite: Callable[[], str], postgres: Callable[[], str]
) -> Iterator[Figure]:
    bare = sys.executable, _BASELINES, "bare", servers, "blocks.metering", INTERVALS
    assert Decimal(timed(*bare, "add up").output) == total
    baseline, on_sqlite = medians(
        lambda: timed(*bare),
        lambda: checked(servers, "blocks.", sqlite, total),
    )
    ours = [
        on_sqlite,
        *(checked(servers, "blocks.", postgres, total, workers) for workers in (1, 2)),
    ]
    millions = INTERVALS * RESOURCES / 1e6
    stores = {"SQLite": 0.75, "PostgreSQL, one worker": None, "PostgreSQL, two workers": None}
    for (store, target), taken in zip(stores.items(), ours, strict=True):
        detail = (
            f"{millions / taken.seconds:.2f} million rows/s against {millions / baseline.seconds:.2f};"
            f" {taken.gigabytes:.2f} GB"
        )
        work = f"intake from Kafka, 1,200 rows a message, {store}: rate against bare aiokafka and msgspec"
        yield Figure(work, baseline.seconds / taken.seconds, "×", detail, at_least=target)


def _singles(servers: str, total: Decimal, sqlite: Callable[[], str], file: Path) -> Figure:
    file.write_bytes(b"\n".join((first := Meters()).messages(STOCK_SINGLES, 1)))

    def stock() -> Timed:
        seconds, its_total = timed(
            sys.executable, _BASELINES, "stock", file, sqlite()
        ).output.split()
        assert Decimal(its_total) == first.total
        return Timed(float(seconds), 0, "")

    baseline, ours = medians(stock, lambda: checked(servers, "singles.", sqlite, total))
    rate, stock_rate = SINGLES / ours.seconds, STOCK_SINGLES / baseline.seconds
    work = "intake from Kafka, one row a message, SQLite: rate against stock eventsourcing"
    return Figure(
        work,
        rate / stock_rate,
        "×",
        f"{rate:,.0f} messages/s against {stock_rate:,.0f}",
        at_least=8,
    )
