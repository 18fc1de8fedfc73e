"""Gathers each member's bill from a statement and its documents."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from ledger.domain.billing_period import Cutoff, FinalRunRecorded, PreliminaryRunRecorded
from ledger.domain.documents import Allocation, Energy
from ledger.errors import Held, LedgerError
from ledger.messages.allocation import Pair, Totals
from ledger.messages.facts import ParticipantRegistered
from ledger.messages.statement import Line
from ledger.reports.bill import Bill, BillDocument, Counterparty, Cover, Metered, Side
from ledger.rules.allocation import due_date, mean_price
from ledger.rules.calendar import trading_dates
from ledger.rules.money import ZERO, Money, Quantity
from ledger.settlement.allocation.issuing import issued
from ledger.settlement.allocation.pairs import Pairs
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import Members
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.problems import format_names
from ledger.settlement.trading.surplus import surplus_of
from ledger.store.log import Log


class Bills:
    """The bills of a period's final statement or, if it has none or is asked to, of its latest preliminary one."""

    def __init__(
        self, log: Log, period: str, preliminary: bool = False, position: int | None = None
    ) -> None:
        log.require_facts()
        books = Books(log, log.head().position if position is None else position)
        state = books.period(period)
        recorded: FinalRunRecorded | PreliminaryRunRecorded | None
        if preliminary or (state.preview and not state.statement):
            recorded = books.preview(period)
            self.statement, self._allocation = recorded.statement, recorded.allocation
        else:
            recorded, standing = state.final, issued(books, period)
            self.statement, self._allocation = (
                books.statement(period),
                standing.allocation if standing else None,
            )
        assert recorded
        self._energy = recorded.energy or _energy_of_an_old_run(log, recorded)
        self._names = _names(Facts(log, Cutoff(books.position)), period)
        documents = self._allocation.documents if self._allocation else []
        self._pairs = [
            Pairs(document, self._allocation.terms) for document in documents if self._allocation
        ]
        self._lines, self._deferred = (
            _by_member(self.statement.lines),
            _by_member(self.statement.deferred),
        )
        self._parties = self._parties_by_member(Facts(log, recorded.run.known))
        self.members = sorted(self._parties)

    def _parties_by_member(self, facts: Facts) -> dict[str, set[str]]:
        parties, statement = defaultdict[str, set[str]](set), self.statement
        for line in (*statement.lines, *statement.deferred):
            parties[line.billed_to].add(line.participant)
        claimants = {pairs.document.claimant for pairs in self._pairs if pairs.document.claimant}
        for claimant in claimants.difference(*parties.values()):  # it has pairs, and no line
            parties[Members(facts).billed_to(claimant, statement.period)].add(claimant)
        return dict(parties)

    def of(self, member: str, members_pairs: bool = True) -> Bill:
        """Without `members_pairs`, the documents have only the member's own cover and rows."""
        statement = self.statement
        assert statement.date
        if member not in self._parties:
            raise self._no_bill(member)
        parties = sorted(self._parties[member], key=lambda party: (party != member, party))
        lines = sorted(self._lines.get(member, []), key=partial(_place, member, statement.period))
        documents = list(self._documents(parties))
        lines_total = Money.total(line.amount for line in lines)
        net, vat, ewt = (
            Money.total(each.total(name) for each in documents) for name in ("net", "vat", "ewt")
        )
        unallocated = Money.total(cover.unallocated for each in documents for cover in each.covers)
        if not members_pairs:
            documents = list(self._documents([party for party in parties if party == member]))
        days, preliminary = trading_dates(statement.period), statement.run == "preliminary"
        return Bill(
            member=member,
            name=self._names.get(member),
            period=statement.period,
            first_day=days[0],
            last_day=days[-1],
            preliminary=preliminary,
            date=statement.date,
            due_date=None if preliminary else due_date(statement.date),
            seal=statement.seal,
            energy=list(self._metered(parties, lines)),
            lines=lines,
            deferred=self._deferred.get(member, []),
            documents=documents,
            unallocated=unallocated,
            other_lines=lines_total - net - unallocated,
            lines_total=lines_total,
            vat=vat,
            ewt=ewt,
            total=lines_total + vat + ewt,
            notes=list(_notes(lines, documents)),
        )

    def _no_bill(self, name: str) -> LedgerError:
        for member, parties in self._parties.items():
            if name in parties:
                return LedgerError(f"{name} is billed through {member}; ask for that member's bill")
        period = self.statement.period
        return LedgerError(
            f"the statement of {period} has no line for {name}; ids are case-sensitive"
        )

    def _mwh(self, party: str) -> tuple[Quantity | None, Quantity | None]:
        injection, withdrawal = self._energy.injection, self._energy.withdrawal
        return (
            injection.get(party, Quantity())
            if injection
            else None,  # an upstream surplus gives none
            None if withdrawal is None else -withdrawal.get(party, Quantity()),
        )

    def _metered(self, parties: list[str], lines: list[Line]) -> Iterator[Metered]:
        own = ("energy", self.statement.period)
        amounts = {
            line.participant: line.amount for line in lines if (line.kind, line.for_period) == own
        }
        for party in parties:
            (injection, withdrawal), amount = self._mwh(party), amounts.get(party, ZERO)
            if injection or withdrawal or amount:
                price = mean_price(amount, (injection or Quantity()) + (withdrawal or Quantity()))
                yield Metered(party, self._names.get(party), injection, withdrawal, amount, price)

    def _documents(self, parties: list[str]) -> Iterator[BillDocument]:
        for index, pairs in enumerate(self._pairs):
            assert self._allocation
            if present := [party for party in parties if pairs.document.has(party)]:
                yield self._document(self._allocation, index, present)

    def _document(self, allocation: Allocation, index: int, parties: list[str]) -> BillDocument:
        pairs, statuses, names = self._pairs[index], allocation.terms.statuses, self._names
        document, covers, rows = pairs.document, [], []
        is_own = not document.claim and document.for_period == allocation.period
        for party in parties:
            share, mwh = pairs.share(party), self._mwh(party) if is_own else (None, None)
            sides = Side.sold(share.sales), Side.bought(share.purchases)
            covers.append(
                Cover(party, names.get(party), statuses.get(party), *sides, share.unallocated, *mwh)
            )
            for pair in share.pairs:
                other = pair.buyer if pair.seller == party else pair.seller
                rows.append(
                    Counterparty(
                        party, other, names.get(other), statuses.get(other), *_sides(party, pair)
                    )
                )
        subject = document.subject
        if not is_own and not document.claim:
            subject = f"adjustment of {document.for_period}"
        numbers = allocation.number(index), allocation.replaces(index)
        return BillDocument(
            *numbers, subject, allocation.date, *allocation.terms.rates, covers, rows
        )


