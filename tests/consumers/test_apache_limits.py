"""The service under what real clusters impose: restarts, quotas, caps and tiered storage."""

import asyncio
import json
import random
from dataclasses import replace

import pytest
from aiokafka.protocol.commit import OffsetCommitRequest
from confluent_kafka import Producer

from consumers.embedded import free_port
from consumers.intake import pipeline
from consumers.kafka import internals, protocol
from consumers.kafka.connection import connect
from tests.consumers.apache import TIERED_STORAGE_VERSION, ApacheKafka, compile_plugin
from tests.consumers.outside import (
    PATIENCE,
    Site,
    codes_in,
    eventually,
    expected,
    fetch,
    logged,
    lose_an_import,
    statements,
)
from tests.raising import raising
from tests.support import case, message

POOL, _ = case("pool")
JANUARY = {"2025-01": expected("pool")["2025-01"]}
COORDINATOR_LOADING, NOT_COORDINATOR = 14, 16


async def test_a_lost_import_is_noticed_while_the_coordinator_is_loading_after_a_restart(
    sqlite, tmp_path, monkeypatch
):
    error_codes, raise_for_error_code = set(), protocol.raise_for_error_code

    def record_error_code(error_code, subject):
        error_codes.add(error_code)
        raise_for_error_code(error_code, subject)

    settings = {"replica.high.watermark.checkpoint.interval.ms": 100}
    with ApacheKafka(tmp_path / "kafka", settings=settings, heap="1g") as kafka:
        site = Site(kafka.address, tmp_path)
        await lose_an_import(site, sqlite)
        # A million commits by another group, which the coordinator must load before it answers.
        commits = [(f"{site.prefix}claims", [(0, offset, "") for offset in range(5000)])]
        kafka.ask(*[OffsetCommitRequest("other", -1, "", -1, commits)] * 200)
        # The coordinator keeps more state while it loads records past the saved high watermark.
        await asyncio.sleep(1)
        kafka.kill()
        kafka.start()
        monkeypatch.setattr(protocol, "raise_for_error_code", record_error_code)
        with raising("imports_lost"):
            await site.catch_up(sqlite)
        assert site.read("ledger") == []
    assert error_codes & {COORDINATOR_LOADING, NOT_COORDINATOR}


@pytest.fixture
def fetched_bytes(monkeypatch):
    """The size of the records in each fetch response that this process receives."""
    sizes, read_fetch_reply = [], protocol.read_fetch_reply

    def read_and_measure(*arguments):
        reply = read_fetch_reply(*arguments)
        sizes.append(sum(len(partition.data) for partition in reply.partitions))
        return reply

    for module in (protocol, internals):
        monkeypatch.setattr(module, "read_fetch_reply", read_and_measure)
    return sizes


