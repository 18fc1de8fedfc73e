"""Pass on a supplier's or a utility's lump sum, with interest if it is late (NSS 4.4, 7.2)."""

from collections.abc import Iterator, Mapping
from datetime import date

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Cutoff
from ledger.errors import Held
from ledger.messages.facts import ConsumptionRecorded, LumpSumReceived, PassOnReported
from ledger.messages.statement import LineKey
from ledger.rules.calendar import period_of, shift
from ledger.rules.lateness import Tranche, match_reports_with_credits
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.books import Books
from ledger.settlement.facts.fact_resolution import RecordedFact
from ledger.settlement.facts.facts import Facts
from ledger.settlement.passing_on.cumulative_charge import LATE_INTEREST, CumulativeCharge
from ledger.settlement.passing_on.redistribution import find_posted_redistribution, redistribute

LumpSum = RecordedFact[LumpSumReceived]

_NOT_SPLIT = Diagnostic(
    "lump_sum_not_split",
    "the lump sum has not been split among end-users",
    hint="send their consumption in wesm.consumption.recorded",
)


def name_lump_sum(lump_sum: LumpSumReceived) -> str:
    """Return the name of the charge that passes a supplier's lump sum to its members."""
    return f"lump sum of {lump_sum.received} to {lump_sum.participant}"


def name_lump_sum_interest(lump_sum: LumpSumReceived) -> str:
    """Return the name of the charge of interest for passing a lump sum on late."""
    return f"late passing on of the {name_lump_sum(lump_sum)}"


def list_reports(facts: Facts, lump_sum: LumpSumReceived) -> list[RecordedFact[PassOnReported]]:
    """Return the reports of passing a lump sum on, in order of date."""
    reports = [
        report
        for report in facts.current(PassOnReported).values()
        if (report.fact.participant, report.fact.received) == lump_sum.key
    ]
    return sorted(reports, key=lambda report: report.fact.date)


def split_into_tranches(facts: Facts, books: Books, recorded: LumpSum) -> Iterator[Tranche]:
    """Divide a lump sum into parts that each have one due date and one date of passing on."""
    credits = _find_credits_by_period(facts, books, recorded)
    reports = [facts.require_no_conflict(report) for report in list_reports(facts, recorded.fact)]
    return match_reports_with_credits(credits, [(report.date, report.amount) for report in reports])


def _find_credits_by_period(facts: Facts, books: Books, recorded: LumpSum) -> Mapping[str, Money]:
    """Return how much of a lump sum has to be credited in each period.

    Splitting among end-users can take a minute, so the posted split is used if it matches the data.
    """
    lump_sum = facts.require_no_conflict(recorded)
    if not lump_sum.consumption_rows:
        return {shift(period_of(lump_sum.received), 1): lump_sum.amount}
    posted = find_posted_redistribution(books, lump_sum)
    if (
        posted
        and posted.amount == lump_sum.amount
        and posted.rows == lump_sum.consumption_rows
        and not _has_hidden_consumption(facts, lump_sum)
    ):
        return posted.credits
    try:
        return redistribute(facts, books, recorded).credits
    except Held:
        raise Held([_NOT_SPLIT]) from None


def _has_hidden_consumption(facts: Facts, lump_sum: LumpSumReceived) -> bool:
    """Return whether the log has consumption that was published after the run's request.

    The run must not see it, but the posted split may already include it.
    """
    if not facts.known.hidden:
        return False
    all_facts = Facts(facts.log, Cutoff(facts.known.position))
    visible = facts.unretracted(ConsumptionRecorded, lump_sum.participant)
    return visible != all_facts.unretracted(ConsumptionRecorded, lump_sum.participant)


def calculate_pass_on_to_members(facts: Facts, recorded: LumpSum) -> CumulativeCharge:
    """Charge a supplier its lump sum, and credit its indirect members by their LRCC."""
    lump_sum = facts.require_no_conflict(recorded)
    period = period_of(lump_sum.received)
    charge = CumulativeCharge(name_lump_sum(lump_sum), "NSS 4.4.1, 5.2.1")
    charge.receipts.append(recorded.receipt)
    charge.workings.append(
        f"{lump_sum.amount} from {lump_sum.participant}, split by its members' LRCC"
    )
    charge.split_by_lrcc(lump_sum.amount, lump_sum.lrcc or {}, "pass_on", period)
    charge.amounts.add(LineKey(lump_sum.participant, "pass_on", period), -lump_sum.amount)
    return charge


def calculate_lump_sum_interest(
    facts: Facts, books: Books, recorded: LumpSum, on: date
) -> CumulativeCharge:
    """Charge interest on each part of a lump sum that was passed on late, up to the date `on`."""
    lump_sum = facts.require_no_conflict(recorded)
    period = period_of(lump_sum.received)
    charge = CumulativeCharge(name_lump_sum_interest(lump_sum), "NSS 7.2")
    charge.receipts.append(recorded.receipt)
    charge.receipts += [report.receipt for report in list_reports(facts, lump_sum)]
    interest = ZERO
    for part in split_into_tranches(facts, books, recorded):
        if part.passed and part.passed <= on:
            interest += charge.calculate_interest(facts, part.amount, part.due, part.passed)
    if lump_sum.lrcc and not lump_sum.consumption_rows:
        charge.split_by_lrcc(interest, lump_sum.lrcc, LATE_INTEREST, period)
    else:
        # End-users have no lines on a statement, so the utility holds the interest for them.
        charge.amounts.add(LineKey(lump_sum.participant, "end_user_interest", period), interest)
    charge.amounts.add(LineKey(lump_sum.participant, LATE_INTEREST, period), -interest)
    return charge
