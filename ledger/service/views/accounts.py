"""Queries for participants and their accounts."""

from msgspec import Struct

from ledger.domain.rebate_account import RebateAccount
from ledger.messages.facts import ParticipantRegistered
from ledger.reports import accounts
from ledger.reports.accounts import AccountEntry
from ledger.rules.money import Money
from ledger.service.views.paging import Page, PageRequest
from ledger.service.views.view import LedgerView


class ParticipantView(Struct):
    """A participant, as its latest registration describes it."""

    participant: str
    name: str | None = None
    role: str | None = None
    direct_member: str | None = None


class AccountPeriod(Struct):
    """A participant's totals on one statement.

    Attributes:
        by_kind: The total of its own lines of each kind.
        net: The total of all its own lines.
        members: The total of other participants' lines that are billed to it.
    """

    period: str
    by_kind: dict[str, Money]
    net: Money
    members: Money


class AccountView(Struct, kw_only=True):
    """A participant's rebate account, and its totals by period.

    Attributes:
        rebates: The rebates that have been deducted so far.
        interest: The interest that has been deducted so far.
        deferred: The amounts that are credited but not yet deducted.
        periods: The latest first.
        entries: The rebate account's entries in those periods, the latest first.
    """

    holder: ParticipantView
    rebates: Money
    interest: Money
    deferred: Money
    periods: Page[AccountPeriod]
    entries: list[AccountEntry]


def find_participants(view: LedgerView, within: str | None = None) -> dict[str, ParticipantView]:
    """Return the participants by id, or only the participant `within` and its members.

    Those on the latest final statement are included, because a mirror has no registrations.
    """
    ids = {within} if within else set()
    latest_period = view.books.pool.closed
    if latest_period and (statement := view.find_statement(latest_period, within)):
        ids.update(line.participant for line in statement.lines)
    participants = {participant: ParticipantView(participant) for participant in ids}
    recorded = view.facts.current(ParticipantRegistered).values()
    registrations = [registration.fact for registration in recorded]
    for fact in sorted(registrations, key=lambda fact: fact.from_period or ""):
        if within in (None, fact.participant, fact.direct_member):
            participants[fact.participant] = ParticipantView(
                fact.participant, fact.name, fact.role, fact.direct_member
            )
    return dict(sorted(participants.items()))


def find_account(
    view: LedgerView, participant: str, paging: PageRequest, within: str | None = None
) -> AccountView | None:
    """Return a participant's account, or None if nothing is known about the participant.

    With `within`, use only the lines that belong to that participant or are billed to it.
    """
    entries = _list_entries(view, participant, within)
    page = paging.paginate(view.final_periods[::-1], view.position)
    period_totals = [_total_period(view, participant, period, within) for period in page.items]
    periods = [totals for totals in period_totals if totals]
    holder = find_participants(view, within).get(participant)
    # Appearing only as the direct member on the lines of `within` does not give it an account.
    has_lines = any(totals.by_kind or within is None for totals in periods)
    if not (holder or entries or has_lines):
        return None
    deducted = [entry for entry in entries if entry.state == "deducted"]
    deferred = [entry for entry in entries if entry.state == "deferred"]
    unreleased = view.books.obligations.deferred
    return AccountView(
        holder=holder or ParticipantView(participant),
        rebates=_total_of_kind(deducted, "rebate"),
        interest=_total_of_kind(deducted, "interest"),
        deferred=Money.total(entry.amount for entry in deferred if entry.for_period in unreleased),
        periods=paging.build_page(periods, page.total, page.position),
        entries=[entry for entry in reversed(entries) if entry.period in page.items],
    )


def _total_of_kind(entries: list[AccountEntry], kind: str) -> Money:
    return Money.total(entry.amount for entry in entries if entry.kind == kind)


def _list_entries(view: LedgerView, participant: str, within: str | None) -> list[AccountEntry]:
    """Return the entries of a rebate account, or only those that `within` owns or is billed for."""
    if not view.log.version(RebateAccount.stream(participant), view.position):
        return []
    entries = accounts.account(view.log, participant, view.position).entries
    return [entry for entry in entries if within in (None, participant, entry.billed_to)]


def _total_period(
    view: LedgerView, participant: str, period: str, within: str | None
) -> AccountPeriod | None:
    """Add up a participant's lines on one statement. Return None if it has none."""
    statement = view.find_statement(period, within)
    all_lines = statement.lines if statement else []
    lines = [line for line in all_lines if participant in (line.participant, line.billed_to)]
    if not lines:
        return None
    totals = AccountPeriod(period, by_kind={}, net=Money(), members=Money())
    for line in lines:
        if line.participant == participant:
            totals.by_kind[line.kind] = totals.by_kind.get(line.kind, Money()) + line.amount
            totals.net += line.amount
        else:
            totals.members += line.amount
    return totals
