"""A statement in double entry, and the checks that it balances."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from ledger.messages.statement import MEMBER_TRANSFER, REBATE_KINDS, TRADING_KINDS, Line, Statement
from ledger.rules.money import ZERO, Money


class JournalAccount(NamedTuple):
    book: str
    name: str = ""


POOL = JournalAccount("pool")
CLEARING = JournalAccount(
    "clearing"
)  # trading amounts in, surplus out; left over is the surplus from upstream
OPERATOR = JournalAccount("operator")  # funds interest, and surplus from before the ledger opened


class JournalEntry(NamedTuple):
    """The market owes `credit` the amount more, and `debit` the amount less."""

    kind: str
    debit: JournalAccount
    credit: JournalAccount
    amount: Money
    line: Line | None = None


def _funder(line: Line, period: str) -> JournalAccount:
    if line.kind in TRADING_KINDS:
        return CLEARING
    if line.kind in REBATE_KINDS and line.for_period != period:
        return JournalAccount(
            "deferred", line.for_period
        )  # a release draws on it; a new split nets to zero in it
    if line.claim:
        return JournalAccount("claim", line.claim)
    return {"rebate": POOL, "pass_on": JournalAccount("pass_on")}.get(line.kind, OPERATOR)


def _own(statement: Statement, kind: str) -> Money:
    lines = (*statement.lines, *statement.deferred)
    return Money.total(
        line.amount for line in lines if (line.kind, line.for_period) == (kind, statement.period)
    )


def entries(statement: Statement) -> Iterator[JournalEntry]:
    pool = statement.pool
    kept_interest = pool.interest - _own(statement, "interest")
    for entry in (
        JournalEntry("surplus", CLEARING, POOL, statement.surplus),
        JournalEntry("corrections", CLEARING, POOL, pool.corrections),
        JournalEntry("interest", OPERATOR, POOL, kept_interest),
    ):
        if entry.amount:
            yield entry
    for line in statement.lines:
        participant = JournalAccount("participant", line.participant)
        yield JournalEntry(
            line.kind, _funder(line, statement.period), participant, line.amount, line
        )
    for line in statement.deferred:
        deferred = JournalAccount("deferred", line.for_period)
        yield JournalEntry(line.kind, _funder(line, statement.period), deferred, line.amount, line)


def balances(statement: Statement) -> dict[JournalAccount, Money]:
    """What the statement adds to each account. They sum to zero."""
    totals: dict[JournalAccount, Money] = defaultdict(Money)
    for entry in entries(statement):
        totals[entry.debit] -= entry.amount
        totals[entry.credit] += entry.amount
    return totals


def imbalances(statement: Statement) -> Iterator[str]:
    """Each way in which the lines disagree with the pool, the surplus or each other."""
    pool, moved = statement.pool, balances(statement)
    if pool.opening + moved[POOL] != pool.closing:
        yield f"the journal leaves {pool.opening + moved[POOL]} in the pool, not {pool.closing}"
    if (rebates := _own(statement, "rebate")) != pool.distributed:
        yield f"the rebates add up to {rebates}, not to the {pool.distributed} distributed"
    if (interest := _own(statement, "interest")) not in (ZERO, pool.interest):
        yield f"the interest lines add up to {interest}, not to {pool.interest}"
    trading = [_own(statement, kind) for kind in TRADING_KINDS]
    if any(trading) and Money.total(trading) != -statement.surplus:
        yield f"the trading lines leave {-Money.total(trading)}, not the surplus of {statement.surplus}"
    for account, amount in moved.items():
        if account.book in ("claim", "pass_on") and amount:
            yield f"the lines of {' '.join(account).strip()} are out by {amount}"
    if stray := Money.total(
        line.amount for line in statement.lines if line.kind == MEMBER_TRANSFER
    ):
        yield f"the transfers between members are out by {stray}"
    for key, count in Counter(line.key for line in statement.lines).items():
        if count > 1:
            yield f"{key.participant} has {count} {key.kind} lines for {key.for_period}"
