"""Decide which claims a statement bills, and for how much (DC 10.4.2 to 10.4.4)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from msgspec.structs import replace

from ledger.diagnostics import Diagnostic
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
from ledger.rules.money import ZERO, Money, Quantity
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.claims.claim import QUEUED, SUSPENDED, Claim
from ledger.settlement.claims.register import ClaimRegister, digest_statement_dates
from ledger.settlement.claims.review import ClaimReview
from ledger.settlement.trading.market import Market

MISSING_ENERGY = Diagnostic(
    "claim_needs_energy",
    "the upstream surplus has no `energy_mwh`, which decides the number of installments",
    hint="include `energy_mwh` in the next period's wesm.surplus.computed",
)
_SETTLED_AT_ONCE = "was revised or withdrawn; this statement settles the difference"

# Returns each participant's withdrawal in the statement's period, or None if it is not known.
ReadWithdrawal = Callable[[], Mapping[str, Quantity] | None]
# Each customer's installments, starting with the statement's period. A refund is negative.
Schedule = dict[str, list[Money]]


@dataclass
class ClaimBilling:
    """What one statement does about claims.

    Attributes:
        amounts: The statement's `installment` and `compensation` amounts.
        plans: The installment plans that it creates or replaces.
        started: The claims that it fixes, for the first time or after a revision.
        reviewed: The claims that it leaves open. None if there has never been a claim.
        notes: Notes for the statement.
        claims: The claims that it reviewed, by id.
        withdrawal: The MWh that decided the numbers of installments, if a claim started.
    """

    amounts: Amounts = field(default_factory=Amounts)
    plans: list[PlanScheduled] = field(default_factory=list)
    started: list[StartedClaim] = field(default_factory=list)
    reviewed: ClaimsReviewed | None = None
    notes: list[str] = field(default_factory=list)
    claims: dict[str, Claim] = field(default_factory=dict)
    withdrawal: Mapping[str, Quantity] = field(default_factory=dict)


def bill_claims(
    market: Market, books: Books, run: Run, read_withdrawal: ReadWithdrawal
) -> ClaimBilling:
    """Calculate a run's installments. Raise Held if the messages of a claim to bill conflict."""
    return _ClaimBiller(market, books, run, read_withdrawal).bill()


