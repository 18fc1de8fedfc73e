"""Where the service halts rather than continue after a loss, and how an operator resumes it."""

from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions

from ledger.api import Ledger
from tests.consumers.outside import (
    PATIENCE,
    actions,
    codes_in,
    copied,
    eventually,
    expected,
    lines_in,
    lines_of,
    problems,
    statements,
)
from tests.raising import raising
from tests.support import case, message, write_messages

POOL, _ = case("pool")
TWO_MONTHS = {period: expected("pool")[period] for period in ("2025-01", "2025-02")}


async def test_an_older_backup_catches_up_and_publishes_nothing_twice(site, db, tmp_path, capsys):
    await site.send(*POOL[:8])
    await site.catch_up(db)
    older = copied(db, tmp_path / "older.db")
    await site.send(*POOL[8:12])
    await site.catch_up(db)
    await site.send(*POOL[12:])
    assert "database.behind" not in capsys.readouterr().err
    await site.catch_up(older)
    assert "database.behind" in capsys.readouterr().err
    events = site.read("ledger")
    assert (statements(older), problems(older)) == (expected("pool"), [])
    assert lines_of(events) == lines_in(expected("pool"))
    assert [event["serial"] for event in events] == list(range(1, len(events) + 1))


async def test_a_restored_store_never_contradicts_a_statement_that_invoicing_has(
    site, sqlite, tmp_path
):
    await site.send(*POOL[:7])
    await site.catch_up(sqlite)
    older, repaired = (
        copied(sqlite, tmp_path / "older.db"),
        copied(sqlite, tmp_path / "repaired.db"),
    )
    revision = write_messages(tmp_path / "revision.jsonl", [POOL[12]])  # it never was on Kafka
    with Ledger(sqlite) as ledger:
        ledger.import_files(revision)
    await site.send(POOL[7])
    await site.catch_up(sqlite)
    invoiced = site.read("ledger")
    for _ in range(2):
        with raising("conflicts_with_published", event="statement.issued/2025-01"):
            await site.catch_up(older)

    with Ledger(repaired) as ledger:
        ledger.import_files(revision)
    await site.catch_up(repaired)
    assert lines_in(statements(repaired)) == lines_of(invoiced)

    await site.resume("conflict", older)
    await site.catch_up(older)
    assert site.read("ledger") == invoiced
    assert (actions(older), problems(older)) == (["restore", "resume conflict"], [])


async def test_records_that_expired_unread_stop_the_service_until_that_is_accepted(site, db):
    site.publish(*POOL[:8])
    await site.catch_up(db)
    site.publish(message("readings.recorded", rows=[]), *POOL[8:10])
    for done in site.admin.delete_records(
        [TopicPartition(f"{site.prefix}metering", 0, 2)]
    ).values():
        done.result(PATIENCE)
    with raising("records_expired", expected_offset=1, resume_offset=2, resume="expired"):
        await site.catch_up(db)
    assert "offsets 1 to 1" in await site.resume("expired", db)
    await site.catch_up(db)
    assert (statements(db), actions(db), problems(db)) == (TWO_MONTHS, ["resume expired"], [])


async def test_a_recreated_topic_stops_the_service_even_when_it_has_grown_longer(site, sqlite):
    site.publish(*POOL[:8])
    await site.catch_up(sqlite)
    site.delete("metering")
    eventually(lambda: not site.partitions("metering"))
    site.publish(POOL[8], POOL[6], POOL[9])
    with raising("topic_recreated", topic=f"{site.prefix}metering", resume="recreated"):
        await site.catch_up(sqlite)
    with raising("no_such_halt"):
        await site.resume("expired", sqlite)
    await site.resume("recreated", sqlite)
    await site.catch_up(sqlite)
    assert (statements(sqlite), actions(sqlite), problems(sqlite)) == (
        TWO_MONTHS,
        ["resume recreated"],
        [],
    )


async def test_a_ledger_topic_recreated_under_the_service_is_filled_again_from_its_start(
    site, sqlite, tmp_path
):
    site.publish(*POOL[:10])
    worker = site.start("run", "--db", sqlite)
    worker.until("events.published")
    await site.follow(mirror := str(tmp_path / "mirror.db"))
    site.delete("ledger")
    assert worker.wait(PATIENCE) == 1
    assert codes_in(worker.said("stopped")) == ["topic_recreated"]
    site.command("resume", "recreated", "--db", sqlite)
    await site.send(*POOL[10:])
    await site.catch_up(sqlite)
    assert lines_of(site.read("ledger")) == lines_in(expected("pool"))
    await site.resume("recreated", mirror)
    await site.follow(mirror)
    assert statements(mirror) == expected("pool")


def test_a_partition_added_under_the_service_is_read(site, sqlite):
    site.publish(*POOL[:7])
    worker = site.start("run", "--db", sqlite)
    worker.until("batch.committed")
    for done in site.admin.create_partitions([NewPartitions(f"{site.prefix}metering", 2)]).values():
        done.result(PATIENCE)
    eventually(lambda: site.partitions("metering") == 2)
    site.put("metering", POOL[8], partition=1)
    site.publish(POOL[7], POOL[9])
    worker.until("run.done", times=2)
    assert statements(sqlite) == TWO_MONTHS
