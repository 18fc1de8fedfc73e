"""Turns a failure into an error page or JSON, with no more detail than its viewer may see."""

import logging
from http import HTTPStatus
from typing import Any
from urllib.parse import quote

from litestar import Response
from litestar.exceptions import HTTPException, ValidationException

from ledger.diagnostics import Diagnostic
from ledger.errors import DatabaseFailure, LedgerError
from ledger.service.arguments import UsageError
from ledger.service.views.view import NotFound
from ledger.web.access import Forbidden, NotSignedIn
from ledger.web.parameters import AnyRequest
from ledger.web.rendering import render

_logger = logging.getLogger("wesm.web")

_JSON_PATHS = ("/api/", "/schema", "/healthz")
# The messages of these errors are safe to show to any visitor.
_STATUS_BY_ERROR = {
    UsageError: HTTPStatus.BAD_REQUEST,
    NotSignedIn: HTTPStatus.UNAUTHORIZED,
    Forbidden: HTTPStatus.FORBIDDEN,
    NotFound: HTTPStatus.NOT_FOUND,
}
_ROUTING_PROBLEMS = {
    HTTPStatus.NOT_FOUND: Diagnostic(
        "unknown_page", "there is no such page", hint="start from the overview"
    ),
    HTTPStatus.METHOD_NOT_ALLOWED: Diagnostic(
        "method_not_allowed",
        "this address does not take that method",
        hint="use the links and forms of the pages",
    ),
}
_HIDDEN_FAILURE = Diagnostic(
    "server_error",
    "the ledger cannot answer this request now",
    hint="ask the ledger's operator, who will find the cause in the server's log",
)
# Litestar would show the regular expression for these parameters.
_EXPECTED_VALUES = {
    "period": "give a period such as 2026-06",
    "for_period": "give a period such as 2026-06",
    "day": "give a date such as 2026-06-01",
}


def handle_error(request: AnyRequest, error: Exception) -> Response[Any]:
    """Answer a failed request with JSON, the sign-in form or an error page."""
    status, problem = _describe_error(request, error)
    response: Response[Any]
    # After a form fails, the visitor needs the period's page and not the form's own address.
    period = request.scope.get("path_params", {}).get("period")
    period_url = f"/periods/{quote(period)}" if period and request.method == "POST" else None
    if request.scope["path"].startswith(_JSON_PATHS):
        body = {"status": status.value, "detail": str(problem), "code": problem.code}
        response = Response(body, status_code=status)
    elif status is HTTPStatus.UNAUTHORIZED and request.method == "POST":
        next_url = request.query_params.get("next") or period_url
        response = render(request, "sign_in", status, problem=problem, next_url=next_url)
    elif status is HTTPStatus.UNAUTHORIZED:
        response = render(request, "sign_in", status, problem=None, next_url=None)
    else:
        response = render(
            request, "problem", status, title=status.phrase, problem=problem, period_url=period_url
        )
    if status is HTTPStatus.UNAUTHORIZED:
        response.set_header("www-authenticate", "Bearer")
    return response


def _describe_error(request: AnyRequest, error: Exception) -> tuple[HTTPStatus, Diagnostic]:
    """Return the status and the diagnostic for an error, and log it if the server is at fault."""
    if isinstance(error, LedgerError):
        return _describe_ledger_error(request, error)
    if isinstance(error, HTTPException) and error.status_code < HTTPStatus.INTERNAL_SERVER_ERROR:
        return HTTPStatus(error.status_code), _describe_bad_request(error)
    _logger.error("%r failed", request.scope["path"], exc_info=error)
    return HTTPStatus.INTERNAL_SERVER_ERROR, _HIDDEN_FAILURE


def _describe_ledger_error(
    request: AnyRequest, error: LedgerError
) -> tuple[HTTPStatus, Diagnostic]:
    """Describe a ledger error. Only an auditor sees the text of an unexpected one."""
    for error_type, status in _STATUS_BY_ERROR.items():
        if isinstance(error, error_type):
            return status, error.diagnostic
    # The text may contain anyone's figures, or the store's address.
    _logger.error("%r: %r", request.scope["path"], str(error))
    viewer = request.state.get("viewer")
    problem = error.diagnostic if viewer and viewer.is_auditor else _HIDDEN_FAILURE
    if viewer is None or isinstance(error, DatabaseFailure):
        return HTTPStatus.SERVICE_UNAVAILABLE, problem
    return HTTPStatus.CONFLICT, problem


def _describe_bad_request(error: HTTPException) -> Diagnostic:
    """Describe a request that Litestar rejected before it reached a handler."""
    if isinstance(error, ValidationException) and isinstance(error.extra, list):
        causes = {str(invalid.get("key")): invalid["message"] for invalid in error.extra}
        hints = [f"`{name}`: {_EXPECTED_VALUES.get(name, cause)}" for name, cause in causes.items()]
        return Diagnostic(
            "invalid_parameter",
            "a parameter is not valid",
            hint="; ".join(hints),
            values={"parameters": list(causes)},
        )
    # A required parameter that is missing gives a ValidationException with no `extra`.
    code = "invalid_parameter" if isinstance(error, ValidationException) else "bad_request"
    other_problem = Diagnostic(code, "the request is not valid", detail=error.detail)
    return _ROUTING_PROBLEMS.get(HTTPStatus(error.status_code), other_problem)
