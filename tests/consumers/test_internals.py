"""What an upgrade of aiokafka or FastStream could move.

A name that is gone fails here, and not in an outage.
"""

import ast
import asyncio
import socket
from pathlib import Path

import pytest
from aiokafka import AIOKafkaConsumer, TopicPartition, conn
from aiokafka.consumer import fetcher
from aiokafka.protocol.fetch import FetchRequest

import consumers
from consumers.embedded import HOST
from consumers.kafka import internals
from consumers.kafka.connection import connect

_PUBLIC = {
    *(
        "aiokafka",
        "aiokafka.abc",
        "aiokafka.admin",
        "aiokafka.admin.config_resource",
        "aiokafka.errors",
    ),
    *("faststream", "faststream.asgi", "faststream.kafka", "faststream.security"),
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
    package = Path(consumers.__file__).parent
    uses = {
        file.name: [
            ast.unparse(node) for node in ast.walk(ast.parse(file.read_text())) if is_private(node)
        ]
        for file in package.rglob("*.py")
    }
    assert {name for name, found in uses.items() if found} == {"internals.py", "protocol.py"}


async def test_the_consumers_private_names_still_do_their_jobs(site):
    site.create("claims")
    site.put("claims", b"one", b"two")
    replies = []

    async def remember(reply):
        replies.append(reply)

    async with connect(site.kafka, ["claims"]) as cluster:
        internals.set_consumer_factory(cluster.broker, AIOKafkaConsumer)
        config = cluster.broker.config.broker_config
        options = {
            "group_id": site.prefix,
            "group_instance_id": "one",
            "auto_offset_reset": "earliest",
        }
        async with config.builder(**options) as consumer:
            internals.intercept_fetches(consumer, lambda broker: 50, remember)
            consumer.subscribe([f"{site.prefix}claims"])
            assert (await asyncio.wait_for(consumer.getone(), 60)).value == b"one"
            (rest,) = (await internals.take_buffered_records(consumer, 5)).values()
            assert [record.value for record in rest] == [b"two"]
            (fetched,) = replies[0].partitions
            assert (fetched.fetch_offset, fetched.stable_end) == (0, 2) and b"one" in fetched.data
            # Setting a name that has moved would raise nothing.
            assert consumer._coordinator._group_instance_id == "one"
            internals.leave_group_on_stop(consumer)
    assert "allow_auto_create_topics" in type(config).__dataclass_fields__
    assert "OAuthAuthenticator" in conn.AIOKafkaConnection.authenticator_oauth.__code__.co_names
    assert "_max_wait_ms" in vars(FetchRequest(0, 0, 0, 0, []))
    assert "MemoryRecords" in fetcher.Fetcher._proc_fetch_request.__code__.co_names


async def test_single_requests_and_both_readers_of_batches_still_work(site):
    site.create("claims")
    site.put("claims", b"one", headers={"name": b"value"}, producer={"compression.type": "gzip"})
    partition = TopicPartition(f"{site.prefix}claims", 0)
    async with connect(site.kafka, ["claims"]) as cluster:
        assert (await cluster.start_offsets(), await cluster.end_offsets()) == (
            {partition: 0},
            {partition: 1},
        )
        metadata = await cluster.describe_topics([partition.topic, f"{site.prefix}absent"])
        assert list(metadata.partitions) == [partition]
        (batch,) = [each async for each in cluster.read_batches(partition, 0, 1)]
    for records in (batch.records(), internals.LenientRecords(bytes(batch.data)).next_batch()):
        assert [(each.value, list(each.headers)) for each in records] == [
            (b"one", [("name", b"value")])
        ]


async def test_a_probe_raises_the_real_cause_of_a_failed_connection():
    with socket.socket() as closed, pytest.raises(ConnectionRefusedError):
        closed.bind((HOST, 0))
        await internals.probe_broker(f"{HOST}:{closed.getsockname()[1]}", {})
