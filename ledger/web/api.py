"""The routes of the JSON API. Amounts are decimal strings.

The handlers read the store with blocking calls, so each one runs in a thread.
"""

from datetime import date
from functools import partial

from litestar import Router, get
from litestar.params import FromPath, FromQuery
from litestar.response import Stream
from msgspec import Struct
from msgspec.structs import replace

from ledger.messages.statement import Line, Statement
from ledger.service.results import (
    Bill,
    CheckReport,
    Explanation,
    ExportFormat,
    Installment,
    PairsExplained,
    PoolPeriod,
)
from ledger.service.views import events
from ledger.service.views.accounts import AccountView, ParticipantView
from ledger.service.views.bill_layout import write_bill
from ledger.service.views.claims import ClaimView
from ledger.service.views.detail import DetailFormat, DetailQuery
from ledger.service.views.documents import DocumentsView, PairsView
from ledger.service.views.metering import MeteringView, MissingRange, check_period
from ledger.service.views.paging import Page
from ledger.service.views.periods import Overview, PeriodView, list_final_periods
from ledger.service.views.statements import LineQuery
from ledger.web.access import auditors_only
from ledger.web.downloads import MEDIA_TYPES, build_download, make_header_safe
from ledger.web.parameters import (
    ForPeriod,
    Id,
    IssueNumber,
    OptionalId,
    PagingDependency,
    Period,
    ReaderDependency,
    Search,
    TradingDate,
)
from ledger.web.reader import Reader
from ledger.web.visibility import detail, participants, periods, statements

_OVERVIEW_PERIODS = 36


class ClaimResponse(Struct):
    claim: ClaimView
    installments: Page[Installment]


@get("/overview", summary="The latest 36 periods, held runs and notices", sync_to_thread=True)
def get_overview(reader: ReaderDependency) -> Overview:
    overview = periods.get_overview(reader)
    return replace(overview, periods=overview.periods[-_OVERVIEW_PERIODS:])


@get("/periods", summary="The final periods, with their surplus and pool", sync_to_thread=True)
def list_periods(reader: ReaderDependency, paging: PagingDependency) -> Page[PoolPeriod]:
    return paging.paginate(list_final_periods(reader.view), reader.view.position)


@get(
    "/periods/{period:str}",
    summary="A period's totals, corrections, findings, approvals and held runs",
    sync_to_thread=True,
)
def get_period(reader: ReaderDependency, period: Period) -> PeriodView:
    return periods.get_period(reader, period)


@get(
    "/periods/{period:str}/statement",
    summary="The final statement, or the latest preliminary statement",
    sync_to_thread=True,
)
def get_statement(
    reader: ReaderDependency, period: Period, participant: OptionalId = None
) -> Statement:
    return statements.get_statement(reader, period, participant)


@get("/periods/{period:str}/lines", summary="The statement's lines, in pages", sync_to_thread=True)
def list_lines(
    reader: ReaderDependency,
    paging: PagingDependency,
    period: Period,
    participant: OptionalId = None,
) -> Page[Line]:
    statement = statements.get_statement(reader, period, participant)
    return paging.paginate(statement.lines, reader.view.position)


@get(
    "/periods/{period:str}/explanation",
    summary="How a participant's lines were calculated, down to the source messages",
    sync_to_thread=True,
)
def explain_lines(
    reader: ReaderDependency,
    period: Period,
    participant: Id,
    kind: OptionalId = None,
    for_period: ForPeriod = None,
    claim: OptionalId = None,
    day: TradingDate = None,
) -> Explanation:
    query = LineQuery(
        period=period, participant=participant, kind=kind, for_period=for_period, claim=claim
    )
    return statements.explain_lines(reader, query, day)


@get(
    "/periods/{period:str}/export",
    summary="A final statement as a file. Auditors can also get the journal and the audit bundle",
    media_type="application/octet-stream",
    sync_to_thread=True,
)
def download_export(
    reader: ReaderDependency,
    period: Period,
    format: FromQuery[ExportFormat] = "csv",
    participant: OptionalId = None,
) -> Stream:
    write = partial(
        statements.write_export, reader, period=period, file_format=format, participant=participant
    )
    return build_download(write, f"wesm-{period}", format)


@get(
    "/periods/{period:str}/detail",
    summary="The MWh, price and amount of every interval behind the trading lines, as a file",
    media_type="application/octet-stream",
    sync_to_thread=True,
)
def download_detail(
    reader: ReaderDependency,
    period: Period,
    format: FromQuery[DetailFormat] = "csv",
    participant: OptionalId = None,
) -> Stream:
    query = DetailQuery(period=period, participant=participant, file_format=format)
    return _build_detail_download(reader, query)


@get(
    "/periods/{period:str}/detail/meters",
    summary="The meter rows that the statement used, as a file",
    media_type="application/octet-stream",
    sync_to_thread=True,
)
def download_meter_rows(
    reader: ReaderDependency,
    period: Period,
    format: FromQuery[DetailFormat] = "csv",
    participant: OptionalId = None,
) -> Stream:
    query = DetailQuery(period=period, participant=participant, file_format=format, meters=True)
    return _build_detail_download(reader, query)


def _build_detail_download(reader: Reader, query: DetailQuery) -> Stream:
    """Send a detail table, under a name that says whose it is and whether it is preliminary."""
    name = f"wesm-{query.period}"
    if query.period not in reader.view.final_periods:
        name += "-PRELIMINARY"
    if participant := query.participant or reader.viewer.participant:
        name += f"-{make_header_safe(participant)}"
    name += "-meters" if query.meters else "-detail"
    return build_download(partial(detail.write_detail, reader, query), name, query.file_format)


