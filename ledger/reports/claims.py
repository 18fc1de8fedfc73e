"""The clerk's view of claims: the work list, one claim in full, and who owes and awaits what."""

from collections import defaultdict
from datetime import date

from msgspec import Struct

from ledger.domain.billing_period import Cutoff
from ledger.domain.installment_plan import InstallmentPlan
from ledger.errors import LedgerError
from ledger.messages.facts import SurplusComputed
from ledger.reports.accounts import Installment, calendar
from ledger.rules.calendar import shift
from ledger.rules.categories import LETTER
from ledger.rules.money import ZERO, Money, split
from ledger.settlement.books.books import Books
from ledger.settlement.claims.collections import payments
from ledger.settlement.claims.installments import NO_ENERGY, first_period
from ledger.settlement.claims.intervals import ClaimInterval
from ledger.settlement.claims.review import Claim, Review, gather
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.market import Market
from ledger.store.log import Log


class ClaimSummary(Struct, kw_only=True):
    claim: str
    claimant: str | None = None
    category: str | None = None
    period: str | None = None
    state: str
    next_step: str | None = None
    deadline: date | None = None
    overdue: bool = False
    amount: Money | None = None
    billed: Money = ZERO
    collected: Money = ZERO
    note: str = ""


class ClaimDetail(Struct):
    summary: ClaimSummary
    messages: list[str]
    intervals: list[ClaimInterval]  # on today's data; a claim that has started keeps the amount fixed then
    shares: dict[str, Money]
    installments: list[Installment]


class Balance(Struct):
    participant: str
    billed: Money = ZERO  # as a customer
    paid: Money = ZERO
    owes: Money = ZERO  # negative for an excess, which goes toward its next installments
    accrued: Money = ZERO  # as a claimant
    collected: Money = ZERO
    awaits: Money = ZERO


class _Desk:
    def __init__(self, log: Log, on: date, position: int, pricing: bool = True) -> None:
        self.on, self.facts, self.books = on, Facts(log, Cutoff(position)), Books(log, position)
        # The books as they were on that date: before the first statement issued after it.
        if later := [period for period, issued in self.books.pool.issued.items() if issued > on]:
            final = self.books.period(min(later)).final
            self.books = Books(log, final.run.known.position) if final else self.books
        self.claims, self.turns = gather(self.facts, on), self.books.obligations.turns
        self.review = Review(Market(self.facts), self.books, on, pricing)
        self.names = sorted({*self.claims, *log.streams(InstallmentPlan.stream(), self.books.position)})

    def changed(self, claim: Claim) -> bool:
        return claim.id not in self.turns or self.turns[claim.id].basis != claim.basis

    def summary(self, name: str) -> ClaimSummary:
        claim, plan = self.claims.get(name), self.books.get(InstallmentPlan, name)
        row = ClaimSummary(claim=name, state="withdrawn", billed=Money.total(plan.billed_so_far().values()))
        row.collected = Money.total(a for some in plan.state.collected.values() for a in some.values())
        if terms := plan.state.terms:
            row.claimant, row.category, row.period, row.amount = (
                terms.claimant,
                terms.category,
                terms.for_period,
                terms.amount,
            )
        if claim and self.changed(claim):
            self._unstarted(row, claim)
            if row.billed:
                row.note = "; ".join(
                    filter(None, ["revised: the next statement settles the difference", row.note])
                )
        elif claim or (self.books.log.is_mirror and (row.billed or row.amount)):
            unbilled = (row.amount or row.billed) - row.billed
            row.state = "billing" if unbilled else "collected" if row.collected == row.billed else "billed"
            row.next_step = (
                f"installment in {self._next_period}"
                if unbilled
                else "payment"
                if row.state == "billed"
                else None
            )
            if not row.amount and not row.billed:
                row.state, row.note = "approved", "its amount is zero, so it bills nothing"
        elif row.billed:
            row.note = "retracted: the next statement refunds what was billed"
        return row

    @property
    def _next_period(self) -> str:
        return shift(self.books.pool.closed, 1) if self.books.pool.closed else ""

    def _unstarted(self, row: ClaimSummary, claim: Claim) -> None:
        if terms := claim.terms:
            row.claimant, row.category, row.period = terms.claimant, terms.category, terms.period
        row.state, row.note, row.amount = claim.state, claim.reason, claim.amount
        row.next_step, row.deadline = claim.next_step or None, claim.deadline
        row.overdue = bool(claim.deadline and claim.deadline < self.on)
        if claim.state == "approved" and claim.amount is None:
            row.note = "not priced in this list; open the claim for its amount, or for what it lacks"
        if claim.state != "approved" or not terms or not claim.amount or row.billed:
            return
        start = max(first_period(claim) or "", self._next_period)
        queue = (terms.claimant, LETTER[terms.category])
        ahead = [
            t
            for t in self.turns.values()
            if (t.claimant, LETTER[t.category]) == queue and t.last_period >= start
        ]
        if ahead:
            start, row.note = shift(ahead[0].last_period, 1), f"behind {ahead[0].claim} (DC 10.4.4)"
        row.state, row.next_step = "queued", f"billing, from {start} at the earliest"
        latest = self.facts.one(SurplusComputed, self.books.pool.closed or "")
        if latest and latest.fact.energy_mwh is None and not ahead and (first_period(claim) or "") < start:
            row.state, row.note = "waiting", NO_ENERGY


