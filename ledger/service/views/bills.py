"""Queries for a member's bill, and for the list of its latest bills."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from functools import partial

from ledger.domain.billing_period import Run
from ledger.messages.statement import sum_accruals
from ledger.reports.bill import Bill, ResourceEnergy
from ledger.reports.bills import Bills
from ledger.reports.resource_energy import measure_resources
from ledger.rules.money import ZERO, Money
from ledger.service.views.cache import calculate_once
from ledger.service.views.documents import reporting_not_found
from ledger.service.views.view import LedgerView
from ledger.store.log import Log

_LISTED_FINAL_PERIODS = 3


@dataclass(frozen=True, kw_only=True)
class BillChange:
    """One item of a bill, on the latest preliminary statement and on the final one."""

    label: str
    preliminary: Money
    final: Money

    @property
    def difference(self) -> Money:
        return self.final - self.preliminary


@dataclass(frozen=True, kw_only=True)
class BillListing:
    """A participant's bill for one period. A positive amount is owed to the participant.

    Attributes:
        accrued: A claimant's compensation, which is paid separately and is not in `payable`.
        billed_through: An indirect member's direct member. The participant then has no bill of its
            own, so `number` and `due_date` are None and `payable` is before tax.
        changes: What differs from the preliminary bill, with the total last. It is empty if
            nothing does, and None if there is no preliminary bill to compare with.
    """

    period: str
    preliminary: bool
    payable: Money
    accrued: Money
    number: str | None = None
    due_date: date | None = None
    billed_through: str | None = None
    changes: list[BillChange] | None = None


def get_bill(view: LedgerView, period: str, member: str, *, members_pairs: bool) -> Bill:
    """Return a member's bill. Without `members_pairs`, its members' taxes are only totalled."""
    with reporting_not_found(view, period):
        bills = Bills(view.log, period, position=view.position, measure=_measure_once)
        return bills.build_bill(member, members_pairs=members_pairs)


def _measure_once(log: Log, run: Run) -> list[ResourceEnergy]:
    """Return the energy of a run's resources. One cached result serves every member's bill."""
    query = ("resource energy", repr(run))
    return calculate_once(log, run.known.position, query, partial(measure_resources, log, run))


def list_latest_bills(
    view: LedgerView, participant: str, preliminary_periods: list[str]
) -> list[BillListing]:
    """Return a participant's bills of some open periods and the latest final ones, newest first."""
    periods = sorted({*view.final_periods[-_LISTED_FINAL_PERIODS:], *preliminary_periods})
    listings = [_describe_bill(view, period, participant) for period in reversed(periods)]
    return [listing for listing in listings if listing]


def _describe_bill(view: LedgerView, period: str, participant: str) -> BillListing | None:
    """Describe a participant's bill or its part of a member's, or return None if it has neither."""
    bill = _find_bill(view, period, participant, preliminary=False)
    if bill is None:
        return _describe_indirect_lines(view, period, participant)
    changes = None
    if not bill.preliminary and view.books.period(period).preview:
        preliminary_bill = _find_bill(view, period, participant, preliminary=True)
        changes = _compare_bills(preliminary_bill, bill) if preliminary_bill else None
    return BillListing(
        period=period,
        preliminary=bill.preliminary,
        payable=bill.payable,
        accrued=bill.accrued,
        number=bill.number,
        due_date=bill.due_date,
        changes=changes,
    )


def _find_bill(view: LedgerView, period: str, member: str, *, preliminary: bool) -> Bill | None:
    """Return a member's bill without its resources, or None if it has no bill."""
    bills = Bills(view.log, period, preliminary, view.position, measure=None)
    return bills.build_bill(member) if member in bills.members else None


def _describe_indirect_lines(view: LedgerView, period: str, participant: str) -> BillListing | None:
    """Describe the lines of a participant that has no bill, or return None if it has no lines."""
    statement = view.find_statement(period, participant)
    if statement is None or not statement.lines:
        return None
    accrued = sum_accruals(statement.lines)
    return BillListing(
        period=period,
        preliminary=statement.run == "preliminary",
        payable=Money.total(line.amount for line in statement.lines) - accrued,
        accrued=accrued,
        billed_through=statement.lines[0].billed_to,
    )


def _compare_bills(preliminary: Bill, final: Bill) -> list[BillChange]:
    """Return the items whose amounts differ between two bills, followed by the totals if any do."""
    before = _add_up_items(preliminary)
    after = _add_up_items(final)
    items = [
        BillChange(label=label, preliminary=before.get(label, ZERO), final=after.get(label, ZERO))
        for label in after | before
    ]
    changed = [item for item in items if item.difference]
    if not changed:
        return []
    total = BillChange(label="Total", preliminary=preliminary.payable, final=final.payable)
    return [*changed, total]


def _add_up_items(bill: Bill) -> dict[str, Money]:
    """Return a bill's amount for each kind of line and each tax. Earlier periods are kept apart."""
    amounts: dict[str, Money] = defaultdict(Money)
    for line in bill.lines:
        label = line.kind.replace("_", " ").capitalize()
        if line.for_period != bill.period:
            label += f" of {line.for_period}"
        amounts[label] += line.amount
    return {**amounts, "VAT": bill.vat, "EWT": bill.ewt, "Less accrued compensation": -bill.accrued}
