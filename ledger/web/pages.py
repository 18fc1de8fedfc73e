"""The pages."""

from datetime import date
from functools import partial
from typing import Annotated

import msgspec
from litestar import Response, Router, get
from litestar.params import FromPath, FromQuery, QueryParameter

from ledger.exports.bill_workbook import COVER, FIGURES, FLAGS
from ledger.exports.statement_files import PRELIMINARY
from ledger.messages.codec import encode
from ledger.store.bodies import BODIES
from ledger.web import accounts, claims, events, invoicing, metering, periods, statements
from ledger.web.paging import Window
from ledger.web.parameters import (
    AnyRequest,
    ForPeriod,
    Id,
    IssueNumber,
    Offset,
    OptionalId,
    Period,
    Reading,
    Search,
)
from ledger.web.rendering import render

_route = partial(get, sync_to_thread=True)
Html = Response[str]
CHARTED, TIMELINE = 36, 8  # periods
MAPPED = 20  # rows on a period's page
MOST_READ_AT_ONCE = 150  # resources and meters
MOST_BILL_ROWS = 2000  # in one document


@_route("/")
def overview(request: AnyRequest, reader: Reading, offset: Offset = 0) -> Html:
    found = periods.overview(reader)
    page, charted = (
        Window(offset, 24).cut(found.periods[::-1], found.position),
        found.periods[-CHARTED:],
    )
    return render(request, "overview", market=found, page=page, charted=charted)


@_route("/periods/{period:str}")
def one_period(request: AnyRequest, reader: Reading, period: Period, offset: Offset = 0) -> Html:
    """A large market's readings take a second to read, so they come in a frame and the rest does not wait."""
    view, today = periods.period(reader, period), None
    with_checks = metering.is_to_check(reader, period)
    has_today = with_checks or metering.has_data(reader, period)
    if has_today and metering.size(reader) <= MOST_READ_AT_ONCE:
        today = metering.today(reader, period, Window(0, MAPPED), "", with_checks)
    context = {
        "final": reader.books.periods,
        "has_bills": not reader.log.is_mirror,
        "has_today": has_today,
    }
    bills = Window(offset, 480).cut([*view.by_billed_to.items()], reader.position)
    return render(
        request, "period", view=view, today=today, with_checks=with_checks, bills=bills, **context
    )


@_route("/periods/{period:str}/metering")
def period_metering(
    request: AnyRequest,
    reader: Reading,
    period: Period,
    offset: Offset = 0,
    q: Search = "",
    framed: FromQuery[bool] = False,
) -> Html:
    periods.must_have_begun(reader, period)
    window, with_checks = (
        Window(offset, MAPPED if framed else 100),
        framed and metering.is_to_check(reader, period),
    )
    today = metering.today(reader, period, window, q, with_checks)
    return render(request, "metering", period=period, today=today, q=q, framed=framed)


@_route("/periods/{period:str}/statement")
def statement(
    request: AnyRequest, reader: Reading, period: Period, participant: OptionalId = None
) -> Html:
    found = statements.statement(reader, period, participant)
    context = {
        "has_documents": invoicing.has_documents(reader, period),
        "has_bills": not reader.log.is_mirror,
        "redated": reader.books.pool.redated.get(period),
        "corrections": reader.books.period(period).adjustments,
    }
    return render(request, "statement", statement=found, participant=participant, **context)


@_route("/periods/{period:str}/explanation")
def explanation(
    request: AnyRequest,
    reader: Reading,
    period: Period,
    participant: Id,
    kind: OptionalId = None,
    for_period: ForPeriod = None,
    claim: OptionalId = None,
    day: FromQuery[date | None] = None,
) -> Html:
    found = statements.explanation(reader, period, participant, kind, for_period, claim, day)
    return render(request, "explanation", explanation=found, day=str(day))


@_route("/periods/{period:str}/documents")
def documents(
    request: AnyRequest,
    reader: Reading,
    period: Period,
    issue: IssueNumber = None,
    offset: Offset = 0,
    q: Search = "",
) -> Html:
    return render(
        request,
        "documents",
        view=invoicing.documents(reader, period, issue, Window(offset), q),
        q=q,
    )


