"""A reader for invoicing, which yields each complete statement and document once.

Example:
    async with InvoicingReader("localhost:9092") as reader:
        async for document in reader.documents(processed=ids_in_your_database):
            ...  # Store the invoices and `document.id` in one transaction.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Self, TypeVar

import msgspec

from consumers.client.assembly import (
    ClaimantPayment,
    CompleteDocument,
    CompleteStatement,
    DocumentAssembler,
    LedgerEnvelope,
    StatementAssembler,
)
from consumers.client.settings import read_client_settings
from consumers.client.tail import POLL_SECONDS, TopicTail, TopicValue
from consumers.kafka.session import KafkaSession
from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.messages.outbound import SOURCE
from ledger.rules.money import Money

__all__ = ["ClaimantPayment", "CompleteDocument", "CompleteStatement", "InvoicingReader", "Money"]

Item = TypeVar("Item")


class InvoicingReader:
    """Reads the outbound topics from their start, drops repeats and waits for every part.

    The reader stores nothing. To get each item once across restarts, store its `id` in the same
    transaction as your own work, and pass the stored ids as `processed`.

    Args:
        servers: The brokers, separated by commas. The default is WESM_KAFKA, or `localhost:9092`.
        topic_prefix: The default is WESM_TOPIC_PREFIX, or `wesm.`.
        until_idle: Whether to stop at the end of a topic, and to raise LedgerError after an outage
            of 30 seconds. Otherwise the reader waits for more, and retries for ever.
    """

    def __init__(
        self,
        servers: str | None = None,
        *,
        topic_prefix: str | None = None,
        until_idle: bool = False,
    ) -> None:
        kafka = read_client_settings(servers, topic_prefix)
        self._session = KafkaSession(kafka, retry_forever=not until_idle)
        self._until_idle = until_idle

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._session.close()

    def statements(
        self, processed: Iterable[str] = ()
    ) -> AsyncIterator[CompleteStatement | ClaimantPayment]:
        """Yield each final statement, and each payment that is due to a claimant, in order.

        Raises LedgerError at a statement that is incomplete or does not match its totals, and at
        a gap in a claim's payments.
        """
        return self._read_items("ledger", StatementAssembler(processed).add)

    def documents(self, processed: Iterable[str] = ()) -> AsyncIterator[CompleteDocument]:
        """Yield each document, in order. One that is issued again comes under a new number.

        Raises LedgerError at a document that can no longer be completed.
        """
        return self._read_items("allocations", DocumentAssembler(processed).add)

    async def _read_items(
        self, topic_name: str, assemble: Callable[[LedgerEnvelope], Item | None]
    ) -> AsyncIterator[Item]:
        """Pass each of the ledger's events on a topic to `assemble`, and yield what it returns."""
        tail = TopicTail(self._session, topic_name)
        topic = self._session.kafka.topic(topic_name)
        while True:
            records = await tail.read_next()
            for record in records:
                if item := _assemble_record(topic, record, assemble):
                    yield item
            if not records:
                if self._until_idle:
                    return
                await asyncio.sleep(POLL_SECONDS)


def _assemble_record(
    topic: str, record: TopicValue, assemble: Callable[[LedgerEnvelope], Item | None]
) -> Item | None:
    """Return the item that a record completes. Ignore a record that is not the ledger's event."""
    try:
        event = msgspec.json.decode(record.value, type=LedgerEnvelope)
    except (ValueError, RecursionError):
        return None
    if event.source != SOURCE:
        return None
    try:
        return assemble(event)
    except msgspec.DecodeError as error:
        problem = Diagnostic(
            "unreadable_event",
            f"topic {topic} offset {record.offset}: cannot read event {event.id}",
            f"{error}.",
            hint="upgrade this package to the service's version; if it has that version, check"
            " that only the service may write to the topic",
            values={"topic": topic, "offset": record.offset, "id": event.id},
        )
        raise LedgerError(problem) from None
