"""The market and its periods, a statement and its explanations, as one viewer may see them."""

from collections import defaultdict
from datetime import date
from threading import Semaphore
from typing import IO

from litestar.exceptions import NotFoundException
from msgspec import Struct
from msgspec.structs import replace

from ledger.audit import explain
from ledger.clock import manila_today
from ledger.domain.billing_period import BillingPeriod
from ledger.exports import export
from ledger.messages.statement import PoolMovement, Seal, Statement, part_for, totals
from ledger.reports.accounts import PoolPeriod
from ledger.reports.status import OpenRequest, Overdue, open_requests, status
from ledger.rules.money import Money
from ledger.settlement.books.books import Books
from ledger.web.reader import Reader

_recalculating = Semaphore(2)  # each one takes a run's memory


class Overview(Struct):
    """Surplus and pool are the whole market's, and open to every token."""

    position: int
    periods: list[PoolPeriod]
    preliminary: list[str]
    held: list[OpenRequest]
    overdue: list[Overdue]
    refused: int | None  # None for a participant
    notices: list[str]


class Adjustment(Struct):
    issued: date
    surplus: Money
    correction: Money
    bill_in: str
    differences: dict[str, Money]  # by `billed_to`


class PeriodView(Struct, kw_only=True):
    period: str
    run: str | None = None  # None before any statement
    issued: date | None = None
    surplus: Money | None = None
    pool: PoolMovement | None = None
    by_kind: dict[str, Money] = {}
    by_billed_to: dict[str, Money] = {}
    notes: list[str] = []
    seal: Seal | None = None
    held: list[OpenRequest]
    adjustments: list[Adjustment] = []


def overview(reader: Reader) -> Overview:
    found, books = status(reader.log, manila_today(), reader.position), reader.books
    later = sorted({*reader.log.streams(BillingPeriod.stream(), reader.position)} - {*books.periods})
    previewed = [period for period in later if books.period(period).preview]
    if reader.viewer.is_auditor:
        return Overview(
            found.position, found.periods, previewed, found.held, found.overdue, found.refused, found.notices
        )
    # Notices quote other participants' messages.
    overdue = [each for each in found.overdue if each.participant == reader.viewer.participant]
    return Overview(found.position, found.periods, previewed, _held(reader), overdue, None, [])


def _held(reader: Reader) -> list[OpenRequest]:
    """Reasons quote other participants' messages, so only an auditor gets them."""
    runs = open_requests(reader.books)
    return runs if reader.viewer.is_auditor else [replace(run, source="", id="", reasons=[]) for run in runs]


def period(reader: Reader, name: str) -> PeriodView:
    held = [run for run in _held(reader) if run.period == name]
    if not (found := reader.statement(name)):
        if not held:
            raise NotFoundException(f"{name} has had no run; the overview lists the periods")
        return PeriodView(period=name, held=held)
    by_kind: dict[str, Money] = defaultdict(Money)
    for line in found.lines:
        by_kind[line.kind] += line.amount
    adjustments = [
        Adjustment(
            each.run.issued,
            each.surplus,
            each.correction,
            each.bill_in,
            totals(d for d in each.differences if reader.viewer.sees(d.participant, d.billed_to)),
        )
        for each in reader.books.period(name).adjustments
    ]
    return PeriodView(
        period=name,
        run=found.run,
        issued=found.date,
        surplus=found.surplus,
        pool=found.pool,
        by_kind=dict(sorted(by_kind.items())),
        by_billed_to=totals(found.lines),
        notes=found.notes,
        seal=found.seal,
        held=held,
        adjustments=adjustments,
    )


def statement(reader: Reader, period: str, participant: str | None = None) -> Statement:
    if not (found := reader.statement(period)):
        raise NotFoundException(f"{period} has no statement; the overview lists the periods")
    if participant is None:
        return found
    part = replace(part_for(found, participant), notes=found.notes)
    if not (part.lines or part.deferred or participant == reader.viewer.participant):
        raise reader.absent(f"line for {participant} in {period}")
    return part


def explanation(
    reader: Reader,
    period: str,
    participant: str,
    kind: str | None,
    for_period: str | None,
    claim: str | None,
    day: date | None,
) -> explain.Explanation:
    shown = statement(reader, period, participant)
    chosen = {
        line
        for line in (*shown.lines, *shown.deferred)
        if line.participant == participant
        and all(
            wanted in (None, has)
            for wanted, has in ((kind, line.kind), (for_period, line.for_period), (claim, line.claim))
        )
    }
    if not chosen:
        raise NotFoundException(f"the statement of {period} has no such line; open an amount on it")
    if reader.log.is_mirror:
        raise NotFoundException("this is a mirror, which has no facts; use the ledger that it follows")
    then, now = reader.books.period(period), Books(reader.log, reader.log.head().position).period(period)
    if not then.statement and (now.statement or now.preview != then.preview):
        raise NotFoundException(f"a later run of {period} replaced this one; open the latest statement")
    with _recalculating:
        found = explain.explain(
            reader.log, period, participant, kind, [day] if day else (), None, reader.viewer.is_auditor
        )
    lines = [each for each in found.lines if each.line in chosen]
    total = Money.total(each.line.amount for each in lines if each.line not in shown.deferred)
    return replace(found, lines=lines, total=total)


def write_export(reader: Reader, file: IO[bytes], period: str, form: str, participant: str | None) -> None:
    if form not in export.TABLES:
        reader.viewer.must_audit("the journal and the audit bundle")
    found = statement(reader, period, participant)
    if found.run != "final":
        raise NotFoundException(f"{period} is not final; only a final statement is exported")
    if form in export.TABLES:
        export.TABLES[form](found, file)
    elif form == "bundle" and reader.log.is_mirror:
        raise NotFoundException("this is a mirror, which has no facts; use the ledger that it follows")
    else:
        with _recalculating:
            export.write(reader.log, file, export.form_of(None, form, period, participant), period)
