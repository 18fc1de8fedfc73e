"""Three brokers: replicas, elections, and records that only a leader has."""

import asyncio
import json

import pytest

from consumers.cluster import connected
from ledger.errors import LedgerError
from tests.consumers.apache_cluster import ApacheCluster
from tests.consumers.outside import (
    PATIENCE,
    eventually,
    expected,
    lines_in,
    lines_of,
    problems,
    statements,
)
from tests.support import case, message

POOL, _ = case("pool")
JANUARY = {"2025-01": expected("pool")["2025-01"]}
QUICK = {"WESM_KAFKA_TIMEOUT": "4", "WESM_KAFKA_SESSION_TIMEOUT": "3"}
SURPLUS = POOL[6]
MISTAKE = message("surplus.computed", **SURPLUS["data"] | {"amount": "1.00"})
CORRECTION = message("surplus.computed", **SURPLUS["data"] | {"revision": 1})


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ApacheCluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def site(cluster, tmp_path):
    yield (site := cluster.site(tmp_path))
    site.close()
    cluster.await_in_sync(site)


async def test_topics_get_three_replicas_though_one_broker_is_up(cluster, site, sqlite):
    for id in (2, 3):
        cluster.freeze(id)
    try:
        async with connected(site.kafka, ["ledger"]):
            pass
        said = site.command(
            "doctor", "--db", sqlite, status=1, env=QUICK | {"COLUMNS": "400"}
        ).stdout
    finally:
        for id in (2, 3):
            cluster.thaw(id)
    cluster.await_brokers(1, 2, 3)
    assert "broker 3 holds replicas and is down" in said and "only 1 of its 3 replicas" in said
    safe = {"min.insync.replicas": "2", "unclean.leader.election.enable": "false"}
    assert (
        sorted(site.layout("ledger").replicas) == [1, 2, 3]
        and site.settings("ledger").items() >= safe.items()
    )


async def test_every_start_warns_of_topics_that_can_lose_records(site, sqlite, capsys):
    site.create("ledger", config={"retention.ms": "-1"})
    site.create("claims", replicas=3, config={"unclean.leader.election.enable": "true"})
    await site.catch_up(sqlite)
    entries = map(json.loads, capsys.readouterr().err.splitlines())
    said = [each["message"] for each in entries if each["event"] == "topic.unsuitable"]
    for text, words in zip(
        said, ("min.insync.replicas is 1", "enable is true", "1 replica"), strict=True
    ):
        assert words in text


async def test_clean_elections_are_no_stop(cluster, site, sqlite):
    await site.send(*POOL[:8])
    worker = site.start("run", "--db", sqlite, env=QUICK)
    worker.until("events.published")
    for topic in ("reference", "metering", "runs", "ledger"):
        cluster.lead(site, topic, 0, site.layout(topic).leader % 3 + 1)
    await site.send(*POOL[8:])
    eventually(lambda: len(worker.said("run.done")) == 5)
    await site.catch_up(sqlite)
    assert (worker.poll(), lines_of(site.read("ledger"))) == (None, lines_in(expected("pool")))


@pytest.mark.parametrize("more", [0, 3], ids=["as long as before", "longer than before"])
async def test_a_correction_in_place_of_a_lost_record_is_not_skipped(cluster, site, sqlite, more):
    await site.send(*POOL[:6])
    site.put("metering", MISTAKE)
    # It is stopped while the partition is short, and its session outlasts that, so no offset is out of range.
    worker = site.start("run", "--db", sqlite, env={"WESM_KAFKA_SESSION_TIMEOUT": "60"})
    eventually(lambda: site.committed(sqlite).get("metering/0") == 1)
    with cluster.losing(site, "metering"):
        site.put("metering", message("readings.recorded", rows=[]))
        eventually(lambda: sum(each["messages"] for each in worker.said("batch.committed")) == 8)
        worker.freeze()
    site.put("metering", CORRECTION, *(message("readings.recorded", rows=[]) for _ in range(more)))
    site.put("runs", POOL[7])
    worker.thaw()
    assert worker.wait(PATIENCE) == 1
    assert "metering partition 0 was recreated or cut short" in worker.said("stopped")[0]["message"]
    await site.resume("recreated", sqlite)
    await site.catch_up(sqlite)
    assert (statements(sqlite), problems(sqlite)) == (JANUARY, [])


async def test_a_statement_that_kafka_has_lost_is_a_stop_and_is_published_again(
    cluster, site, sqlite
):
    await site.send(*POOL[:8])
    await site.catch_up(sqlite)
    await site.send(*POOL[8:])
    with cluster.losing(site, "ledger"):
        await site.catch_up(sqlite)
        invoiced = site.read("ledger")
    with pytest.raises(LedgerError, match="ledger partition 0 was recreated or cut short"):
        await site.catch_up(sqlite)
    await site.resume("recreated", sqlite)
    await site.catch_up(sqlite)
    assert site.read("ledger") == invoiced


async def test_a_run_waits_for_a_correction_that_only_its_leader_has(cluster, site, sqlite):
    await site.send(*POOL[:6], MISTAKE)
    await site.catch_up(sqlite)
    cluster.lead(site, "metering", 0, 1)
    cluster.lead(site, "runs", 0, 2)
    worker = site.start("run", "--db", sqlite)
    worker.until("partitions.assigned")
    cluster.replica_links[1].hang()
    try:
        site.put("metering", CORRECTION, producer={"acks": 1})
        site.put("runs", POOL[7])
        await asyncio.sleep(1)
    finally:
        cluster.replica_links[1].mend()
    worker.until("run.done")
    assert statements(sqlite) == JANUARY


async def test_a_worker_does_not_stay_with_a_deposed_leader_that_falls_behind(
    cluster, site, sqlite
):
    await site.send(*POOL[:6])
    cluster.lead(site, "metering", 0, 1)
    worker = site.start("run", "--db", sqlite)
    worker.until("batch.committed")
    cluster.lead(site, "metering", 0, 2)
    site.configure("metering", {"min.insync.replicas": "1"})
    cluster.replica_links[2].drop()
    try:
        site.put("metering", SURPLUS)
        worker.until("batch.committed", times=2)
    finally:
        cluster.replica_links[2].mend()
