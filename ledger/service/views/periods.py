"""Queries for the overview of the market and for one billing period."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date

from msgspec import Struct
from msgspec.structs import replace

from ledger.clock import manila_today
from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import BillingPeriod
from ledger.messages.statement import Line, PoolMovement, Seal, totals
from ledger.reports.accounts import PoolPeriod, pool_history
from ledger.reports.outdated import Outdated, outdated_periods
from ledger.reports.status import OpenRequest, Overdue, open_requests, status
from ledger.rules.money import Money
from ledger.service.views import corrections, documents, metering, reviews
from ledger.service.views.corrections import AdjustmentView, CorrectedDate, RestatementView
from ledger.service.views.reviews import ReviewView, RunAwaitingApproval
from ledger.service.views.view import LedgerView, NotFound


class Overview(Struct, kw_only=True):
    """The whole market's periods, and everything that needs attention.

    Attributes:
        periods: The final periods as issued, but with any corrected dates.
        preliminary: The periods that have a preliminary statement and no final one.
        open: The periods that are not final, but have readings or a run.
        refused: The number of refused records, or None if it is hidden.
        corrected_surplus: The surplus by period, where it differs from the issued one.
        restatements: The latest first.
        review: The review setting for the next final run. A mirror has none.
    """

    position: int
    periods: list[PoolPeriod]
    preliminary: list[str]
    open: list[str]
    held: list[OpenRequest]
    overdue: list[Overdue]
    refused: int | None
    notices: list[str]
    outdated: list[Outdated]
    corrected_surplus: dict[str, Money]
    corrected_dates: list[CorrectedDate]
    restatements: list[RestatementView]
    review: str | None
    awaiting_approval: list[RunAwaitingApproval]


class PeriodView(Struct, kw_only=True):
    """One period's totals, corrections, reviews and held runs.

    Attributes:
        run: The kind of its statement, or None if it has no statement yet.
        restatements: The restatements that cover it, each with only this period's errata.
        outdated: Explains why current data would change the period, if it would.
        reviews: The latest first.
    """

    period: str
    run: str | None = None
    issued: date | None = None
    corrected_date: date | None = None
    surplus: Money | None = None
    pool: PoolMovement | None = None
    by_kind: dict[str, Money] = {}
    by_billed_to: dict[str, Money] = {}
    notes: list[str] = []
    seal: Seal | None = None
    held: list[OpenRequest]
    awaiting_approval: list[RunAwaitingApproval]
    adjustments: list[AdjustmentView] = []
    restatements: list[RestatementView] = []
    outdated: Outdated | None = None
    has_documents: bool = False
    reviews: list[ReviewView] = []


def list_final_periods(view: LedgerView) -> list[PoolPeriod]:
    """Return the surplus and the pool of each final period, oldest first."""
    return pool_history(view.log, view.position)


def get_overview(view: LedgerView) -> Overview:
    """Return the market's periods, held runs, corrections and notices."""
    report = status(view.log, manila_today(), view.position)
    preliminary = _list_preliminary_periods(view)
    started = {*preliminary, *metering.list_open_periods_with_readings(view)}
    started.update(run.period for run in report.held)
    current_surplus = view.books.pool.surplus
    corrected_surplus = {
        issued.period: current_surplus[issued.period]
        for issued in report.periods
        if current_surplus[issued.period] != issued.surplus
    }
    return Overview(
        position=report.position,
        periods=report.periods,
        preliminary=preliminary,
        open=sorted(started.difference(view.final_periods)),
        held=report.held,
        overdue=report.overdue,
        refused=report.refused,
        notices=report.notices,
        outdated=report.outdated,
        corrected_surplus=corrected_surplus,
        corrected_dates=corrections.list_corrected_dates(view),
        restatements=corrections.list_restatements(view),
        review=report.review,
        awaiting_approval=reviews.list_awaiting_approval(view),
    )


def _list_preliminary_periods(view: LedgerView) -> list[str]:
    """Return the periods that have a preliminary statement but no final one, in order."""
    periods_with_runs = set(view.log.streams(BillingPeriod.stream(), view.position))
    not_final = sorted(periods_with_runs.difference(view.final_periods))
    return [period for period in not_final if view.books.period(period).preview]


def require_started(view: LedgerView, period: str) -> None:
    """Raise NotFound unless a period has a statement, a held run or readings."""
    has_held_run = any(run.period == period for run in open_requests(view.books))
    if view.find_statement(period) or has_held_run or metering.has_readings(view, period):
        return
    raise NotFound(
        Diagnostic(
            "unknown_period",
            f"{period} has no readings and no run",
            hint="the overview lists the periods",
        )
    )


def get_period(view: LedgerView, period: str, participant: str | None = None) -> PeriodView:
    """Return a period. With a participant, totals count only its lines and those billed to it."""
    require_started(view, period)
    awaiting_approval = reviews.list_awaiting_approval(view)
    without_statement = PeriodView(
        period=period,
        held=[run for run in open_requests(view.books) if run.period == period],
        awaiting_approval=[run for run in awaiting_approval if run.period == period],
        reviews=reviews.list_reviews(view, period),
    )
    statement = view.find_statement(period, participant)
    if statement is None:
        return without_statement
    return replace(
        without_statement,
        run=statement.run,
        issued=statement.date,
        corrected_date=corrections.find_corrected_date(view, period),
        surplus=statement.surplus,
        pool=statement.pool,
        by_kind=_total_by_kind(statement.lines),
        by_billed_to=totals(statement.lines),
        notes=statement.notes,
        seal=statement.seal,
        adjustments=corrections.list_adjustments(view, period, participant),
        restatements=_list_restatements_covering(view, period),
        has_documents=documents.has_documents(view, period),
    )


def _total_by_kind(lines: Iterable[Line]) -> dict[str, Money]:
    """Add up statement lines by kind, in alphabetical order of the kinds."""
    amounts: dict[str, Money] = defaultdict(Money)
    for line in lines:
        amounts[line.kind] += line.amount
    return dict(sorted(amounts.items()))


def _list_restatements_covering(view: LedgerView, period: str) -> list[RestatementView]:
    """Return the restatements that include a period, each with only that period's errata."""
    covering = []
    for restatement in corrections.list_restatements(view):
        if restatement.first_period <= period <= restatement.last_period:
            errata = [erratum for erratum in restatement.errata if erratum.period == period]
            covering.append(replace(restatement, errata=errata))
    return covering


def find_outdated(view: LedgerView, period: str) -> Outdated | None:
    """Explain why current data would change a final period, or return None if it would not."""
    if period not in view.final_periods:
        return None
    every_outdated = outdated_periods(view.facts, view.books)
    return next((outdated for outdated in every_outdated if outdated.period == period), None)
