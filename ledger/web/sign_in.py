"""Signs a browser in and out. The token stays in a cookie, so the server keeps no session."""

import re

from litestar import Router, get, post
from litestar.response import Redirect
from litestar.status_codes import HTTP_303_SEE_OTHER

from ledger.diagnostics import Diagnostic
from ledger.web.access import PUBLIC, TOKEN_COOKIE, Forbidden, find_viewer
from ledger.web.parameters import AnyRequest

_MAX_FORM_BYTES = 2**14
# A path on this site. The letter excludes `//host` and `/\host`, which lead to other sites.
_LOCAL_PATH = re.compile(r"/[a-z][!-~]*")


@get("/sign-in", status_code=HTTP_303_SEE_OTHER)
async def redirect_to_overview() -> Redirect:
    """Go to the overview, which like every page shows the form to a visitor with no token."""
    return Redirect("/", status_code=HTTP_303_SEE_OTHER)


@post("/sign-in", status_code=HTTP_303_SEE_OTHER, request_max_body_size=_MAX_FORM_BYTES)
async def sign_in(request: AnyRequest) -> Redirect:
    """Check the submitted token, store it in a cookie, and go to the page that was asked for."""
    require_same_origin(request)
    form = await request.form()
    secret = str(form.get("token", "")).strip()
    next_url = request.query_params.get("next", "")
    if not _LOCAL_PATH.fullmatch(next_url):
        next_url = "/"
    response = Redirect(next_url, status_code=HTTP_303_SEE_OTHER)
    if tokens_file := request.app.state.tokens:
        # This raises NotSignedIn for an unknown token.
        find_viewer(secret, tokens_file)
        secure = _browser_uses_https(request)
        response.set_cookie(TOKEN_COOKIE, secret, httponly=True, samesite="lax", secure=secure)
    return response


@post("/sign-out", status_code=HTTP_303_SEE_OTHER)
async def sign_out(request: AnyRequest) -> Redirect:
    require_same_origin(request)
    response = Redirect("/", status_code=HTTP_303_SEE_OTHER)
    response.delete_cookie(TOKEN_COOKIE)
    return response


def require_same_origin(request: AnyRequest) -> None:
    """Raise Forbidden if the browser reports that another site submitted the form."""
    if request.headers.get("sec-fetch-site", "same-origin") not in ("same-origin", "none"):
        raise Forbidden(
            Diagnostic(
                "cross_site_request",
                "another site sent this form",
                hint="use the form on this site",
            )
        )


def _browser_uses_https(request: AnyRequest) -> bool:
    """Return whether the browser's own connection uses TLS, directly or through proxies.

    Each proxy appends to X-Forwarded-Proto, so the first value describes the browser's connection.
    """
    forwarded = request.headers.get("x-forwarded-proto", "")
    first_scheme = forwarded.split(",")[0].strip().lower()
    return request.scope["scheme"] == "https" or first_scheme == "https"


ROUTER = Router(
    "/",
    route_handlers=[redirect_to_overview, sign_in, sign_out],
    opt=PUBLIC,
    include_in_schema=False,
)
