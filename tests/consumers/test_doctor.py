"""`wesm-kafka doctor`, and the same warnings when the service starts."""

import socket
from dataclasses import replace
from pathlib import Path

import pytest
from typer.testing import CliRunner

from consumers.cli import app
from consumers.embedded import HOST
from consumers.kafka import topics
from consumers.kafka.authentication import OAuthTokenProvider
from consumers.kafka.protocol import PartitionState
from ledger.version import VERSION
from tests.consumers.outside import expected, statements
from tests.support import case, codes

SAFE = {
    "min.insync.replicas": "2",
    "unclean.leader.election.enable": "false",
    "cleanup.policy": "delete",
    "message.timestamp.type": "LogAppendTime",
    "max.message.bytes": str(33 * 2**20),
}
THREE = PartitionState(1, [1, 2, 3], [1, 2, 3])


@pytest.fixture
def silent():
    """An address that takes connections and never answers."""
    with socket.create_server((HOST, 0)) as server:
        yield f"{HOST}:{server.getsockname()[1]}"


def test_the_doctor_finds_nothing_in_a_sound_setup_and_makes_nothing(site, sqlite):
    assert site.doctor(sqlite, status=0) == []
    assert (site.partitions("ledger"), Path(sqlite).exists()) == (0, False)


def test_the_doctor_names_each_fault_with_its_remedy(site, silent, tmp_path):
    site.create("claims", config=SAFE | {"cleanup.policy": "compact"})
    (db := tmp_path / "notes.txt").write_text(
        "not a ledger, and long enough for SQLite to see that" * 9
    )
    site.flags[1] += f",{silent}"
    broker, topic, database = site.doctor(db, env={"WESM_KAFKA_TIMEOUT": "2"})
    assert [row["check"] for row in (broker, topic, database)] == ["brokers", "topics", "database"]
    assert (broker["code"], broker["values"]["servers"]) == ("kafka_unreachable", silent)
    assert topic["code"] == "topic_compacted" and "cleanup.policy=delete" in topic["remedy"]
    assert str(db) in database["problem"] and database["remedy"]


async def test_a_silent_address_holds_nothing_up(site, silent, sqlite, capsys):
    site.kafka = replace(site.kafka, servers=f"{silent},{site.address}")
    await site.send(*case("pool")[0][:8])
    await site.catch_up(sqlite)
    assert statements(sqlite) == {"2025-01": expected("pool")["2025-01"]}
    assert "kafka.failed" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("partition", "changes", "brokers", "code"),
    [
        (THREE, {}, 3, None),
        (PartitionState(1, [1], [1]), {"min.insync.replicas": "1"}, 1, None),
        (PartitionState(1, [1], [1]), {"min.insync.replicas": "1"}, 3, "topic_has_few_replicas"),
        (THREE, {"min.insync.replicas": "1"}, 3, "topic_min_in_sync"),
        (
            THREE,
            {"unclean.leader.election.enable": "true"},
            3,
            "topic_unclean_election",
        ),
        (THREE, {"cleanup.policy": "compact,delete"}, 3, "topic_compacted"),
        (PartitionState(1, [1, 2, 3], [1]), {}, 3, "replicas_out_of_sync"),
        (THREE, {"max.message.bytes": "1048588"}, 3, "topic_size_limit"),
        (THREE, {"message.timestamp.type": "CreateTime"}, 3, "topic_timestamp_type"),
    ],
)
def test_a_topic_that_can_lose_records_is_named(partition, changes, brokers, code):
    existing = topics.ExistingTopic("claims", "wesm.claims", [partition], SAFE | changes)
    assert codes(topics.check_topic(existing, brokers)) == ([code] if code else [])


def test_the_version_is_the_ledgers():
    assert CliRunner().invoke(app, ["--version"]).stdout == f"wesm-kafka {VERSION}\n"


async def test_a_token_that_is_set_in_place_of_its_file_is_not_shown(monkeypatch):
    monkeypatch.setenv("WESM_KAFKA_TOKEN_FILE", "eyJ.sesame")
    with pytest.raises(OSError) as caught:
        await OAuthTokenProvider().token()
    assert caught.value.diagnostic.values["setting"] == "WESM_KAFKA_TOKEN_FILE"
    assert "sesame" not in f"{caught.value} {caught.value.diagnostic!r}"
