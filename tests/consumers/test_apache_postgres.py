"""PostgreSQL with a standby, and behind PgBouncer.

These are slow, so they run with the tests on Apache Kafka.
"""

import psycopg
import pytest

from consumers import doctor
from consumers.embedded import free_port
from ledger.store.log import Log
from tests.consumers.outside import (
    actions,
    codes_in,
    eventually,
    expected,
    fetch,
    lines_in,
    lines_of,
    problems,
    statements,
    status,
)
from tests.consumers.postgres import Replicated, pgbouncer
from tests.raising import raising
from tests.support import case, feed

POOL, _ = case("pool")


@pytest.fixture(scope="module")
def servers():
    with Replicated() as servers:
        yield servers


def finished(site, db):
    eventually(lambda: statements(db) == expected("pool") and not status(db)["unsent"])
    events = site.read("ledger")
    assert (lines_of(events), problems(db)) == (lines_in(expected("pool")), [])
    assert len(events) == len({event["id"] for event in events})


async def test_a_worker_follows_the_primary_through_promotions_with_and_without_loss(site, servers):
    db, linked = servers.new_database()
    await site.send(*POOL[:7])
    worker = site.start("run", "--db", linked)
    worker.until("batch.committed")
    assert "asynchronous_standby" in codes_in(worker.said("setup.unsuitable"))
    servers.switch_over()
    await site.send(POOL[7])
    worker.until("events.published")
    assert not worker.said("database.rewound")
    with servers.losing():
        await site.send(*POOL[8:10])
        worker.until("events.published", times=2)
    await site.send(*POOL[10:])
    finished(site, db)
    assert (len(worker.said("database.rewound")), actions(db)) == (1, ["rewind"])


async def test_a_worker_on_a_standby_says_so_and_starts_once_that_is_promoted(site, servers):
    db, _ = servers.new_database()
    with Log.open(db, create=True) as log:
        feed(log, *POOL[:8])
    servers.catch_up()
    standby = servers.standby.url(db.rpartition("/")[2])
    assert list(statements(standby)) == ["2025-01"]  # a reader may use it
    assert doctor.check_database(standby)[0].code == "database_read_only"
    await site.send(*POOL)
    worker = site.start("run", "--db", standby, "--monitor", port := free_port())
    assert worker.until("database.failed")["code"] == "database_read_only"
    assert fetch(port, "/readyz")[0] == 503
    servers.switch_over()
    finished(site, db)


async def test_a_link_that_hangs_is_given_up(site, servers):
    db, linked = servers.new_database()
    worker = site.start("run", "--db", f"{linked}?answer_timeout=1&connect_timeout=2")
    worker.until("partitions.assigned")
    (link := servers.links[servers.primary.port]).hang()
    try:
        await site.send(*POOL)
        eventually(lambda: worker.said("database.failed"))
    finally:
        link.restore()
    finished(site, db)


async def test_two_workers_and_the_commands_work_through_pgbouncer(site, servers):
    direct = servers.primary.new_database()
    with pgbouncer(servers.primary) as port:
        db = direct.replace(str(servers.primary.port), str(port))
        await site.catch_up(db)
        workers = [site.start("run", "--db", db) for _ in range(2)]
        await site.send(*POOL)
        eventually(lambda: len(statements(db)) == len(expected("pool")))
        await site.catch_up(db)
        assert (statements(db), problems(db)) == (expected("pool"), [])
        assert [worker.said("database.failed") for worker in workers] == [[], []]
        with psycopg.connect(
            db, prepare_threshold=None
        ) as other:  # no setting is left behind for others
            assert other.execute("SHOW lock_timeout").fetchone() == ("0",)


def test_a_schema_that_pgbouncer_drops_from_the_url_is_not_taken_for_public(servers):
    direct = servers.primary.new_database()
    with (
        psycopg.connect(direct, autocommit=True) as connection,
        pgbouncer(servers.primary, ["postgres", "t"]) as port,
    ):
        connection.execute(
            "CREATE USER t; CREATE SCHEMA trial AUTHORIZATION t;"
            " ALTER ROLE t SET search_path = trial"
        )
        db = direct.replace(str(servers.primary.port), str(port))
        with raising("pooler_ignores_schema"):
            Log.open(f"{db}?options=-csearch_path%3Dtrial", create=True)
        with Log.open(f"{db}?user=t", create=True) as log:
            feed(log, *POOL)
    assert statements(f"{direct}?schema=trial") == expected("pool")
