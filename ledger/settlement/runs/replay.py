"""Repeats a posted run by today's rules, on the facts and the books that it had, and says what differs."""

from collections.abc import Iterator
from dataclasses import dataclass
from hashlib import sha256
from itertools import takewhile

import msgspec
from msgspec import Struct
from msgspec.structs import asdict, replace

from ledger.domain.billing_period import BillingPeriod, FinalRunRecorded, PeriodAdjusted, Run
from ledger.domain.retention_pool import PoolRestated
from ledger.errors import BrokenInvariant, Held
from ledger.messages.codec import to_wire
from ledger.messages.facts import RunKind
from ledger.messages.outbound import StatementIssued
from ledger.messages.statement import Line, Statement
from ledger.rules.money import ZERO
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.calculation import Calculation, SurplusOf, calculate
from ledger.settlement.runs.corrections import adjust, restate
from ledger.settlement.runs.events import adjustment_events, final_events
from ledger.settlement.trading.market import Market, Progress
from ledger.settlement.trading.surplus import surplus_of
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST, Log, events_match


@dataclass(frozen=True)
class PostedRun:
    """A final, adjustment or restatement run. The position of its cutoff tells it from any other."""

    kind: RunKind
    run: Run
    position: int  # of its first event
    reason: str = ""

    @classmethod
    def begun_by(cls, position: int, body: FinalRunRecorded | PeriodAdjusted) -> "PostedRun":
        if isinstance(body, FinalRunRecorded):
            return cls("final", body.run, position)
        return cls(
            "restatement" if body.restated else "adjustment", body.run, position, body.reason or ""
        )

    def __str__(self) -> str:
        names = {
            "final": "",
            "adjustment": "an adjustment of ",
            "restatement": "a restatement from ",
        }
        return names[self.kind] + self.run.period


@dataclass(frozen=True)
class ReplayResult:
    differences: list[str]
    digest: str  # of the amounts that today's rules give


def posted_runs(books: Books, periods: list[str]) -> list[PostedRun]:
    """The runs that settled any of these periods, each under the first of them that it settled."""
    runs: dict[int, PostedRun] = {}
    for period in periods:
        stream, topics = (
            BillingPeriod.stream(period),
            [TOPICS[FinalRunRecorded], TOPICS[PeriodAdjusted]],
        )
        for row in reversed(books.log.latest(stream, topics, LATEST, books.position)):
            posted = PostedRun.begun_by(row.position, row.body)
            runs.setdefault(posted.run.known.position, posted)
    return list(runs.values())


def replay_run(
    log: Log,
    posted: PostedRun,
    progress: Progress | None = None,
    surplus_of: SurplusOf = surplus_of,
) -> ReplayResult:
    run = posted.run
    market, books = Market(Facts(log, run.known), progress), Books(log, run.known.position)
    try:
        if posted.kind == "final":
            return _repeat_final(market, books, posted, surplus_of)
        return _repeat_correction(market, books, posted, surplus_of)
    except (Held, BrokenInvariant) as error:
        return ReplayResult([f"today's rules would not post it: {error}"], digest_of(None))


def _repeat_final(
    market: Market, books: Books, posted: PostedRun, surplus_of: SurplusOf
) -> ReplayResult:
    log, calculation = books.log, calculate(market, books, posted.run, "final", surplus_of)
    rows = list(takewhile(lambda row: row.topic != StatementIssued.TYPE, log.scan(posted.position)))
    _, issued = log.starting_at(posted.position + len(rows) + 1, 2)
    again = calculation.statement
    found = list(differences(issued.body.statement, again))
    if not found and not events_match(rows, final_events(calculation)):
        found.append(
            "its LRCC, its installment plans, its documents or what it carried forward differ"
        )
    return ReplayResult(found, digest_of(calculation))


def digest_of(calculation: Calculation | None) -> str:
    """Of a final run's amounts, or of there being none because today's rules would hold it."""
    if calculation is None:
        return "held"
    statement, plans = (
        calculation.statement,
        [(p.claim, p.installments) for p in calculation.billing.plans],
    )
    lrcc = calculation.surplus.lrcc
    return _digest(
        (statement.surplus, statement.pool, statement.lines, statement.deferred, lrcc, plans)
    )


def _repeat_correction(
    market: Market, books: Books, posted: PostedRun, surplus_of: SurplusOf
) -> ReplayResult:
    if posted.kind == "adjustment":
        again = [adjust(market, books, posted.run, surplus_of)]
    else:
        # Its first period's run may also bear that period's own leave for gaps, which the others do not share.
        again = restate(market, books, _request_of(books.log, posted), posted.reason, surplus_of)
    events = adjustment_events(market.facts, books, again)
    stored = [row.body for row in books.log.starting_at(posted.position, len(events))]
    found = list(_corrections_differ(stored, events)) if stored != events else []
    amounts = [
        (each.surplus, each.lrcc, each.correction, each.restated, each.differences)
        for each in again
    ]
    return ReplayResult(found, _digest(amounts))


def _request_of(log: Log, posted: PostedRun) -> Run:
    end = next(row for row in log.scan(posted.position) if row.topic == TOPICS[PoolRestated])
    run: Run = end.body.run
    return run


def _corrections_differ(stored: list[Struct], events: list[Struct]) -> Iterator[str]:
    was, now = (
        [each for each in some if isinstance(each, PeriodAdjusted)] for some in (stored, events)
    )
    found = [
        f"its correction was {before.correction} and is now {after.correction}"
        for before, after in zip(was, now, strict=False)
        if before.correction != after.correction
    ]
    lines = ([line for each in some for line in each.differences] for some in (was, now))
    found += _lines_differ(*lines)
    yield from found or ["its LRCC, its documents or what it published differ"]


def _digest(amounts: object) -> str:
    return sha256(msgspec.json.encode(amounts, enc_hook=to_wire, order="sorted")).hexdigest()[:32]


def _lines_differ(before: list[Line], after: list[Line]) -> list[str]:
    was, now = Amounts.of(before), Amounts.of(after)
    return [
        f"{key.participant}'s {key.kind} for {key.for_period} was {was.get(key, ZERO)} and is now {now.get(key, ZERO)}"
        for key in sorted(now.minus(was))
    ]


def differences(issued: Statement, replayed: Statement) -> Iterator[str]:
    """How two statements differ, in words."""
    if replace(replayed, seal=issued.seal) == issued:
        return
    before, after = ({"surplus": each.surplus, **asdict(each.pool)} for each in (issued, replayed))
    found = [
        f"{name} was {before[name]} and is now {after[name]}"
        for name in before
        if before[name] != after[name]
    ]
    found += _lines_differ(issued.lines, replayed.lines)
    yield from found or [
        "the amounts are the same, but not who is billed, what is deferred, or the notes"
    ]
