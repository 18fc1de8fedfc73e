"""One claim: the messages about it, and the result of reviewing them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from hashlib import sha256

import msgspec

from ledger.messages.codec import from_store, to_wire
from ledger.messages.facts import (
    ClaimDecided,
    ClaimDocumented,
    ClaimFact,
    ClaimFiled,
    CompensationApproved,
)
from ledger.rules import claims as rules
from ledger.rules.claims import ClaimState, ClaimVerdict, Coverage
from ledger.rules.money import ZERO, Money, Quantity, split
from ledger.settlement.claims.intervals import Assessment
from ledger.settlement.facts.fact_resolution import RecordedFact

# Two values that a started claim's `basis` has in place of a hash. No claim's hash equals them, so
# every run treats the claim as revised and reviews it again.
# The claim was revised, and the revision cannot be priced yet.
SUSPENDED = "suspended"
# The claim was revised, and what is still owed waits for its turn in the queue.
QUEUED = "queued"

_BASIS_DIGITS = 32


class UpstreamApproval(CompensationApproved, kw_only=True, frozen=True):
    """A claim approved upstream. Its shares are decoded only on demand, since they are long."""

    shares: msgspec.Raw  # type: ignore[assignment]

    def check(self) -> None:
        """Skip validation, which was done when the message was ingested."""

    @property
    def weights(self) -> dict[str, Quantity]:
        """Decode each customer's weight in the shares."""
        return msgspec.json.decode(self.shares, type=dict[str, Quantity], dec_hook=from_store)


@dataclass
class Claim:
    """The highest revision of each message about a claim. A review fills in the other fields."""

    id: str
    upstream: RecordedFact[UpstreamApproval] | None = None
    filed: RecordedFact[ClaimFiled] | None = None
    documented: RecordedFact[ClaimDocumented] | None = None
    decided: RecordedFact[ClaimDecided] | None = None

    verdict: ClaimVerdict = field(default=ClaimVerdict("waiting"))
    amount: Money | None = None
    weights: Mapping[str, Quantity] = field(default_factory=dict)
    assessment: Assessment | None = None

    @property
    def state(self) -> ClaimState:
        return self.verdict.state

    @property
    def messages(self) -> list[RecordedFact[ClaimFact]]:
        """Return the messages that decide the claim, in the order of its steps.

        An upstream approval replaces any messages filed here under the same id.
        """
        if self.upstream:
            return [self.upstream]
        return [message for message in (self.filed, self.documented, self.decided) if message]

    @property
    def conflicting_messages(self) -> list[RecordedFact[ClaimFact]]:
        """Return the messages that disagree with another message of the same revision."""
        return [message for message in self.messages if message.conflicting]

    @property
    def terms(self) -> UpstreamApproval | ClaimFiled | None:
        """Return the message that names the claimant, the category and the period."""
        message = self.upstream or self.filed
        return message.fact if message else None

    @property
    def period(self) -> str:
        """Return the period claimed, or an empty string if the claim has not been filed."""
        return self.terms.period if self.terms else ""

    @property
    def subject(self) -> tuple[str, ...]:
        """Return the claimant, category and period. Two claims that share them are duplicates.

        A claim that has not been filed has only its id as its subject, and so duplicates nothing.
        """
        return _subject_of(self.terms) if self.terms else (self.id,)

    @property
    def filing(self) -> ClaimFiled | None:
        """Return the claim's filing, which names its resources, or None if none applies.

        An approval from upstream may give the claim another subject: its claimant, category and
        period. A filing with a different subject is then ignored.
        """
        if self.filed and _subject_of(self.filed.fact) == self.subject:
            return self.filed.fact
        return None

    @property
    def approval_date(self) -> date | None:
        """Return the date of approval. If messages conflict, return the earliest of their dates."""
        if self.upstream:
            approvals = (self.upstream, *self.upstream.conflicting)
            return min(approval.fact.date for approval in approvals)
        if self.decided:
            decisions = [message.fact for message in (self.decided, *self.decided.conflicting)]
            return min((decision.date for decision in decisions if decision.approved), default=None)
        return None

    def can_start(self, period: str) -> bool:
        """Return whether the claim was approved early enough to be billed in the period."""
        return (
            self.approval_date is not None
            and rules.first_billing_period(self.approval_date) <= period
        )

    @property
    def place_in_queue(self) -> tuple[str, date, str]:
        """Return the key that sorts claims into their billing order (DC 10.4.4)."""
        return rules.place_in_queue(self.period, self.approval_date or date.max, self.id)

    @property
    def shares(self) -> dict[str, Money]:
        """Return what each customer pays. It is empty unless the claim is approved and priced."""
        if self.state != "approved" or not self.amount:
            return {}
        shares = split(self.amount, self.weights)
        return {customer: share for customer, share in shares.items() if share}

    @property
    def covers(self) -> Coverage:
        """Return the intervals that the claim pays for, if they have been assessed."""
        return self.assessment.covers if self.assessment else {}

    @property
    def is_suspended(self) -> bool:
        """Return whether the claim is approved but cannot be priced yet.

        If such a claim has started, nothing more is billed and nothing is refunded.
        """
        is_approved = self.terms is not None and self.approval_date is not None
        return is_approved and self.state == "waiting" and self.amount != ZERO

    @cached_property
    def basis(self) -> str:
        """Return a hash of the claim's messages, by which a run notices that it was revised.

        The hash includes the revisions, so sending a message again with a higher revision has the
        claim priced again.
        """
        facts = [
            version.fact for message in self.messages for version in (message, *message.conflicting)
        ]
        encoded = msgspec.json.encode(facts, enc_hook=to_wire, order="sorted")
        return sha256(encoded).hexdigest()[:_BASIS_DIGITS]


def _subject_of(terms: UpstreamApproval | ClaimFiled) -> tuple[str, ...]:
    """Return the claimant, category and period. Two claims that share them are duplicates."""
    return terms.claimant, terms.category, terms.period