def publish_bulk(site, megabytes):
    """Publish valid messages of 100 kB on all six metering partitions. Return their total size."""
    draw = random.Random(1)
    total = 0
    for partition in range(6):
        values = [
            json.dumps(message("readings.recorded", rows=[]) | {"note": note}).encode()
            for note in (draw.randbytes(50_000).hex() for _ in range(megabytes * 10 // 6))
        ]
        site.put("metering", *values, partition=partition, producer={"linger.ms": 100})
        total += sum(map(len, values))
    return total


async def test_under_a_quota_a_backlog_is_fetched_about_once_and_the_throttling_is_logged(
    site, apache, sqlite, fetched_bytes, capsys
):
    await site.catch_up(sqlite)
    backlog_bytes = publish_bulk(site, megabytes=12)
    site.publish(*POOL[:8])
    with apache.quota(consumer_byte_rate=500_000):
        await asyncio.wait_for(site.catch_up(sqlite), PATIENCE)
    log = capsys.readouterr().err
    assert statements(sqlite) == JANUARY
    assert backlog_bytes < sum(fetched_bytes) < 1.25 * backlog_bytes
    assert codes_in(logged(log, "kafka.throttled"))[:1] == ["kafka_throttled"]
    assert not logged(log, "kafka.failed")


async def test_an_idle_worker_fetches_no_records(site, sqlite, fetched_bytes, monkeypatch):
    monkeypatch.setattr(pipeline, "_LOSS_CHECK_SECONDS", 0)
    await site.send(*POOL[:8])
    await site.catch_up(sqlite)
    fetched_bytes.clear()
    worker = asyncio.create_task(site.serve(sqlite))

    async def wait_for_fetches(count):
        async with asyncio.timeout(PATIENCE):
            while len(fetched_bytes) < count:
                await asyncio.sleep(0.05)

    await wait_for_fetches(10)
    bytes_to_start = sum(fetched_bytes)
    await wait_for_fetches(30)
    worker.cancel()
    await worker
    assert sum(fetched_bytes) == bytes_to_start > 0


def test_a_worker_that_receives_nothing_despite_a_lag_warns_and_is_not_ready(site, sqlite):
    port = free_port()
    worker = site.start("run", "--db", sqlite, "--monitor", port, env={"WESM_KAFKA_TIMEOUT": "3"})
    worker.until("partitions.assigned")
    producer = Producer(site.options | {"transactional.id": site.prefix})
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce(f"{site.prefix}reference", json.dumps(POOL[0]))
    producer.flush(60)
    assert worker.until("intake.stalled")["values"]["lag"] == 1
    assert fetch(port, "/readyz")[0] == 503
    producer.commit_transaction(60)
    worker.until("batch.committed")
    eventually(lambda: fetch(port, "/readyz")[0] == 200)


async def test_topics_step_down_to_the_size_that_the_cluster_allows(site, sqlite, capsys):
    site = Site(site.address, site.folder, f"capped-{site.prefix}")
    await site.send(*POOL[:8])
    await site.catch_up(sqlite)
    assert statements(sqlite) == JANUARY
    warnings = logged(capsys.readouterr().err, "topic.unsuitable")
    assert codes_in(warnings) == ["topic_size_limit"] * 5
    assert {warning["values"]["actual"] for warning in warnings} == {8 * 2**20}
    assert site.settings("metering")["message.timestamp.type"] == "LogAppendTime"
    assert site.settings("ledger")["retention.ms"] == "-1"


def test_the_doctor_reports_a_topic_that_has_the_brokers_defaults(site, sqlite):
    site.create("metering")
    assert codes_in(site.doctor(sqlite)) == ["topic_timestamp_type", "topic_size_limit"]


@pytest.mark.parametrize(
    ("setting", "inbound_codec", "outbound_codec"), [(None, 3, 1), ("gzip", 1, 1), ("none", 0, 0)]
)
async def test_the_compression_setting_applies_to_send_and_to_the_service(
    site, sqlite, setting, inbound_codec, outbound_codec
):
    """Kafka numbers the codecs in a batch's lowest three bits: 0 none, 1 gzip, 3 lz4."""
    site.kafka = replace(site.kafka, compression=setting)
    await site.send(*POOL[:8])
    await site.catch_up(sqlite)
    async with connect(site.kafka, ["reference", "ledger"]) as cluster:
        for name, codec in (("reference", inbound_codec), ("ledger", outbound_codec)):
            batches = cluster.read_batches(cluster.partitions(name)[0], 0, 1)
            assert [batch.attributes & 0b111 async for batch in batches] == [codec]


async def test_records_in_slow_tiered_storage_are_read_and_verified_on_kafka_3_7(sqlite, tmp_path):
    compile_plugin("SlowTieredStorage", tmp_path, TIERED_STORAGE_VERSION)
    settings = {
        "remote.log.storage.system.enable": "true",
        "remote.log.storage.manager.class.name": "SlowTieredStorage",
        "remote.log.metadata.manager.listener.name": "PLAINTEXT",
        "rlmm.config.remote.log.metadata.topic.replication.factor": 1,
        "rlmm.config.remote.log.metadata.topic.num.partitions": 1,
        "remote.log.manager.task.interval.ms": 200,
        "log.retention.check.interval.ms": 200,
        "log.initial.task.delay.ms": 0,
    }
    options = {"heap": "512m", "classes": tmp_path, "version": TIERED_STORAGE_VERSION}
    with ApacheKafka(tmp_path / "kafka", settings, **options) as kafka:
        site = Site(kafka.address, tmp_path)
        tiered = {"remote.storage.enable": "true", "local.retention.ms": "1", "segment.ms": "1"}
        site.create("reference", config=tiered)
        local_folder = kafka.folder / "data" / f"{site.prefix}reference-0"

        def move_to_remote_storage(end):
            def is_remote():
                # A repeat closes the active segment, and only a closed segment is moved.
                site.put("reference", POOL[0])
                return min(int(file.stem) for file in local_folder.glob("*.log")) >= end

            eventually(is_remote, "the records to leave the broker's disk", pause=1)

        site.put("reference", *POOL[:3])
        await site.catch_up(sqlite)
        site.publish(*POOL[3:8])
        # Both the last record that the store has and the three unread ones are now remote.
        move_to_remote_storage(end=6)
        await asyncio.wait_for(site.catch_up(sqlite), PATIENCE)
    assert statements(sqlite) == JANUARY
