"""The double-entry journal in Beancount's format, as the market's books: what it owes is negative."""

import re
from collections.abc import Iterator, Sequence
from datetime import timedelta
from functools import cache
from hashlib import sha256

from ledger.domain import journal
from ledger.domain.billing_period import PeriodAdjusted
from ledger.domain.journal import CLEARING, OPERATOR, POOL, JournalAccount, JournalEntry
from ledger.messages.statement import Statement
from ledger.rules.calendar import last_day, trading_dates
from ledger.rules.money import Money

_OPENING = JournalAccount("opening")
_BOOKS = {
    "pool": "Liabilities:RetentionPool",
    "clearing": "Assets:Clearing",
    "operator": "Equity:Operator",
    "opening": "Equity:Opening",
    "participant": "Liabilities:Participants",
    "deferred": "Liabilities:Deferred",
    "claim": "Liabilities:Claims",
    "pass_on": "Liabilities:PassOn",
}


@cache
def _name(account: JournalAccount) -> str:
    """An id that Beancount cannot spell gets a hash after `--`, so that no two ids share an account."""
    book, name = _BOOKS[account.book], account.name
    if not name:
        return book
    if not re.fullmatch("[A-Z0-9][A-Za-z0-9]*(-[A-Za-z0-9]+)*", name):
        stem = "-".join(re.findall("[A-Z0-9]+", name.upper())) or "X"
        name = f"{stem}--{sha256(name.encode()).hexdigest()[:12]}"
    return f"{book}:{name}"


def _quoted(text: object) -> str:
    return '"' + str(text).replace("\\", "\\\\").replace('"', '\\"') + '"'


def _transaction(statement: Statement, entry: JournalEntry) -> Iterator[str]:
    """It is dated on the period's last day, since dates of issue need not follow the order of periods."""
    line = entry.line
    payee = f"{_quoted(line.participant)} " if line else ""
    narration = f"{entry.kind} for {line.for_period if line else statement.period}"
    yield f"\n{last_day(statement.period)} * {payee}{_quoted(narration)} ^statement-{statement.period}"
    details = {
        "issued": statement.date,
        "billed_to": line and line.billed_to,
        "claim": line and line.claim,
    }
    yield from (f"  {name}: {_quoted(value)}" for name, value in details.items() if value)
    for account, amount in ((entry.debit, entry.amount), (entry.credit, -entry.amount)):
        yield f"  {_name(account):<48} {amount!s:>18} PHP"


def _restated(
    statement: Statement, adjustments: Sequence[PeriodAdjusted]
) -> Iterator[JournalEntry]:
    """An adjustment only shares the same rebates and interest again. A restatement changes their totals."""
    for adjusted in adjustments:
        if adjusted.restated and adjusted.bill_in == statement.period:
            period = adjusted.run.period
            for kind, funder in (("rebate", CLEARING), ("interest", OPERATOR)):
                if change := Money.total(
                    line.amount for line in adjusted.differences if line.kind == kind
                ):
                    yield JournalEntry(
                        f"restated {kind} of {period},",
                        funder,
                        JournalAccount("deferred", period),
                        change,
                    )


def beancount(statements: Sequence[Statement], adjustments: Sequence[PeriodAdjusted] = ()) -> str:
    """Of consecutive periods. Each ends by asserting the pool's closing balance, which Beancount checks."""
    first = statements[0]
    entries = [[*journal.entries(each), *_restated(each, adjustments)] for each in statements]
    entries[0].insert(0, JournalEntry("opening balance", _OPENING, POOL, first.pool.opening))
    text = ['option "title" "WESM settlement journal"', 'option "operating_currency" "PHP"', ""]
    start = trading_dates(first.period)[0]
    for account in sorted({side for some in entries for e in some for side in (e.debit, e.credit)}):
        text.append(f"{start} open {_name(account)} PHP")
        text += [f"  id: {_quoted(account.name)}"] if account.name else []
    for statement, some in zip(statements, entries, strict=True):
        text += [row for entry in some for row in _transaction(statement, entry)]
        after = last_day(statement.period) + timedelta(1)
        text.append(f"\n{after} balance {_name(POOL)} {-statement.pool.closing} ~ 0.00 PHP")
        text += [f"  seal: {_quoted(statement.seal)}"] if statement.seal else []
    return "\n".join(text) + "\n"
