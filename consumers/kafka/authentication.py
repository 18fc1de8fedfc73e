"""TLS and SASL. Credentials come only from the environment, which `ps` does not show."""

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

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError

_PASSWORD_MECHANISMS = {
    "SCRAM-SHA-512": SASLScram512,
    "SCRAM-SHA-256": SASLScram256,
    "PLAIN": SASLPlaintext,
}
_DEFAULT_MECHANISM = "SCRAM-SHA-512"
_LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")
_TOKEN_SERVER_TIMEOUT_SECONDS = 10


def read_setting(name: str) -> str:
    """Return the environment variable `WESM_KAFKA_<name>`, or "" if it is not set."""
    return os.environ.get(f"WESM_KAFKA_{name}", "")


def invalid_setting(name: str, problem: str, hint: str) -> LedgerError:
    """Build the error for a wrong `WESM_KAFKA_<name>`. It omits the value, which may be secret."""
    variable = f"WESM_KAFKA_{name}"
    message = f"{variable} {problem}"
    return LedgerError(
        Diagnostic("invalid_kafka_setting", message, hint=hint, values={"setting": variable})
    )


class TokenUnavailable(OSError):
    """No OAuth token could be obtained. aiokafka treats any OSError as a failed connection."""

    def __init__(self, variable: str, cause: str) -> None:
        self.diagnostic = Diagnostic(
            "token_unavailable",
            f"no token from {variable}: {cause}",
            hint=f"check {variable} and the credentials that go with it",
            values={"setting": variable, "cause": cause},
        )
        super().__init__(self.diagnostic.message)


class OAuthTokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """Supplies OAUTHBEARER tokens from a file, or from a server by the client credentials grant."""

    def __init__(self) -> None:
        """Read from the environment where tokens come from: either a file or an OAuth endpoint."""
        self._file = read_setting("TOKEN_FILE")
        self._url = read_setting("TOKEN_URL")
        if bool(self._file) == bool(self._url):
            raise invalid_setting(
                "MECHANISM",
                "is OAUTHBEARER, which needs exactly one source of tokens",
                "set either WESM_KAFKA_TOKEN_FILE or WESM_KAFKA_TOKEN_URL",
            )
        if self._url:
            self._client_credentials = ":".join(map(quote_plus, _read_user_and_password()))
            _check_token_url(self._url)
        self._extensions = _read_sasl_extensions()
        self._cached_token = ""
        self._renew_at = 0.0

    def extensions(self) -> dict[str, str]:
        return self._extensions

    async def token(self) -> str:
        """Return a token for a new connection, or raise TokenUnavailable."""
        read_token = self._read_token_file if self._file else self._request_token
        try:
            return await asyncio.to_thread(read_token)
        except (OSError, HTTPException) as error:
            # `strerror` omits the file's name, which may be the token itself, set by mistake.
            cause = getattr(error, "strerror", None) or str(error)
        except (ValueError, LookupError, TypeError):
            # The error is not quoted, because it may contain the token.
            cause = "the content is not a token"
        variable = "WESM_KAFKA_TOKEN_FILE" if self._file else "WESM_KAFKA_TOKEN_URL"
        raise TokenUnavailable(variable, cause)

    def _read_token_file(self) -> str:
        return Path(self._file).read_text("ascii").split()[0]

    def _request_token(self) -> str:
        """Return a token from the server. Each token is reused for half of its lifetime."""
        if time.monotonic() < self._renew_at:
            return self._cached_token
        form = {"grant_type": "client_credentials"}
        if scope := read_setting("SCOPE"):
            form["scope"] = scope
        request = Request(self._url, urlencode(form).encode())
        credentials = base64.b64encode(self._client_credentials.encode()).decode()
        request.add_unredirected_header("Authorization", f"Basic {credentials}")
        with urlopen(request, timeout=_TOKEN_SERVER_TIMEOUT_SECONDS) as response:
            grant = json.load(response)
        self._cached_token = str(grant["access_token"])
        self._renew_at = time.monotonic() + int(grant.get("expires_in", 0)) // 2
        return self._cached_token


def _check_token_url(text: str) -> None:
    """Refuse a URL that contains credentials, or that would send the secret unencrypted."""
    url = urlsplit(text)
    is_local = url.scheme == "http" and url.hostname in _LOOPBACK_HOSTS
    if url.username or not (url.scheme == "https" or is_local):
        raise invalid_setting(
            "TOKEN_URL", "is not a safe URL", "give an https:// URL with no user or password in it"
        )


