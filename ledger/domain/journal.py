"""A statement as double-entry bookkeeping, and the checks that it balances."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from ledger.diagnostics import Diagnostic
from ledger.messages.statement import MEMBER_TRANSFER, REBATE_KINDS, TRADING_KINDS, Line, Statement
from ledger.rules.money import ZERO, Money


class JournalAccount(NamedTuple):
    """An account: its book, and in some books the participant, period or claim that it is for."""

    book: str
    name: str = ""


POOL = JournalAccount("pool")
# Trading amounts come in and the surplus goes out. What is left is the surplus from upstream.
CLEARING = JournalAccount("clearing")
# The operator funds interest, and the surplus from before the ledger opened.
OPERATOR = JournalAccount("operator")
PASS_ON = JournalAccount("pass_on")
# These books only move money between participants, so every statement leaves them at zero.
_PASS_THROUGH_BOOKS = ("claim", "pass_on")


class JournalEntry(NamedTuple):
    """One transfer: the market owes `amount` more to `credit`, and `amount` less to `debit`."""

    kind: str
    debit: JournalAccount
    credit: JournalAccount
    amount: Money
    line: Line | None = None


def entries(statement: Statement) -> Iterator[JournalEntry]:
    """Yield the statement's entries: the pool's income first, and then one for each line."""
    pool = statement.pool
    undistributed_interest = pool.interest - _own_period_total(statement, "interest")
    pool_income = [
        JournalEntry("surplus", CLEARING, POOL, statement.surplus),
        JournalEntry("corrections", CLEARING, POOL, pool.corrections),
        JournalEntry("interest", OPERATOR, POOL, undistributed_interest),
    ]
    yield from (entry for entry in pool_income if entry.amount)
    for line in statement.lines:
        funder = _funding_account(line, statement.period)
        participant = JournalAccount("participant", line.participant)
        yield JournalEntry(line.kind, funder, participant, line.amount, line)
    for line in statement.deferred:
        funder = _funding_account(line, statement.period)
        deferred = JournalAccount("deferred", line.for_period)
        yield JournalEntry(line.kind, funder, deferred, line.amount, line)


def _funding_account(line: Line, statement_period: str) -> JournalAccount:
    """Return the account that pays for a line."""
    if line.kind in TRADING_KINDS:
        return CLEARING
    if line.kind in REBATE_KINDS and line.for_period != statement_period:
        # A release draws on this account, and a new split of an old period nets to zero in it.
        return JournalAccount("deferred", line.for_period)
    if line.claim:
        return JournalAccount("claim", line.claim)
    if line.kind == "rebate":
        return POOL
    if line.kind == "pass_on":
        return PASS_ON
    return OPERATOR


def _own_period_total(statement: Statement, kind: str) -> Money:
    """Add up the billed and deferred lines of one kind, leaving out those for earlier periods."""
    return Money.total(
        line.amount
        for line in (*statement.lines, *statement.deferred)
        if line.kind == kind and line.for_period == statement.period
    )


def balances(statement: Statement) -> dict[JournalAccount, Money]:
    """Return what the statement adds to each account. The amounts add up to zero."""
    totals: dict[JournalAccount, Money] = defaultdict(Money)
    for entry in entries(statement):
        totals[entry.debit] -= entry.amount
        totals[entry.credit] += entry.amount
    return totals


def imbalances(statement: Statement) -> Iterator[Diagnostic]:
    """Yield each way in which the lines disagree with the pool, the surplus or each other."""
    movements = balances(statement)
    yield from _check_pool(statement, movements[POOL])
    yield from _check_trading_leaves_the_surplus(statement)
    yield from _check_transfers_net_to_zero(statement, movements)
    yield from _check_lines_are_unique(statement)


def _mismatch(code: str, subject: str, actual: Money, expected: Money) -> Diagnostic:
    """Describe a total that is not what it should be."""
    values = {"actual": str(actual), "expected": str(expected)}
    return Diagnostic(code, f"{subject} is {actual}, not {expected}", values={**values})


def _check_pool(statement: Statement, pool_change: Money) -> Iterator[Diagnostic]:
    """Verify the pool's closing balance, and that the lines share out what the pool distributed."""
    pool = statement.pool
    closing = pool.opening + pool_change
    if closing != pool.closing:
        subject = "the pool's closing balance by the journal"
        yield _mismatch("pool_unbalanced", subject, closing, pool.closing)
    rebates = _own_period_total(statement, "rebate")
    if rebates != pool.distributed:
        yield _mismatch("rebates_unbalanced", "the sum of the rebates", rebates, pool.distributed)
    interest = _own_period_total(statement, "interest")
    # With no recipients there are no interest lines, and the pool keeps the interest.
    if interest and interest != pool.interest:
        subject = "the sum of the interest lines"
        yield _mismatch("interest_unbalanced", subject, interest, pool.interest)


def _check_trading_leaves_the_surplus(statement: Statement) -> Iterator[Diagnostic]:
    """Verify that the surplus is minus the sum of the trading lines, if there are any (NSS 2)."""
    totals = [_own_period_total(statement, kind) for kind in TRADING_KINDS]
    surplus = -Money.total(totals)
    if any(totals) and surplus != statement.surplus:
        subject = "the surplus left by the trading lines"
        yield _mismatch("trading_unbalanced", subject, surplus, statement.surplus)


def _check_transfers_net_to_zero(
    statement: Statement, movements: dict[JournalAccount, Money]
) -> Iterator[Diagnostic]:
    """Verify that each claim, the lump sums and the transfers between members each net to zero."""
    for account, amount in movements.items():
        if account.book in _PASS_THROUGH_BOOKS and amount:
            name = f"{account.book} {account.name}".strip()
            subject = f"the sum of the lines of {name}"
            yield _mismatch(f"{account.book}_unbalanced", subject, -amount, ZERO)
    transfers = Money.total(line.amount for line in statement.lines if line.kind == MEMBER_TRANSFER)
    if transfers:
        subject = "the sum of the transfers between members"
        yield _mismatch("transfers_unbalanced", subject, transfers, ZERO)


def _check_lines_are_unique(statement: Statement) -> Iterator[Diagnostic]:
    """Verify that there is one line at most for each participant, kind, period and claim."""
    for key, count in Counter(line.key for line in statement.lines).items():
        if count > 1:
            yield Diagnostic(
                "duplicate_lines",
                f"{key.participant} has {count} {key.kind} lines for {key.for_period}",
                values={"participant": key.participant, "kind": key.kind, "lines": count},
            )
