"""The pages."""

from datetime import date
from functools import partial
from typing import Annotated

import msgspec
from litestar import Response, Router, get
from litestar.params import FromPath, FromQuery, QueryParameter

from ledger.messages.codec import encode
from ledger.store.bodies import BODIES
from ledger.web import accounts, claims, events, periods
from ledger.web.charts import Frame
from ledger.web.paging import Window
from ledger.web.parameters import AnyRequest, ForPeriod, Id, Offset, OptionalId, Period, Reading
from ledger.web.rendering import render

_route = partial(get, sync_to_thread=True)
Html = Response[str]
CHARTED, TIMELINE = 36, 8  # periods


@_route("/")
def overview(request: AnyRequest, reader: Reading, offset: Offset = 0) -> Html:
    found = periods.overview(reader)
    page, charted = Window(offset, 24).cut(found.periods[::-1], found.position), found.periods[-CHARTED:]
    return render(request, "overview", market=found, page=page, charted=charted, Frame=Frame)


@_route("/periods/{period:str}")
def one_period(request: AnyRequest, reader: Reading, period: Period) -> Html:
    return render(request, "period", view=periods.period(reader, period), final=reader.books.periods)


@_route("/periods/{period:str}/statement")
def statement(request: AnyRequest, reader: Reading, period: Period, participant: OptionalId = None) -> Html:
    found = periods.statement(reader, period, participant)
    return render(request, "statement", statement=found, participant=participant)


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
    found = periods.explanation(reader, period, participant, kind, for_period, claim, day)
    return render(request, "explanation", explanation=found, day=str(day))


@_route("/participants")
def participants(request: AnyRequest, reader: Reading, offset: Offset = 0, q: FromQuery[str] = "") -> Html:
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
        request, "events", page=events.events(reader, Window(offset, 50), type), type=type, types=types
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
        *(claim_list, one_claim, refusals, event_list, one_event, api_index),
    ],
    include_in_schema=False,
)
