"""Turns a failure into a page or JSON, with no more detail than its viewer may see."""

import logging
from http import HTTPStatus
from typing import Any

from litestar import Response
from litestar.exceptions import HTTPException, ValidationException

from ledger.errors import DatabaseFailure, LedgerError
from ledger.exports.export import ExportUsageError
from ledger.web.parameters import AnyRequest
from ledger.web.rendering import render

_log = logging.getLogger("wesm.web")
_ASK = "the ledger cannot answer this now; its operator will find the cause in the server's log"
_FORMS = {
    "period": "a period such as 2026-06",
    "for_period": "a period such as 2026-06",
    "day": "a date such as 2026-06-01",
}


def _described(request: AnyRequest, error: Exception) -> tuple[int, str]:
    match error:
        case ValidationException(extra=[*wrong]):
            causes = {each.get("key"): each["message"] for each in wrong}
            return 400, "; ".join(
                f"`{key}`: {_FORMS.get(key) or cause}" for key, cause in causes.items()
            )
        case HTTPException(status_code=404, detail="Not Found"):
            return 404, "there is no such page; start from the overview"
        case HTTPException(status_code=405):
            return 405, "this server only reads; use GET"
        case HTTPException() if error.status_code < 500:
            return error.status_code, error.detail
        case ExportUsageError():
            return 400, str(error)
        case LedgerError():
            # Its text may quote anyone's figures, or the store's address.
            _log.error("%r: %r", request.scope["path"], str(error))
            viewer = request.state.get("viewer")
            status = 409 if viewer and not isinstance(error, DatabaseFailure) else 503
            return status, str(error) if viewer and viewer.is_auditor else _ASK
    _log.error("%r failed", request.scope["path"], exc_info=error)
    return 500, _ASK


def respond(request: AnyRequest, error: Exception) -> Response[Any]:
    status, detail = _described(request, error)
    response: Response[Any]
    if request.scope["path"].startswith(("/api/", "/schema", "/healthz")):
        response = Response({"status": status, "detail": detail}, status_code=status)
    elif status == 401:
        refused, then = request.method == "POST", request.query_params.get("next")
        response = render(
            request, "sign_in", status, problem=refused and detail, then=refused and then
        )
    else:
        response = render(
            request, "problem", status, title=HTTPStatus(status).phrase, detail=detail
        )
    if status == 401:
        response.set_header("www-authenticate", "Bearer")
    return response
