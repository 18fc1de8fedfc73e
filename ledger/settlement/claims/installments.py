"""Which claims one statement bills, and for how much (DC 10.4.2 to 10.4.4)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date

from msgspec.structs import replace

from ledger.domain.billing_period import Run
from ledger.domain.installment_plan import InstallmentPlan
from ledger.domain.obligations import Turn
from ledger.errors import Held
from ledger.messages.outbound import PlanScheduled
from ledger.messages.statement import LineKey
from ledger.rules.calendar import period_of, shift
from ledger.rules.categories import LETTER
from ledger.rules.compensation import installments
from ledger.rules.money import ZERO, Money, Quantity, split
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.claims.review import Claim, Review, gather
from ledger.settlement.trading.market import Market

NO_ENERGY = "it lacks the period's `energy_mwh`, which the rate impact needs"
_SUSPENDED = "suspended"  # the basis of a claim whose revision cannot be priced yet


@dataclass
class Billing:
    amounts: Amounts = field(default_factory=Amounts)
    plans: list[PlanScheduled] = field(default_factory=list)
    turns: list[Turn] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    claims: dict[str, Claim] = field(default_factory=dict)
    withdrawal: Mapping[str, Quantity] = field(default_factory=dict)  # behind the rate impacts


def bill_claims(
    market: Market,
    books: Books,
    run: Run,
    withdrawal: Callable[[], Mapping[str, Quantity] | None],
) -> Billing:
    return _Biller(market, books, run.period).bill(run.issued, withdrawal)


def first_period(claim: Claim) -> str | None:
    """A claim can start in the period after the one that holds its approval (DC 10.4.3)."""
    approved = claim.approval_date
    return shift(period_of(approved), 1) if approved else None


def _shares(claim: Claim) -> dict[str, Money]:
    shares = split(claim.amount, claim.weights) if claim.amount else {}
    return {customer: share for customer, share in shares.items() if share}


class _Biller:
    def __init__(self, market: Market, books: Books, period: str) -> None:
        self.market, self.books, self.period = market, books, period
        self.billing = Billing(claims=gather(market.facts))
        self.busy: set[tuple[str, str]] = set()  # the queues that bill a claim in this period

    def bill(self, on: date, withdrawal: Callable[[], Mapping[str, Quantity] | None]) -> Billing:
        claims, turns = self.billing.claims, self.books.obligations.turns
        changed = {
            name
            for name, turn in turns.items()
            if turn.basis != (claims[name].basis if name in claims else "")
        }
        started = {name for name, turn in turns.items() if turn.last_period}
        ready = [
            claim
            for name, claim in claims.items()
            if name not in started
            and (name not in turns or name in changed)
            and (first_period(claim) or "9") <= self.period
        ]
        to_review = [*ready, *(claims[name] for name in sorted(changed & started & claims.keys()))]
        if ties := [
            self.market.facts.tie(recorded)
            for claim in to_review
            for recorded in claim.messages
            if recorded.rivals
        ]:
            raise Held(ties)
        Review(self.market, self.books, on).review(to_review, claims.values())
        for name in sorted(started):
            if name in changed:
                self._revise(turns[name], claims.get(name))
            elif turns[name].last_period >= self.period:
                self._continue(turns[name])
        ready.sort(
            key=lambda claim: (claim.terms.period if claim.terms else "", claim.approval_date, claim.id)
        )
        for claim in ready:
            if claim.state == "approved":
                self._start(claim, withdrawal)
        return self.billing

    def _lines(self, turn: Turn, due: Mapping[str, Money]) -> None:
        """The customers pay, and the claimant accrues the sum."""
        for customer, amount in due.items():
            self.billing.amounts.add(LineKey(customer, "installment", turn.for_period, turn.claim), -amount)
        self._accrue(turn, Money.total(due.values()))

    def _accrue(self, turn: Turn, amount: Money) -> None:
        self.billing.amounts.add(LineKey(turn.claimant, "compensation", turn.for_period, turn.claim), amount)

    def _schedule(self, turn: Turn, amount: Money, plan: dict[str, list[Money]]) -> None:
        self.billing.turns.append(turn)
        self.billing.plans.append(
            PlanScheduled(
                period=self.period,
                claim=turn.claim,
                claimant=turn.claimant,
                category=turn.category,
                for_period=turn.for_period,
                amount=amount,
                installments=plan,
            )
        )
        self._lines(turn, {customer: amounts[0] for customer, amounts in plan.items()})
        if plan and turn.last_period:
            self.busy.add(_queue(turn))

    def _continue(self, turn: Turn) -> None:
        self._lines(turn, self.books.get(InstallmentPlan, turn.claim).due(self.period))
        self.busy.add(_queue(turn))

    def _start(self, claim: Claim, withdrawal: Callable[[], Mapping[str, Quantity] | None]) -> None:
        turn, shares = _turn(claim, ""), _shares(claim)
        if not shares:  # a claim of zero takes no turn
            self._schedule(turn, ZERO, {})
        elif _queue(turn) not in self.busy:
            if (energy := withdrawal()) is None:
                self.billing.notes.append(f"claim {claim.id} waits: {NO_ENERGY}")
                return
            self.billing.withdrawal, settings = energy, self.market.facts.settings(self.period)
            plan = {
                c: installments(share, energy.get(c, Quantity()), settings) for c, share in shares.items()
            }
            last = shift(self.period, max(map(len, plan.values())) - 1)
            self._schedule(_turn(claim, last), Money.total(shares.values()), plan)

    def _revise(self, old: Turn, claim: Claim | None) -> None:
        """Cancel what is unbilled, and settle the difference at once."""
        plan = self.books.get(InstallmentPlan, old.claim)
        billed = plan.billed_so_far()
        if (
            claim
            and claim.state == "waiting"
            and claim.terms
            and claim.approval_date
            and claim.amount != ZERO
        ):
            self.billing.notes.append(
                f"claim {claim.id} was revised, and its installments wait: {claim.reason}"
            )
            if old.basis != _SUSPENDED:  # even if the revision is undone, the calendar has been missed
                last = min(old.last_period, shift(self.period, -1))
                self._schedule(
                    replace(old, last_period=last, basis=_SUSPENDED), Money.total(billed.values()), {}
                )
            return
        approved = claim if claim and claim.state == "approved" else None
        shares = _shares(approved) if approved else {}
        turn = (
            _turn(approved, self.period if shares else "")
            if approved
            else replace(old, last_period="", basis="")
        )
        same_terms = replace(turn, last_period=old.last_period)
        if (
            shares
            and replace(same_terms, basis=old.basis) == old
            and shares == plan.billed_by_the_end(self.period)
        ):
            self.billing.turns.append(same_terms)  # no amount changed, so the calendar stands
            if old.last_period >= self.period:
                self._continue(old)
            return
        differences = {c: shares.get(c, ZERO) - billed.get(c, ZERO) for c in sorted({*shares, *billed})}
        self._schedule(turn, Money.total(shares.values()), {c: [d] for c, d in differences.items() if d})
        # What had accrued moves with the claim, should its claimant or period have changed.
        self._accrue(old, -Money.total(billed.values()))
        self._accrue(turn, Money.total(billed.values()))
        self.billing.notes.append(
            f"claim {old.claim} was revised or withdrawn; this statement settles the difference"
        )


def _turn(claim: Claim, last_period: str) -> Turn:
    assert claim.terms
    return Turn(
        claim.id, claim.terms.claimant, claim.terms.category, claim.terms.period, last_period, claim.basis
    )


def _queue(turn: Turn) -> tuple[str, str]:
    """One claim is billed in a period for each claimant and lettered category (DC 10.4.4)."""
    return turn.claimant, LETTER[turn.category]
