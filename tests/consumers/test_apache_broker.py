"""What only a real broker shows: eviction, outages, transactions and size limits."""

import json
import time
from uuid import uuid4

from confluent_kafka import Producer

from ledger.api import Ledger
from tests.consumers import sabotage
from tests.consumers.outside import (
    Site,
    codes_in,
    eventually,
    expected,
    lines_in,
    lines_of,
    logged,
    problems,
    sharing,
    statements,
    status,
)
from tests.raising import raising
from tests.support import case, message, write_messages

POOL, _ = case("pool")
QUICK = {"WESM_KAFKA_SESSION_TIMEOUT": "4"}


async def test_a_frozen_worker_is_replaced_and_cannot_commit_when_it_wakes(
    site, postgres, tmp_path
):
    db = postgres()
    await site.send(*POOL)
    sabotage.arm(armed := tmp_path / "armed", "freeze-ahead-intake")
    frozen = site.start(
        "run", "--db", db, prepare=sabotage.install, env={"SABOTAGE": str(armed)} | QUICK
    )
    eventually(lambda: not armed.exists())
    survivor = site.start("run", "--db", db)
    eventually(lambda: statements(db) == expected("pool"))
    frozen.thaw()
    frozen.until("partitions.assigned", times=2)
    assert not frozen.said("batch.committed")
    assert "partition_taken" in codes_in(frozen.said("kafka.failed")) or frozen.said(
        "batch.dropped"
    )
    sharing(frozen, survivor)
    frozen.end()  # and with no goodbye, its partitions pass on all the same
    eventually(lambda: len(survivor.partitions) == 9)
    await site.catch_up(db)
    assert (statements(db), problems(db)) == (expected("pool"), [])
    assert lines_of(site.read("ledger")) == lines_in(expected("pool"))


async def test_a_worker_keeps_its_place_in_the_group_during_a_long_run(site, sqlite, tmp_path):
    await site.send(*POOL[:8])
    sabotage.arm(armed := tmp_path / "armed", "dawdle-before-run")
    worker = site.start(
        "run", "--db", sqlite, prepare=sabotage.install, env={"SABOTAGE": str(armed)} | QUICK
    )
    worker.until("events.published")
    await site.send(*POOL[8:10])
    worker.until("events.published", times=2)
    assert not armed.exists()
    assert (len(worker.said("partitions.assigned")), worker.said("kafka.failed")) == (1, [])


async def test_what_was_settled_during_an_outage_is_published_after_it(
    site, apache, sqlite, tmp_path
):
    await site.send(*POOL[:8])
    worker = site.start("run", "--db", sqlite)
    worker.until("events.published")
    apache.kill()
    try:
        with Ledger(sqlite) as ledger:
            ledger.import_files(write_messages(tmp_path / "rest.jsonl", POOL[8:]))
        assert worker.until("kafka.failed")["values"]["servers"] == site.address
    finally:
        apache.start()
    worker.until("kafka.recovered")
    eventually(lambda: not status(sqlite)["unsent"])
    assert lines_of(site.read("ledger")) == lines_in(expected("pool"))


async def test_an_aborted_transaction_is_not_taken_and_its_markers_hold_nothing_up(site, sqlite):
    site.create("metering")
    producer = Producer(site.options | {"transactional.id": site.prefix})
    producer.init_transactions(60)
    mistake = message("surplus.computed", **POOL[6]["data"] | {"amount": "1.00", "revision": 1})
    for each, end in (
        (POOL[6], producer.commit_transaction),
        (mistake, producer.abort_transaction),
    ):
        producer.begin_transaction()
        producer.produce(f"{site.prefix}metering", json.dumps(each))
        producer.flush(60)
        end(60)
    site.publish(*POOL[:6], POOL[7])
    await site.catch_up(sqlite)
    assert statements(sqlite) == {"2025-01": expected("pool")["2025-01"]}


async def test_a_statement_for_20000_participants_fits_a_topic_with_the_default_size_limit(
    site, sqlite
):
    site.create("ledger")
    names = [f"PARTICIPANT-WITH-A-LONG-NAME-OF-THE-USUAL-KIND-{n:05}" for n in range(20_000)]
    await site.send(
        *(message("participant.registered", participant=name, role="du") for name in names),
        message("pool.opened", period="2025-01", balance="0"),
        message("settings.changed", from_period="2025-01", retention_percent="0"),
        message(
            "surplus.computed",
            period="2025-01",
            amount="200000.00",
            lrcc=dict.fromkeys(names, "1.00"),
        ),
        message("settlement.requested", period="2025-01", run="final", date="2025-02-12"),
    )
    await site.catch_up(sqlite)
    events = site.read("ledger")
    assert len(json.dumps(events[-1])) > 2**20
    lines = lines_of(events)["2025-01"]
    assert {line["participant"]: line["amount"] for line in lines} == dict.fromkeys(names, "10.00")


