"""Adjustments, restatements, errata and corrected dates, as one viewer may see them.

A reason is free text and an erratum quotes lines, so only an auditor gets either.
"""

from datetime import date

from msgspec import Struct

from ledger.domain.retention_pool import PoolRestated, RetentionPool
from ledger.messages.statement import PoolMovement, totals
from ledger.rules.money import Money
from ledger.settlement.books.books import Books
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST
from ledger.web.reader import Reader


class Adjustment(Struct):
    """What an adjustment run, or a restatement, made of one period."""

    issued: date
    surplus: Money
    correction: Money
    bill_in: str
    differences: dict[str, Money]  # by `billed_to`
    run: str
    restated: PoolMovement | None  # what the period should have done to the pool
    reason: str | None


class ErratumView(Struct):
    """A run that the rules of a later version did not reproduce."""

    period: str
    run: str
    version: str
    differences: list[str]  # the first few


class Restatement(Struct):
    first_period: str
    last_period: str
    issued: date
    version: str
    closing: Money  # the pool as restated
    reason: str | None
    errata: list[ErratumView]


class CorrectedDate(Struct):
    period: str
    issued: date | None  # as its statement says
    date: date


def adjustments(reader: Reader, period: str) -> list[Adjustment]:
    viewer = reader.viewer
    return [
        Adjustment(
            each.run.issued,
            each.surplus,
            each.correction,
            each.bill_in,
            totals(
                line for line in each.differences if viewer.sees(line.participant, line.billed_to)
            ),
            "restatement" if each.restated else "adjustment",
            each.restated,
            each.reason if viewer.is_auditor else None,
        )
        for each in reader.books.period(period).adjustments
    ]


def restatements(reader: Reader) -> list[Restatement]:
    """The latest first."""
    rows = reader.log.latest(
        RetentionPool.stream(), [TOPICS[PoolRestated]], LATEST, reader.position
    )
    return [_restatement(reader, row.body, row.position) for row in rows]


def _restatement(reader: Reader, restated: PoolRestated, position: int) -> Restatement:
    run, audits = restated.run, reader.viewer.is_auditor
    errata = [
        ErratumView(
            each.run.period, each.kind, each.run.version, each.differences if audits else []
        )
        for each in restated.errata
    ]
    last = Books(reader.log, position).periods[-1]
    reason = restated.reason if audits else None
    return Restatement(run.period, last, run.issued, run.version, restated.closing, reason, errata)


def corrected_dates(reader: Reader) -> list[CorrectedDate]:
    books = reader.books
    return [
        CorrectedDate(period, books.statement(period).date, redated.date)
        for period, redated in sorted(books.pool.redated.items())
    ]
