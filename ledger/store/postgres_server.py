"""Finds the PostgreSQL server and the schema that a URL means, directly or through a connection pooler."""

import os
import re
import time
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import quote, unquote

import psycopg
from psycopg.abc import PQGen
from psycopg.conninfo import conninfo_to_dict
from psycopg.rows import DictRow, dict_row
from psycopg.sql import SQL, Identifier

from ledger.errors import DatabaseFailure, LedgerError

T = TypeVar("T")
# The URL may override each.
_DEFAULTS = {"connect_timeout": "5", "keepalives_idle": "30", "tcp_user_timeout": "60000"}
_ANSWER_SECONDS = "120"
_STOCK_PATH = '"$user", public'
_SEARCH_PATH = re.compile(r"(?:-c\s*|--)search[_-]path=((?:\\.|\S)*)", re.IGNORECASE)
_SCHEMA_NAME = re.compile(r'"((?:[^"]|"")*)"|([^",\s]+)')
_SESSION = """
SELECT pg_backend_pid() AS pid, current_schema() AS schema, current_setting('search_path') AS path,
  current_setting('transaction_read_only') = 'on' AS read_only,
  extract(epoch FROM current_setting('lock_timeout')::interval)::int AS lock_seconds,
  ARRAY(SELECT schemaname::text FROM pg_tables WHERE tablename = 'stored_events') AS ledgers,
  ARRAY(SELECT nspname::text FROM pg_namespace) AS schemas,
  ARRAY(SELECT nspname::text FROM pg_namespace WHERE has_schema_privilege(oid, 'USAGE')) AS usable
"""


class Connection(psycopg.Connection[DictRow]):
    """Gives up on a silent server. TCP alone does not notice one that is frozen, or behind a proxy."""

    answer_seconds = 0.0  # no limit
    lock_seconds = 0  # the session's own lock_timeout
    schema = "public"

    def wait(self, gen: PQGen[T], *arguments: Any, **options: Any) -> T:
        return super().wait(self._until_silent(gen), *arguments, **options)

    def _until_silent(self, exchange: PQGen[T]) -> PQGen[T]:
        heard = time.monotonic()
        try:
            wanted = next(exchange)
            while True:
                if ready := (yield wanted):
                    heard = time.monotonic()
                elif 0 < self.answer_seconds < time.monotonic() - heard:
                    self.pgconn.finish()
                    raise psycopg.OperationalError(f"no answer for {self.answer_seconds:g} s")
                wanted = exchange.send(ready)
        except StopIteration as end:
            result: T = end.value
            return result