@_route("/periods/{period:str}/pairs")
def pairs(
    request: AnyRequest,
    reader: Reading,
    period: Period,
    participant: Id,
    issue: IssueNumber = None,
    offset: Offset = 0,
    q: Search = "",
) -> Html:
    found = invoicing.pairs(reader, period, participant, issue, Window(offset), q)
    return render(
        request, "pairs", view=found, q=q, member=invoicing.billed_to(reader, period, participant)
    )


@_route("/periods/{period:str}/pair")
def pair(
    request: AnyRequest,
    reader: Reading,
    period: Period,
    participant: Id,
    counterparty: Id,
    issue: IssueNumber = None,
) -> Html:
    found = invoicing.explanation(reader, period, participant, counterparty, issue)
    return render(
        request, "pair", explanation=found, counterparty=counterparty, issue=issue, day=""
    )


@_route("/periods/{period:str}/bill")
def bill(request: AnyRequest, reader: Reading, period: Period, participant: Id) -> Html:
    headings = {"COVER": COVER, "FIGURES": FIGURES, "FLAGS": FLAGS, "PRELIMINARY": PRELIMINARY}
    found = invoicing.bill(reader, period, participant)
    return render(request, "bill", bill=found, most_rows=MOST_BILL_ROWS, **headings)


@_route("/participants")
def participants(
    request: AnyRequest, reader: Reading, offset: Offset = 0, q: FromQuery[str] = ""
) -> Html:
    everyone = accounts.participants(reader).values()
    found = [
        each
        for each in everyone
        if q.strip().casefold() in f"{each.participant} {each.name or ''}".casefold()
    ]
    return render(request, "participants", page=Window(offset).cut(found, reader.position), q=q)


@_route("/account")
def account(request: AnyRequest, reader: Reading, participant: Id, offset: Offset = 0) -> Html:
    found = accounts.account(reader, participant, Window(offset, 12))
    kinds = sorted({kind for row in found.periods.items for kind in row.by_kind})
    return render(request, "account", account=found, kinds=kinds)


@_route("/claims")
def claim_list(request: AnyRequest, reader: Reading, offset: Offset = 0) -> Html:
    page = Window(offset, 50).cut([view for view, _ in claims.claims(reader)], reader.position)
    columns = sorted({step.period for view in page.items for step in view.timeline})[-TIMELINE:]
    return render(request, "claims", page=page, columns=columns)


@_route("/claim")
def one_claim(request: AnyRequest, reader: Reading, claim: Id) -> Html:
    view, rows = claims.claim(reader, claim)
    return render(request, "claim", view=view, rows=rows)


@_route("/refusals")
def refusals(request: AnyRequest, reader: Reading, offset: Offset = 0) -> Html:
    return render(request, "refusals", page=events.refused(reader, Window(offset, 25)))


@_route("/events")
def event_list(
    request: AnyRequest,
    reader: Reading,
    offset: Offset = 0,
    type: Annotated[str, QueryParameter(pattern="^[a-z_.]*$")] = "",
) -> Html:
    types = sorted(name for name in BODIES if not name.startswith("snapshot."))
    return render(
        request,
        "events",
        page=events.events(reader, Window(offset, 50), type),
        type=type,
        types=types,
    )


@_route("/events/{position:int}")
def one_event(request: AnyRequest, reader: Reading, position: FromPath[int]) -> Html:
    found = events.event(reader, position)
    data = msgspec.json.format(encode(found.data), indent=2).decode()
    return render(request, "event", entry=found.entry, data=data, last=reader.position)


@_route("/api")
def api_index(request: AnyRequest) -> Html:
    return render(request, "api", paths=request.app.openapi_schema.paths)


ROUTER = Router(
    "/",
    route_handlers=[
        *(overview, one_period, statement, explanation, participants, account),
        *(period_metering, documents, pairs, pair, bill),
        *(claim_list, one_claim, refusals, event_list, one_event, api_index),
    ],
    include_in_schema=False,
)
