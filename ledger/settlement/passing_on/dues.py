"""Surplus from before the ledger opened, lump sums, and the interest on whatever was late (NSS 4.3, 4.4, 7)."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import partial

from ledger.domain.billing_period import Run
from ledger.domain.obligations import Due
from ledger.errors import Held
from ledger.messages.facts import DistributionReleased, LumpSumReceived, PassOnReported, PriorSurplusDeclared
from ledger.messages.statement import REBATE_KINDS, LineKey
from ledger.rules import retention
from ledger.rules.calendar import last_day, period_of, shift
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts, RecordedFact
from ledger.settlement.passing_on.redistribution import latest

LATE = "late_interest"
_OPERATOR = "late return of "  # like the statement that was late, it changes only by an adjustment run


@dataclass
class Matter:
    """All that should have been billed by now for one matter, and how it was worked out."""

    name: str
    clause: str
    amounts: Amounts = field(default_factory=Amounts)
    workings: list[str] = field(default_factory=list)
    receipts: list[int] = field(default_factory=list)
    billed: Amounts = field(default_factory=Amounts)  # on earlier statements
    total: Money = ZERO  # where one is split by LRCC
    lrcc: Mapping[str, Money] = field(default_factory=dict)

    def share(self, total: Money, lrcc: Mapping[str, Money], kind: str, period: str) -> None:
        self.total, self.lrcc, self.amounts = total, lrcc, Amounts.shared(total, lrcc, kind, period)

    def interest(self, facts: Facts, amount: Money, due: date, paid: date) -> Money:
        """Simple interest from the due date, at the rate in force on it (NSS 7.1, 7.2)."""
        if paid <= due or amount <= ZERO:
            return ZERO
        rate, settings, days = facts.tbill(due), facts.settings(period_of(due)), (paid - due).days
        interest = retention.interest(amount, rate.fact.percent, days, settings)
        self.receipts.append(rate.receipt)
        self.workings.append(
            f"{amount} was due on {due} and passed on {paid}: {amount} × ({rate.fact.percent}"
            f" + {settings.spread_percent}) % × {days} / {settings.day_count} = {interest}"
        )
        return interest


@dataclass(frozen=True)
class Tranche:
    """A part of a lump sum with one due date, and when it was passed on, if it has been."""

    due: date
    amount: Money
    passed: date | None


def tranches(facts: Facts, books: Books, lump: LumpSumReceived) -> Iterator[Tranche]:
    """Reports pay off the oldest tranche first. Each is due on the 25th that ends its period of crediting."""
    credits: Mapping[str, Money] = {shift(period_of(lump.received), 1): lump.amount}
    if lump.consumption_rows:
        if (done := latest(books, lump)) is None:
            raise Held(["it has not been split among end-users; send their consumption"])
        credits = done.credits
    reports = [(report.date, report.amount) for report in map(facts.undisputed, _reports(facts, lump))]
    for period, left in sorted(credits.items()):
        while left and reports:
            passed, reported = reports.pop(0)
            yield Tranche(last_day(period), min(left, reported), passed)
            if reported > left:
                reports.insert(0, (passed, reported - left))
            left -= min(left, reported)
        if left:
            yield Tranche(last_day(period), left, None)


def _reports(facts: Facts, lump: LumpSumReceived) -> list[RecordedFact[PassOnReported]]:
    mine = [recorded for recorded in facts.best(PassOnReported).values() if recorded.fact.key[:2] == lump.key]
    return sorted(mine, key=lambda recorded: recorded.fact.date)


@dataclass
class Passing:
    amounts: Amounts = field(default_factory=Amounts)  # for this statement
    matters: list[Matter] = field(default_factory=list)
    dues: list[Due] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def pass_on(facts: Facts, books: Books, run: Run, releasing: list[str]) -> Passing:
    """Each matter is billed the difference between what it comes to and what it has been billed."""
    dues, passing = books.obligations.dues, Passing()
    work = dict(_matters(facts, books, run, releasing))
    withdrawn = [name for name, due in dues.items() if due.lines and not name.startswith(_OPERATOR)]
    for name in sorted({*work, *withdrawn}):
        due, matter = dues.get(name), Matter(name, "a retraction")
        first_billed = due.first_billed if due and due.lines else run.requested
        try:
            if name in work:
                work[name](matter, first_billed)
        except Held as held:  # it holds nobody else's statement
            passing.notes.append(f"the {name} waits: {held.reasons[0]}")
            continue
        matter.billed = Amounts.of(due.lines if due else ())
        if matter.amounts != matter.billed or name.startswith(_OPERATOR):
            passing.amounts = passing.amounts.plus(matter.amounts.minus(matter.billed))
            passing.matters.append(matter)
            passing.dues.append(Due(name, first_billed, matter.amounts.lines()))
    return passing


def _matters(
    facts: Facts, books: Books, run: Run, releasing: list[str]
) -> Iterator[tuple[str, Callable[[Matter, date], None]]]:
    state = books.obligations
    for prior in facts.best(PriorSurplusDeclared).values():
        name = f"surplus up to {prior.fact.period}"
        paid = due.first_billed if (due := state.dues.get(name)) and due.lines else run.requested
        yield name, partial(_prior_surplus, facts, prior)
        yield f"late interest on the {name}", partial(_prior_interest, facts, prior, paid)
    on = max([run.issued, *books.pool.issued.values()])  # a held run may bear a later date than this one
    for recorded in facts.best(LumpSumReceived).values():
        lump, name = recorded.fact, f"lump sum of {recorded.fact.received} to {recorded.fact.participant}"
        if not lump.consumption_rows and period_of(lump.received) < run.period:
            yield name, partial(_to_members, facts, recorded)
        if _reports(facts, lump):
            yield f"late passing on of the {name}", partial(_passed_late, facts, books, recorded, on)
    late = [old for old, day in books.pool.issued.items() if day > retention.operator_due_date(old)]
    for old in {*state.released, *releasing, *(old for old in late if old not in state.deferred)}:
        if _OPERATOR + old not in state.dues or old in books.pool.corrections:
            yield _OPERATOR + old, partial(_returned_late, facts, books, old)


def _prior_surplus(
    facts: Facts, recorded: RecordedFact[PriorSurplusDeclared], matter: Matter, _: date
) -> None:
    prior = facts.undisputed(recorded)
    matter.clause, matter.receipts = "NSS 4.3", [recorded.receipt]
    matter.workings.append(f"{prior.amount}, split by the LRCC that was declared with it")
    matter.share(prior.amount, prior.lrcc, "prior_surplus", prior.period)


def _prior_interest(
    facts: Facts, recorded: RecordedFact[PriorSurplusDeclared], paid: date, matter: Matter, _: date
) -> None:
    """A matter of its own, so that the surplus does not wait for a missing rate."""
    prior = facts.undisputed(recorded)
    matter.clause, matter.receipts = "NSS 7.1", [recorded.receipt]
    interest = matter.interest(facts, prior.amount, prior.due, paid)
    matter.share(interest, prior.lrcc, LATE, prior.period)


def _to_members(facts: Facts, recorded: RecordedFact[LumpSumReceived], matter: Matter, _: date) -> None:
    lump, period = facts.undisputed(recorded), period_of(recorded.fact.received)
    matter.clause, matter.receipts = "NSS 4.4.1, 5.2.1", [recorded.receipt]
    matter.workings.append(f"{lump.amount} from {lump.participant}, split by its members' LRCC")
    matter.share(lump.amount, lump.lrcc or {}, "pass_on", period)
    matter.amounts.add(LineKey(lump.participant, "pass_on", period), -lump.amount)


def _passed_late(
    facts: Facts, books: Books, recorded: RecordedFact[LumpSumReceived], on: date, matter: Matter, _: date
) -> None:
    lump, period = facts.undisputed(recorded), period_of(recorded.fact.received)
    matter.clause, matter.receipts = (
        "NSS 7.2",
        [recorded.receipt, *(report.receipt for report in _reports(facts, lump))],
    )
    passed = [(part.amount, part.due, part.passed) for part in tranches(facts, books, lump) if part.passed]
    interest = Money.total(matter.interest(facts, *part) for part in passed if part[2] <= on)
    if not lump.consumption_rows and lump.lrcc:
        matter.share(interest, lump.lrcc, LATE, period)
    else:  # end-users have no line of their own, so the utility holds it for them
        matter.amounts.add(LineKey(lump.participant, "end_user_interest", period), interest)
    matter.amounts.add(LineKey(lump.participant, LATE, period), -interest)


def returned(amounts: Amounts, period: str) -> Money:
    """What a period's own rebates and interest give back. A deficit that is charged earns no interest."""
    own = Amounts({key: amount for key, amount in amounts.items() if key.for_period == period})
    return Money.total(max(ZERO, own.of_kinds(kind).total) for kind in REBATE_KINDS)


def _returned_late(facts: Facts, books: Books, period: str, matter: Matter, billed_on: date) -> None:
    state, statement = books.period(period), books.statement(period)
    assert state.final
    matter.clause = "NSS 7.1"
    paid = state.final.run.requested  # days on hold are not the operator's delay
    if any(line.for_period == period for line in statement.deferred):
        release = facts.one(DistributionReleased, period)
        paid = facts.undisputed(release).date if release else billed_on
        matter.receipts += [release.receipt] if release else []
    owed = returned(Amounts.of([*statement.lines, *statement.deferred]), period)
    interest = matter.interest(facts, owed, retention.operator_due_date(period), paid)
    lrcc = next((a.lrcc for a in reversed(state.adjustments) if any(a.lrcc.values())), state.final.lrcc)
    matter.workings.append("split by the period's LRCC, as corrected so far")
    matter.share(interest, lrcc, LATE, period)
