"""Several workers share one consumer group and one database."""

import json

import pytest
from aiokafka import TopicPartition

from consumers.kafka.subscriber import FetchedRange, Lease
from consumers.recovery.positions import Fenced, StoredOffsets
from ledger import runner
from ledger.messages.inbound import parse
from ledger.messages.origin import Origin, Record
from ledger.settlement.facts import acceptance_queue
from ledger.settlement.facts.cuts import OFFSETS
from ledger.settlement.facts.intake import ingest
from ledger.store.log import Log
from tests.consumers.outside import (
    PATIENCE,
    eventually,
    expected,
    lines_in,
    lines_of,
    problems,
    sharing,
    statements,
    topic_of,
)
from tests.support import case, feed, message

POOL, _ = case("pool")
SURPLUS, FINAL_REQUEST, REVISION = POOL[6], POOL[7], POOL[12]


async def test_two_workers_share_the_intake_and_each_run_is_posted_by_one(site, db):
    messages, wanted = case("summary-market")[0], expected("summary-market")
    workers = [site.start("run", "--db", db) for _ in range(2)]
    sharing(*workers)
    await site.send(*messages[:100])
    eventually(lambda: all(worker.said("batch.committed") for worker in workers))
    workers[0].terminate()
    assert workers[0].wait(PATIENCE) == 0
    await site.send(*messages[100:])
    eventually(lambda: len(statements(db)) == len(wanted))
    workers[1].terminate()
    assert workers[1].wait(PATIENCE) == 0
    await site.catch_up(db)
    finals = [
        entry["period"] for w in workers for entry in w.said("run.done") if entry["run"] == "final"
    ]
    assert sorted(finals) == sorted(wanted)
    assert (statements(db), problems(db)) == (wanted, [])
    assert lines_of(site.read("ledger")) == lines_in(wanted)


def test_a_worker_that_lost_its_partition_cannot_commit(db):
    partition = TopicPartition("wesm.metering", 0)
    old, new = (Lease(token, frozenset([partition])) for token in ("old", "new"))
    with Log.open(db, create=True) as log:
        offsets = StoredOffsets(log, [partition])
        offsets.claim(log, old)
        offsets.claim(log, new)
        with (
            pytest.raises(Fenced),
            offsets.committing(log, [FetchedRange(old, partition, 0, 9, [])]),
        ):
            pytest.fail("it was let in")
        with offsets.committing(log, [FetchedRange(new, partition, 0, 5, [])]):
            assert offsets.read(log) == {partition: 0}
        assert offsets.read(log) == {partition: 5}


def store_from_kafka(log, *messages):
    """Store messages as a worker would. Each request's cut is all that came before it."""
    for sent in messages:
        topic = topic_of(sent)
        place = f"wesm.{topic}/0"
        offset = log.tracked(OFFSETS).get(place, 0)
        (parsed,) = parse([Record(json.dumps(sent).encode(), Origin(place, offset, topic))])
        with log.transaction():
            log.track(OFFSETS + place, offset + 1)
            if topic == "runs":
                parsed.cut = dict(log.tracked(OFFSETS))
            ingest(log, [parsed])


def pause_before_next_retry(monkeypatch, other_workers_work):
    """Let another worker act after this one has read the queue, and before it takes the lock."""
    post_automatic_events = runner.post_automatic_events

    def pause(log):
        monkeypatch.setattr(runner, "post_automatic_events", post_automatic_events)
        other_workers_work()
        post_automatic_events(log)

    monkeypatch.setattr(runner, "post_automatic_events", pause)


def test_an_overtaken_worker_does_not_retry_a_run_with_an_earlier_requests_cut(db, monkeypatch):
    preliminary = message("settlement.requested", **FINAL_REQUEST["data"] | {"run": "preliminary"})
    conflicting = message("surplus.computed", **SURPLUS["data"] | {"amount": "9000000.00"})
    with Log.open(db, create=True) as slow, Log.open(db) as fast:
        feed(slow, *POOL[:6])
        store_from_kafka(slow, SURPLUS, preliminary, conflicting, FINAL_REQUEST)

        def perform_both():
            assert [outcome.state for outcome in runner.process_requests(fast)] == ["done", "held"]

        pause_before_next_retry(monkeypatch, perform_both)
        assert runner.process_requests(slow) == []
    assert statements(db) == {}


def test_a_retry_does_not_pass_a_request_that_another_worker_has_just_stored(db, monkeypatch):
    with Log.open(db, create=True) as slow, Log.open(db) as fast:
        feed(slow, *POOL[:6])
        store_from_kafka(slow, FINAL_REQUEST)
        assert [outcome.state for outcome in runner.process_requests(slow)] == ["held"]
        store_from_kafka(slow, SURPLUS)
        pause_before_next_retry(monkeypatch, lambda: store_from_kafka(fast, POOL[9], REVISION))
        runner.process_requests(slow)
        runner.process_requests(fast)
    assert statements(db) == {"2025-01": expected("pool")["2025-01"]}


def test_an_overtaken_worker_does_not_retry_a_later_run_with_an_acceptances_cut(db, monkeypatch):
    acceptance = message(
        "finding.accepted", period="2025-01", finding="gap-000000000000", by="Ana", reason="known"
    )
    conflicting = message("surplus.computed", **SURPLUS["data"] | {"amount": "9000000.00"})
    retry_held_runs = runner._Runner.retry_held_runs
    with Log.open(db, create=True) as slow, Log.open(db) as fast:
        feed(slow, *POOL[:6])
        store_from_kafka(slow, SURPLUS, acceptance, conflicting, FINAL_REQUEST)

        def retry_late(self, turn):
            if acceptance_queue.count_decisions(slow):
                monkeypatch.setattr(runner._Runner, "retry_held_runs", retry_held_runs)
                assert [outcome.state for outcome in runner.process_requests(fast)] == ["held"]
            retry_held_runs(self, turn)

        monkeypatch.setattr(runner._Runner, "retry_held_runs", retry_late)
        assert runner.process_requests(slow) == []
    assert statements(db) == {}
