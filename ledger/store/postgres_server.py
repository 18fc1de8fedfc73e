"""Connects to the PostgreSQL server and schema that a URL names, directly or through a pooler."""

import os
import re
import time
from typing import Any, TypeVar
from urllib.parse import quote, unquote

import psycopg
from psycopg.abc import PQGen
from psycopg.conninfo import conninfo_to_dict
from psycopg.rows import DictRow, dict_row
from psycopg.sql import SQL, Identifier

from ledger.diagnostics import Diagnostic
from ledger.errors import DatabaseFailure, LedgerError

T = TypeVar("T")
# The URL may override each of these.
_DEFAULTS = {"connect_timeout": "5", "keepalives_idle": "30", "tcp_user_timeout": "60000"}
_ANSWER_SECONDS = "120"
_DEFAULT_SEARCH_PATH = '"$user", public'
_SEARCH_PATH = re.compile(r"(?:-c\s*|--)search[_-]path=((?:\\.|\S)*)", re.IGNORECASE)
_SCHEMA_NAME = re.compile(r'"((?:[^"]|"")*)"|([^",\s]+)')
_DESCRIBE_SESSION = """
SELECT pg_backend_pid() AS pid, current_schema() AS schema,
  current_setting('search_path') AS path,
  current_setting('transaction_read_only') = 'on' AS read_only,
  extract(epoch FROM current_setting('lock_timeout')::interval)::int AS lock_seconds,
  ARRAY(SELECT schemaname::text FROM pg_tables WHERE tablename = 'stored_events') AS ledgers,
  ARRAY(SELECT nspname::text FROM pg_namespace) AS schemas,
  ARRAY(SELECT nspname::text FROM pg_namespace
    WHERE has_schema_privilege(oid, 'USAGE')) AS usable
"""


class Connection(psycopg.Connection[DictRow]):
    """A connection that gives up on a silent server. TCP does not notice one that is frozen."""

    answer_seconds = 0.0  # no limit
    lock_seconds = 0  # the session's own lock_timeout
    schema = "public"

    def wait(self, gen: PQGen[T], *arguments: Any, **options: Any) -> T:
        """Run an exchange with the server as psycopg does, but with a limit on its silence."""
        return super().wait(self._fail_when_silent(gen), *arguments, **options)

    def _fail_when_silent(self, exchange: PQGen[T]) -> PQGen[T]:
        """Relay psycopg's exchange, and fail it after `answer_seconds` with no socket activity."""
        last_activity = time.monotonic()
        try:
            wanted = next(exchange)
            while True:
                if ready := (yield wanted):
                    last_activity = time.monotonic()
                elif 0 < self.answer_seconds < time.monotonic() - last_activity:
                    self.pgconn.finish()
                    raise psycopg.OperationalError(f"no answer for {self.answer_seconds:g} s")
                wanted = exchange.send(ready)
        except StopIteration as end:
            result: T = end.value
            return result


