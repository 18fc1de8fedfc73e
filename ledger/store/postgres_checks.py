"""Checks that a PostgreSQL server is set up as a ledger needs."""

from collections.abc import Iterator

from ledger.diagnostics import Diagnostic
from ledger.store.database import Database

COMPLETE_ENCODINGS = ("UTF8", "SQL_ASCII")  # these can store every id
MOVE_TO_UTF8 = (
    "move the ledger, with `wesm-ledger backup` and `restore`, to a database that was created"
    " with ENCODING 'UTF8'"
)
_NEEDED_PRIVILEGES = {
    "meta": ("SELECT", "INSERT", "UPDATE", "DELETE"),
    "tracking": ("SELECT", "INSERT", "UPDATE", "DELETE"),
    "stored_events": ("SELECT", "INSERT"),
    "lookup": ("SELECT", "INSERT"),
    "outbox": ("SELECT", "INSERT"),
    "snapshots": ("SELECT", "INSERT", "DELETE"),
}
_SEQUENCE = "stored_events_notification_id_seq"


def check_server(db: Database) -> Iterator[Diagnostic]:
    """Yield every problem with the server's setup. `values["check"]` names its topic."""
    yield from _check_primary(db)
    yield from _check_encoding(db)
    yield from _check_grants(db)
    yield from _check_durability(db)


def _server_setting(db: Database, name: str) -> str:
    return str(db.value("SELECT current_setting(?)", name))


def _check_primary(db: Database) -> Iterator[Diagnostic]:
    """Report a server that cannot be written to."""
    if _server_setting(db, "transaction_read_only") == "on":
        yield Diagnostic(
            "database_read_only",
            f"{db.name} is a standby, or read-only",
            hint="name the primary in the URL too, as in postgresql://one,two/ledger",
            values={"check": "database"},
        )


def _check_encoding(db: Database) -> Iterator[Diagnostic]:
    """Report an encoding in which some participants' or resources' ids cannot be stored."""
    encoding = _server_setting(db, "server_encoding")
    if encoding not in COMPLETE_ENCODINGS:
        yield Diagnostic(
            "database_encoding",
            f"{db.name} has encoding {encoding}, which cannot hold every id",
            hint=MOVE_TO_UTF8,
            values={"check": "encoding", "encoding": encoding},
        )


def _check_grants(db: Database) -> Iterator[Diagnostic]:
    """Report the privileges that the role lacks. The hint is the SQL that grants them."""
    ((role, schema),) = db.query("SELECT quote_ident(current_user), quote_ident(current_schema())")
    statements = [f"GRANT {grant} TO {role}" for grant in _missing_grants(db, schema)]
    if statements:
        yield Diagnostic(
            "missing_grants",
            f"role {role} lacks privileges in {db.name}",
            hint="; ".join(statements),
            values={"check": "grants", "role": role},
        )


def _missing_grants(db: Database, schema: str) -> Iterator[str]:
    """Yield each privilege that the current role needs and lacks, as the object of a GRANT."""
    tables = db.tables()
    if not tables and not db.value("SELECT has_schema_privilege(current_schema(), 'CREATE')"):
        yield f"CREATE ON SCHEMA {schema}"
    has_sequence_privilege = "SELECT has_sequence_privilege(?, 'UPDATE')"
    if "stored_events" in tables and not db.value(has_sequence_privilege, _SEQUENCE):
        yield f"USAGE, UPDATE ON SEQUENCE {schema}.{_SEQUENCE}"
    for table in sorted(tables & _NEEDED_PRIVILEGES.keys()):
        missing = [
            privilege
            for privilege in _NEEDED_PRIVILEGES[table]
            if not db.value("SELECT has_table_privilege(?, ?)", table, privilege)
        ]
        if missing:
            yield f"{', '.join(missing)} ON {schema}.{table}"


def _check_durability(db: Database) -> Iterator[Diagnostic]:
    """Report settings under which a crash or a failover can lose a committed transaction."""
    for name in ("fsync", "synchronous_commit"):
        if _server_setting(db, name) == "off":
            yield Diagnostic(
                "commits_not_durable",
                f"{name} is off in {db.name}, so a crash can lose commits",
                hint=f"set {name} = on in the server's configuration",
                values={"check": "durability", "setting": name},
            )
    waits_for_standby = (
        _server_setting(db, "synchronous_standby_names")
        and _server_setting(db, "synchronous_commit") != "local"
    )
    if not waits_for_standby and db.value("SELECT count(*) FROM pg_stat_replication"):
        yield Diagnostic(
            "asynchronous_standby",
            f"{db.name} does not wait for its standby, so a promotion can lose issued statements",
            hint="set synchronous_standby_names, with synchronous_commit on",
            values={"check": "durability"},
        )
