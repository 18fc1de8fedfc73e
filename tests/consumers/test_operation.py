"""Running the service: signals, monitoring, outages and settings."""

import json
import socket
from collections import Counter

import psycopg
import pytest
from prometheus_client.parser import text_string_to_metric_families
from psycopg.conninfo import conninfo_to_dict

from consumers import retry
from consumers.embedded import HOST, free_port
from consumers.kafka.settings import read_kafka_settings
from ledger.messages.inbound import parse
from ledger.messages.origin import Origin, Record
from ledger.settlement.facts.intake import ingest
from ledger.store.log import Log
from tests.consumers import sabotage
from tests.consumers.outside import PATIENCE, Site, eventually, expected, fetch, logged, statements
from tests.consumers.sabotage import impatient
from tests.raising import raising
from tests.support import case, feed, message

POOL, _ = case("pool")
SECRET = "hunter2-s3cret"


def metrics(port):
    """Each metric's samples added up."""
    families = text_string_to_metric_families(fetch(port, "/metrics")[1])
    totals = Counter()
    for sample in (sample for family in families for sample in family.samples):
        totals[sample.name] += sample.value
    return totals


@pytest.fixture
def closed_port():
    with socket.socket() as held:  # bound, so that nothing else can listen there
        held.bind((HOST, 0))
        yield held.getsockname()[1]


def test_sigterm_finishes_the_batch_and_every_log_line_is_json(site, sqlite, tmp_path):
    site.publish(*POOL[:6])
    sabotage.arm(armed := tmp_path / "armed", "term-before-intake")
    worker = site.start(
        "run", "--db", sqlite, prepare=sabotage.install, env={"SABOTAGE": str(armed)}
    )
    assert worker.wait(PATIENCE) == 0
    entries = list(map(json.loads, worker.text.splitlines()))
    assert all({"time", "level", "event", "message"} <= entry.keys() for entry in entries)
    assert (entries[-2].get("messages"), entries[-1]["event"]) == (6, "stopped")


def test_the_metrics_count_lag_refusals_held_runs_and_the_outbox(site, sqlite, tmp_path):
    site.publish(*POOL[:7], POOL[9])  # February's request, with January still open
    site.put("metering", b"junk")
    site.start("run", "--db", sqlite, "--monitor", port := free_port())
    wanted = {"records_total": 9, "refusals": 1, "held_runs": 1, "ready": 1}
    wanted |= dict.fromkeys(("lag_records", "outbox_events", "outbox_age_seconds"), 0)
    eventually(
        lambda: metrics(port).items() >= {(f"wesm_{name}", value) for name, value in wanted.items()}
    )
    assert [fetch(port, path)[0] for path in ("/healthz", "/readyz", "/other")] == [200, 200, 404]
    assert [fetch(port, path, "HEAD") for path in ("/healthz", "/readyz")] == [(200, "")] * 2


def test_an_unreachable_broker_gives_one_line_and_the_outbox_is_seen_to_age(
    closed_port, sqlite, tmp_path
):
    with Log.open(sqlite, create=True) as log:
        feed(log, *POOL[:8])
    site = Site(f"{HOST}:{closed_port}", tmp_path)
    credentials = {"WESM_KAFKA_USER": "wesm", "WESM_KAFKA_PASSWORD": SECRET}
    worker = site.start("run", "--db", sqlite, "--monitor", port := free_port(), env=credentials)
    try:
        assert site.address in worker.until("kafka.failed")["message"]
        assert (fetch(port, "/healthz")[0], fetch(port, "/readyz")) == (
            200,
            (503, "Kafka is failing\n"),
        )
        eventually(lambda: metrics(port)["wesm_outbox_age_seconds"] > 0.5)
        assert (
            metrics(port)["wesm_outbox_events"] == 8
        )  # the surplus, three rebates, their interest, the end
        worker.terminate()
        assert worker.wait(PATIENCE) == 0
    finally:
        site.close()
    assert len(worker.said("kafka.failed")) == 1
    assert SECRET not in worker.text


def test_the_service_waits_out_a_database_outage_and_never_logs_its_password(site, postgres):
    db, other = postgres(), postgres()
    name = conninfo_to_dict(db)["dbname"]
    site.publish(*POOL[:7])
    worker = site.start("run", "--db", f"{db}&password={SECRET}", "--monitor", port := free_port())
    worker.until("batch.committed")
    with psycopg.connect(other, autocommit=True) as server:
        server.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
        server.execute(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = %s", [name]
        )
        assert name in worker.until("database.failed")["message"]
        site.publish(POOL[7])
        assert fetch(port, "/readyz") == (503, "the database is failing\n")
        server.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
    worker.until("events.published")
    assert (statements(db), site.read("rejected")) == ({"2025-01": expected("pool")["2025-01"]}, [])
    assert SECRET not in worker.text


