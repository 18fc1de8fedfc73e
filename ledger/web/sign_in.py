"""Signs a browser in and out. The token stays in a cookie, so the server keeps no session."""

from litestar import Router, get, post
from litestar.response import Redirect
from litestar.status_codes import HTTP_303_SEE_OTHER

from ledger.web.access import PUBLIC, TOKEN_COOKIE, find_viewer
from ledger.web.forms import MAX_FORM_BYTES, find_next_url, require_same_origin
from ledger.web.parameters import AnyRequest


@get("/sign-in", status_code=HTTP_303_SEE_OTHER)
async def redirect_to_overview() -> Redirect:
    """Go to the overview, which like every page shows the form to a visitor with no token."""
    return Redirect("/", status_code=HTTP_303_SEE_OTHER)


@post("/sign-in", status_code=HTTP_303_SEE_OTHER, request_max_body_size=MAX_FORM_BYTES)
async def sign_in(request: AnyRequest) -> Redirect:
    """Check the submitted token, store it in a cookie, and go to the page that was asked for."""
    require_same_origin(request)
    form = await request.form()
    secret = str(form.get("token", "")).strip()
    response = Redirect(find_next_url(request, "/"), status_code=HTTP_303_SEE_OTHER)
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
