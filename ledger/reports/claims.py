"""Report on claims: the work list, and one claim in full."""

from collections import defaultdict
from collections.abc import Collection
from datetime import date

from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Cutoff
from ledger.domain.installment_plan import InstallmentPlan
from ledger.errors import LedgerError
from ledger.messages.facts import SurplusComputed
from ledger.messages.outbound import PlanScheduled
from ledger.reports.accounts import Installment, list_installments
from ledger.reports.assessments import assess_with_cache
from ledger.rules.calendar import shift
from ledger.rules.categories import Category
from ledger.rules.claims import DISMISSED_STATES, first_billing_period, queue_of
from ledger.rules.money import ZERO, Money, split
from ledger.settlement.books.books import Books
from ledger.settlement.claims.accounts import read_recorded_totals
from ledger.settlement.claims.claim import QUEUED, Claim
from ledger.settlement.claims.figures import ClaimInterval
from ledger.settlement.claims.installments import MISSING_ENERGY
from ledger.settlement.claims.register import ClaimRegister
from ledger.settlement.claims.review import ClaimReview
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.outdated_claims import find_outdated_claims
from ledger.settlement.trading.market import Market
from ledger.store.log import Log

_RETRACTED = Diagnostic(
    "claim_retracted", "the claim was retracted, so the next statement refunds what was billed"
)
_REVISED = Diagnostic(
    "claim_revised", "the claim was revised, so the next statement settles the difference"
)
_ZERO_AMOUNT = Diagnostic("claim_is_zero", "the claim's amount is zero, so it bills nothing")
_NOT_PRICED = Diagnostic(
    "claim_not_priced",
    "the claim is not priced in this list",
    hint="open the claim to see its amount, or the data that it lacks",
)
_CONFLICT_HOLDS_RUN = Diagnostic(
    "claim_holds_next_run", "the claim remains as billed, and its conflict holds the next run"
)


class ClaimSummary(Struct, kw_only=True):
    """One row of the work list.

    Attributes:
        outdated: Whether the claim has started, and current data or rules give another price.
        note: The text of all `diagnostics`.
    """

    claim: str
    claimant: str | None = None
    category: str | None = None
    period: str | None = None
    state: str
    next_step: str | None = None
    deadline: date | None = None
    overdue: bool = False
    outdated: bool = False
    amount: Money | None = None
    billed: Money = ZERO
    collected: Money = ZERO
    note: str = ""
    diagnostics: list[Diagnostic] = []

    def add_note(self, diagnostic: Diagnostic) -> None:
        self.diagnostics.append(diagnostic)
        self.note = "; ".join(str(note).removesuffix(".") for note in self.diagnostics)


class ClaimDetail(Struct):
    """One claim in full.

    `intervals` are based on current data. A claim that has started keeps the amount fixed then.
    """

    summary: ClaimSummary
    messages: list[str]
    intervals: list[ClaimInterval]
    shares: dict[str, Money]
    installments: list[Installment]


def work_list(
    log: Log,
    on: date,
    position: int,
    only: str | None = None,
    pricing: bool = True,
    only_open: bool = False,
) -> list[ClaimSummary]:
    """Return the claims as of the date `on`: the overdue ones first, and then by deadline.

    `only` is the id of a single claim to list. Without `pricing`, a filed claim that has not
    started gets no amount, because calculating one can take as long as a run.
    """
    desk = _ClaimsDesk(log, on, position)
    if only is not None:
        claim_ids = {only}
    elif only_open:
        claim_ids = desk.find_open_ids()
    else:
        claim_ids = desk.find_all_ids()
    rows = desk.summarize(claim_ids, pricing)
    if only_open:
        rows = [row for row in rows if _is_open(row)]
    return sorted(rows, key=lambda row: (not row.overdue, row.deadline or date.max, row.claim))


def _is_open(row: ClaimSummary) -> bool:
    """Return whether anything is still to be decided, billed, refunded, collected or revised."""
    if row.outdated:
        return True
    is_zero = row.state == "approved" and row.amount == ZERO
    if is_zero or row.state in (*DISMISSED_STATES, "withdrawn"):
        return bool(row.billed)
    return row.state != "collected"


