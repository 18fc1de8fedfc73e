"""A store that goes back in time is always noticed. Here a file is rolled back; Apache's tests promote a standby."""

import sqlite3
from contextlib import closing, nullcontext
from uuid import uuid4

import pytest
from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition

from consumers.relay import Relay
from ledger.api import Ledger
from ledger.errors import LedgerError
from tests.consumers.outside import PATIENCE, actions, eventually, expected, problems, statements
from tests.support import case, message, write_messages

POOL, _ = case("pool")
JANUARY = {"2025-01": expected("pool")["2025-01"]}
REVISION = POOL[12]


def copy(source, target):
    with (
        closing(sqlite3.connect(source)) as one,
        closing(sqlite3.connect(target, timeout=PATIENCE)) as other,
    ):
        one.backup(other)


def import_into(db, tmp_path, *messages):
    with Ledger(db, create=True) as ledger:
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


async def test_a_lost_import_stops_the_service_even_if_no_worker_was_watching(
    site, sqlite, tmp_path
):
    site.publish(*POOL[:6])
    await site.catch_up(sqlite)
    copy(sqlite, earlier := tmp_path / "earlier.db")
    import_into(sqlite, tmp_path, POOL[6])
    await site.catch_up(sqlite)
    copy(earlier, sqlite)
    site.publish(POOL[7])
    for _ in range(2):
        with pytest.raises(
            LedgerError, match=r"gone back in time.*at least 1 message.*resume rewound"
        ):
            await site.catch_up(sqlite)
    import_into(sqlite, tmp_path, POOL[6])
    await site.resume("rewound", sqlite)
    await site.catch_up(sqlite)
    assert (statements(sqlite), actions(sqlite)) == (JANUARY, ["rewind", "resume rewound"])


async def test_a_period_settled_again_under_a_live_worker_is_not_published_again(
    site, sqlite, tmp_path
):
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
    skipped = ConsumerGroupTopicPartitions(
        site.group(sqlite), [TopicPartition(f"{site.prefix}runs", 0, 1)]
    )
    for done in site.admin.alter_consumer_group_offsets([skipped]).values():
        done.result(PATIENCE)
    await site.catch_up(sqlite)
    assert (statements(sqlite), actions(sqlite)) == (JANUARY, [])


@pytest.mark.parametrize("is_repeated", [True, False])
async def test_another_import_does_not_make_up_for_a_lost_one(site, sqlite, tmp_path, is_repeated):
    import_into(sqlite, tmp_path, *POOL[:6])
    await site.catch_up(sqlite)
    copy(sqlite, earlier := tmp_path / "earlier.db")
    import_into(sqlite, tmp_path, REVISION)
    await site.catch_up(sqlite)
    copy(earlier, sqlite)
    import_into(
        sqlite, tmp_path, *[REVISION] * is_repeated, message("holiday.declared", date="2025-09-01")
    )
    with (
        nullcontext()
        if is_repeated
        else pytest.raises(LedgerError, match="other messages of files")
    ):
        await site.catch_up(sqlite)


async def test_a_new_collection_is_not_taken_for_a_lost_one_of_the_same_amount(
    site, sqlite, tmp_path
):
    async def pay(amount):
        site.publish(
            message(
                "payment.received",
                payment=uuid4().hex,
                participant="DU-A",
                date="2025-04-20",
                amount=amount,
            )
        )
        await site.catch_up(sqlite)

    import_into(sqlite, tmp_path, *case("installments")[0])
    copy(sqlite, earlier := tmp_path / "earlier.db")
    await pay("3")
    await pay("2")
    copy(earlier, sqlite)
    with pytest.raises(LedgerError, match=r"different installment\.collected/C-OCT/1"):
        await site.catch_up(sqlite)  # the two are now one collection of 5
    await site.resume("conflict", sqlite)
    with pytest.raises(LedgerError, match=r"different installment\.collected/C-OCT/2"):
        await pay("2")


async def test_a_repeated_statement_is_not_sent_by_a_worker_that_another_overtakes(
    site, sqlite, tmp_path, monkeypatch
):
    site.publish(*POOL[:7])
    await site.catch_up(sqlite)
    copy(sqlite, earlier := tmp_path / "earlier.db")
    site.publish(POOL[7])
    await site.catch_up(sqlite)
    invoiced, look_ahead = site.read("ledger"), Relay._look_ahead
    copy(earlier, sqlite)

    async def overtaken(relay, round):
        monkeypatch.setattr(Relay, "_look_ahead", look_ahead)
        await (
            relay.flush()
        )  # the other worker's, which finds all on the topic and moves the checkpoint
        await look_ahead(relay, round)

    monkeypatch.setattr(Relay, "_look_ahead", overtaken)
    await site.catch_up(sqlite)
    assert Relay._look_ahead is look_ahead
    assert site.read("ledger") == invoiced
