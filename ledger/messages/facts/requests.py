"""Messages that ask the ledger to act: to run a period, release a held run or retract a message."""

from typing import Literal

from msgspec import field

from ledger.messages.codec import Date, Id, Period, Text, Topic
from ledger.messages.facts.base import Fact, invalid_field

RunKind = Literal["preliminary", "final", "adjustment", "restatement"]


class SettlementRequested(Fact, kw_only=True, frozen=True):
    """A request for a settlement run.

    To correct the date of a final run, request that run again with a higher revision.
    """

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
    """An approval of one exact result, which `digest` identifies. It is valid for one run."""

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


class FindingAccepted(Fact, kw_only=True, frozen=True):
    """An acceptance of a finding, so that the finding no longer holds a run.

    It covers the runs of `period`, and of later periods up to `until_period`. It does not cover a
    run in which the amount at stake is more than 1.5 times the accepted amount.
    """

    TYPE = "wesm.finding.accepted"
    TOPIC = "runs"
    KEY = ("period", "finding", "by")

    period: Period
    finding: Id
    by: Id
    reason: Text
    until_period: Period | None = None
    keep_date: bool = False

    def check(self) -> None:
        if not self.by.strip():
            raise invalid_field(
                "missing_name", "by", "`by` is blank", hint="give the name of who accepts"
            )
        if not self.reason.strip():
            raise invalid_field(
                "missing_reason",
                "reason",
                "`reason` is blank",
                hint="say why the finding is not a mistake",
            )
        if self.until_period and self.until_period < self.period:
            raise invalid_field(
                "periods_out_of_order",
                "until_period",
                f"`until_period` is {self.until_period}, which is before {self.period}",
                hint="give the last period that the acceptance covers, or leave it out",
            )


# These act on the messages before them and on no later one, so each needs a cut on Kafka.
SequencedFact = SettlementRequested | FindingAccepted | SettlementApproved
# These are stored first, and can still be refused when their turn comes.
DecidedLaterFact = SettlementRequested | FindingAccepted


class MessageRetracted(Fact, kw_only=True, frozen=True):
    """The cancellation of an earlier fact or a held request.

    In Kafka, publish the retraction to the same topic as the message that it cancels.
    """

    TYPE = "wesm.message.retracted"

    source: Id
    id: Id
    on_topic: Topic = field(name="topic")
    reason: Text | None = None

    @property
    def topic(self) -> Topic:
        return self.on_topic