def claim_detail(log: Log, claim_id: str, on: date, position: int) -> ClaimDetail:
    """Return a claim with its messages, intervals, shares and installments, as of the date `on`."""
    desk = _ClaimsDesk(log, on, position)
    summaries = desk.summarize([claim_id], pricing=True)
    if not summaries:
        problem = Diagnostic(
            "unknown_claim",
            f"there is no claim {claim_id} as of {on}",
            hint="run `wesm-ledger claims` to list the claims",
            values={"claim": claim_id},
        )
        raise LedgerError(problem)
    claim = desk.register.find_claim(claim_id) or Claim(claim_id)
    if claim.filing and claim.assessment is None:
        desk.review.review(priced=[], unpriced=[claim])
        desk.review.assess([claim])
    installments = list_installments(desk.books, claim_id)
    messages = [
        f"{message.fact.TYPE} on {message.fact.date}: {desk.facts.senders[message.receipt]}"
        for message in claim.messages
    ]
    return ClaimDetail(
        summary=summaries[0],
        messages=messages,
        intervals=claim.assessment.intervals if claim.assessment else [],
        shares=_find_shares(claim, installments),
        installments=installments,
    )


def _find_shares(claim: Claim, installments: list[Installment]) -> dict[str, Money]:
    """Return each customer's total installments or, if there are none yet, its share as priced."""
    if not installments and claim.amount and claim.state == "approved":
        return split(claim.amount, claim.weights)
    totals: dict[str, Money] = defaultdict(Money)
    for installment in installments:
        totals[installment.customer] += installment.amount
    return dict(totals)


class _PlanHeading(Struct):
    """A `PlanScheduled` event without its installments, which are slow to decode."""

    claimant: str
    category: Category
    for_period: str
    amount: Money


def _open_books_as_of(log: Log, on: date, position: int) -> Books:
    """Return the books as they were just before the first statement issued after the date `on`."""
    books = Books(log, position)
    later_periods = [period for period, issued in books.pool.issued.items() if issued > on]
    if later_periods and (final := books.period(min(later_periods)).final):
        return Books(log, final.run.known.position)
    return books


