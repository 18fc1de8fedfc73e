"""Queries for adjustments, restatements, errata and corrected dates."""

from datetime import date

from msgspec import Struct

from ledger.domain.retention_pool import PoolRestated, RetentionPool
from ledger.messages.statement import PoolMovement, totals
from ledger.rules.money import Money
from ledger.service.views.view import LedgerView
from ledger.settlement.books.books import Books
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST


class AdjustmentView(Struct, kw_only=True):
    """How an adjustment run or a restatement corrected one period.

    Attributes:
        surplus: The period's surplus as corrected.
        correction: The amount that enters the pool.
        bill_in: The period whose statement bills the differences.
        differences: The total difference for each member that is billed.
        restated: For a restatement, how the period should have changed the pool.
    """

    issued: date
    surplus: Money
    correction: Money
    bill_in: str
    differences: dict[str, Money]
    run: str
    restated: PoolMovement | None
    reason: str | None


class ErratumView(Struct):
    """A run that a later version of the rules did not reproduce, with its first differences."""

    period: str
    run: str
    version: str
    differences: list[str]


class RestatementView(Struct, kw_only=True):
    """A restatement of a range of periods. `closing` is the pool's balance as restated."""

    first_period: str
    last_period: str
    issued: date
    version: str
    closing: Money
    reason: str | None
    errata: list[ErratumView]


class CorrectedDate(Struct):
    """A final statement that says `issued`, but whose date was later corrected to `date`."""

    period: str
    issued: date | None
    date: date


def list_adjustments(
    view: LedgerView, period: str, participant: str | None = None
) -> list[AdjustmentView]:
    """Return a period's corrections in order.

    With a participant, the differences count only its own lines and the lines billed to it.
    """
    adjustments = []
    for adjustment in view.books.period(period).adjustments:
        lines = [
            line
            for line in adjustment.differences
            if participant in (None, line.participant, line.billed_to)
        ]
        adjustments.append(
            AdjustmentView(
                issued=adjustment.run.issued,
                surplus=adjustment.surplus,
                correction=adjustment.correction,
                bill_in=adjustment.bill_in,
                differences=totals(lines),
                run="restatement" if adjustment.restated else "adjustment",
                restated=adjustment.restated,
                reason=adjustment.reason,
            )
        )
    return adjustments


def list_restatements(view: LedgerView) -> list[RestatementView]:
    """Return every restatement, the latest first."""
    entries = view.log.latest(RetentionPool.stream(), [TOPICS[PoolRestated]], LATEST, view.position)
    return [_describe_restatement(view, entry.body, entry.position) for entry in entries]


def _describe_restatement(view: LedgerView, event: PoolRestated, position: int) -> RestatementView:
    """Describe a restatement, which covers the periods that were final at its log position."""
    errata = [
        ErratumView(erratum.run.period, erratum.kind, erratum.run.version, erratum.differences)
        for erratum in event.errata
    ]
    return RestatementView(
        first_period=event.run.period,
        last_period=Books(view.log, position).periods[-1],
        issued=event.run.issued,
        version=event.run.version,
        closing=event.closing,
        reason=event.reason,
        errata=errata,
    )


def list_corrected_dates(view: LedgerView) -> list[CorrectedDate]:
    """Return the final statements whose date of issue was corrected, in order of period."""
    return [
        CorrectedDate(period, view.books.statement(period).date, correction.date)
        for period, correction in sorted(view.books.pool.redated.items())
    ]


def find_corrected_date(view: LedgerView, period: str) -> date | None:
    """Return the corrected date of issue of a period's statement, if it was corrected."""
    correction = view.books.pool.redated.get(period)
    return correction.date if correction else None
