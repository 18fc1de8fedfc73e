"""The routes of the HTML pages. The handlers read the store with blocking calls, in a thread."""

from typing import Annotated

import msgspec
from litestar import Response, Router, get
from litestar.params import FromPath, FromQuery, QueryParameter

from ledger.messages.codec import encode
from ledger.service.views import bill_layout, corrections, documents, events, metering
from ledger.service.views.paging import PageRequest
from ledger.service.views.periods import require_started
from ledger.service.views.statements import LineQuery
from ledger.web.access import auditors_only
from ledger.web.parameters import (
    AnyRequest,
    ForPeriod,
    Id,
    IssueNumber,
    Offset,
    OptionalId,
    Period,
    ReaderDependency,
    Search,
    TradingDate,
)
from ledger.web.rendering import render
from ledger.web.visibility import participants, periods, statements

Html = Response[str]

CHARTED_PERIODS = 36
TIMELINE_PERIODS = 8
PERIODS_PER_PAGE = 24
ACCOUNT_PERIODS_PER_PAGE = 12
BILLS_PER_PAGE = 480
CLAIMS_PER_PAGE = 50
EVENTS_PER_PAGE = 50
REFUSALS_PER_PAGE = 25
COVERAGE_ROWS_ON_PERIOD_PAGE = 20
# With more resources and meters than this, a period's readings are loaded in a frame.
MAX_INLINE_MARKET_SIZE = 150
# A longer document has its rows only in the bill's workbook.
MAX_BILL_ROWS = 2000


@get("/", sync_to_thread=True)
def show_overview(request: AnyRequest, reader: ReaderDependency, offset: Offset = 0) -> Html:
    overview = periods.get_overview(reader)
    latest_first = overview.periods[::-1]
    page = PageRequest(offset, PERIODS_PER_PAGE).paginate(latest_first, overview.position)
    charted = overview.periods[-CHARTED_PERIODS:]
    bills = statements.list_own_bills(reader, overview.preliminary)
    return render(request, "overview", market=overview, page=page, charted=charted, bills=bills)


@get("/periods/{period:str}", sync_to_thread=True)
def show_period(
    request: AnyRequest, reader: ReaderDependency, period: Period, offset: Offset = 0
) -> Html:
    """Show a period. A large market's readings are slow to read, so a frame loads them later."""
    view = reader.view
    details = periods.get_period(reader, period)
    with_checks = periods.should_run_checks(reader, period)
    has_current_data = with_checks or metering.has_readings(view, period)
    current = None
    if has_current_data and metering.count_resources_and_meters(view) <= MAX_INLINE_MARKET_SIZE:
        first_rows = PageRequest(limit=COVERAGE_ROWS_ON_PERIOD_PAGE)
        current = periods.get_current_data(
            reader, period, first_rows, with_checks=with_checks, with_charts=True
        )
    member_totals = list(details.by_billed_to.items())
    return render(
        request,
        "period",
        view=details,
        listed_reviews=[
            (review, periods.list_first_findings(reader, review)) for review in details.reviews
        ],
        current=current,
        has_current_data=has_current_data,
        with_checks=with_checks,
        bills=PageRequest(offset, BILLS_PER_PAGE).paginate(member_totals, view.position),
        final_periods=view.final_periods,
        has_bills=not view.is_mirror,
    )


@get("/periods/{period:str}/metering", sync_to_thread=True)
def show_metering(
    request: AnyRequest,
    reader: ReaderDependency,
    period: Period,
    offset: Offset = 0,
    q: Search = "",
    framed: FromQuery[bool] = False,
) -> Html:
    """Show meter coverage as a page of its own or, if `framed`, as part of the period's page."""
    require_started(reader.view, period)
    paging = PageRequest(offset, COVERAGE_ROWS_ON_PERIOD_PAGE) if framed else PageRequest(offset)
    with_checks = framed and periods.should_run_checks(reader, period)
    current = periods.get_current_data(reader, period, paging, search=q, with_checks=with_checks)
    return render(request, "metering", period=period, current=current, q=q, framed=framed)


@get("/periods/{period:str}/statement", sync_to_thread=True)
def show_statement(
    request: AnyRequest, reader: ReaderDependency, period: Period, participant: OptionalId = None
) -> Html:
    view = reader.view
    statement = statements.get_statement(reader, period, participant)
    adjustments = corrections.list_adjustments(view, period)
    return render(
        request,
        "statement",
        statement=statement,
        participant=participant,
        has_documents=documents.has_documents(view, period),
        has_bills=not view.is_mirror,
        corrected_date=corrections.find_corrected_date(view, period),
        corrected_in=[adjustment.bill_in for adjustment in adjustments],
    )


@get("/periods/{period:str}/explanation", sync_to_thread=True)
def show_explanation(
    request: AnyRequest,
    reader: ReaderDependency,
    period: Period,
    participant: Id,
    kind: OptionalId = None,
    for_period: ForPeriod = None,
    claim: OptionalId = None,
    day: TradingDate = None,
) -> Html:
    query = LineQuery(
        period=period, participant=participant, kind=kind, for_period=for_period, claim=claim
    )
    explanation = statements.explain_lines(reader, query, day)
    return render(request, "explanation", explanation=explanation, day=str(day))