def test_a_worker_and_a_command_say_that_they_wait_for_another_writer_and_then_go_on(site, db):
    site.publish(*POOL[:8])
    with Log.open(db, create=True) as log, log.transaction():
        worker = site.start("run", "--db", db, prepare=impatient)
        clerk = site.start("rebuild", "--db", db, program="wesm-ledger", prepare=impatient)
        assert log.db.name in worker.until("database.waiting")["message"]
        eventually(lambda: log.db.name in clerk.text)
    worker.until("events.published")
    assert (clerk.wait(PATIENCE), statements(db)) == (0, {"2025-01": expected("pool")["2025-01"]})


async def test_a_command_that_is_meant_to_end_gives_up_on_an_outage(
    site, closed_port, sqlite, monkeypatch
):
    monkeypatch.setattr(retry, "GIVE_UP_SECONDS", 0)
    with raising("kafka_unreachable", servers=f"{HOST}:{closed_port}"):
        await Site(f"{HOST}:{closed_port}", site.folder).catch_up(sqlite)
    with raising("database_failure") as caught:
        await site.catch_up(f"postgresql://wesm:{SECRET}@{HOST}:{closed_port}/ledger")
    assert f"{HOST}:{closed_port}" in str(caught.value) and SECRET not in str(caught.value)


async def test_the_service_warns_of_a_ledger_topic_that_mirrors_cannot_rely_on(
    site, sqlite, capsys
):
    site.create("ledger", partitions=2, config={"retention.ms": "60000"})
    await site.catch_up(sqlite)
    retention, partitions, *_ = logged(capsys.readouterr().err, "topic.unsuitable")
    assert (retention["code"], retention["values"]["actual"]) == ("topic_not_permanent", "60000")
    assert partitions["code"] == "topic_has_several_partitions"


@pytest.mark.parametrize(
    ("servers", "given", "setting"),
    [
        (f"wesm:{SECRET}@localhost:9092", {}, "WESM_KAFKA"),
        ("localhost:9092", {"PASSWORD": SECRET}, "WESM_KAFKA_USER"),
        (
            "localhost:9092",
            {"USER": "wesm", "PASSWORD": SECRET, "MECHANISM": "MD5"},
            "WESM_KAFKA_MECHANISM",
        ),
        ("localhost:9092", {"CA": "missing.pem"}, "WESM_KAFKA_CA"),
        ("localhost:9092", {"COMPRESSION": "zip"}, "WESM_KAFKA_COMPRESSION"),
    ],
)
def test_a_wrong_setting_is_refused_without_showing_the_password(
    monkeypatch, servers, given, setting
):
    for name, value in given.items():
        monkeypatch.setenv(f"WESM_KAFKA_{name}", value)
    with raising("invalid_kafka_setting", setting=setting) as caught:
        read_kafka_settings(servers, "wesm.")
    assert SECRET not in str(caught.value)


def test_a_new_worker_takes_its_name_from_the_environment_and_creates_the_topics(site, sqlite):
    worker = site.start("run", "--db", sqlite, env={"WESM_WORKER": "w7"})
    worker.until("partitions.assigned")
    assert [entry["worker"] for entry in worker.said("started")] == ["w7"]
    assert [site.partitions(name) for name in ("metering", "ledger")] == [6, 1]


def test_findings_and_notices_are_logged_and_counted(site, sqlite):
    unheard_of = message("tbill.published", effective="2025-01-06", percent="55")
    replaces_nothing = message("participant.registered", participant="DU-Z", role="du", revision=1)
    site.publish(*POOL[:8], unheard_of, replaces_nothing)
    worker = site.start("run", "--db", sqlite, "--monitor", port := free_port())
    worker.until("events.published")
    (notice,), findings = worker.said("correction.noticed"), worker.said("run.finding")
    assert notice["kind"] == "replaced_nothing" and any(
        "55" in each["message"] for each in findings
    )
    assert (metrics(port)["wesm_notices_total"], metrics(port)["wesm_findings_total"]) == (
        1,
        len(findings),
    )


def test_a_run_that_stays_queued_shows_in_the_metrics(closed_port, sqlite, tmp_path):
    (request,) = parse([Record(json.dumps(POOL[7]).encode(), Origin("wesm.runs/0", 0, "runs"))])
    request.cut = {"wesm.metering/0": 5}
    with Log.open(sqlite, create=True) as log:
        ingest(log, [request])
    site = Site(f"{HOST}:{closed_port}", tmp_path)
    try:
        site.start("run", "--db", sqlite, "--monitor", port := free_port())
        eventually(lambda: metrics(port)["wesm_queued_run_age_seconds"] > 0)
        assert (metrics(port)["wesm_queued_runs"], metrics(port)["wesm_held_runs"]) == (1, 0)
    finally:
        site.close()