class _ClaimBiller:
    """Decides one statement's installments: for running, revised and newly approved claims."""

    def __init__(
        self, market: Market, books: Books, run: Run, read_withdrawal: ReadWithdrawal
    ) -> None:
        """Load the open claims, and the records of those that earlier runs began to bill."""
        self.market = market
        self.books = books
        self.run = run
        self.period = run.period
        self.read_withdrawal = read_withdrawal
        self.register = ClaimRegister(market.facts, books)
        open_ids = self.register.find_open_ids(run.edition)
        self.claims = self.register.claims(open_ids)
        self.started = self.register.started(open_ids)
        self.billing = ClaimBilling(claims=self.claims)
        # The queues that already bill a claim in this period.
        self.busy_queues: set[tuple[str, str]] = set()

    def bill(self) -> ClaimBilling:
        """Continue or revise the running claims, and then start new ones in queue order."""
        running = [started for started in self.started.values() if started.last_period]
        ready = [claim for claim in self._list_unstarted() if claim.can_start(self.period)]
        revised_ids = [started.claim for started in running if self._is_revised(started)]
        self._review([*ready, *self.register.claims(revised_ids).values()])
        queued = [claim for claim in ready if claim.state == "approved"]
        for started in running:
            if not self._is_revised(started):
                self._bill_next_installments(started)
            elif requeued := self._apply_revision(started):
                queued.append(requeued)
        for claim in sorted(queued, key=lambda claim: claim.place_in_queue):
            self._start(claim)
        if self.run.edition > 1:
            self.billing.reviewed = self._record_open_claims()
        return self.billing

    def _is_revised(self, started: StartedClaim) -> bool:
        """Return whether a claim's messages have changed since a run fixed it.

        `basis` is a hash of the messages. A claim that was withdrawn has an empty one.
        """
        claim = self.claims.get(started.claim)
        return started.basis != (claim.basis if claim else "")

    def _list_unstarted(self) -> list[Claim]:
        """Return the open claims with no installments, except those fixed at zero and unchanged."""
        return [
            claim
            for claim in self.claims.values()
            if _is_unstarted(claim, self.started.get(claim.id))
        ]

    def _review(self, to_bill: list[Claim]) -> None:
        """Price the claims to bill, and judge the others to see which of them stay open."""
        conflicts = [
            self.market.facts.describe_conflict(message)
            for claim in to_bill
            for message in claim.conflicting_messages
        ]
        if conflicts:
            raise Held(conflicts)
        others = self._list_unstarted() if self.run.edition > 1 else []
        review = ClaimReview(self.market, self.register, self.run.issued, edition=self.run.edition)
        review.review(to_bill, others)

    def _load_plan(self, claim_id: str) -> InstallmentPlan:
        return self.books.get(InstallmentPlan, claim_id)

    def _build_record(self, claim: Claim, last_period: str) -> StartedClaim:
        """Return the record that a claim's amount is now fixed, and when its billing ends.

        `last_period` is the period of its last installment, or empty if it has none.
        """
        assert claim.terms
        return StartedClaim(
            claim=claim.id,
            claimant=claim.terms.claimant,
            category=claim.terms.category,
            for_period=claim.terms.period,
            last_period=last_period,
            basis=claim.basis,
            covers=claim.covers if self.run.edition > 1 else None,
        )

    def _bill_next_installments(self, started: StartedClaim) -> None:
        """Bill what a running claim's plan has for this period, unless the plan has ended."""
        if started.last_period >= self.period:
            self._add_lines(started, self._load_plan(started.claim).due(self.period))
            self.busy_queues.add(_queue_of(started))

    def _start(self, claim: Claim) -> None:
        """Schedule what a new or revised claim is owed, if its queue is free.

        A revised claim's refunds go on this statement even if the rest has to wait.
        """
        before = self.started.get(claim.id)
        billed = self._load_plan(claim.id).billed_so_far() if before else {}
        refunds, owed = rules.compare_with_billed(claim.shares, billed)
        if schedule := self._split_into_installments(claim, owed):
            periods = max(len(amounts) for amounts in schedule.values())
            started = self._build_record(claim, shift(self.period, periods - 1))
            self._replace_plan(started, _as_single_installments(refunds) | schedule)
            self.busy_queues.add(_queue_of(started))
            if before and before.last_period:
                self._add_note(
                    claim.id,
                    "was revised; this statement refunds any excess and starts to bill the rest",
                )
        elif before and before.last_period:
            self._refund_only(before, claim, refunds, is_more_owed=bool(owed))
        elif not owed:
            # A claim of zero takes no turn in its queue.
            self._replace_plan(self._build_record(claim, last_period=""), {})

    def _split_into_installments(self, claim: Claim, owed: Mapping[str, Money]) -> Schedule:
        """Return each customer's installments, or nothing if the claim cannot start now."""
        assert claim.terms
        queue = rules.queue_of(claim.terms.claimant, claim.terms.category)
        if not owed or not claim.can_start(self.period) or queue in self.busy_queues:
            return {}
        withdrawal = self.read_withdrawal()
        if withdrawal is None:
            self._add_note(claim.id, f"waits: {MISSING_ENERGY}")
            return {}
        self.billing.withdrawal = withdrawal
        settings = self.market.facts.settings(self.period)
        return {
            customer: installments(share, withdrawal.get(customer, Quantity()), settings)
            for customer, share in owed.items()
        }

    def _refund_only(
        self, before: StartedClaim, claim: Claim, refunds: Mapping[str, Money], is_more_owed: bool
    ) -> None:
        """Bill only the refunds of a revised claim. Anything still owed stays in the queue."""
        started = self._build_record(claim, self._last_billed_period(before))
        if is_more_owed:
            started = replace(started, basis=QUEUED)
            self._add_note(claim.id, "was revised; what is still owed waits in its queue")
        else:
            self._add_note(claim.id, _SETTLED_AT_ONCE)
        if refunds or started != before:
            self._replace_plan(started, _as_single_installments(refunds))

    def _apply_revision(self, before: StartedClaim) -> Claim | None:
        """Update the billing of a running claim that was revised or retracted.

        Return the claim if it has new shares and must join its queue again. `_start` then replaces
        its unbilled installments. Every other case is billed here, and returns None.
        """
        claim = self.claims.get(before.claim)
        if claim and claim.is_suspended:
            self._suspend(before, claim)
        elif not claim or claim.state != "approved":
            withdrawn = replace(before, last_period="", basis="", covers=None)
            self._refund_all_billed(withdrawn)
        elif not (shares := claim.shares):
            self._refund_all_billed(self._build_record(claim, last_period=""))
        elif self._can_keep_schedule(before, claim, shares):
            self._keep_schedule(before, claim)
        elif self.run.edition == 1:
            # The first edition billed what was still owed in one line.
            self._settle_at_once(self._build_record(claim, self.period), shares)
        else:
            return claim
        return None

    def _suspend(self, before: StartedClaim, claim: Claim) -> None:
        """Cancel the unbilled installments of a claim whose revision cannot be priced yet.

        They stay cancelled even if the revision is undone, because their periods have passed.
        """
        self._add_note(claim.id, f"was revised, and its installments wait: {claim.verdict.reason}")
        if before.basis != SUSPENDED:
            last_period = self._last_billed_period(before)
            self._replace_plan(replace(before, last_period=last_period, basis=SUSPENDED), {})

    def _can_keep_schedule(
        self, before: StartedClaim, claim: Claim, shares: Mapping[str, Money]
    ) -> bool:
        """Return whether a revised claim's existing installments still add up to its shares."""
        if shares != self._load_plan(claim.id).billed_by_the_end(self.period):
            return False
        if self.run.edition > 1 or claim.subject == before.subject:
            return True
        # The first edition settled a change of claimant, category or period at once. That was
        # right only if no later installment was left.
        return before.last_period > self.period

    def _keep_schedule(self, before: StartedClaim, claim: Claim) -> None:
        """Go on billing a revised claim as scheduled, under its new claimant or period if any."""
        started = self._build_record(claim, before.last_period)
        if started.subject == before.subject:
            self.billing.started.append(started)
            self._bill_next_installments(started)
            return
        remaining = self._load_plan(claim.id).still_to_bill(self.period)
        self._replace_plan(started, remaining)
        if remaining:
            self.busy_queues.add(_queue_of(started))
        self._add_note(claim.id, "was revised; no share changed, so its installments stay the same")

    def _refund_all_billed(self, started: StartedClaim) -> None:
        """Cancel a claim's unbilled installments, and refund the billed ones on this statement."""
        self._settle_at_once(started, shares={})

    def _settle_at_once(self, started: StartedClaim, shares: Mapping[str, Money]) -> None:
        """Bill or refund each customer's whole difference from its share on this statement."""
        billed = self._load_plan(started.claim).billed_so_far()
        refunds, owed = rules.compare_with_billed(shares, billed)
        self._replace_plan(started, _as_single_installments(refunds | owed))
        if shares and (refunds or owed):
            self.busy_queues.add(_queue_of(started))
        self._add_note(started.claim, _SETTLED_AT_ONCE)

    def _last_billed_period(self, started: StartedClaim) -> str:
        """Return the period of a claim's last installment, once the unbilled ones are cancelled."""
        return min(started.last_period, shift(self.period, -1))

    def _replace_plan(self, record: StartedClaim, schedule: Schedule) -> None:
        """Replace a claim's unbilled installments, and bill the first of the new ones.

        `record` has the claim's particulars from this run on. `previous` has those under which
        earlier runs billed it, if any did.
        """
        previous = self.started.get(record.claim)
        billed = ZERO
        if previous:
            billed = Money.total(self._load_plan(record.claim).billed_so_far().values())
        scheduled = Money.total(amount for amounts in schedule.values() for amount in amounts)
        plan = PlanScheduled(
            period=self.period,
            claim=record.claim,
            claimant=record.claimant,
            category=record.category,
            for_period=record.for_period,
            amount=billed + scheduled,
            installments=dict(sorted(schedule.items())),
        )
        self.billing.started.append(record)
        self.billing.plans.append(plan)
        self._add_lines(record, {customer: amounts[0] for customer, amounts in schedule.items()})
        if previous:
            # What customers were already billed is owed to the claimant. Move it to the new
            # claimant and period. If neither changed, these two amounts cancel.
            self._accrue(previous, -billed)
            self._accrue(record, billed)

    def _add_lines(self, started: StartedClaim, due: Mapping[str, Money]) -> None:
        """Charge each customer its installment, and accrue their sum to the claimant."""
        for customer, amount in due.items():
            key = LineKey(customer, "installment", started.for_period, started.claim)
            self.billing.amounts.add(key, -amount)
        self._accrue(started, Money.total(due.values()))

    def _accrue(self, started: StartedClaim, amount: Money) -> None:
        """Add an amount to the claimant's `compensation` line."""
        key = LineKey(started.claimant, "compensation", started.for_period, started.claim)
        self.billing.amounts.add(key, amount)

    def _add_note(self, claim_id: str, text: str) -> None:
        self.billing.notes.append(f"claim {claim_id} {text}")

    def _record_open_claims(self) -> ClaimsReviewed | None:
        """List the claims for the next final run to review. Return None if there never was one."""
        if not self.claims and not self.started and not self.books.obligations.reviewed:
            return None
        started = self.started | {record.claim: record for record in self.billing.started}
        open_ids = [record.claim for record in started.values() if _is_running(record, self.period)]
        for claim in self.claims.values():
            if _is_unstarted(claim, started.get(claim.id)) and _may_start_later(claim, self.period):
                open_ids.append(claim.id)
        issued = self.books.pool.issued | {self.period: self.run.issued}
        return ClaimsReviewed(
            period=self.period,
            known=self.market.facts.known,
            dates=digest_statement_dates(issued, self.period),
            open=sorted(open_ids),
            edition=self.run.edition,
        )


