"""The market and its periods, as one viewer may see them."""

from collections import defaultdict
from datetime import date

from litestar.exceptions import NotFoundException
from msgspec import Struct
from msgspec.structs import replace

from ledger.clock import manila_today
from ledger.domain.billing_period import BillingPeriod
from ledger.messages.statement import PoolMovement, Seal, totals
from ledger.reports.accounts import PoolPeriod
from ledger.reports.outdated import Outdated, outdated_periods
from ledger.reports.status import OpenRequest, Overdue, open_requests, status
from ledger.rules.money import Money
from ledger.web import corrections, invoicing, metering, reviews
from ledger.web.corrections import Adjustment, CorrectedDate, Restatement
from ledger.web.reader import Reader
from ledger.web.reviews import Awaiting, ReviewView


class Overview(Struct, kw_only=True):
    """Surplus and pool are the whole market's, and open to every token."""

    position: int
    periods: list[PoolPeriod]  # as issued, but for their dates
    preliminary: list[str]
    open: list[str]  # those that are not final, and have data or a run
    held: list[OpenRequest]
    overdue: list[Overdue]
    refused: int | None  # None for a participant
    notices: list[str]
    outdated: list[Outdated]
    corrected_surplus: dict[str, Money]  # by period, where it is not the issued one
    corrected_dates: list[CorrectedDate]
    restatements: list[Restatement]  # the latest first
    review: str | None  # the setting for the next final run; None in a mirror
    awaiting_approval: list[Awaiting]


class PeriodView(Struct, kw_only=True):
    period: str
    run: str | None = None  # None before any statement
    issued: date | None = None
    corrected_date: date | None = None
    surplus: Money | None = None
    pool: PoolMovement | None = None
    by_kind: dict[str, Money] = {}
    by_billed_to: dict[str, Money] = {}
    notes: list[str] = []
    seal: Seal | None = None
    held: list[OpenRequest]
    awaiting_approval: list[Awaiting]
    adjustments: list[Adjustment] = []
    restatements: list[Restatement] = []  # each with this period's errata
    outdated: Outdated | None = None
    has_documents: bool = False
    reviews: list[ReviewView] = []  # the latest first


def overview(reader: Reader) -> Overview:
    found, books = status(reader.log, manila_today(), reader.position), reader.books
    later = sorted(
        {*reader.log.streams(BillingPeriod.stream(), reader.position)} - {*books.periods}
    )
    previewed, held = [period for period in later if books.period(period).preview], _held(reader)
    begun = {*previewed, *(run.period for run in held), *metering.periods_with_data(reader)}
    surplus = books.pool.surplus
    market = Overview(
        position=found.position,
        periods=found.periods,
        preliminary=previewed,
        open=sorted(begun - {*books.periods}),
        held=held,
        overdue=found.overdue,
        refused=found.refused,
        notices=found.notices,
        outdated=found.outdated,
        corrected_surplus={
            p.period: surplus[p.period] for p in found.periods if surplus[p.period] != p.surplus
        },
        corrected_dates=corrections.corrected_dates(reader),
        restatements=corrections.restatements(reader),
        review=found.review,
        awaiting_approval=reviews.awaiting_approval(reader),
    )
    if reader.viewer.is_auditor:
        return market
    # Notices quote other participants' messages.
    overdue = [each for each in found.overdue if each.participant == reader.viewer.participant]
    return replace(market, overdue=overdue, refused=None, notices=[], outdated=[])


def _held(reader: Reader) -> list[OpenRequest]:
    """Reasons quote other participants' messages, so only an auditor gets them."""
    runs = open_requests(reader.books)
    return (
        runs
        if reader.viewer.is_auditor
        else [replace(run, source="", id="", reasons=[]) for run in runs]
    )


def must_have_begun(reader: Reader, period: str) -> None:
    is_held = any(run.period == period for run in open_requests(reader.books))
    if not (reader.statement(period) or is_held or metering.has_data(reader, period)):
        raise NotFoundException(
            f"{period} has had no run, and has no readings; the overview lists the periods"
        )


def period(reader: Reader, name: str) -> PeriodView:
    must_have_begun(reader, name)
    held = [run for run in _held(reader) if run.period == name]
    awaiting = [run for run in reviews.awaiting_approval(reader) if run.period == name]
    view = PeriodView(
        period=name, held=held, awaiting_approval=awaiting, reviews=reviews.of_period(reader, name)
    )
    if not (found := reader.statement(name)):
        return view
    by_kind: dict[str, Money] = defaultdict(Money)
    for line in found.lines:
        by_kind[line.kind] += line.amount
    redated = reader.books.pool.redated.get(name)
    return replace(
        view,
        run=found.run,
        issued=found.date,
        corrected_date=redated.date if redated else None,
        surplus=found.surplus,
        pool=found.pool,
        by_kind=dict(sorted(by_kind.items())),
        by_billed_to=totals(found.lines),
        notes=found.notes,
        seal=found.seal,
        adjustments=corrections.adjustments(reader, name),
        restatements=_restatements(reader, name),
        outdated=_outdated(reader, name),
        has_documents=invoicing.has_documents(reader, name),
    )


def _restatements(reader: Reader, period: str) -> list[Restatement]:
    return [
        replace(each, errata=[erratum for erratum in each.errata if erratum.period == period])
        for each in corrections.restatements(reader)
        if each.first_period <= period <= each.last_period
    ]


def _outdated(reader: Reader, period: str) -> Outdated | None:
    if not reader.viewer.is_auditor or period not in reader.books.periods:
        return None
    return next(
        (each for each in outdated_periods(reader.facts, reader.books) if each.period == period),
        None,
    )
