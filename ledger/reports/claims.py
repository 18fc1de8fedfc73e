"""The clerk's view of claims: the work list, one claim in full, and who owes and awaits what."""

from collections import defaultdict
from collections.abc import Collection
from datetime import date

from msgspec import Struct

from ledger.domain.billing_period import Cutoff
from ledger.domain.installment_plan import InstallmentPlan
from ledger.errors import LedgerError
from ledger.messages.facts import SurplusComputed
from ledger.messages.outbound import PlanScheduled
from ledger.reports.accounts import Installment, calendar
from ledger.reports.assessments import assess_or_recall
from ledger.rules.calendar import shift
from ledger.rules.categories import Category
from ledger.rules.claims import DISMISSED_STATES, first_period, queue_of
from ledger.rules.money import ZERO, Money, split
from ledger.settlement.books.books import Books
from ledger.settlement.claims.accounts import ClaimAccounts, recorded_totals
from ledger.settlement.claims.claim import QUEUED, Claim
from ledger.settlement.claims.figures import ClaimInterval
from ledger.settlement.claims.installments import NO_ENERGY
from ledger.settlement.claims.register import ClaimRegister
from ledger.settlement.claims.review import ClaimReview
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
    intervals: list[
        ClaimInterval
    ]  # on today's data; a claim that has started keeps the amount fixed then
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


class _Terms(Struct):
    """A plan without its installments, which are slow to read."""

    claimant: str
    category: Category
    for_period: str
    amount: Money


class _Desk:
    def __init__(self, log: Log, on: date, position: int) -> None:
        self.on, self.facts, self.books = on, Facts(log, Cutoff(position)), Books(log, position)
        # The books as they were on that date: before the first statement issued after it.
        if later := [period for period, issued in self.books.pool.issued.items() if issued > on]:
            final = self.books.period(min(later)).final
            self.books = Books(log, final.run.known.position) if final else self.books
        self.register, self.totals = (
            ClaimRegister(self.facts, self.books, on),
            recorded_totals(self.books),
        )
        self.review = ClaimReview(Market(self.facts), self.register, on, assess_or_recall)
        self.closed = self.books.pool.closed or ""
        self.next_period = shift(self.closed, 1) if self.closed else ""

    def all_names(self) -> set[str]:
        return {
            *self.register.all_claims(),
            *self.books.log.streams(InstallmentPlan.stream(), self.books.position),
        }

    def open_names(self) -> set[str]:
        if (
            self.totals.period != self.closed
        ):  # a mirror, or a store that this version has not written to yet
            return self.all_names()
        return {*self.register.open_names(), *self.totals.uncollected}

    def summaries(self, names: Collection[str], pricing: bool) -> list[ClaimSummary]:
        claims = self.register.claims(names)
        self.register.started(names)  # in one query
        changed = [claim for claim in claims.values() if self._is_changed(claim)]
        self.review.review(changed if pricing else [], changed)
        return [row for name in names if (row := self._summary(name, claims.get(name)))]

    def _is_changed(self, claim: Claim) -> bool:
        started = self.register.started([claim.id]).get(claim.id)
        return not started or started.basis != claim.basis

    def _summary(self, name: str, claim: Claim | None) -> ClaimSummary | None:
        row = self._from_the_books(name)
        if not claim and not row:
            return None
        row = row or ClaimSummary(claim=name, state="withdrawn")
        if claim and row.billed and claim.ties:
            self._as_started(row)
            row.note = (
                f"it stands as billed, and the next run waits: {self.facts.tie(claim.ties[0])}"
            )
        elif claim and self._is_changed(claim):
            self._as_reviewed(row, claim)
        elif claim or (self.books.log.is_mirror and (row.billed or row.amount)):
            self._as_started(row)
        elif row.billed:
            row.note = "retracted: the next statement refunds what was billed"
        return row

    def _from_the_books(self, name: str) -> ClaimSummary | None:
        """The plan is read only if it is still being billed, or if no running totals are kept."""
        log, stream, position = self.books.log, InstallmentPlan.stream(name), self.books.position
        row = ClaimSummary(claim=name, state="withdrawn")
        if scheduled := log.latest(stream, [PlanScheduled.TYPE], 1, position):
            terms = scheduled[0].part(_Terms)
            row.claimant, row.category, row.period = (
                terms.claimant,
                terms.category,
                terms.for_period,
            )
            row.amount = terms.amount
        elif not log.version(stream, position):
            return None
        if (
            scheduled
            and self.totals.period == self.closed
            and name not in self.books.obligations.claims
        ):
            row.billed, row.collected = (
                terms.amount,
                terms.amount - self.totals.uncollected.get(name, ZERO),
            )
        else:
            plan = self.books.get(InstallmentPlan, name)
            row.billed = Money.total(plan.billed_so_far().values())
            row.collected = Money.total(
                a for some in plan.state.collected.values() for a in some.values()
            )
        return row

    def _as_started(self, row: ClaimSummary) -> None:
        if not row.amount and not row.billed:
            row.state, row.note = "approved", "its amount is zero, so it bills nothing"
        elif row.amount and row.amount != row.billed:
            row.state, row.next_step = "billing", f"installment in {self.next_period}"
        elif row.collected != row.billed:
            row.state, row.next_step = "billed", "payment"
        else:
            row.state = "collected"

    def _as_reviewed(self, row: ClaimSummary, claim: Claim) -> None:
        if terms := claim.terms:
            row.claimant, row.category, row.period = terms.claimant, terms.category, terms.period
        row.state, row.note, next_step, row.deadline = claim.verdict
        row.amount, row.next_step = claim.amount, next_step or None
        row.overdue = bool(row.deadline and row.deadline < self.on)
        if claim.state == "approved" and claim.amount is None:
            row.note = (
                "not priced in this list; open the claim for its amount, or for what it lacks"
            )
        started = self.books.obligations.claims.get(claim.id)
        if row.billed and not (started and started.basis == QUEUED):
            row.note = "; ".join(
                filter(None, ["revised: the next statement settles the difference", row.note])
            )
        elif claim.state == "approved" and claim.amount:
            self._as_queued(row, claim)

    def _as_queued(self, row: ClaimSummary, claim: Claim) -> None:
        assert claim.terms and claim.approval_date
        first, queue = (
            first_period(claim.approval_date),
            queue_of(claim.terms.claimant, claim.terms.category),
        )
        start = max(first, self.next_period)
        ahead = [
            other
            for other in self.books.obligations.claims.values()
            if queue_of(other.claimant, other.category) == queue and other.last_period >= start
        ]
        if ahead:
            start, row.note = shift(ahead[0].last_period, 1), f"behind {ahead[0].claim} (DC 10.4.4)"
        row.state, row.next_step = "queued", f"billing, from {start} at the earliest"
        latest = self.facts.one(SurplusComputed, self.closed)
        if latest and latest.fact.energy_mwh is None and not ahead and first < start:
            row.state, row.note = "waiting", NO_ENERGY


