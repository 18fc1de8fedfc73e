"""Checks the settings of `serve`, binds the address, and runs the server."""

import logging
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import uvicorn

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.service.administration import check_readable
from ledger.web.access import is_loopback
from ledger.web.app import create_app
from ledger.web.tokens import read_tokens

_SHUTDOWN_SECONDS = 5


def serve(
    db: str, host: str, port: int, tokens_file: Path | None, announce: Callable[[str], None]
) -> None:
    """Serve the pages until interrupted. `announce` receives a line with the address."""
    _require_protection(host, tokens_file)
    check_readable(db)
    config = uvicorn.Config(
        create_app(db, tokens_file),
        log_config=None,
        # An access log could record a token that a visitor put in a URL by mistake.
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
    )
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    with _listen(host, port) as listener, suppress(KeyboardInterrupt):
        url_host = f"[{host}]" if listener.family == socket.AF_INET6 else host
        bound_port = listener.getsockname()[1]
        announce(f"Serving on http://{url_host}:{bound_port}/ (Ctrl+C stops it)")
        uvicorn.Server(config).run([listener])


def _require_protection(host: str, tokens_file: Path | None) -> None:
    """Raise LedgerError unless the server has at least one token, or listens only on loopback."""
    if tokens_file is None and not is_loopback(host):
        raise LedgerError(
            Diagnostic(
                "tokens_required",
                f"{host!r} is not a loopback address, so the server needs tokens",
                detail="Without tokens, every visitor could see all of the ledger.",
                hint="run `wesm-ledger token add --auditor --tokens FILE`, and add --tokens FILE",
            )
        )
    if tokens_file is not None and not read_tokens(tokens_file):
        raise LedgerError(
            Diagnostic(
                "no_tokens",
                f"{tokens_file} holds no tokens, so nobody could sign in",
                hint=f"run `wesm-ledger token add --auditor --tokens {tokens_file}`",
            )
        )


def _listen(host: str, port: int) -> socket.socket:
    """Return a socket that listens on an IPv4 or IPv6 address."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except (OSError, TypeError) as error:
        # A host name that cannot be encoded raises TypeError.
        raise LedgerError(
            Diagnostic(
                "cannot_listen",
                f"cannot listen on {host} port {port}",
                detail=str(getattr(error, "strerror", error)),
                hint="give another --host or --port",
            )
        ) from None
    # Without this, each response may wait 40 ms for a delayed acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
