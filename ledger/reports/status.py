"""Report the state of the ledger, and everything in it that needs attention."""

from collections.abc import Iterator
from datetime import date

from msgspec import Struct
from msgspec.structs import replace

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Cutoff
from ledger.domain.run_queue import RunQueue
from ledger.errors import Held
from ledger.messages.facts import DistributionReleased, LumpSumReceived, PoolOpened
from ledger.reports import notices
from ledger.reports.accounts import PoolPeriod, pool_history
from ledger.reports.outdated import Outdated, outdated_periods
from ledger.rules.calendar import period_of, shift
from ledger.rules.lateness import Tranche, operator_due_date
from ledger.rules.money import Money
from ledger.settlement.allocation import outbox as allocation_outbox
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts import refusals
from ledger.settlement.facts.facts import Facts
from ledger.settlement.passing_on.cumulative_charge import CumulativeCharge
from ledger.settlement.passing_on.late_returns import sum_returned
from ledger.settlement.passing_on.lump_sums import LumpSum, name_lump_sum, split_into_tranches
from ledger.settlement.passing_on.redistribution import find_last_failure
from ledger.store.log import Log

LATEST_REFUSALS = 10
OPERATOR = "(the operator)"

_AWAITS_RECORDS = Diagnostic(
    "request_awaits_records",
    "the request waits for the Kafka records that were published before it",
    hint="start the service with `wesm-kafka run`",
)


class OpenRequest(Struct, frozen=True):
    """A request whose run has not been posted.

    `state` is held, or queued behind Kafka records that have not been read yet. `reasons` has the
    text of each of `diagnostics`.
    """

    period: str
    run: str
    state: str
    source: str
    id: str
    reasons: list[str]
    diagnostics: list[Diagnostic] = []


class RefusalSummary(Struct, frozen=True):
    number: int
    origin: str
    reason: str
    diagnostic: Diagnostic


class Overdue(Struct, frozen=True):
    """A part of a lump sum with no report, or deferred rebates, past the date that they were due.

    `matter` says which amount it is. `interest_so_far` is None if there is no T-bill rate.
    """

    participant: str
    matter: str
    due: date
    amount: Money
    days_late: int
    interest_so_far: Money | None


class Status(Struct, frozen=True):
    """What `wesm-ledger status` shows.

    Attributes:
        unsent: The number of events and refusals that are not on Kafka yet.
        deferred: The rebates and interest that are held back, by period.
        notices: The text of each of `diagnostics`.
        outdated: The final periods that current data would change.
        review: The `review` setting of the next final run. None in a mirror, or if the settings
            conflict.
    """

    position: int
    periods: list[PoolPeriod]
    held: list[OpenRequest]
    refused: int
    latest_refusals: list[RefusalSummary]
    unsent: int
    deferred: dict[str, Money]
    overdue: list[Overdue]
    notices: list[str]
    diagnostics: list[Diagnostic]
    outdated: list[Outdated]
    review: str | None


def status(log: Log, on: date, position: int) -> Status:
    """Return the ledger's status at a position in the log. Lateness is judged on the date `on`."""
    books = Books(log, position)
    facts = Facts(log, Cutoff(position))
    refused = log.version(refusals.STREAM, position)
    requests = open_requests(books)
    outdated = outdated_periods(facts, books)
    overdue_lump_sums, lump_sum_problems = _find_overdue_lump_sums(facts, books, on)
    diagnostics = [
        *notices.describe_pending_corrections(books),
        *_describe_outdated(outdated, requests),
        *notices.describe_claim_problems(facts, books),
        *notices.describe_stray_messages(facts, books),
        *notices.describe_overdue_period(books, on),
        *lump_sum_problems,
    ]
    # A statement's date may have been corrected since it was issued.
    periods = [
        replace(row, date=books.pool.issued.get(row.period)) for row in pool_history(log, position)
    ]
    deferred = {
        period: Money.total(line.amount for line in lines)
        for period, lines in books.obligations.deferred.items()
    }
    return Status(
        position=position,
        periods=periods,
        held=requests,
        refused=refused,
        latest_refusals=_list_latest_refusals(log, refused, position),
        unsent=0 if log.is_mirror else _count_unsent(log, refused),
        deferred=deferred,
        overdue=[*_find_overdue_deferrals(facts, books, on), *overdue_lump_sums],
        notices=[str(diagnostic) for diagnostic in diagnostics],
        diagnostics=diagnostics,
        outdated=outdated,
        review=None if log.is_mirror else _find_next_review_mode(facts, books, on),
    )


