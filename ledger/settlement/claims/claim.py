"""The messages about one claim, and what a review made of them."""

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
from ledger.rules.claims import ClaimVerdict, Coverage, State
from ledger.rules.money import ZERO, Money, Quantity, split
from ledger.settlement.claims.intervals import Assessment
from ledger.settlement.facts.facts import RecordedFact

# The basis of a started claim with no installments to follow, which every run therefore looks at again.
SUSPENDED = "suspended"  # its revision cannot be priced yet
QUEUED = "queued"  # what is still owed after its revision waits for its queue


class Approval(CompensationApproved, kw_only=True, frozen=True):
    """An approval whose shares stay unread until they are needed."""

    shares: msgspec.Raw  # type: ignore[assignment]

    def check(self) -> None:
        """It was checked when it was taken in."""

    @property
    def weights(self) -> dict[str, Quantity]:
        return msgspec.json.decode(self.shares, type=dict[str, Quantity], dec_hook=from_store)


@dataclass
class Claim:
    id: str
    upstream: RecordedFact[Approval] | None = None
    filed: RecordedFact[ClaimFiled] | None = None
    documented: RecordedFact[ClaimDocumented] | None = None
    decided: RecordedFact[ClaimDecided] | None = None

    verdict: ClaimVerdict = field(default=ClaimVerdict("waiting"))
    amount: Money | None = None
    weights: Mapping[str, Quantity] = field(default_factory=dict)
    assessment: Assessment | None = None

    @property
    def state(self) -> State:
        return self.verdict.state

    @property
    def messages(self) -> list[RecordedFact[ClaimFact]]:
        """An approval from upstream replaces any papers filed here under the same id."""
        recorded = [self.upstream] if self.upstream else [self.filed, self.documented, self.decided]
        return [each for each in recorded if each]

    @property
    def ties(self) -> list[RecordedFact[ClaimFact]]:
        return [recorded for recorded in self.messages if recorded.conflicting]

    @property
    def terms(self) -> Approval | ClaimFiled | None:
        recorded = self.upstream or self.filed
        return recorded.fact if recorded else None

    @property
    def period(self) -> str:
        return self.terms.period if self.terms else ""

    @property
    def subject(self) -> tuple[str, ...]:
        """What a duplicate has in common with it."""
        return _subject(self.terms) if self.terms else (self.id,)

    @property
    def filing(self) -> ClaimFiled | None:
        """What names its resources, even if it was then approved upstream."""
        return self.filed.fact if self.filed and _subject(self.filed.fact) == self.subject else None

    @property
    def approval_date(self) -> date | None:
        """The earliest that any standing message gives, even one in a tie."""
        decisions = [self.upstream] if self.upstream else [self.decided] if self.decided else []
        facts = [each.fact for recorded in decisions for each in (recorded, *recorded.conflicting)]
        return min((fact.date for fact in facts if getattr(fact, "approved", True)), default=None)

    def can_start(self, period: str) -> bool:
        return self.approval_date is not None and rules.first_period(self.approval_date) <= period

    @property
    def place_in_queue(self) -> tuple[str, date, str]:
        return rules.place_in_queue(self.period, self.approval_date or date.max, self.id)

    @property
    def shares(self) -> dict[str, Money]:
        shares = (
            split(self.amount, self.weights) if self.amount and self.state == "approved" else {}
        )
        return {customer: share for customer, share in shares.items() if share}

    @property
    def covers(self) -> Coverage:
        return self.assessment.covers if self.assessment else {}

    @property
    def is_suspended(self) -> bool:
        """Whether it is approved, and cannot be priced yet. If it had started, it keeps what was billed."""
        return bool(
            self.state == "waiting" and self.terms and self.approval_date and self.amount != ZERO
        )

    @cached_property
    def basis(self) -> str:
        """A hash of what was said. A higher revision alone changes it, and so has the claim priced afresh."""
        said = [
            each.fact for recorded in self.messages for each in (recorded, *recorded.conflicting)
        ]
        return sha256(msgspec.json.encode(said, enc_hook=to_wire, order="sorted")).hexdigest()[:32]


def _subject(terms: Approval | ClaimFiled) -> tuple[str, ...]:
    return terms.claimant, terms.category, terms.period
