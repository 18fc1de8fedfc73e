"""Which claims one statement bills, and for how much (DC 10.4.2 to 10.4.4)."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from msgspec.structs import replace

from ledger.domain.billing_period import Run
from ledger.domain.installment_plan import InstallmentPlan
from ledger.domain.obligations import ClaimsReviewed, StartedClaim
from ledger.errors import Held
from ledger.messages.outbound import PlanScheduled
from ledger.messages.statement import LineKey
from ledger.rules import claims as rules
from ledger.rules.calendar import shift
from ledger.rules.claims import DISMISSED_STATES
from ledger.rules.compensation import installments
from ledger.rules.money import Money, Quantity
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.claims.claim import QUEUED, SUSPENDED, Claim
from ledger.settlement.claims.register import ClaimRegister, digest_of_dates
from ledger.settlement.claims.review import ClaimReview
from ledger.settlement.trading.market import Market

NO_ENERGY = "it lacks the period's `energy_mwh`, which the rate impact needs"
_SETTLED = "was revised or withdrawn; this statement settles the difference"
Withdrawal = Callable[[], Mapping[str, Quantity] | None]
Calendar = dict[str, list[Money]]  # what each customer pays in this period and those after it


@dataclass
class ClaimBilling:
    amounts: Amounts = field(default_factory=Amounts)
    plans: list[PlanScheduled] = field(default_factory=list)
    started: list[StartedClaim] = field(default_factory=list)  # those that it fixes, or fixes again
    reviewed: ClaimsReviewed | None = None
    notes: list[str] = field(default_factory=list)
    claims: dict[str, Claim] = field(default_factory=dict)  # those that were open
    withdrawal: Mapping[str, Quantity] = field(default_factory=dict)  # behind the rate impacts


def bill_claims(market: Market, books: Books, run: Run, withdrawal: Withdrawal) -> ClaimBilling:
    return _Biller(market, books, run, withdrawal).bill()


class _Biller:
    def __init__(self, market: Market, books: Books, run: Run, withdrawal: Withdrawal) -> None:
        self.market, self.books, self.run, self.period = market, books, run, run.period
        self.withdrawal, self.register = withdrawal, ClaimRegister(market.facts, books)
        names = self.register.open_names()
        self.claims, self.started = self.register.claims(names), self.register.started(names)
        self.billing = ClaimBilling(claims=self.claims)
        self.busy: set[tuple[str, str]] = set()  # the queues that bill a claim in this period

    def bill(self) -> ClaimBilling:
        running = [each for each in self.started.values() if each.last_period]
        ready = [claim for claim in self._unstarted() if claim.can_start(self.period)]
        revised = [
            claim
            for each in running
            if (claim := self.claims.get(each.claim)) and self._is_revised(each)
        ]
        self._review([*ready, *revised])
        waiting = [claim for claim in ready if claim.state == "approved"]
        for each in running:
            if self._is_revised(each):
                waiting += self._revise(each, self.claims.get(each.claim))
            else:
                self._continue(each)
        for claim in sorted(waiting, key=lambda claim: claim.place_in_queue):
            self._start(claim)
        if self.run.edition > 1:
            self.billing.reviewed = self._left_open()
        return self.billing

    def _is_revised(self, started: StartedClaim) -> bool:
        claim = self.claims.get(started.claim)
        return started.basis != (claim.basis if claim else "")

    def _unstarted(self) -> list[Claim]:
        """Those with nothing billed or to be billed, but for those that stand as they were fixed, at zero."""
        return [
            claim
            for name, claim in self.claims.items()
            if not (started := self.started.get(name))
            or (not started.last_period and self._is_revised(started))
        ]

    def _review(self, to_bill: list[Claim]) -> None:
        if ties := [
            self.market.facts.tie(recorded) for claim in to_bill for recorded in claim.ties
        ]:
            raise Held(ties)
        others = self._unstarted() if self.run.edition > 1 else []  # to see which are still open
        ClaimReview(self.market, self.register, self.run.issued, edition=self.run.edition).review(
            to_bill, others
        )

    def _plan(self, claim: str) -> InstallmentPlan:
        return self.books.get(InstallmentPlan, claim)

    def _fixed(self, claim: Claim, last_period: str) -> StartedClaim:
        terms, covers = claim.terms, claim.covers if self.run.edition > 1 else None
        assert terms
        return StartedClaim(
            claim.id, terms.claimant, terms.category, terms.period, last_period, claim.basis, covers
        )

    def _continue(self, started: StartedClaim) -> None:
        if started.last_period >= self.period:
            self._lines(started, self._plan(started.claim).due(self.period))
            self.busy.add(_queue(started))

    def _start(self, claim: Claim) -> None:
        """Bill a new claim if its queue is free, or a revised one: its refunds now, and the rest as a new one."""
        before = self.started.get(claim.id)
        was_running = before is not None and bool(before.last_period)
        refunds, owed = rules.revision(
            claim.shares, self._plan(claim.id).billed_so_far() if before else {}
        )
        calendar = self._installments(claim, owed)
        if calendar:
            last = shift(self.period, max(map(len, calendar.values())) - 1)
            self._schedule(started := self._fixed(claim, last), _at_once(refunds) | calendar)
            self.busy.add(_queue(started))
            if was_running:
                self._note(
                    claim.id,
                    "was revised; this statement refunds what was billed too much, and starts on the rest",
                )
        elif before and was_running:
            self._refund_only(before, claim, refunds, still_owed=bool(owed))
        elif not owed:  # a claim of zero takes no place in its queue
            self._schedule(self._fixed(claim, ""), {})

    def _installments(self, claim: Claim, owed: Mapping[str, Money]) -> Calendar:
        """Empty if the claim cannot start in this period."""
        if (
            not owed
            or not claim.can_start(self.period)
            or _queue(self._fixed(claim, "")) in self.busy
        ):
            return {}
        if (energy := self.withdrawal()) is None:
            self._note(claim.id, f"waits: {NO_ENERGY}")
            return {}
        self.billing.withdrawal, settings = energy, self.market.facts.settings(self.period)
        return {
            c: installments(share, energy.get(c, Quantity()), settings) for c, share in owed.items()
        }

    def _refund_only(
        self, before: StartedClaim, claim: Claim, refunds: Mapping[str, Money], still_owed: bool
    ) -> None:
        started = self._fixed(claim, self._ended(before))
        if still_owed:
            started = replace(started, basis=QUEUED)
            self._note(
                claim.id, "was revised; what is still owed will be billed as a new claim would be"
            )
        else:
            self._note(claim.id, _SETTLED)
        if refunds or started != before:
            self._schedule(started, _at_once(refunds))

    def _revise(self, before: StartedClaim, claim: Claim | None) -> list[Claim]:
        """Cancel what is unbilled, unless every share stays. Gives the claim if it has to join its queue again."""
        if claim and claim.is_suspended:
            self._suspend(before, claim)
        elif not claim or claim.state != "approved":
            self._settle_at_once(replace(before, last_period="", basis="", covers=None), {})
        elif not (shares := claim.shares):
            self._settle_at_once(self._fixed(claim, ""), {})
        elif self._calendar_stands(before, claim, shares):
            self._keep_calendar(before, claim)
        elif self.run.edition == 1:  # it billed what was still owed in one line
            self._settle_at_once(self._fixed(claim, self.period), shares)
        else:
            return [claim]
        return []

    def _suspend(self, before: StartedClaim, claim: Claim) -> None:
        self._note(claim.id, f"was revised, and its installments wait: {claim.verdict.reason}")
        if (
            before.basis != SUSPENDED
        ):  # even if the revision is undone, the calendar has been missed
            self._schedule(replace(before, last_period=self._ended(before), basis=SUSPENDED), {})

    def _calendar_stands(
        self, before: StartedClaim, claim: Claim, shares: Mapping[str, Money]
    ) -> bool:
        """Edition 1 settled a change of subject at once, which was right only if no later installment was left."""
        if shares != self._plan(claim.id).billed_by_the_end(self.period):
            return False
        return (
            self.run.edition > 1
            or claim.subject == before.subject
            or before.last_period > self.period
        )

    def _keep_calendar(self, before: StartedClaim, claim: Claim) -> None:
        started = self._fixed(claim, before.last_period)
        if started.subject == before.subject:
            self.billing.started.append(started)
            self._continue(started)
        else:
            self._schedule(started, calendar := self._plan(claim.id).still_to_bill(self.period))
            self.busy |= {_queue(started)} if calendar else set()
            self._note(claim.id, "was revised; no share changed, so its installments stand")

    def _settle_at_once(self, started: StartedClaim, shares: Mapping[str, Money]) -> None:
        refunds, owed = rules.revision(shares, self._plan(started.claim).billed_so_far())
        self._schedule(started, _at_once(refunds | owed))
        if shares and (refunds or owed):
            self.busy.add(_queue(started))
        self._note(started.claim, _SETTLED)

    def _ended(self, started: StartedClaim) -> str:
        """The period of its last installment, once the unbilled ones are cancelled."""
        return min(started.last_period, shift(self.period, -1))

    def _schedule(self, started: StartedClaim, calendar: Calendar) -> None:
        """Replace a claim's unbilled installments, and bill the first of the new ones."""
        before = self.started.get(started.claim)
        billed = Money.total(self._plan(started.claim).billed_so_far().values() if before else ())
        self.billing.started.append(started)
        self.billing.plans.append(
            PlanScheduled(
                period=self.period,
                claim=started.claim,
                claimant=started.claimant,
                category=started.category,
                for_period=started.for_period,
                amount=billed
                + Money.total(amount for some in calendar.values() for amount in some),
                installments=dict(sorted(calendar.items())),
            )
        )
        self._lines(started, {customer: amounts[0] for customer, amounts in calendar.items()})
        if (
            before
        ):  # what had accrued moves with the claim, should its claimant or period have changed
            self._accrue(before, -billed)
            self._accrue(started, billed)

    def _lines(self, started: StartedClaim, due: Mapping[str, Money]) -> None:
        """The customers pay, and the claimant accrues the sum."""
        for customer, amount in due.items():
            self.billing.amounts.add(
                LineKey(customer, "installment", started.for_period, started.claim), -amount
            )
        self._accrue(started, Money.total(due.values()))

    def _accrue(self, started: StartedClaim, amount: Money) -> None:
        self.billing.amounts.add(
            LineKey(started.claimant, "compensation", started.for_period, started.claim), amount
        )

    def _note(self, claim: str, text: str) -> None:
        self.billing.notes.append(f"claim {claim} {text}")

    def _left_open(self) -> ClaimsReviewed | None:
        """None while there has never been a claim."""
        if not self.claims and not self.started and not self.books.obligations.reviewed:
            return None
        started = self.started | {each.claim: each for each in self.billing.started}
        running = [name for name, each in started.items() if _is_running(each, self.period)]
        unstarted = [
            c
            for name, c in self.claims.items()
            if name not in started or _is_undone(started[name], c)
        ]
        dates = digest_of_dates(
            self.books.pool.issued | {self.period: self.run.issued}, self.period
        )
        return ClaimsReviewed(
            self.period,
            self.market.facts.known,
            dates,
            sorted([*running, *_may_start(unstarted, self.period)]),
        )


def _is_running(started: StartedClaim, period: str) -> bool:
    return started.last_period > period or started.basis in (SUSPENDED, QUEUED)


def _is_undone(started: StartedClaim, claim: Claim) -> bool:
    return not started.last_period and started.basis != claim.basis


def _may_start(claims: Iterable[Claim], period: str) -> list[str]:
    """One that has fallen stays open only if interval data, or its period's final statement, could revive it."""
    return [
        claim.id
        for claim in claims
        if claim.state not in DISMISSED_STATES or claim.assessment or claim.period >= period
    ]


def _at_once(amounts: Mapping[str, Money]) -> Calendar:
    return {customer: [amount] for customer, amount in amounts.items()}


def _queue(started: StartedClaim) -> tuple[str, str]:
    return rules.queue_of(started.claimant, started.category)