def work_list(
    log: Log, on: date, position: int, only: str | None = None, pricing: bool = True
) -> list[ClaimSummary]:
    """Every claim as of a date: the overdue first, then by deadline. Pricing one can take as long as a run."""
    desk = _Desk(log, on, position, pricing)
    chosen = [claim for claim in desk.claims.values() if only in (None, claim.id) and desk.changed(claim)]
    desk.review.review(chosen, desk.claims.values())
    rows = [desk.summary(name) for name in desk.names if only in (None, name)]
    return sorted(rows, key=lambda row: (not row.overdue, row.deadline or date.max, row.claim))


def claim_detail(log: Log, name: str, on: date, position: int) -> ClaimDetail:
    desk = _Desk(log, on, position)
    if name not in desk.names:
        raise LedgerError(f"there is no claim {name} by {on}; `wesm-ledger claims` lists them")
    claim = desk.claims.get(name, Claim(name))
    desk.review.review([claim] if claim.messages else [], desk.claims.values())
    summary, rows = desk.summary(name), calendar(desk.books, name)
    if claim.assessment is None and not claim.upstream:
        desk.review.assess([claim])
    shares: dict[str, Money] = defaultdict(Money)
    for row in rows:
        shares[row.customer] += row.amount
    if not rows and claim.amount and claim.state == "approved":
        shares = split(claim.amount, claim.weights)
    messages = [f"{t.fact.TYPE} on {t.fact.date}: {desk.facts.senders[t.receipt]}" for t in claim.messages]
    return ClaimDetail(
        summary, messages, claim.assessment.intervals if claim.assessment else [], dict(shares), rows
    )


def balances(log: Log, position: int) -> list[Balance]:
    """What each customer owes, and what each claimant awaits (DC 10.4.5)."""
    books, rows = Books(log, position), dict[str, Balance]()

    def row(participant: str) -> Balance:
        return rows.setdefault(participant, Balance(participant))

    for claim in log.streams(InstallmentPlan.stream(), position):
        plan = books.get(InstallmentPlan, claim)
        for customer, amount in plan.billed_so_far().items():
            row(customer).billed += amount
            if plan.state.terms:
                row(plan.state.terms.claimant).accrued += amount
        for claimant, amounts in plan.state.collected.items():
            row(claimant).collected += Money.total(amounts.values())
            for customer, amount in amounts.items() if log.is_mirror else ():  # a mirror has no payments
                row(customer).paid += amount
    for customer, paid in payments(Facts(log, Cutoff(position))).items():
        row(customer).paid = Money.total(paid)
    for each in rows.values():
        each.owes, each.awaits = each.billed - each.paid, each.accrued - each.collected
    return [rows[name] for name in sorted(rows)]