async def test_a_run_sees_what_was_sent_before_it_in_its_own_transaction_and_nothing_later(
    site, sqlite
):
    await site.send(*POOL[:6], message("surplus.computed", **POOL[6]["data"] | {"amount": "1.00"}))
    producer = Producer(site.options | {"transactional.id": site.prefix})
    producer.init_transactions(60)
    producer.begin_transaction()
    # A client sends each partition's records when it likes, so the request may reach the broker
    # first.
    for topic, each in (
        ("runs", POOL[7]),
        ("metering", message("surplus.computed", **POOL[6]["data"], revision=1)),
    ):
        producer.produce(site.prefix + topic, json.dumps(each), partition=0)
        producer.flush(60)
        time.sleep(0.01)
    producer.commit_transaction(60)
    time.sleep(1)  # the brokers write its markers afterwards
    site.put(
        "metering",
        message("surplus.computed", **POOL[6]["data"] | {"amount": "2.00", "revision": 2}),
    )
    await site.catch_up(sqlite)
    assert statements(sqlite) == {"2025-01": expected("pool")["2025-01"]}


EAGER_COMPACTION = {
    "cleanup.policy": "compact",
    "segment.ms": "1",
    "min.cleanable.dirty.ratio": "0",
}


def compact_away_offset_1(site):
    """On a compacted topic that has one record, publish two more and lose the first of them."""
    for registration in POOL[1:3]:
        site.put("reference", registration, key=b"shared")

    def is_compacted():
        site.put("reference", POOL[0], key=uuid4().bytes)  # only a closed segment is cleaned
        return [record.offset() for record in site.records("reference", 2)] == [0, 2]

    eventually(is_compacted)


async def test_records_that_compaction_removed_unread_halt_the_service(site, sqlite):
    site.create("reference", config=EAGER_COMPACTION)
    site.put("reference", POOL[0], key=b"first")
    await site.catch_up(sqlite)
    compact_away_offset_1(site)
    with raising("records_compacted", expected_offset=1, resume="expired"):
        await site.catch_up(sqlite)
    site.configure("reference", {"cleanup.policy": "delete"})
    with raising("records_compacted"):  # the records are still gone
        await site.catch_up(sqlite)
    await site.resume("expired", sqlite)
    site.publish(*POOL[:8])
    await site.catch_up(sqlite)
    assert statements(sqlite) == {"2025-01": expected("pool")["2025-01"]}


async def test_a_gap_in_a_topic_that_is_not_compacted_is_only_a_warning(site, sqlite, capsys):
    """Redpanda's transactions leave such gaps. Apache Kafka needs compaction to make one."""
    site.create("reference", config=EAGER_COMPACTION)
    site.put("reference", POOL[0], key=b"first")
    compact_away_offset_1(site)
    site.configure("reference", {"cleanup.policy": "delete"})
    site.publish(*POOL[:8])
    await site.catch_up(sqlite)
    (warning,) = logged(capsys.readouterr().err, "offsets.skipped")
    assert warning["values"]["offset"] == 1
    assert statements(sqlite) == {"2025-01": expected("pool")["2025-01"]}


async def test_refusals_go_to_a_compacted_topic_too(site, sqlite, capsys):
    site.create("rejected", config={"cleanup.policy": "compact"})
    site.create("metering")
    site.put("metering", b"junk", b"junk")
    await site.catch_up(sqlite)
    assert len({record.key() for record in site.records("rejected")}) == 2
    assert "kafka.failed" not in capsys.readouterr().err


async def test_a_setting_that_the_clusters_policy_fixes_is_left_to_it(site, sqlite):
    site = Site(site.address, site.folder, f"managed-{site.prefix}")
    await site.catch_up(sqlite)
    assert site.settings("ledger")["retention.ms"] == "-1"


def test_a_topic_that_the_clusters_policy_refuses_is_named_with_its_reason(site, sqlite):
    site.flags[-1] = f"forbidden-{site.prefix}"
    failure = site.start("run", "--db", sqlite).until("kafka.failed")
    for problem in (failure, site.doctor(sqlite)[0]):
        assert problem["code"] == "topic_not_created"
        assert problem["values"]["reason"] == "ask the platform team"