def _read_sasl_extensions() -> dict[str, str]:
    """Parse WESM_KAFKA_EXTENSIONS, which has the form `name=value,name=value`."""
    extensions = {}
    for pair in filter(None, read_setting("EXTENSIONS").split(",")):
        name, _, value = pair.strip().partition("=")
        if not name.isalpha() or not value:
            raise invalid_setting(
                "EXTENSIONS", "cannot be read", "write name=value pairs, separated by commas"
            )
        extensions[name] = value
    return extensions


class KafkaAuthentication(NamedTuple):
    """How to authenticate to the brokers. The default uses neither TLS nor SASL."""

    security: BaseSecurity | None = None
    token_provider: OAuthTokenProvider | None = None
    sasl_mechanism: str = ""

    @property
    def tls(self) -> ssl.SSLContext | None:
        return self.security.ssl_context if self.security else None

    @property
    def client_options(self) -> dict[str, Any]:
        """These settings, as keyword arguments for an aiokafka connection."""
        protocol = "SSL" if self.tls else "PLAINTEXT"
        if not self.sasl_mechanism:
            return {"security_protocol": protocol, "ssl_context": self.tls}
        return {
            "security_protocol": f"SASL_{protocol}",
            "ssl_context": self.tls,
            "sasl_mechanism": self.sasl_mechanism,
            "sasl_plain_username": getattr(self.security, "username", None),
            "sasl_plain_password": getattr(self.security, "password", None),
            "sasl_oauth_token_provider": self.token_provider,
        }


def read_authentication() -> KafkaAuthentication:
    """Choose TLS and a SASL mechanism from the `WESM_KAFKA_*` environment variables."""
    tls = _create_tls_context()
    use_tls = tls is not None
    mechanism = read_setting("MECHANISM").upper()
    if not mechanism and (read_setting("TOKEN_FILE") or read_setting("TOKEN_URL")):
        mechanism = "OAUTHBEARER"
    if mechanism == "OAUTHBEARER":
        bearer = SASLOAuthBearer(tls, use_ssl=use_tls)
        return KafkaAuthentication(bearer, OAuthTokenProvider(), mechanism)
    if not read_setting("USER") and not read_setting("PASSWORD"):
        return KafkaAuthentication(BaseSecurity(tls) if use_tls else None)

    user, password = _read_user_and_password()
    mechanism = mechanism or _DEFAULT_MECHANISM
    if mechanism not in _PASSWORD_MECHANISMS:
        choices = ", ".join(_PASSWORD_MECHANISMS)
        raise invalid_setting("MECHANISM", "is not supported", f"choose {choices} or OAUTHBEARER")
    security = _PASSWORD_MECHANISMS[mechanism](user, password, tls, use_ssl=use_tls)
    return KafkaAuthentication(security, sasl_mechanism=mechanism)


def _read_user_and_password() -> tuple[str, str]:
    for name in ("USER", "PASSWORD"):
        if not read_setting(name):
            raise invalid_setting(
                name, "is not set", "set both WESM_KAFKA_USER and WESM_KAFKA_PASSWORD"
            )
    return read_setting("USER"), read_setting("PASSWORD")


def _create_tls_context() -> ssl.SSLContext | None:
    """Load the configured CA and client certificate. Return None if neither is configured."""
    ca_file = read_setting("CA")
    certificate_file = read_setting("CERT")
    if read_setting("KEY") and not certificate_file:
        raise invalid_setting("KEY", "is set without a certificate", "set WESM_KAFKA_CERT too")
    if not ca_file and not certificate_file:
        return None
    try:
        context = ssl.create_default_context(cafile=None if ca_file in ("", "system") else ca_file)
    except OSError as error:
        raise invalid_setting(
            "CA",
            f"names {ca_file}, which cannot be loaded ({error.strerror})",
            "give a PEM file of CA certificates, or `system`",
        ) from None
    if certificate_file:
        _load_client_certificate(context, certificate_file)
    return context


def _load_client_certificate(context: ssl.SSLContext, certificate_file: str) -> None:
    key_file = read_setting("KEY") or None
    try:
        # Without a password callback, OpenSSL would prompt at the terminal.
        context.load_cert_chain(certificate_file, key_file, lambda: read_setting("KEY_PASSWORD"))
    except OSError as error:
        raise invalid_setting(
            "CERT",
            f"cannot be loaded ({error.strerror})",
            "give a PEM file; put its key in the same file or name it in WESM_KAFKA_KEY,"
            " and put the key's password in WESM_KAFKA_KEY_PASSWORD",
        ) from None
