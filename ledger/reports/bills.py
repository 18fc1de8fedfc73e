"""Build each member's bill from a statement and its documents."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Cutoff, FinalRunRecorded, PreliminaryRunRecorded, Run
from ledger.domain.documents import Allocation, Energy
from ledger.errors import Held, LedgerError
from ledger.messages.statement import ACCRUAL_KINDS, TRADING_KINDS, Line, Statement, sum_accruals
from ledger.reports.allocations import describe_absent_participant
from ledger.reports.bill import (
    Bill,
    BillDocument,
    Cover,
    MeteredEnergy,
    ResourceEnergy,
)
from ledger.reports.bill_documents import BillDocumentBuilder, find_mwh, group_moved_taxes
from ledger.reports.bill_parties import NO_DETAILS, find_issuer, find_participant_details
from ledger.reports.resource_energy import measure_resources
from ledger.rules.allocation import due_date, mean_price
from ledger.rules.calendar import trading_dates
from ledger.rules.money import ZERO, Money, Quantity
from ledger.settlement.allocation.history import find_issue
from ledger.settlement.allocation.statement_bills import StatementBills
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.problems import format_names
from ledger.settlement.trading.surplus import surplus_of
from ledger.store.log import Log

_RecordedRun = FinalRunRecorded | PreliminaryRunRecorded
ResourceMeasurer = Callable[[Log, Run], list[ResourceEnergy]]


class Bills:
    """The bills of a period's final statement, or of its latest preliminary one.

    The preliminary statement is used if it is asked for, or if the period is not final. The store
    is read only at the start, so the object can be sent to another process.

    Attributes:
        members: The ids of the members that get a bill, in order.
    """

    def __init__(
        self,
        log: Log,
        period: str,
        preliminary: bool = False,
        position: int | None = None,
        *,
        measure: ResourceMeasurer | None = measure_resources,
    ) -> None:
        """`measure` reads the period's interval data. With None, the bills list no resources."""
        log.require_facts()
        books = Books(log, log.head().position if position is None else position)
        recorded, self.statement, allocation = _load_run(books, period, preliminary)
        run_facts = Facts.of_run(log, recorded.run)
        self._division = StatementBills(self.statement, allocation, run_facts)
        self.members = self._division.members
        self._energy = recorded.energy or _recalculate_energy(log, recorded)
        self._resources: dict[str, list[ResourceEnergy]] = defaultdict(list)
        if measure and _used_interval_data(recorded):
            for resource in measure(log, recorded.run):
                self._resources[resource.participant].append(resource)
        # These come from current data, so that a wrong name or address can be corrected.
        current_facts = Facts(log, Cutoff(books.position))
        self._details = find_participant_details(current_facts, period)
        self._issuer = find_issuer(current_facts, period)
        self._documents = BillDocumentBuilder(self._division, self._energy, self._details)
        self._lines = _group_by_member(self.statement.lines)
        self._deferred = _group_by_member(self.statement.deferred)
        self._moved_taxes = group_moved_taxes(allocation) if allocation else {}

    def build_bill(self, member: str, members_pairs: bool = True) -> Bill:
        """Return a member's bill. Raise LedgerError if it has none.

        Without `members_pairs`, its indirect members' taxes are in the totals, but their covers
        and rows are left out of the documents.
        """
        self.require_bill(member)
        statement = self.statement
        assert statement.date
        parties = self._division.list_parties(member)
        lines = _sort_lines(self._lines.get(member, []), member, statement.period)
        moved_taxes = self._moved_taxes.get(member, [])
        documents = self._documents.build_documents(parties)

        lines_total = Money.total(line.amount for line in lines)
        traded = _sum_figure(documents, "net")
        vat = _sum_figure(documents, "vat") + Money.total(moved.vat for moved in moved_taxes)
        ewt = _sum_figure(documents, "ewt") + Money.total(moved.ewt for moved in moved_taxes)
        total = lines_total + vat + ewt
        accrued = sum_accruals(lines)
        unallocated = Money.total(cover.unallocated for cover in _list_covers(documents))
        if not members_pairs:
            documents = self._documents.build_documents([member] if member in parties else [])
        days = trading_dates(statement.period)
        is_preliminary = statement.run == "preliminary"
        details = self._details.get(member, NO_DETAILS)
        return Bill(
            number=self._division.format_number(member),
            replaces=self._division.find_replaced_number(member),
            issuer=self._issuer,
            member=member,
            name=details.name,
            tin=details.tin,
            address=details.address,
            period=statement.period,
            first_day=days[0],
            last_day=days[-1],
            preliminary=is_preliminary,
            date=statement.date,
            due_date=None if is_preliminary else due_date(statement.date),
            seal=statement.seal,
            energy=list(self._list_energy(parties, lines)),
            resources=[energy for party in parties for energy in self._resources.get(party, [])],
            lines=lines,
            deferred=self._deferred.get(member, []),
            documents=documents,
            moved_taxes=moved_taxes,
            unallocated=unallocated,
            other_lines=lines_total - traded - unallocated,
            lines_total=lines_total,
            vat=vat,
            ewt=ewt,
            total=total,
            accrued=accrued,
            payable=total - accrued,
            notes=list(_write_notes(lines, documents)),
        )

    def require_bill(self, participant: str) -> None:
        """Raise LedgerError if a participant is an indirect member, or is not on the statement."""
        if participant in self.members:
            return
        member = self._division.member_of.get(participant)
        if member is None:
            raise LedgerError(describe_absent_participant(participant, self.statement.period))
        raise LedgerError(
            Diagnostic(
                "billed_through_member",
                f"{participant} is billed through {member}",
                hint=f"ask for the bill of {member}",
                values={"participant": participant, "member": member},
            )
        )

    def _list_energy(self, parties: list[str], lines: list[Line]) -> Iterator[MeteredEnergy]:
        """Yield the MWh, the `energy` line and the mean price of each party that has any energy."""
        amounts = {
            line.participant: line.amount
            for line in lines
            if line.kind == "energy" and line.for_period == self.statement.period
        }
        for party in parties:
            injection, withdrawal = find_mwh(self._energy, party)
            amount = amounts.get(party, ZERO)
            if injection or withdrawal or amount:
                net_mwh = (injection or Quantity()) + (withdrawal or Quantity())
                yield MeteredEnergy(
                    participant=party,
                    name=self._details.get(party, NO_DETAILS).name,
                    injection_mwh=injection,
                    withdrawal_mwh=withdrawal,
                    energy=amount,
                    mean_price=mean_price(amount, net_mwh),
                )


