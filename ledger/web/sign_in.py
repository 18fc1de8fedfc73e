"""Signing a browser in and out. Its token stays in a cookie, so the server keeps no session."""

import re

from litestar import Router, get, post
from litestar.exceptions import PermissionDeniedException
from litestar.response import Redirect

from ledger.web.access import COOKIE, PUBLIC, viewer_of
from ledger.web.parameters import AnyRequest


def _refuse_other_sites(request: AnyRequest) -> None:
    if request.headers.get("sec-fetch-site", "same-origin") not in ("same-origin", "none"):
        raise PermissionDeniedException("another site sent this form; use the one on this site")


@get("/sign-in", status_code=303)
async def form() -> Redirect:
    """Any page shows the form to a visitor with no token."""
    return Redirect("/", status_code=303)


@post("/sign-in", status_code=303, request_max_body_size=2**14)
async def sign_in(request: AnyRequest) -> Redirect:
    _refuse_other_sites(request)
    given = await request.form()
    secret, then = str(given.get("token", "")).strip(), request.query_params.get("next", "")
    response = Redirect(
        then if re.fullmatch(r"/[a-z][!-~]*", then) else "/", status_code=303
    )  # on this site
    if tokens := request.app.state.tokens:
        viewer_of(secret, tokens)
        secure = "https" in (request.scope["scheme"], request.headers.get("x-forwarded-proto"))
        response.set_cookie(COOKIE, secret, httponly=True, samesite="lax", secure=secure)
    return response


@post("/sign-out", status_code=303)
async def sign_out(request: AnyRequest) -> Redirect:
    _refuse_other_sites(request)
    response = Redirect("/", status_code=303)
    response.delete_cookie(COOKIE)
    return response


ROUTER = Router("/", route_handlers=[form, sign_in, sign_out], opt=PUBLIC, include_in_schema=False)
