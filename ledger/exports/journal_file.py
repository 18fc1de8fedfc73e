"""Writes the double-entry journal in Beancount's format.

These are the market's books, so what the market owes is negative.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, timedelta
from functools import cache
from hashlib import sha256

from ledger.domain import journal
from ledger.domain.billing_period import PeriodAdjusted
from ledger.domain.journal import CLEARING, OPERATOR, POOL, JournalAccount, JournalEntry
from ledger.messages.statement import Statement
from ledger.rules.calendar import last_day, trading_dates
from ledger.rules.money import Money

_OPTIONS = ('option "title" "WESM settlement journal"', 'option "operating_currency" "PHP"')
_OPENING = JournalAccount("opening")
_PARENT_ACCOUNTS = {
    "pool": "Liabilities:RetentionPool",
    "clearing": "Assets:Clearing",
    "operator": "Equity:Operator",
    "opening": "Equity:Opening",
    "participant": "Liabilities:Participants",
    "deferred": "Liabilities:Deferred",
    "claim": "Liabilities:Claims",
    "pass_on": "Liabilities:PassOn",
}
# The account that pays for each kind of line whose total a restatement can change.
_FUNDING_ACCOUNTS = {"rebate": CLEARING, "interest": OPERATOR}
# Two hyphens in a row are not matched, because they mark the names that have a hash.
_PLAIN_ACCOUNT_NAME = re.compile("[A-Z0-9][A-Za-z0-9]*(-[A-Za-z0-9]+)*")
_HASH_DIGITS = 12


def format_journal(statements: Sequence[Statement], adjustments: Sequence[PeriodAdjusted]) -> str:
    """Return the journal of the final statements of consecutive periods.

    Each period ends with an assertion of the pool's closing balance, which Beancount checks.
    """
    first = statements[0]
    entries_by_period = {
        statement.period: [*journal.entries(statement), *_fund_restatements(statement, adjustments)]
        for statement in statements
    }
    opening_entry = JournalEntry("opening balance", _OPENING, POOL, first.pool.opening)
    entries_by_period[first.period].insert(0, opening_entry)
    all_entries = [entry for entries in entries_by_period.values() for entry in entries]

    lines = [*_OPTIONS, ""]
    lines += _format_account_openings(all_entries, trading_dates(first.period)[0])
    for statement in statements:
        for entry in entries_by_period[statement.period]:
            lines += _format_transaction(statement, entry)
        lines += _format_balance_assertion(statement)
    return "\n".join(lines) + "\n"


def _fund_restatements(
    statement: Statement, adjustments: Sequence[PeriodAdjusted]
) -> Iterator[JournalEntry]:
    """Yield the entries that fund the restated rebates and interest that a statement bills.

    A plain adjustment needs none, because it only shares the same totals again.
    """
    for adjustment in adjustments:
        if not adjustment.restated or adjustment.bill_in != statement.period:
            continue
        period = adjustment.run.period
        for kind, funding_account in _FUNDING_ACCOUNTS.items():
            change = Money.total(
                line.amount for line in adjustment.differences if line.kind == kind
            )
            if change:
                # The narration continues with "for" and the period of the statement.
                yield JournalEntry(
                    kind=f"restated {kind} of {period},",
                    debit=funding_account,
                    credit=JournalAccount("deferred", period),
                    amount=change,
                )


def _format_account_openings(entries: Iterable[JournalEntry], day: date) -> Iterator[str]:
    """Yield an `open` directive for each account that the entries use, with its original id."""
    accounts = {account for entry in entries for account in (entry.debit, entry.credit)}
    for account in sorted(accounts):
        yield f"{day} open {_format_account(account)} PHP"
        if account.name:
            yield f"  id: {_quote(account.name)}"


def _format_transaction(statement: Statement, entry: JournalEntry) -> Iterator[str]:
    """Yield the lines of one transaction.

    It is dated on the period's last day, since dates of issue need not follow the periods' order.
    """
    line = entry.line
    payee = f"{_quote(line.participant)} " if line else ""
    narration = _quote(f"{entry.kind} for {line.for_period if line else statement.period}")
    yield ""
    yield f"{last_day(statement.period)} * {payee}{narration} ^statement-{statement.period}"
    if statement.date:
        yield f"  issued: {_quote(statement.date)}"
    if line:
        yield f"  billed_to: {_quote(line.billed_to)}"
        if line.claim:
            yield f"  claim: {_quote(line.claim)}"
    for account, amount in ((entry.debit, entry.amount), (entry.credit, -entry.amount)):
        yield f"  {_format_account(account):<48} {amount!s:>18} PHP"


def _format_balance_assertion(statement: Statement) -> Iterator[str]:
    """Yield the directive that asserts the pool's closing balance, with the statement's seal."""
    # Beancount checks a balance at the start of its day.
    next_day = last_day(statement.period) + timedelta(days=1)
    yield ""
    yield f"{next_day} balance {_format_account(POOL)} {-statement.pool.closing} ~ 0.00 PHP"
    if statement.seal:
        yield f"  seal: {_quote(statement.seal)}"


@cache
def _format_account(account: JournalAccount) -> str:
    """Return an account's name in Beancount.

    An id that Beancount does not allow is simplified and gets a hash, so that it stays distinct.
    """
    parent = _PARENT_ACCOUNTS[account.book]
    if not account.name:
        return parent
    if _PLAIN_ACCOUNT_NAME.fullmatch(account.name):
        return f"{parent}:{account.name}"
    simplified = "-".join(re.findall("[A-Z0-9]+", account.name.upper())) or "X"
    digest = sha256(account.name.encode()).hexdigest()[:_HASH_DIGITS]
    return f"{parent}:{simplified}--{digest}"


def _quote(value: object) -> str:
    """Return a value as a Beancount string, with its backslashes and quotation marks escaped."""
    escaped = str(value).replace("\\", "\\\\").replace('"', '\\"')
    return f'"{escaped}"'
