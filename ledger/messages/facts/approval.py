"""The approval of a run that is held for review."""

from ledger.messages.codec import Id, Period, Text
from ledger.messages.facts.base import Fact, require


class SettlementApproved(Fact, kw_only=True, frozen=True):
    """Lets the run whose result has this digest be posted. It covers no other result."""

    TYPE, TOPIC, KEY = "wesm.settlement.approved", "runs", ("period", "digest", "by")
    STREAM_BY = "period"

    period: Period
    digest: Id
    by: Id
    reason: Text | None = None

    def check(self) -> None:
        require(self.by.strip(), "`by` is blank; give the name of who approves")
