"""A publisher for metering systems, and the messages that they send.

Example:
    async with LedgerPublisher("metering/luzon", "localhost:9092") as publisher:
        readings = ReadingsRecorded([Reading("LOAD-A", interval_end, Decimal("-4.25"))])
        for outcome in await publisher.publish_and_wait(readings):
            print(outcome.id, outcome.state, outcome.reason)
"""

import asyncio
from collections.abc import Iterable
from typing import Self

from faststream.kafka import KafkaBroker

from consumers.client.delivery import EncodedMessage, encode_message
from consumers.client.publishing import EncodedPublisher
from consumers.client.settings import read_client_settings
from consumers.client.validation import OutgoingMessage, UntypedMessage, validate
from consumers.client.waiting import MessageOutcome
from ledger.messages.facts import (
    MessageRetracted,
    MeterRegistered,
    ResourceRegistered,
    SettlementRequested,
)
from ledger.messages.metering import MeterDataRecorded, MeterReading, Reading, ReadingsRecorded
from ledger.rules.money import Quantity

__all__ = [
    "LedgerPublisher",
    "MessageOutcome",
    "MessageRetracted",
    "MeterDataRecorded",
    "MeterReading",
    "MeterRegistered",
    "Quantity",
    "Reading",
    "ReadingsRecorded",
    "ResourceRegistered",
    "SettlementRequested",
    "UntypedMessage",
]


class LedgerPublisher:
    """Validates messages, and publishes each on its own topic with `acks=all`.

    Ids are derived from the content, so publishing the same data again changes nothing. Rows are
    split into messages of up to 2,000. Authentication comes from the `WESM_KAFKA_` variables.

    Args:
        source: Names this feed. With an id, it identifies a message.
        servers: The brokers, separated by commas. The default is WESM_KAFKA, or `localhost:9092`.
        topic_prefix: The default is WESM_TOPIC_PREFIX, or `wesm.`.
        test_broker: A broker inside FastStream's `TestKafkaBroker`, to use instead of Kafka.
    """

    def __init__(
        self,
        source: str,
        servers: str | None = None,
        *,
        topic_prefix: str | None = None,
        test_broker: KafkaBroker | None = None,
    ) -> None:
        self.source = source
        kafka = read_client_settings(servers, topic_prefix)
        self._publisher = EncodedPublisher(kafka, test_broker=test_broker)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._publisher.close()

    async def publish(self, *messages: OutgoingMessage) -> list[str]:
        """Publish messages, and return their ids once Kafka has acknowledged them all.

        A request for a run is sent only after everything before it has been acknowledged.

        Raises:
            LedgerError: A message is invalid, and nothing was published. Or Kafka has failed for
                30 seconds, and it is safe to repeat the call.
        """
        encoded = await asyncio.to_thread(self._encode, messages)
        return [record.id for record in await self._publisher.publish(encoded)]

    async def publish_and_wait(
        self, *messages: OutgoingMessage, timeout: float = 60
    ) -> list[MessageOutcome]:
        """Publish as `publish` does, and return the ledger's outcome for each id.

        An outcome is `unknown` if it has not come `timeout` seconds after the last acknowledgement.
        """
        encoded = await asyncio.to_thread(self._encode, messages)
        return await self._publisher.publish_and_wait(encoded, timeout)

    def _encode(self, messages: Iterable[OutgoingMessage]) -> list[EncodedMessage]:
        """Validate, split and encode all of the messages, or raise InvalidValue."""
        encoded: list[EncodedMessage] = []
        for message in messages:
            for part in validate(message, self.source):
                encoded += encode_message(part)
        return encoded
