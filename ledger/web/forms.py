"""Reads submitted forms, and refuses those that another site has sent."""

import hmac
import re
from typing import TypeVar
from urllib.parse import urlsplit

import msgspec

from ledger.diagnostics import Diagnostic
from ledger.messages.codec import describe_error
from ledger.service.arguments import UsageError
from ledger.web.access import Forbidden
from ledger.web.parameters import AnyRequest

T = TypeVar("T")

MAX_FORM_BYTES = 2**15
# A path on this site. The letter excludes `//host` and `/\host`, which lead to other sites.
_LOCAL_PATH = re.compile(r"/[a-z][!-~]*")
_CROSS_SITE = Diagnostic(
    "cross_site_request",
    "the form did not come from a page of this site",
    hint="load the page again, and use its form",
)


def find_next_url(request: AnyRequest, default: str) -> str:
    """Return the page that the query's `next` names, or the default unless it is on this site."""
    next_url = request.query_params.get("next", "")
    return next_url if _LOCAL_PATH.fullmatch(next_url) else default


def require_same_origin(request: AnyRequest) -> None:
    """Raise Forbidden if the browser reports that another site submitted the form."""
    if request.headers.get("sec-fetch-site", "same-origin") not in ("same-origin", "none"):
        raise Forbidden(_CROSS_SITE)


async def read_officer_form(request: AnyRequest, form_type: type[T]) -> T:
    """Return the fields of a form that this site gave to the request's officer.

    Empty fields take their defaults. Raises Forbidden if another site may have sent the form.
    """
    require_same_origin(request)
    if _names_another_origin(request):
        raise Forbidden(_CROSS_SITE)
    form = await request.form()
    submitted_token = str(form.get("csrf_token", "")).encode(errors="replace")
    if not hmac.compare_digest(submitted_token, request.state.viewer.csrf_token.encode()):
        raise Forbidden(_CROSS_SITE)
    fields = {name: value for name, value in form.items() if value}
    try:
        return msgspec.convert(fields, form_type, strict=False)
    except msgspec.ValidationError as error:
        raise UsageError(
            Diagnostic(
                "invalid_form",
                "the form is not complete or not valid",
                detail=str(describe_error(error)),
                hint="go back, and correct the form",
            )
        ) from None


def _names_another_origin(request: AnyRequest) -> bool:
    """Return whether the Origin header names another host.

    This is consulted only without Sec-Fetch-Site, because a proxy may rewrite the Host header.
    """
    origin = request.headers.get("origin")
    if origin is None or "sec-fetch-site" in request.headers:
        return False
    try:
        return urlsplit(origin).netloc != request.headers.get("host")
    except ValueError:
        return True
