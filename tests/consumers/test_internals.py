"""What an upgrade of aiokafka or FastStream could move. A name that is gone fails here, and not in an outage."""

import ast
import asyncio
import logging
import socket
from pathlib import Path

import pytest
from aiokafka import AIOKafkaConsumer, TopicPartition, conn, errors
from aiokafka.consumer import fetcher

from consumers import internals
from consumers.cluster import connected
from consumers.embedded import HOST

_PUBLIC = {
    *(
        "aiokafka",
        "aiokafka.abc",
        "aiokafka.admin",
        "aiokafka.admin.config_resource",
        "aiokafka.errors",
    ),
    *("faststream", "faststream.kafka", "faststream.security"),
}
_OF_NAMED_TUPLES = {"_replace", "_asdict", "_make", "_fields"}


def is_private(node):
    if isinstance(node, ast.ImportFrom):
        return node.module.startswith(("aiokafka", "faststream")) and node.module not in _PUBLIC
    if (
        not isinstance(node, ast.Attribute)
        or node.attr.startswith("__")
        or node.attr in _OF_NAMED_TUPLES
    ):
        return False
    is_own = ast.unparse(node.value) == "self" and not hasattr(AIOKafkaConsumer, node.attr)
    return node.attr in ("broker_config", "_fetcher", "_coordinator") or (
        node.attr[0] == "_" and not is_own
    )


def test_no_other_module_uses_a_private_name():
    ours = Path(internals.__file__)
    uses = {
        file.name: [
            ast.unparse(node) for node in ast.walk(ast.parse(file.read_text())) if is_private(node)
        ]
        for file in ours.parent.glob("*.py")
    }
    assert [name for name, found in uses.items() if found] == [ours.name]


async def test_the_consumers_private_names_still_do_their_jobs(site):
    site.create("claims")
    site.put("claims", b"one", b"two")
    async with connected(site.kafka, ["claims"]) as cluster:
        internals.build_consumers_with(cluster.broker, AIOKafkaConsumer)
        config = cluster.broker.config.broker_config
        options = {
            "group_id": site.prefix,
            "group_instance_id": "one",
            "auto_offset_reset": "earliest",
        }
        async with config.builder(**options) as consumer:
            consumer.subscribe([f"{site.prefix}claims"])
            internals.pause_after_empty_fetches(consumer, 0.02)
            assert (await asyncio.wait_for(consumer.getone(), 60)).value == b"one"
            (rest,) = (await internals.buffered(consumer, 5)).values()
            assert [record.value for record in rest] == [b"two"]
            internals.follow_leaders(consumer, dict.fromkeys(consumer.assignment(), -7))
            # Setting a name that has moved would raise nothing.
            assert consumer._coordinator._group_instance_id == "one"
            internals.leave_on_stop(consumer)
    assert "allow_auto_create_topics" in type(config).__dataclass_fields__
    assert "OAuthAuthenticator" in conn.AIOKafkaConnection.authenticator_oauth.__code__.co_names
    assert "MemoryRecords" in fetcher.Fetcher._proc_fetch_request.__code__.co_names


async def test_single_requests_and_both_readers_of_batches_still_work(site):
    site.create("claims")
    site.put("claims", b"one", headers={"name": b"value"}, producer={"compression.type": "gzip"})
    partition = TopicPartition(f"{site.prefix}claims", 0)
    async with connected(site.kafka, ["claims"]) as cluster:
        assert (await cluster.beginnings(), await cluster.ends()) == (
            {partition: 0},
            {partition: 1},
        )
        assert (await cluster.rights([partition.topic])).keys() <= {partition.topic}
        (batch,) = [each async for each in cluster.batches(partition, 0, 1)]
    for records in (batch.records(), internals.LenientRecords(batch.data).next_batch()):
        assert [(each.value, list(each.headers)) for each in records] == [
            (b"one", [("name", b"value")])
        ]


async def test_the_log_still_says_why_a_connection_failed(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("aiokafka"), "propagate", True)
    with socket.socket() as closed, pytest.raises(errors.KafkaConnectionError):
        closed.bind((HOST, 0))
        await internals.answers(f"{HOST}:{closed.getsockname()[1]}", {})
    assert any(
        "Connect call failed" in internals.cause_in(each.msg, each.args) for each in caplog.records
    )
