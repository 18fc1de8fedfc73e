"""What only a real broker shows: eviction, outages, transactions and size limits."""

import json

from confluent_kafka import Producer

from ledger.api import Ledger
from tests.consumers import sabotage
from tests.consumers.outside import (
    eventually,
    expected,
    lines_in,
    lines_of,
    problems,
    sharing,
    statements,
    status,
)
from tests.support import case, message, write_messages

POOL, _ = case("pool")


async def test_a_frozen_worker_is_replaced_and_cannot_commit_when_it_wakes(site, postgres, tmp_path):
    db = postgres()
    await site.send(*POOL)
    sabotage.arm(armed := tmp_path / "armed", "freeze-ahead-intake")
    frozen = site.start("run", "--db", db, prepare=sabotage.install, env={"SABOTAGE": str(armed)})
    eventually(lambda: not armed.exists())
    survivor = site.start("run", "--db", db)
    eventually(lambda: statements(db) == expected("pool"))
    frozen.thaw()
    frozen.until("partitions.assigned", times=2)
    assert not frozen.said("batch.committed")
    assert "another worker has taken" in frozen.text or frozen.said("batch.dropped")
    sharing(frozen, survivor)
    frozen.end()  # and with no goodbye, its partitions pass on all the same
    eventually(lambda: len(survivor.partitions) == 9)
    await site.catch_up(db)
    assert (statements(db), problems(db)) == (expected("pool"), [])
    assert lines_of(site.read("ledger")) == lines_in(expected("pool"))


async def test_a_worker_keeps_its_place_in_the_group_during_a_long_run(site, sqlite, tmp_path):
    await site.send(*POOL[:8])
    sabotage.arm(armed := tmp_path / "armed", "dawdle-before-run")
    worker = site.start("run", "--db", sqlite, prepare=sabotage.install, env={"SABOTAGE": str(armed)})
    worker.until("events.published")
    await site.send(*POOL[8:10])
    worker.until("events.published", times=2)
    assert not armed.exists()
    assert (len(worker.said("partitions.assigned")), worker.said("kafka.failed")) == (1, [])


async def test_what_was_settled_during_an_outage_is_published_after_it(site, apache, sqlite, tmp_path):
    await site.send(*POOL[:8])
    worker = site.start("run", "--db", sqlite)
    worker.until("events.published")
    apache.kill()
    try:
        with Ledger(sqlite) as ledger:
            ledger.import_files(write_messages(tmp_path / "rest.jsonl", POOL[8:]))
        assert site.address in worker.until("kafka.failed")["message"]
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
    for each, end in ((POOL[6], producer.commit_transaction), (mistake, producer.abort_transaction)):
        producer.begin_transaction()
        producer.produce(f"{site.prefix}metering", json.dumps(each))
        producer.flush(60)
        end(60)
    site.publish(*POOL[:6], POOL[7])
    await site.catch_up(sqlite)
    assert statements(sqlite) == {"2025-01": expected("pool")["2025-01"]}


async def test_a_statement_for_20000_participants_fits_a_topic_with_the_default_size_limit(site, sqlite):
    site.create("ledger")
    names = [f"PARTICIPANT-WITH-A-LONG-NAME-OF-THE-USUAL-KIND-{n:05}" for n in range(20_000)]
    await site.send(
        *(message("participant.registered", participant=name, role="du") for name in names),
        message("pool.opened", period="2025-01", balance="0"),
        message("settings.changed", from_period="2025-01", retention_percent="0"),
        message("surplus.computed", period="2025-01", amount="200000.00", lrcc=dict.fromkeys(names, "1.00")),
        message("settlement.requested", period="2025-01", run="final", date="2025-02-12"),
    )
    await site.catch_up(sqlite)
    events = site.read("ledger")
    assert len(json.dumps(events[-1])) > 2**20
    lines = lines_of(events)["2025-01"]
    assert {line["participant"]: line["amount"] for line in lines} == dict.fromkeys(names, "10.00")
