"""What a supplier or a utility must pass on, and its interest when it is late (NSS 4.4, 7.2)."""

from collections.abc import Iterator, Mapping
from datetime import date

from ledger.domain.billing_period import Cutoff
from ledger.errors import Held
from ledger.messages.facts import ConsumptionRecorded, LumpSumReceived, PassOnReported
from ledger.messages.statement import LineKey
from ledger.rules.calendar import period_of, shift
from ledger.rules.lateness import Tranche, passed_on_in_parts
from ledger.rules.money import Money
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts, RecordedFact
from ledger.settlement.passing_on.cumulative_charge import LATE, CumulativeCharge
from ledger.settlement.passing_on.redistribution import latest, redistribute

LumpSum = RecordedFact[LumpSumReceived]


def reports_of(facts: Facts, lump: LumpSumReceived) -> list[RecordedFact[PassOnReported]]:
    mine = [
        report
        for report in facts.current(PassOnReported).values()
        if report.fact.key[:2] == lump.key
    ]
    return sorted(mine, key=lambda report: report.fact.date)


def tranches(facts: Facts, books: Books, recorded: LumpSum) -> Iterator[Tranche]:
    credits = _credits(facts, books, recorded)
    reports = map(facts.require_no_conflict, reports_of(facts, recorded.fact))
    return passed_on_in_parts(credits, [(report.date, report.amount) for report in reports])


def _credits(facts: Facts, books: Books, recorded: LumpSum) -> Mapping[str, Money]:
    """By period of crediting. A split can take a minute, so the posted one serves if it is of these facts."""
    lump = facts.require_no_conflict(recorded)
    if not lump.consumption_rows:
        return {shift(period_of(lump.received), 1): lump.amount}
    posted = latest(books, lump)
    fits = posted and (posted.amount, posted.rows) == (lump.amount, lump.consumption_rows)
    if posted and fits and not _has_unseen_consumption(facts, lump):
        return posted.credits
    try:
        return redistribute(facts, books, recorded).credits
    except Held:
        raise Held(["it has not been split among end-users; send their consumption"]) from None


def _has_unseen_consumption(facts: Facts, lump: LumpSumReceived) -> bool:
    """Whether consumption that was published after the run's request may have been split already."""
    if not facts.known.hidden:
        return False
    everything = Facts(facts.log, Cutoff(facts.known.position))
    seen, taken = (
        each.standing(ConsumptionRecorded, lump.participant) for each in (facts, everything)
    )
    return seen != taken


def pass_to_members(facts: Facts, recorded: LumpSum, matter: CumulativeCharge) -> None:
    lump, period = facts.require_no_conflict(recorded), period_of(recorded.fact.received)
    matter.clause, matter.receipts = "NSS 4.4.1, 5.2.1", [recorded.receipt]
    matter.workings.append(f"{lump.amount} from {lump.participant}, split by its members' LRCC")
    matter.share(lump.amount, lump.lrcc or {}, "pass_on", period)
    matter.amounts.add(LineKey(lump.participant, "pass_on", period), -lump.amount)


def interest_on_passing_late(
    facts: Facts, books: Books, recorded: LumpSum, on: date, matter: CumulativeCharge
) -> None:
    lump, period = facts.require_no_conflict(recorded), period_of(recorded.fact.received)
    matter.clause = "NSS 7.2"
    matter.receipts = [recorded.receipt, *(report.receipt for report in reports_of(facts, lump))]
    interest = Money.total(
        matter.interest(facts, amount, due, passed)
        for due, amount, passed in tranches(facts, books, recorded)
        if passed and passed <= on
    )
    if not lump.consumption_rows and lump.lrcc:
        matter.share(interest, lump.lrcc, LATE, period)
    else:  # end-users have no line of their own, so the utility holds it for them
        matter.amounts.add(LineKey(lump.participant, "end_user_interest", period), interest)
    matter.amounts.add(LineKey(lump.participant, LATE, period), -interest)
