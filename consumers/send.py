"""`wesm-kafka send`: publishes the messages that `wesm-ledger import` would store."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from itertools import groupby

from consumers.client.delivery import EncodedMessage, encode_message
from consumers.client.publishing import EncodedPublisher
from consumers.client.waiting import MessageOutcome
from consumers.kafka.settings import KafkaSettings
from ledger.messages.codec import TOPICS
from ledger.messages.inbound import Message
from ledger.messages.origin import Refusal
from ledger.store.receipts import TABLE_SOURCES

_TABLE_TAG_BYTES = 8


@dataclass
class SendResult:
    """What was published, and what was not.

    Attributes:
        messages: The number of messages that were published.
        refusals: The input that was refused before publishing.
        outcomes: What became of each published message, if the sender waited.
    """

    messages: int = 0
    refusals: list[Refusal] = field(default_factory=list)
    outcomes: list[MessageOutcome] = field(default_factory=list)


async def send(
    kafka: KafkaSettings, inputs: Iterable[Message | Refusal], wait_seconds: float | None = None
) -> SendResult:
    """Publish the messages in order, and collect the refusals. An outage is retried for a time.

    With `wait_seconds`, then wait up to that long for the ledger to report each message's outcome.
    """
    result = SendResult()
    messages = _encode_inputs(inputs, result.refusals)
    async with EncodedPublisher(kafka, topics_to_create=TOPICS) as publisher:
        if wait_seconds is None:
            result.messages = len(await publisher.publish(messages))
        else:
            result.outcomes = await publisher.publish_and_wait(messages, wait_seconds)
            result.messages = len(result.outcomes)
    return result


def _encode_inputs(
    inputs: Iterable[Message | Refusal], refusals: list[Refusal]
) -> Iterator[EncodedMessage]:
    """Encode the messages among `inputs`, and append the others to `refusals`."""
    for table_name, items in groupby(inputs, _name_table_of):
        if table_name:
            messages = [item for item in items if isinstance(item, Message)]
            tag = tag_table(messages)
            for message in messages:
                yield from encode_message(message, tag)
            continue
        for item in items:
            if isinstance(item, Refusal):
                refusals.append(item)
            else:
                yield from encode_message(item)


def _name_table_of(item: Message | Refusal) -> str:
    """Return the file or sheet of a message that was made from a table, or else empty text."""
    if isinstance(item, Message) and item.source in TABLE_SOURCES:
        return item.record.origin.place
    return ""


def tag_table(messages: Sequence[Message]) -> str:
    """Return a short text that identifies a table by the ids of all its messages."""
    ids = "\n".join(sorted({message.id for message in messages}))
    return blake2b(ids.encode(), digest_size=_TABLE_TAG_BYTES).hexdigest()
