"""What spans statements: claims that have started, deferred distributions, and other amounts billed once."""

from datetime import date

from msgspec import Struct, field

from ledger.domain.base import Aggregate
from ledger.domain.billing_period import Cutoff
from ledger.messages.statement import Line
from ledger.rules.categories import Category
from ledger.rules.claims import Coverage


class StartedClaim(Struct, frozen=True):
    """A claim that a final run has fixed, and its place in its queue (DC 10.4.4)."""

    claim: str
    claimant: str
    category: Category
    for_period: str
    last_period: str  # of its last installment; empty if it has none
    basis: str  # a hash of the facts that fixed it, so that a revision is noticed; empty once withdrawn
    covers: Coverage | None = (
        None  # the intervals that it pays for; a run of edition 1 does not record them
    )

    @property
    def subject(self) -> tuple[str, ...]:
        return self.claimant, self.category, self.for_period


class ClaimsReviewed(Struct, frozen=True):
    """The claims that a final run left open. No later run reads another, unless a message concerns it."""

    period: str
    known: Cutoff
    dates: str  # a hash of the final statements' dates, from which deadlines run
    open: list[str]


class ChargeBilled(Struct, frozen=True):
    """All that was billed so far for one matter. A revision is billed as the difference from it."""

    matter: str
    first_billed: date
    lines: list[Line]


class Deferral(Struct, frozen=True):
    """A period's rebates and interest that are held back. With no lines, they have been released."""

    period: str
    lines: list[Line]


class ObligationsState(Struct):
    claims: dict[str, StartedClaim] = field(default_factory=dict, name="turns")  # those still open
    revisions: int = 0  # how often one of them has changed
    dues: dict[str, ChargeBilled] = {}
    deferred: dict[str, list[Line]] = {}
    released: list[str] = []
    reviewed: ClaimsReviewed | None = None


class Obligations(Aggregate[ObligationsState]):
    STREAM = "obligations"

    @classmethod
    def blank(cls) -> ObligationsState:
        return ObligationsState()

    def apply(self, body: StartedClaim | ClaimsReviewed | ChargeBilled | Deferral) -> None:
        state = self.state
        match body:
            case StartedClaim():
                state.revisions += body.claim in state.claims
                state.claims[body.claim] = body
            case ClaimsReviewed():
                state.claims = {
                    name: state.claims[name] for name in body.open if name in state.claims
                }
                state.reviewed = body
            case ChargeBilled():
                state.dues[body.matter] = body
            case Deferral(lines=[]):
                self.require(
                    body.period in state.deferred,
                    f"{body.period} is released, but was not deferred",
                )
                del state.deferred[body.period]
                state.released.append(body.period)
            case Deferral():
                self.require(
                    body.period not in state.released,
                    f"{body.period} is deferred after its release",
                )
                state.deferred[body.period] = body.lines
