"""Participants and their accounts, as one viewer may see them."""

from msgspec import Struct

from ledger.domain.rebate_account import RebateAccount
from ledger.messages.facts import ParticipantRegistered
from ledger.reports import accounts
from ledger.reports.accounts import AccountEntry
from ledger.rules.money import Money
from ledger.web.paging import Page, Window
from ledger.web.reader import Reader


class Participant(Struct):
    participant: str
    name: str | None = None
    role: str | None = None
    direct_member: str | None = None  # by its latest registration


class AccountPeriod(Struct):
    period: str
    by_kind: dict[str, Money]
    net: Money  # of its own lines
    members: Money  # of the lines billed to it for others


class Account(Struct):
    holder: Participant
    rebates: Money  # deducted so far
    interest: Money
    deferred: Money  # credited, and not deducted yet
    periods: Page[AccountPeriod]  # the latest first
    entries: list[AccountEntry]  # of the rebate account, in those periods


def participants(reader: Reader) -> dict[str, Participant]:
    """Those registered, and those on the latest statement, since a mirror has no registrations."""
    viewer, closed = reader.viewer, reader.books.pool.closed
    latest = reader.statement(closed) if closed else None
    found = {
        line.participant: Participant(line.participant) for line in (latest.lines if latest else ())
    }
    if viewer.participant:
        found[viewer.participant] = Participant(viewer.participant)
    registrations = [
        recorded.fact for recorded in reader.facts.current(ParticipantRegistered).values()
    ]
    for fact in sorted(registrations, key=lambda fact: fact.from_period or ""):
        if viewer.sees(fact.participant, fact.direct_member or fact.participant):
            found[fact.participant] = Participant(
                fact.participant, fact.name, fact.role, fact.direct_member
            )
    return dict(sorted(found.items()))


def account(reader: Reader, name: str, window: Window) -> Account:
    entries = []
    if reader.log.version(RebateAccount.stream(name), reader.position):
        every = accounts.account(reader.log, name, reader.position).entries
        entries = [entry for entry in every if reader.viewer.sees(name, entry.billed_to)]
    page = window.cut(reader.books.periods[::-1], reader.position)
    periods = [row for period in page.items if (row := _period(reader, name, period))]
    holder = participants(reader).get(name)
    if not (holder or entries or any(row.by_kind or reader.viewer.is_auditor for row in periods)):
        raise reader.absent(f"participant {name}")
    deducted = [entry for entry in entries if entry.state == "deducted"]
    waiting = reader.books.obligations.deferred
    return Account(
        holder or Participant(name),
        Money.total(entry.amount for entry in deducted if entry.kind == "rebate"),
        Money.total(entry.amount for entry in deducted if entry.kind == "interest"),
        Money.total(e.amount for e in entries if e.state == "deferred" and e.for_period in waiting),
        window.holding(periods, page.total, page.position),
        [entry for entry in entries[::-1] if entry.period in page.items],
    )


def _period(reader: Reader, name: str, period: str) -> AccountPeriod | None:
    statement, row = reader.statement(period), AccountPeriod(period, {}, Money(), Money())
    lines = [
        line
        for line in (statement.lines if statement else ())
        if name in (line.participant, line.billed_to)
    ]
    for line in lines:
        if line.participant == name:
            row.by_kind[line.kind] = row.by_kind.get(line.kind, Money()) + line.amount
            row.net += line.amount
        else:
            row.members += line.amount
    return row if lines else None
