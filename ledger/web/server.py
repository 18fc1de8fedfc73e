"""Checks what is asked for, binds the address and serves."""

import logging
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import uvicorn

from ledger.errors import LedgerError
from ledger.store.log import Log
from ledger.web.access import is_loopback
from ledger.web.app import create_app
from ledger.web.tokens import read_tokens

_ADD = "make one with `wesm-ledger token add --auditor --tokens FILE`"


def serve(db: str, host: str, port: int, tokens: Path | None, say: Callable[[str], None]) -> None:
    if tokens is None and not is_loopback(host):
        raise LedgerError(
            f"{host!r} is not a loopback address, so it needs tokens; {_ADD}, and give --tokens"
        )
    if tokens is not None and not read_tokens(tokens):
        raise LedgerError(f"{tokens} holds no tokens; {_ADD}")
    Log.open(db, read_only=True).db.close()
    app, ipv6 = create_app(db, tokens), ":" in host
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ipv6 else socket.AF_INET
        )
    except (OSError, TypeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (")[0]
        raise LedgerError(
            f"cannot listen on {host} port {port}: {cause}; give another --host or --port"
        ) from None
    listener.setsockopt(
        socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
    )  # or each reply may wait 40 ms for an ACK
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    # No access log: a visitor might put a token in a URL.
    config = uvicorn.Config(
        app, log_config=None, access_log=False, server_header=False, timeout_graceful_shutdown=5
    )
    say(
        f"Serving on http://{f'[{host}]' if ipv6 else host}:{listener.getsockname()[1]}/ (Ctrl+C stops it)"
    )
    with listener, suppress(KeyboardInterrupt):
        uvicorn.Server(config).run([listener])
