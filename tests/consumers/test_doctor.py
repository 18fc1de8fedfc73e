"""`wesm-kafka doctor`, and the same warnings when the service starts."""

import json
import socket
from dataclasses import replace
from pathlib import Path

import pytest
from typer.testing import CliRunner

from consumers import topics
from consumers.cli import app
from consumers.embedded import HOST
from consumers.sign_in import Tokens
from consumers.topics import Partition
from ledger.version import VERSION
from tests.consumers.outside import expected, statements
from tests.support import case

SAFE = {
    "min.insync.replicas": "2",
    "unclean.leader.election.enable": "false",
    "cleanup.policy": "delete",
}
THREE = Partition(1, [1, 2, 3], [1, 2, 3])


@pytest.fixture
def silent():
    """An address that takes connections and never answers."""
    with socket.create_server((HOST, 0)) as server:
        yield f"{HOST}:{server.getsockname()[1]}"


def test_the_doctor_finds_nothing_in_a_sound_setup_and_makes_nothing(site, sqlite):
    assert "nothing to change" in site.command("doctor", "--db", sqlite).stderr
    assert (site.partitions("ledger"), Path(sqlite).exists()) == (0, False)


def test_the_doctor_names_each_fault_with_its_remedy(site, silent, tmp_path):
    site.create("claims", config={"cleanup.policy": "compact"})
    (db := tmp_path / "notes.txt").write_text(
        "not a ledger, and long enough for SQLite to see that" * 9
    )
    site.flags[1] += f",{silent}"
    done = site.command(
        "doctor", "--db", db, "--format", "json", status=1, env={"WESM_KAFKA_TIMEOUT": "2"}
    )
    broker, topic, database = json.loads(done.stdout)
    assert [each["check"] for each in (broker, topic, database)] == [
        "brokers",
        "topics",
        "database",
    ]
    assert (
        f"Kafka at {silent} failed" in broker["problem"]
        and "is not a ledger" in database["problem"]
    )
    assert topic["remedy"] == "set cleanup.policy=delete"


async def test_a_silent_address_holds_nothing_up(site, silent, sqlite, capsys):
    site.kafka = replace(site.kafka, servers=f"{silent},{site.address}")
    await site.send(*case("pool")[0][:8])
    await site.catch_up(sqlite)
    assert statements(sqlite) == {"2025-01": expected("pool")["2025-01"]}
    assert "kafka.failed" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("partition", "changes", "brokers", "words"),
    [
        (THREE, {}, 3, None),
        (Partition(1, [1], [1]), {"min.insync.replicas": "1"}, 1, None),
        (Partition(1, [1], [1]), {"min.insync.replicas": "1"}, 3, "1 replica in a cluster of 3"),
        (THREE, {"min.insync.replicas": "1"}, 3, "min.insync.replicas is 1"),
        (
            THREE,
            {"unclean.leader.election.enable": "true"},
            3,
            "unclean.leader.election.enable is true",
        ),
        (THREE, {"cleanup.policy": "compact,delete"}, 3, "it is compacted"),
        (Partition(1, [1, 2, 3], [1]), {}, 3, "only 1 of its 3"),
    ],
)
def test_a_topic_that_can_lose_records_is_named(partition, changes, brokers, words):
    found = list(topics.advice("claims", "wesm.claims", [partition], SAFE | changes, brokers))
    assert [words in each.problem for each in found] == [True] * bool(words)


def test_the_version_is_the_ledgers():
    assert CliRunner().invoke(app, ["--version"]).stdout == f"wesm-kafka {VERSION}\n"


async def test_a_token_that_is_set_in_place_of_its_file_is_not_shown(monkeypatch):
    monkeypatch.setenv("WESM_KAFKA_TOKEN_FILE", "eyJ.sesame")
    with pytest.raises(OSError, match=r"TOKEN_FILE: No such file or directory$"):
        await Tokens().token()
