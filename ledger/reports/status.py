"""Where the ledger stands, and what needs someone's attention."""

from collections.abc import Iterator
from datetime import date

from msgspec import Struct
from msgspec.structs import replace

from ledger.domain.billing_period import Cutoff
from ledger.domain.run_queue import RunEnded, RunQueue
from ledger.errors import Held
from ledger.messages.facts import (
    DistributionDeferred,
    DistributionReleased,
    Fact,
    LumpSumReceived,
    PassOnReported,
    PoolOpened,
)
from ledger.reports.accounts import PoolPeriod, pool_history
from ledger.reports.claim_notices import claim_notices
from ledger.reports.outdated import Outdated, outdated_periods
from ledger.rules.calendar import period_of, shift
from ledger.rules.lateness import Tranche, operator_due_date
from ledger.rules.money import Money
from ledger.settlement.allocation import outbox as allocations
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts import refusals
from ledger.settlement.facts.facts import Facts, RecordedFact
from ledger.settlement.passing_on.cumulative_charge import CumulativeCharge
from ledger.settlement.passing_on.late_returns import returned
from ledger.settlement.passing_on.lump_sums import tranches
from ledger.settlement.passing_on.redistribution import waiting_for
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST, Log

LATEST_REFUSALS = 10
OPERATOR = "(the operator)"


class OpenRequest(Struct, frozen=True):
    period: str
    run: str
    state: str  # held, or queued behind records that have not been read yet
    source: str
    id: str
    reasons: list[str]


class Refused(Struct, frozen=True):
    number: int
    origin: str
    reason: str


class Overdue(Struct, frozen=True):
    """An amount past its due date: a part of a lump sum with no report, or what the operator holds back."""

    participant: str
    matter: str
    due: date
    amount: Money
    days_late: int
    interest_so_far: Money | None  # None with no T-bill rate


class Status(Struct, frozen=True):
    position: int
    periods: list[PoolPeriod]
    held: list[OpenRequest]
    refused: int
    latest_refusals: list[Refused]
    unsent: int
    deferred: dict[str, Money]
    overdue: list[Overdue]
    notices: list[str]
    outdated: list[Outdated]
    review: (
        str | None
    )  # for the next final run: none, findings or always; None in a mirror or a tie


def status(log: Log, on: date, position: int) -> Status:
    books, facts = Books(log, position), Facts(log, Cutoff(position))
    count, sent = log.version(refusals.STREAM, position), log.tracked("relay:")
    latest = refusals.refusals_after(
        log, max(0, count - LATEST_REFUSALS), LATEST_REFUSALS, position
    )
    unsent = max(0, log.last_serial() - sent.get("ledger", 0)) + max(
        0, count - sent.get("rejected", 0)
    )
    outdated, held = outdated_periods(facts, books), open_requests(books)
    notices = [
        *_corrections(books),
        *_unrequested(outdated, held),
        *_notices(facts, books),
        *_unsettled(books, on),
    ]
    unsent += max(0, allocations.last_serial(log) - sent.get("allocations", 0))
    return Status(
        position=position,
        periods=[
            replace(p, date=books.pool.issued.get(p.period)) for p in pool_history(log, position)
        ],
        held=held,
        refused=count,
        latest_refusals=[
            Refused(row.version, str(row.body.origin), row.body.reason) for row in latest
        ],
        unsent=0 if log.is_mirror else unsent,
        deferred={
            p: Money.total(line.amount for line in lines)
            for p, lines in books.obligations.deferred.items()
        },
        overdue=list(_overdue(facts, books, on, notices)),
        notices=notices,
        outdated=outdated,
        review=None if log.is_mirror else _review(facts, books, on),
    )


def _review(facts: Facts, books: Books, on: date) -> str | None:
    opened = facts.one(PoolOpened)
    first = opened.fact.period if opened else period_of(on)
    try:
        return facts.settings(shift(books.pool.closed, 1) if books.pool.closed else first).review
    except Held:
        return None


def open_requests(books: Books) -> list[OpenRequest]:
    return [
        OpenRequest(
            run.asked.request.period,
            run.asked.request.run,
            "held" if run.reasons else "queued",
            run.asked.source,
            run.asked.id,
            run.reasons or ["it waits for the records published before it; run `wesm-kafka run`"],
        )
        for run in books.get(RunQueue).state.open.values()
    ]


def _overdue(facts: Facts, books: Books, on: date, notices: list[str]) -> Iterator[Overdue]:
    for who, matter, part in (*_held_back(facts, books), *_lump_sums(facts, books, notices)):
        if part.amount and part.due < on and (part.passed is None or part.passed > on):
            try:
                interest = CumulativeCharge(matter, "NSS 7").interest(
                    facts, part.amount, part.due, on
                )
            except Held:
                interest = None
            yield Overdue(who, matter, part.due, part.amount, (on - part.due).days, interest)


