"""Who is asking. Every route needs an answer unless it is marked PUBLIC."""

from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from litestar.connection import ASGIConnection
from litestar.exceptions import NotAuthorizedException, PermissionDeniedException
from litestar.handlers import BaseRouteHandler

from ledger.web.tokens import hashed, read_tokens

COOKIE = "wesm_token"
PUBLIC = {"public": True}


@dataclass(frozen=True)
class Viewer:
    participant: str | None  # None for an auditor

    @property
    def is_auditor(self) -> bool:
        return self.participant is None

    def sees(self, participant: str, billed_to: str) -> bool:
        """A member's amount is seen by the direct member that it is billed to, so a switch opens no history."""
        return self.participant in (None, participant, billed_to)

    def must_audit(self, what: str) -> None:
        if not self.is_auditor:
            raise PermissionDeniedException(f"only an auditor's token opens {what}")


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"


def viewer_of(secret: str, tokens: Path) -> Viewer:
    """The file is read each time, so that a revoked token ends at once."""
    given = hashed(secret.strip())
    for token in read_tokens(tokens):
        if token.sha256 == given:
            return Viewer(token.participant)
    raise NotAuthorizedException(
        "that token is unknown or revoked; ask the ledger's operator for one"
        if secret
        else "a token is needed; send it as `Authorization: Bearer TOKEN`"
    )


async def guard(connection: ASGIConnection[Any, Any, Any, Any], handler: BaseRouteHandler) -> None:
    if handler.opt.get("public"):
        return
    if tokens := connection.app.state.tokens:
        scheme, _, bearer = connection.headers.get("authorization", "").partition(" ")
        secret = bearer if scheme.lower() == "bearer" else connection.cookies.get(COOKIE, "")
        connection.state.viewer = viewer_of(secret, tokens)
        return
    # Another site could point its own name at loopback, and read these pages through the user's browser.
    with suppress(ValueError):
        if is_loopback(urlsplit(f"//{connection.headers.get('host', '')}").hostname or ""):
            connection.state.viewer = Viewer(None)
            return
    raise PermissionDeniedException(
        "with no tokens, only localhost is served; use that name, or --tokens"
    )
