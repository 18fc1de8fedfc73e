"""Report the pool's history, rebate accounts, installments, and balances on claims."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date

from msgspec import Struct, field
from msgspec.structs import asdict

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Cutoff
from ledger.domain.installment_plan import InstallmentPlan
from ledger.domain.rebate_account import RebateAccount
from ledger.domain.retention_pool import RetentionPool
from ledger.errors import LedgerError
from ledger.messages.facts import SurplusComputed
from ledger.messages.outbound import LineEvent, RebateDeferred, StatementIssued
from ledger.messages.statement import PoolMovement
from ledger.rules.calendar import shift
from ledger.rules.compensation import INSTALLMENTS
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.books import Books
from ledger.settlement.claims.accounts import ClaimAccounts
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.members import Members
from ledger.store.log import Log


class PoolPeriod(Struct, frozen=True):
    """What one final statement did to the retention pool."""

    period: str
    date: date | None
    opening: Money
    surplus: Money
    corrections: Money
    distributed: Money
    interest: Money
    closing: Money
    target: Money


class _SurplusAmount(Struct):
    """The amount of a `SurplusComputed` event, without its long list of LRCC."""

    amount: Money


class _StatementPool(Struct):
    """The pool's figures in a `StatementIssued` event, without its long list of totals."""

    period: str
    pool: PoolMovement
    issued: date | None = field(default=None, name="date")


def pool_history(log: Log, position: int) -> list[PoolPeriod]:
    """Return the pool's movement in each final period, oldest first."""
    history = []
    surplus = ZERO
    for entry in log.stream(RetentionPool.stream(), position):
        # A final run records its surplus first, and its statement last.
        if entry.topic == SurplusComputed.TYPE:
            surplus = entry.part(_SurplusAmount).amount
        elif entry.topic == StatementIssued.TYPE:
            statement = entry.part(_StatementPool)
            movement = asdict(statement.pool)
            history.append(
                PoolPeriod(statement.period, statement.issued, surplus=surplus, **movement)
            )
    return history


class AccountEntry(Struct, frozen=True):
    """A rebate or interest on the statement of `period`. `state` is deducted or deferred."""

    period: str
    kind: str
    for_period: str
    billed_to: str
    state: str
    amount: Money


class AccountReport(Struct, frozen=True):
    """A participant's rebates and interest deducted so far, and the total that is deferred."""

    participant: str
    rebates: Money
    interest: Money
    deferred: Money
    entries: list[AccountEntry]


def account(log: Log, participant: str, position: int) -> AccountReport:
    """Return a participant's rebate account. Raise LedgerError if the participant is unknown."""
    stream = RebateAccount.stream(participant)
    if not log.version(stream) and participant not in Members(Facts(log)):
        problem = Diagnostic(
            "unknown_participant",
            f"there is no participant {participant}",
            hint="check the id, which is case-sensitive",
            values={"participant": participant},
        )
        raise LedgerError(problem)
    state = Books(log, position).get(RebateAccount, participant).state
    return AccountReport(
        participant=participant,
        rebates=state.rebates,
        interest=state.interest,
        deferred=Money.total(state.deferred.values()),
        entries=[_build_account_entry(entry.body) for entry in log.stream(stream, position)],
    )


def _build_account_entry(event: LineEvent) -> AccountEntry:
    return AccountEntry(
        period=event.period,
        kind=event.kind,
        for_period=event.for_period,
        billed_to=event.billed_to,
        state="deferred" if isinstance(event, RebateDeferred) else "deducted",
        amount=event.amount,
    )


class Installment(Struct, frozen=True):
    """What one customer pays toward a claim in one period. A refund has a negative amount.

    `state` is scheduled, billed, collected or refunded.
    """

    claim: str
    period: str
    customer: str
    amount: Money
    state: str
    collected: Money


def installments(log: Log, position: int, claim: str | None = None) -> list[Installment]:
    """Return the installments of one claim or, if none is given, of every claim."""
    claims = log.streams(InstallmentPlan.stream(), position)
    if claim is not None:
        if claim not in claims:
            problem = Diagnostic(
                "claim_has_no_plan",
                f"claim {claim} has no installment plan",
                "A plan is made by the final run that first bills the claim.",
                "run `wesm-ledger claims` to see the state of each claim",
                {"claim": claim},
            )
            raise LedgerError(problem)
        claims = [claim]
    books = Books(log, position)
    return [row for claim_id in claims for row in list_installments(books, claim_id)]


def list_installments(books: Books, claim: str) -> list[Installment]:
    """Return a claim's billed installments in order of period, and then those still to come."""
    plan = books.get(InstallmentPlan, claim)
    rows = list(_list_billed_installments(plan))
    if last_final := books.pool.closed:
        # A plan's first installment is billed when it is made, so at most three remain.
        for periods_ahead in range(1, INSTALLMENTS):
            period = shift(last_final, periods_ahead)
            for customer, amount in plan.due(period).items():
                rows.append(Installment(claim, period, customer, amount, "scheduled", ZERO))
    return rows


def _list_billed_installments(plan: InstallmentPlan) -> Iterator[Installment]:
    """Yield the billed installments, applying each customer's collections to its oldest first."""
    unapplied: dict[str, Money] = defaultdict(Money)
    for by_customer in plan.state.collected.values():
        for customer, amount in by_customer.items():
            unapplied[customer] += amount
    for period, by_customer in sorted(plan.state.billed.items()):
        for customer, amount in by_customer.items():
            collected = max(ZERO, min(unapplied[customer], amount))
            unapplied[customer] -= collected
            if amount < ZERO:
                state = "refunded"
            elif collected == amount:
                state = "collected"
            else:
                state = "billed"
            yield Installment(plan.key, period, customer, amount, state, collected)


class Balance(Struct):
    """A participant's totals as a customer (`billed`, `paid`, `owes`), and then as a claimant.

    `owes` is negative for an excess, which goes toward the next installments.
    """

    participant: str
    billed: Money = ZERO
    paid: Money = ZERO
    owes: Money = ZERO
    accrued: Money = ZERO
    collected: Money = ZERO
    awaits: Money = ZERO


def balances(log: Log, position: int) -> list[Balance]:
    """Return what each customer owes, and what each claimant awaits (DC 10.4.5)."""
    books = Books(log, position)
    accounts = ClaimAccounts(Facts(log, Cutoff(position)), books)
    rows: dict[str, Balance] = {}
    for name, customer in accounts.customers.items():
        if customer.paid_through or customer.payments:
            rows[name] = Balance(name, billed=customer.billed, paid=customer.paid)
    for name, claimant in accounts.claimants.items():
        row = rows.setdefault(name, Balance(name))
        row.accrued = claimant.accrued
        row.collected = claimant.collected
    if log.is_mirror:
        # A mirror receives no payments, only the collections that they led to.
        for name, amount in _sum_collections_by_customer(books).items():
            rows.setdefault(name, Balance(name)).paid += amount
    for row in rows.values():
        row.owes = row.billed - row.paid
        row.awaits = row.accrued - row.collected
    return [rows[name] for name in sorted(rows)]


def _sum_collections_by_customer(books: Books) -> dict[str, Money]:
    totals: dict[str, Money] = defaultdict(Money)
    for claim_id in books.log.streams(InstallmentPlan.stream(), books.position):
        for by_customer in books.get(InstallmentPlan, claim_id).state.collected.values():
            for customer, amount in by_customer.items():
                totals[customer] += amount
    return totals