def _held_back(facts: Facts, books: Books) -> Iterator[tuple[str, str, Tranche]]:
    for period, lines in books.obligations.deferred.items():
        release, amount = (
            facts.one(DistributionReleased, period),
            returned(Amounts.of(lines), period),
        )
        part = Tranche(operator_due_date(period), amount, release.fact.date if release else None)
        yield OPERATOR, f"deferred rebates of {period}", part


def _lump_sums(
    facts: Facts, books: Books, notices: list[str]
) -> Iterator[tuple[str, str, Tranche]]:
    for recorded in facts.current(LumpSumReceived).values():
        lump, matter = recorded.fact, f"lump sum of {recorded.fact.received}"
        try:
            if lump.consumption_rows and (reason := waiting_for(facts, recorded)):
                raise Held([reason])
            yield from (
                (lump.participant, matter, part) for part in tranches(facts, books, recorded)
            )
        except Held as held:
            notices.append(f"the {matter} to {lump.participant} waits: {held.reasons[0]}")


def _unrequested(outdated: list[Outdated], held: list[OpenRequest]) -> Iterator[str]:
    """A period whose restatement is waiting needs no advice to request one."""
    first = min((request.period for request in held if request.run == "restatement"), default=None)
    return (str(each) for each in outdated if first is None or each.period < first)


def _corrections(books: Books) -> Iterator[str]:
    corrections = books.pool.corrections
    if books.pool.restated is not None:
        yield (
            f"the periods from {min(corrections)} on were restated or adjusted; the next final statement has their"
            f" differences and a correction of {Money.total(corrections.values())}"
        )
        return
    for period, correction in corrections.items():
        yield f"{period} was adjusted; the next final statement has its differences and a correction of {correction}"


def _notices(facts: Facts, books: Books) -> Iterator[str]:
    yield from claim_notices(facts, books)
    opened = facts.one(PoolOpened)
    if opened and books.periods and opened.fact.period != (first := books.periods[0]):
        yield (
            f"{facts.senders[opened.receipt]} opens the pool at {opened.fact.period}, but {first} was settled first"
            f" and stays the first period; send the opening again for {first}, with a higher revision"
        )
    for message, problem in _without_effect(facts, books):
        yield f"{facts.senders[message.receipt]} has no effect: {problem}"


def _unsettled(books: Books, on: date) -> Iterator[str]:
    if (final := books.pool.closed) and (due := operator_due_date(period := shift(final, 1))) < on:
        yield f"{period} has no final run; its rebates were due on {due}, and earn interest from then (NSS 7.1)"


def _without_effect(facts: Facts, books: Books) -> Iterator[tuple[RecordedFact[Fact], str]]:
    """Messages that name something that is not there, which is usually a slip of the pen."""
    for recorded, named in facts.retractions:
        if not named and recorded.receipt not in facts.retracted:
            fact = recorded.fact
            yield (
                recorded,
                f"it retracts message {fact.id} from {fact.source}, which has not come on wesm.{fact.topic}",
            )
    yield from _retractions_of_runs(facts)
    for report in facts.current(PassOnReported).values():
        if not facts.one(
            LumpSumReceived, who := report.fact.participant, day := report.fact.received
        ):
            yield (
                report,
                f"{who} has no lump sum of {day}; send it (wesm.lump_sum.received), or retract this",
            )
    deferred, final = {*books.obligations.deferred, *books.obligations.released}, books.periods
    for order in facts.current(DistributionDeferred).values():
        period = order.fact.period
        if (
            period in final
            and period not in deferred
            and not facts.one(DistributionReleased, period)
        ):
            yield (
                order,
                f"{period} was final before it came, or had nothing to distribute; retract it",
            )
    for release in facts.current(DistributionReleased).values():
        if (period := release.fact.period) not in deferred and not facts.one(
            DistributionDeferred, period
        ):
            yield release, f"{period} was not deferred; check the period"


def _retractions_of_runs(facts: Facts) -> Iterator[tuple[RecordedFact[Fact], str]]:
    """Only a held request can be retracted."""
    standing = [
        (recorded, named)
        for recorded, named in facts.retractions
        if recorded.fact.topic == "runs" and recorded.receipt not in facts.retracted
    ]
    if not standing:
        return
    ended = facts.log.latest(RunQueue.stream(), [TOPICS[RunEnded]], LATEST, facts.known.position)
    done = {row.body.receipt for row in ended if row.body.ending == "done"}
    remedy = (
        "restate the period, or correct a final run's date by requesting it with a higher revision"
    )
    for recorded, named in standing:
        if named in done:
            yield (
                recorded,
                f"the run that {recorded.fact.id} requested is done; retract this, and {remedy}",
            )