def _place(member: str, period: str, line: Line) -> tuple[object, ...]:
    """The member before its members, and the period's own lines before corrections and claims."""
    who = line.participant != member, line.participant
    return *who, line.claim or "", line.for_period != period, line.for_period, line.kind


def _sides(party: str, pair: Pair) -> tuple[Side, Side]:
    totals = Totals.of([pair])
    return (
        Side.sold(totals) if pair.seller == party else Side(),
        Side.bought(totals) if pair.buyer == party else Side(),
    )


def _by_member(lines: list[Line]) -> dict[str, list[Line]]:
    by_member = defaultdict[str, list[Line]](list)
    for line in lines:
        by_member[line.billed_to].append(line)
    return dict(by_member)


def _names(facts: Facts, period: str) -> dict[str, str]:
    """As registered today for the period, so that a misspelt name can be put right."""
    registrations = [recorded.fact for recorded in facts.current(ParticipantRegistered).values()]
    registrations.sort(
        key=lambda fact: ((fact.from_period or "") <= period, fact.from_period or "")
    )
    return {fact.participant: fact.name for fact in registrations if fact.name}


def _energy_of_an_old_run(log: Log, recorded: FinalRunRecorded | PreliminaryRunRecorded) -> Energy:
    """Release 0.1 did not keep it."""
    run, source = (
        recorded.run,
        recorded.source if isinstance(recorded, FinalRunRecorded) else "none",
    )
    with suppress(Held):
        surplus = surplus_of(Market(Facts(log, run.known)), run.period, run.allow_gaps, source)
        return Energy(surplus.injection, surplus.withdrawal)
    return Energy(None, None)


def _notes(lines: list[Line], documents: list[BillDocument]) -> Iterator[str]:
    """The statement's own notes are left out, since they name others."""
    if any(line.kind == "compensation" for line in lines):
        yield "Compensation is an accrual: it is paid as the claim's customers pay."
    if any(cover.unallocated for document in documents for cover in document.covers):
        yield "Unallocated is your part of the retention pool's movement, and the rounding. It is not taxed."
    undeclared = {
        cover.participant for each in documents for cover in each.covers if cover.tax_status is None
    }
    undeclared |= {
        row.counterparty for each in documents for row in each.rows if row.tax_status is None
    }
    if undeclared:
        yield f"No tax status is declared yet for {format_names(undeclared)}. Each flag was taken as N."
