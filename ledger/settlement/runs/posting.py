"""Posts a run's result, by calling the business methods of the aggregates."""

from msgspec import Struct

from ledger.domain.allocation import AllocationRegister
from ledger.domain.billing_period import BillingPeriod, PeriodAdjusted
from ledger.domain.documents import Energy
from ledger.domain.installment_plan import InstallmentPlan
from ledger.domain.obligations import Obligations
from ledger.domain.rebate_account import RebateAccount
from ledger.domain.retention_pool import Erratum, PoolRestated, RetentionPool, StatementRedated
from ledger.errors import Held, LedgerError
from ledger.messages.facts import SettlementRequested
from ledger.messages.outbound import StatementIssued
from ledger.messages.statement import Line, Statement, totals
from ledger.settlement.books.books import Books, DraftBooks
from ledger.settlement.runs.calculation import Calculation
from ledger.settlement.runs.results import PeriodCorrection, RunResult
from ledger.store import seals
from ledger.store.bodies import TOPICS


class Restatement(Struct, frozen=True):
    """A posted restatement: its summary, and the correction of each of its periods."""

    restated: PoolRestated
    periods: list[PeriodAdjusted]


Posted = Statement | PeriodAdjusted | Restatement | StatementRedated


def post(books: Books, result: RunResult, errata: list[Erratum]) -> Posted:
    """Record a run's result in the books. Only a restatement has `errata`."""
    if result.only_corrects_date:
        run = result.run
        books.get(RetentionPool).redate_statement(run.period, run.requested, run.revision)
        return books.pool.redated[run.period]
    if result.calculation and result.kind == "final":
        return _post_final_run(books, result.calculation)
    if result.calculation:
        return _post_preliminary_run(books, result.calculation)

    post_corrections(books, result.corrections)
    last = result.adjustments[-1]
    if not last.restated:
        return last
    reason = last.reason or ""
    closing = last.restated.closing
    books.get(RetentionPool).restate_balance(result.run, reason, closing, errata)
    return Restatement(PoolRestated(result.run, reason, closing, errata), result.adjustments)


def _post_preliminary_run(books: Books, calculation: Calculation) -> Statement:
    """Keep a preliminary statement with its period. Nothing is billed or published."""
    run = calculation.run
    energy = Energy(calculation.surplus.injection, calculation.surplus.withdrawal)
    period = books.get(BillingPeriod, run.period)
    period.record_preliminary_run(run, calculation.statement, energy, calculation.allocation)
    return calculation.statement


def _post_final_run(books: Books, calculation: Calculation) -> Statement:
    """Record a final run, post its amounts, and then seal and issue its statement."""
    run = calculation.run
    surplus = calculation.surplus
    statement = calculation.statement
    books.get(BillingPeriod, run.period).begin_final_run(
        run,
        source=surplus.source,
        lrcc=surplus.lrcc,
        withdrawal=dict(calculation.billing.withdrawal),
        energy=Energy(surplus.injection, surplus.withdrawal),
    )
    post_amounts(books, calculation)
    # The seal covers the log up to here, so the events must be in the log first.
    books.save()
    try:
        seal = seals.seal(statement, books.log.head())
    except LedgerError as error:
        raise Held([error.diagnostic]) from None
    issued = StatementIssued(
        period=run.period,
        date=statement.date,
        pool=statement.pool,
        lines=len(statement.lines),
        totals=totals(statement.lines),
        notes=statement.notes,
        seal=seal,
    )
    books.issue_statement(issued)
    return books.statement(run.period)


def post_amounts(books: Books | DraftBooks, calculation: Calculation) -> None:
    """Post all that a final run decides, up to the issue of its statement.

    The order is part of the store's format: a replay expects the same events in the same order.
    """
    period = calculation.run.period
    surplus = calculation.surplus
    _post_obligations(books.get(Obligations), calculation)
    pool = books.get(RetentionPool)
    pool.record_surplus(period, surplus.amount, surplus.lrcc, surplus.withdrawal)
    for terms in calculation.billing.plans:
        books.get(InstallmentPlan, terms.claim).schedule(terms)
    for line in calculation.statement.lines:
        _post_line(books, period, line)
    for line in calculation.statement.deferred:
        books.get(RebateAccount, line.participant).defer(period, line)
    if calculation.allocation:
        books.get(AllocationRegister).issue_documents(calculation.run, calculation.allocation)


def _post_obligations(obligations: Obligations, calculation: Calculation) -> None:
    """Record what the statement leaves for later ones: claims, charges and deferred rebates."""
    for claim in calculation.billing.started:
        obligations.start_claim(claim)
    if calculation.billing.reviewed:
        obligations.close_finished_claims(calculation.billing.reviewed)
    for charge in calculation.charge_billing.new_totals:
        obligations.bill_charge(charge)
    for deferral in calculation.deferrals:
        obligations.change_deferral(deferral)


def _post_line(books: Books | DraftBooks, period: str, line: Line) -> None:
    """Post one line of `period`'s statement to the aggregate that its kind belongs to."""
    if line.kind == "rebate":
        books.get(RebateAccount, line.participant).deduct_rebate(period, line)
    elif line.kind == "interest":
        books.get(RebateAccount, line.participant).accrue_interest(period, line)
    elif line.kind == "installment":
        assert line.claim
        books.get(InstallmentPlan, line.claim).bill_installment(period, line)
    else:
        books.get(BillingPeriod, period).post_line(line)


def post_corrections(books: Books | DraftBooks, corrections: list[PeriodCorrection]) -> None:
    """Post each period's correction, its corrected surplus and any documents issued again."""
    for correction in corrections:
        adjustment = correction.adjustment
        books.get(BillingPeriod, adjustment.run.period).adjust(adjustment)
        books.get(RetentionPool).correct_surplus(adjustment, correction.number)
        if correction.documents:
            books.get(AllocationRegister).issue_documents(adjustment.run, correction.documents)


def latest_posted(books: Books, request: SettlementRequested) -> Posted:
    """Read back what the latest run of a request's kind and period posted.

    For a restatement, this is the latest restatement of any period.
    """
    period = request.period
    if request.run == "preliminary":
        return books.preview(period).statement
    if request.run == "final":
        return books.pool.redated.get(period) or books.statement(period)
    if request.run == "adjustment":
        return books.period(period).adjustments[-1]
    (entry,) = books.log.latest(RetentionPool.stream(), [TOPICS[PoolRestated]], 1, books.position)
    restated: PoolRestated = entry.body
    adjustments = [
        adjustment
        for final_period in books.periods
        for adjustment in books.period(final_period).adjustments
        if adjustment.run.known == restated.run.known
    ]
    return Restatement(restated, adjustments)