def _load_run(
    books: Books, period: str, preliminary: bool
) -> tuple[_RecordedRun, Statement, Allocation | None]:
    """Return the record, statement and latest documents of a period's final or preliminary run."""
    state = books.period(period)
    if preliminary or (state.preview and not state.statement):
        preview = books.preview(period)
        return preview, preview.statement, preview.allocation
    statement = books.statement(period)
    assert state.final
    latest = find_issue(books, period)
    return state.final, statement, latest.allocation if latest else None


def _recalculate_energy(log: Log, recorded: _RecordedRun) -> Energy:
    """Calculate the participants' MWh for a run of release 0.1.0, which did not record them."""
    run = recorded.run
    source = recorded.source if isinstance(recorded, FinalRunRecorded) else "none"
    with suppress(Held):
        surplus = surplus_of(Market(Facts.of_run(log, run)), run.period, run.allow_gaps, source)
        return Energy(surplus.injection, surplus.withdrawal)
    return Energy(None, None)


def _used_interval_data(recorded: _RecordedRun) -> bool:
    """Return whether a run calculated its surplus from intervals, instead of an upstream figure."""
    if isinstance(recorded, FinalRunRecorded):
        return recorded.source == "intervals"
    # A preliminary run does not record its source. Only interval data gives it trading lines.
    statement = recorded.statement
    return any(
        line.kind in TRADING_KINDS and line.for_period == statement.period
        for line in statement.lines
    )


def _group_by_member(lines: list[Line]) -> dict[str, list[Line]]:
    by_member = defaultdict(list)
    for line in lines:
        by_member[line.billed_to].append(line)
    return dict(by_member)


def _sort_lines(lines: list[Line], member: str, period: str) -> list[Line]:
    """Put the member before its indirect members, and the period before corrections and claims."""

    def position(line: Line) -> tuple[bool, str, str, bool, str, str]:
        is_indirect = line.participant != member
        is_correction = line.for_period != period
        claim = line.claim or ""
        return is_indirect, line.participant, claim, is_correction, line.for_period, line.kind

    return sorted(lines, key=position)


def _list_covers(documents: Iterable[BillDocument]) -> list[Cover]:
    return [cover for document in documents for cover in document.covers]


def _sum_figure(documents: Iterable[BillDocument], figure: str) -> Money:
    """Return the sum of one field of `TradeSide` over all of the documents."""
    return Money.total(document.total(figure) for document in documents)


def _write_notes(lines: list[Line], documents: list[BillDocument]) -> Iterator[str]:
    """Yield a bill's notes. The statement's own notes are not among them, as they name others."""
    covers = _list_covers(documents)
    if any(line.kind in ACCRUAL_KINDS for line in lines):
        yield (
            "Compensation is an accrual: it is paid separately, as the claim's customers pay."
            " Those payments are before tax, so any VAT and EWT on it are settled with this bill."
        )
    if any(cover.unallocated for cover in covers):
        yield (
            "Unallocated is your part of the retention pool's movement, and the rounding."
            " It is not taxed."
        )
    undeclared = {cover.participant for cover in covers if cover.tax_status is None}
    for document in documents:
        undeclared |= {row.counterparty for row in document.rows if row.tax_status is None}
    if undeclared:
        names = format_names(undeclared)
        yield f"No tax status is declared yet for {names}. Each flag was taken as N."
