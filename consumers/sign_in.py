"""TLS and SASL. Credentials come from the environment alone, which `ps` does not show."""

import asyncio
import base64
import json
import os
import ssl
import time
from http.client import HTTPException
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote_plus, urlencode, urlsplit
from urllib.request import Request, urlopen

from aiokafka.abc import AbstractTokenProvider
from faststream.security import (
    BaseSecurity,
    SASLOAuthBearer,
    SASLPlaintext,
    SASLScram256,
    SASLScram512,
)

from ledger.errors import LedgerError

_WITH_PASSWORD = {
    "SCRAM-SHA-512": SASLScram512,
    "SCRAM-SHA-256": SASLScram256,
    "PLAIN": SASLPlaintext,
}
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


def setting(name: str) -> str:
    return os.environ.get(f"WESM_KAFKA_{name}", "")


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """For OAUTHBEARER: from a file that something else renews, or by OAuth's client credentials grant."""

    def __init__(self) -> None:
        self._file, self._url = setting("TOKEN_FILE"), setting("TOKEN_URL")
        self._token, self._good_until = "", 0.0
        if bool(self._file) == bool(self._url):
            raise LedgerError(
                "OAUTHBEARER needs a token; set WESM_KAFKA_TOKEN_FILE or WESM_KAFKA_TOKEN_URL"
            )
        if self._url:
            self._client = ":".join(map(quote_plus, _credentials()))
            url = urlsplit(self._url)
            if url.username or not (
                url.scheme == "https" or (url.scheme == "http" and url.hostname in _LOOPBACK)
            ):
                raise LedgerError(
                    "WESM_KAFKA_TOKEN_URL cannot be used; give an https:// URL with no password"
                )
        pairs = [pair.strip().partition("=") for pair in setting("EXTENSIONS").split(",") if pair]
        if not all(name.isalpha() and value for name, _, value in pairs):
            raise LedgerError(
                "WESM_KAFKA_EXTENSIONS cannot be read; write name=value, with commas between"
            )
        self._extensions = {name: value for name, _, value in pairs}

    def extensions(self) -> dict[str, str]:
        return self._extensions

    async def token(self) -> str:
        try:
            return await asyncio.to_thread(self._from_file if self._file else self._from_server)
        except (OSError, HTTPException) as error:
            # Without the file's name, which may be the token itself, set there by mistake.
            cause = getattr(error, "strerror", None) or str(error)
        except (ValueError, LookupError, TypeError):  # not quoted: it may hold the token
            cause = "there is none in what it gave"
        # As an OSError it counts as a failed connection, which is tried again.
        raise OSError(f"no token from WESM_KAFKA_TOKEN_{'FILE' if self._file else 'URL'}: {cause}")

    def _from_file(self) -> str:
        return Path(self._file).read_text("ascii").split()[0]

    def _from_server(self) -> str:
        if time.monotonic() >= self._good_until:
            form = {"grant_type": "client_credentials"} | (
                {"scope": s} if (s := setting("SCOPE")) else {}
            )
            request = Request(self._url, urlencode(form).encode())
            request.add_unredirected_header(
                "Authorization", f"Basic {base64.b64encode(self._client.encode()).decode()}"
            )
            with urlopen(request, timeout=10) as answer:
                granted = json.load(answer)
            self._token = str(granted["access_token"])
            self._good_until = time.monotonic() + int(granted.get("expires_in", 0)) // 2
        return self._token


class SignIn(NamedTuple):
    security: BaseSecurity | None = None
    tokens: Tokens | None = None
    mechanism: str = ""

    @property
    def tls(self) -> ssl.SSLContext | None:
        return self.security.ssl_context if self.security else None

    @property
    def options(self) -> dict[str, Any]:
        """The same in aiokafka's terms."""
        protocol = "SSL" if self.tls else "PLAINTEXT"
        if not self.mechanism:
            return {"security_protocol": protocol, "ssl_context": self.tls}
        return {
            "security_protocol": f"SASL_{protocol}",
            "ssl_context": self.tls,
            "sasl_mechanism": self.mechanism,
            "sasl_plain_username": getattr(self.security, "username", None),
            "sasl_plain_password": getattr(self.security, "password", None),
            "sasl_oauth_token_provider": self.tokens,
        }


def from_environment() -> SignIn:
    tls, mechanism = _tls(), setting("MECHANISM").upper()
    if mechanism == "OAUTHBEARER" or (
        not mechanism and (setting("TOKEN_FILE") or setting("TOKEN_URL"))
    ):
        return SignIn(SASLOAuthBearer(tls, use_ssl=tls is not None), Tokens(), "OAUTHBEARER")
    if not setting("USER") and not setting("PASSWORD"):
        return SignIn(BaseSecurity(tls) if tls else None)
    (user, password), mechanism = _credentials(), mechanism or "SCRAM-SHA-512"
    if mechanism not in _WITH_PASSWORD:
        raise LedgerError(
            f"WESM_KAFKA_MECHANISM is not known; give {', '.join(_WITH_PASSWORD)} or OAUTHBEARER"
        )
    return SignIn(
        _WITH_PASSWORD[mechanism](user, password, tls, use_ssl=tls is not None), None, mechanism
    )


def _credentials() -> tuple[str, str]:
    if not setting("USER") or not setting("PASSWORD"):
        raise LedgerError("WESM_KAFKA_USER or WESM_KAFKA_PASSWORD is missing; set both")
    return setting("USER"), setting("PASSWORD")


def _tls() -> ssl.SSLContext | None:
    authority, certificate, key = setting("CA"), setting("CERT"), setting("KEY")
    if key and not certificate:
        raise LedgerError("WESM_KAFKA_KEY has no certificate; set WESM_KAFKA_CERT too")
    if not authority and not certificate:
        return None
    try:
        context = ssl.create_default_context(
            cafile=None if authority in ("", "system") else authority
        )
    except OSError as error:
        raise LedgerError(
            f"WESM_KAFKA_CA: {authority} cannot be used ({error.strerror}); give a PEM file, or `system`"
        ) from None
    if certificate:
        try:  # with no password at all, OpenSSL would ask for one at the terminal
            context.load_cert_chain(certificate, key or None, lambda: setting("KEY_PASSWORD"))
        except OSError as error:
            raise LedgerError(
                f"WESM_KAFKA_CERT cannot be used ({error.strerror}); give a PEM file, its key there or in"
                " WESM_KAFKA_KEY, and any password in WESM_KAFKA_KEY_PASSWORD"
            ) from None
    return context
