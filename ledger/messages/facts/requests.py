"""Messages that ask the ledger to act: to run a period, or to disregard an earlier message."""

from typing import Literal

from msgspec import field

from ledger.messages.codec import Date, Id, Period, Text, Topic
from ledger.messages.facts.base import Fact, require

RunKind = Literal["preliminary", "final", "adjustment", "restatement"]


class SettlementRequested(Fact, kw_only=True, frozen=True):
    """A request for a run, with the statement's date of issue."""

    TYPE, TOPIC = "wesm.settlement.requested", "runs"
    period: Period
    run: RunKind
    date: Date
    allow_gaps: bool = False
    reason: Text | None = None

    def check(self) -> None:
        given = self.reason and self.reason.strip()
        require(
            given or self.run != "restatement",
            "a restatement needs a `reason`; say what it corrects",
        )


class MessageRetracted(Fact, kw_only=True, frozen=True):
    """Withdraws a fact or a held request. It travels on the topic of the message that it names."""

    TYPE = "wesm.message.retracted"
    source: Id
    id: Id
    on_topic: Topic = field(name="topic")
    reason: Text | None = None

    @property
    def topic(self) -> Topic:
        return self.on_topic
