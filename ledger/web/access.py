"""Identifies who is asking. Every route needs a viewer, unless it is marked PUBLIC."""

import hmac
from dataclasses import dataclass, field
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
    """The viewer may not see or do what was asked for."""


@dataclass(frozen=True)
class Viewer:
    """The holder of the token that made the request.

    Attributes:
        participant: The participant whose figures the token shows, or None if it shows them all.
        officer: The name under which the holder acts, or None if the token is read-only.
        csrf_token: The value that an officer's forms must carry. Other sites cannot know it.
    """

    participant: str | None
    officer: str | None = None
    csrf_token: str = field(default="", repr=False)

    @property
    def is_auditor(self) -> bool:
        """Whether the viewer sees every participant's data, as an officer also does."""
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
    """Return the holder of a token. The file is read each time, so a revocation applies at once.

    An officer's or auditor's token has no participant, and so sees every participant's figures.
    Raise NotSignedIn if the secret is empty or unknown.
    """
    secret_hash = hash_secret(secret.strip())
    for token in read_tokens(tokens_file):
        if token.sha256 == secret_hash and token.role == "officer":
            return Viewer(None, token.name, _derive_csrf_token(secret.strip()))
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


def _derive_csrf_token(secret: str) -> str:
    """Return a value that only a token's holder can calculate, and that does not reveal it."""
    return hmac.new(secret.encode(), b"wesm-ledger form", "sha256").hexdigest()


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


async def officers_only(connection: AnyConnection, handler: BaseRouteHandler) -> None:
    """Guard a route that changes the ledger. It runs after `authenticate`."""
    if connection.state.viewer.officer is None:
        raise Forbidden(
            Diagnostic(
                "officers_only",
                "only an officer can accept a finding, approve a result or request a run",
                detail="Other tokens are read-only, and so is a server without tokens.",
                hint="sign in with a token from `wesm-ledger token add --officer NAME`",
            )
        )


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
