"""Durable intake from Apache Kafka, timed from the start of `wesm-kafka run --until-idle` to its
exit.
"""

import itertools
import random
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path

from confluent_kafka import Producer

from benchmarks.harness import KAFKA, Figure, Timed, medians, timed
from benchmarks.intake_baselines import BARE_CLIENT_ID
from consumers.kafka.settings import CLIENT_ID
from ledger.store.blocks import unpack_column
from ledger.store.log import Log
from tests.consumers.apache import ApacheKafka
from tests.consumers.postgres import PostgreSQL

# A national month.
RESOURCES = 1200
INTERVALS = 8928
ONE_ROW_MESSAGES = 480_000
STOCK_ONE_ROW_MESSAGES = 12_000
QUOTA_BYTES_PER_SECOND = 500_000
# After compression, this is about two minutes of the quota.
QUOTA_INTERVALS = 2000
# A broker measures a client's rate over the last 11 seconds.
_QUOTA_WINDOW_SECONDS = 12
_PARTITIONS = 6
_BASELINES = Path(__file__).with_name("intake_baselines.py")
_FIRST_INTERVAL_END = datetime.fromisoformat("2025-06-26T00:05:00+08:00")


class ReadingGenerator:
    """Generates messages of readings, and keeps the total of their energy."""

    def __init__(self) -> None:
        self.total_mwh = Decimal(0)

    def generate(self, count: int, rows_per_message: int) -> Iterator[bytes]:
        """Yield `count` messages, which cover every resource for one interval after another."""
        draw = random.Random(1)
        figures = [Decimal(draw.randrange(-400_000, 400_000)).scaleb(-4) for _ in range(2**16)]
        ids = itertools.count()
        for interval in range(count * rows_per_message // RESOURCES):
            end = (_FIRST_INTERVAL_END + interval * timedelta(minutes=5)).isoformat()
            readings = draw.choices(figures, k=RESOURCES)
            self.total_mwh += sum(readings)
            rows = [
                f'{{"resource":"RES-{number:04}","interval_end":"{end}","mwh":"{mwh!s}"}}'
                for number, mwh in enumerate(readings)
            ]
            for start in range(0, RESOURCES, rows_per_message):
                envelope = f'"specversion":"1.0","id":"r-{next(ids)}","source":"metering"'
                data = ",".join(rows[start : start + rows_per_message])
                event = f'{envelope},"type":"wesm.readings.recorded","data":{{"rows":[{data}]}}'
                yield f"{{{event}}}".encode()


def publish(servers: str, prefix: str, folder: Path, messages: Iterable[bytes]) -> None:
    """Let the service create its topics, then spread messages over the metering partitions."""
    run_workers(servers, prefix, str(folder / f"{prefix}db"))
    producer = Producer({"bootstrap.servers": servers, "compression.type": "lz4", "linger.ms": 50})
    for number, message in enumerate(messages):
        producer.produce(f"{prefix}metering", message, partition=number % _PARTITIONS)
        if len(producer) > 50_000 or number % 500 == 0:
            producer.poll(0)
    assert not producer.flush(120)


def run_workers(servers: str, prefix: str, db: str, workers: int = 1) -> Timed:
    """Run workers side by side until they are idle, and return the timing of the slowest."""
    command = KAFKA, "run", "--until-idle", "--kafka", servers, "--topic-prefix", prefix, "--db", db
    with ThreadPoolExecutor() as pool:
        return max(pool.map(lambda _: timed(*command), range(workers)))


def read_stored_mwh(db: str) -> Decimal:
    with Log.open(db, read_only=True) as log:
        blocks = (entry.body for entry in log.scan() if entry.stream.startswith("readings/"))
        millionths = sum(int(unpack_column([block], "mwh").sum()) for block in blocks)
    return Decimal(millionths).scaleb(-6)


@dataclass
class Backlog:
    """Readings that have been published under a topic prefix."""

    servers: str
    prefix: str
    messages: int
    total_mwh: Decimal

    def time_intake(self, db: str, workers: int = 1) -> Timed:
        """Time the service on a new store, and verify that it stored all the energy."""
        timing = run_workers(self.servers, self.prefix, db, workers)
        assert read_stored_mwh(db) == self.total_mwh, f"{db} lacks energy that was published"
        return timing

    def time_bare_consumer(self, *options: str) -> Timed:
        topic = f"{self.prefix}metering"
        return timed(
            sys.executable, _BASELINES, "bare", self.servers, topic, self.messages, *options
        )


def measure(folder: Path) -> Iterator[Figure]:
    new_sqlite = (str(folder / f"{number}.db") for number in itertools.count()).__next__
    with ApacheKafka(folder / "kafka") as kafka, PostgreSQL() as postgres:
        blocks = publish_backlog(kafka, folder, "blocks", INTERVALS, RESOURCES)
        yield from _measure_blocks(blocks, new_sqlite, postgres.new_database)
        one_row = publish_backlog(kafka, folder, "singles", ONE_ROW_MESSAGES, 1)
        yield _measure_one_row_messages(one_row, new_sqlite, folder / "singles.jsonl")
        yield from measure_under_quota(kafka, folder, new_sqlite)


def publish_backlog(
    kafka: ApacheKafka, folder: Path, name: str, count: int, rows_per_message: int
) -> Backlog:
    """Publish `count` messages of readings, on topics whose prefix is `name`."""
    readings = ReadingGenerator()
    prefix = f"{name}."
    publish(kafka.address, prefix, folder, readings.generate(count, rows_per_message))
    return Backlog(kafka.address, prefix, count, readings.total_mwh)


def _measure_blocks(
    backlog: Backlog, new_sqlite: Callable[[], str], new_postgres: Callable[[], str]
) -> Iterator[Figure]:
    """Compare the intake of 1,200-row messages with a consumer that stores nothing."""
    assert Decimal(backlog.time_bare_consumer("add up").output) == backlog.total_mwh
    baseline, on_sqlite = medians(
        backlog.time_bare_consumer, lambda: backlog.time_intake(new_sqlite())
    )
    results = [
        ("SQLite", on_sqlite, 0.6),
        ("PostgreSQL, one worker", backlog.time_intake(new_postgres()), None),
        ("PostgreSQL, two workers", backlog.time_intake(new_postgres(), workers=2), None),
    ]
    million_rows = INTERVALS * RESOURCES / 1e6
    for store, ours, target in results:
        work = (
            f"intake from Kafka, 1,200 rows a message, {store}:"
            " rate against bare aiokafka and msgspec"
        )
        detail = (
            f"{million_rows / ours.seconds:.2f} million rows/s"
            f" against {million_rows / baseline.seconds:.2f}; {ours.gigabytes:.2f} GB"
        )
        yield Figure(work, baseline.seconds / ours.seconds, "×", detail, at_least=target)


def _measure_one_row_messages(
    backlog: Backlog, new_sqlite: Callable[[], str], file: Path
) -> Figure:
    """Compare the intake of one-row messages with eventsourcing committing each event."""
    stock_readings = ReadingGenerator()
    file.write_bytes(b"\n".join(stock_readings.generate(STOCK_ONE_ROW_MESSAGES, 1)))

    def time_stock() -> Timed:
        output = timed(sys.executable, _BASELINES, "stock", file, new_sqlite()).output
        seconds, total_mwh = output.split()
        assert Decimal(total_mwh) == stock_readings.total_mwh
        return Timed(float(seconds), 0, "")

    baseline, ours = medians(time_stock, lambda: backlog.time_intake(new_sqlite()))
    rate = ONE_ROW_MESSAGES / ours.seconds
    stock_rate = STOCK_ONE_ROW_MESSAGES / baseline.seconds
    work = "intake from Kafka, one row a message, SQLite: rate against stock eventsourcing"
    detail = f"{rate:,.0f} messages/s against {stock_rate:,.0f}"
    return Figure(work, rate / stock_rate, "×", detail, at_least=8)


def measure_under_quota(
    kafka: ApacheKafka, folder: Path, new_sqlite: Callable[[], str]
) -> Iterator[Figure]:
    """Compare one and two workers with one ordinary consumer that has the same quota."""
    backlog = publish_backlog(kafka, folder, "quota", QUOTA_INTERVALS, RESOURCES)
    with (
        kafka.quota(BARE_CLIENT_ID, consumer_byte_rate=QUOTA_BYTES_PER_SECOND),
        kafka.quota(CLIENT_ID, consumer_byte_rate=QUOTA_BYTES_PER_SECOND),
    ):
        baseline = backlog.time_bare_consumer()
        for workers, label in ((1, "one worker"), (2, "two workers")):
            time.sleep(_QUOTA_WINDOW_SECONDS)
            ours = backlog.time_intake(new_sqlite(), workers)
            work = f"intake under a quota of 500 kB/s, {label}: rate against bare aiokafka"
            detail = f"{ours.seconds:.1f} s against {baseline.seconds:.1f} s"
            yield Figure(work, baseline.seconds / ours.seconds, "×", detail, at_least=0.8)
