"""The page that lists a run's findings, and the forms with which an officer closes a period."""

from functools import partial
from typing import Annotated

from litestar import Response, Router, get, post
from litestar.concurrency import sync_to_thread
from litestar.params import QueryParameter
from litestar.response import Redirect
from litestar.status_codes import HTTP_303_SEE_OTHER
from msgspec import Struct

from ledger.messages.codec import Text
from ledger.messages.facts import RunKind
from ledger.service import officer
from ledger.service.acceptances import build_acceptances
from ledger.service.arguments import parse_amount
from ledger.service.runs import build_request
from ledger.service.views import findings, metering, reviews
from ledger.service.views.findings import FindingFilter
from ledger.service.views.paging import PageRequest
from ledger.service.views.periods import require_started
from ledger.web.access import auditors_only, officers_only
from ledger.web.forms import MAX_FORM_BYTES, find_next_url, read_officer_form
from ledger.web.parameters import AnyRequest, Offset, Period, ReaderDependency, Search
from ledger.web.rendering import render

FINDINGS_PER_PAGE = 25


class _AcceptanceForm(Struct):
    """`pesos` is the amount at stake that the page showed."""

    finding: str
    reason: str
    pesos: str | None = None
    until: str | None = None
    keep_date: bool = False


class _ApprovalForm(Struct):
    """`digest` identifies the result that the page showed."""

    digest: str
    reason: Text | None = None
    keep_date: bool = False


class _RunForm(Struct):
    run: RunKind
    date: str | None = None
    allow_gaps: bool = False
    reason: Text | None = None


@get("/findings", guards=[auditors_only], sync_to_thread=True)
def show_findings(
    request: AnyRequest,
    reader: ReaderDependency,
    period: Period,
    receipt: Annotated[int | None, QueryParameter(ge=1)] = None,
    digest: Search = "",
    check: Search = "",
    q: Search = "",
    offset: Offset = 0,
) -> Response[str]:
    """List the findings of the run whose request has a receipt, or else what `check` finds now."""
    view = reader.view
    require_started(view, period)
    review = reviews.get_review(view, period, receipt, digest) if receipt else None
    every_finding = review.findings if review else metering.check_period(view, period).findings
    listed = findings.list_findings(
        view,
        [finding for finding in every_finding or [] if finding.period == period],
        PageRequest(offset, FINDINGS_PER_PAGE),
        charted_at=review.position if review else view.position,
        only=FindingFilter(check, q),
    )
    return render(
        request,
        "findings",
        period=period,
        review=review,
        listed=listed,
        query={"receipt": receipt, "digest": digest, "check": check},
        q=q,
    )


@post("/accept", guards=[officers_only], status_code=HTTP_303_SEE_OTHER)
async def accept_finding(request: AnyRequest, period: Period) -> Redirect:
    """Accept a finding. Then return to its list or, if the run was issued, to the period's page."""
    form = await read_officer_form(request, _AcceptanceForm)
    (acceptance,) = build_acceptances(
        period,
        [form.finding],
        by=request.state.viewer.officer,
        reason=form.reason,
        until=form.until,
        keep_date=form.keep_date,
    )
    shown_pesos = parse_amount(form.pesos, "pesos") if form.pesos else None
    db = request.app.state.db
    was_issued = await sync_to_thread(officer.accept_as_shown, db, acceptance, shown_pesos)
    period_url = f"/periods/{period}"
    next_url = period_url if was_issued else find_next_url(request, period_url)
    return Redirect(next_url, status_code=HTTP_303_SEE_OTHER)


@post("/approve", guards=[officers_only], status_code=HTTP_303_SEE_OTHER)
async def approve_result(request: AnyRequest, period: Period) -> Redirect:
    form = await read_officer_form(request, _ApprovalForm)
    approve = partial(
        officer.approve_as_shown,
        by=request.state.viewer.officer,
        reason=form.reason,
        keep_date=form.keep_date,
    )
    await sync_to_thread(approve, request.app.state.db, period, form.digest)
    return Redirect(f"/periods/{period}", status_code=HTTP_303_SEE_OTHER)


@post("/settle", guards=[officers_only], status_code=HTTP_303_SEE_OTHER)
async def request_run(request: AnyRequest, period: Period) -> Redirect:
    form = await read_officer_form(request, _RunForm)
    run_request = build_request(
        period, form.run, date=form.date, allow_gaps=form.allow_gaps, reason=form.reason
    )
    officer_name = request.state.viewer.officer
    await sync_to_thread(officer.request_run, request.app.state.db, run_request, officer_name)
    return Redirect(f"/periods/{period}", status_code=HTTP_303_SEE_OTHER)


ROUTER = Router(
    "/periods/{period:str}",
    route_handlers=[show_findings, accept_finding, approve_result, request_run],
    request_max_body_size=MAX_FORM_BYTES,
    include_in_schema=False,
)
