"""A response that leaves something out is retried, and is never taken to mean "there is none".

The broker is real. The tests alter its first responses in the way that a starting broker would.
"""

import pytest
from aiokafka.client import AIOKafkaClient

from consumers.kafka.connection import connect
from tests.consumers.outside import lose_an_import
from tests.raising import raising

FETCH, LIST_OFFSETS, METADATA, OFFSET_FETCH, DESCRIBE_CONFIGS = 1, 2, 3, 9, 32
LEADER_NOT_AVAILABLE, COORDINATOR_LOADING, NOT_COORDINATOR, OFFSET_NOT_AVAILABLE = 5, 14, 16, 78


@pytest.fixture
def alter_responses(monkeypatch):
    """Give new field values to the next two responses of one API. Both must be used."""
    send, pending = AIOKafkaClient.send, []

    async def send_and_alter(client, broker, request, **options):
        response = await send(client, broker, request, **options)
        if pending and pending[0][0] == request.API_KEY:
            for name, value in pending.pop()[1].items():
                setattr(response, name, value)
        return response

    monkeypatch.setattr(AIOKafkaClient, "send", send_and_alter)
    yield lambda api, **fields: pending.extend([(api, fields)] * 2)
    assert not pending


@pytest.mark.parametrize("error_code", [COORDINATOR_LOADING, NOT_COORDINATOR, 0])
async def test_a_lost_import_is_noticed_although_the_coordinator_first_gives_no_offsets(
    site, sqlite, alter_responses, error_code
):
    await lose_an_import(site, sqlite)
    alter_responses(OFFSET_FETCH, error_code=error_code, topics=[])
    with raising("imports_lost"):
        await site.catch_up(sqlite)
    assert site.read("ledger") == []


async def test_offsets_records_settings_and_metadata_are_requested_until_they_are_complete(
    site, alter_responses
):
    site.create("claims", config={"cleanup.policy": "compact"})
    site.put("claims", b"one", b"two", key=b"key")
    topic = f"{site.prefix}claims"
    async with connect(site.kafka, ["claims"]) as cluster:
        (partition,) = cluster.partitions("claims")
        for rows in ([], [(0, 0, -1, -1)], [(0, OFFSET_NOT_AVAILABLE, -1, -1)]):
            alter_responses(LIST_OFFSETS, topics=[(topic, rows)])
            assert await cluster.acknowledged_end_offsets([partition]) == {partition: 2}

        alter_responses(FETCH, topics=[])
        assert len(await cluster.read_records(partition, 0, 2)) == 2

        for resources in ([], [(LEADER_NOT_AVAILABLE, "", 2, topic, [])]):
            alter_responses(DESCRIBE_CONFIGS, resources=resources)
            settings = await cluster.fetch_topic_settings([topic])
            assert settings[topic]["cleanup.policy"] == "compact"

        for omitted in ("brokers", "topics"):
            alter_responses(METADATA, **{omitted: []})
            metadata = await cluster.describe_topics([topic])
            assert (list(metadata.partitions), len(metadata.brokers)) == ([partition], 1)
