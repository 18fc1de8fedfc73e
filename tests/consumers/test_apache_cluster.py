"""Three brokers: replicas, elections, and records that only a leader has."""

import asyncio

import pytest

from consumers.kafka.connection import connect
from tests.consumers.apache_cluster import ApacheCluster
from tests.consumers.outside import (
    PATIENCE,
    codes_in,
    eventually,
    expected,
    lines_in,
    lines_of,
    logged,
    problems,
    statements,
)
from tests.raising import raising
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
        async with connect(site.kafka, ["ledger"]):
            pass
        found = site.doctor(sqlite, env=QUICK)
    finally:
        for id in (2, 3):
            cluster.thaw(id)
    cluster.await_brokers(1, 2, 3)
    assert [row["values"]["broker"] for row in found if row["code"] == "broker_down"] == [2, 3]
    (lagging,) = (row["values"] for row in found if row["code"] == "replicas_out_of_sync")
    assert (lagging["in_sync"], lagging["replicas"]) == (1, 3)
    safe = {"min.insync.replicas": "2", "unclean.leader.election.enable": "false"}
    assert (
        sorted(site.layout("ledger").replicas) == [1, 2, 3]
        and site.settings("ledger").items() >= safe.items()
    )


async def test_every_start_warns_of_topics_that_can_lose_records(site, sqlite, capsys):
    site.create("ledger", config={"retention.ms": "-1"})
    site.create("claims", replicas=3, config={"unclean.leader.election.enable": "true"})
    await site.catch_up(sqlite)
    assert codes_in(logged(capsys.readouterr().err, "topic.unsuitable")) == [
        *("topic_timestamp_type", "topic_size_limit", "topic_min_in_sync"),
        *("topic_unclean_election", "topic_size_limit", "topic_has_few_replicas"),
    ]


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
    # It is stopped while the partition is short, and its session outlasts that, so no offset is out
    # of range.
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
    (halt,) = worker.said("stopped")
    assert (halt["code"], halt["values"]["topic"]) == ("topic_recreated", f"{site.prefix}metering")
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
    with raising("topic_recreated", topic=f"{site.prefix}ledger"):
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
        cluster.replica_links[1].restore()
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
        cluster.replica_links[2].restore()
