"""Turns a calculation into the events of a final or adjustment run."""

from msgspec.structs import asdict

from ledger.domain.billing_period import Adjusted, BillingPeriod, Finalised, Run
from ledger.domain.obligations import Obligations
from ledger.errors import Held, LedgerError
from ledger.messages.facts import SurplusComputed
from ledger.messages.outbound import Published, RebateDeferred, StatementIssued, SurplusCorrected, line_event
from ledger.messages.statement import Statement, totals
from ledger.settlement.books.books import Books
from ledger.settlement.runs.calculation import Calculation
from ledger.store import seals


def announced(calculation: Calculation) -> list[Published]:
    """What a final run publishes ahead of `statement.issued`, in order."""
    statement, surplus, period = calculation.statement, calculation.surplus, calculation.statement.period
    return [
        SurplusComputed(
            period=period, amount=surplus.amount, lrcc=surplus.lrcc, energy_mwh=surplus.withdrawal
        ),
        *calculation.billing.plans,
        *(line_event(line, period) for line in statement.lines),
        *(RebateDeferred(period=period, **asdict(line)) for line in statement.deferred),
    ]


def post_final(books: Books, run: Run, calculation: Calculation) -> Statement:
    statement, surplus = calculation.statement, calculation.surplus
    books.record(
        books.get(BillingPeriod, run.period),
        Finalised(run, surplus.source, surplus.lrcc, dict(calculation.billing.withdrawal)),
    )
    for body in (*calculation.billing.turns, *calculation.passing.dues, *calculation.deferrals):
        books.record(books.get(Obligations), body)
    for event in announced(calculation):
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


def post_adjustment(books: Books, adjusted: Adjusted) -> None:
    period = books.get(BillingPeriod, adjusted.run.period)
    books.record(period, adjusted)
    books.post(
        SurplusCorrected(
            period=period.key,
            adjustment=len(period.state.adjustments),
            amount=adjusted.surplus,
            correction=adjusted.correction,
            lrcc=adjusted.lrcc,
        )
    )