def work_list(
    log: Log,
    on: date,
    position: int,
    only: str | None = None,
    pricing: bool = True,
    only_open: bool = False,
) -> list[ClaimSummary]:
    """Every claim as of a date: the overdue first, then by deadline. Pricing one can take as long as a run."""
    desk = _Desk(log, on, position)
    names = [only] if only is not None else desk.open_names() if only_open else desk.all_names()
    rows = [row for row in desk.summaries(names, pricing) if not only_open or _is_open(row)]
    return sorted(rows, key=lambda row: (not row.overdue, row.deadline or date.max, row.claim))


def _is_open(row: ClaimSummary) -> bool:
    """Whether anything is still to be decided, billed, refunded or collected."""
    if row.state in (*DISMISSED_STATES, "withdrawn") or (
        row.state == "approved" and row.amount == ZERO
    ):
        return bool(row.billed)
    return row.state != "collected"


def claim_detail(log: Log, name: str, on: date, position: int) -> ClaimDetail:
    desk = _Desk(log, on, position)
    if not (summaries := desk.summaries([name], pricing=True)):
        raise LedgerError(f"there is no claim {name} by {on}; `wesm-ledger claims` lists them")
    claim, rows = desk.register.claims([name]).get(name, Claim(name)), calendar(desk.books, name)
    if claim.assessment is None and claim.filing:
        desk.review.review([], [claim])
        desk.review.assess([claim])
    shares: dict[str, Money] = defaultdict(Money)
    for row in rows:
        shares[row.customer] += row.amount
    if not rows and claim.amount and claim.state == "approved":
        shares = split(claim.amount, claim.weights)
    messages = [
        f"{t.fact.TYPE} on {t.fact.date}: {desk.facts.senders[t.receipt]}" for t in claim.messages
    ]
    return ClaimDetail(
        summaries[0],
        messages,
        claim.assessment.intervals if claim.assessment else [],
        dict(shares),
        rows,
    )


def balances(log: Log, position: int) -> list[Balance]:
    """What each customer owes, and what each claimant awaits (DC 10.4.5)."""
    books, rows = Books(log, position), dict[str, Balance]()
    accounts = ClaimAccounts(Facts(log, Cutoff(position)), books)

    def row(participant: str) -> Balance:
        return rows.setdefault(participant, Balance(participant))

    for name, customer in accounts.customers.items():
        if customer.paid_through or customer.payments:
            row(name).billed, row(name).paid = customer.billed, customer.paid
    for name, claimant in accounts.claimants.items():
        row(name).accrued, row(name).collected = claimant.accrued, claimant.collected
    for claim in (
        log.streams(InstallmentPlan.stream(), position) if log.is_mirror else ()
    ):  # it has no payments
        for amounts in books.get(InstallmentPlan, claim).state.collected.values():
            for name, amount in amounts.items():
                row(name).paid += amount
    for each in rows.values():
        each.owes, each.awaits = each.billed - each.paid, each.accrued - each.collected
    return [rows[name] for name in sorted(rows)]