@get("/periods/{period:str}/documents", sync_to_thread=True)
def show_documents(
    request: AnyRequest,
    reader: ReaderDependency,
    period: Period,
    issue: IssueNumber = None,
    offset: Offset = 0,
    q: Search = "",
) -> Html:
    visible = statements.get_documents(reader, period, PageRequest(offset), issue=issue, search=q)
    return render(request, "documents", view=visible, q=q)


@get("/periods/{period:str}/pairs", sync_to_thread=True)
def show_pairs(
    request: AnyRequest,
    reader: ReaderDependency,
    period: Period,
    participant: Id,
    issue: IssueNumber = None,
    offset: Offset = 0,
    q: Search = "",
) -> Html:
    pairs = statements.get_pairs(
        reader, period, PageRequest(offset), participant=participant, issue=issue, search=q
    )
    member = statements.find_billed_member(reader, period, participant)
    return render(request, "pairs", view=pairs, q=q, member=member)


@get("/periods/{period:str}/pair", sync_to_thread=True)
def show_pair(
    request: AnyRequest,
    reader: ReaderDependency,
    period: Period,
    participant: Id,
    counterparty: Id,
    issue: IssueNumber = None,
) -> Html:
    explanation = statements.explain_pair(
        reader, period, participant=participant, counterparty=counterparty, issue=issue
    )
    return render(
        request, "pair", explanation=explanation, counterparty=counterparty, issue=issue, day=""
    )


@get("/periods/{period:str}/bill", sync_to_thread=True)
def show_bill(
    request: AnyRequest, reader: ReaderDependency, period: Period, participant: Id
) -> Html:
    return render(
        request,
        "bill",
        bill=statements.get_bill(reader, period, participant),
        max_rows=MAX_BILL_ROWS,
        sections=bill_layout.bill_sections,
        PRELIMINARY=bill_layout.PRELIMINARY,
    )


@get("/participants", sync_to_thread=True)
def show_participants(
    request: AnyRequest, reader: ReaderDependency, offset: Offset = 0, q: FromQuery[str] = ""
) -> Html:
    matches = participants.list_participants(reader, search=q)
    page = PageRequest(offset).paginate(matches, reader.view.position)
    return render(request, "participants", page=page, q=q)


@get("/account", sync_to_thread=True)
def show_account(
    request: AnyRequest, reader: ReaderDependency, participant: Id, offset: Offset = 0
) -> Html:
    paging = PageRequest(offset, ACCOUNT_PERIODS_PER_PAGE)
    account = participants.get_account(reader, participant, paging)
    kinds = sorted({kind for totals in account.periods.items for kind in totals.by_kind})
    return render(request, "account", account=account, kinds=kinds)


@get("/claims", sync_to_thread=True)
def show_claims(request: AnyRequest, reader: ReaderDependency, offset: Offset = 0) -> Html:
    claims = participants.list_claims(reader)
    page = PageRequest(offset, CLAIMS_PER_PAGE).paginate(claims, reader.view.position)
    billing_periods = sorted({step.period for claim in page.items for step in claim.timeline})
    return render(request, "claims", page=page, columns=billing_periods[-TIMELINE_PERIODS:])


@get("/claim", sync_to_thread=True)
def show_claim(request: AnyRequest, reader: ReaderDependency, claim: Id) -> Html:
    visible = participants.get_claim(reader, claim)
    return render(request, "claim", view=visible.claim, rows=visible.installments)


@get("/refusals", guards=[auditors_only], sync_to_thread=True)
def show_refusals(request: AnyRequest, reader: ReaderDependency, offset: Offset = 0) -> Html:
    page = events.list_refusals(reader.view, PageRequest(offset, REFUSALS_PER_PAGE))
    return render(request, "refusals", page=page)


@get("/events", guards=[auditors_only], sync_to_thread=True)
def show_events(
    request: AnyRequest,
    reader: ReaderDependency,
    offset: Offset = 0,
    type: Annotated[str, QueryParameter(pattern="^[a-z_.]*$")] = "",
) -> Html:
    page = events.list_events(reader.view, PageRequest(offset, EVENTS_PER_PAGE), type)
    return render(request, "events", page=page, type=type, types=events.list_event_types())


@get("/events/{position:int}", guards=[auditors_only], sync_to_thread=True)
def show_event(request: AnyRequest, reader: ReaderDependency, position: FromPath[int]) -> Html:
    event = events.get_event(reader.view, position)
    data = msgspec.json.format(encode(event.data), indent=2).decode()
    return render(request, "event", entry=event.entry, data=data, last=reader.view.position)


@get("/api", sync_to_thread=True)
def show_api_routes(request: AnyRequest) -> Html:
    return render(request, "api", paths=request.app.openapi_schema.paths)


ROUTER = Router(
    "/",
    route_handlers=[
        show_overview,
        show_period,
        show_metering,
        show_statement,
        show_explanation,
        show_documents,
        show_pairs,
        show_pair,
        show_bill,
        show_participants,
        show_account,
        show_claims,
        show_claim,
        show_refusals,
        show_events,
        show_event,
        show_api_routes,
    ],
    include_in_schema=False,
)
