"""A store that goes back in time is always noticed. Here a file is rolled back; Apache's tests promote a standby."""

import sqlite3
from contextlib import closing

import pytest
from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition

from ledger.api import Ledger
from ledger.errors import LedgerError
from tests.consumers.outside import PATIENCE, actions, eventually, expected, problems, statements
from tests.support import case, write_messages

POOL, _ = case("pool")
JANUARY = {"2025-01": expected("pool")["2025-01"]}
REVISION = POOL[12]


def copy(source, target):
    with closing(sqlite3.connect(source)) as one, closing(sqlite3.connect(target, timeout=PATIENCE)) as other:
        one.backup(other)


def import_into(db, tmp_path, *messages):
    with Ledger(db) as ledger:
        ledger.import_files(write_messages(tmp_path / "imported.jsonl", messages))


async def test_a_lost_batch_of_a_quiet_topic_is_read_again(site, sqlite, tmp_path):
    await site.catch_up(sqlite)
    copy(sqlite, earlier := tmp_path / "earlier.db")
    site.publish(*POOL[:6])
    worker = site.start("run", "--db", sqlite)
    worker.until("partitions.assigned")
    eventually(lambda: site.committed(sqlite).get("reference/0") == 6)
    copy(earlier, sqlite)
    site.publish(*POOL[6:8])
    worker.until("events.published")
    assert len(worker.said("database.rewound")) == 1
    assert (statements(sqlite), actions(sqlite), problems(sqlite)) == (JANUARY, ["rewind"], [])


async def test_a_lost_import_stops_the_service_even_if_no_worker_was_watching(site, sqlite, tmp_path):
    site.publish(*POOL[:6])
    await site.catch_up(sqlite)
    copy(sqlite, earlier := tmp_path / "earlier.db")
    import_into(sqlite, tmp_path, POOL[6])
    await site.catch_up(sqlite)
    copy(earlier, sqlite)
    site.publish(POOL[7])
    for _ in range(2):
        with pytest.raises(LedgerError, match=r"gone back in time.*at least 1 message.*resume rewound"):
            await site.catch_up(sqlite)
    import_into(sqlite, tmp_path, POOL[6])
    await site.resume("rewound", sqlite)
    await site.catch_up(sqlite)
    assert (statements(sqlite), actions(sqlite)) == (JANUARY, ["rewind", "resume rewound"])


async def test_a_period_settled_again_under_a_live_worker_is_not_published_again(site, sqlite, tmp_path):
    site.publish(*POOL[:7])
    await site.catch_up(sqlite)
    copy(sqlite, other := str(tmp_path / "other.db"))
    import_into(other, tmp_path, REVISION, POOL[7])
    site.publish(POOL[7])
    worker = site.start("run", "--db", sqlite)
    worker.until("events.published")
    invoiced = site.read("ledger")
    copy(other, sqlite)
    assert worker.wait(PATIENCE) == 1
    assert "already holds a different statement.issued/2025-01" in worker.text
    assert site.read("ledger") == invoiced


async def test_the_groups_offsets_follow_the_store_and_are_never_read_from(site, sqlite):
    site.publish(*POOL[:7])
    await site.catch_up(sqlite)
    assert site.committed(sqlite) == {"reference/0": 6, "metering/0": 1, "claims/0": 0, "runs/0": 0}
    site.publish(POOL[7])
    skipped = ConsumerGroupTopicPartitions(site.group(sqlite), [TopicPartition(f"{site.prefix}runs", 0, 1)])
    for done in site.admin.alter_consumer_group_offsets([skipped]).values():
        done.result(PATIENCE)
    await site.catch_up(sqlite)
    assert (statements(sqlite), actions(sqlite)) == (JANUARY, [])
