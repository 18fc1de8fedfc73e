"""Identifies who is asking. Every route needs a viewer, unless it is marked PUBLIC."""

from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import urlsplit

from litestar.connection import ASGIConnection
from litestar.handlers import BaseRouteHandler

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.web.tokens import hash_secret, read_tokens

AnyConnection: TypeAlias = ASGIConnection[Any, Any, Any, Any]
TOKEN_COOKIE = "wesm_token"
PUBLIC = {"public": True}


class NotSignedIn(LedgerError):
    """The request has no valid token."""


class Forbidden(LedgerError):
    """The viewer may not see what was asked for."""


@dataclass(frozen=True)
class Viewer:
    """The participant whose token made the request. For an auditor, `participant` is None."""

    participant: str | None

    @property
    def is_auditor(self) -> bool:
        return self.participant is None

    def require_auditor(self) -> None:
        """Raise Forbidden unless the viewer is an auditor."""
        if not self.is_auditor:
            raise Forbidden(
                Diagnostic(
                    "auditors_only",
                    "only an auditor can see this",
                    detail="It contains the data of every participant.",
                    hint="sign in with an auditor's token",
                )
            )


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def find_viewer(secret: str, tokens_file: Path) -> Viewer:
    """Return the holder of a token. The file is read each time, so a revocation applies at once."""
    secret_hash = hash_secret(secret.strip())
    for token in read_tokens(tokens_file):
        if token.sha256 == secret_hash:
            return Viewer(token.participant)
    if secret:
        raise NotSignedIn(
            Diagnostic(
                "unknown_token",
                "that token is unknown or revoked",
                hint="ask the ledger's operator for a new one",
            )
        )
    raise NotSignedIn(
        Diagnostic(
            "missing_token", "a token is needed", hint="send it as `Authorization: Bearer TOKEN`"
        )
    )


async def authenticate(connection: AnyConnection, handler: BaseRouteHandler) -> None:
    """Guard every route: store the viewer in the request's state, or refuse the request."""
    if handler.opt.get("public"):
        return
    if tokens_file := connection.app.state.tokens:
        connection.state.viewer = find_viewer(_read_secret(connection), tokens_file)
    else:
        _require_loopback_host(connection)
        connection.state.viewer = Viewer(participant=None)


async def auditors_only(connection: AnyConnection, handler: BaseRouteHandler) -> None:
    """Guard a route that shows every participant's data. It runs after `authenticate`."""
    connection.state.viewer.require_auditor()


def _read_secret(connection: AnyConnection) -> str:
    """Return the token in the Authorization header or else in the cookie, or an empty string."""
    scheme, _, credentials = connection.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return credentials
    return connection.cookies.get(TOKEN_COOKIE, "")


def _require_loopback_host(connection: AnyConnection) -> None:
    """Raise Forbidden unless the Host header names loopback.

    Otherwise another site could point its own name at 127.0.0.1, and read the pages through the
    user's browser (DNS rebinding).
    """
    try:
        host = urlsplit(f"//{connection.headers.get('host', '')}").hostname
    except ValueError:
        host = None
    if not host or not is_loopback(host):
        raise Forbidden(
            Diagnostic(
                "host_not_allowed",
                "a server without tokens answers only requests for localhost",
                hint="use the address localhost, or start the server with --tokens",
            )
        )
