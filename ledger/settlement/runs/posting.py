"""Posts a run's result."""

from msgspec import Struct

from ledger.domain.billing_period import FinalRunRecorded, PeriodAdjusted, PreliminaryRunRecorded
from ledger.domain.documents import Energy
from ledger.domain.retention_pool import PoolRestated, RetentionPool, StatementRedated
from ledger.errors import Held, LedgerError
from ledger.messages.facts import SettlementRequested
from ledger.messages.outbound import StatementIssued
from ledger.messages.statement import Statement, totals
from ledger.settlement.books.books import Books
from ledger.settlement.runs.calculation import Calculation
from ledger.settlement.runs.errata import new_errata
from ledger.settlement.runs.events import final_events
from ledger.settlement.runs.results import RunResult
from ledger.store import seals
from ledger.store.bodies import TOPICS


class Restatement(Struct, frozen=True):
    restated: PoolRestated
    periods: list[PeriodAdjusted]


Posted = Statement | PeriodAdjusted | Restatement | StatementRedated


def post(books: Books, result: RunResult) -> Posted:
    if result.calculation is None:
        return _post_correction(books, result)
    if result.kind == "final":
        return _post_final(books, result.calculation)
    books.post(
        PreliminaryRunRecorded(
            result.run,
            result.calculation.statement,
            _energy(result.calculation),
            result.calculation.allocation,
        )
    )
    return result.calculation.statement


def _energy(calculation: Calculation) -> Energy:
    return Energy(calculation.surplus.injection, calculation.surplus.withdrawal)


def _post_final(books: Books, calculation: Calculation) -> Statement:
    run, statement, surplus = calculation.run, calculation.statement, calculation.surplus
    books.post(
        FinalRunRecorded(
            run,
            surplus.source,
            surplus.lrcc,
            dict(calculation.billing.withdrawal),
            _energy(calculation),
        )
    )
    for event in final_events(calculation):
        books.post(event)
    books.save()
    try:
        seal = seals.seal(statement, books.log.head())
    except LedgerError as error:
        raise Held([str(error)]) from None
    books.post(
        StatementIssued(
            period=run.period,
            date=statement.date,
            pool=statement.pool,
            lines=len(statement.lines),
            totals=totals(statement.lines),
            notes=statement.notes,
            seal=seal,
        )
    )
    return books.statement(run.period)


def _post_correction(books: Books, result: RunResult) -> PeriodAdjusted | Restatement:
    last = result.adjustments[-1]
    errata = new_errata(books, result) if last.restated else []
    for event in result.events:
        books.post(event)
    if not last.restated:
        return last
    books.post(
        restated := PoolRestated(result.run, last.reason or "", last.restated.closing, errata)
    )
    return Restatement(restated, result.adjustments)


def latest_posted(books: Books, request: SettlementRequested) -> Posted:
    """What the latest run of a request's kind and period gave."""
    state = books.period(request.period)
    if request.run == "preliminary":
        return books.preview(request.period).statement
    if request.run == "final":
        return books.pool.redated.get(request.period) or books.statement(request.period)
    if request.run == "adjustment":
        return state.adjustments[-1]
    (end,) = books.log.latest(RetentionPool.stream(), [TOPICS[PoolRestated]], 1, books.position)
    every = (adjusted for period in books.periods for adjusted in books.period(period).adjustments)
    return Restatement(end.body, [each for each in every if each.run.known == end.body.run.known])