class Server:
    def __init__(self, url: str, primary_only: bool) -> None:
        self._primary_only = primary_only
        url, self._chosen_schema = _without(url, "schema")
        url, seconds = _without(url, "answer_timeout")
        if not (seconds or _ANSWER_SECONDS).isdecimal():
            raise LedgerError(
                "answer_timeout in the PostgreSQL URL cannot be read; give whole seconds"
            )
        self._answer_seconds = int(seconds or _ANSWER_SECONDS)
        self._options: dict[str, Any] = {**_DEFAULTS, **_options_of(url), "client_encoding": "UTF8"}
        host, port, name = (self._options.get(part, "") for part in ("host", "port", "dbname"))
        self.name = f"postgresql://{host}{port and ':'}{port}/{name}"

    def without_password(self, text: str) -> str:
        if password := self._options.get("password"):
            return text.replace(password, "***").replace(quote(password, safe=""), "***")
        return text

    def connect(self) -> Connection:
        connection = self._reach()
        try:
            connection.answer_seconds = self._answer_seconds
            self._prepare(connection)
        except BaseException:
            connection.close()
            raise
        return connection

    def _reach(self) -> Connection:
        """Of several hosts the primary is taken. A reader makes do with a standby if there is none."""
        if "," in self._options.get("host", "") + self._options.get("hostaddr", ""):
            primary = {"target_session_attrs": "read-write", **self._options}
            with suppress(*(() if self._primary_only else (psycopg.OperationalError,))):
                return Connection.connect(autocommit=True, row_factory=dict_row, **primary)
        return Connection.connect(autocommit=True, row_factory=dict_row, **self._options)

    def _prepare(self, connection: Connection) -> None:
        (session,) = connection.execute(_SESSION).fetchall()
        if session["read_only"] and self._primary_only:
            raise DatabaseFailure(self.standby)
        connection.lock_seconds = session["lock_seconds"]
        connection.schema = schema = self._schema(session)
        self._chosen_schema = schema  # a later connection keeps to it
        # A pooler makes up the process id. Its next transaction may get another session, so none can be set up.
        if session["pid"] == connection.info.backend_pid:
            connection.execute(SQL("SET search_path = {}").format(Identifier(schema)))
            return
        connection.prepare_threshold = None
        if session["schema"] != schema:
            raise LedgerError(
                f"{self.name} is a connection pooler, which does not keep to schema {schema};"
                f" connect directly, or as a role that has `ALTER ROLE ... SET search_path = {schema}`"
            )

    @property
    def standby(self) -> str:
        return (
            f"the store {self.name} is a standby, or read-only; name the primary too, as in"
            " postgresql://one,two/ledger, or promote this server"
        )

    def _schema(self, session: DictRow) -> str:
        """The ledger is in one schema: the first of the path, and never one further along it."""
        # From the options themselves, since a pooler may have dropped them.
        given = _SEARCH_PATH.findall(self._options.get("options", os.environ.get("PGOPTIONS", "")))
        path = re.sub(r"\\(.)", r"\1", given[-1]) if given else session["path"]
        schema = self._chosen_schema or _first_schema(path, session["schema"])
        is_empty = schema not in session["ledgers"]
        if is_empty and "public" in session["ledgers"] and not self._chosen_schema:
            raise LedgerError(
                f"search_path names schema {schema}, which has no ledger, while schema public of {self.name}"
                f" has one; add schema=public to the URL for that one, or schema={schema} to start another"
            )
        if schema not in session["schemas"]:
            raise LedgerError(
                f"{self.name} has no schema {schema}; make it with `CREATE SCHEMA {schema}`"
            )
        if schema not in session["usable"]:
            raise DatabaseFailure(
                f"this role may not use schema {schema} of {self.name}; GRANT USAGE ON SCHEMA {schema} to it"
            )
        return schema


def _first_schema(path: str, current: str | None) -> str:
    names = [
        quoted.replace('""', '"') or bare.lower() for quoted, bare in _SCHEMA_NAME.findall(path)
    ]
    if (
        path == _STOCK_PATH or not names
    ):  # nobody chose it, so a schema named like the user means nothing
        return "public"
    return (current or "public") if names[0] == "$user" else names[0]


def _without(url: str, name: str) -> tuple[str, str | None]:
    """Take one of our own parameters out of the URL, since libpq refuses any that it does not know."""
    if not (found := re.search(rf"(?<=[?&]){name}=([^&@]*)(?:&|$)", url)):
        return url, None
    return (url[: found.start()] + url[found.end() :]).rstrip("?&"), unquote(found[1])


def _options_of(url: str) -> dict[str, Any]:
    try:
        options: dict[str, Any] = conninfo_to_dict(url)
    except psycopg.Error:  # its text would quote the URL, password and all
        remedy = "write postgresql://user:password@host/name"
        if re.search("search_path=|currentSchema=", url):
            remedy += "?schema=trial, or ?options=-csearch_path%3Dtrial"
        raise LedgerError(f"the PostgreSQL URL cannot be read; {remedy}") from None
    if any("password=" in options.get(part, "") for part in ("host", "dbname", "user")):
        raise LedgerError(
            "the PostgreSQL URL cannot be read; put ? before its parameters, and & between them"
        )
    if "@" in options.get("host", "") + options.get("dbname", "") or not re.fullmatch(
        "[0-9,]*", options.get("port", "")
    ):
        raise LedgerError(
            "the PostgreSQL URL cannot be read; percent-encode any @, / or : in its password"
        )
    return options
