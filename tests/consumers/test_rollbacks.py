"""A store that goes back in time is always noticed.

Here a file is rolled back; Apache's tests promote a standby.
"""

from contextlib import nullcontext
from uuid import uuid4

import pytest
from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition

from consumers.outbound.relay import Relay
from tests.consumers.outside import (
    PATIENCE,
    actions,
    codes_in,
    copied,
    eventually,
    expected,
    import_into,
    logged,
    overwrite_store,
    problems,
    statements,
)
from tests.raising import raising
from tests.support import case, message

POOL, _ = case("pool")
JANUARY = {"2025-01": expected("pool")["2025-01"]}
REVISION = POOL[12]


async def test_a_lost_batch_of_a_quiet_topic_is_read_again(site, sqlite, tmp_path):
    await site.catch_up(sqlite)
    overwrite_store(sqlite, earlier := tmp_path / "earlier.db")
    site.publish(*POOL[:6])
    worker = site.start("run", "--db", sqlite)
    worker.until("partitions.assigned")
    eventually(lambda: site.committed(sqlite).get("reference/0") == 6)
    overwrite_store(earlier, sqlite)
    site.publish(*POOL[6:8])
    worker.until("events.published")
    assert len(worker.said("database.rewound")) == 1
    assert (statements(sqlite), actions(sqlite), problems(sqlite)) == (JANUARY, ["rewind"], [])


async def test_a_lost_import_stops_the_service_even_if_no_worker_was_watching(
    site, sqlite, tmp_path
):
    site.publish(*POOL[:6])
    await site.catch_up(sqlite)
    overwrite_store(sqlite, earlier := tmp_path / "earlier.db")
    import_into(sqlite, tmp_path, POOL[6])
    await site.catch_up(sqlite)
    overwrite_store(earlier, sqlite)
    site.publish(POOL[7])
    for _ in range(2):
        with raising("imports_lost", resume="rewound"):
            await site.catch_up(sqlite)
    import_into(sqlite, tmp_path, POOL[6])
    await site.resume("rewound", sqlite)
    await site.catch_up(sqlite)
    assert (statements(sqlite), actions(sqlite)) == (JANUARY, ["rewind", "resume rewound"])


@pytest.mark.parametrize("is_imported_first", [True, False])
async def test_a_restored_backup_performs_no_run_without_a_later_import(
    site, sqlite, tmp_path, is_imported_first
):
    site.publish(*POOL[:7])
    await site.catch_up(sqlite)
    restored = copied(sqlite, tmp_path / "restored.db")
    import_into(sqlite, tmp_path, REVISION)
    await site.catch_up(sqlite)
    site.publish(POOL[7])
    if not is_imported_first:
        for _ in range(2):
            with raising("imports_lost", resume="rewound"):
                await site.catch_up(restored)
        assert (statements(restored), site.read("ledger")) == ({}, [])
    import_into(restored, tmp_path, REVISION)
    if not is_imported_first:
        await site.resume("rewound", restored)
    await site.catch_up(restored)
    assert (statements(restored)["2025-01"]["surplus"], problems(restored)) == ("9900000.00", [])


async def test_a_restored_backup_that_repeats_published_runs_warns_of_a_later_import(
    site, sqlite, tmp_path, capsys
):
    site.publish(*POOL[:7])
    await site.catch_up(sqlite)
    restored = copied(sqlite, tmp_path / "restored.db")
    import_into(sqlite, tmp_path, POOL[8])
    site.publish(POOL[7])
    await site.catch_up(sqlite)
    await site.catch_up(restored)
    warnings = logged(capsys.readouterr().err, "database.behind")
    assert codes_in(warnings) == ["store_behind_topic", "backup_lacks_imports"]
    assert statements(restored) == JANUARY


async def test_a_period_settled_again_under_a_live_worker_is_not_published_again(
    site, sqlite, tmp_path
):
    site.publish(*POOL[:7])
    await site.catch_up(sqlite)
    overwrite_store(sqlite, other := str(tmp_path / "other.db"))
    import_into(other, tmp_path, REVISION, POOL[7])
    site.publish(POOL[7])
    worker = site.start("run", "--db", sqlite)
    worker.until("events.published")
    invoiced = site.read("ledger")
    overwrite_store(other, sqlite)
    assert worker.wait(PATIENCE) == 1
    assert worker.said("stopped")[0]["values"]["event"] == "statement.issued/2025-01"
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
    overwrite_store(sqlite, earlier := tmp_path / "earlier.db")
    import_into(sqlite, tmp_path, REVISION)
    await site.catch_up(sqlite)
    overwrite_store(earlier, sqlite)
    import_into(
        sqlite, tmp_path, *[REVISION] * is_repeated, message("holiday.declared", date="2025-09-01")
    )
    with nullcontext() if is_repeated else raising("imports_lost"):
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
    overwrite_store(sqlite, earlier := tmp_path / "earlier.db")
    await pay("3")
    await pay("2")
    overwrite_store(earlier, sqlite)
    with raising("conflicts_with_published", event="installment.collected/C-OCT/1"):
        await site.catch_up(sqlite)  # the two are now one collection of 5
    await site.resume("conflict", sqlite)
    with raising("conflicts_with_published", event="installment.collected/C-OCT/2"):
        await pay("2")


async def test_a_repeated_statement_is_not_sent_by_a_worker_that_another_overtakes(
    site, sqlite, tmp_path, monkeypatch
):
    site.publish(*POOL[:7])
    await site.catch_up(sqlite)
    overwrite_store(sqlite, earlier := tmp_path / "earlier.db")
    site.publish(POOL[7])
    await site.catch_up(sqlite)
    invoiced, look_ahead = site.read("ledger"), Relay._read_topic_after_checkpoint
    overwrite_store(earlier, sqlite)

    async def overtaken(relay, round):
        monkeypatch.setattr(Relay, "_read_topic_after_checkpoint", look_ahead)
        # The other worker finds everything on the topic, and moves the checkpoint.
        await relay.publish_unsent()
        await look_ahead(relay, round)

    monkeypatch.setattr(Relay, "_read_topic_after_checkpoint", overtaken)
    await site.catch_up(sqlite)
    assert Relay._read_topic_after_checkpoint is look_ahead
    assert site.read("ledger") == invoiced