def open_requests(books: Books) -> list[OpenRequest]:
    """Return the requests that are held or queued, in order of arrival."""
    requests = []
    for waiting in books.get(RunQueue).state.open.values():
        diagnostics = waiting.hold_reasons or [_AWAITS_RECORDS]
        request = OpenRequest(
            period=waiting.request.period,
            run=waiting.request.run,
            state="held" if waiting.is_held else "queued",
            source=waiting.submission.source,
            id=waiting.submission.id,
            reasons=[str(diagnostic) for diagnostic in diagnostics],
            diagnostics=diagnostics,
        )
        requests.append(request)
    return requests


def _list_latest_refusals(log: Log, refused: int, position: int) -> list[RefusalSummary]:
    """Return the last few refusals, given how many there are in all."""
    skipped = max(0, refused - LATEST_REFUSALS)
    entries = refusals.refusals_after(log, skipped, LATEST_REFUSALS, position)
    return [
        RefusalSummary(entry.version, str(entry.body.origin), entry.body.reason, entry.body.problem)
        for entry in entries
    ]


def _count_unsent(log: Log, refused: int) -> int:
    """Count the events, refusals and issues of documents that the relay has not sent to Kafka."""
    sent = log.tracked("relay:")
    recorded = {
        "ledger": log.last_serial(),
        "rejected": refused,
        "allocations": allocation_outbox.last_serial(log),
    }
    return sum(max(0, count - sent.get(topic, 0)) for topic, count in recorded.items())


def _find_next_review_mode(facts: Facts, books: Books, on: date) -> str | None:
    """Return the `review` setting of the next period to settle, or None if settings conflict."""
    if books.pool.closed:
        period = shift(books.pool.closed, 1)
    elif opening := facts.one(PoolOpened):
        period = opening.fact.period
    else:
        period = period_of(on)
    try:
        return facts.settings(period).review
    except Held:
        return None


def _describe_outdated(outdated: list[Outdated], requests: list[OpenRequest]) -> list[Diagnostic]:
    """Report the outdated periods, except those that a waiting restatement will correct."""
    restating = [request.period for request in requests if request.run == "restatement"]
    return [
        found.diagnostic for found in outdated if not restating or found.period < min(restating)
    ]


def _find_overdue_deferrals(facts: Facts, books: Books, on: date) -> Iterator[Overdue]:
    """Yield the deferred rebates that are past their due date and not released by the date `on`."""
    for period, lines in books.obligations.deferred.items():
        release = facts.one(DistributionReleased, period)
        part = Tranche(
            due=operator_due_date(period),
            amount=sum_returned(Amounts.from_lines(lines), period),
            passed=release.fact.date if release else None,
        )
        if _is_overdue(part, on):
            yield _build_overdue(facts, OPERATOR, f"deferred rebates of {period}", part, on)


def _find_overdue_lump_sums(
    facts: Facts, books: Books, on: date
) -> tuple[list[Overdue], list[Diagnostic]]:
    """Return the overdue parts of lump sums, and a notice for each sum that cannot be divided."""
    overdue = []
    problems = []
    for recorded in facts.current(LumpSumReceived).values():
        lump_sum = recorded.fact
        try:
            parts = _split_unless_known_to_fail(facts, books, recorded)
        except Held as held:
            place = f"the {name_lump_sum(lump_sum)} waits"
            problems.append(held.diagnostics[0].located(place, participant=lump_sum.participant))
            continue
        label = f"lump sum of {lump_sum.received}"
        for part in parts:
            if _is_overdue(part, on):
                overdue.append(_build_overdue(facts, lump_sum.participant, label, part, on))
    return overdue, problems


def _split_unless_known_to_fail(facts: Facts, books: Books, recorded: LumpSum) -> list[Tranche]:
    """Divide a lump sum by due date. If its last split failed, raise Held without trying again."""
    if recorded.fact.consumption_rows and (failure := find_last_failure(facts, recorded.fact)):
        raise Held([failure])
    return list(split_into_tranches(facts, books, recorded))


def _is_overdue(part: Tranche, on: date) -> bool:
    """Return whether an amount was due before the date `on`, and had not been passed on by then."""
    is_passed_on = part.passed is not None and part.passed <= on
    return bool(part.amount) and part.due < on and not is_passed_on


def _build_overdue(facts: Facts, debtor: str, label: str, part: Tranche, on: date) -> Overdue:
    """Describe an overdue amount, with the interest that it has earned up to the date `on`."""
    charge = CumulativeCharge(label, "NSS 7")
    try:
        interest = charge.calculate_interest(facts, part.amount, part.due, on)
    except Held:
        interest = None
    return Overdue(
        participant=debtor,
        matter=label,
        due=part.due,
        amount=part.amount,
        days_late=(on - part.due).days,
        interest_so_far=interest,
    )
