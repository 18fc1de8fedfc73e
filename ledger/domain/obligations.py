"""Obligations that span statements: started claims, cumulative charges and deferred rebates."""

from datetime import date

from msgspec import Struct, field

from ledger.domain.base import Aggregate
from ledger.domain.billing_period import Cutoff
from ledger.messages.statement import Line
from ledger.rules.categories import Category
from ledger.rules.claims import Coverage


class StartedClaim(Struct, frozen=True):
    """A final run fixed a claim's amount and its place in its queue (DC 10.4.4).

    Attributes:
        last_period: The period of the claim's last installment, or "" if it has none.
        basis: A hash of the facts that fixed the claim, so that a revision is noticed. It is ""
            once the claim is withdrawn.
        covers: The intervals that the claim pays for. Runs of edition 1 did not record them.
    """

    claim: str
    claimant: str
    category: Category
    for_period: str
    last_period: str
    basis: str
    covers: Coverage | None = None

    @property
    def subject(self) -> tuple[str, ...]:
        """Return the claimant, category and period, which two separate claims must not share."""
        return self.claimant, self.category, self.for_period


class ClaimsReviewed(Struct, frozen=True):
    """A final run listed the claims that are still open.

    Later runs read only these claims, and those that a new message concerns.

    Attributes:
        dates: A hash of the dates of the final statements, from which claims' deadlines run.
        edition: The edition of the rules by which the claims were reviewed.
    """

    period: str
    known: Cutoff
    dates: str
    open: list[str]
    edition: int = 2


class ChargeBilled(Struct, frozen=True):
    """A statement billed a cumulative charge.

    Attributes:
        name: Identifies the charge from one statement to the next.
        lines: The total billed for the charge so far. A revision bills the difference from it.
    """

    name: str = field(name="matter")
    first_billed: date
    lines: list[Line]


class Deferral(Struct, frozen=True):
    """A period's rebates and interest were deferred or, if `lines` is empty, released."""

    period: str
    lines: list[Line]


class ObligationsState(Struct):
    # The started claims that are still open, by id.
    claims: dict[str, StartedClaim] = field(default_factory=dict, name="turns")
    # How many times an open claim has been fixed again.
    revisions: int = 0
    # The latest billing of each cumulative charge, by name.
    charges: dict[str, ChargeBilled] = field(default_factory=dict, name="dues")
    # The lines that are deferred now, by period.
    deferred: dict[str, list[Line]] = {}
    # The periods whose deferred lines have been released.
    released: list[str] = []
    reviewed: ClaimsReviewed | None = None


class Obligations(Aggregate[ObligationsState]):
    """What one final statement leaves for later statements to continue."""

    STREAM = "obligations"

    @classmethod
    def blank(cls) -> ObligationsState:
        return ObligationsState()

    def start_claim(self, claim: StartedClaim) -> None:
        """Record that a final run has set a claim's amount and shares, for billing.

        This is recorded again whenever the claim is revised.
        """
        self.record(claim)

    def close_finished_claims(self, review: ClaimsReviewed) -> None:
        """Stop tracking every started claim that the review does not list as open."""
        self.record(review)

    def bill_charge(self, charge: ChargeBilled) -> None:
        """Record the new total billed for a cumulative charge."""
        self.record(charge)

    def change_deferral(self, deferral: Deferral) -> None:
        """Replace a period's deferred lines, or release them if the deferral has no lines."""
        self.record(deferral)

    def apply(self, body: StartedClaim | ClaimsReviewed | ChargeBilled | Deferral) -> None:
        """Apply an event to the claims being billed, the cumulative charges or the deferrals.

        A `Deferral` with no lines is a release.
        """
        state = self.state
        match body:
            case StartedClaim():
                if body.claim in state.claims:
                    state.revisions += 1
                state.claims[body.claim] = body
            case ClaimsReviewed():
                still_open = [claim for claim in body.open if claim in state.claims]
                state.claims = {claim: state.claims[claim] for claim in still_open}
                state.reviewed = body
            case ChargeBilled():
                state.charges[body.name] = body
            case Deferral(lines=[]):
                self.check_is_deferred(body.period)
                del state.deferred[body.period]
                state.released.append(body.period)
            case Deferral():
                self.check_was_not_released(body.period)
                state.deferred[body.period] = body.lines

    def check_is_deferred(self, period: str) -> None:
        if period not in self.state.deferred:
            problem = f"{period} is released, but it was not deferred"
            self.reject("release_without_deferral", problem, period=period)

    def check_was_not_released(self, period: str) -> None:
        if period in self.state.released:
            problem = f"{period} is deferred after its release"
            self.reject("deferral_after_release", problem, period=period)
