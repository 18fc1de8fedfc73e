"""The pool's history, an account and an installment plan, as they stood at a position."""

from collections import defaultdict
from datetime import date

from msgspec import Struct, field
from msgspec.structs import asdict

from ledger.domain.installment_plan import InstallmentPlan
from ledger.domain.rebate_account import RebateAccount
from ledger.domain.retention_pool import RetentionPool
from ledger.errors import LedgerError
from ledger.messages.facts import SurplusComputed
from ledger.messages.outbound import RebateDeferred, StatementIssued
from ledger.messages.statement import PoolMovement
from ledger.rules.calendar import shift
from ledger.rules.compensation import INSTALLMENTS
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import Members
from ledger.store.log import Log


class PoolPeriod(Struct, frozen=True):
    period: str
    date: date | None
    opening: Money
    surplus: Money
    corrections: Money
    distributed: Money
    interest: Money
    closing: Money
    target: Money


class _Surplus(Struct):
    amount: Money


class _Issued(Struct):
    period: str
    pool: PoolMovement
    on: date | None = field(default=None, name="date")


def pool_history(log: Log, position: int) -> list[PoolPeriod]:
    history, surplus = [], ZERO
    for row in log.stream(RetentionPool.stream(), position):
        if row.topic == SurplusComputed.TYPE:
            surplus = row.part(_Surplus).amount
        elif row.topic == StatementIssued.TYPE:
            issued = row.part(_Issued)
            history.append(
                PoolPeriod(issued.period, issued.on, surplus=surplus, **asdict(issued.pool))
            )
    return history


class AccountEntry(Struct, frozen=True):
    period: str  # of the statement
    kind: str
    for_period: str
    billed_to: str
    state: str  # deducted or deferred
    amount: Money


class AccountReport(Struct, frozen=True):
    participant: str
    rebates: Money  # deducted so far
    interest: Money
    deferred: Money  # credited, and not deducted yet
    entries: list[AccountEntry]


def account(log: Log, participant: str, position: int) -> AccountReport:
    events = [row.body for row in log.stream(RebateAccount.stream(participant), position)]
    if not log.version(RebateAccount.stream(participant)) and participant not in Members(
        Facts(log)
    ):
        raise LedgerError(f"there is no participant {participant}; ids are case-sensitive")
    state = Books(log, position).get(RebateAccount, participant).state
    entries = [
        AccountEntry(
            e.period,
            e.kind,
            e.for_period,
            e.billed_to,
            "deferred" if isinstance(e, RebateDeferred) else "deducted",
            e.amount,
        )
        for e in events
    ]
    return AccountReport(
        participant, state.rebates, state.interest, Money.total(state.deferred.values()), entries
    )


class Installment(Struct, frozen=True):
    claim: str
    period: str
    customer: str
    amount: Money  # negative for a refund
    state: str  # scheduled, billed, collected or refunded
    collected: Money


def installments(log: Log, position: int, claim: str | None = None) -> list[Installment]:
    """One claim's calendar, or every claim's."""
    books, claims = Books(log, position), log.streams(InstallmentPlan.stream(), position)
    if claim is not None and claim not in claims:
        raise LedgerError(
            f"claim {claim} has no installment plan; `wesm-ledger claims` shows where each claim stands"
        )
    return [each for name in claims if claim in (None, name) for each in calendar(books, name)]


def calendar(books: Books, claim: str) -> list[Installment]:
    plan, rows = books.get(InstallmentPlan, claim), []
    paid: dict[str, Money] = defaultdict(Money)
    for amounts in plan.state.collected.values():
        for customer, amount in amounts.items():
            paid[customer] += amount
    for period, amounts in sorted(plan.state.billed.items()):
        for customer, amount in amounts.items():
            part = max(ZERO, min(paid[customer], amount))
            paid[customer] -= part
            state = "refunded" if amount < ZERO else "collected" if part == amount else "billed"
            rows.append(Installment(claim, period, customer, amount, state, part))
    for ahead in range(1, INSTALLMENTS) if books.pool.closed else ():
        period = shift(books.pool.closed or "", ahead)
        rows += [
            Installment(claim, period, c, amount, "scheduled", ZERO)
            for c, amount in plan.due(period).items()
        ]
    return rows