class _ClaimsDesk:
    """Builds the rows of the work list, as of the date `on`."""

    def __init__(self, log: Log, on: date, position: int) -> None:
        """Load the claims, the books and the running totals as they were on the date `on`."""
        self.on = on
        self.facts = Facts(log, Cutoff(position))
        self.books = _open_books_as_of(log, on, position)
        self.register = ClaimRegister(self.facts, self.books, until=on)
        self.review = ClaimReview(Market(self.facts), self.register, on, assess_with_cache)
        self.last_final = self.books.pool.closed or ""
        self.next_period = shift(self.last_final, 1) if self.last_final else ""
        self.totals = read_recorded_totals(self.books)
        # A mirror has no running totals, and neither has a store last written by release 0.1.0.
        self.has_current_totals = self.totals.period == self.last_final
        # Whether a claim is outdated is judged by all the books up to `position`, whatever `on` is.
        self.outdated = find_outdated_claims(self.facts, Books(log, position), assess_with_cache)

    def find_all_ids(self) -> set[str]:
        """Return the id of every claim that has a message in effect or an installment plan."""
        with_plans = self.books.log.streams(InstallmentPlan.stream(), self.books.position)
        return {*self.register.all_claims(), *with_plans}

    def find_open_ids(self) -> set[str]:
        """Return the ids of the claims that may be open, without reading the finished ones."""
        if not self.has_current_totals:
            return self.find_all_ids()
        return {*self.register.find_open_ids(), *self.totals.uncollected, *self.outdated}

    def summarize(self, claim_ids: Collection[str], pricing: bool) -> list[ClaimSummary]:
        """Review the claims that no run has fixed, and return a row for each id that is known."""
        claims = self.register.claims(claim_ids)
        # Reading their records together takes one query.
        self.register.started(claim_ids)
        not_fixed = [claim for claim in claims.values() if not self.register.is_fixed(claim)]
        self.review.review(priced=not_fixed if pricing else [], unpriced=not_fixed)
        rows = [self._build_row(claim_id, claims.get(claim_id)) for claim_id in claim_ids]
        return [row for row in rows if row]

    def _build_row(self, claim_id: str, claim: Claim | None) -> ClaimSummary | None:
        """Combine a claim's plan with its messages. Return None if it has neither."""
        row = self._read_plan(claim_id)
        if claim is None:
            if row:
                self._set_state_without_messages(row)
            return row
        row = row or ClaimSummary(claim=claim_id, state=claim.state)
        if row.billed and claim.conflicting_messages:
            self._set_state_from_plan(row)
            row.add_note(_CONFLICT_HOLDS_RUN)
            row.add_note(self.facts.describe_conflict(claim.conflicting_messages[0]))
        elif self.register.is_fixed(claim):
            self._set_state_from_plan(row)
            if claim_id in self.outdated:
                row.outdated = True
                row.add_note(self.outdated[claim_id])
        else:
            self._set_state_from_review(row, claim)
        return row

    def _read_plan(self, claim_id: str) -> ClaimSummary | None:
        """Return a row with a claim's scheduled, billed and collected amounts, if it has a plan."""
        log = self.books.log
        stream = InstallmentPlan.stream(claim_id)
        row = ClaimSummary(claim=claim_id, state="withdrawn")
        if latest := log.latest(stream, [PlanScheduled.TYPE], 1, self.books.position):
            heading = latest[0].part(_PlanHeading)
            row.claimant = heading.claimant
            row.category = heading.category
            row.period = heading.for_period
            row.amount = heading.amount
            # For a claim that is fully billed, the running totals save loading the whole plan.
            if self.has_current_totals and claim_id not in self.books.obligations.claims:
                row.billed = heading.amount
                row.collected = heading.amount - self.totals.uncollected.get(claim_id, ZERO)
                return row
        elif not log.version(stream, self.books.position):
            return None
        plan = self.books.get(InstallmentPlan, claim_id)
        row.billed = Money.total(plan.billed_so_far().values())
        for by_customer in plan.state.collected.values():
            row.collected += Money.total(by_customer.values())
        return row

    def _set_state_without_messages(self, row: ClaimSummary) -> None:
        """Set the state of a claim that has only a plan: it was retracted, or this is a mirror."""
        if self.books.log.is_mirror and (row.billed or row.amount):
            self._set_state_from_plan(row)
        elif row.billed:
            row.add_note(_RETRACTED)

    def _set_state_from_plan(self, row: ClaimSummary) -> None:
        """Set the state of a started claim from how much of it is billed and collected."""
        if not row.amount and not row.billed:
            row.state = "approved"
            row.add_note(_ZERO_AMOUNT)
        elif row.amount and row.amount != row.billed:
            row.state = "billing"
            row.next_step = f"installment in {self.next_period}"
        elif row.collected != row.billed:
            row.state = "billed"
            row.next_step = "payment"
        else:
            row.state = "collected"

    def _set_state_from_review(self, row: ClaimSummary, claim: Claim) -> None:
        """Copy the verdict and amount of a new or revised claim into its row."""
        if claim.terms:
            row.claimant = claim.terms.claimant
            row.category = claim.terms.category
            row.period = claim.terms.period
        row.state = claim.state
        row.amount = claim.amount
        row.next_step = claim.verdict.next_step or None
        row.deadline = claim.verdict.deadline
        row.overdue = row.deadline is not None and row.deadline < self.on

        started = self.books.obligations.claims.get(claim.id)
        is_back_in_queue = started is not None and started.basis == QUEUED
        if row.billed and not is_back_in_queue:
            row.add_note(_REVISED)
        elif claim.state == "approved" and claim.amount:
            self._set_place_in_queue(row, claim)
        if claim.state == "approved" and claim.amount is None:
            row.add_note(_NOT_PRICED)
        elif claim.verdict.reason:
            row.add_note(claim.verdict.reason)

    def _set_place_in_queue(self, row: ClaimSummary, claim: Claim) -> None:
        """Say when billing of an approved and priced claim can start, and what it waits for."""
        assert claim.terms and claim.approval_date
        queue = queue_of(claim.terms.claimant, claim.terms.category)
        earliest = first_billing_period(claim.approval_date)
        start = max(earliest, self.next_period)
        ahead = [
            other
            for other in self.books.obligations.claims.values()
            if queue_of(other.claimant, other.category) == queue and other.last_period >= start
        ]
        row.state = "queued"
        if ahead:
            start = shift(ahead[0].last_period, 1)
            message = f"the claim is queued behind {ahead[0].claim} (DC 10.4.4)"
            row.add_note(Diagnostic("claim_queued", message, values={"behind": ahead[0].claim}))
        elif earliest < start and self._last_surplus_lacks_energy():
            row.state = "waiting"
            row.add_note(MISSING_ENERGY)
        row.next_step = f"billing, from {start} at the earliest"

    def _last_surplus_lacks_energy(self) -> bool:
        """Return whether the last final period has an upstream surplus with no `energy_mwh`."""
        surplus = self.facts.one(SurplusComputed, self.last_final)
        return surplus is not None and surplus.fact.energy_mwh is None