class Server:
    """The server that a URL names. With `primary_only`, a standby is refused."""

    def __init__(self, url: str, primary_only: bool) -> None:
        self._primary_only = primary_only
        url, self._chosen_schema = _pop_parameter(url, "schema")
        url, answer_timeout = _pop_parameter(url, "answer_timeout")
        answer_timeout = answer_timeout or _ANSWER_SECONDS
        if not answer_timeout.isdecimal():
            raise _invalid_url("give `answer_timeout` in whole seconds")
        self._answer_seconds = int(answer_timeout)
        self._options: dict[str, Any] = {**_DEFAULTS, **_parse_url(url), "client_encoding": "UTF8"}
        address = self._options.get("host", "")
        if port := self._options.get("port"):
            address += f":{port}"
        self.name = f"postgresql://{address}/{self._options.get('dbname', '')}"

    def without_password(self, text: str) -> str:
        """Hide the password in an error's text, whether it is plain or percent-encoded."""
        if password := self._options.get("password"):
            return text.replace(password, "***").replace(quote(password, safe=""), "***")
        return text

    def connect(self) -> Connection:
        """Open a connection whose session is set to the ledger's schema."""
        connection = self._connect_to_best_host()
        try:
            connection.answer_seconds = self._answer_seconds
            self._set_up_session(connection)
        except BaseException:
            connection.close()
            raise
        return connection

    def standby_failure(self) -> DatabaseFailure:
        """Return the error to raise when a writer has reached a server that is read-only."""
        return DatabaseFailure(
            Diagnostic(
                "database_read_only",
                f"the store {self.name} is a standby, or read-only",
                hint="name the primary too (postgresql://one,two/ledger), or promote this server",
            )
        )

    def _connect_to_best_host(self) -> Connection:
        """Connect to the primary among the hosts. A reader accepts a standby if there is none."""
        hosts = self._options.get("host", "") + self._options.get("hostaddr", "")
        if "," in hosts:
            primary = {"target_session_attrs": "read-write", **self._options}
            try:
                return Connection.connect(autocommit=True, row_factory=dict_row, **primary)
            except psycopg.OperationalError:
                if self._primary_only:
                    raise
        return Connection.connect(autocommit=True, row_factory=dict_row, **self._options)

    def _set_up_session(self, connection: Connection) -> None:
        """Choose the ledger's schema, and make sure that every query will use it."""
        (session,) = connection.execute(_DESCRIBE_SESSION).fetchall()
        if session["read_only"] and self._primary_only:
            raise self.standby_failure()
        schema = self._choose_schema(session)
        self._require_usable_schema(schema, session)
        self._chosen_schema = schema  # later connections must use the same one
        connection.schema = schema
        connection.lock_seconds = session["lock_seconds"]
        # A pooler reports a process id of its own making.
        is_pooled = session["pid"] != connection.info.backend_pid
        if not is_pooled:
            connection.execute(SQL("SET search_path = {}").format(Identifier(schema)))
            return
        # The next transaction may get another session, so nothing can be set or prepared in this.
        connection.prepare_threshold = None
        if session["schema"] != schema:
            raise LedgerError(
                Diagnostic(
                    "pooler_ignores_schema",
                    f"{self.name} is a connection pooler, which does not keep to schema {schema}",
                    hint=f"connect directly, or run `ALTER ROLE ... SET search_path = {schema}`",
                    values={"schema": schema},
                )
            )

    def _choose_schema(self, session: DictRow) -> str:
        """Return the schema that the URL names, or else the first one on the search path.

        An empty schema beside a ledger in `public` must be named outright, since it is more likely
        a mistake than the start of a second ledger.
        """
        if self._chosen_schema:
            return self._chosen_schema
        schema = _first_schema(self._search_path(session), session["schema"])
        if schema not in session["ledgers"] and "public" in session["ledgers"]:
            raise LedgerError(
                Diagnostic(
                    "ambiguous_schema",
                    f"search_path names schema {schema}, which has no ledger",
                    detail=f"Schema public of {self.name} has one.",
                    hint=f"add schema=public to the URL for it, or schema={schema} for a new one",
                    values={"schema": schema},
                )
            )
        return schema

    def _search_path(self, session: DictRow) -> str:
        """Return the search path from the options if they give one, as a pooler may drop it."""
        options = self._options.get("options", os.environ.get("PGOPTIONS", ""))
        if given := _SEARCH_PATH.findall(options):
            return re.sub(r"\\(.)", r"\1", given[-1])  # remove libpq's backslash escapes
        return str(session["path"])

    def _require_usable_schema(self, schema: str, session: DictRow) -> None:
        """Raise LedgerError unless the schema exists and this role may use it."""
        if schema not in session["schemas"]:
            raise LedgerError(
                Diagnostic(
                    "missing_schema",
                    f"{self.name} has no schema {schema}",
                    hint=f"create it with `CREATE SCHEMA {schema}`",
                    values={"schema": schema},
                )
            )
        if schema not in session["usable"]:
            raise DatabaseFailure(
                Diagnostic(
                    "missing_grants",
                    f"this role may not use schema {schema} of {self.name}",
                    hint=f"GRANT USAGE ON SCHEMA {schema} to the role",
                    values={"schema": schema},
                )
            )


def _first_schema(search_path: str, current_schema: str | None) -> str:
    """Return the first schema that a search path names."""
    names = [
        quoted.replace('""', '"') or bare.lower()
        for quoted, bare in _SCHEMA_NAME.findall(search_path)
    ]
    # Nobody chose the default path, so a schema that is named like the user means nothing.
    if search_path == _DEFAULT_SEARCH_PATH or not names:
        return "public"
    if names[0] == "$user":
        return current_schema or "public"
    return str(names[0])


def _pop_parameter(url: str, name: str) -> tuple[str, str | None]:
    """Return the URL without one of our own parameters, which libpq would refuse, and its value."""
    found = re.search(rf"(?<=[?&]){name}=([^&@]*)(?:&|$)", url)
    if not found:
        return url, None
    remainder = url[: found.start()] + url[found.end() :]
    return remainder.rstrip("?&"), unquote(found[1])


def _parse_url(url: str) -> dict[str, Any]:
    """Return a URL's connection options. Refuse one whose password has spilled into other parts."""
    try:
        options: dict[str, Any] = conninfo_to_dict(url)
    except psycopg.Error:  # its text would quote the URL, including the password
        hint = "write postgresql://user:password@host/name"
        if re.search("search_path=|currentSchema=", url):
            hint += "?schema=trial, or ?options=-csearch_path%3Dtrial"
        raise _invalid_url(hint) from None
    if any("password=" in options.get(part, "") for part in ("host", "dbname", "user")):
        raise _invalid_url("put ? before its parameters, and & between them")
    has_stray_at_sign = "@" in options.get("host", "") + options.get("dbname", "")
    if has_stray_at_sign or not re.fullmatch("[0-9,]*", options.get("port", "")):
        raise _invalid_url("percent-encode any @, / or : in its password")
    return options


def _invalid_url(hint: str) -> LedgerError:
    return LedgerError(
        Diagnostic("invalid_store_url", "the PostgreSQL URL cannot be read", hint=hint)
    )
