"""The JSON API. Amounts are decimal strings."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from datetime import date
from functools import partial
from tempfile import TemporaryFile
from typing import IO

from litestar import Router, get
from litestar.params import FromPath, FromQuery
from litestar.response import Stream
from msgspec import Struct
from msgspec.structs import replace

from ledger.audit.explain import Explanation
from ledger.audit.explain_pairs import PairsExplained
from ledger.checks.report import CheckReport
from ledger.exports.bill_workbook import write_bill
from ledger.exports.export import ExportFormat
from ledger.messages.statement import Line, Statement
from ledger.reports.accounts import Installment, PoolPeriod, pool_history
from ledger.reports.bill import Bill
from ledger.web import accounts, claims, events, invoicing, metering, periods, statements
from ledger.web.paging import Page
from ledger.web.parameters import (
    ForPeriod,
    Id,
    IssueNumber,
    OptionalId,
    Paged,
    Period,
    Reading,
    Search,
)

_route = partial(get, sync_to_thread=True)
_MEDIA_TYPES = {
    "csv": "text/csv",
    "parquet": "application/vnd.apache.parquet",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "beancount": "text/plain",
}


class ClaimDetail(Struct):
    claim: claims.ClaimView
    installments: Page[Installment]


def _download(write: Callable[[IO[bytes]], None], name: str, form: str) -> Stream:
    with ExitStack() as stack:
        file = stack.enter_context(TemporaryFile())
        write(file)
        owner, size = stack.pop_all(), file.tell()

    def chunks() -> Iterator[bytes]:
        with owner:
            file.seek(0)
            yield from iter(partial(file.read, 2**20), b"")

    headers = {
        "content-disposition": f'attachment; filename="{name}.{form}"',
        "content-length": str(size),
    }
    return Stream(chunks(), media_type=_MEDIA_TYPES.get(form), headers=headers)


@_route("/overview", summary="The pool's latest 36 periods, held runs, and what needs attention")
def overview(reader: Reading) -> periods.Overview:
    found = periods.overview(reader)
    return replace(found, periods=found.periods[-36:])


@_route("/periods", summary="The final periods, with their surplus and pool")
def period_list(reader: Reading, window: Paged) -> Page[PoolPeriod]:
    return window.cut(pool_history(reader.log, reader.position), reader.position)


@_route(
    "/periods/{period:str}",
    summary="A period's totals, corrections, findings, approvals and held runs",
)
def one_period(reader: Reading, period: Period) -> periods.PeriodView:
    return periods.period(reader, period)


@_route(
    "/periods/{period:str}/statement",
    summary="The final statement whole, or the latest preliminary one",
)
def statement(reader: Reading, period: Period, participant: OptionalId = None) -> Statement:
    return statements.statement(reader, period, participant)


@_route("/periods/{period:str}/lines", summary="That statement's lines")
def lines(
    reader: Reading, window: Paged, period: Period, participant: OptionalId = None
) -> Page[Line]:
    return window.cut(statements.statement(reader, period, participant).lines, reader.position)


@_route(
    "/periods/{period:str}/explanation",
    summary="A participant's lines as trees, down to the messages",
)
def explanation(
    reader: Reading,
    period: Period,
    participant: Id,
    kind: OptionalId = None,
    for_period: ForPeriod = None,
    claim: OptionalId = None,
    day: FromQuery[date | None] = None,
) -> Explanation:
    return statements.explanation(reader, period, participant, kind, for_period, claim, day)


@_route(
    "/periods/{period:str}/export",
    summary="A final statement as a file; for auditors, also the journal and the audit bundle",
    media_type="application/octet-stream",
)
def export(
    reader: Reading,
    period: Period,
    format: FromQuery[ExportFormat] = "csv",
    participant: OptionalId = None,
) -> Stream:
    write = partial(
        statements.write_export, reader, period=period, form=format, participant=participant
    )
    return _download(write, f"wesm-{period}", format)


@_route(
    "/periods/{period:str}/metering",
    summary="Who has reported on which day, and the daily balance and price",
)
def period_metering(
    reader: Reading, window: Paged, period: Period, q: Search = ""
) -> metering.Metering:
    return metering.metering(reader, period, window, q)


@_route(
    "/periods/{period:str}/check", summary="What a run would find now; it posts nothing (auditors)"
)
def check(reader: Reading, period: Period, allow_gaps: FromQuery[bool] = False) -> CheckReport:
    return metering.check(reader, period, allow_gaps)


@_route(
    "/periods/{period:str}/documents",
    summary="A statement's documents for invoicing, and their parties",
)
def documents(
    reader: Reading, window: Paged, period: Period, issue: IssueNumber = None, q: Search = ""
) -> invoicing.Documents:
    return invoicing.documents(reader, period, issue, window, q)


@_route(
    "/periods/{period:str}/pairs",
    summary="Whom a participant sold to and bought from, with VAT and EWT",
)
def pairs(
    reader: Reading,
    window: Paged,
    period: Period,
    participant: Id,
    issue: IssueNumber = None,
    q: Search = "",
) -> invoicing.PairsView:
    return invoicing.pairs(reader, period, participant, issue, window, q)


@_route(
    "/periods/{period:str}/pair", summary="A participant's pairs with one counterparty, as trees"
)
def pair(
    reader: Reading, period: Period, participant: Id, counterparty: Id, issue: IssueNumber = None
) -> PairsExplained:
    return invoicing.explanation(reader, period, participant, counterparty, issue)


@_route("/periods/{period:str}/bill", summary="A member's bill, with the operator's signs")
def bill(reader: Reading, period: Period, participant: Id) -> Bill:
    return invoicing.bill(reader, period, participant)


@_route(
    "/periods/{period:str}/bill/export",
    summary="That bill as a workbook",
    media_type=_MEDIA_TYPES["xlsx"],
)
def bill_workbook(reader: Reading, period: Period, participant: Id) -> Stream:
    found = invoicing.bill(reader, period, participant)
    plain_id = re.sub(r"[^A-Za-z0-9_-]+", "_", participant)[
        :60
    ]  # an id may hold what a header must not
    return _download(
        partial(write_bill, found),
        f"wesm-{period}{'-PRELIMINARY' * found.preliminary}-{plain_id}",
        "xlsx",
    )


@_route("/participants", summary="The participants")
def participants(reader: Reading, window: Paged) -> Page[accounts.Participant]:
    return window.cut(list(accounts.participants(reader).values()), reader.position)


@_route("/account", summary="A participant's rebate account, and its totals by period")
def account(reader: Reading, window: Paged, participant: Id) -> accounts.Account:
    return accounts.account(reader, participant, window)


@_route("/claims", summary="The claims, each with its timeline")
def claim_list(reader: Reading, window: Paged) -> Page[claims.ClaimView]:
    return window.cut([view for view, _ in claims.claims(reader)], reader.position)


@_route("/claim", summary="One claim, with each customer's installments")
def one_claim(reader: Reading, window: Paged, claim: Id) -> ClaimDetail:
    view, rows = claims.claim(reader, claim)
    return ClaimDetail(view, window.cut(rows, reader.position))


@_route("/refusals", summary="The refused records, the latest first (auditors)")
def refusals(reader: Reading, window: Paged) -> Page[events.RefusedRecord]:
    return events.refused(reader, window)


@_route("/events", summary="The event log, the latest first (auditors)")
def event_list(reader: Reading, window: Paged, type: OptionalId = None) -> Page[events.LogEntry]:
    return events.events(reader, window, type)


@_route("/events/{position:int}", summary="One event, with its data (auditors)")
def one_event(reader: Reading, position: FromPath[int]) -> events.EventView:
    return events.event(reader, position)


ROUTER = Router(
    "/api",
    route_handlers=[
        *(overview, period_list, one_period, statement, lines, explanation, export),
        *(period_metering, check, documents, pairs, pair, bill, bill_workbook),
        *(participants, account, claim_list, one_claim, refusals, event_list, one_event),
    ],
)
