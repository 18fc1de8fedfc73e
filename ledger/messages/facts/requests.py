"""Messages that ask the ledger to act: to run a period, approve a result or retract a message."""

from typing import Literal

from msgspec import field

from ledger.messages.codec import Date, Id, Period, Text, Topic
from ledger.messages.facts.base import Fact, invalid_field

RunKind = Literal["preliminary", "final", "adjustment", "restatement"]


class SettlementRequested(Fact, kw_only=True, frozen=True):
    """A request for a run, with the statement's date of issue."""

    TYPE = "wesm.settlement.requested"
    TOPIC = "runs"

    period: Period
    run: RunKind
    date: Date
    allow_gaps: bool = False
    reason: Text | None = None

    def check(self) -> None:
        if self.run == "restatement" and not (self.reason or "").strip():
            raise invalid_field(
                "missing_reason",
                "reason",
                "a restatement needs a `reason`",
                hint="say what the restatement corrects",
            )


class SettlementApproved(Fact, kw_only=True, frozen=True):
    """Approves the result that has this digest, so that one run can post it.

    A held run is issued on the day of its release. With `keep_date`, it is calculated and issued as
    of its requested date instead.
    """

    TYPE = "wesm.settlement.approved"
    TOPIC = "runs"
    KEY = ("period", "digest", "by")
    STREAM_BY = "period"

    period: Period
    digest: Id
    by: Id
    reason: Text | None = None
    keep_date: bool = False

    def check(self) -> None:
        if not self.by.strip():
            raise invalid_field(
                "missing_name", "by", "`by` is blank", hint="give the name of who approves"
            )


class MessageRetracted(Fact, kw_only=True, frozen=True):
    """Withdraws a fact or a held request. Send it on the topic of the message that it names."""

    TYPE = "wesm.message.retracted"

    source: Id
    id: Id
    on_topic: Topic = field(name="topic")
    reason: Text | None = None

    @property
    def topic(self) -> Topic:
        return self.on_topic