def _is_running(started: StartedClaim, period: str) -> bool:
    """Return whether a started claim may have installments after the period.

    `last_period` is the period of its last installment. `basis` is normally a hash of the claim's
    messages, but holds a marker while the claim is suspended or queued.
    """
    return started.last_period > period or started.basis in (SUSPENDED, QUEUED)


def _is_unstarted(claim: Claim, started: StartedClaim | None) -> bool:
    """Return whether a final run has yet to record this claim's amount and installments.

    That is so if it has no `started` record. It is also so if that record has no installments (an
    empty `last_period`), and the hash of the claim's messages (`basis`) has changed since.
    """
    return started is None or (not started.last_period and started.basis != claim.basis)


def _may_start_later(claim: Claim, period: str) -> bool:
    """Return whether an unstarted claim has to stay open after the period's statement.

    A dismissed claim stays open only if interval data, or the final statement of the period that
    it claims, could still change its verdict.
    """
    if claim.state not in DISMISSED_STATES:
        return True
    return claim.assessment is not None or claim.period >= period


def _as_single_installments(amounts: Mapping[str, Money]) -> Schedule:
    return {customer: [amount] for customer, amount in amounts.items()}


def _queue_of(started: StartedClaim) -> tuple[str, str]:
    """Return the queue in which a claim is billed. Each queue bills one claim at a time."""
    return rules.queue_of(started.claimant, started.category)
