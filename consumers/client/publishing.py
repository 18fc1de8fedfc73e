"""The one way to publish to the inbound topics. Files and typed messages both end up here."""

import asyncio
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Self

from faststream.kafka import KafkaBroker

from consumers.client.delivery import EncodedMessage, group_for_publishing, publish_group
from consumers.client.waiting import (
    MessageOutcome,
    OutcomeWaiter,
    PublishedRecord,
    describe_unknown_outcomes,
)
from consumers.kafka.cluster import Cluster
from consumers.kafka.session import KafkaSession
from consumers.kafka.settings import KafkaSettings
from ledger.messages.outcomes import CORRELATION_HEADER, hash_record


class EncodedPublisher:
    """Publishes encoded messages in order, with `acks=all`.

    It creates the topics that it needs, and any others in `topics_to_create`. With a `test_broker`,
    the messages go to that broker, and no connection is made.
    """

    def __init__(
        self,
        kafka: KafkaSettings,
        *,
        topics_to_create: Sequence[str] = (),
        test_broker: KafkaBroker | None = None,
    ) -> None:
        self._session = KafkaSession(kafka, default_compression="lz4")
        self._topics_to_create = topics_to_create
        self._test_broker = test_broker

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._session.close()

    async def publish(
        self, messages: Iterable[EncodedMessage], correlation_id: str | None = None
    ) -> list[PublishedRecord]:
        """Return once Kafka has acknowledged every message. Raise LedgerError if it stays down."""
        headers = {CORRELATION_HEADER: correlation_id} if correlation_id else {}
        published = []
        groups = group_for_publishing(messages)
        # Taking a group may read a file, which must not block the event loop.
        while group := await asyncio.to_thread(next, groups, None):
            if self._test_broker:
                await self._publish_to_test_broker(self._test_broker, group)
            else:
                # A group that fails is sent again whole. The ledger drops the repeats.
                await self._session.run(partial(self._publish_group, group=group, headers=headers))
            for message in group:
                record_hash = hash_record(message.value) if correlation_id else ""
                published.append(PublishedRecord(message.source, message.id, record_hash))
        return published

    async def publish_and_wait(
        self, messages: Iterable[EncodedMessage], timeout: float
    ) -> list[MessageOutcome]:
        """Publish the messages, and then wait up to `timeout` seconds for their outcomes."""
        if self._test_broker:
            records = await self.publish(messages)
            problem = describe_unknown_outcomes(len(records), "A test broker has no ledger.")
            return [
                MessageOutcome(record.source, record.id, "unknown", (problem,))
                for record in records
            ]
        waiter = OutcomeWaiter(self._session)
        await waiter.start()
        records = await self.publish(messages, waiter.correlation_id)
        return await waiter.wait(records, timeout)

    async def _publish_group(
        self, cluster: Cluster, group: list[EncodedMessage], headers: dict[str, str]
    ) -> None:
        if unopened := [name for name in self._topics_to_create if not cluster.partitions(name)]:
            await cluster.open_topics(unopened)
        await publish_group(cluster, group, headers)

    async def _publish_to_test_broker(
        self, broker: KafkaBroker, group: list[EncodedMessage]
    ) -> None:
        for message in group:
            topic = self._session.kafka.topic(message.topic)
            # FastStream gives a subscriber a dictionary only for this content type.
            await broker.publish(message.value, topic, headers={"content-type": "application/json"})
