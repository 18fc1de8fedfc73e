"""What allocation adds to a run and to the store, and a retail market's million pairs on Apache
Kafka.
"""

import random
import shutil
from collections.abc import Iterator
from decimal import ROUND_HALF_EVEN, ROUND_HALF_UP, Decimal
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from benchmarks.harness import KAFKA, LEDGER, Figure, Timed, medians, timed
from benchmarks.months import ISSUED
from ledger.sample.loading import PERIOD
from ledger.store.log import Log
from tests.consumers.apache import ApacheKafka
from tests.support import feed, message

WHEN, PRICE, CENTAVO = "2026-06-10T10:05:00+08:00", 4321, Decimal("0.01")


class Market:
    """One interval at one price, since allocation's work depends only on the number of
    participants.
    """

    def __init__(self, sellers: int, buyers: int) -> None:
        draw = random.Random(13)
        self.sellers = {
            f"GEN-{n:05}": draw.randrange(1, 90 * buyers // sellers) for n in range(sellers)
        }
        self.buyers = {f"LOAD-{n:05}": draw.randrange(1, 100) for n in range(buyers)}

    def store(self, path: Path, allocation: str) -> Path:
        mwh = self.sellers | {name: -size for name, size in self.buyers.items()}
        rows = [{"resource": name, "interval_end": WHEN} for name in mwh]
        messages = [
            message("pool.opened", period=PERIOD, balance="0"),
            message("settings.changed", from_period=PERIOD, allocation=allocation),
            *(message("participant.registered", participant=name, role="other") for name in mwh),
            *(
                message("resource.registered", resource=name, participant=name, region="LUZON")
                for name in mwh
            ),
            *(
                message("tax_status.declared", participant=name, withholding_agent=True)
                for name in mwh
            ),
            message(
                "readings.recorded", rows=[{**row, "mwh": mwh[row["resource"]]} for row in rows]
            ),
            message("prices.published", rows=[{**row, "price": PRICE} for row in rows]),
        ]
        with Log.open(str(path), create=True) as log:
            assert feed(log, *messages)[0] == []
        return path

    def check(self, pairs: list[dict[str, str]]) -> None:
        volume = max(sum(self.sellers.values()), sum(self.buyers.values()))
        for pair in pairs:
            exact = (
                Decimal(PRICE * self.sellers[pair["seller"]] * self.buyers[pair["buyer"]]) / volume
            )
            amount = exact.quantize(CENTAVO, ROUND_HALF_UP)
            vat, ewt = (
                (amount * percent / 100).quantize(CENTAVO, ROUND_HALF_EVEN) for percent in (12, 2)
            )
            assert (pair["amount"], pair["vat"], pair["ewt"]) == (str(amount), str(vat), str(ewt))


def final_run(store: Path) -> Timed:
    copy = shutil.copy(store, store.with_suffix(".final"))
    return timed(
        LEDGER, "settle", PERIOD, "--run", "final", "--date", ISSUED, "--allow-gaps", "--db", copy
    )


def growth(store: Path) -> int:
    return store.with_suffix(".final").stat().st_size - store.stat().st_size


def measure(folder: Path) -> Iterator[Figure]:
    yield from wholesale(Market(400, 700), folder)
    yield from retail(Market(50, 20_000), folder)


def wholesale(market: Market, folder: Path) -> Iterator[Figure]:
    off, on = (market.store(folder / f"{setting}.db", setting) for setting in ("off", "pro_rata"))
    without, with_it = medians(partial(final_run, off), partial(final_run, on), rounds=5)
    detail = f"{with_it.seconds:.2f} s against {without.seconds:.2f} s"
    yield Figure(
        "allocation of 400 sellers and 700 buyers adds",
        with_it.seconds - without.seconds,
        "s",
        detail,
        1,
    )
    added = growth(on) - growth(off)
    yield Figure("and to the store", added / 1100, "bytes a participant", f"{added / 1000:.0f} kB")
    listed = timed(
        LEDGER, "allocation", PERIOD, "--format", "json", "--db", on.with_suffix(".final")
    )
    rows = msgspec.json.decode(listed.output)["rows"]
    assert len(rows) == len(market.sellers) * len(market.buyers)
    market.check(rows)
    yield Figure("`allocation`, all pairs as JSON", listed.seconds, "s", f"{len(rows):,} pairs")


def retail(market: Market, folder: Path) -> Iterator[Figure]:
    store = market.store(folder / "retail.db", "pro_rata")
    run = final_run(store)
    yield Figure(
        "final run of 50 sellers and 20,000 buyers", run.gigabytes, "GB", f"{run.seconds:.1f} s", 2
    )
    with ApacheKafka(folder / "kafka") as kafka:
        sent = timed(
            KAFKA,
            "run",
            "--until-idle",
            "--kafka",
            kafka.address,
            "--db",
            store.with_suffix(".final"),
        )
        pairs = 0
        for data in published(kafka.address):
            pairs += len(data["pairs"])
            market.check(data["pairs"][::25])
    assert pairs == 2 * len(market.sellers) * len(market.buyers)  # each goes to both of its parties
    yield Figure(
        "publishing them", sent.gigabytes, "GB", f"{pairs // 2:,} pairs in {sent.seconds:.0f} s", 2
    )


def published(address: str, topic: str = "wesm.allocations") -> Iterator[dict[str, Any]]:
    consumer = Consumer(
        {"bootstrap.servers": address, "group.id": "benchmark", "enable.auto.commit": False}
    )
    numbers = consumer.list_topics(topic, timeout=60).topics[topic].partitions
    partitions = [TopicPartition(topic, number, OFFSET_BEGINNING) for number in numbers]
    count = sum(consumer.get_watermark_offsets(partition, 60)[1] for partition in partitions)
    consumer.assign(partitions)
    for _ in range(count):
        yield msgspec.json.decode(consumer.poll(60).value())["data"]
    consumer.close()
