"""Several workers share one consumer group and one database."""

import pytest
from aiokafka import TopicPartition

from consumers.kafka.subscriber import FetchedRange, Lease
from consumers.recovery.positions import Fenced, StoredOffsets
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
)
from tests.support import case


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