@get(
    "/periods/{period:str}/metering",
    summary="The intervals that each meter and resource reported, and the daily balance and price",
    sync_to_thread=True,
)
def get_metering(
    reader: ReaderDependency, paging: PagingDependency, period: Period, q: Search = ""
) -> MeteringView:
    return periods.get_metering(reader, period, paging, search=q)


@get(
    "/periods/{period:str}/gaps",
    summary="The ranges of time for which each meter or resource lacks data",
    sync_to_thread=True,
)
def list_gaps(
    reader: ReaderDependency,
    paging: PagingDependency,
    period: Period,
    through: FromQuery[date | None] = None,
) -> Page[MissingRange]:
    return periods.list_gaps(reader, period, paging, through)


@get(
    "/periods/{period:str}/check",
    summary="What a run would find now, without posting anything (auditors only)",
    guards=[auditors_only],
    sync_to_thread=True,
)
def get_check(
    reader: ReaderDependency, period: Period, allow_gaps: FromQuery[bool] = False
) -> CheckReport:
    return check_period(reader.view, period, allow_gaps=allow_gaps)


@get(
    "/periods/{period:str}/documents",
    summary="The period's invoicing documents and their parties",
    sync_to_thread=True,
)
def get_documents(
    reader: ReaderDependency,
    paging: PagingDependency,
    period: Period,
    issue: IssueNumber = None,
    q: Search = "",
) -> DocumentsView:
    return statements.get_documents(reader, period, paging, issue=issue, search=q)


@get(
    "/periods/{period:str}/pairs",
    summary="A participant's sales and purchases by counterparty, with VAT and EWT",
    sync_to_thread=True,
)
def get_pairs(
    reader: ReaderDependency,
    paging: PagingDependency,
    period: Period,
    participant: Id,
    issue: IssueNumber = None,
    q: Search = "",
) -> PairsView:
    return statements.get_pairs(
        reader, period, paging, participant=participant, issue=issue, search=q
    )


@get(
    "/periods/{period:str}/pair",
    summary="How a participant's amounts with one counterparty were calculated",
    sync_to_thread=True,
)
def explain_pair(
    reader: ReaderDependency,
    period: Period,
    participant: Id,
    counterparty: Id,
    issue: IssueNumber = None,
) -> PairsExplained:
    return statements.explain_pair(
        reader, period, participant=participant, counterparty=counterparty, issue=issue
    )


@get(
    "/periods/{period:str}/bill",
    summary="A member's bill. A positive amount is owed to the member",
    sync_to_thread=True,
)
def get_bill(reader: ReaderDependency, period: Period, participant: Id) -> Bill:
    return statements.get_bill(reader, period, participant)


@get(
    "/periods/{period:str}/bill/export",
    summary="A member's bill as an Excel workbook",
    media_type=MEDIA_TYPES["xlsx"],
    sync_to_thread=True,
)
def download_bill(reader: ReaderDependency, period: Period, participant: Id) -> Stream:
    bill = statements.get_bill(reader, period, participant)
    marker = "-PRELIMINARY" if bill.preliminary else ""
    name = f"wesm-{period}{marker}-{make_header_safe(participant)}"
    return build_download(partial(write_bill, bill), name, "xlsx")


@get("/participants", summary="The participants", sync_to_thread=True)
def list_participants(reader: ReaderDependency, paging: PagingDependency) -> Page[ParticipantView]:
    return paging.paginate(participants.list_participants(reader), reader.view.position)


@get("/account", summary="A participant's rebate account and totals by period", sync_to_thread=True)
def get_account(reader: ReaderDependency, paging: PagingDependency, participant: Id) -> AccountView:
    return participants.get_account(reader, participant, paging)


@get("/claims", summary="The claims, each with its totals by period", sync_to_thread=True)
def list_claims(reader: ReaderDependency, paging: PagingDependency) -> Page[ClaimView]:
    return paging.paginate(participants.list_claims(reader), reader.view.position)


@get("/claim", summary="One claim, with each customer's installments", sync_to_thread=True)
def get_claim(reader: ReaderDependency, paging: PagingDependency, claim: Id) -> ClaimResponse:
    visible = participants.get_claim(reader, claim)
    return ClaimResponse(visible.claim, paging.paginate(visible.installments, reader.view.position))


@get(
    "/refusals",
    summary="The refused records, the latest first (auditors only)",
    guards=[auditors_only],
    sync_to_thread=True,
)
def list_refusals(reader: ReaderDependency, paging: PagingDependency) -> Page[events.RefusedRecord]:
    return events.list_refusals(reader.view, paging)


@get(
    "/events",
    summary="The event log, the latest first (auditors only)",
    guards=[auditors_only],
    sync_to_thread=True,
)
def list_events(
    reader: ReaderDependency, paging: PagingDependency, type: OptionalId = None
) -> Page[events.EventHeader]:
    return events.list_events(reader.view, paging, type)


@get(
    "/events/{position:int}",
    summary="One event, with its data (auditors only)",
    guards=[auditors_only],
    sync_to_thread=True,
)
def get_event(reader: ReaderDependency, position: FromPath[int]) -> events.EventView:
    return events.get_event(reader.view, position)


ROUTER = Router(
    "/api",
    route_handlers=[
        get_overview,
        list_periods,
        get_period,
        get_statement,
        list_lines,
        explain_lines,
        download_export,
        download_detail,
        download_meter_rows,
        get_metering,
        list_gaps,
        get_check,
        get_documents,
        get_pairs,
        explain_pair,
        get_bill,
        download_bill,
        list_participants,
        get_account,
        list_claims,
        get_claim,
        list_refusals,
        list_events,
        get_event,
    ],
)
