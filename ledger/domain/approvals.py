"""The events of an approval from Kafka: it waits its turn, and may then release a held run."""

from msgspec import Struct

from ledger.messages.origin import Origin


class ApprovalQueued(Struct, frozen=True):
    """An approval arrived from Kafka. Like a request, it waits for the messages before it.

    Attributes:
        receipt: The receipt of the approval's message.
        cut: Each partition's first offset after the approval.
    """

    receipt: int
    origin: Origin
    cut: dict[str, int]


class ApprovalApplied(Struct, frozen=True):
    """The held runs were retried with the messages up to an approval, and with no later one.

    An approval that released nothing remains available for a later run.
    """

    receipt: int
