"""The events of an acceptance: it waits its turn, and is then recorded or refused."""

from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.messages.facts import FindingAccepted
from ledger.messages.origin import Origin
from ledger.rules.money import Money


class AcceptanceQueued(Struct, frozen=True):
    """An acceptance arrived. Like a request for a run, it waits for the messages before it.

    Attributes:
        receipt: The receipt of the acceptance's message.
        cut: For an acceptance from Kafka, each partition's first offset after the acceptance.
    """

    receipt: int
    acceptance: FindingAccepted
    source: str
    id: str
    origin: Origin
    cut: dict[str, int] | None = None


class AcceptanceDecided(Struct, frozen=True):
    """An acceptance was compared with the findings that existed when it was sent.

    Attributes:
        receipt: The receipt of the acceptance's message.
        pesos_by_period: The amount then at stake, or None for a finding with no amount. Only a
            restatement has the same finding in several periods. It is empty after a refusal.
        refusal: Why the acceptance was refused, if it was.
    """

    receipt: int
    pesos_by_period: dict[str, Money | None] = {}
    refusal: Diagnostic | None = None
